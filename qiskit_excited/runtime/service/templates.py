"""The circuits that Runtime's Executor runs: folded, twirled, measured and scheduled."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from qiskit.circuit import ClassicalRegister, QuantumCircuit
from samplomatic import build
from samplomatic.samplex import Samplex
from samplomatic.transpiler import generate_boxing_pass_manager

from qiskit_excited.runtime.compilation.chip import Chip
from qiskit_excited.runtime.compilation.compiler import Compiled
from qiskit_excited.runtime.compilation.schedule import scheduled

# Wire i is measured into bit i of this register.
REGISTER = "wires"
# A run returns to a few circuits again and again, at each noise factor.
_CACHED_TEMPLATES = 128


@dataclass(frozen=True)
class Destination:
    """Where programs run.

    Attributes:
        decouples: Whether idle qubits get dynamical decoupling.
        is_whole_chip: Whether circuits lie on the physical qubits, or on the wires alone.
    """

    chip: Chip
    decouples: bool
    is_whole_chip: bool


class Twirls(NamedTuple):
    """Whether the two-qubit gates are twirled, and whether the readout is."""

    gates: bool
    readout: bool


@lru_cache(maxsize=_CACHED_TEMPLATES)
def sampled_circuit(compiled: Compiled, destination: Destination) -> QuantumCircuit:
    """The circuit as it is, with its measurements."""
    measured = _measured(compiled.circuit, compiled.template.num_qubits)
    return _finished(measured, compiled.qubits, destination)


@lru_cache(maxsize=_CACHED_TEMPLATES)
def twirled_circuit(
    compiled: Compiled, noise_factor: int, twirls: Twirls, destination: Destination
) -> tuple[QuantumCircuit, Samplex]:
    """The circuit with free one-qubit gates, and what draws their angles for a point and basis."""
    folded = compiled.circuit.copy_empty_like()
    for instruction in compiled.circuit.data:
        # Every entangler is its own inverse, so an odd number of them does what one does.
        for _ in range(noise_factor if instruction.name == destination.chip.entangler else 1):
            folded.append(instruction)
    return _twirled(folded, compiled.qubits, twirls, destination)


@lru_cache(maxsize=_CACHED_TEMPLATES)
def calibration_circuit(
    qubits: tuple[int, ...], destination: Destination
) -> tuple[QuantumCircuit, Samplex]:
    """The twirled readout of the all-zeros state."""
    return _twirled(QuantumCircuit(len(qubits)), qubits, Twirls(False, True), destination)


def _twirled(
    circuit: QuantumCircuit, qubits: tuple[int, ...], twirls: Twirls, destination: Destination
) -> tuple[QuantumCircuit, Samplex]:
    boxing = generate_boxing_pass_manager(
        enable_gates=twirls.gates,
        measure_annotations="all" if twirls.readout else "change_basis",
        # Twirling idle qubits as well would add gates to them at every fold.
        twirling_strategy="active",
        twirling_group="balanced_pauli",
    )
    template, samplex = build(boxing.run(_measured(circuit, len(qubits))))
    return _finished(template, qubits, destination), samplex


def _measured(circuit: QuantumCircuit, num_read: int) -> QuantumCircuit:
    measured = circuit.copy()
    measured.add_register(ClassicalRegister(num_read, REGISTER))
    measured.barrier()
    measured.measure(range(num_read), range(num_read))
    return measured


def _finished(
    circuit: QuantumCircuit, qubits: tuple[int, ...], destination: Destination
) -> QuantumCircuit:
    # A real chip finds the idle times itself. A simulation needs them, to let the qubits decay.
    if destination.decouples or not destination.is_whole_chip:
        circuit = scheduled(circuit, destination.chip, qubits, decouple=destination.decouples)
    if not destination.is_whole_chip:
        return circuit
    placed = QuantumCircuit(destination.chip.target.num_qubits)
    placed.add_register(*circuit.cregs)
    placed.compose(circuit, qubits, inplace=True)
    return placed
