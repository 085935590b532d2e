"""``qiskit-excited solve``."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import click

from qiskit_excited.cli.device import device_record, opened_device, primitives_of, report_dry_run
from qiskit_excited.cli.flags import shared_flags
from qiskit_excited.cli.request import STANDARD_OUTPUT, Request
from qiskit_excited.cli.terminal import Progress, Status, print_message, print_result, progress_bar
from qiskit_excited.core.errors import ExcitedStatesError, InputError, stop_reason
from qiskit_excited.workflows.reports.files import json_text

if TYPE_CHECKING:
    from qiskit_nature.second_q.problems import ElectronicStructureProblem

    from qiskit_excited.runtime.device import RuntimeDevice
    from qiskit_excited.workflows.spectrum import Spectrum


@click.command("solve", short_help="The lowest states of one molecule.")
@shared_flags
@click.option(
    "--plot-unit",
    type=click.Choice(["eV", "nm"], case_sensitive=False),
    metavar="U",
    help="The absorption spectrum's unit: eV (the default) or nm.",
)
def solve_command(plot_unit: Literal["eV", "nm"] | None, **flags: Any) -> int:
    """Find the lowest states of the molecule in FILE.

    FILE is a geometry such as "H 0 0 0; H 0 0 0.735", or a file: xyz, Z-matrix, Gaussian or ORCA
    input, mol, SDF, PDB, Molden, fchk or FCIDUMP. Ctrl-C keeps the states found so far.
    """
    request = Request(**flags)
    if plot_unit is not None and request.plot is None:
        raise InputError("--plot-unit needs --plot")
    request.check_outputs()
    with progress_bar() as progress:
        problem, spectrum, device = _run_solve(request, progress)
        status = _status(spectrum)
        if request.exact and not request.dry_run and status != Status.FAILED:
            progress("FCI reference")
            spectrum, status = _with_reference(spectrum, problem, status)
    if device is not None:
        if request.dry_run:
            report_dry_run(request, device)
            return status if spectrum.stopped else Status.DONE
        spectrum = replace(spectrum, run={**spectrum.run, "device": device_record(request, device)})
    _report(request, spectrum, plot_unit or "eV")
    return status


def _run_solve(
    request: Request, progress: Progress
) -> tuple[ElectronicStructureProblem, Spectrum, RuntimeDevice | None]:
    from qiskit_excited.molecules.load import load_problem

    progress("Hartree-Fock")
    problem = load_problem(request.file, **request.molecule_options)

    from qiskit_excited.workflows.solve import solve

    k = request.num_states(problem)

    def callback(count: int, point: Any, cost: float, metadata: Any, step: int) -> None:
        if step <= k:
            progress("Finding states", step - 1, k)
        else:
            progress("Looking for lower states")

    progress("Finding states", 0, k)
    with opened_device(request, states=k) as device:
        options = request.solver_options | primitives_of(device)
        return problem, solve(problem, k, callback=callback, **options), device


def _status(spectrum: Spectrum) -> Status:
    if spectrum.stopped == "interrupted":
        return Status.FAILED
    return Status.DONE if spectrum._is_complete else Status.NOT_CONVERGED


def _with_reference(
    spectrum: Spectrum, problem: ElectronicStructureProblem, status: Status
) -> tuple[Spectrum, Status]:
    """Add the FCI energies. If that fails or is interrupted, the states are still reported."""
    from qiskit_excited.workflows.reference import with_exact

    try:
        return with_exact(spectrum, problem), status
    except (KeyboardInterrupt, MemoryError, ExcitedStatesError) as error:
        cause = "out of memory" if isinstance(error, MemoryError) else stop_reason(error)
        print_message("error", f"no FCI reference: {cause}")
        return spectrum, Status.FAILED


def _report(request: Request, spectrum: Spectrum, plot_unit: Literal["eV", "nm"]) -> None:
    from qiskit_excited.workflows.spectrum import spectrum_document

    # Print first in case the disk is full, and write the files even if the pipe is closed.
    try:
        is_json = request.json == STANDARD_OUTPUT
        print_result(json_text(spectrum_document(spectrum)) if is_json else str(spectrum))
    finally:
        if request.json not in (None, STANDARD_OUTPUT):
            spectrum.save(str(request.json))
        if request.plot is not None:
            spectrum.plot(request.plot, unit=plot_unit)
