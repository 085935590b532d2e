"""What can be learnt about a primitive before it runs anything."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from qiskit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import generate_preset_pass_manager

Transpile = Callable[[QuantumCircuit], QuantumCircuit]
PLAIN_GATES = {"x", "h", "rx", "ry", "rz", "cx", "cz"}


def takes_shots(primitive: Any) -> bool:
    """Whether it runs on a backend. One of ours is not asked for it, which may take a network."""
    return is_our_device(primitive) or _backend_of(primitive) is not None


def backend_name(primitive: Any) -> str | None:
    """The name of that backend."""
    if is_our_device(primitive):
        return getattr(primitive, "backend_name", None)
    return getattr(_backend_of(primitive), "name", None)


def is_our_device(primitive: Any) -> bool:
    """Whether it belongs to a `RuntimeDevice`."""
    return bool(getattr(primitive, "transpiles_circuits", False))


def _backend_of(primitive: Any) -> Any:
    """The backend that takes the primitive's shots; None for a state-vector primitive."""
    backend = getattr(primitive, "backend", None)
    return backend() if callable(backend) else backend


def default_precision(estimator: Any) -> float:
    """The estimator's precision when a job gives none; 0 means exact."""
    options = getattr(estimator, "options", None)
    if shots := getattr(options, "default_shots", None):
        return float(shots**-0.5)
    for holder in (estimator, options):
        if (precision := getattr(holder, "default_precision", None)) is not None:
            return float(precision)
    return 0.0


def backend_to_compile_for(primitive: Any) -> BackendV2 | None:
    """The primitive's backend, unless it has none or compiles for it itself."""
    backend = None if is_our_device(primitive) else _backend_of(primitive)
    return backend if isinstance(backend, BackendV2) else None


def transpiler_for(primitive: Any) -> Transpile | None:
    """A transpiler, if the primitive's backend cannot run abstract circuits."""
    if (backend := backend_to_compile_for(primitive)) is None:
        return None
    if backend.coupling_map is None and set(backend.operation_names) >= PLAIN_GATES:
        return None
    return generate_preset_pass_manager(2, backend, seed_transpiler=0).run  # type: ignore[no-any-return]
