"""Transpile each circuit once, onto the physical qubits chosen for the run."""

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.transpiler import CouplingMap, PassManager, generate_preset_pass_manager

from qiskit_excited.core.errors import DeviceError, ExcitedStatesWarning, ProblemTooLargeError
from qiskit_excited.runtime.compilation.chip import Chip
from qiskit_excited.runtime.compilation.circuits import Template
from qiskit_excited.runtime.compilation.layout import extend_qubits

# An outcome is stored as one signed 64-bit integer, which must also hold 2**qubits.
_MAX_QUBITS = 62
# With fewer error-free shots than this, the signal is a small part of what is measured.
_MIN_SUCCESS_PROBABILITY = 0.1
# Even unfolded, fewer than this put a molecule's gaps some electronvolts off.
_MIN_UNFOLDED_SUCCESS = 0.5
# Bounds the memory of an adaptive run, whose ansatz is a new circuit at each step.
_CACHED_CIRCUITS = 1024


@dataclass(frozen=True, eq=False)
class Compiled:
    """A circuit in the chip's own gates. Wire ``i`` stands for physical qubit ``qubits[i]``.

    Attributes:
        template: What was compiled.
        circuit: The gates on the wires, without measurements.
        qubits: The physical qubits.
        final_wires: The wire on which each qubit of the abstract circuit ends, after routing.
        angle_indices: The template's free angle for each parameter of ``circuit``.
        two_qubit_depth: The number of layers of two-qubit gates.
        success_probability: The probability that a shot has no error from a gate or from decay.
        seconds: The duration of one shot.
        links: The pairs of physical qubits that its two-qubit gates act on.
        busiest_counts: The most one-qubit gates on any wire, and all two-qubit gates.
    """

    template: Template
    circuit: QuantumCircuit
    qubits: tuple[int, ...]
    final_wires: tuple[int, ...]
    angle_indices: list[int]
    two_qubit_depth: int
    success_probability: float
    seconds: float
    links: frozenset[tuple[int, ...]]
    busiest_counts: tuple[int, int]


class Compiler:
    """Compiles circuits for one run.

    Args:
        chip: The backend to compile for.
        qubits: The physical qubits that an earlier part of the run chose.
    """

    def __init__(self, chip: Chip, qubits: Sequence[int] = ()) -> None:
        self.chip = chip
        self._qubits = tuple(qubits)
        self._pass_managers: dict[int, PassManager] = {}
        self._has_warned = False
        self.compile = lru_cache(maxsize=_CACHED_CIRCUITS)(self._compile)

    def warn_if_too_deep(self, compiled: Compiled, noise_factor: int) -> None:
        """Warn, once in a run, if almost every shot of a circuit will have an error."""
        if compiled.success_probability**noise_factor >= _MIN_SUCCESS_PROBABILITY:
            noise_factor = 1
        error_free = compiled.success_probability**noise_factor
        limit = _MIN_UNFOLDED_SUCCESS if noise_factor == 1 else _MIN_SUCCESS_PROBABILITY
        if error_free < limit and not self._has_warned:
            self._has_warned = True
            amplified = f" at noise factor {noise_factor}" if noise_factor > 1 else ""
            warnings.warn(
                f"A circuit of two-qubit depth {compiled.two_qubit_depth} is too deep for "
                f"{self.chip.name}: about {error_free:.0%} of its shots{amplified} are free of "
                "errors, so the result will be drowned in noise. Use fewer qubits or a shallower "
                'ansatz; solve makes shallow circuits with train="simulator" (--train simulator).',
                ExcitedStatesWarning,
                stacklevel=2,
            )

    def qubits_for(self, width: int) -> tuple[int, ...]:
        """The physical qubits of a circuit of this width, which are chosen when first needed."""
        if width > _MAX_QUBITS:
            raise ProblemTooLargeError(
                f"A circuit may have at most {_MAX_QUBITS} qubits, not {width}."
            )
        if width > len(self._qubits):
            self._qubits = extend_qubits(self.chip, self._qubits, width)
        return self._qubits[:width]

    def _compile(self, template: Template) -> Compiled:
        width = template.num_qubits
        qubits = self.qubits_for(width)
        if width not in self._pass_managers:
            self._pass_managers[width] = _pass_manager(self.chip, qubits)
        routed = self._pass_managers[width].run(template.build())
        # A copy without the layout and the global phase, which mean nothing to a device.
        circuit = QuantumCircuit(width)
        circuit.compose(routed, inplace=True)
        circuit.global_phase = 0
        success_probability, seconds = _success_and_duration(self.chip, circuit, qubits)
        wires = [tuple(circuit.find_bit(q).index for q in step.qubits) for step in circuit.data]
        pairs = [
            on
            for on, step in zip(wires, circuit.data, strict=True)
            if step.name == self.chip.entangler
        ]
        singles = Counter(on for on in wires if len(on) == 1)
        return Compiled(
            template=template,
            circuit=circuit,
            qubits=qubits,
            final_wires=tuple(routed.layout.final_index_layout()),
            angle_indices=[parameter.index for parameter in circuit.parameters],
            two_qubit_depth=circuit.depth(lambda step: step.name == self.chip.entangler),
            success_probability=success_probability,
            seconds=seconds,
            links=frozenset(tuple(qubits[wire] for wire in pair) for pair in pairs),
            busiest_counts=(max(singles.values(), default=0), len(pairs)),
        )


def broken_qubits(chip: Chip, qubits: Sequence[int]) -> DeviceError:
    """The error for a resumed run whose qubits have failed since."""
    return DeviceError(
        f"Qubits {list(qubits)} of {chip.name}, on which this run began, are no longer all "
        "working and connected. Try again later, or start a new journal."
    )


def _pass_manager(chip: Chip, qubits: tuple[int, ...]) -> PassManager:
    # Routing ignores error rates, so a run resumed after a recalibration gets the same circuits.
    coupling_map = CouplingMap()
    for wire in range(len(qubits)):
        coupling_map.add_physical_qubit(wire)
    for link in chip.links_among(qubits):
        coupling_map.add_edge(*link)
    if not chip.connects(qubits):
        raise broken_qubits(chip, qubits)
    return generate_preset_pass_manager(
        optimization_level=2,
        basis_gates=chip.gates,
        coupling_map=coupling_map,
        initial_layout=list(range(len(qubits))),
        seed_transpiler=0,
    )


def _success_and_duration(
    chip: Chip, circuit: QuantumCircuit, qubits: tuple[int, ...]
) -> tuple[float, float]:
    """Return the success probability and the duration of one shot.

    Raises:
        DeviceError: The backend lacks one of the gates. Runtime's client does not check this.
    """
    success_probability = 1.0
    end_times = np.zeros(len(qubits))
    for instruction in circuit.data:
        if instruction.name == "barrier":
            continue
        wires = [circuit.find_bit(qubit).index for qubit in instruction.qubits]
        physical = tuple(qubits[wire] for wire in wires)
        if not chip.target.instruction_supported(instruction.name, physical):
            raise DeviceError(f"{chip.name} has no {instruction.name} on qubits {list(physical)}.")
        success_probability *= 1 - chip.error(instruction.name, physical)
        start = end_times[wires].max()
        for wire in wires:  # a qubit that no gate has touched is in its ground state
            idle = start - end_times[wire] if end_times[wire] else 0
            success_probability *= np.exp(-idle * chip.idle_error_rate(qubits[wire]))
        end_times[wires] = start + chip.duration(instruction.name, physical)
    readout = max(chip.duration("measure", (qubit,)) for qubit in qubits)
    return float(success_probability), float(end_times.max()) + readout
