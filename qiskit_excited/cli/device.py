"""``--backend``: opens the device of a run, and reports what the run cost."""

from __future__ import annotations

import hashlib
import json
import os
import re
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qiskit_excited.cli.interruption import watching_interrupts
from qiskit_excited.cli.request import STANDARD_OUTPUT, Request
from qiskit_excited.cli.spending import Consent, Rehearsal
from qiskit_excited.cli.terminal import Status, print_message, print_result
from qiskit_excited.core.errors import ShotBudgetError
from qiskit_excited.core.units import counted
from qiskit_excited.reports.files import FORMAT_VERSION, json_text
from qiskit_excited.reports.table import WIDTH
from qiskit_excited.solvers.registry import DEFAULT_METHOD

if TYPE_CHECKING:
    from qiskit_excited.runtime.device import RuntimeDevice

_DEFAULTS = {"mitigation": "zne", "shots": 10_000}
_NAME_DIGITS = 12
_REAL_QUBITS = 100
_DEFAULT_JOURNAL = re.compile(rf"qiskit-excited-[0-9a-f]{{{_NAME_DIGITS}}}\.journal")


@contextmanager
def opened_device(
    request: Request, rehearse: Rehearsal, **label: Any
) -> Iterator[RuntimeDevice | None]:
    """The device that the flags name, or None.

    ``label`` holds the settings outside ``request`` that a journal's rerun must share.
    """
    if request.backend is None:
        yield None
        return
    from qiskit_excited.core.meter import DEFAULT_MINUTES
    from qiskit_excited.runtime.device import RuntimeDevice

    options: dict[str, Any] = request.device_options
    if request.only_measures and not (request.target_error or request.shots):
        options.setdefault("max_minutes", DEFAULT_MINUTES)  # so that a fake chip plans alike
    journal = options["journal"] = journal_of(request, **label)
    is_new = journal is not None and not os.path.lexists(journal)
    device = RuntimeDevice(
        request.backend, seed=request.seed, label=_label(request, label), **options
    )

    cap = request.max_minutes or DEFAULT_MINUTES

    def dry_device(minutes_left: float | None) -> RuntimeDevice:
        shared = {name: v for name, v in options.items() if name not in ("account", "instance")}
        if request.only_measures:  # its plan fits the cap, and the allowance too
            shared["max_minutes"] = min(cap, minutes_left or cap)
        shared |= {"journal": None, "dry_run": True, "seed": device.seed}
        return RuntimeDevice(device.estimator.backend, **shared)

    if _spends(request):
        device._runner.before_spending = Consent(
            device,
            dry_device,
            rehearse,
            cap,
            is_given=request.yes,
            has_own_cap=bool(request.max_minutes),
        )
        if request.journal is None:
            print_message("note", f"the journal is {journal}; the same command resumes from it")
    gets_report = request.dry_run
    with watching_interrupts() as was_interrupted:
        try:
            with device:
                yield device
        except ShotBudgetError:
            gets_report = False
            raise
        finally:
            with suppress(OSError):  # the terminal may be gone
                if _spends(request):
                    _report_spending(device, str(journal), is_own=is_new and not request.journal)
                elif replayed := device.usage.jobs_replayed:
                    jobs = counted(device.usage.jobs, "job")
                    source = f"the journal, run {device.cost.replay_date}"
                    print_message("note", f"{replayed:,} of {jobs} came from {source}")
                if not gets_report:
                    is_stopped = was_interrupted() or device._runner.termination.was_signalled
                    _say_how_to_go_on(device, None if request.dry_run else journal, is_stopped)


def chip_qubits_of(request: Request) -> int | None:
    """The qubits of its backend, if it has one. A real one is not looked up, and has enough."""
    if request.backend is None:
        return None
    from qiskit_excited.runtime.service.backends import is_ibm_name, resolve_backend

    name = request.backend
    return _REAL_QUBITS if is_ibm_name(name) else resolve_backend(name, None, None).num_qubits


