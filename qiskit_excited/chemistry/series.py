"""One method on a series of active spaces that differ only in their real, restricted integrals."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.core.diagnostics import Diagnostic, handled_by, report
from qiskit_excited.core.errors import InputError, ShotBudgetError, stop_reason
from qiskit_excited.core.orbitals import ActiveSpace, Integrals, OrbitalInfo
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.solvers.options import SolveOptions
from qiskit_excited.solvers.result import ExcitedStatesResult
from qiskit_excited.solvers.run import WarmStart, find_states, system_for


def symmetric_space(
    one_body: np.ndarray,
    two_body: np.ndarray,
    particles: tuple[int, int],
    irreps: Sequence[int],
    names: Mapping[int, str],
) -> ActiveSpace:
    """The space of ``h_pq`` and ``(pq|rs)``, without the rounding that breaks their symmetries."""
    products = np.bitwise_xor.outer(irreps, irreps)
    for axes in (1, 0, 2, 3), (0, 1, 3, 2), (2, 3, 0, 1):
        two_body = (two_body + two_body.transpose(axes)) / 2
    one_body = (one_body + one_body.T) / 2 * (products == 0)
    integrals = Integrals.restricted(one_body, two_body * np.equal.outer(products, products))
    return ActiveSpace(integrals, particles, OrbitalInfo(tuple(irreps), names))


def raise_if_stopped(stopped: str | None) -> None:
    """Pass on the Ctrl-C or the spent budget that ended a step, whose states are of no use."""
    if stopped == stop_reason(KeyboardInterrupt()):
        raise KeyboardInterrupt
    if stopped:
        raise ShotBudgetError(stopped)


class _Search(NamedTuple):
    """The last search: its Hamiltonian, and how far above the k states it found no other.

    A negative margin makes the next step search again.
    """

    hamiltonian: PauliSum
    k: int
    margin: float


class Series:
    """The steps of an orbital optimisation. Each starts from the circuits of the last.

    Most steps only follow the known states. The search for others is repeated once the Hamiltonian
    has changed enough for a state to have crossed the margin that the last search found empty.

    Args:
        options: The method, and the multiplicity and irrep of its states.
        margin: In hartree. A wider one makes searches rarer but longer.
        max_variance: Unless a tolerance is given. What is left mixed in lies some hartrees up, so
            errors stay below a microhartree.

    Attributes:
        result: That of the last step that was not rough, even if it was stopped.
    """

    def __init__(
        self, options: SolveOptions, margin: float = 0.05, max_variance: float = 1e-6
    ) -> None:
        self.options, self._margin, self._warm = options, margin, WarmStart(is_kept=True)
        if options.tolerance is None:
            self._warm.max_variance = max_variance
        self.result: ExcitedStatesResult | None = None
        self._system: ElectronicSystem | None = None
        self._last_hamiltonian: PauliSum | None = None
        self._search: _Search | None = None
        self._reported: set[Diagnostic] = set()

    def solve(
        self,
        space: ActiveSpace,
        k: int,
        *,
        is_provisional: bool = False,
        rough_error: float | None = None,
    ) -> ExcitedStatesResult:
        """The k lowest states.

        Args:
            space: The present integrals.
            k: How many states are needed.
            is_provisional: Whether more steps follow for as long as the Hamiltonian changes.
            rough_error: If set, the known circuits get only a few iterations and no new gates,
                towards this error in hartree. The result's flags then mean nothing.
        """
        warm, is_rough = self._warm, rough_error is not None
        system = self._system and self._system.with_integrals(space)
        warm.searches = system is None or self._needs_search(system, k, is_rough=is_rough)
        # The first solve may be the only one, which has no use for a margin.
        warm.margin = self._margin if warm.searches and self._system else 0.0
        # Several gains of this size may remain.
        warm.rough_gain = None if rough_error is None else rough_error / 100
        with handled_by(self._report_once):
            if system is None:
                system = system_for(space, self.options)
            elif warm.searches:
                system.forget_starts()
            warm.min_variance = self._loose_variance(system) if is_provisional else 0.0
            search, self._search, self._system = self._search, None, system  # in case of a stop
            result = find_states(system, replace(self.options, k=k), warm)
        self.result = self.result if is_rough else result
        raise_if_stopped(result.stopped)
        warm.finish()
        if warm.searches or search is None:
            search = _Search(system.hamiltonian, k, -1 if is_rough else warm.margin)
        if not is_rough:
            self._last_hamiltonian = system.hamiltonian
            warm.has_failed = not result.converged.all()
            # A flag may come from a search's own checks, which the next step must then repeat.
            search = search._replace(margin=-1) if warm.has_failed else search
        self._search = search
        if len(result.eigenvalues) < k:
            raise InputError(
                f"method {self.options.method_name} reaches only {len(result.eigenvalues)} of the "
                f"{k} states that are needed; ask for fewer roots, or use another method"
            )
        return result

    def _report_once(self, diagnostic: Diagnostic) -> None:
        if diagnostic not in self._reported:
            self._reported.add(diagnostic)
            report(diagnostic)

    def _needs_search(self, system: ElectronicSystem, k: int, *, is_rough: bool) -> bool:
        if self._search is None or k > self._search.k:
            return True
        # A double excitation's energy moves by at most four times the spread of the change, and
        # 1e-7 hartree changes no energy that matters.
        change = system.hamiltonian - self._search.hamiltonian
        return not is_rough and 4 * change.spread > self._search.margin + 1e-7

    def _loose_variance(
        self, system: ElectronicSystem, loosest: float = 3e-4, min_size: int = 1000
    ) -> float:
        """While the orbitals still move, a large space's circuits need not be more precise."""
        if system.num_determinants < min_size:
            return 0.0
        if self._last_hamiltonian is None:
            return loosest
        return min((system.hamiltonian - self._last_hamiltonian).spread ** 2 / 10, loosest)
