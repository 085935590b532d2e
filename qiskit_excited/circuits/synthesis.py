"""Rotations and starting states as Qiskit gates, and as short circuits of CX, CZ and rotations.

Each gate exposes what it does, so a simulator need not unroll it.
"""

from __future__ import annotations

from itertools import pairwise

from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Gate
from qiskit.circuit.library import StatePreparation

from qiskit_excited.circuits.rotation import Angle, Rotation, Support
from qiskit_excited.circuits.superposition import SPARSE_LIMIT, Superposition
from qiskit_excited.core.bits import parity, set_bits


class RotationGate(Gate):
    """``exp(-i angle G)``, such as a fermionic excitation; ``rotation`` gives ``G``."""

    def __init__(self, num_qubits: int, rotation: Rotation, angle: Angle) -> None:
        super().__init__("excitation", num_qubits, [angle])
        self.rotation = rotation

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


def append_rotation(
    circuit: QuantumCircuit, rotation: Rotation, angle: Angle, support: Support | None = None
) -> None:
    """Append ``exp(-i angle G)``.

    A fan of CX gates brings the flip onto one qubit, which a Gray-code walk then rotates under the
    conditions: 4 CX for a single excitation and 14 for a double, plus 2 for each qubit of a
    Jordan-Wigner string.

    Args:
        circuit: Where to append.
        rotation: Gives ``G``.
        angle: A number or a parameter expression.
        support: What is known of the state so far; it is updated. The gates are then right only
            on that state, and fewer: a double excitation of a determinant takes 3 CX.
    """
    known = origin = 0
    if support is not None:
        known, origin = ~support.live, support.origin
        support.add(rotation.x)
        reduced = support.reduce_rotation(rotation)
        if reduced is None:
            return
        rotation = min(reduced, rotation, key=_cost)
    if not rotation.x:
        _append_phases(circuit, rotation, angle)
        return
    pivot = set_bits(rotation.x & known or rotation.x)[0]
    fan = set_bits(rotation.x ^ 1 << pivot)
    links = [(pivot, target) for target in fan]
    is_read = rotation._replace(x=0).qubits & rotation.x & ~(1 << pivot)
    if not rotation.x & ~known and not is_read:
        links = list(pairwise([pivot, *fan]))  # a chain suits a device's neighbours better
    for control, target in links:
        if not known >> control & 1:
            circuit.cx(control, target)
        elif origin >> control & 1:
            circuit.x(target)
    _append_conditional_rotation(circuit, rotation, pivot, angle)
    for control, target in links:
        circuit.cx(control, target)


def append_superposition(circuit: QuantumCircuit, state: Superposition) -> Support:
    """Append gates that prepare ``state`` from 0, and return what is known afterwards."""
    origin = state.bits[0]
    if len(state.bits) > SPARSE_LIMIT:
        vector = state.to_vector(circuit.num_qubits)
        general = QuantumCircuit(circuit.num_qubits)
        general.append(StatePreparation(vector, normalize=True), general.qubits)
        basic = transpile(general, basis_gates=["rx", "ry", "rz", "cx"], optimization_level=0)
        circuit.compose(basic, inplace=True)
        return Support(origin, (bits ^ origin for bits in state.bits))
    for qubit in set_bits(origin):
        circuit.x(qubit)
    support = Support(origin)
    rotations, phase = state.preparation()
    circuit.global_phase += phase
    for rotation, angle in rotations:
        append_rotation(circuit, rotation, angle, support)
    return support


def _cost(rotation: Rotation) -> tuple[int, int]:
    return len(rotation.conditions), (rotation.qubits & ~rotation.x).bit_count()


def _append_conditional_rotation(
    circuit: QuantumCircuit, rotation: Rotation, pivot: int, angle: Angle
) -> None:
    """The rotation as the fan leaves it: X or Y on the pivot, Z strings on other qubits."""
    bit = 1 << pivot
    is_y = parity(rotation.x & rotation.z)
    local = Rotation.of(
        bit,
        rotation.z & ~bit | bit * is_y,
        rotation.coefficient,
        [(mask & ~bit, odd) for mask, odd in rotation.conditions],
    )
    if local is None:
        return
    rotate, reverse = (circuit.ry, circuit.cx) if is_y else (circuit.rx, circuit.cz)
    conditions = sorted(local.conditions, key=lambda condition: condition[0].bit_count())
    string, sign, applied = local.z & ~bit, local.sign, 0
    for count in range(1 << len(conditions)):
        if count:
            mask, odd = conditions[(count & -count).bit_length() - 1]
            string, sign = string ^ mask, sign * (1 - 2 * odd)
        for control in set_bits(string ^ applied):
            reverse(control, pivot)
        applied = string
        rotate(angle * (2 * sign / (1 << len(conditions))), pivot)
    for control in set_bits(applied):
        reverse(control, pivot)


def _append_phases(circuit: QuantumCircuit, rotation: Rotation, angle: Angle) -> None:
    generator = rotation.generator(circuit.num_qubits)
    for z, weight in zip(generator.z.tolist(), generator.coeffs.real.tolist(), strict=True):
        qubits = set_bits(z)
        if not qubits:
            circuit.global_phase -= angle * weight
            continue
        chain = list(pairwise(qubits))
        for control, target in chain:
            circuit.cx(control, target)
        circuit.rz(angle * (2 * weight), qubits[-1])
        for control, target in reversed(chain):
            circuit.cx(control, target)
