"""Transitions between the roots of qEOM or QSE, from the shots that gave their energies."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.core.estimates import NUM_SCENARIOS, Estimates
from qiskit_excited.evaluation.planned.density import MeasuredDensity, amplitudes_of
from qiskit_excited.evaluation.planned.preparation import Preparation
from qiskit_excited.evaluation.protocol import Ket
from qiskit_excited.solvers.measured.parts import ResponseCircuit
from qiskit_excited.solvers.selection import SelectedStates
from qiskit_excited.solvers.states import States

# Keeps a state that noise has left without a norm from being divided by zero.
_MIN_NORM = 1e-6


class MeasuredStates(SelectedStates):
    """States whose transitions are measured, if they are all operators on one measured circuit.

    The operators are the trained ones. What the circuit lacks of the state counts as bias.
    """

    def __init__(
        self, states: States, part: ResponseCircuit, preparation: Preparation, values: np.ndarray
    ) -> None:
        super().__init__(states, range(len(states.summaries)))
        self._kets = {index: part.solutions[index].ket for index in part.indices}
        self._num_qubits, self._frame = part.task.hamiltonian.num_qubits, preparation.frame
        ground = self._frame.tapering.vector(amplitudes_of(part.equations.manifold.ground))
        self._values = values.copy()
        self._values[-NUM_SCENARIOS:] -= preparation.noiseless - self._frame.values_of(ground)

    def transitions(
        self, operators: Sequence[PauliSum], indices: Sequence[int] | None = None
    ) -> Estimates:
        """``S^-1/2 <i|O|j> S^-1/2``, since on a noisy state the roots' overlaps ``S`` are not 1."""
        picked = self._picked(indices)
        is_on_the_qubits = all(each.num_qubits == self._num_qubits for each in operators)
        if not (is_on_the_qubits and self._kets.keys() >= set(picked)):
            return super().transitions(operators, indices)
        kets: list[Ket] = [self._kets[index] for index in picked]
        identity = PauliSum.identity(self._num_qubits)
        density = MeasuredDensity(self._frame, self._values)
        rows = density.transitions(kets, [identity, *operators]).rows
        norms, vectors = np.linalg.eigh(rows[:, :1])
        scaled = vectors / np.sqrt(np.maximum(norms, _MIN_NORM))[..., None, :]
        root = scaled @ vectors.conj().swapaxes(-1, -2)
        return Estimates(root @ rows[:, 1:] @ root)
