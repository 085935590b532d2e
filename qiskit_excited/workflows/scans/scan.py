"""`scan`: the lowest states along a series of geometries."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

from qiskit_nature.second_q.problems import ElectronicStructureProblem, LatticeModelProblem

from qiskit_excited.circuits.checks import check_numbers
from qiskit_excited.core.checks import check_callback, check_count, check_flag
from qiskit_excited.core.diagnostics import Code, Severity, report
from qiskit_excited.core.errors import (
    ConvergenceWarning,
    DeviceError,
    ExcitedStatesError,
    ExcitedStatesWarning,
    InputError,
    ShotBudgetError,
)
from qiskit_excited.core.meter import budget_shared
from qiskit_excited.fermions.system import checked_shape
from qiskit_excited.io.source import Source
from qiskit_excited.molecules.frames import Frame
from qiskit_excited.molecules.stretch import Stretch
from qiskit_excited.reports.files import PathLike
from qiskit_excited.reports.lock import sole_writer
from qiskit_excited.reports.scan_table import by_point
from qiskit_excited.results.scan import Scan
from qiskit_excited.solvers.base import Solver
from qiskit_excited.solvers.registry import DEFAULT_METHOD, METHODS
from qiskit_excited.solvers.request import MethodRequest, solver_class
from qiskit_excited.solvers.sqd.samples import read_samples
from qiskit_excited.workers.dispatch import check_executor, outcomes
from qiskit_excited.workflows.recipe import MOLECULE_OPTIONS, refinements_for, where_to_train
from qiskit_excited.workflows.reference import check_fci_size
from qiskit_excited.workflows.scans.chain import Chain, is_one_molecule, measured_once
from qiskit_excited.workflows.scans.loading import solvable_frames
from qiskit_excited.workflows.scans.point import journal_id, solve_point, uses_device
from qiskit_excited.workflows.scans.record import ScanRecord

_OPTIONS_OF_SOLVE = {
    "method",
    "multiplicity",
    "irrep",
    "nuclear_gradients",
    "mapper",
    "estimator",
    "sampler",
    "seed",
    "optimize_orbitals",
    "correction",
    "train",
    "target_error",
    "refit",
}
_DEFAULTS: dict[str, Any] = {"method": DEFAULT_METHOD, "seed": 0}
_NO_OVERLAPS_WARNING = (
    "states are followed by spin and irrep alone: overlaps need states that the default simulator "
    "found, and problems from load_problem with the same atoms and basis"
)
_REMARK = Code("scan-remark", "{text}")
_UNCONVERGED = Code("scan-unconverged", "{text}", Severity.UNCONVERGED)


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
    name, is_file = "Point", isinstance(problems, str | os.PathLike)
    molecule = {n: options.pop(n) for n in MOLECULE_OPTIONS if is_file and n in options}
    _solver_type(options)
    with sole_writer(path):
        if isinstance(problems, str | os.PathLike):
            problems, name = solvable_frames(
                problems, stretch, molecule, check_count("k", k), options
            )
        elif stretch is not None:
            raise InputError("stretch needs a file or a geometry, and not a list of problems")
        frames = checked_frames(problems, coordinates)
        is_numbered = [frame.coordinate for frame in frames] == list(range(len(frames)))
        if stretch is None or coordinates is not None:
            name = "Point" if is_numbered else "Coordinate"
        options = options_for(frames, options)
        record = ScanRecord(frames, name, shared_options(frames, k, exact, options), path)
        record.use_journal(journal_id(options))
        return solve_pending_points(record, k, exact, options, executor, callback)


def checked_frames(
    problems: Iterable[ElectronicStructureProblem | Frame], coordinates: Sequence[float] | None
) -> list[Frame]:
    """The points as frames, each with a coordinate."""
    if not isinstance(problems, Iterable):
        raise InputError(
            f"problems must be a file or a list of problems, not {type(problems).__name__}"
        )
    frames = [item if isinstance(item, Frame) else Frame("", None, item) for item in problems]
    if not frames:
        raise InputError("problems is empty")
    for frame in frames:
        if isinstance(frame.problem, LatticeModelProblem):
            raise InputError("scan follows a molecule's states; call solve for each lattice model")
        if frame.error is None:
            checked_shape(frame.problem)
    values: Any = [frame.coordinate for frame in frames] if coordinates is None else coordinates
    if coordinates is None and None in values:
        values = range(len(frames))
    values = check_numbers("coordinates", values)
    if values.shape != (len(frames),):
        raise InputError(f"coordinates must hold one number for each of the {len(frames)} points")
    return [replace(frame, coordinate=float(x)) for frame, x in zip(frames, values, strict=True)]


def options_for(frames: Sequence[Frame], options: Mapping[str, Any]) -> dict[str, Any]:
    """The options with which every point is solved."""
    problems = [frame.problem for frame in frames if frame.problem is not None]
    if not problems:
        raise next(frame.error for frame in frames if frame.error)
    options = dict(options)
    if options.get("samples") is not None:
        # Read once, so that workers need no file, and the record knows what the file held.
        width = 2 * checked_shape(problems[0])[1]
        masks, counts = (part.tolist() for part in read_samples(options["samples"], width))
        options["samples"] = {f"{mask:0{width}b}": n for mask, n in zip(masks, counts, strict=True)}
    return options


def shared_options(
    frames: Sequence[Frame], k: int, exact: bool, options: Mapping[str, Any]
) -> dict[str, Any]:
    """The options that a rerun must share, with the defaults and what the model implies."""
    given = _DEFAULTS | {name: value for name, value in options.items() if value is not None}
    shared = {"k": check_count("k", k), "exact": check_flag("exact", exact), **given}
    problems = [frame.problem for frame in frames if frame.problem is not None]
    only_samples = METHODS[given["method"]].only_samples
    train = where_to_train(
        shared.pop("train", None), given.get("estimator"), only_samples=only_samples
    )
    if train == "simulator":
        shared["train"] = train
        if options.get("method") is None and uses_device(options):
            shared["method"] = "automatic"
    if exact and only_samples:
        check_fci_size(min(problems, key=lambda problem: checked_shape(problem)[1]))
    request = MethodRequest(
        given["method"], _solver_type(options), k, None, None, None, given.get("estimator"),
        given.get("sampler"), 0, _solver_options(options), train, given.get("target_error"),
    )  # fmt: skip
    is_optimized, correction = refinements_for(
        request, problems[0], shared.pop("optimize_orbitals", None), shared.pop("correction", None),
        nuclear_gradients=bool(given.get("nuclear_gradients")),
    )  # fmt: skip
    implied = {"optimize_orbitals": is_optimized, "correction": correction}
    return shared | {name: value for name, value in implied.items() if value}


def _solver_options(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name not in _OPTIONS_OF_SOLVE}


def _solver_type(options: Mapping[str, Any]) -> type[Solver]:
    """The method's class, once it is known to take these options."""
    return solver_class(options.get("method") or DEFAULT_METHOD, _solver_options(options))


