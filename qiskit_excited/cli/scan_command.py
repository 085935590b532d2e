"""``qiskit-excited scan``."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from qiskit_excited.cli.device import (
    chip_qubits_of,
    device_record,
    device_settings,
    opened_device,
    primitives_of,
    report_dry_run,
)
from qiskit_excited.cli.flags import GroupedCommand, Numbers, shared_flags
from qiskit_excited.cli.libraries import load_libraries
from qiskit_excited.cli.outputs import Outputs
from qiskit_excited.cli.request import STANDARD_OUTPUT, Request
from qiskit_excited.cli.terminal import Progress, Status, print_message, progress_bar
from qiskit_excited.core.errors import ShotBudgetError
from qiskit_excited.core.progress import stages_reported_to
from qiskit_excited.reports.file_kinds import Kind
from qiskit_excited.reports.files import is_stream, json_text
from qiskit_excited.reports.lock import sole_writer

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from qiskit_excited.molecules.stretch import Stretch
    from qiskit_excited.results.scan import Scan
    from qiskit_excited.runtime.device import RuntimeDevice


@click.command(
    "scan", cls=GroupedCommand, short_help="The lowest states along a series of geometries."
)
@click.option(
    "--stretch",
    type=Numbers("I,J,FROM,TO,N", int, int, float, float, int),
    help="Scan the bond between atoms I and J, counted from 1, over N lengths. "
    "Default: the frames of FILE.",
)
@shared_flags
@click.option(
    "--csv",
    metavar="PATH",
    help="Write a row for each state; - is standard output. Default: no file.",
)
def scan_command(
    stretch: Stretch | None,
    csv: str | None,
    **flags: Any,
) -> int:
    """Follow the lowest states through the frames of FILE, or along a bond.

    Without --basis it gives real curves: a diffuse basis, an automatic active space, optimised
    orbitals and NEVPT2. With --basis it solves the model that the flags describe.

    With --json PATH, points are saved as they finish, and a rerun resumes from that file.
    """
    request = Request(**flags)
    request.refuse_together("workers", "scheduler", "backend")
    outputs = Outputs(request, Kind.SCAN, csv=csv)
    if request.seed is None:
        request = replace(request, seed=0)  # else a rerun on a device would draw another seed
    is_saved = request.json not in (None, STANDARD_OUTPUT) and not is_stream(str(request.json))
    path = request.json if is_saved and not request.dry_run else None
    with sole_writer(path):
        with progress_bar() as progress, request.executor() as executor:
            result, status, device = _run_scan(request, stretch, path, executor, progress)
        if device is not None and request.dry_run:
            report_dry_run(request, device, csv)
            return status if result.stopped or result.failures else Status.DONE
        if device is not None and (device.usage.jobs or "device" not in result.run):
            result = replace(result, run={**result.run, "device": device_record(request, device)})
        return status if _write(outputs, result, verbose=request.verbose) else Status.FAILED


def _run_scan(
    request: Request,
    stretch: Stretch | None,
    path: str | None,
    executor: Executor | None,
    progress: Progress,
) -> tuple[Scan, Status, RuntimeDevice | None]:
    load_libraries()
    from qiskit_excited.workflows.scans.loading import solvable_frames
    from qiskit_excited.workflows.scans.point import journal_id
    from qiskit_excited.workflows.scans.record import ScanRecord
    from qiskit_excited.workflows.scans.scan import (
        checked_frames,
        options_for,
        shared_options,
        solve_pending_points,
    )

    frames, axis = solvable_frames(
        request.file, stretch, request.molecule_options, request.states, request.solver_options,
        partial(progress, "Hartree-Fock"), chip_qubits_of(request),
    )  # fmt: skip
    options = options_for(frames, request.solver_options)
    k = request.num_states(next(frame.problem for frame in frames if frame.problem is not None))
    checked = shared_options(frames, k, request.exact, options)
    if request.backend is not None:
        checked |= {"backend": request.backend, **device_settings(request)}
        if request.method is None and request.only_measures:
            checked["method"] = "automatic"
        if request.correction is None and not request.only_measures and "correction" in checked:
            checked["correction"] = "automatic"  # which one is possible depends on the device
    record = ScanRecord(checked_frames(frames, None), axis, checked, path)
    num_done = 0

    def solving(done: int, total: int) -> None:
        nonlocal num_done
        num_done = done
        progress("Solving points", done, total)

    def within_point(activity: str, *count: int | None) -> None:
        is_new = num_done < len(frames)
        point = f"Point {num_done + 1} of {len(frames)}" if is_new else "Trying other orbitals"
        progress(f"{point}: {activity}", *count)

    def rehearse(dry: RuntimeDevice) -> str | None:
        unsaved = ScanRecord(pending, axis, checked, None)
        dry_options = options | primitives_of(dry)
        return solve_pending_points(unsaved, k, False, dry_options, None, None).stopped

    with (
        opened_device(request, rehearse, states=k, stretch=stretch) as device,
        stages_reported_to(within_point),
    ):
        options |= primitives_of(device)
        record.use_journal(journal_id(options))
        pending = [record.frames[index] for index in record.pending]
        if count := len(record.spectra):
            print_message("note", f"{path} has {count} of the {len(frames)} points already")
        result = solve_pending_points(record, k, request.exact, options, executor, solving)
    return result, _status(result, record.stop), device


def _status(result: Scan, stop: BaseException | None) -> Status:
    if result.failures or not isinstance(stop, ShotBudgetError | None):
        return Status.FAILED
    is_complete = all(point is not None and point._is_complete for point in result.points)
    return Status.DONE if is_complete else Status.NOT_CONVERGED


def _write(outputs: Outputs, result: Scan, *, verbose: bool) -> bool:
    from qiskit_excited.reports.csv_files import scan_csv
    from qiskit_excited.results.scan import scan_document

    return outputs.write(
        partial(result.report, verbose=verbose),
        json=lambda: json_text(scan_document(result)),
        csv=lambda: scan_csv(result._as_curves()),
        plot=result.plot,
    )
