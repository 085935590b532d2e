"""Read a backend's gates, couplings and calibration."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import Any

from qiskit.providers import BackendV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import InstructionProperties, Target
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import IBMBackend
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

from qiskit_excited.core.errors import InputError

# The two-qubit gates that Runtime both twirls and folds. It silently leaves rzz unfolded.
_ENTANGLERS = ("cx", "cz", "ecr")
# Calibrations mark a broken gate with an error of 1. No usable gate comes near half of that.
BROKEN_GATE_ERROR = 0.5
# Twirling randomisations of each circuit: Runtime's own default, to average coherent errors.
RANDOMIZATIONS = 32
# A fake backend's noise is almost a Pauli channel before any twirling, and simulating takes time in
# proportion to the randomisations. Four use each Pauli of the balanced group once.
_FAKE_RANDOMIZATIONS = 4
# Seconds between shots where a backend states none: the usual default of IBM's devices.
DEFAULT_REPETITION_DELAY = 250e-6


@dataclass(frozen=True, eq=False)
class Chip:
    """A backend's usable qubits and gates, with their calibration.

    Attributes:
        name: The backend's name.
        target: Its instructions and their calibration.
        entangler: The one two-qubit gate that we use.
        couplings: The ordered pairs of working qubits on which that gate works.
        qubits: The working qubits.
        repetition_delay: Seconds between two shots.
        is_remote: Whether jobs go to IBM, rather than to a local simulator.
        randomizations: The number of twirling randomisations of each circuit.
        is_simulator: Whether it is an ``AerSimulator``, whose noise model is the user's own.
    """

    name: str
    target: Target
    entangler: str
    couplings: frozenset[tuple[int, ...]]
    qubits: tuple[int, ...]
    repetition_delay: float
    is_remote: bool
    randomizations: int
    is_simulator: bool = False

    @classmethod
    def of(cls, backend: BackendV2) -> "Chip":
        """Read a backend, leaving out broken qubits and couplings."""
        target = backend.target
        entanglers = [name for name in _ENTANGLERS if name in target]
        if "rz" not in target or "sx" not in target or (target.num_qubits > 1 and not entanglers):
            raise InputError(
                f"Backend {backend.name!r} lacks the gates that Runtime's primitives need: "
                f"rz, sx and one of {', '.join(_ENTANGLERS)}."
            )
        # A simulator offers every gate, but the user's noise model may cover only one of them.
        noise_model = backend.options.get("noise_model")
        noisy = noise_model.noise_instructions if noise_model else ()
        entangler = max(
            entanglers,
            key=lambda name: (name in noisy, len(_couplings(target, name))),
            default="cx",
        )
        is_fake = isinstance(backend, FakeBackendV2 | GenericBackendV2)
        return cls.of_target(
            target,
            name=backend.name,
            entangler=entangler,
            repetition_delay=getattr(backend, "default_rep_delay", None)
            or DEFAULT_REPETITION_DELAY,
            is_remote=isinstance(backend, IBMBackend),
            randomizations=_FAKE_RANDOMIZATIONS if is_fake else RANDOMIZATIONS,
            is_simulator=isinstance(backend, AerSimulator),
        )

    @classmethod
    def of_target(cls, target: Target, *, entangler: str, **fields: Any) -> "Chip":
        """With the working qubits and couplings of a target."""
        return cls(
            target=target,
            entangler=entangler,
            couplings=_couplings(target, entangler) if entangler in target else frozenset(),
            qubits=tuple(sorted(_working_qubits(target))),
            **fields,
        )

    @property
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
        return _properties(self.target, name, qubits).error or 0.0

    def duration(self, name: str, qubits: tuple[int, ...]) -> float:
        """The seconds that an instruction takes; 0 where they are unknown."""
        return _properties(self.target, name, qubits).duration or 0.0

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
        return [
            (qubits.index(first), qubits.index(second))
            for first, second in sorted(self.couplings)
            if first in qubits and second in qubits
        ]

    def connects(self, qubits: Sequence[int]) -> bool:
        """Whether these qubits all work, and each is coupled to an earlier one."""
        later = {max(link) for link in self.links_among(qubits)}
        return set(qubits) <= set(self.qubits) and later >= set(range(1, len(qubits)))


def _working_qubits(target: Target) -> set[int]:
    return {qubit for (qubit,) in _working(target, "sx", 1) & _working(target, "measure", 1)}


def _couplings(target: Target, entangler: str) -> frozenset[tuple[int, ...]]:
    qubits = _working_qubits(target)
    return frozenset(pair for pair in _working(target, entangler, 2) if qubits.issuperset(pair))


def _properties(target: Target, name: str, qubits: tuple[int, ...]) -> InstructionProperties:
    return target[name].get(qubits) or InstructionProperties()


def _working(target: Target, name: str, size: int) -> set[tuple[int, ...]]:
    """The tuples of ``size`` qubits on which an instruction is available and not broken."""
    candidates = target.qargs_for_operation_name(name)
    if candidates is None:
        candidates = permutations(range(target.num_qubits), size)
    return {
        qubits
        for qubits in candidates
        if (_properties(target, name, qubits).error or 0) < BROKEN_GATE_ERROR
    }
