"""A backend's gates, couplings and calibration, and the timing that they give a circuit."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import permutations
from statistics import median

from pydantic import BaseModel
from qiskit.circuit import Delay, Parameter, QuantumCircuit
from qiskit.circuit.library import XGate, get_standard_gate_name_mapping
from qiskit.providers import QubitProperties
from qiskit.transpiler import InstructionProperties, PassManager, Target
from qiskit.transpiler.passes import ALAPScheduleAnalysis, PadDelay, PadDynamicalDecoupling

# Calibrations mark a broken gate with an error of 1. No usable gate comes near half of that.
BROKEN_GATE_ERROR = 0.5
_SETTINGS = ("name", "entangler", "repetition_delay", "is_remote", "randomizations")
_TIMING = ("dt", "granularity", "min_length", "pulse_alignment", "acquire_alignment")


@dataclass(frozen=True, eq=False)
class Chip:
    """A backend's usable qubits and gates, with their calibration.

    Attributes:
        name: The backend's name.
        target: Its instructions and their calibration.
        entangler: The one two-qubit gate that we use.
        repetition_delay: Seconds between two shots; by default the usual one of IBM's devices.
        is_remote: Whether jobs go to IBM, rather than to a local simulator.
        randomizations: The twirling randomisations of each circuit; by default Runtime's own.
        is_simulator: Whether it is an ``AerSimulator``, whose noise model is the user's own.
    """

    name: str
    target: Target
    entangler: str
    repetition_delay: float = 250e-6
    is_remote: bool = True
    randomizations: int = 32
    is_simulator: bool = False

    @cached_property
    def qubits(self) -> tuple[int, ...]:
        """The working qubits."""
        return tuple(sorted(q for (q,) in self._working("sx", 1) & self._working("measure", 1)))

    @cached_property
    def couplings(self) -> frozenset[tuple[int, ...]]:
        """The ordered pairs of working qubits on which the entangler works."""
        pairs = self._working(self.entangler, 2) if self.entangler in self.target else ()
        return frozenset(filter(set(self.qubits).issuperset, pairs))

    @cached_property
    def link_errors(self) -> dict[int, dict[int, float]]:
        """For each qubit, the entangler's error with each of its neighbours."""
        errors: dict[int, dict[int, float]] = defaultdict(dict)
        for link in sorted(self.couplings):
            errors[link[0]][link[1]] = errors[link[1]][link[0]] = self.error(self.entangler, link)
        return {qubit: errors[qubit] for qubit in self.qubits}

    @cached_property
    def entangler_seconds(self) -> float:
        """The median duration of a two-qubit gate."""
        return median([self.duration(self.entangler, link) for link in self.couplings] or [0.0])

    @cached_property
    def has_durations(self) -> bool:
        """Whether circuits can be scheduled, so that it is known when a qubit is idle."""
        has_clock = not self.is_simulator and self.target.dt is not None
        return has_clock and any(self.duration("sx", (qubit,)) for qubit in self.qubits)

    @property
    def gates(self) -> list[str]:
        """The names of the gates that circuits are compiled to."""
        return [name for name in ("rz", "sx", "x", self.entangler) if name in self.target]

    def error(self, name: str, qubits: tuple[int, ...]) -> float:
        """The calibrated error of an instruction; 0 where there is none."""
        return (self.target[name].get(qubits) or InstructionProperties()).error or 0.0

    def duration(self, name: str, qubits: tuple[int, ...]) -> float:
        """The seconds that an instruction takes; 0 where they are unknown."""
        return (self.target[name].get(qubits) or InstructionProperties()).duration or 0.0

    def decay_times(self, qubit: int) -> tuple[float | None, float | None]:
        """T1 and T2 in seconds, where they are known. T2 cannot exceed twice T1."""
        known = self.target.qubit_properties and self.target.qubit_properties[qubit]
        t1, t2 = (known.t1 or None, known.t2 or None) if known else (None, None)
        return t1, (min(t2 or 2 * t1, 2 * t1) if t1 else t2)

    def decay_rates(self, qubit: int) -> tuple[float, float]:
        """One over T1 and one over T2; 0 where they are unknown."""
        t1, t2 = self.decay_times(qubit)
        return 1 / t1 if t1 else 0.0, 1 / t2 if t2 else 0.0

    def idle_error_rate(self, qubit: int) -> float:
        """The probability, for each second, that an idle qubit suffers an error."""
        relaxation, dephasing = self.decay_rates(qubit)
        return (relaxation + 2 * dephasing) / 4

    def links_among(self, qubits: Sequence[int]) -> list[tuple[int, int]]:
        """The couplings of these qubits, as pairs of their indices."""
        links = (link for link in sorted(self.couplings) if link[0] in qubits and link[1] in qubits)
        return [(qubits.index(first), qubits.index(second)) for first, second in links]

    def connects(self, qubits: Sequence[int]) -> bool:
        """Whether these qubits all work, and each is coupled to an earlier one."""
        later = {max(link) for link in self.links_among(qubits)}
        return set(qubits) <= set(self.qubits) and later >= set(range(1, len(qubits)))

    def snapshot(self, qubits: Sequence[int] | None = None) -> Snapshot:
        """The gates and the calibration of the chip, or of some of its qubits, numbered from 0."""
        qubits = range(self.target.num_qubits) if qubits is None else qubits
        indices = {qubit: index for index, qubit in enumerate(qubits)}
        gates = {
            name: [
                (tuple(indices[q] for q in on), self.error(name, on), self.duration(name, on))
                for on in self.target[name]
                if on is not None and indices.keys() >= set(on)
            ]
            for name in (*self.gates, "measure")
        }
        return Snapshot(
            **{name: getattr(self, name) for name in _SETTINGS},
            timing={name: getattr(self.target, name) for name in _TIMING},
            t1_t2=[self.decay_times(qubit) for qubit in qubits],
            gates=gates,
        )

    def scheduled(
        self, circuit: QuantumCircuit, qubits: tuple[int, ...], *, decouple: bool
    ) -> QuantumCircuit:
        """The circuit on the wires with each gate as late as possible, and delays between them.

        With ``decouple``, each idle time that is long enough gets two X gates. They undo the phase
        that a slowly drifting frequency would leave. A chip without durations changes nothing.
        """
        if not self.has_durations:
            return circuit
        padded = _scheduler(self, qubits, decouple and "x" in self.gates).run(circuit)
        padded.global_phase = 0
        return padded

    def _working(self, name: str, size: int) -> set[tuple[int, ...]]:
        """The tuples of ``size`` qubits on which an instruction is available and not broken."""
        if (candidates := self.target.qargs_for_operation_name(name)) is None:
            candidates = permutations(range(self.target.num_qubits), size)
        return {qubits for qubits in candidates if self.error(name, qubits) < BROKEN_GATE_ERROR}


