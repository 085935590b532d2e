"""``qiskit-excited optimize``."""

from dataclasses import dataclass
from functools import partial

from qiskit_excited.cli.command import STANDARD_OUTPUT, Request, command, numbers, output
from qiskit_excited.cli.outputs import Outputs
from qiskit_excited.cli.terminal import Status, progress_bar
from qiskit_excited.core.errors import INTERRUPTED
from qiskit_excited.core.options import COUNT, NATURAL, option
from qiskit_excited.reports.files import Kind, is_stream
from qiskit_excited.solvers.options import SolveOptions

_SHARED = "Molecule Model multiplicity method mapper ansatz tolerance seed verbose json plot"


@dataclass(frozen=True, kw_only=True)
class OptimizeRequest(Request):
    """The command line of ``optimize``."""

    state: int | None = option(
        None,
        "Relax this state, numbered from 0 as solve numbers it. Triplets count too, so S1 is "
        "--state 1 --multiplicity 1.",
        NATURAL,
        group="Search",
        by_default="none; give this or --crossing",
    )
    crossing: tuple[int, int] | None = option(
        None,
        "Find the lowest point where two states meet.",
        numbers("I,J", int, int),
        group="Search",
    )
    max_steps: int = option(200, "The most steps.", COUNT, group="Search")
    k: int | None = option(
        None,
        "How many states to find and to average.",
        COUNT,
        group="States",
        flag="--states",
        by_default="just enough",
    )
    xyz: str | None = output("Write the last geometry.")
    trajectory: str | None = output("Write every step, as frames of an xyz file.")


@command(
    "optimize", OptimizeRequest, "The geometry of a state, or the crossing of two.", _SHARED.split()
)
def optimize_command(request: OptimizeRequest) -> Status:
    """Move the nuclei of the molecule in FILE to a state's minimum, or to a crossing.

    Without --basis it takes the accurate recipe. The nuclei then follow the state-averaged CASSCF
    energy, and the energies at the two ends get NEVPT2.

    With --json PATH, each step is saved, and a rerun resumes from that file.
    """
    outputs = Outputs(request, Kind.SEARCH, xyz=request.xyz, trajectory=request.trajectory)
    is_saved = request.json not in (None, STANDARD_OUTPUT) and not is_stream(str(request.json))
    with progress_bar():
        from qiskit_excited.workflows.geometries.optimize import optimize_geometry

        result = optimize_geometry(
            request.file,
            request.state,
            crossing=request.crossing,
            max_steps=request.max_steps,
            path=request.json if is_saved else None,
            **request.molecule.given() | SolveOptions.among(request.flags),
        )
    trajectory = partial(result.save_xyz, trajectory=True)
    is_written = outputs.write(result, xyz=result.save_xyz, trajectory=trajectory, plot=result.plot)
    if result.stopped == INTERRUPTED or not is_written:
        return Status.FAILED
    return Status.DONE if result.converged and not result.doubts else Status.NOT_CONVERGED
