"""Answer a method's questions about one state from its measured density matrix."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import State
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.evaluation.planned.matrices import Frame, Sparse
from qiskit_excited.evaluation.planned.tapered import Amplitudes
from qiskit_excited.evaluation.protocol import Applied, Ket
from qiskit_excited.simulator.simulator import Simulator

# Rows are turned into tables this many numbers at a time, to bound the memory.
_BATCH_SIZE = 2**22


def amplitudes_of(ket: Ket) -> Amplitudes:
    """Simulate a ket's circuit on our own simulator."""
    simulator = Simulator()
    vector = simulator.vector(ket.state if isinstance(ket, Applied) else ket)
    if isinstance(ket, Applied):
        vector = simulator.apply(ket.operator, vector, keep=False)
    return Amplitudes.of(vector.sector.states, vector.amplitudes)


class MeasuredDensity:
    """The part of `Evaluator` that qEOM and QSE use once they have their ground state.

    Args:
        frame: The qubits of that state.
        values: Its strings' values, in the rows of `Estimates`. Row 1 gets no check of the
            electron counts, since it is the unmitigated one.
    """

    def __init__(self, frame: Frame, values: np.ndarray) -> None:
        self._frame, self._values = frame, values

    def expectations(
        self, kets: Sequence[Ket], operators: Sequence[PauliSum], *, final: bool = False
    ) -> Estimates:
        rows = self.transitions(kets, operators).rows
        return Estimates(np.diagonal(rows, axis1=2, axis2=3).swapaxes(1, 2))

    def transitions(
        self, kets: Sequence[Ket], operators: Sequence[PauliSum], *, final: bool = False
    ) -> Estimates:
        identity = PauliSum.identity(operators[0].num_qubits)
        basis = [ket.operator if isinstance(ket, Applied) else identity for ket in kets]
        return self._matrices([self._frame.sandwiches(basis, each) for each in operators])

    def commutators(
        self, state: State, hamiltonian: PauliSum, blocks: Sequence[Sequence[PauliSum]]
    ) -> list[Estimates]:
        return [self._matrices(self._frame.commutators(block, hamiltonian)) for block in blocks]

    def _matrices(self, maps: Sequence[Sparse]) -> Estimates:
        def applied(values: np.ndarray, is_checked: bool) -> np.ndarray:
            tables = self._frame.tables(values, is_checked=is_checked).T
            return np.stack([(each @ tables).T for each in maps], axis=1)

        batches = -(-len(self._values) * maps[0].shape[1] // _BATCH_SIZE)
        parts = np.array_split(self._values, min(batches, len(self._values)))
        rows = np.concatenate([applied(part, True) for part in parts])
        if len(rows) > 1:
            rows[1] = applied(self._values[1:2], False)[0]
        size = round(maps[0].shape[0] ** 0.5)
        return Estimates(rows.reshape(len(rows), len(maps), size, size))
