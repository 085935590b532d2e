"""Find a real or a fake backend by its name, and read its chip."""

import difflib
from collections.abc import Callable
from functools import partial

from qiskit.providers import BackendV2
from qiskit.providers.exceptions import QiskitBackendNotFoundError
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import IBMBackend, QiskitRuntimeService, fake_provider
from qiskit_ibm_runtime.accounts.exceptions import AccountNotFoundError, InvalidAccountError
from qiskit_ibm_runtime.exceptions import IBMError, IBMInputValueError
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

from qiskit_excited.core.errors import DeviceError, InputError
from qiskit_excited.runtime.compilation.chip import Chip
from qiskit_excited.runtime.service import failures

# The two-qubit gates that Runtime both twirls and folds. It silently leaves rzz unfolded.
_ENTANGLERS = ("cx", "cz", "ecr")
_FAKES = FakeBackendV2 | GenericBackendV2


def resolve_backend(
    backend: BackendV2 | str, account: str | None = None, instance: str | None = None
) -> BackendV2:
    """Return the backend itself, the fake backend of that name, or a saved account's."""
    if isinstance(backend, str) and backend.startswith("ibm_"):
        return _reached(backend, partial(_ibm_backend, backend, account, instance), account)
    if isinstance(backend, IBMBackend):
        return _reached(backend.name, lambda: backend, account)
    if isinstance(backend, str):
        return _fake_backend(backend)
    # Runtime would mistake another provider's hardware for a fake backend, and simulate it.
    if not isinstance(backend, _FAKES | AerSimulator):
        raise InputError(
            "backend must be an IBM backend, a fake backend, an AerSimulator or a name such as "
            f"'fake_fez', not {type(backend).__name__}."
        )
    return backend


def chip_of(backend: BackendV2) -> Chip:
    """The backend's gates and calibration."""
    target = backend.target
    entanglers = [name for name in _ENTANGLERS if name in target]
    if "rz" not in target or "sx" not in target or (target.num_qubits > 1 and not entanglers):
        raise InputError(
            f"Backend {backend.name!r} lacks the gates that Runtime's primitives need: "
            f"rz, sx and one of {', '.join(_ENTANGLERS)}."
        )
    chip = partial(
        Chip,
        backend.name,
        target,
        repetition_delay=getattr(backend, "default_rep_delay", None) or Chip.repetition_delay,
        is_remote=isinstance(backend, IBMBackend),
        # A fake backend's noise is almost a Pauli channel before any twirling, and simulating takes
        # time in proportion to the randomisations. Four use each Pauli of the balanced group once.
        randomizations=4 if isinstance(backend, _FAKES) else Chip.randomizations,
        is_simulator=isinstance(backend, AerSimulator),
    )
    # A simulator offers every gate, but the user's noise model may cover only one of them.
    noise_model = backend.options.get("noise_model")
    noisy = noise_model.noise_instructions if noise_model else ()
    return max(
        map(chip, entanglers or ["cx"]), key=lambda c: (c.entangler in noisy, len(c.couplings))
    )


def _fake_backend(name: str) -> BackendV2:
    classes = {
        cls.backend_name: cls
        for cls in vars(fake_provider).values()
        if isinstance(cls, type) and issubclass(cls, FakeBackendV2) and hasattr(cls, "backend_name")
    }
    if name in classes:
        return classes[name]()
    # The cutoff is above the default, because the prefix makes all the names look alike.
    close = difflib.get_close_matches(name, classes, n=1, cutoff=0.8)
    hint = f"did you mean {close[0]!r}?" if close else "names look like 'fake_fez' or 'ibm_fez'."
    raise InputError(f"Unknown backend {name!r}; {hint}")


def _ibm_backend(name: str, account: str | None, instance: str | None) -> IBMBackend:
    given = {key: v for key, v in (("name", account), ("instance", instance)) if v is not None}
    service = QiskitRuntimeService(**given)
    try:
        return service.backend(name)
    except QiskitBackendNotFoundError:
        # Runtime takes any failure to list the backends for an empty list. This call shows it.
        service.usage()
        names = [backend.name for backend in service.backends()]
        if name in names or not names:
            raise failures.Busy("the service does not list the account's backends") from None
        raise InputError(
            f"The saved IBM Quantum account has no backend {name!r}, only {', '.join(names)}."
        ) from None


def _reached(name: str, find: Callable[[], IBMBackend], account: str | None) -> IBMBackend:
    """The backend with its calibration, or an error that names the true cause."""

    def calibrated() -> IBMBackend:
        backend = find()
        backend.properties()
        return backend

    try:
        # Nothing is paid for yet, so a busy service is waited for only briefly.
        return failures.with_retries(calibrated, failures.is_busy, retries=4)
    except IBMInputValueError as error:
        raise InputError(
            f"The account cannot use backend {name!r}: {failures.one_line(error)}"
        ) from error
    except (IBMError, OSError, failures.Busy) as error:
        is_account = isinstance(error, AccountNotFoundError | InvalidAccountError)
        if (is_account and not failures.connection_failed(error)) or failures.key_refused(error):
            named = "" if account is None else f" named {account!r}"
            raise InputError(
                f"Backend {name!r} needs a valid saved IBM Quantum account{named}: see "
                f"QiskitRuntimeService.save_account. {failures.root_cause(error)}"
            ) from None
        raise DeviceError(
            f"IBM's service cannot be reached to look up {name!r}: {failures.root_cause(error)}"
        ) from error
