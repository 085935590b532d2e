"""``qiskit-excited solve``."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import click

from qiskit_excited.cli.device import (
    chip_qubits_of,
    device_record,
    opened_device,
    primitives_of,
    report_dry_run,
)
from qiskit_excited.cli.flags import GroupedCommand, shared_flags
from qiskit_excited.cli.libraries import load_libraries
from qiskit_excited.cli.outputs import Outputs
from qiskit_excited.cli.request import Request
from qiskit_excited.cli.terminal import Progress, Status, print_message, progress_bar
from qiskit_excited.core.errors import ExcitedStatesError, InputError, ShotBudgetError, stop_reason
from qiskit_excited.reports.file_kinds import Kind
from qiskit_excited.reports.files import json_text
from qiskit_excited.reports.molden_files import write_molden
from qiskit_excited.solvers.registry import check_grows_circuits

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from qiskit_nature.second_q.problems import ElectronicStructureProblem

    from qiskit_excited.results.spectrum import Spectrum
    from qiskit_excited.runtime.device import RuntimeDevice


@click.command("solve", cls=GroupedCommand, short_help="The lowest states of one molecule.")
@shared_flags
@click.option(
    "--csv",
    metavar="PATH",
    help="Write a row for each state; - is standard output. Default: no file.",
)
@click.option(
    "--plot-unit",
    type=click.Choice(["eV", "nm"], case_sensitive=False),
    metavar="U",
    help="The absorption spectrum's unit: eV or nm. Default: eV.",
)
@click.option(
    "--plot-growth",
    metavar="PATH",
    help="Draw each state's error against the two-qubit gates of its circuit. Default: no file.",
)
@click.option(
    "--molden",
    metavar="PATH",
    help="Write the orbitals, and each state's transition orbitals. Default: no file.",
)
def solve_command(
    csv: str | None,
    plot_unit: Literal["eV", "nm"] | None,
    plot_growth: str | None,
    molden: str | None,
    **flags: Any,
) -> int:
    """Find the lowest states of the molecule in FILE.

    FILE is a geometry such as "H 0 0 0; H 0 0 0.735", or a file: xyz, Z-matrix, Gaussian or ORCA
    input, the output of those or of Q-Chem or Psi4, mol, SDF, PDB, Molden, fchk or FCIDUMP. Ctrl-C
    keeps the states found so far.

    Without --basis it gives a real spectrum: a diffuse basis, an automatic active space, optimised
    orbitals and NEVPT2. With --basis it solves the model that the flags describe. For a UV
    spectrum, add --multiplicity 1.
    """
    request = Request(**flags)
    if plot_unit is not None and request.plot is None:
        raise InputError("--plot-unit needs --plot")
    if (request.workers or request.scheduler) and not request.only_samples:
        raise InputError("in solve, --workers and --scheduler need --method sqd")
    if plot_growth is not None and request.method is not None:
        check_grows_circuits(request.method)
    outputs = Outputs(request, Kind.SPECTRUM, csv=csv, molden=molden, plot_growth=plot_growth)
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
    is_written = _report(outputs, spectrum, orbitals, plot_unit or "eV", verbose=request.verbose)
    return status if is_written else Status.FAILED


def _loaded(
    request: Request, progress: Progress, *, needs_atoms: bool
) -> ElectronicStructureProblem:
    load_libraries()
    from qiskit_excited.workflows.recipe import solvable_problem

    progress("Hartree-Fock")
    problem = solvable_problem(
        request.file, request.molecule_options, request.wanted_states, request.only_samples,
        chip_qubits_of(request),
    )  # fmt: skip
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

    options = request.solver_options | primitives_of(device)
    if request.only_samples:  # it finds all its states at once, and reports its own stages
        if executor is not None:
            options["executor"] = executor
        return solve(problem, k, **options)
    return solve(problem, k, **options)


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


def _report(
    outputs: Outputs,
    spectrum: Spectrum,
    orbitals: dict[int | None, str],
    plot_unit: Literal["eV", "nm"],
    *,
    verbose: bool,
) -> bool:
    """Print the table and write the files. Whether all were written."""
    from qiskit_excited.reports.csv_files import spectrum_csv
    from qiskit_excited.results.spectrum import spectrum_document

    return outputs.write(
        lambda: spectrum.report(verbose=verbose),
        json=lambda: json_text(spectrum_document(spectrum)),
        csv=lambda: spectrum_csv(spectrum.states, spectrum.energy_unit, spectrum.ground_state),
        plot=partial(spectrum.plot, unit=plot_unit),
        plot_growth=spectrum.plot_growth,
        molden=lambda path: write_molden(path, orbitals),
    )
