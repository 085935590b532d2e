"""The result of VQD, with the fields of the stock one."""

from functools import cached_property
from typing import Any

from qiskit_algorithms import VQDResult as StockVQDResult

from qiskit_excited.solvers.result import CircuitsResult


class VQDResult(CircuitsResult, StockVQDResult):
    """An `ExcitedStatesResult` with every field of ``qiskit_algorithms.VQDResult``.

    ``optimal_values`` are the costs, penalties included.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.optimal_values = self._detail("cost")
        self.cost_function_evals = self._detail("evaluations")
        self.optimizer_times = self._detail("seconds")
        self.optimizer_results = self._detail("optimizer_result", list)

    @cached_property
    def optimal_parameters(self) -> list[dict[Any, float]]:
        """For each state, the value of each parameter."""
        pairs = zip(self.optimal_circuits, self.optimal_points, strict=True)
        return [dict(zip(circuit.parameters, point, strict=True)) for circuit, point in pairs]
