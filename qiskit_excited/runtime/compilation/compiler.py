"""Transpile each circuit once, onto the physical qubits chosen for the run."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial

from qiskit.circuit import QuantumCircuit
from qiskit.transpiler import CouplingMap, PassManager, generate_preset_pass_manager

from qiskit_excited.core.diagnostics import Code, Diagnostic
from qiskit_excited.core.errors import DeviceError, ProblemTooLargeError
from qiskit_excited.runtime.compilation.chip import Chip
from qiskit_excited.runtime.compilation.circuits import Template, lucj_template
from qiskit_excited.runtime.compilation.layout import (
    RUNG_SPACING,
    LadderSearch,
    extend_qubits,
    on_ladder,
)
from qiskit_excited.sampling.lucj import Lucj

TOO_DEEP = Code(
    "circuit-too-deep",
    "A circuit of two-qubit depth {depth} is too deep for {backend}: about {error_free:.0%} of its "
    "shots at noise factor {factor} are free of errors, so noise will dominate the result. "
    'Use fewer qubits or a shallower ansatz; solve makes shallow circuits with train="simulator" '
    "(--train simulator).",
)
# An outcome is stored as one signed 64-bit integer, which must also hold 2**qubits.
_MAX_QUBITS = 62

# The name and the wires of each instruction of a compiled circuit.
NativeSteps = list[tuple[str, tuple[int, ...]]]


@dataclass(frozen=True, eq=False)
class Compiled:
    """A circuit in the chip's own gates. Wire ``i`` stands for physical qubit ``qubits[i]``.

    Attributes:
        template: What was compiled.
        circuit: The gates on the wires, without measurements.
        qubits: The physical qubits. Any beyond the template's are ancillas, which are not read.
        final_wires: The wire on which each qubit of the abstract circuit ends, after routing.
        angle_indices: The template's free angle for each parameter of ``circuit``.
        two_qubit_depth: The number of layers of two-qubit gates.
        success_probability: The probability that a shot has no error from a gate or from decay.
        seconds: The duration of one shot.
        links: The pairs of physical qubits that its two-qubit gates act on.
        busiest_counts: The most one-qubit gates on any wire, and all two-qubit gates.
        lucj: The circuit as an LUCJ circuit, if it is for SQD and has that form.
        is_on_ladder: Whether it has a layout of its own, and not the start of the run's chain.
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
    lucj: Lucj | None = None
    is_on_ladder: bool = False


class Compiler:
    """Compiles circuits for one run.

    Args:
        chip: The backend to compile for.
        qubits: The physical qubits that an earlier part of the run chose.
    """

    def __init__(self, chip: Chip, qubits: Sequence[int] = ()) -> None:
        self.chip = chip
        self._qubits = tuple(qubits)
        # The size bounds the memory of an adaptive run, whose ansatz is a new circuit at each step.
        self.compile = lru_cache(maxsize=1024)(self._compile)
        self._pass_manager = cache(partial(_pass_manager, chip))
        self._ladders = cache(partial(LadderSearch, chip))

    def check_depth(
        self, compiled: Compiled, noise_factor: int, folded: float = 0.1, unfolded: float = 0.5
    ) -> Diagnostic | None:
        """Whether too few of a circuit's shots will be free of errors.

        With a share below ``folded`` at this noise factor, the signal is a small part of what is
        measured. One below ``unfolded`` at factor 1 puts a molecule's gaps some electronvolts off.
        """
        for factor, limit in ((noise_factor, folded), (1, unfolded)):
            if (error_free := compiled.success_probability**factor) < limit:
                depth, name = compiled.two_qubit_depth, self.chip.name
                return TOO_DEEP(depth=depth, backend=name, error_free=error_free, factor=factor)
        return None

    def qubits_for(self, width: int) -> tuple[int, ...]:
        """The physical qubits of a circuit of this width, which are chosen when first needed."""
        _check_width(width)
        if width > len(self._qubits):
            self._qubits = extend_qubits(self.chip, self._qubits, width)
        return self._qubits[:width]

    def coupled_orbitals(self, num_orbitals: int) -> tuple[int, ...]:
        """The orbitals whose two spins an LUCJ circuit can couple cheaply."""
        _check_width(2 * num_orbitals)
        if (ladder := self._ladders(num_orbitals).default()) is not None:
            return ladder.rungs
        self.qubits_for(2 * num_orbitals)  # the circuit will lie on the chain, which must have room
        is_all_to_all = len(self.chip.couplings) == math.perm(len(self.chip.qubits), 2)
        return tuple(range(0, num_orbitals, RUNG_SPACING)) if is_all_to_all else (0,)

    def compile_lucj(self, lucj: Lucj) -> Compiled:
        """Compile onto a ladder, or onto the chain if the circuit's gates fit no ladder."""
        template = lucj_template(lucj)
        _check_width(template.num_qubits)
        if (ladder := self._ladders(lucj.num_orbitals).ladder_for(lucj)) is None:
            return replace(self.compile(template), lucj=lucj)
        # Without a routing stage no pass may leave the qubits permuted.
        passes = _pass_manager(self.chip, ladder.qubits, routing_method="none")
        routed = passes.run(on_ladder(template, ladder).build())
        compiled = _described(self.chip, template, routed, ladder.qubits)
        return replace(compiled, lucj=lucj, is_on_ladder=True)

    def _compile(self, template: Template) -> Compiled:
        qubits = self.qubits_for(template.num_qubits)
        routed = self._pass_manager(qubits).run(template.build())
        return _described(self.chip, template, routed, qubits)


