"""Find a real or a fake backend by its name."""

import difflib

from qiskit.providers import BackendV2
from qiskit.providers.exceptions import QiskitBackendNotFoundError
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import IBMBackend, QiskitRuntimeService, fake_provider
from qiskit_ibm_runtime.accounts.exceptions import AccountNotFoundError, InvalidAccountError
from qiskit_ibm_runtime.exceptions import IBMError, IBMInputValueError
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

from qiskit_excited.core.errors import DeviceError, InputError
from qiskit_excited.runtime.messages import one_line

# Above difflib's default of 0.6, because the prefix "fake_" makes all the names look alike.
_MIN_SIMILARITY = 0.8


def is_ibm_name(backend: object) -> bool:
    """Whether this names a real backend, which takes an account and a network to look up."""
    return isinstance(backend, str) and backend.startswith("ibm_")


def resolve_backend(
    backend: BackendV2 | str, account: str | None = None, instance: str | None = None
) -> BackendV2:
    """Return the backend itself, the fake backend of that name, or a saved account's."""
    if is_ibm_name(backend):
        return _ibm_backend(backend, account, instance)
    if isinstance(backend, str):
        return _fake_backend(backend)
    # Runtime would mistake another provider's hardware for a fake backend, and simulate it.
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
    close = difflib.get_close_matches(name, classes, n=1, cutoff=_MIN_SIMILARITY)
    hint = f"did you mean {close[0]!r}?" if close else "names look like 'fake_fez' or 'ibm_fez'."
    raise InputError(f"Unknown backend {name!r}; {hint}")


def fake_twin(name: str) -> BackendV2 | None:
    """The fake backend that models a real one, if Runtime has one."""
    try:
        return _fake_backend(name.replace("ibm_", "fake_", 1))
    except InputError:
        return None


def _ibm_backend(name: str, account: str | None, instance: str | None) -> BackendV2:
    given = {key: v for key, v in (("name", account), ("instance", instance)) if v is not None}
    try:
        return QiskitRuntimeService(**given).backend(name)
    except (AccountNotFoundError, InvalidAccountError):
        named = "" if account is None else f" named {account!r}"
        raise InputError(
            f"Backend {name!r} needs a valid saved IBM Quantum account{named}: "
            "see QiskitRuntimeService.save_account."
        ) from None
    except QiskitBackendNotFoundError:
        raise InputError(f"The saved IBM Quantum account has no backend {name!r}.") from None
    except IBMInputValueError as error:
        raise InputError(f"The account cannot use backend {name!r}: {one_line(error)}") from error
    except (IBMError, OSError) as error:
        raise DeviceError(f"Cannot reach backend {name!r}: {one_line(error)}") from error
