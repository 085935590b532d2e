"""Read a Qiskit circuit into a `Program`."""

from collections.abc import Sequence

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Gate, Instruction, Operation, ParameterExpression
from qiskit.circuit.library import PauliEvolutionGate, StatePreparation, UnitaryGate

from qiskit_excited.circuits.paulis import MAX_QUBITS, PauliSum, as_sparse_pauli_op, check_width
from qiskit_excited.circuits.program import AngleMap, Placement, Program
from qiskit_excited.circuits.rotation import (
    Angle,
    Evolution,
    FixedGate,
    Rotation,
    Step,
    split_generator,
)
from qiskit_excited.circuits.superposition import Superposition
from qiskit_excited.circuits.synthesis import RotationGate, SuperpositionGate
from qiskit_excited.core.bits import mask_of, set_bits, signs
from qiskit_excited.core.errors import InputError

# Standard one-parameter gates: the rotation, and its angle per unit of the gate's parameter.
_STANDARD_ROTATIONS = {
    "rx": (Rotation(1, 0), 0.5),
    "ry": (Rotation(1, 1), 0.5),
    "rz": (Rotation(0, 1), 0.5),
    "rxx": (Rotation(3, 0), 0.5),
    "ryy": (Rotation(3, 3), 0.5),
    "rzz": (Rotation(0, 3), 0.5),
    "rzx": (Rotation(2, 1), 0.5),
    "crx": (Rotation(2, 0, ((1, 1),)), 0.5),
    "cry": (Rotation(2, 2, ((1, 1),)), 0.5),
    "crz": (Rotation(0, 2, ((1, 1),)), 0.5),
    "p": (Rotation(0, 0, ((1, 1),)), -1.0),
    "cp": (Rotation(0, 0, ((1, 1), (2, 1))), -1.0),
}
_WITHOUT_EFFECT = {"barrier", "delay", "id"}


def flatten(circuit: QuantumCircuit, *, exact_evolution: bool = True) -> Program:
    """The program of a unitary circuit.

    Args:
        circuit: Any unitary circuit. A transpiled one is cut down to the qubits in use.
        exact_evolution: Whether a ``PauliEvolutionGate`` of terms that do not commute is the
            exponential, as in ``Statevector``, or its decomposition, as on a device.
    """
    parameters = list(circuit.parameters)  # also builds a circuit that is built on demand
    placement = _placement(circuit)
    physical = placement.physical if placement else range(circuit.num_qubits)
    check_width(len(physical))
    position = {qubit: i for i, qubit in enumerate(physical)}
    reader = _Reader(len(physical), exact_evolution)
    reader.read(circuit, [position.get(qubit, -1) for qubit in range(circuit.num_qubits)])
    angles = AngleMap.of(reader.angles, parameters)
    return Program(len(physical), reader.start, tuple(reader.steps), angles, placement, circuit)


def _placement(circuit: QuantumCircuit) -> Placement | None:
    if circuit.layout is None and circuit.num_qubits <= MAX_QUBITS:
        return None
    logical = circuit.layout.final_index_layout() if circuit.layout is not None else []
    used = {
        circuit.find_bit(qubit).index
        for instruction in circuit.data
        if instruction.name not in _WITHOUT_EFFECT
        for qubit in instruction.qubits
    }
    return Placement((*logical, *sorted(used - set(logical))), circuit.num_qubits, len(logical))


