"""One method on a series of problems that differ only in their integrals."""

from __future__ import annotations

from dataclasses import replace

from qiskit_nature.second_q.problems import ElectronicStructureProblem

from qiskit_excited.solvers.request import MethodRequest
from qiskit_excited.solvers.result import ExcitedStatesResult


class Series:
    """The steps of an orbital optimisation."""

    def __init__(self, request: MethodRequest) -> None:
        self._request = request

    def solve(
        self, problem: ElectronicStructureProblem, k: int, rough_error: float | None = None
    ) -> ExcitedStatesResult:
        """The k lowest states."""
        request = replace(self._request, k=k)
        return request.solve_system(request.system(problem))
