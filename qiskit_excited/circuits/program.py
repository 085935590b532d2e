"""Circuits in the flat form that the simulator runs and the solvers grow."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterExpression, ParameterVector
from qiskit.circuit.library import PauliEvolutionGate

from qiskit_excited.circuits.rotation import (
    Angle,
    Evolution,
    FixedGate,
    Rotation,
    Step,
    Support,
    flips_of,
)
from qiskit_excited.circuits.superposition import Superposition
from qiskit_excited.circuits.synthesis import RotationGate, SuperpositionGate
from qiskit_excited.core.bits import set_bits


@dataclass(frozen=True, eq=False)
class AngleMap:
    """``angle[g] = offset[g] + scale[g] * point[index[g]]``, or a general expression.

    Attributes:
        formulas: The gates whose angle is not linear in one parameter: gate, expression, and for
            each of its parameters the position in a point and the derivative.
    """

    num_parameters: int
    index: np.ndarray
    scale: np.ndarray
    offset: np.ndarray
    formulas: tuple[tuple[int, ParameterExpression, dict[Parameter, tuple[int, Angle]]], ...] = ()

    @classmethod
    def one_each(cls, count: int) -> AngleMap:
        """A parameter of its own for each gate."""
        return cls(count, np.arange(count), np.ones(count), np.zeros(count))

    @classmethod
    def of(cls, angles: Sequence[tuple[Angle, float]], parameters: Sequence[Parameter]) -> AngleMap:
        """From each gate's ``(expression, factor)``, whose product is its angle."""
        position = {parameter: i for i, parameter in enumerate(parameters)}
        index = np.zeros(len(angles), dtype=np.intp)
        scale, offset = np.zeros(len(angles)), np.zeros(len(angles))
        formulas = []
        for gate, (angle, factor) in enumerate(angles):
            if isinstance(angle, Parameter):
                index[gate], scale[gate] = position[angle], factor
            elif not isinstance(angle, ParameterExpression) or not angle.parameters:
                offset[gate] = factor * _evaluate(angle, {})
            else:
                angle = angle * factor
                derivatives = {p: (position[p], angle.gradient(p)) for p in angle.parameters}
                (parameter, (column, derivative)), *more = derivatives.items()
                if more or getattr(derivative, "parameters", None):
                    formulas.append((gate, angle, derivatives))
                else:
                    index[gate], scale[gate] = column, _evaluate(derivative, {})
                    offset[gate] = _evaluate(angle, {parameter: 0.0})
        return cls(len(parameters), index, scale, offset, tuple(formulas))

    @property
    def varying(self) -> np.ndarray:
        """The gates whose angle depends on the point."""
        varying = self.scale != 0
        varying[[gate for gate, _, _ in self.formulas]] = True
        return np.flatnonzero(varying)

    def __call__(self, point: np.ndarray) -> np.ndarray:
        """The angles at one point."""
        if not self.num_parameters:
            return self.offset
        angles = self.offset + self.scale * point[self.index]
        for gate, formula, derivatives in self.formulas:
            angles[gate] = _evaluate(formula, {p: point[i] for p, (i, _) in derivatives.items()})
        return angles

    def pull_back(self, point: np.ndarray, by_angle: np.ndarray) -> np.ndarray:
        """The gradient by parameter, from the gradient by angle."""
        if not self.num_parameters:
            return np.zeros(0)
        gradient = np.bincount(self.index, self.scale * by_angle, self.num_parameters)
        for gate, _, derivatives in self.formulas:
            values = {parameter: point[i] for parameter, (i, _) in derivatives.items()}
            for column, derivative in derivatives.values():
                gradient[column] += by_angle[gate] * _evaluate(derivative, values)
        return gradient


def _evaluate(expression: Angle, values: dict[Parameter, float]) -> float:
    if isinstance(expression, ParameterExpression):
        expression = expression.bind({p: float(values[p]) for p in expression.parameters}).numeric()
    return complex(expression).real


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

    def __reduce__(self) -> tuple[type[State], tuple[Program, np.ndarray]]:
        return State, (self.program, self.point)  # a weak reference cannot be pickled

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
            _append_step(circuit, step, parameters.get(index, 0.0))
        return circuit, self.angles[varying]

    def circuit(self) -> QuantumCircuit:
        """A circuit with no free parameter that prepares this state."""
        ansatz, point = self.ansatz()
        return ansatz.assign_parameters(point)


def _append_step(circuit: QuantumCircuit, step: Step, angle: Angle) -> None:
    if isinstance(step, FixedGate):
        circuit.append(step.gate, step.qubits)
    elif isinstance(step, Evolution):
        gate = PauliEvolutionGate(step.generator.to_qiskit(), angle)
        circuit.append(gate, range(step.generator.num_qubits))
    else:
        qubits = set_bits(step.qubits) or [0]
        local = cast(Rotation, step.restricted(qubits, 0))
        circuit.append(RotationGate(len(qubits), local, angle), qubits)