class _Reader:
    def __init__(self, num_qubits: int, exact_evolution: bool) -> None:
        self.num_qubits = num_qubits
        self.exact_evolution = exact_evolution
        self.start = Superposition.basis_state(0)
        self.steps: list[Step] = []
        self.angles: list[tuple[Angle, float]] = []
        self.touched = 0

    def read(self, circuit: QuantumCircuit, qubits: Sequence[int]) -> None:
        position = dict(zip(circuit.qubits, qubits, strict=True))
        for instruction in circuit.data:
            if instruction.name not in _WITHOUT_EFFECT:
                targets = [position[qubit] for qubit in instruction.qubits]
                self._read_gate(instruction.operation, targets, instruction.is_standard_gate())
        phase = circuit.global_phase
        if isinstance(phase, ParameterExpression) and phase.parameters:
            self._add(Rotation(0, 0), phase, -1.0, 0)
        elif float(phase):
            self.start = self.start.scaled(np.exp(1j * float(phase)))

    def _read_gate(self, gate: Instruction, qubits: list[int], is_standard: bool) -> None:
        mask = mask_of(qubits)
        is_first = not self.touched & mask
        is_blank = is_first and not any(bits & mask for bits in self.start.bits)
        if is_standard and gate.name == "x" and is_first:
            self.start = self.start.flipped(mask)
        elif is_standard and gate.name in _STANDARD_ROTATIONS:
            self._add_rotation(*_STANDARD_ROTATIONS[gate.name], gate.params[0], qubits)
        elif is_standard and gate.name == "u" and gate.is_parameterized():
            theta, phi, lam = gate.params
            for name, angle in (("p", lam), ("ry", theta), ("p", phi)):
                self._add_rotation(*_STANDARD_ROTATIONS[name], angle, qubits)
        elif isinstance(gate, RotationGate):
            self._add_rotation(gate.rotation, 1.0, gate.params[0], qubits)
        elif isinstance(gate, PauliEvolutionGate):
            self._read_evolution(gate, qubits)
        elif is_blank and (prepared := _prepared_state(gate)) is not None:
            self.start = Superposition.mixture(
                (amplitude, self.start.flipped(_spread(bits, qubits)))
                for bits, amplitude in prepared.items()
            )
        elif gate.name == "reset" and is_blank:
            pass
        elif _has_small_matrix(gate, is_standard):
            self._add(FixedGate(gate, tuple(qubits)), 0.0, 0.0, mask)
        else:
            self.read(_definition(gate), qubits)

    def _read_evolution(self, gate: PauliEvolutionGate, qubits: list[int]) -> None:
        parts = gate.operator if isinstance(gate.operator, list) else [gate.operator]
        sums = [PauliSum.from_qiskit(as_sparse_pauli_op(part, gate.name)) for part in parts]
        local = sums[0] if len(sums) == 1 else PauliSum.total(sums)
        x, z = local.x[:, None], local.z[:, None]
        if (signs(x & local.z) == signs(z & local.x)).all():
            for rotation, weight in split_generator(local):
                self._add_rotation(rotation, weight, gate.params[0], qubits)
        elif self.exact_evolution:
            masks = ([_spread(m, qubits) for m in side.tolist()] for side in (local.x, local.z))
            generator = PauliSum.of(self.num_qubits, *masks, local.coeffs)  # type: ignore[call-arg]
            self._add(Evolution(generator), gate.params[0], 1.0, mask_of(qubits))
        else:
            self.read(gate.definition, qubits)

    def _add_rotation(
        self, local: Rotation, factor: float, angle: Angle, qubits: list[int]
    ) -> None:
        conditions = [(_spread(mask, qubits), odd) for mask, odd in local.conditions]
        x, z = _spread(local.x, qubits), _spread(local.z, qubits)
        if rotation := Rotation.of(x, z, local.coefficient, conditions):
            self._add(rotation, angle, factor, rotation.qubits)

    def _add(self, step: Step, angle: Angle, factor: float, touched: int) -> None:
        self.steps.append(step)
        self.angles.append((angle, factor))
        self.touched |= touched


def _spread(mask: int, qubits: Sequence[int]) -> int:
    return mask_of(qubits[position] for position in set_bits(mask))


def _prepared_state(gate: Instruction) -> Superposition | None:
    if isinstance(gate, SuperpositionGate):
        return gate.state
    is_preparation = isinstance(gate, StatePreparation) and gate.name == "state_preparation"
    if is_preparation and len(gate.params) == 2**gate.num_qubits:
        return Superposition.from_vector(np.array(gate.params, dtype=complex))
    return None


def _has_small_matrix(gate: Instruction, is_standard: bool) -> bool:
    if not isinstance(gate, Gate) or gate.is_parameterized() or not gate.num_qubits:
        return False
    return is_standard or isinstance(gate, UnitaryGate)


def _definition(gate: Operation) -> QuantumCircuit:
    if isinstance(gate, Instruction) and gate.definition is not None:
        return gate.definition
    holder = QuantumCircuit(gate.num_qubits)
    if not isinstance(gate, Instruction):
        # Cliffords and annotated operations have no definition, only a synthesis.
        holder.append(gate, holder.qubits)
        return transpile(
            holder, basis_gates=["u", "cx"], optimization_level=0, qubits_initially_zero=False
        )
    if hasattr(gate, "__array__"):
        holder.unitary(gate.to_matrix(), holder.qubits)
        return holder
    raise InputError(f"the circuit must be unitary, but it holds a {gate.name!r} instruction")
