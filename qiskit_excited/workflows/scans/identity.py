"""Fingerprints of a scan's problems and options, to tell a rerun from a different scan."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping, Sequence
from functools import reduce
from operator import xor
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2
from qiskit.quantum_info import SparsePauliOp
from qiskit_nature.second_q.problems import ElectronicStructureProblem

from qiskit_excited.chemistry.roots import is_within
from qiskit_excited.core.orbitals import Block, orbital_info
from qiskit_excited.evaluation.devices import backend_name, default_precision
from qiskit_excited.fermions.integrals import Integrals
from qiskit_excited.reports.files import json_text
from qiskit_excited.results.spectrum import Spectrum

# Two runs of an SCF agree better than this, and a step of a scan changes far more.
_INTEGRAL_TOLERANCE = 1e-5
# What a saved scan means by leaving an option out, and what earlier releases left out of an object.
_LEFT_OUT = {"optimize_orbitals": False, "correction": "none"}
_LATER_SETTINGS = ("precision", "mitigation")


def fingerprint(problem: ElectronicStructureProblem) -> dict[str, Any]:
    """A hash of what defines the problem, and a few weighted sums of its integrals.

    Integrals differ in their last bits from run to run, so they cannot be hashed. The sums change
    with the orbitals' order and signs, on which saved wavefunctions depend.
    """
    info = orbital_info(problem)
    described = info.source if info else {}
    source = {key: v for key, v in described.items() if key not in ("file", "notes", "chosen")}
    shape = [problem.num_spatial_orbitals, *(problem.num_particles or ())]
    integrals = Integrals.of(problem.hamiltonian.electronic_integrals)
    sums = [float(sum(problem.hamiltonian.constants.values()))]
    for tensor in (*integrals.one_body[:2], *integrals.two_body[-1:]):
        # Fixed, irregular weights, so that changes to different integrals are unlikely to cancel.
        weights = np.cos(np.arange(tensor.size) ** 2) / np.sqrt(tensor.size)
        sums.append(float(weights @ (tensor.real + tensor.imag).ravel()))
    digest = _digest(json_text({"shape": shape, "source": source}))
    return {"digest": digest, "sums": sums} | ({"averaged": True} if info and info.averaged else {})


def predates_averaging(saved: Mapping[str, Any], problem: ElectronicStructureProblem) -> bool:
    """Whether a fingerprint is of this input, with orbitals that were not yet averaged."""
    current = fingerprint(problem)
    return saved["digest"] == current["digest"] and "averaged" in current.keys() - saved.keys()


def predates_ground_state(point: Spectrum, problem: Any) -> bool:
    """Whether an earlier release counted from a state that cannot be the SCF's own."""
    options, info = point.run.get("options", {}), orbital_info(problem)
    if "spin" in point.run or info is None:
        return False
    up, down = problem.num_particles
    own = Block(up - down + 1, info.irrep_names.get(reduce(xor, info.irreps[down:up], 0)))
    return not is_within(own, Block(options.get("multiplicity"), options.get("irrep")))


def is_same_problem(saved: Mapping[str, Any], problem: ElectronicStructureProblem) -> bool:
    """Whether a saved fingerprint belongs to this problem."""
    current = fingerprint(problem)
    return saved["digest"] == current["digest"] and np.allclose(
        saved["sums"], current["sums"], rtol=0, atol=_INTEGRAL_TOLERANCE
    )


def options_as_json(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options as they read back from JSON, for comparison with saved ones."""
    values = {name: _json_value(value) for name, value in options.items() if name != "samples"}
    if "samples" in options:
        values["samples"] = f"digest {_digest(repr(options['samples']))}"
    return json.loads(json_text(values))


def option_difference(saved: Mapping[str, Any], current: Mapping[str, Any]) -> str | None:
    """An option that differs, in words; None if the two are those of one run."""
    for name in sorted(saved.keys() | current.keys()):
        there, here = (each.get(name, _LEFT_OUT.get(name)) for each in (saved, current))
        if isinstance(there, dict) and isinstance(here, dict) and "class" in there:
            there = {key: here[key] for key in _LATER_SETTINGS if key in here} | there
        if there != here and name == "samples":
            return "the samples differ, or were not recorded"
        if there != here:
            return f"{name} is {there} there, {here} here"
    return None


def _json_value(value: Any) -> Any:
    """A JSON value that is the same on every run; an object gives its class and its settings."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, complex):
        return str(value)
    if isinstance(value, Mapping):
        return {str(key): _json_value(item) for key, item in value.items()}
    if isinstance(value, SparsePauliOp):
        return _json_value(value.to_list())
    if isinstance(value, QuantumCircuit):
        gates = [
            (gate.name, [value.find_bit(q).index for q in gate.qubits], list(map(str, gate.params)))
            for gate in value.decompose().data
        ]
        return f"circuit {_digest(repr(gates))}"
    if isinstance(value, Sequence):
        return [_json_value(item) for item in value]
    settings = {
        "class": getattr(value, "__qualname__", type(value).__name__),
        "backend": backend_name(value),
        "precision": default_precision(value) if isinstance(value, BaseEstimatorV2) else None,
    }
    for name in ("settings", "default_precision", "default_shots", "num_particles", "mitigation"):
        settings[name] = _json_value(getattr(value, name, None))
    return {name: item for name, item in settings.items() if item is not None}


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
