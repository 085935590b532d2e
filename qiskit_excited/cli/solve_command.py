"""``qiskit-excited solve``."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import click

from qiskit_excited.cli.device import device_record, opened_device, primitives_of, report_dry_run
from qiskit_excited.cli.flags import shared_flags
from qiskit_excited.cli.libraries import load_libraries
from qiskit_excited.cli.request import STANDARD_OUTPUT, Request
from qiskit_excited.cli.terminal import Progress, Status, print_message, print_result, progress_bar
from qiskit_excited.core.errors import ExcitedStatesError, InputError, ShotBudgetError, stop_reason
from qiskit_excited.core.progress import search_stage
from qiskit_excited.solvers.registry import check_grows_circuits
from qiskit_excited.workflows.reports.files import json_text
from qiskit_excited.workflows.reports.molden_files import write_molden

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from qiskit_nature.second_q.problems import ElectronicStructureProblem

    from qiskit_excited.runtime.device import RuntimeDevice
    from qiskit_excited.workflows.spectrum import Spectrum

_MINIMAL_BASIS = (
    "The basis is the default, STO-3G, in which states can lie several eV too high. To compare "
    "with experiment, add --basis aug-cc-pvdz --active-space auto --optimize-orbitals "
    "--correction nevpt2, and for an absorption spectrum --multiplicity 1."
)


@click.command("solve", short_help="The lowest states of one molecule.")
@shared_flags
@click.option("--csv", metavar="PATH", help="Write a row for each state; - is standard output.")
@click.option(
    "--plot-unit",
    type=click.Choice(["eV", "nm"], case_sensitive=False),
    metavar="U",
    help="The absorption spectrum's unit: eV (the default) or nm.",
)
@click.option(
    "--plot-growth",
    metavar="PATH",
    help="Draw each state's error against the two-qubit gates of its growing circuit.",
)
@click.option(
    "--molden", metavar="PATH", help="Write the orbitals, and each state's transition orbitals."
)
def solve_command(
    csv: str | None,
    plot_unit: Literal["eV", "nm"] | None,
    plot_growth: str | None,
    molden: str | None,
    **flags: Any,
) -> int:
    """Find the lowest states of the molecule in FILE.

    FILE is a geometry such as "H 0 0 0; H 0 0 0.735", or a file: xyz, Z-matrix, Gaussian input or
    output, ORCA input, mol, SDF, PDB, Molden, fchk or FCIDUMP. Ctrl-C keeps the states found so
    far.

    The defaults are quick, and several eV from experiment. For a UV spectrum:

    \b
      qiskit-excited solve FILE --basis aug-cc-pvdz --states 6 --multiplicity 1 \\
        --active-space auto --optimize-orbitals --correction nevpt2
    """
    request = Request(**flags)
    if plot_unit is not None and request.plot is None:
        raise InputError("--plot-unit needs --plot")
    if (request.workers or request.scheduler) and not request.only_samples:
        raise InputError("in solve, --workers and --scheduler need --method sqd")
    if plot_growth is not None:
        check_grows_circuits(request.method)
    request.check_outputs(csv, molden=molden, plot_growth=plot_growth)
    with progress_bar() as progress, request.executor() as executor:
        problem = _loaded(request, progress, needs_atoms=molden is not None)
        k = request.num_states(problem)

        def rehearse(dry: RuntimeDevice) -> str | None:
            rehearsed = _solved(request, problem, k, dry, lambda *_: None)
            if molden is not None and not rehearsed.stopped:
                rehearsed._molden_texts()
            return rehearsed.stopped

        with opened_device(request, rehearse, states=k) as device:
            spectrum = _solved(request, problem, k, device, progress, executor)
            status = _status(spectrum)
            orbitals: dict[int | None, str] = {}
            if molden is not None:
                progress("Transition orbitals")
                orbitals, status = _molden_texts(spectrum, status)
        if request.exact and not request.dry_run and status != Status.FAILED:
            progress("FCI reference")
            spectrum, status = _with_reference(spectrum, problem, status)
    if device is not None:
        if request.dry_run:
            report_dry_run(request, device, csv or molden or plot_growth)
            return status if spectrum.stopped else Status.DONE
        spectrum = replace(spectrum, run={**spectrum.run, "device": device_record(request, device)})
    try:
        _report(request, spectrum, csv, plot_unit or "eV", plot_growth)
    finally:
        write_molden(molden or "", orbitals)
    return status


def _loaded(
    request: Request, progress: Progress, *, needs_atoms: bool
) -> ElectronicStructureProblem:
    load_libraries()
    from qiskit_excited.molecules.load import load_problem

    progress("Hartree-Fock")
    problem = load_problem(request.file, **request.molecule_options)
    if needs_atoms:
        from qiskit_excited.chemistry.assignment.molden import checked_info

        checked_info(problem)
    if request.exact and request.only_samples:
        from qiskit_excited.workflows.reference import check_fci_size

        check_fci_size(problem)
    return problem


def _solved(
    request: Request,
    problem: ElectronicStructureProblem,
    k: int,
    device: RuntimeDevice | None,
    progress: Progress,
    executor: Executor | None = None,
) -> Spectrum:
    from qiskit_excited.workflows.solve import solve

    def callback(count: int, point: Any, cost: float, metadata: Any, step: int) -> None:
        progress(*search_stage(step - 1, k))

    options = request.solver_options | primitives_of(device)
    if request.only_samples:  # it finds all its states at once, and reports its own stages
        if executor is not None:
            options["executor"] = executor
        return solve(problem, k, **options)
    progress(*search_stage(0, k))
    return solve(problem, k, callback=callback, **options)


def _molden_texts(spectrum: Spectrum, status: Status) -> tuple[dict[int | None, str], Status]:
    """What ``--molden`` writes. If that cannot be measured, the states are still reported."""
    try:
        return spectrum._molden_texts(), status
    except (KeyboardInterrupt, ExcitedStatesError) as error:
        print_message("error", f"no Molden files: {stop_reason(error)}")
        is_over_budget = isinstance(error, ShotBudgetError)
        return {}, Status.NOT_CONVERGED if is_over_budget else status or Status.FAILED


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


def _with_advice(request: Request, spectrum: Spectrum) -> Spectrum:
    """With a note for someone who may take the default basis's energies for real ones."""
    is_default = request.basis is None and spectrum.run["input"].get("basis") == "sto-3g"
    if not is_default or request.backend is not None or len(spectrum.states) < 2:
        return spectrum
    notes = [*spectrum.run.get("notes", ()), _MINIMAL_BASIS]
    return replace(spectrum, run={**spectrum.run, "notes": notes})


def _report(
    request: Request,
    spectrum: Spectrum,
    csv: str | None,
    plot_unit: Literal["eV", "nm"],
    plot_growth: str | None,
) -> None:
    from qiskit_excited.workflows.reports.csv_files import spectrum_csv
    from qiskit_excited.workflows.spectrum import spectrum_document

    # Print first in case the disk is full, and write the files even if the pipe is closed.
    try:
        if request.json == STANDARD_OUTPUT:
            print_result(json_text(spectrum_document(spectrum)))
        elif csv == STANDARD_OUTPUT:
            print_result(spectrum_csv(spectrum.states, spectrum.energy_unit))
        else:
            print_result(str(_with_advice(request, spectrum)))
    finally:
        if csv not in (None, STANDARD_OUTPUT):
            spectrum.save_csv(str(csv))
        if request.json not in (None, STANDARD_OUTPUT):
            spectrum.save(str(request.json))
        if request.plot is not None:
            spectrum.plot(request.plot, unit=plot_unit)
        if plot_growth is not None:
            spectrum.plot_growth(plot_growth)
