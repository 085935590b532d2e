"""A chip as JSON, so that a journal can be replayed without the backend that it ran on."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from qiskit.circuit import Delay, Parameter
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.providers import QubitProperties
from qiskit.transpiler import InstructionProperties, Target

from qiskit_excited.runtime.compilation.chip import DEFAULT_REPETITION_DELAY, RANDOMIZATIONS, Chip

Snapshot = dict[str, Any]

_SETTINGS = ("name", "entangler", "repetition_delay", "is_remote", "randomizations")
_TIMING = ("dt", "granularity", "min_length", "pulse_alignment", "acquire_alignment")


def snapshot_of(chip: Chip, qubits: Sequence[int] | None = None) -> Snapshot:
    """The gates and the calibration of a chip, or of some of its qubits, numbered from 0."""
    target = chip.target
    qubits = range(target.num_qubits) if qubits is None else qubits
    indices = {qubit: index for index, qubit in enumerate(qubits)}
    gates = {
        name: [
            [[indices[qubit] for qubit in on], chip.error(name, on), chip.duration(name, on)]
            for on in target[name]
            if on is not None and indices.keys() >= set(on)
        ]
        for name in (*chip.gates, "measure")
    }
    return {
        **{name: getattr(chip, name) for name in _SETTINGS},
        "timing": {name: getattr(target, name) for name in _TIMING},
        "t1_t2": [list(chip.decay_times(qubit)) for qubit in qubits],
        "gates": gates,
    }


def chip_from(snapshot: Snapshot) -> Chip:
    """The inverse of `snapshot_of`."""
    properties = [
        QubitProperties(*(time and float(time) for time in pair)) for pair in snapshot["t1_t2"]
    ]
    target = Target(num_qubits=len(properties), qubit_properties=properties, **snapshot["timing"])
    for name, entries in snapshot["gates"].items():
        calibration = {
            tuple(on): InstructionProperties(float(duration), float(error))
            for on, error, duration in entries
        }
        target.add_instruction(get_standard_gate_name_mapping()[name], calibration)
    target.add_instruction(Delay(Parameter("t")), {(q,): None for q in range(len(properties))})
    return Chip.of_target(target, **{name: snapshot[name] for name in _SETTINGS})


def uncalibrated_chip(name: str, qubits: Sequence[int], twin: Chip | None) -> Chip:
    """A real chip of which nothing is known but its fake twin's couplings, or else a line."""
    line = [link for pair in pairwise(qubits) for link in (pair, pair[::-1])]
    size, entangler = max(qubits) + 1, "cz"
    links: Any = line
    if twin is not None and twin.target.num_qubits >= size:
        size, entangler = twin.target.num_qubits, twin.entangler
        links = list(twin.target[entangler])
    singles = [[[qubit], 0, 0] for qubit in range(size)]
    gates = dict.fromkeys(("rz", "sx", "x", "measure"), singles)
    values = name, entangler, DEFAULT_REPETITION_DELAY, True, RANDOMIZATIONS
    return chip_from(
        {
            **dict(zip(_SETTINGS, values, strict=True)),
            "timing": {},
            "t1_t2": [[None, None]] * size,
            "gates": gates | {entangler: [[link, 0, 0] for link in links]},
        }
    )