def journal_of(request: Request, **label: Any) -> str | None:
    """That of ``--journal``. A real backend has one by default, named after the whole run."""
    if request.journal is not None or not _spends(request):
        return request.journal
    from qiskit_excited.runtime.journal.file import new_journal_path

    identity = [request.backend, device_settings(request), _label(request, label)]
    digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()
    return new_journal_path(digest[:_NAME_DIGITS])


def _spends(request: Request) -> bool:
    from qiskit_excited.runtime.service.backends import is_ibm_name

    return is_ibm_name(request.backend) and not request.dry_run


def _label(request: Request, more: dict[str, Any]) -> dict[str, Any]:
    # A journal holds the basis, charge and unit also where they are left to their defaults.
    label = more | {"input": _content_digest(request.file), "charge": 0, "unit": "angstrom"}
    label |= {"basis": "sto-3g"} | request.molecule_options | request.solver_options
    if not request.only_measures:  # as in the journals of releases that always trained
        label = {"method": DEFAULT_METHOD} | {n: v for n, v in label.items() if n != "train"}
    # What SQD does with its samples changes no job, so the same journal serves another try.
    for name in (
        "max_strings",
        "max_memory",
        "grow",
        "batches",
        "tolerance",
    ) * request.only_samples:
        label.pop(name, None)
    # Another spelling must not lead to another default journal, and pay again.
    if request.journal is None or _DEFAULT_JOURNAL.fullmatch(os.path.basename(request.journal)):
        label |= {
            name: str(label[name]).lower()
            for name in ("basis", "irrep", "point_group")
            if name in label
        }
    return label


def _report_spending(device: RuntimeDevice, journal: str, *, is_own: bool) -> None:
    """Say what was spent, even if the run has failed. A journal made in vain is removed."""
    usage = device.usage
    if is_own and Path(journal).read_bytes().count(b"\n") <= 1:
        os.remove(journal)
    elif usage.jobs and usage.jobs == usage.jobs_replayed:
        print_message(
            "note",
            f"this is a replay: every job so far ({usage.jobs:,}) came from the journal, run "
            f"{device.cost.replay_date}, and nothing was spent; another --journal "
            "would pay for them afresh",
        )
    elif usage.jobs:
        print_message("cost", str(replace(device.cost, advice=None, cut_short=False)))


def _say_how_to_go_on(device: RuntimeDevice, journal: str | None, is_interrupted: bool) -> None:
    """After a run that Ctrl-C or a cap has ended early."""
    can_resume = journal is not None and os.path.exists(os.path.expanduser(journal))
    if is_interrupted and can_resume:
        print_message("note", f"the same command resumes from the journal {journal}")
    elif device.cost.cut_short:
        resume = "; with a larger one, the command goes on from its journal" * can_resume
        print_message("note", f"a cap cut the run short{resume}. {device.cost.advice or ''}")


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
    cost = {"seconds": device.cost.seconds, "billed_seconds": device.cost.billed_seconds}
    if device.cost.cut_short:
        cost["cut_short"] = True
    if request.dry_run:
        cost["seconds_range"] = list(device.cost.seconds_range)  # type: ignore[assignment]
    return {
        "backend": usage.pop("backend"),
        **device_settings(request),
        **({"mitigation": "none"} if request.only_samples else {}),
        "usage": usage,
        "cost": cost,
    }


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
    if (between := device.cost.seconds - usage.device_seconds) > 1:
        rows["Between the jobs"] = f"{between:,.0f} s, which a session is billed for"
    rows["In all"] = device.cost.range_text()
    title = f"Dry run on {usage.backend}, mitigation {record['mitigation']}. Nothing was sent.\n"
    lines = [title, *(f"{name:<23}{value}" for name, value in rows.items())]
    if remarks := " ".join(device.cost.remarks):
        lines += ["", textwrap.fill(remarks, WIDTH, break_on_hyphens=False)]
    print_result("\n".join(lines))
    return Status.DONE


def _content_digest(source: str) -> str:
    """A hash of the input's content, since the file may be renamed before a rerun."""
    path = os.path.expanduser(source)
    if not os.path.isfile(path):
        return hashlib.sha256(os.fsencode(source)).hexdigest()
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
