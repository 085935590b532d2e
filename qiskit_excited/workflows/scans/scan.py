"""`scan`: the lowest states along a series of geometries."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from qiskit_excited.circuits.checks import check_numbers
from qiskit_excited.core.checks import check_callback, check_dimension, check_flag
from qiskit_excited.core.diagnostics import Diagnostic, Severity, report
from qiskit_excited.core.errors import DeviceError, InputError
from qiskit_excited.core.options import takes
from qiskit_excited.core.orbitals import ActiveSpace
from qiskit_excited.core.progress import report_stage
from qiskit_excited.core.resources import budget_shared
from qiskit_excited.evaluation.devices import takes_shots
from qiskit_excited.fermions.nature import checked_space
from qiskit_excited.molecules.frames import Frame, SpaceFrame, load_frames
from qiskit_excited.molecules.options import MoleculeOptions
from qiskit_excited.reports.files import PathLike, sole_writer
from qiskit_excited.results.scan import Scan
from qiskit_excited.solvers.options import SolveOptions
from qiskit_excited.solvers.sqd.samples import read_samples
from qiskit_excited.workers.dispatch import check_executor, outcomes
from qiskit_excited.workflows import recipe
from qiskit_excited.workflows.reference import check_fci_size
from qiskit_excited.workflows.scans.chain import is_one_molecule, solve_in_turn
from qiskit_excited.workflows.scans.identity import shared_options
from qiskit_excited.workflows.scans.point import primitive_of
from qiskit_excited.workflows.scans.record import ScanRecord

if TYPE_CHECKING:
    from qiskit_nature.second_q.problems import ElectronicStructureProblem

    from qiskit_excited.io.source import Source
    from qiskit_excited.molecules.frames import Stretch


@takes(MoleculeOptions, without=("states",))
@takes(SolveOptions, without=("num_particles",))
def scan(
    problems: Source | Iterable[ElectronicStructureProblem | Frame],
    k: int = 4,
    *,
    stretch: Stretch | None = None,
    coordinates: Sequence[float] | None = None,
    executor: Executor | None = None,
    path: PathLike | None = None,
    exact: bool = False,
    callback: Callable[[int, int], None] | None = None,
    **options: Any,
) -> Scan:
    """Find the k lowest states of each problem, and follow them from one to the next.

    A point that fails is reported, and the others are still solved. After Ctrl-C, an exhausted
    shot budget or a device's failure, the finished points are returned with ``stopped`` set.

    Args:
        problems: A file or a geometry string, which gets the accurate recipe unless ``basis`` is
            named. Or problems in order along the path, or the frames that ``load_problems`` gives.
        k: How many states to find at each point.
        stretch: For a file of one geometry, (atom_i, atom_j, start, stop, points), with atoms
            counted from 1.
        coordinates: A number for each point; by default a stretched bond's length, or the index.
        executor: Any ``concurrent.futures.Executor``, to solve points in parallel.
        path: A JSON file to which points are saved as they finish. A rerun resumes from it.
        exact: Whether to give each state its ``exact_energy``, from FCI.
        callback: Called as ``callback(done, total)`` at the start and after each point.
        options: As for `solve`. With optimised orbitals, each point starts from its neighbour's
            and all average the same states, so they are solved one at a time.

    Returns:
        The spectrum of each point, and the curves that the states form.

    Raises:
        InputError: An argument cannot be used, or ``path`` holds anything but this scan, or
            another scan is saving to it.
        ExcitedStatesError: No point was finished. The error of one of the points is raised, such
            as an `SCFError` or a `DeviceError`.

    Example:
        >>> from qiskit_excited import load_problem
        >>> lengths = [0.5, 0.75, 1.0]
        >>> problems = [load_problem(f"H 0 0 0; H 0 0 {length}") for length in lengths]
        >>> result = scan(problems, k=2, coordinates=lengths)
        >>> result.terms
        ('1Ag', '3B1u')
        >>> result.curves[:, 0].round(4)
        array([-1.0552, -1.1371, -1.1012])
    """
    check_callback(callback)
    molecule, wanted = recipe.split(options | {"k": k})
    with sole_writer(path):
        if isinstance(problems, str | os.PathLike):
            qubits = recipe.chip_qubits(wanted)
            frames = solvable_frames(problems, stretch, molecule, wanted, k, qubits)
        elif stretch is not None or molecule.given():
            name = next(iter(molecule.given()), "stretch")
            raise InputError(f"{name} needs a file or a geometry, and not a list of problems")
        else:
            frames = _as_frames(problems)
        frames, name = with_coordinates(frames, coordinates, stretch, molecule)
        wanted, space = checked_options(frames, wanted, check_flag("exact", exact))
        record = ScanRecord(frames, name, shared_options(wanted, bool(exact), space), path)
        record.use_journal(wanted)
        return solve_pending_points(record, wanted, exact, check_executor(executor), callback)


def solvable_frames(
    source: Source,
    stretch: Stretch | None,
    molecule: MoleculeOptions,
    options: SolveOptions,
    least_states: int,
    qubits: int | None,
) -> list[SpaceFrame]:
    """The frames of a file or a stretch, refused as early as it is known that none can be solved.

    ``qubits`` are those of a chip that is to measure the states.
    """
    check_size = recipe.size_check(options)

    def check_space(space: ActiveSpace) -> None:
        check_size(space.num_orbitals, space.particles)
        check_dimension(least_states, recipe.with_available_states(options, space).k)

    def load(given: MoleculeOptions) -> list[SpaceFrame]:
        done = partial(report_stage, "Hartree-Fock")
        return load_frames(
            source, given, stretch, done, check_size=check_size, check_space=check_space
        )

    return recipe.loaded_for(load, molecule, options, qubits)


def _as_frames(problems: object) -> list[SpaceFrame]:
    from qiskit_nature.second_q.problems import LatticeModelProblem

    if not isinstance(problems, Iterable):
        kind = type(problems).__name__
        raise InputError(f"problems must be a file or a list of problems, not {kind}")
    frames = [item if isinstance(item, Frame) else Frame("", None, item) for item in problems]
    if not frames:
        raise InputError("problems is empty")
    if any(isinstance(frame.problem, LatticeModelProblem) for frame in frames):
        raise InputError("scan follows a molecule's states; call solve for each lattice model")
    return [
        SpaceFrame(f.label, f.coordinate, None if f.error else checked_space(f.problem), f.error)
        for f in frames
    ]


def with_coordinates(
    frames: Sequence[SpaceFrame],
    coordinates: Sequence[float] | None,
    stretch: Stretch | None,
    molecule: MoleculeOptions,
) -> tuple[list[SpaceFrame], str]:
    """The frames, each with a coordinate, and the name of that coordinate."""
    own, indices = [frame.coordinate for frame in frames], list(range(len(frames)))
    default = indices if None in own else own
    values = check_numbers("coordinates", default if coordinates is None else coordinates)
    if values.shape != (len(frames),):
        raise InputError(f"coordinates must hold one number for each of the {len(frames)} points")
    name = "Point" if values.tolist() == indices else "Coordinate"
    if stretch is not None and coordinates is None:
        name = f"Bond {stretch[0]}-{stretch[1]} ({molecule.unit or 'angstrom'})"
    return [f._replace(coordinate=float(x)) for f, x in zip(frames, values, strict=True)], name


def checked_options(
    frames: Sequence[SpaceFrame], options: SolveOptions, exact: bool
) -> tuple[SolveOptions, ActiveSpace]:
    """The options with which every point is solved, and the first active space."""
    if not (spaces := [frame.space for frame in frames if frame.space]):
        raise next(frame.error for frame in frames if frame.error)
    if exact and options.entry.only_samples:
        check_fci_size(min(spaces, key=lambda space: space.num_orbitals))
    if options.samples is not None:
        # Read once, so that workers need no file, and the record knows what the file held.
        width = 2 * spaces[0].num_orbitals
        pairs = zip(*(part.tolist() for part in read_samples(options.samples, width)), strict=True)
        options = replace(options, samples={f"{mask:0{width}b}": n for mask, n in pairs})
    return options, spaces[0]


def solve_pending_points(
    record: ScanRecord,
    options: SolveOptions,
    exact: bool,
    executor: Executor | None = None,
    callback: Callable[[int, int], None] | None = None,
) -> Scan:
    """Solve the points that a record lacks. If no point is finished, raise the cause."""
    if executor is not None and takes_shots(primitive_of(options)):
        raise InputError("a device solves one point at a time, so executor cannot be used with it")
    total = len(record.frames)

    def show_progress() -> None:
        report_stage("Solving points", done := total - len(record.pending), total)
        if callback is not None:
            callback(done, total)

    record.on_change = show_progress
    try:
        with budget_shared(lambda: len(record.pending)):
            show_progress()
            first = next(iter(record.spaces.values()))
            if recipe.resolved(options, first).optimize_orbitals and is_one_molecule(record):
                solve_in_turn(record, options, exact, executor)
            else:
                jobs = {index: record.job(index, options, exact) for index in record.pending}
                with closing(outcomes(jobs, executor)) as finished:
                    for index, outcome in finished:
                        record.add(index, outcome)
    except (KeyboardInterrupt, DeviceError) as stop:
        record.stop = stop
    finally:
        record.save()
    result = record.result()
    if not result._finished:
        raise record.stop or next(reversed(record.failures.values()))
    report(*_of_points(result), *result.diagnostics)
    return result


def _of_points(result: Scan) -> Iterator[Diagnostic]:
    """Each diagnostic of the points once, with its code, after its points unless all have it."""
    found = defaultdict(list)
    for index, point in result._finished.items():
        for diagnostic in point.diagnostics:
            found[diagnostic].append(index)
    for each, points in found.items():
        if len(points) == len(result._finished) and each.severity is not Severity.UNCONVERGED:
            yield each
        else:
            where = f"point{'s' * (len(points) > 1)} {', '.join(map(str, points))}"
            kind = replace(each.kind, template="{where}: {text}")
            yield Diagnostic(
                kind, None, {**each.values, "points": points, "where": where, "text": str(each)}
            )
