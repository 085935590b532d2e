"""A job's circuits as JSON, from which they are built again with no solver and no backend.

Plain gate names and angles outlast Qiskit's releases, and many circuits share one list of gates.
"""

from functools import cache
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping

from qiskit_excited.runtime.compilation.compiler import Compiled, native_steps
from qiskit_excited.runtime.jobs.batching import Job

Document = dict[str, Any]

_GATES = get_standard_gate_name_mapping()


def circuits_document(job: Job) -> Document:
    """Its ``layouts`` (gates), ``points`` (their angles) and ``runs`` (one for each tally)."""
    layouts: dict[Compiled, int] = {}
    indices: dict[tuple[Compiled, bytes], int] = {}
    points: list[tuple[int, list[float]]] = []
    runs: list[tuple[int, str, int]] = []
    for setting in job.settings:
        compiled = setting.compiled
        if (key := (compiled, setting.angles.tobytes())) not in indices:
            indices[key] = len(points)
            bound = compiled.circuit.assign_parameters(setting.parameter_values)
            angles = [float(angle) for step in bound.data for angle in step.params]
            points.append((layouts.setdefault(compiled, len(layouts)), angles))
        for factor in job.request.noise_factors:
            runs.append((indices[key], setting.basis, factor * setting.noise_factor))
    described = [_layout(c.qubits, c.final_wires, native_steps(c.circuit)) for c in layouts]
    if job.request.calibrates:
        runs.append((len(points), "Z" * len(job.qubits), 1))
        points.append((len(described), []))
        described.append(_layout(job.qubits, range(len(job.qubits)), []))
    return {"layouts": described, "points": points, "runs": runs}


def _layout(qubits: Any, final_wires: Any, steps: Any) -> Document:
    return {"qubits": list(qubits), "final_wires": list(final_wires), "steps": steps}


def circuits_from(document: Document) -> list[QuantumCircuit]:
    """The inverse of `circuits_document`. A circuit that a job repeats is built once."""

    @cache
    def circuit(point: int, basis: str, noise_factor: int) -> QuantumCircuit:
        layout, angles = document["points"][point]
        return _built(document["layouts"][layout], angles, basis, noise_factor)

    return [circuit(*run) for run in document["runs"]]


def _built(layout: Document, angles: list[float], basis: str, noise_factor: int) -> QuantumCircuit:
    metadata = {
        "physical_qubits": layout["qubits"],
        "final_layout": layout["final_wires"],
        "basis": basis,
        "noise_factor": noise_factor,
    }
    circuit = QuantumCircuit(len(layout["qubits"]), len(basis), metadata=metadata)
    values = iter(angles)
    for name, wires in layout["steps"]:
        if name == "barrier":
            circuit.barrier(wires)
            continue
        gate = _GATES[name].base_class(*[next(values) for _ in _GATES[name].params])
        for _ in range(noise_factor if len(wires) == 2 else 1):
            circuit.append(gate, wires)
    for wire, letter in enumerate(reversed(basis)):
        if letter == "X":
            circuit.rz(np.pi / 2, wire)
        if letter in "XY":
            circuit.sx(wire)
    circuit.measure(range(len(basis)), range(len(basis)))
    return circuit
