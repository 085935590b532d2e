"""Transpile each circuit once, onto the physical qubits that the run keeps."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.transpiler import CouplingMap, PassManager, generate_preset_pass_manager

from qiskit_excited.core.errors import DeviceError, ExcitedStatesWarning, ProblemTooLargeError
from qiskit_excited.runtime.compilation.chip import Chip
from qiskit_excited.runtime.compilation.circuits import Skeleton
from qiskit_excited.runtime.compilation.layout import extend_qubits

# An outcome is kept as one 64-bit integer.
_MAX_QUBITS = 62
_LEAST_SIGNAL = 0.1


@dataclass(frozen=True, eq=False)
class Compiled:
    """A circuit in the chip's own gates. Wire ``i`` stands for physical qubit ``qubits[i]``.

    Attributes:
        skeleton: What was compiled.
        circuit: The gates on the wires, without measurements.
        qubits: The physical qubits.
        final_wires: The wire on which each qubit of the abstract circuit ends, after routing.
        angle_indices: The skeleton's free angle for each parameter of ``circuit``.
        two_qubit_depth: The number of layers of two-qubit gates.
        survival: The chance that no gate errs.
        seconds: The length of one shot.
    """

    skeleton: Skeleton
    circuit: QuantumCircuit
    qubits: tuple[int, ...]
    final_wires: tuple[int, ...]
    angle_indices: list[int]
    two_qubit_depth: int
    survival: float
    seconds: float


class Compiler:
    """Compiles circuits for one run.

    Args:
        chip: What to compile for.
        qubits: The physical qubits that an earlier part of the run chose.
    """

    def __init__(self, chip: Chip, qubits: Sequence[int] = ()) -> None:
        self.chip = chip
        self._qubits = tuple(qubits)
        self._pass_managers: dict[int, PassManager] = {}
        self._has_warned = False
        self.compile = lru_cache(maxsize=1024)(self._compile)

    def warn_if_too_deep(self, compiled: Compiled, noise_factor: int) -> None:
        """Warn, once in a run, of a circuit that gate errors leave almost nothing of."""
        signal = compiled.survival**noise_factor
        if signal < _LEAST_SIGNAL and not self._has_warned:
            self._has_warned = True
            amplified = f" at noise factor {noise_factor}" if noise_factor > 1 else ""
            warnings.warn(
                f"A circuit of two-qubit depth {compiled.two_qubit_depth} is too deep for "
                f"{self.chip.name}: about {signal:.0%} of its shots{amplified} are free of gate "
                "errors. Use fewer qubits or a shallower ansatz.",
                ExcitedStatesWarning,
                stacklevel=2,
            )

    def _compile(self, skeleton: Skeleton) -> Compiled:
        width = skeleton.num_qubits
        if width > _MAX_QUBITS:
            raise ProblemTooLargeError(f"A circuit may have {_MAX_QUBITS} qubits, not {width}.")
        if width > len(self._qubits):
            self._qubits = extend_qubits(self.chip, self._qubits, width)
        qubits = self._qubits[:width]
        if width not in self._pass_managers:
            self._pass_managers[width] = _pass_manager(self.chip, qubits)
        routed = self._pass_managers[width].run(skeleton.build())
        # A copy without the layout and the global phase, which mean nothing to a device.
        circuit = QuantumCircuit(width)
        circuit.compose(routed, inplace=True)
        circuit.global_phase = 0
        survival, seconds = _check_and_rate(self.chip, circuit, qubits)
        return Compiled(
            skeleton=skeleton,
            circuit=circuit,
            qubits=qubits,
            final_wires=tuple(routed.layout.final_index_layout()),
            angle_indices=[parameter.index for parameter in circuit.parameters],
            two_qubit_depth=circuit.depth(lambda step: step.name == self.chip.entangler),
            survival=survival,
            seconds=seconds,
        )


def _pass_manager(chip: Chip, qubits: tuple[int, ...]) -> PassManager:
    # Error rates stay out of it, so that a run resumed under a new calibration routes alike.
    coupling_map = CouplingMap()
    for wire in range(len(qubits)):
        coupling_map.add_physical_qubit(wire)
    for first, second in sorted(chip.couplings):
        if first in qubits and second in qubits:
            coupling_map.add_edge(qubits.index(first), qubits.index(second))
    if not set(qubits) <= set(chip.qubits) or not coupling_map.is_connected():
        raise DeviceError(
            f"Qubits {list(qubits)} of {chip.name}, on which this run began, are no longer all "
            "working and connected. Try again later, or start a new journal."
        )
    return generate_preset_pass_manager(
        2,
        basis_gates=chip.gates,
        coupling_map=coupling_map,
        initial_layout=list(range(len(qubits))),
        seed_transpiler=0,
    )


def _check_and_rate(
    chip: Chip, circuit: QuantumCircuit, qubits: tuple[int, ...]
) -> tuple[float, float]:
    """Hold every gate against the backend's instruction set, which Runtime's client does not."""
    survival = 1.0
    clocks = np.zeros(len(qubits))
    for instruction in circuit.data:
        if instruction.name == "barrier":
            continue
        wires = [circuit.find_bit(qubit).index for qubit in instruction.qubits]
        place = tuple(qubits[wire] for wire in wires)
        if not chip.target.instruction_supported(instruction.name, place):
            raise DeviceError(f"{chip.name} has no {instruction.name} on qubits {list(place)}.")
        survival *= 1 - chip.error(instruction.name, place)
        clocks[wires] = clocks[wires].max() + chip.duration(instruction.name, place)
    readout = max(chip.duration("measure", (qubit,)) for qubit in qubits)
    return survival, float(clocks.max()) + readout
