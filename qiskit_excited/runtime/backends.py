"""Find a backend by its name, and read its gates, couplings and calibration."""

import difflib
from dataclasses import dataclass
from itertools import permutations

from qiskit.providers import BackendV2
from qiskit.providers.exceptions import QiskitBackendNotFoundError
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import InstructionProperties, Target
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import IBMBackend, QiskitRuntimeService, fake_provider
from qiskit_ibm_runtime.accounts.exceptions import AccountNotFoundError, InvalidAccountError
from qiskit_ibm_runtime.exceptions import IBMError
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

from qiskit_excited.core.errors import DeviceError, InputError

# The two-qubit gates that Runtime both twirls and folds. It leaves rzz unfolded, without a word.
_ENTANGLERS = ("cx", "cz", "ecr")
# Calibrations mark a broken gate with an error of 1.
_BROKEN = 0.5
# Runtime's own default, enough to average a real chip's coherent errors.
_RANDOMIZATIONS = 32
# A fake backend's noise is almost a Pauli channel before any twirling, and simulating takes time in
# proportion to the randomisations. Four hold each Pauli of the balanced group once.
_FAKE_RANDOMIZATIONS = 4


def resolve_backend(backend: BackendV2 | str) -> BackendV2:
    """Return the backend itself, the fake backend of that name, or the saved account's."""
    if isinstance(backend, str):
        return _ibm_backend(backend) if backend.startswith("ibm_") else _fake_backend(backend)
    # Runtime would take any other provider's hardware for a fake backend, and simulate it.
    if not isinstance(backend, IBMBackend | FakeBackendV2 | GenericBackendV2 | AerSimulator):
        raise InputError(
            "backend must be an IBM backend, a fake backend, an AerSimulator or a name such as "
            f"'fake_fez', not {type(backend).__name__}."
        )
    return backend


def _fake_backend(name: str) -> BackendV2:
    classes = {
        cls.backend_name: cls
        for cls in vars(fake_provider).values()
        if isinstance(cls, type) and issubclass(cls, FakeBackendV2) and hasattr(cls, "backend_name")
    }
    if name in classes:
        return classes[name]()
    close = difflib.get_close_matches(name, classes, n=1, cutoff=0.8)
    hint = f"did you mean {close[0]!r}?" if close else "names look like 'fake_fez' or 'ibm_fez'."
    raise InputError(f"Unknown backend {name!r}; {hint}")


def _ibm_backend(name: str) -> BackendV2:
    try:
        return QiskitRuntimeService().backend(name)
    except (AccountNotFoundError, InvalidAccountError):
        raise InputError(
            f"Backend {name!r} needs a valid saved IBM Quantum account: "
            "see QiskitRuntimeService.save_account."
        ) from None
    except QiskitBackendNotFoundError:
        raise InputError(f"The saved IBM Quantum account has no backend {name!r}.") from None
    except (IBMError, OSError) as error:
        raise DeviceError(f"Cannot reach backend {name!r}: {one_line(error)}") from error


def one_line(error: BaseException) -> str:
    """The message of an error, without line breaks or the quotes that Qiskit puts around it."""
    return " ".join(str(getattr(error, "message", error)).split()) or type(error).__name__


@dataclass(frozen=True)
class Chip:
    """What a backend offers to our circuits.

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
        # A simulator offers every gate, but the user's noise may sit on only one of them.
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
            repetition_delay=getattr(backend, "default_rep_delay", None) or 250e-6,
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
    places = target.qargs_for_operation_name(name)
    if places is None:
        places = permutations(range(target.num_qubits), size)
    return {place for place in places if (_properties(target, name, place).error or 0) < _BROKEN}
