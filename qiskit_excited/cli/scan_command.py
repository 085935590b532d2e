"""``qiskit-excited scan``."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from qiskit_excited.cli import device as devices
from qiskit_excited.cli.command import STANDARD_OUTPUT, Request, command, numbers, output
from qiskit_excited.cli.outputs import Outputs
from qiskit_excited.cli.terminal import Status, print_message, progress_bar
from qiskit_excited.core.errors import ShotBudgetError
from qiskit_excited.core.options import option
from qiskit_excited.reports.files import Kind, is_stream, sole_writer

if TYPE_CHECKING:
    from qiskit_excited.molecules.frames import Stretch
    from qiskit_excited.results.scan import Scan
    from qiskit_excited.runtime.device import RuntimeDevice


@dataclass(frozen=True, kw_only=True)
class ScanRequest(Request):
    """The command line of a scan."""

    stretch: Stretch | None = option(
        None,
        "Scan the bond between atoms I and J, counted from 1, over N lengths.",
        numbers("I,J,FROM,TO,N", int, int, float, float, int),
        group="Scan",
        by_default="the frames of FILE",
    )
    csv: str | None = output("Write a row for each state; - is standard output.")


@command("scan", ScanRequest, "The lowest states along a series of geometries.")
def scan_command(request: ScanRequest) -> Status:
    """Follow the lowest states through the frames of FILE, or along a bond.

    Without --basis it gives real curves: a diffuse basis, an automatic active space, optimised
    orbitals and NEVPT2. With --basis it solves the model that the flags describe.

    With --json PATH, points are saved as they finish, and a rerun resumes from that file.
    """
    request.refuse_together("workers", "scheduler", "backend")
    outputs = Outputs(request, Kind.SCAN, csv=request.csv)
    # Without a seed, a rerun on a device would draw another.
    request = replace(request, options=replace(request.options, seed=request.options.seed or 0))
    is_saved = request.json not in (None, STANDARD_OUTPUT) and not is_stream(str(request.json))
    path = request.json if is_saved and not request.device.dry_run else None
    with sole_writer(path):
        with progress_bar(), request.executor() as executor:
            result, stop, device = _run(request, path, executor)
        status = Status.DONE
        if result.failures or not isinstance(stop, ShotBudgetError | None):
            status = Status.FAILED
        elif not all(point is not None and point._is_complete for point in result.points):
            status = Status.NOT_CONVERGED
        if device is not None and request.device.dry_run:
            devices.report_dry_run(request, device, request.csv)
            return status if result.stopped or result.failures else Status.DONE
        if device is not None and (device.usage.jobs or "device" not in result.run):
            cost = devices.device_record(request, device)
            result = replace(result, run={**result.run, "device": cost})
        return status if outputs.write(result, plot=result.plot) else Status.FAILED


def _run(
    request: ScanRequest, path: str | None, executor: Executor | None
) -> tuple[Scan, BaseException | None, RuntimeDevice | None]:
    """The scan, what has stopped it, and its device."""
    from qiskit_excited.workflows.recipe import with_available_states
    from qiskit_excited.workflows.scans import scan
    from qiskit_excited.workflows.scans.identity import shared_options
    from qiskit_excited.workflows.scans.record import ScanRecord

    options, molecule, stretch = request.options, request.molecule, request.stretch
    least, qubits = request.flags.get("k", 1), devices.chip_qubits_of(request)
    frames = scan.solvable_frames(request.file, stretch, molecule, options, least, qubits)
    frames, axis = scan.with_coordinates(frames, None, stretch, molecule)
    options, space = scan.checked_options(frames, options, request.exact)
    options = options if "k" in request.flags else with_available_states(options, space)
    # The file is compared with this scan before the device is opened, so the flags stand for that.
    shared = shared_options(options, request.exact, space)
    if request.device.backend is not None:
        shared |= {"backend": request.device.backend, **devices.device_settings(request)}
        if request.only_measures:
            shared |= {"train": "simulator", "method": options.method or "automatic"}
        elif options.correction is None and "correction" in shared:
            shared["correction"] = "automatic"  # which one is possible depends on the device
    record = ScanRecord(frames, axis, shared, path)

    def rehearse(dry: RuntimeDevice) -> str | None:
        on_dry = replace(options, **devices.primitives_of(dry))
        return scan.solve_pending_points(ScanRecord(pending or frames), on_dry, exact=False).stopped

    with devices.opened_device(request, rehearse, states=options.k, stretch=stretch) as device:
        options = replace(options, **devices.primitives_of(device))
        record.use_journal(options)
        pending = [frames[index] for index in record.pending]
        if count := len(record.points):
            print_message("note", f"{path} has {count} of the {len(frames)} points already")
        result = scan.solve_pending_points(record, options, request.exact, executor)
    return result, record.stop, device
