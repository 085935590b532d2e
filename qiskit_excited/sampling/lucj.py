"""Recognise a circuit of the local unitary cluster Jastrow (LUCJ) form, and list its gates."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from qiskit.circuit import QuantumCircuit

# The key in a circuit's metadata which says that its shots are for sample-based diagonalisation.
FOR_SQD = "for_sqd"

# The kinds of gate: Qiskit's p, cp and xx_plus_yy.
PHASE, CONTROLLED_PHASE, GIVENS = range(3)


class Gate(NamedTuple):
    """A gate that conserves each spin's electrons. A phase gate names its one qubit twice.

    ``first`` is never the higher qubit. ``beta`` is the second angle of ``xx_plus_yy``.
    """

    kind: int
    first: int
    second: int
    angle: float
    beta: float = 0.0


class GateTable(NamedTuple):
    """Gates as arrays, for the kernels.

    Attributes:
        layout: The kind and the two qubits of each gate, of shape (gates, 3).
        values: Two complex numbers for each gate. A Givens rotation has c and s, and acts on one
            electron in its two orbitals as [[c, s], [-conj(s), c]]. The others have 1 and their
            phase factor.
    """

    layout: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class Lucj:
    """A determinant, and then orbital rotations and diagonal Coulomb layers in any order.

    Qubit p is the spin-up orbital p, and qubit ``num_orbitals + p`` the spin-down one.

    Attributes:
        occupied: The qubits that start in 1, ascending.
    """

    num_orbitals: int
    occupied: tuple[int, ...]
    gates: tuple[Gate, ...]

    @property
    def num_electrons(self) -> tuple[int, int]:
        """Those of spin up and those of spin down."""
        up = sum(qubit < self.num_orbitals for qubit in self.occupied)
        return up, len(self.occupied) - up

    def couples_spins(self, gate: Gate) -> bool:
        """Whether a gate acts on one qubit of each spin."""
        return gate.first < self.num_orbitals <= gate.second

    @cached_property
    def table(self) -> GateTable:
        """The gates as arrays."""
        rows = np.array(self.gates, dtype=float).reshape(-1, len(Gate._fields))
        layout, angle, beta = rows[:, :3].astype(np.int64), rows[:, 3], rows[:, 4]
        rotations = np.stack([np.cos(angle / 2), -1j * np.sin(angle / 2) * np.exp(-1j * beta)], 1)
        phases = np.stack([np.ones(len(rows)), np.exp(1j * angle)], 1)
        return GateTable(layout, np.where(layout[:, :1] == GIVENS, rotations, phases))


def read_lucj(circuit: QuantumCircuit) -> Lucj | None:
    """The circuit as a `Lucj`, or None if it is not of that form.

    It must begin with ``x`` gates, and end by measuring each qubit i into bit i. Between them it
    may have ``xx_plus_yy`` on neighbours of one spin, ``p``, ``rz``, ``cp`` and ``rzz``, and any
    gate that is defined by these, as ffsim's are. Barriers are ignored.
    """
    width = circuit.num_qubits
    if width % 2 or not width or circuit.num_clbits != width or circuit.num_parameters:
        return None
    occupied: set[int] = set()
    touched: set[int] = set()
    measured: set[int] = set()
    gates: list[Gate] = []
    for name, qubits, values in _instructions(_with_rotations_merged(circuit), range(width)):
        if not measured.isdisjoint(qubits):
            return None
        if name == "measure" and qubits == values:
            measured.update(qubits)
        elif name == "x" and touched.isdisjoint(qubits):
            occupied ^= set(qubits)
        elif own := _gates_of(name, qubits, values, width // 2):
            touched.update(qubits)
            gates += own
        else:
            return None
    lucj = Lucj(width // 2, tuple(sorted(occupied)), tuple(gates))
    is_finite = np.isfinite([gate[3:] for gate in gates]).all()
    return lucj if len(measured) == width and is_finite else None


def _with_rotations_merged(circuit: QuantumCircuit) -> QuantumCircuit:
    """Let ffsim join its successive orbital rotations, which saves a quarter of the gates."""
    custom = (step.operation for step in circuit.data if not step.is_standard_gate())
    if not any(str(type(operation).__module__).startswith("ffsim.") for operation in custom):
        return circuit
    from ffsim.qiskit import PRE_INIT

    return PRE_INIT.run(circuit)


def _instructions(
    circuit: QuantumCircuit, wires: Sequence[int], *, is_inner: bool = False
) -> Iterator[tuple[str | None, list[int], list[float]]]:
    """Each standard gate with its qubits and angles, and each measurement with its qubit and bit.

    Anything else has None for a name.
    """
    wire_of = dict(zip(circuit.qubits, wires, strict=True))
    for step in circuit.data:
        qubits = [wire_of[qubit] for qubit in step.qubits]
        if step.is_standard_gate():
            if step.name not in ("global_phase", "id"):
                yield step.name, qubits, step.params
        elif step.name == "measure" and not is_inner:
            yield step.name, qubits, [circuit.find_bit(bit).index for bit in step.clbits]
        elif (definition := getattr(step.operation, "definition", None)) is not None:
            yield from _instructions(definition, qubits, is_inner=True)
        elif step.name != "barrier":
            yield None, qubits, []


def _gates_of(
    name: str | None, qubits: list[int], angles: list[float], num_orbitals: int
) -> list[Gate]:
    """What equals a standard gate up to a global phase; nothing if it is not allowed."""
    if name not in ("p", "rz", "cp", "rzz", "xx_plus_yy"):
        return []
    first, second, angle = min(qubits), max(qubits), float(angles[0])
    if name == "xx_plus_yy":
        # Exchanging the gate's qubits changes the sign of beta.
        beta = float(angles[1]) if qubits[0] == first else -float(angles[1])
        are_neighbours = second == first + 1 and second != num_orbitals
        return [Gate(GIVENS, first, second, angle, beta)] if are_neighbours else []
    if name == "cp":
        return [Gate(CONTROLLED_PHASE, first, second, angle)]
    phases = [Gate(PHASE, qubit, qubit, angle) for qubit in qubits]
    return [*phases, Gate(CONTROLLED_PHASE, first, second, -2 * angle)] if name == "rzz" else phases
