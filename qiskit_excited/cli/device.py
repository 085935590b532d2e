"""``--backend``: opens the device of a run, and reports what the run cost."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from qiskit_excited.cli.request import STANDARD_OUTPUT, Request
from qiskit_excited.cli.terminal import Status, print_message, print_result
from qiskit_excited.workflows.reports.files import FORMAT_VERSION, json_text

if TYPE_CHECKING:
    from qiskit_excited.runtime.device import RuntimeDevice

_DEFAULTS = {"mitigation": "zne", "shots": 10_000}


@contextmanager
def opened_device(request: Request, **label: Any) -> Iterator[RuntimeDevice | None]:
    """The device that the flags name, or None.

    ``label`` holds the settings outside ``request`` that a journal's rerun must share.
    """
    if request.backend is None:
        yield None
        return
    from qiskit_excited.runtime.device import RuntimeDevice

    # A journal holds the basis, charge and unit also where they are left to their defaults.
    label |= {"input": _content_digest(request.file), "charge": 0, "unit": "angstrom"}
    label |= {"basis": "sto-3g"} | request.molecule_options | request.solver_options
    options: dict[str, Any] = _DEFAULTS | request.device_options
    with RuntimeDevice(request.backend, seed=request.seed, label=label, **options) as device:
        yield device


def primitives_of(device: RuntimeDevice | None) -> dict[str, Any]:
    """The arguments that make ``solve`` use the device, and ask for the same jobs on a rerun."""
    if device is None:
        return {}
    return {"estimator": device.estimator, "sampler": device.sampler, "seed": device.seed}


def device_settings(request: Request) -> dict[str, Any]:
    """The mitigation and the shots, given or by default."""
    return {name: request.device_options.get(name, value) for name, value in _DEFAULTS.items()}


def device_record(request: Request, device: RuntimeDevice) -> dict[str, Any]:
    """The JSON's ``run.device``."""
    usage = asdict(device.usage) | {"physical_qubits": list(device.usage.physical_qubits)}
    return {"backend": usage.pop("backend"), **device_settings(request), "usage": usage}


def report_dry_run(request: Request, device: RuntimeDevice, other: str | None = None) -> Status:
    """Print the estimated cost. The states were not measured, so they are not shown or saved."""
    record, usage = device_record(request, device), device.usage
    if {request.json, request.plot, other} - {None, STANDARD_OUTPUT}:
        print_message("note", "a dry run writes no file")
    if request.json == STANDARD_OUTPUT:
        document = {"format_version": FORMAT_VERSION, "dry_run": True, "run": {"device": record}}
        print_result(json_text(document))
        return Status.DONE
    qubits = usage.physical_qubits
    rows = {
        "Qubits": f"{len(qubits)} (physical {', '.join(map(str, qubits)) or 'none'})",
        "Two-qubit depth": usage.two_qubit_depth,
        "Jobs": f"{usage.jobs:,}",
        "Circuits": f"{usage.circuits:,}",
        "Shots": f"{usage.shots:,}",
        "Estimated device time": f"{usage.device_seconds:,.0f} s, without queueing",
    }
    title = f"Dry run on {usage.backend}, mitigation {record['mitigation']}. Nothing was sent.\n"
    print_result("\n".join([title, *(f"{name:<23}{value}" for name, value in rows.items())]))
    return Status.DONE


def _content_digest(source: str) -> str:
    """A hash of the input's content, since the file may be renamed before a rerun."""
    path = os.path.expanduser(source)
    if not os.path.isfile(path):
        return hashlib.sha256(os.fsencode(source)).hexdigest()
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
