"""`scan`: the lowest states along a series of geometries."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

from qiskit_nature.second_q.problems import ElectronicStructureProblem, LatticeModelProblem

from qiskit_excited.core.checks import check_callback, check_count, check_flag, check_numbers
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
from qiskit_excited.molecules.frames import Frame
from qiskit_excited.solvers.request import solver_class
from qiskit_excited.workers.dispatch import check_executor, outcomes
from qiskit_excited.workflows.reports.files import PathLike
from qiskit_excited.workflows.scans.chain import chained_outcomes, is_one_molecule
from qiskit_excited.workflows.scans.point import solve_point, uses_device
from qiskit_excited.workflows.scans.record import ScanRecord
from qiskit_excited.workflows.scans.result import Scan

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
}
_DEFAULTS: dict[str, Any] = {"method": "adapt-vqd", "seed": 0}
_NO_OVERLAPS_WARNING = (
    "states are followed by spin and irrep alone: overlaps need the default simulator, and "
    "problems from load_problem with the same atoms and basis"
)


def scan(
    problems: Iterable[ElectronicStructureProblem | Frame],
    k: int = 4,
    *,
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
        problems: Problems in order along the path, or the frames that ``load_problems`` gives.
        k: How many states to find at each point.
        coordinates: A number for each point; by default a stretched bond's length, or the index.
        executor: Any ``concurrent.futures.Executor``, to solve points in parallel.
        path: A JSON file to which points are saved as they finish. A rerun resumes from it.
        exact: Whether to give each state its ``exact_energy``, from FCI.
        callback: Called as ``callback(done, total)`` at the start and after each point.
        options: Passed to `solve`. With ``optimize_orbitals``, each point starts from its
            neighbour's orbitals and all average the same states, so they are solved one at a time.

    Returns:
        The spectrum of each point, and the curves that the states form.

    Raises:
        InputError: An argument cannot be used, or ``path`` holds anything but this scan.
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
    frames = checked_frames(problems, coordinates)
    name = "Point" if [f.coordinate for f in frames] == list(range(len(frames))) else "Coordinate"
    record = ScanRecord(frames, name, checked_options(k, exact, options), path)
    return solve_pending_points(record, k, exact, options, executor, callback)


def checked_frames(
    problems: Iterable[ElectronicStructureProblem | Frame], coordinates: Sequence[float] | None
) -> list[Frame]:
    """The points as frames, each with a coordinate."""
    if isinstance(problems, str) or not isinstance(problems, Iterable):
        raise InputError(f"problems must be a list of problems, not {type(problems).__name__}")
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


def checked_options(k: int, exact: bool, options: Mapping[str, Any]) -> dict[str, Any]:
    """Check the options, and return those that a rerun must share, with defaults filled in."""
    given = _DEFAULTS | {name: value for name, value in options.items() if value is not None}
    solver_class(given["method"], {n: v for n, v in options.items() if n not in _OPTIONS_OF_SOLVE})
    return {"k": check_count("k", k), "exact": check_flag("exact", exact), **given}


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
    if options.get("optimize_orbitals") and is_one_molecule(record):
        solved = chained_outcomes(record, job, executor)
    else:
        solved = outcomes(
            {i: partial(job, record.frames[i].problem) for i in record.pending}, executor
        )
    errors: list[BaseException] = [frame.error for frame in record.frames if frame.error]
    messages: list[str] = []

    def count_unsolved() -> int:
        return len(record.frames) - record.num_finished - len(record.failures)

    def report_progress() -> None:
        if callback is not None:
            callback(record.num_finished + len(record.failures), len(record.frames))

    try:
        report_progress()
        with closing(solved) as finished, budget_shared(count_unsolved):
            for index, outcome in finished:
                if isinstance(outcome, DeviceError):
                    raise outcome  # the remaining points would fail on the same device
                if isinstance(outcome, Exception):
                    errors.insert(0, outcome)
                    record.failures[index] = _one_line(outcome)
                elif outcome.spectrum.stopped:
                    raise _stopping_error(outcome.spectrum.stopped)
                else:
                    messages += outcome.remarks
                    record.add(index, outcome)
                report_progress()
    except (KeyboardInterrupt, DeviceError) as stop:
        record.stop = stop
    finally:
        record.save()
    if not record.num_finished:
        raise record.stop or errors[0]
    result = record.result()
    for category, message in _warnings(result, k, messages):
        warnings.warn(message, category, stacklevel=3)
    return result


def _stopping_error(reason: str) -> BaseException:
    """The exception that stopped `solve`. Its point may lack a state, so it is not kept."""
    return KeyboardInterrupt() if reason == "interrupted" else ShotBudgetError(reason)


def _one_line(error: Exception) -> str:
    kind = "" if isinstance(error, ExcitedStatesError) else f"{type(error).__name__}: "
    return " ".join(f"{kind}{error}".split())


def _warnings(result: Scan, k: int, messages: list[str]) -> Iterator[tuple[type[Warning], str]]:
    for message in dict.fromkeys(messages):
        yield ExcitedStatesWarning, message
    for index, point in result._finished.items():
        if len(point.states) < k:
            yield ConvergenceWarning, f"point {index} has {len(point.states)} of {k} states"
    for index, rank, _, state in result._as_curves().states:
        if not state.converged:
            yield (
                ConvergenceWarning,
                f"point {index}: state {rank} did not converge: {state.doubt}",
            )
    for index, cause in result.failures.items():
        yield ExcitedStatesWarning, f"point {index} failed: {cause}"
    if result.followed_by == "labels":
        yield ExcitedStatesWarning, _NO_OVERLAPS_WARNING
    if result.stopped:
        counts = f"{len(result._finished)} of {len(result.points)}"
        yield ExcitedStatesWarning, f"stopped early with {counts} points: {result.stopped}"