class Snapshot(BaseModel):
    """A `Chip` as plain data, so that a journal can be replayed without its backend.

    Attributes:
        gates: For each instruction its qubits, error and duration, wherever it is available.
    """

    name: str
    entangler: str
    repetition_delay: float
    is_remote: bool
    randomizations: int
    timing: dict[str, int | float | None]
    t1_t2: list[tuple[float | None, float | None]]
    gates: dict[str, list[tuple[tuple[int, ...], float, float]]]

    def chip(self) -> Chip:
        """The inverse of `Chip.snapshot`."""
        times = [QubitProperties(*pair) for pair in self.t1_t2]
        target = Target(num_qubits=len(times), qubit_properties=times, **self.timing)
        for name, entries in self.gates.items():
            known = {on: InstructionProperties(duration, error) for on, error, duration in entries}
            target.add_instruction(get_standard_gate_name_mapping()[name], known)
        target.add_instruction(Delay(Parameter("t")), {(q,): None for q in range(len(times))})
        return Chip(target=target, **{name: getattr(self, name) for name in _SETTINGS})


@lru_cache(maxsize=16)
def _scheduler(chip: Chip, qubits: tuple[int, ...], decouple: bool) -> PassManager:
    target = chip.snapshot(qubits).chip().target
    padding = PadDelay(target=target)
    if decouple:
        padding = PadDynamicalDecoupling(dd_sequence=[XGate(), XGate()], target=target)
    return PassManager([ALAPScheduleAnalysis(target=target), padding])
