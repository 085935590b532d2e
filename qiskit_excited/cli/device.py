"""``--backend``: opens the device of a run, asks before it spends, and reports what it cost."""

from __future__ import annotations

import hashlib
import json
import math
import os
import re
import sys
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from qiskit_excited.cli.command import STANDARD_OUTPUT, Request
from qiskit_excited.cli.terminal import Status, confirmed, print_message, print_result
from qiskit_excited.core.errors import ExcitedStatesError, ShotBudgetError
from qiskit_excited.core.units import counted, minutes_text
from qiskit_excited.reports.files import FORMAT_VERSION, json_text
from qiskit_excited.reports.table import WIDTH
from qiskit_excited.runtime.options import DEFAULT_MINUTES

if TYPE_CHECKING:
    from qiskit_excited.core.records import DeviceCostRecord, DeviceRecord, UsageRecord
    from qiskit_excited.runtime.device import RuntimeDevice
    from qiskit_excited.runtime.rehearsal import Estimate, Work

_DEFAULT_JOURNAL = re.compile(r"qiskit-excited-[0-9a-f]{12}\.journal")


@contextmanager
def opened_device(request: Request, work: Work, **more: object) -> Iterator[RuntimeDevice | None]:
    """The device that the flags name, or None. A real one rehearses ``work`` before it spends.

    ``more`` holds the settings outside the shared flags that a journal's rerun must share.
    """
    if (options := request.device).backend is None:
        yield None
        return
    from qiskit_excited.runtime.device import RuntimeDevice

    journal, label = journal_of(request, **more), _label(request, more)
    given = options.given() | {"journal": journal, "label": label, "seed": request.options.seed}
    if request.only_measures and not (request.options.target_error or options.shots):
        given.setdefault("max_minutes", DEFAULT_MINUTES)  # so that a fake chip plans alike
    is_made_here = options.spends and not options.journal and not os.path.lexists(str(journal))
    device = RuntimeDevice(**given)
    runner = device.estimator.runner
    if options.spends and options.journal is None:
        print_message("note", f"the journal is {journal}; the same command resumes from it")
    if is_made_here:
        _mention_similar_journals(Path(str(journal)), str(label["input"]))
    rehearsal = runner.rehearsed(work, partial(_refusal, request)) if options.spends else None
    gets_report = options.dry_run
    try:
        with device, rehearsal or nullcontext():
            yield device
    except ShotBudgetError:
        gets_report = False
        raise
    finally:
        was_interrupted = runner.was_interrupted or isinstance(sys.exception(), KeyboardInterrupt)
        with suppress(OSError):  # the terminal may be gone
            if is_made_here and Path(str(journal)).read_bytes().count(b"\n") <= 1:
                os.remove(str(journal))
            _report_spending(device, spends=options.spends)
            can_resume = device.journal is not None and device.journal.exists()
            if was_interrupted and can_resume:
                print_message("note", f"the same command resumes from the journal {journal}")
            elif device.cost.cut_short and not gets_report:
                resume = "; with a larger one, the command goes on from its journal" * can_resume
                print_message(
                    "note", f"a cap cut the run short{resume}. {device.cost.advice or ''}"
                )


def chip_qubits_of(request: Request) -> int | None:
    """The qubits of its backend, if it has one. A real one is not looked up, and has enough."""
    if request.device.backend is None or request.device.names_ibm_backend:
        return None if request.device.backend is None else 100
    from qiskit_excited.runtime.service.backends import resolve_backend

    # Unlike num_qubits, this does not read the calibration.
    return int(resolve_backend(request.device.backend).configuration().n_qubits)


def journal_of(request: Request, **more: object) -> str | None:
    """That of ``--journal``. A real backend has one by default, named after the whole run."""
    if (options := request.device).journal is not None or not options.spends:
        return None if options.journal is None else os.fspath(options.journal)
    from qiskit_excited.runtime.journal_file import new_journal_path

    identity = [options.backend, device_settings(request), _label(request, more)]
    digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()
    return new_journal_path(digest[:12])


def _label(request: Request, more: dict[str, object]) -> dict[str, object]:
    """What decides a run's jobs. It is stored, and names the journal: a change makes users pay."""
    label = {
        "input": _content_digest(request.file),
        "basis": "auto",
        "charge": 0,
        "unit": "angstrom",
    }
    label |= request.molecule.among(request.flags) | request.options.among(request.flags) | more
    # The number of states is in ``more``. What SQD does with its samples changes no job.
    idle = ("max_strings", "max_memory", "grow", "batches", "tolerance") * request.only_samples
    label = {name: value for name, value in label.items() if name not in ("k", "train", *idle)}
    if request.options.seed is not None:
        label["seed"] = request.options.seed
    if request.only_measures:
        label["train"] = "simulator"
    else:
        label["method"] = request.options.method_name
    # Another spelling must not lead to another default journal.
    journal = request.device.journal
    if journal is None or _DEFAULT_JOURNAL.fullmatch(os.path.basename(journal)):
        label |= {n: str(label[n]).lower() for n in {"basis", "irrep", "point_group"} & {*label}}
    return label


