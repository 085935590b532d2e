"""Build the circuits that primitives run. Every rotation gets a parameter of its own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import pi, sqrt

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, transpile
from qiskit.circuit import ParameterVector

from qiskit_excited.circuits.paulis import PauliSum, check_width
from qiskit_excited.circuits.program import AngleMap, Placement, Program
from qiskit_excited.circuits.rotation import FixedGate, Rotation, Step, flips_of
from qiskit_excited.circuits.superposition import Recipe, Superposition
from qiskit_excited.circuits.synthesis import append_rotation, append_superposition
from qiskit_excited.core.bits import set_bits

_PLAIN_GATES = ["x", "y", "z", "h", "s", "sdg", "t", "tdg", "sx", "rx", "ry", "rz", "cx", "cz"]


@dataclass(frozen=True, eq=False)
class Runnable:
    """A circuit, and which of a program's angles its parameters take."""

    circuit: QuantumCircuit
    columns: np.ndarray

    @classmethod
    def of(cls, circuit: QuantumCircuit) -> Runnable:
        """From a circuit whose parameters are elements of one vector of angles."""
        circuit.global_phase = 0
        return cls(circuit, np.array([p.index for p in circuit.parameters], dtype=np.intp))


def measured_qubits(*programs: Program) -> tuple[int, ...]:
    """The qubits that need a device. The others stay in known basis states (qEOM, Eq. S3)."""
    if programs[0].placement:
        return tuple(range(len(programs[0].placement.physical)))
    live = 0
    for program in programs:
        live |= program.support.live | program.support.origin ^ programs[0].support.origin
    return tuple(set_bits(live))


def without_zeros(program: Program, operator: PauliSum) -> PauliSum:
    """The operator without the strings that lead out of the program's basis states."""
    support = program.support
    return support.reduce_operator(operator.select(support.holds_flips(operator.x)))


def measurable_part(program: Program, operator: PauliSum) -> PauliSum:
    """The same on the measured qubits. In a real state, a string with an odd count of Y is zero."""
    if program.is_real:
        operator = operator.select(np.bitwise_count(operator.x & operator.z) % 2 == 0)
    reduced = without_zeros(program, operator)
    wide = PauliSum(program.num_qubits, reduced.x, reduced.z, reduced.coeffs)
    return wide.restricted(measured_qubits(program), program.support.origin)


@lru_cache(maxsize=256)
def preparation(program: Program, qubits: tuple[int, ...]) -> Runnable:
    """The circuit of a program, on ``qubits`` alone or where the program was placed."""
    angles = ParameterVector("θ", len(program.steps))
    return Runnable.of(_placed(_lower(program, qubits, angles), program.placement))


@lru_cache(maxsize=256)
def compute_uncompute(ket: Program, bra: Program, *, keep_symmetry: bool) -> Runnable:
    """Reads all zeros with probability ``|<bra|ket>|^2``. Angles: the ket's, then the bra's.

    With ``keep_symmetry`` the gates conserve whatever their rotations conserve, on any input.
    """
    qubits = measured_qubits(ket, bra)
    angles = ParameterVector("θ", len(ket.steps) + len(bra.steps))
    circuit = _lower(ket, qubits, angles[: len(ket.steps)])
    undone = _lower(bra, qubits, angles[len(ket.steps) :], shorten=not keep_symmetry).inverse()
    for instruction in undone.data:
        if instruction.name == "sxdg":  # devices have sx alone
            circuit.rz(pi, instruction.qubits)
            circuit.sx(instruction.qubits)
            circuit.rz(pi, instruction.qubits)
        else:
            circuit.append(instruction)
    return _with_measurements(circuit, ket.placement)


@lru_cache(maxsize=256)
def swap_test(ket: Program, bra: Program) -> Runnable:
    """The destructive SWAP test: a Bell measurement of each qubit with its twin."""
    qubits = measured_qubits(ket, bra)
    width = len(qubits)
    angles = ParameterVector("θ", len(ket.steps) + len(bra.steps))
    circuit = QuantumCircuit(2 * width)
    circuit.compose(_lower(ket, qubits, angles[: len(ket.steps)]), range(width), inplace=True)
    twin = _lower(bra, qubits, angles[len(ket.steps) :])
    circuit.compose(twin, range(width, 2 * width), inplace=True)
    for qubit in range(width):
        circuit.cx(qubit, width + qubit)
        circuit.h(qubit)
    return _with_measurements(circuit, None)


