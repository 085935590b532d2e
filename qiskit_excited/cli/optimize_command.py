"""``qiskit-excited optimize``."""

from __future__ import annotations

from dataclasses import fields, replace
from functools import partial
from typing import Any

import click

from qiskit_excited.cli.flags import Numbers, search_flags
from qiskit_excited.cli.libraries import load_libraries
from qiskit_excited.cli.outputs import Outputs
from qiskit_excited.cli.request import STANDARD_OUTPUT, Request
from qiskit_excited.cli.terminal import Status, progress_bar
from qiskit_excited.workflows.reports.file_kinds import Kind
from qiskit_excited.workflows.reports.files import json_text


@click.command("optimize", short_help="The geometry of a state, or the crossing of two.")
@click.option(
    "--state",
    type=click.IntRange(min=0),
    metavar="N",
    help="Relax this state, numbered as solve numbers it; the lowest is 0. Triplets count too, so "
    "S1 is --state 1 --multiplicity 1.",
)
@click.option(
    "--crossing", type=Numbers("I,J", int, int), help="Find the lowest point where two states meet."
)
@click.option(
    "--states",
    type=click.IntRange(min=1),
    metavar="K",
    help="How many states to find and to average; just enough by default.",
)
@search_flags
@click.option(
    "--max-steps", type=click.IntRange(min=1), metavar="N", help="The most steps; 200 by default."
)
@click.option("--xyz", metavar="PATH", help="Write the last geometry.")
@click.option("--trajectory", metavar="PATH", help="Write every step, as frames of an xyz file.")
def optimize_command(
    state: int | None,
    crossing: tuple[int, int] | None,
    max_steps: int | None,
    xyz: str | None,
    trajectory: str | None,
    **flags: Any,
) -> int:
    """Move the nuclei of the molecule in FILE to a state's minimum, or to a crossing.

    With --json PATH, each step is saved, and a rerun resumes from that file.
    """
    unset: dict[str, Any] = dict.fromkeys(field.name for field in fields(Request))
    request = Request(**unset | flags)
    outputs = Outputs(request, Kind.SEARCH, xyz=xyz, trajectory=trajectory)
    with progress_bar() as progress:
        load_libraries()
        from qiskit_excited.molecules.load import load_problem
        from qiskit_excited.workflows.geometries.minimization import check_geometric
        from qiskit_excited.workflows.geometries.optimize import checked_states, optimize_geometry
        from qiskit_excited.workflows.geometries.result import geometry_document

        request = replace(request, states=request.states or checked_states(state, crossing)[-1] + 1)
        check_geometric()
        progress("Hartree-Fock")
        problem = load_problem(request.file, **request.molecule_options)
        limit = {"max_steps": max_steps} if max_steps else {}
        options: dict[str, Any] = request.solver_options | limit
        path = None if request.json == STANDARD_OUTPUT else request.json
        result = optimize_geometry(
            problem, state, crossing=crossing, k=request.states, path=path, **options
        )
    is_written = outputs.write(
        result.__str__,
        json=lambda: json_text(geometry_document(result)),
        xyz=result.save_xyz,
        trajectory=partial(result.save_xyz, trajectory=True),
        plot=result.plot,
    )
    if result.stopped == "interrupted" or not is_written:
        return Status.FAILED
    return Status.DONE if result.converged else Status.NOT_CONVERGED