def _content_digest(source: str) -> str:
    """A hash of the input's content, since the file may be renamed before a rerun."""
    path = Path(os.path.expanduser(source))
    content = path.read_bytes() if os.path.isfile(path) else os.fsencode(source)
    return hashlib.sha256(content).hexdigest()


def _mention_similar_journals(new: Path, input_digest: str) -> None:
    """The same command gets another journal when a flag, or a release's default, has changed."""
    for other in sorted({*new.parent.glob("qiskit-excited-*.journal")} - {new}):
        with suppress(OSError), other.open("rb") as file:
            if input_digest.encode() in file.readline():
                print_message(
                    "note",
                    f"{other.name} holds a run on this input with other settings, so its jobs do "
                    "not count; `qiskit-excited journal` shows them",
                )


def _refusal(request: Request, estimate: Estimate | ExcitedStatesError) -> str | None:
    """Print what the run will cost, and ask. Returns why nothing may be spent, or None."""
    backend, cap = request.device.backend, request.device.minutes or DEFAULT_MINUTES
    if isinstance(estimate, ExcitedStatesError):
        print_message("warning", f"the cost cannot be estimated: {estimate}")
    else:
        usage, cost, paid, allowance, noise = estimate
        for diagnostic in noise:
            print_message("warning", str(diagnostic))
        parts = [f"{cost.range_text()} of device time on {backend}, in {usage.jobs:,} jobs."]
        if cost.seconds_range[1] >= 60 * cap:
            parts.append(f"The run stops at {cap:g} min (--max-minutes).")
        if paid:
            parts.append(f"The journal already holds {minutes_text(paid)} of it.")
        if allowance < math.inf:
            parts.append(f"The account has {minutes_text(allowance)} left.")
        print_message("estimate", " ".join(filter(None, [*parts, cost.advice])))
    if request.yes:
        return None
    if sys.stdin is not None and sys.stdin.isatty():
        return None if confirmed(f"Spend this on {backend}?") else "the estimate was not accepted."
    if request.device.max_minutes is not None:
        return None
    return (
        "there is no terminal to ask on. To spend this, add --yes, or set the most that the run "
        "may take with --max-minutes."
    )


def _report_spending(device: RuntimeDevice, *, spends: bool) -> None:
    """Say what was spent or replayed, even if the run has failed."""
    jobs, replayed = device.usage.jobs, device.usage.jobs_replayed
    source = f"came from the journal, run {device.cost.replay_date}"
    if spends and jobs > replayed:
        print_message("cost", str(replace(device.cost, advice=None, cut_short=False)))
    elif spends and replayed:
        print_message(
            "note",
            f"this is a replay: every job so far ({jobs:,}) {source}, and nothing was spent; "
            "another --journal would pay for them afresh",
        )
    elif replayed:
        print_message("note", f"{replayed:,} of {counted(jobs, 'job')} {source}")


def primitives_of(device: RuntimeDevice | None) -> dict[str, Any]:
    """The options that make ``solve`` use the device, and ask for the same jobs on a rerun."""
    if device is None:
        return {}
    return {"estimator": device.estimator, "sampler": device.sampler, "seed": device.seed}


def device_settings(request: Request) -> dict[str, object]:
    """The mitigation and the shots, given or by default."""
    return {"mitigation": request.device.mitigation, "shots": request.device.default_shots}


def device_record(request: Request, device: RuntimeDevice) -> DeviceRecord:
    """The JSON's ``run.device``."""
    usage = asdict(device.usage) | {"physical_qubits": list(device.usage.physical_qubits)}
    cost = device.cost
    times: DeviceCostRecord = {"seconds": cost.seconds, "billed_seconds": cost.billed_seconds}
    if cost.cut_short:
        times["cut_short"] = True
    if cost.dry_run:
        times["seconds_range"] = list(cost.seconds_range)
    return {
        "backend": str(usage.pop("backend")),
        "mitigation": "none" if request.only_samples else request.device.mitigation,
        "shots": request.device.default_shots,
        "usage": cast("UsageRecord", usage),
        "cost": times,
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
