"""``qiskit-excited solve``."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Literal

from qiskit_excited.cli.batch import OnFailure, Solved, is_batch, solve_files
from qiskit_excited.cli.command import Request, command, output
from qiskit_excited.cli.device import (
    chip_qubits_of,
    device_record,
    opened_device,
    primitives_of,
    report_dry_run,
)
from qiskit_excited.cli.outputs import Outputs
from qiskit_excited.cli.terminal import Status, print_message, progress_bar
from qiskit_excited.core.errors import (
    INTERRUPTED,
    ExcitedStatesError,
    InputError,
    ShotBudgetError,
    stop_reason,
)
from qiskit_excited.core.options import one_of, option
from qiskit_excited.core.progress import report_stage
from qiskit_excited.reports.files import Kind, write_molden
from qiskit_excited.solvers.registry import check_grows_circuits

if TYPE_CHECKING:
    from qiskit_excited.results.spectrum import Spectrum
    from qiskit_excited.runtime.device import RuntimeDevice

_UNIT = one_of(("eV", "nm"))._replace(parse=lambda text: text.lower().replace("v", "V"))


@dataclass(frozen=True, kw_only=True)
class SolveRequest(Request):
    """The command line of ``solve``."""

    csv: str | None = output("Write a row for each state; - is standard output.")
    plot_unit: Literal["eV", "nm"] = option(
        "eV", "The absorption spectrum's unit.", _UNIT, group="Output"
    )
    plot_growth: str | None = output(
        "Draw each state's error against the two-qubit gates of its circuit."
    )
    molden: str | None = output("Write the orbitals, and each state's transition orbitals.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if "plot_unit" in self.flags and self.plot is None:
            raise InputError("--plot-unit needs --plot")
        if (self.workers or self.scheduler) and not (self.only_samples or is_batch(self)):
            raise InputError(
                "in solve, --workers and --scheduler need --method sqd or several files"
            )
        if self.plot_growth is not None:
            check_grows_circuits(self.options.method_name)


@command(
    "solve", SolveRequest, "The lowest states of one molecule, or of many.", takes_several=True
)
def solve_command(request: SolveRequest) -> Status:
    """Find the lowest states of the molecule in FILE.

    FILE is a geometry such as "H 0 0 0; H 0 0 0.735", or a file: xyz, Z-matrix, Gaussian or ORCA
    input, the output of those or of Q-Chem or Psi4, mol, SDF, PDB, Molden, fchk or FCIDUMP. Ctrl-C
    keeps the states found so far.

    Without --basis it gives a real spectrum: a diffuse basis, an automatic active space, optimised
    orbitals and NEVPT2. With --basis it solves the model that the flags describe. For a UV
    spectrum, add --multiplicity 1.

    Several files give one table, and one --csv. Each other output is written for each file, so its
    path must hold {name}, as in --json {name}.json. A file that fails stops no other.
    """
    if is_batch(request):
        return solve_files(request, _solve)
    paths = {"csv": request.csv, "molden": request.molden, "plot_growth": request.plot_growth}
    outputs = Outputs(request, Kind.SPECTRUM, **paths)
    with progress_bar(), request.executor() as executor:
        spectrum, status, savers, device = _solve(request, _print_failure, executor)
    if device is not None:
        if request.device.dry_run:
            report_dry_run(request, device, request.csv or request.molden or request.plot_growth)
            return status if spectrum.stopped else Status.DONE
        spectrum = replace(spectrum, run={**spectrum.run, "device": device_record(request, device)})
    return status if outputs.write(spectrum, **savers) else Status.FAILED


def _print_failure(part: str, cause: str) -> None:
    print_message("error", f"no {part}: {cause}")


def _solve(
    request: SolveRequest, on_failure: OnFailure, executor: Executor | None = None
) -> Solved:
    """Solve one file. If FCI or the Molden files fail, the states are still returned."""
    from qiskit_excited.chemistry.assignment.molden import checked_info
    from qiskit_excited.workflows.recipe import solvable_space, with_available_states
    from qiskit_excited.workflows.reference import check_fci_size, with_exact
    from qiskit_excited.workflows.solve import report_findings, spectrum_of

    options = request.options
    space = solvable_space(request.file, request.molecule, options, chip_qubits_of(request))
    if request.molden is not None:
        checked_info(space)
    if request.exact and request.only_samples:
        check_fci_size(space)
    if "k" not in request.flags:
        options = with_available_states(options, space)
    if executor is not None:
        options = replace(options, further={"executor": executor})

    def rehearse(dry: RuntimeDevice) -> str | None:
        rehearsed = report_findings(spectrum_of(space, replace(options, **primitives_of(dry))))
        if request.molden is not None and not rehearsed.stopped:
            rehearsed._molden_texts()
        return rehearsed.stopped

    orbitals: dict[int | None, str] = {}
    with opened_device(request, rehearse, states=options.k) as device:
        spectrum = report_findings(spectrum_of(space, replace(options, **primitives_of(device))))
        status = _status(spectrum)
        if request.molden is not None:
            report_stage("Transition orbitals")
            try:
                orbitals = spectrum._molden_texts()
            except (KeyboardInterrupt, ExcitedStatesError) as error:
                on_failure("Molden files", stop_reason(error))
                is_over_budget = isinstance(error, ShotBudgetError)
                status = Status.NOT_CONVERGED if is_over_budget else status or Status.FAILED
    if request.exact and not request.device.dry_run and status != Status.FAILED:
        report_stage("FCI reference")
        try:
            spectrum = with_exact(spectrum, space)
        except (KeyboardInterrupt, MemoryError, ExcitedStatesError) as error:
            cause = "out of memory" if isinstance(error, MemoryError) else stop_reason(error)
            on_failure("FCI reference", cause)
            status = Status.FAILED
    spectrum = replace(spectrum, result=None, _solved=None)  # many files' would fill the memory
    savers: dict[str, Callable[[str], object]] = {
        "plot": partial(spectrum.plot, unit=request.plot_unit),
        "plot_growth": spectrum.plot_growth,
        "molden": partial(write_molden, texts=orbitals),
    }
    return Solved(spectrum, status, savers, device)


def _status(spectrum: Spectrum) -> Status:
    if spectrum.stopped == INTERRUPTED:
        return Status.FAILED
    return Status.DONE if spectrum._is_complete else Status.NOT_CONVERGED
