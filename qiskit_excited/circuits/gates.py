"""The package's own Qiskit gates. Each exposes what it does, so a simulator need not unroll it."""

from __future__ import annotations

from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import Gate

from qiskit_excited.circuits.rotation import Rotation
from qiskit_excited.circuits.superposition import Superposition
from qiskit_excited.circuits.synthesis import append_rotation, append_superposition


class RotationGate(Gate):
    """``exp(-i angle G)``, such as a fermionic excitation; ``rotation`` gives ``G``."""

    def __init__(self, num_qubits: int, rotation: Any, angle: Any) -> None:
        super().__init__("excitation", num_qubits, [angle])
        self.rotation: Rotation = rotation

    def _define(self) -> None:
        circuit = QuantumCircuit(self.num_qubits)
        append_rotation(circuit, self.rotation, self.params[0])
        self.definition = circuit

    def inverse(self, annotated: bool = False) -> RotationGate:
        """The same rotation by the opposite angle."""
        return RotationGate(self.num_qubits, self.rotation, -self.params[0])


class SuperpositionGate(Gate):
    """Prepares ``state``, such as a configuration state function, from 0."""

    def __init__(self, num_qubits: int, state: Superposition) -> None:
        super().__init__("superposition", num_qubits, [])
        self.state = state

    def _define(self) -> None:
        circuit = QuantumCircuit(self.num_qubits)
        append_superposition(circuit, self.state)
        self.definition = circuit
