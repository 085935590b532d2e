"""Fingerprints of a scan's points and options, to tell a rerun from a different scan."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import NotRequired, TypedDict

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2
from qiskit.quantum_info import SparsePauliOp

from qiskit_excited.core.orbitals import ActiveSpace
from qiskit_excited.evaluation.devices import backend_name, default_precision, takes_shots
from qiskit_excited.reports.files import json_text, json_value
from qiskit_excited.runtime.interface import runner_of
from qiskit_excited.solvers.options import SolveOptions
from qiskit_excited.solvers.run import trains_on_simulator
from qiskit_excited.workflows.recipe import resolved

# What a saved scan means by leaving an option out.
_LEFT_OUT = {"optimize_orbitals": False, "correction": "none", "nuclear_gradients": False}


class Fingerprint(TypedDict):
    """A hash of what defines an active space, and a few weighted sums of its integrals.

    Integrals differ in their last bits from run to run, so they cannot be hashed. The sums change
    with the orbitals' order and signs, on which saved wavefunctions depend.
    """

    digest: str
    sums: list[float]
    averaged: NotRequired[bool]


def fingerprint(space: ActiveSpace) -> Fingerprint:
    """That of one point."""
    info, integrals, sums = space.orbital_info, space.integrals, [space.constant]
    described = info.source if info else {}
    source = {key: v for key, v in described.items() if key not in ("file", "notes", "chosen")}
    for tensor in (*integrals.one_body[:2], *integrals.two_body[-1:]):
        # Fixed, irregular weights, so that changes to different integrals are unlikely to cancel.
        weights = np.cos(np.arange(tensor.size) ** 2) / np.sqrt(tensor.size)
        sums.append(float(weights @ (tensor.real + tensor.imag).ravel()))
    digest = _digest(json_text({"shape": [space.num_orbitals, *space.particles], "source": source}))
    found = Fingerprint(digest=digest, sums=sums)
    return found | {"averaged": True} if info and info.averaged else found


def is_same_space(saved: Fingerprint, space: ActiveSpace, *, tolerance: float = 1e-5) -> bool:
    """Two runs of an SCF agree within the tolerance, and a step of a scan changes far more."""
    own = fingerprint(space)
    return saved["digest"] == own["digest"] and np.allclose(
        saved["sums"], own["sums"], 0, tolerance
    )


def lacks_averaging(saved: Fingerprint, space: ActiveSpace) -> bool:
    """Whether a fingerprint is of this input, but in orbitals that split a degenerate shell."""
    is_averaged = space.orbital_info is not None and space.orbital_info.averaged
    return (
        is_averaged and "averaged" not in saved and saved["digest"] == fingerprint(space)["digest"]
    )


def shared_options(options: SolveOptions, exact: bool, space: ActiveSpace) -> dict[str, object]:
    """The options that a rerun must share, as JSON, with defaults and what the model implies."""
    shared = {"k": options.k, "exact": exact, "method": options.method_name, "seed": 0}
    shared |= options.without("train", *_LEFT_OUT).given()
    implied = resolved(options, space).given()
    shared |= {n: implied[n] for n, off in _LEFT_OUT.items() if implied.get(n, off) != off}
    if trains_on_simulator(options):
        shared["train"] = "simulator"
        if options.method is None and takes_shots(options.estimator):
            shared["method"] = "automatic"
    if options.samples is not None:
        shared["samples"] = f"digest {_digest(repr(options.samples))}"
    return dict(json_value(_plain({n: v for n, v in shared.items() if v is not None})))


def option_difference(saved: Mapping[str, object], current: Mapping[str, object]) -> str | None:
    """An option that differs, in words; None if the two are those of one run."""
    for name in sorted(saved.keys() | current.keys()):
        there, here = (each.get(name, _LEFT_OUT.get(name)) for each in (saved, current))
        if isinstance(there, dict) and isinstance(here, dict) and "class" in there:
            # A file need not hold these two settings of a primitive.
            there = {key: here[key] for key in ("precision", "mitigation") if key in here} | there
        if there != here and name == "samples":
            return "the samples differ, or were not recorded"
        if there != here:
            return f"{name} is {there} there, {here} here"
    return None


def _plain(value: object) -> object:
    """A JSON value that is the same on every run; an object gives its class and its settings."""
    match value:
        case np.ndarray() | np.generic():
            return _plain(value.tolist())
        case str() | int() | float() | None:
            return value
        case complex():
            return str(value)
        case Mapping():
            return {str(key): _plain(item) for key, item in value.items()}
        case SparsePauliOp():
            return _plain(value.to_list())
        case QuantumCircuit():
            gates = [
                (
                    gate.name,
                    [value.find_bit(q).index for q in gate.qubits],
                    [*map(str, gate.params)],
                )
                for gate in value.decompose().data
            ]
            return f"circuit {_digest(repr(gates))}"
        case Sequence():
            return [_plain(item) for item in value]
    is_estimator, runner = isinstance(value, BaseEstimatorV2), runner_of(value)
    settings = {
        "class": getattr(value, "__qualname__", type(value).__name__),
        "backend": backend_name(value),
        "precision": default_precision(value) if is_estimator else None,
        "mitigation": runner.options.mitigation if runner and is_estimator else None,
    }
    for name in "settings", "default_precision", "default_shots", "num_particles":
        settings[name] = _plain(getattr(value, name, None))
    return {name: item for name, item in settings.items() if item is not None}


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
