"""One method on a series of problems that differ only in their real, restricted integrals."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from qiskit_nature.second_q.problems import ElectronicStructureProblem

from qiskit_excited.core.paulis import PauliSum
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.search.warm_start import WarmStart
from qiskit_excited.solvers.request import MethodRequest
from qiskit_excited.solvers.result import ExcitedStatesResult

# In hartree^2. The energy's error is about this over a gap of a hartree, so under a microhartree.
_MAX_VARIANCE = 3e-7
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


class Series:
    """The steps of an orbital optimisation. Each starts from the circuits of the last.

    Most steps only follow the known states. The search for others is repeated once the Hamiltonian
    has changed enough for a state to have crossed the margin that the last search found empty.
    """

    def __init__(self, request: MethodRequest) -> None:
        self._request = request
        is_tolerance_given = request.options.get("tolerance") is not None
        self._warm = WarmStart(
            is_kept=True, max_variance=np.inf if is_tolerance_given else _MAX_VARIANCE
        )
        self._system: ElectronicSystem | None = None
        self._searched: PauliSum | None = None
        self._margin, self._k = 0.0, 0

    def solve(
        self, problem: ElectronicStructureProblem, k: int, rough_error: float | None = None
    ) -> ExcitedStatesResult:
        """The k lowest states.

        With ``rough_error``, in hartree, the known circuits get only a few iterations and no new
        gates, and the result's flags mean nothing.
        """
        request, warm, is_first = replace(self._request, k=k), self._warm, self._system is None
        system = self._system and self._system.with_integrals_of(problem)
        warm.searches = (
            system is None or k > self._k or (rough_error is None and self._is_far(system))
        )
        if system is None:
            system = request.system(problem)
        elif warm.searches:
            system.forget_starts()
        # A lone solve has no use for a margin.
        warm.margin = _SEARCH_MARGIN if warm.searches and not is_first else 0.0
        warm.rough_gain = None if rough_error is None else _ROUGH_GAIN * rough_error
        searched, self._searched, self._system = self._searched, None, system
        if warm.searches:
            self._k = 0  # in case this solve does not end
        result = request.solve_system(system, warm)
        if result.stopped:
            return result
        warm.finish()
        if warm.searches:
            searched, self._margin, self._k = system.hamiltonian, warm.margin, k
        if rough_error is None:
            # A doubt may come from a search's checks, which the next step must then repeat.
            self._searched = searched if result.converged.all() else None
        elif not warm.searches:
            self._searched = searched
        return result

    def _is_far(self, system: ElectronicSystem) -> bool:
        if self._searched is None:
            return True
        shift = _SHIFT_PER_SPREAD * (system.hamiltonian - self._searched).spread
        return shift > max(self._margin, _NO_SHIFT)