def solve_pending_points(
    record: ScanRecord,
    k: int,
    exact: bool,
    options: dict[str, Any],
    executor: Executor | None,
    callback: Callable[[int, int], None] | None,
) -> Scan:
    """Solve the points that a record lacks. If no point is finished, raise the cause."""
    check_callback(callback)
    check_executor(executor)
    if executor is not None and uses_device(options):
        raise InputError("a device solves one point at a time, so executor cannot be used with it")
    job = partial(solve_point, k=k, exact=exact, options=options)
    is_chained = record.run["options"].get("optimize_orbitals") and is_one_molecule(record)
    if is_chained and uses_device(options) and record.run["options"].get("train") == "simulator":
        local: dict[str, Any] = {n: options.get(n) for n in ("multiplicity", "irrep")}
        local |= {"optimize_orbitals": True, "correction": "none"}
        solved = measured_once(record, partial(job, exact=False, options=local), job)
    elif is_chained:
        solved = Chain(record, job, executor, is_paid=uses_device(options)).outcomes()
    else:
        solved = outcomes(
            {i: partial(job, record.frames[i].problem) for i in record.pending}, executor
        )
    errors: list[BaseException] = [frame.error for frame in record.frames if frame.error]

    def count_unsolved() -> int:
        return len(record.pending)

    def report_progress() -> None:
        if callback is not None:
            callback(len(record.frames) - count_unsolved(), len(record.frames))

    try:
        report_progress()
        with closing(solved) as finished, budget_shared(count_unsolved):
            for index, outcome in finished:
                if isinstance(outcome, DeviceError):
                    raise outcome  # the remaining points would fail on the same device
                if isinstance(outcome, Exception):
                    errors.insert(0, outcome)
                    record.fail(index, _one_line(outcome))
                elif outcome.spectrum.stopped:
                    raise _stopping_error(outcome.spectrum.stopped)
                else:
                    record.add(index, outcome)
                report_progress()
    except (KeyboardInterrupt, DeviceError) as stop:
        record.stop = stop
    finally:
        record.save()
    result = record.result()
    if not result._finished:
        raise record.stop or errors[0]
    for category, message in _warnings(result, k):
        report((_UNCONVERGED if category is ConvergenceWarning else _REMARK)(text=message))
    return result


def _stopping_error(reason: str) -> BaseException:
    """The exception that stopped `solve`. Its point may lack a state, so it is not kept."""
    return KeyboardInterrupt() if reason == "interrupted" else ShotBudgetError(reason)


def _one_line(error: Exception) -> str:
    kind = "" if isinstance(error, ExcitedStatesError) else f"{type(error).__name__}: "
    return " ".join(f"{kind}{error}".split())


def _warnings(result: Scan, k: int) -> Iterator[tuple[type[Warning], str]]:
    remarks = {index: point.run.get("warnings", ()) for index, point in result._finished.items()}
    for message in by_point(remarks):
        yield ExcitedStatesWarning, message
    for index, point in result._finished.items():
        if len(point.states) < k:
            yield ConvergenceWarning, f"point {index} has {len(point.states)} of {k} states"
        for rank, state in enumerate(point._with_ground, -(point.ground_state is not None)):
            if not state.converged:
                name = "the ground state" if rank < 0 else f"state {rank}"
                yield ConvergenceWarning, f"point {index}: {name} did not converge: {state.doubt}"
    for index, cause in result.failures.items():
        yield ExcitedStatesWarning, f"point {index} failed: {cause}"
    if result.followed_by == "labels":
        yield ExcitedStatesWarning, _NO_OVERLAPS_WARNING
    if result.stopped:
        counts = f"{len(result._finished)} of {len(result.points)}"
        yield ExcitedStatesWarning, f"stopped early with {counts} points: {result.stopped}"
