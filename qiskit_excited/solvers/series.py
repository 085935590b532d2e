"""One method on a series of problems that differ only in their real, restricted integrals."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from qiskit_nature.second_q.problems import ElectronicStructureProblem

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.search.warm_start import WarmStart
from qiskit_excited.solvers.request import MethodRequest
from qiskit_excited.solvers.result import ExcitedStatesResult

# In hartree^2. What is left mixed in lies some hartrees up, so errors stay below a microhartree.
_MAX_VARIANCE = 1e-6
# While the orbitals still move, a large space's circuits are grown only until their variance is
# this share of the squared spread of the Hamiltonian's last change, or at most the second number.
_VARIANCE_PER_CHANGE = 0.1
_LOOSEST_VARIANCE = 3e-4
_LARGE_SPACE = 1000
# In hartree: how far above the wanted states a search looks. A wider margin makes searches rarer,
# but each one longer, and leaves more spare states to follow.
_SEARCH_MARGIN = 0.05
# A change of the orbital energies moves a double excitation's energy by at most this many times
# the spread of the change in the Hamiltonian.
_SHIFT_PER_SPREAD = 4
# In hartree: a state that moves less than this changes no energy that matters.
_NO_SHIFT = 1e-7
# A rough step stops at gains of this share of the error allowed, as several such may remain.
_ROUGH_GAIN = 0.01


class Precision(NamedTuple):
    """How much a step may leave undone.

    Attributes:
        rough_error: If set, the known circuits get only a few iterations and no new gates, towards
            this error in hartree. The result's flags then mean nothing.
        is_provisional: Whether more steps are sure to follow if the Hamiltonian is still changing.
    """

    rough_error: float | None = None
    is_provisional: bool = False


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
    """

    def __init__(self, request: MethodRequest) -> None:
        self._request, self._warm = request, WarmStart(is_kept=True)
        if request.options.get("tolerance") is None:
            self._warm.max_variance = _MAX_VARIANCE
        self._system: ElectronicSystem | None = None
        self._last_hamiltonian: PauliSum | None = None
        self._search: _Search | None = None

    def solve(
        self, problem: ElectronicStructureProblem, k: int, precision: Precision
    ) -> ExcitedStatesResult:
        """The k lowest states."""
        request, warm, rough_error = replace(self._request, k=k), self._warm, precision.rough_error
        system = self._system and self._system.with_integrals_of(problem)
        warm.searches = system is None or self._needs_search(system, k, precision)
        if system is None:
            system = request.system(problem)
        elif warm.searches:
            system.forget_starts()
        # The first solve may be the only one, which has no use for a margin.
        warm.margin = _SEARCH_MARGIN if warm.searches and self._system else 0.0
        warm.rough_gain = None if rough_error is None else _ROUGH_GAIN * rough_error
        warm.min_variance = self._loose_variance(system) if precision.is_provisional else 0.0
        search, self._search, self._system = self._search, None, system  # in case of a stop

        result = request.solve_system(system, warm)
        if result.stopped:
            return result
        warm.finish()
        if warm.searches or search is None:
            search = _Search(system.hamiltonian, k, warm.margin if rough_error is None else -1)
        if rough_error is None:
            self._last_hamiltonian = system.hamiltonian
            warm.has_failed = not result.converged.all()
            # A doubt may come from a search's own checks, which the next step must then repeat.
            search = search._replace(margin=-1) if warm.has_failed else search
        self._search = search
        return result

    def _needs_search(self, system: ElectronicSystem, k: int, precision: Precision) -> bool:
        if self._search is None or k > self._search.k:
            return True
        if precision.rough_error is not None:
            return False
        shift = _SHIFT_PER_SPREAD * (system.hamiltonian - self._search.hamiltonian).spread
        return shift > self._search.margin + _NO_SHIFT

    def _loose_variance(self, system: ElectronicSystem) -> float:
        if system.num_determinants < _LARGE_SPACE:
            return 0.0
        if self._last_hamiltonian is None:
            return _LOOSEST_VARIANCE
        change = (system.hamiltonian - self._last_hamiltonian).spread
        return min(_VARIANCE_PER_CHANGE * change**2, _LOOSEST_VARIANCE)
