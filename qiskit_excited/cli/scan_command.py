"""``qiskit-excited scan``."""

from __future__ import annotations

import os
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from qiskit_excited.cli.device import (
    device_record,
    device_settings,
    journal_of,
    opened_device,
    primitives_of,
    report_dry_run,
)
from qiskit_excited.cli.flags import Numbers, shared_flags
from qiskit_excited.cli.libraries import load_libraries
from qiskit_excited.cli.request import STANDARD_OUTPUT, Request
from qiskit_excited.cli.terminal import Progress, Status, print_message, print_result, progress_bar
from qiskit_excited.core.errors import InputError, ShotBudgetError
from qiskit_excited.core.progress import stages_reported_to
from qiskit_excited.workflows.reports.files import is_stream, json_text

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from qiskit_excited.molecules.stretch import Stretch
    from qiskit_excited.runtime.device import RuntimeDevice
    from qiskit_excited.workflows.scans.result import Scan


@click.command("scan", short_help="The lowest states along a series of geometries.")
@click.option(
    "--stretch",
    type=Numbers("I,J,FROM,TO,N", int, int, float, float, int),
    help="Scan the bond between atoms I and J, counted from 1, over N lengths.",
)
@shared_flags
@click.option("--csv", metavar="PATH", help="Write a row for each state; - is standard output.")
def scan_command(
    stretch: Stretch | None,
    csv: str | None,
    **flags: Any,
) -> int:
    """Follow the lowest states through the frames of FILE, or along a bond.

    With --json PATH, points are saved as they finish, and a rerun resumes from that file.
    """
    request = Request(**flags)
    request.refuse_together("workers", "scheduler", "backend")
    request.check_outputs(csv)
    if request.seed is None:
        request = replace(request, seed=0)  # else a rerun on a device would draw another seed
    with progress_bar() as progress, request.executor() as executor:
        result, status, device = _run_scan(request, stretch, executor, progress)
    if device is not None:
        if request.dry_run:
            report_dry_run(request, device, csv)
            return status if result.stopped or result.failures else Status.DONE
        result = replace(result, run={**result.run, "device": device_record(request, device)})
    _report(request, result, csv)
    return status


def _run_scan(
    request: Request, stretch: Stretch | None, executor: Executor | None, progress: Progress
) -> tuple[Scan, Status, RuntimeDevice | None]:
    load_libraries()
    from qiskit_excited.molecules.frames import load_problems
    from qiskit_excited.molecules.geometry import unit_name
    from qiskit_excited.workflows.scans.record import ScanRecord
    from qiskit_excited.workflows.scans.scan import (
        checked_frames,
        checked_options,
        solve_pending_points,
    )

    loading = partial(progress, "Hartree-Fock")
    frames = load_problems(
        request.file, stretch=stretch, callback=loading, **request.molecule_options
    )
    if stretch is None and len(frames) == 1:
        raise InputError("the input has one geometry; give --stretch I,J,FROM,TO,N, or use solve")
    problems = [frame.problem for frame in frames if frame.problem is not None]
    if not problems and frames[0].error:
        raise frames[0].error
    k = request.num_states(problems[0])
    unit = unit_name(request.unit or "angstrom")
    axis = f"Bond {stretch[0]}-{stretch[1]} ({unit})" if stretch else "Point"
    checked = checked_options(k, request.exact, request.solver_options)
    if request.backend is not None:
        checked |= {"backend": request.backend, **device_settings(request)}
    is_saved = request.json not in (None, STANDARD_OUTPUT) and not is_stream(str(request.json))
    path = request.json if is_saved and not request.dry_run else None
    record = ScanRecord(checked_frames(frames, None), axis, checked, path)
    label: dict[str, Any] = {"states": k, "stretch": stretch}
    journal = journal_of(request, **label)
    if journal and request.journal is None and record.num_finished and not os.path.exists(journal):
        # These points were paid for without this journal, so the rest get one of their own.
        label["points"], journal = sorted(record.pending), None
    if journal is not None:
        record.start_over()  # a journal replays from its first job, without spending shots
    elif record.num_finished:
        print_message(
            "note", f"{path} has {record.num_finished} of the {len(frames)} points already"
        )
    num_done = 0

    def solving(done: int, total: int) -> None:
        nonlocal num_done
        num_done = done
        progress("Solving points", done, total)

    def within_point(activity: str, *count: int | None) -> None:
        progress(f"Point {num_done + 1} of {len(frames)}: {activity}", *count)

    pending = [record.frames[index] for index in record.pending]

    def rehearse(dry: RuntimeDevice) -> str | None:
        unsaved = ScanRecord(pending, axis, checked, None)
        dry_options = request.solver_options | primitives_of(dry)
        return solve_pending_points(unsaved, k, False, dry_options, None, None).stopped

    with (
        opened_device(request, rehearse, **label) as device,
        stages_reported_to(within_point),
    ):
        options = request.solver_options | primitives_of(device)
        result = solve_pending_points(record, k, request.exact, options, executor, solving)
    return result, _status(result, record.stop), device


def _status(result: Scan, stop: BaseException | None) -> Status:
    if result.failures or not isinstance(stop, ShotBudgetError | None):
        return Status.FAILED
    is_complete = all(point is not None and point._is_complete for point in result.points)
    return Status.DONE if is_complete else Status.NOT_CONVERGED


def _report(request: Request, result: Scan, csv: str | None) -> None:
    from qiskit_excited.workflows.reports.csv_files import scan_csv
    from qiskit_excited.workflows.scans.result import scan_document

    try:
        if request.json == STANDARD_OUTPUT:
            print_result(json_text(scan_document(result)))
        else:
            print_result(scan_csv(result._as_curves()) if csv == STANDARD_OUTPUT else str(result))
    finally:
        if request.json not in (None, STANDARD_OUTPUT):
            result.save(str(request.json))
        if csv not in (None, STANDARD_OUTPUT):
            result.save_csv(str(csv))
        if request.plot is not None:
            result.plot(request.plot)
