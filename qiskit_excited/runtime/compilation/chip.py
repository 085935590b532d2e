"""Read a backend's gates, couplings and calibration."""

from dataclasses import dataclass
from itertools import permutations

from qiskit.providers import BackendV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import InstructionProperties, Target
from qiskit_ibm_runtime import IBMBackend
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

from qiskit_excited.core.errors import InputError

# The two-qubit gates that Runtime both twirls and folds. It silently leaves rzz unfolded.
_ENTANGLERS = ("cx", "cz", "ecr")
# Calibrations mark a broken gate with an error of 1. No usable gate comes near half of that.
_BROKEN_GATE_ERROR = 0.5
# Twirling randomisations of each circuit: Runtime's own default, to average coherent errors.
_RANDOMIZATIONS = 32
# A fake backend's noise is almost a Pauli channel before any twirling, and simulating takes time in
# proportion to the randomisations. Four use each Pauli of the balanced group once.
_FAKE_RANDOMIZATIONS = 4
# Seconds between shots where a backend states none: the usual default of IBM's devices.
_DEFAULT_REPETITION_DELAY = 250e-6


@dataclass(frozen=True)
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
    """

    name: str
    target: Target
    entangler: str
    couplings: frozenset[tuple[int, ...]]
    qubits: tuple[int, ...]
    repetition_delay: float
    is_remote: bool
    randomizations: int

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
        qubits = {q for (q,) in _working(target, "sx", 1) & _working(target, "measure", 1)}
        couplings = {
            name: frozenset(pair for pair in _working(target, name, 2) if qubits.issuperset(pair))
            for name in entanglers
        }
        # A simulator offers every gate, but the user's noise model may cover only one of them.
        noise_model = backend.options.get("noise_model")
        noisy = noise_model.noise_instructions if noise_model else ()
        entangler = max(
            entanglers, key=lambda name: (name in noisy, len(couplings[name])), default="cx"
        )
        is_fake = isinstance(backend, FakeBackendV2 | GenericBackendV2)
        return cls(
            name=backend.name,
            target=target,
            entangler=entangler,
            couplings=couplings.get(entangler, frozenset()),
            qubits=tuple(sorted(qubits)),
            repetition_delay=getattr(backend, "default_rep_delay", None)
            or _DEFAULT_REPETITION_DELAY,
            is_remote=isinstance(backend, IBMBackend),
            randomizations=_FAKE_RANDOMIZATIONS if is_fake else _RANDOMIZATIONS,
        )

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
        if (_properties(target, name, qubits).error or 0) < _BROKEN_GATE_ERROR
    }
