"""Circuits in the flat form that the simulator runs and the solvers grow."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import PauliEvolutionGate

from qiskit_excited.circuits.angles import AngleMap
from qiskit_excited.circuits.gates import RotationGate, SuperpositionGate
from qiskit_excited.circuits.rotation import Rotation
from qiskit_excited.circuits.steps import Evolution, FixedGate, Step, flips_of
from qiskit_excited.circuits.superposition import Superposition
from qiskit_excited.circuits.support import Support
from qiskit_excited.core.bits import set_bits


class Placement(NamedTuple):
    """Where a program lies in a transpiled circuit of ``width`` qubits.

    Program qubit i is ``physical[i]``. The first ``num_logical`` hold the logical qubits at the
    end of the circuit; the others served for routing.
    """

    physical: tuple[int, ...]
    width: int
    num_logical: int


@dataclass(frozen=True, eq=False)
class Program:
    """A starting state and the steps that act on it. Hashes by identity."""

    num_qubits: int
    start: Superposition
    steps: tuple[Step, ...]
    angles: AngleMap
    placement: Placement | None = None
    source: QuantumCircuit | None = field(default=None, repr=False)

    @classmethod
    def of_rotations(
        cls, num_qubits: int, start: Superposition, rotations: Iterable[Rotation] = ()
    ) -> Program:
        """A program with one parameter for each rotation."""
        steps = tuple(rotations)
        return cls(num_qubits, start, steps, AngleMap.one_each(len(steps)))

    @property
    def num_parameters(self) -> int:
        """The length of a point."""
        return self.angles.num_parameters

    @property
    def num_logical(self) -> int:
        """The number of qubits that operators act on."""
        return self.placement.num_logical if self.placement else self.num_qubits

    @cached_property
    def support(self) -> Support:
        """The basis states that the circuit can reach."""
        origin = self.start.bits[0]
        flips = {bits ^ origin for bits in self.start.bits}
        for step in {*self.steps, *(gate for gate, _ in self.start.recipe.gates)}:
            flips.update(flips_of(step))
        return Support(origin, sorted(flips))

    @cached_property
    def is_real(self) -> bool:
        """Whether the prepared state is real at every point."""
        return self.start.is_real and all(
            step.is_real
            if isinstance(step, Rotation)
            else isinstance(step, FixedGate) and not step.matrix.imag.any()
            for step in set(self.steps)
        )

    def starting_from(self, start: Superposition) -> Program:
        """The same steps on another starting state."""
        return replace(self, start=start, source=None)


@dataclass(frozen=True, eq=False)
class State:
    """A program at one point. Hashes by identity.

    Attributes:
        parent: A weak reference to a state that this one only appends rotations to.
    """

    program: Program
    point: np.ndarray
    parent: Callable[[], State | None] | None = field(default=None, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return State, (self.program, self.point)

    def then(self, rotations: Sequence[Rotation], angles: np.ndarray) -> State:
        """This state with more rotations appended. Every angle becomes a parameter."""
        program = self.program
        steps = (*program.steps, *rotations)
        longer = Program(program.num_qubits, program.start, steps, AngleMap.one_each(len(steps)))
        return State(longer, np.append(self.angles, angles), weakref.ref(self))

    @cached_property
    def angles(self) -> np.ndarray:
        """The angle of each step."""
        return self.program.angles(self.point)

    def ansatz(self) -> tuple[QuantumCircuit, np.ndarray]:
        """A parameterised circuit, and the values at which it prepares this state."""
        program = self.program
        if program.source is not None:
            return program.source.copy(), self.point
        circuit = QuantumCircuit(program.num_qubits)
        seed, start_gates = program.start.recipe
        if seed == Superposition.basis_state(seed.bits[0]):
            for qubit in set_bits(seed.bits[0]):
                circuit.x(qubit)
        else:
            circuit.append(SuperpositionGate(program.num_qubits, seed), circuit.qubits)
        for step, angle in start_gates:
            _append_step(circuit, step, angle)
        varying = [i for i, step in enumerate(program.steps) if not isinstance(step, FixedGate)]
        parameters = dict(zip(varying, ParameterVector("t", len(varying)), strict=True))
        for index, step in enumerate(program.steps):
            _append_step(circuit, step, parameters.get(index))
        return circuit, self.angles[varying]

    def circuit(self) -> QuantumCircuit:
        """A circuit with no free parameter that prepares this state."""
        ansatz, point = self.ansatz()
        return ansatz.assign_parameters(point)


def _append_step(circuit: QuantumCircuit, step: Step, angle: Any) -> None:
    if isinstance(step, FixedGate):
        circuit.append(step.gate, step.qubits)
    elif isinstance(step, Evolution):
        gate = PauliEvolutionGate(step.generator.to_qiskit(), angle)
        circuit.append(gate, range(step.generator.num_qubits))
    else:
        qubits = set_bits(step.qubits) or [0]
        circuit.append(RotationGate(len(qubits), step.restricted(qubits, 0), angle), qubits)
