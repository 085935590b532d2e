"""What every solver returns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit_algorithms import EigensolverResult

from qiskit_excited.core.errors import ExcitedStatesError
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.core.paulis import PauliSum
from qiskit_excited.core.program import State
from qiskit_excited.solvers.run import Run, Solution


class ExcitedStatesResult(EigensolverResult):
    """The states that a solver found, lowest first.

    Attributes:
        eigenvalues: Real, ascending, and free of penalty terms.
        eigenvalue_stds: Their statistical standard errors.
        unmitigated_eigenvalues: The same measurements without error mitigation.
        variances: ``<H^2> - <H>^2`` of each state; None where it was not measured.
        converged: For each state, False if it is not to be trusted.
        doubts: For each state, why it is not to be trusted, or None.
        stopped: Why the run ended early (Ctrl-C, a shot budget), or None.
    """

    def __init__(
        self,
        run: Run,
        solutions: Sequence[Solution],
        variances: np.ndarray | None,
        stopped: str | None,
    ) -> None:
        super().__init__()
        self._run: Run | None = run
        self._solutions = tuple(solutions)
        self._energies = Estimates(np.stack([s.energy.rows for s in solutions], axis=-1))
        self._num_evaluations = sum(run.evaluations.values())
        self.eigenvalues = self._energies.values
        self.eigenvalue_stds = self._energies.stds
        self.unmitigated_eigenvalues = self._energies.unmitigated
        self.variances = variances
        self.doubts = [solution.doubt for solution in solutions]
        self.converged = np.array([doubt is None for doubt in self.doubts])
        self.stopped = stopped

    def transition_amplitudes(self, operator: Any) -> np.ndarray:
        """The matrix ``<i|operator|j>`` between the states, measured now.

        On a device, call this while the device is still open.
        """
        return self._transitions([self._live_run.operator_of(operator, "operator")]).values[0]

    _encoding: Any = None  # set where the states lie on more qubits than the mapper's

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_run": None}  # primitives and caches do not pickle

    @property
    def _live_run(self) -> Run:
        if self._run is None:
            raise ExcitedStatesError("a copied or unpickled result can no longer measure")
        return self._run

    def _transitions(self, operators: Sequence[PauliSum], rows: Any = slice(None)) -> Estimates:
        kets = list(np.array([solution.ket for solution in self._solutions])[rows])
        return self._live_run.evaluator.transitions(kets, operators, final=True)

    def _expectations(self, operators: Sequence[PauliSum]) -> Estimates:
        kets = [solution.ket for solution in self._solutions]
        return self._live_run.evaluator.expectations(kets, operators, final=True)

    def _detail(self, name: str, kind: Callable[[list[Any]], Any] = np.array) -> Any:
        return kind([solution.details.get(name) for solution in self._solutions])


class CircuitsResult(ExcitedStatesResult):
    """A result in which each state has a circuit."""

    @property
    def circuits(self) -> list[QuantumCircuit]:
        """For each state, a circuit with no free parameter that prepares it."""
        return [circuit.assign_parameters(point) for circuit, point in self._ansatzes]

    @cached_property
    def optimal_circuits(self) -> list[QuantumCircuit]:
        """For each state, a parameterised circuit."""
        return [circuit for circuit, _ in self._ansatzes]

    @cached_property
    def optimal_points(self) -> np.ndarray | list[np.ndarray]:
        """For each state, its circuit's parameter values; an array if they have one length."""
        points = [point for _, point in self._ansatzes]
        return np.array(points) if len({len(point) for point in points}) == 1 else points

    @cached_property
    def _ansatzes(self) -> list[tuple[QuantumCircuit, np.ndarray]]:
        return [s.ket.ansatz() for s in self._solutions if isinstance(s.ket, State)]