@lru_cache(maxsize=256)
def with_ancilla(bra: Program, ket: Program) -> Program:
    """``(|0>|bra> + |1>|ket>) / sqrt 2``, the ancilla last. Angles: the bra's, then the ket's.

    ``X + iY`` on the ancilla, times ``O``, then measures ``<bra|O|ket>`` (CQE, Eq. 18-21).
    """
    ancilla = max(bra.num_qubits, ket.num_qubits)
    check_width(ancilla + 1)
    start = _branched(bra.start, ket.start, ancilla)
    if bra.start.recipes or ket.start.recipes:
        recipes = bra.start.recipe, ket.start.recipe
        gates = tuple(
            (_controlled(step, ancilla, value), angle)
            for value, recipe in enumerate(recipes)
            for step, angle in recipe.gates
        )
        seed = _branched(recipes[0].seed, recipes[1].seed, ancilla)
        start = start._replace(recipes=(Recipe(seed, gates),))
    steps = tuple(
        _controlled(step, ancilla, value)
        for value, program in enumerate((bra, ket))
        for step in program.steps
    )
    return Program(ancilla + 1, start, steps, AngleMap.one_each(len(steps)))


def across(joint: Program, operator: PauliSum, *, reverse: bool = False) -> PauliSum:
    """The observable of `with_ancilla` for ``<bra|O|ket>``, or for ``<ket|O|bra>``."""
    ancilla = 1 << (joint.num_qubits - 1)
    coeffs = [1, 1 if reverse else -1]
    return PauliSum.of(joint.num_qubits, [ancilla, ancilla], [0, ancilla], coeffs) @ operator


def count_two_qubit_gates(program: Program) -> int:
    """The CX and CZ gates in the program's circuit, before any routing."""
    circuit = _lower(program, measured_qubits(program), [1.0] * len(program.steps))
    return int(circuit.num_nonlocal_gates())


def _branched(first: Superposition, second: Superposition, ancilla: int) -> Superposition:
    branches = first, second.flipped(1 << ancilla)
    return Superposition.mixture((sqrt(0.5), branch) for branch in branches)


def _controlled(step: Step, ancilla: int, value: int) -> Step:
    if isinstance(step, Rotation):
        return step.controlled(ancilla, value)
    assert isinstance(step, FixedGate), "primitives get evolutions as their decomposition"
    return FixedGate(step.gate.control(ctrl_state=value, annotated=False), (ancilla, *step.qubits))


def _lower(
    program: Program, qubits: Sequence[int], angles: Sequence[object], *, shorten: bool = True
) -> QuantumCircuit:
    circuit = QuantumCircuit(len(qubits))
    seed, start_gates = program.start.recipe
    support = append_superposition(circuit, seed.restricted(qubits))
    known = support if shorten and not program.placement else None
    is_plain = True
    for step, angle in (*start_gates, *zip(program.steps, angles, strict=True)):
        if isinstance(step, FixedGate):
            local = FixedGate(step.gate, tuple(qubits.index(qubit) for qubit in step.qubits))
            circuit.append(local.gate, local.qubits)
            is_plain &= step.gate.name in _PLAIN_GATES
            for flip in flips_of(local):
                support.add(flip)
        elif isinstance(step, Rotation):
            rotation = step.restricted(qubits, program.support.origin)
            if rotation is None:
                continue
            if program.placement and _is_rzz(rotation):
                circuit.rzz(2 * angle, *set_bits(rotation.z))  # type: ignore[operator]
            else:
                append_rotation(circuit, rotation, angle, known)
    if is_plain or program.placement:
        return circuit
    return transpile(
        circuit, basis_gates=_PLAIN_GATES, optimization_level=0, qubits_initially_zero=False
    )


def _is_rzz(rotation: Rotation) -> bool:
    return rotation.z.bit_count() == 2 and rotation == Rotation(0, rotation.z)


def _placed(circuit: QuantumCircuit, placement: Placement | None) -> QuantumCircuit:
    if placement is None:
        return circuit
    wide = QuantumCircuit(placement.width)
    wide.compose(circuit, placement.physical, inplace=True)
    return wide


def _with_measurements(circuit: QuantumCircuit, placement: Placement | None) -> Runnable:
    qubits = placement.physical if placement else range(circuit.num_qubits)
    circuit = _placed(circuit, placement)
    circuit.add_register(ClassicalRegister(len(qubits), "meas"))
    circuit.measure(qubits, range(len(qubits)))
    return Runnable.of(circuit)
