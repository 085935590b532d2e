"""``qiskit-excited optimize``."""

from dataclasses import fields
from functools import partial
from typing import Any

import click

from qiskit_excited.cli.flags import GroupedCommand, Numbers, search_flags
from qiskit_excited.cli.libraries import load_libraries
from qiskit_excited.cli.outputs import Outputs
from qiskit_excited.cli.request import STANDARD_OUTPUT, Request
from qiskit_excited.cli.terminal import Status, progress_bar
from qiskit_excited.reports.file_kinds import Kind
from qiskit_excited.reports.files import is_stream, json_text


@click.command(
    "optimize", cls=GroupedCommand, short_help="The geometry of a state, or the crossing of two."
)
@click.option(
    "--state",
    type=click.IntRange(min=0),
    metavar="N",
    help="Relax this state, numbered from 0 as solve numbers it. Triplets count too, so "
    "S1 is --state 1 --multiplicity 1. Default: none; give this or --crossing.",
)
@click.option(
    "--crossing",
    type=Numbers("I,J", int, int),
    help="Find the lowest point where two states meet. Default: none.",
)
@click.option(
    "--max-steps",
    type=click.IntRange(min=1),
    default=200,
    metavar="N",
    help="The most steps. Default: 200.",
)
@click.option(
    "--states",
    type=click.IntRange(min=1),
    metavar="K",
    help="How many states to find and to average. Default: just enough.",
)
@search_flags
@click.option("--xyz", metavar="PATH", help="Write the last geometry. Default: no file.")
@click.option(
    "--trajectory",
    metavar="PATH",
    help="Write every step, as frames of an xyz file. Default: no file.",
)
def optimize_command(
    state: int | None,
    crossing: tuple[int, int] | None,
    max_steps: int,
    xyz: str | None,
    trajectory: str | None,
    **flags: Any,
) -> int:
    """Move the nuclei of the molecule in FILE to a state's minimum, or to a crossing.

    Without --basis it takes the accurate recipe. The nuclei then follow the state-averaged CASSCF
    energy, and the energies at the two ends get NEVPT2.

    With --json PATH, each step is saved, and a rerun resumes from that file.
    """
    unset: dict[str, Any] = dict.fromkeys(field.name for field in fields(Request))
    request = Request(**unset | flags)
    outputs = Outputs(request, Kind.SEARCH, xyz=xyz, trajectory=trajectory)
    with progress_bar() as progress:
        load_libraries()
        from qiskit_excited.results.geometry import geometry_document
        from qiskit_excited.workflows.geometries.minimization import check_geometric
        from qiskit_excited.workflows.geometries.optimize import checked_states, optimize_geometry
        from qiskit_excited.workflows.recipe import solvable_problem

        states = {"states": checked_states(state, crossing)[-1] + 1} | request.wanted_states
        check_geometric()
        progress("Hartree-Fock")
        problem = solvable_problem(
            request.file, request.molecule_options, states, request.only_samples
        )
        is_saved = request.json not in (None, STANDARD_OUTPUT) and not is_stream(str(request.json))
        result = optimize_geometry(
            problem, state, crossing=crossing, k=request.states, max_steps=max_steps,
            path=request.json if is_saved else None, **request.solver_options,
        )  # fmt: skip
    is_written = outputs.write(
        partial(result.report, verbose=request.verbose),
        json=lambda: json_text(geometry_document(result)),
        xyz=result.save_xyz,
        trajectory=partial(result.save_xyz, trajectory=True),
        plot=result.plot,
    )
    if result.stopped == "interrupted" or not is_written:
        return Status.FAILED
    return Status.DONE if result.converged and not result.doubts else Status.NOT_CONVERGED
