"""The kinds of gate that a program is made of."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from qiskit.circuit import Gate
from qiskit.quantum_info import Operator

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.rotation import Rotation
from qiskit_excited.core.bits import mask_of


@dataclass(frozen=True, eq=False)
class FixedGate:
    """A gate with no parameter. Its entry among a program's angles is unused."""

    gate: Gate
    qubits: tuple[int, ...]

    @cached_property
    def matrix(self) -> np.ndarray:
        """The gate's unitary."""
        return np.ascontiguousarray(Operator(self.gate).data, dtype=complex)


@dataclass(frozen=True, eq=False)
class Evolution:
    """``exp(-i angle generator)`` for terms that do not commute; only a simulator runs it."""

    generator: PauliSum


Step = Rotation | FixedGate | Evolution


def flips_of(step: Step) -> list[int]:
    """Masks that span the bit flips a step can make."""
    if isinstance(step, Rotation):
        return [step.x]
    if isinstance(step, Evolution):
        return np.unique(step.generator.x).tolist()
    return [mask_of([qubit]) for qubit in step.qubits]