def native_steps(circuit: QuantumCircuit) -> NativeSteps:
    """The name and the wires of each instruction."""
    wire_of = {qubit: wire for wire, qubit in enumerate(circuit.qubits)}.__getitem__
    return [(step.name, tuple(map(wire_of, step.qubits))) for step in circuit.data]


def broken_qubits(chip: Chip, qubits: Sequence[int]) -> DeviceError:
    """The error for a resumed run whose qubits have failed since."""
    return DeviceError(
        f"Qubits {list(qubits)} of {chip.name}, on which this run began, are no longer all "
        "working and connected. Try again later, or start a new journal."
    )


def _check_width(width: int) -> None:
    if width > _MAX_QUBITS:
        raise ProblemTooLargeError(
            f"A circuit may have at most {_MAX_QUBITS} qubits, not {width}. If it was transpiled "
            "for the backend, give the original circuit and operator, and no transpiler: "
            "RuntimeDevice transpiles by itself."
        )


def _pass_manager(
    chip: Chip, qubits: tuple[int, ...], routing_method: str | None = None
) -> PassManager:
    if routing_method is None and not chip.connects(qubits):
        raise broken_qubits(chip, qubits)
    # Routing ignores error rates, so a run resumed after a recalibration gets the same circuits.
    coupling_map = CouplingMap()
    for wire in range(len(qubits)):
        coupling_map.add_physical_qubit(wire)
    for link in chip.links_among(qubits):
        coupling_map.add_edge(*link)
    return generate_preset_pass_manager(
        optimization_level=2,
        basis_gates=chip.gates,
        coupling_map=coupling_map,
        initial_layout=list(range(len(qubits))),
        routing_method=routing_method,
        seed_transpiler=0,
    )


def _described(
    chip: Chip, template: Template, routed: QuantumCircuit, qubits: tuple[int, ...]
) -> Compiled:
    # A copy without the layout and the global phase, which mean nothing to a device.
    circuit = QuantumCircuit(len(qubits))
    circuit.compose(routed, inplace=True)
    circuit.global_phase = 0
    steps = native_steps(circuit)
    success_probability, seconds = _success_and_duration(chip, steps, qubits)
    pairs = [wires for name, wires in steps if name == chip.entangler]
    singles = Counter(wires for _, wires in steps if len(wires) == 1)
    return Compiled(
        template=template,
        circuit=circuit,
        qubits=qubits,
        final_wires=tuple(routed.layout.final_index_layout()[: template.num_qubits]),
        angle_indices=[parameter.index for parameter in circuit.parameters],
        two_qubit_depth=circuit.depth(lambda step: step.name == chip.entangler),
        success_probability=success_probability,
        seconds=seconds,
        links=frozenset(tuple(qubits[wire] for wire in pair) for pair in pairs),
        busiest_counts=(max(singles.values(), default=0), len(pairs)),
    )


def _success_and_duration(
    chip: Chip, steps: NativeSteps, qubits: tuple[int, ...]
) -> tuple[float, float]:
    """Return the success probability and the duration of one shot.

    Raises:
        DeviceError: The backend lacks one of the gates. Runtime's client does not check this.
    """

    @cache
    def calibration(name: str, wires: tuple[int, ...]) -> tuple[float, float]:
        physical = tuple(qubits[wire] for wire in wires)
        if not chip.target.instruction_supported(name, physical):
            raise DeviceError(f"{chip.name} has no {name} on qubits {list(physical)}.")
        return chip.error(name, physical), chip.duration(name, physical)

    idle_rates = [chip.idle_error_rate(qubit) for qubit in qubits]
    success_probability = 1.0
    end_times = [0.0] * len(qubits)
    for name, wires in steps:
        if name == "barrier":
            continue
        error, duration = calibration(name, wires)
        success_probability *= 1 - error
        start = max(end_times[wires[0]], end_times[wires[-1]])
        for wire in wires:
            if 0 < end_times[wire] < start:  # an untouched qubit is in its ground state
                success_probability *= math.exp((end_times[wire] - start) * idle_rates[wire])
            end_times[wire] = start + duration
    readout = max(chip.duration("measure", (qubit,)) for qubit in qubits)
    return success_probability, max(end_times) + readout
