"""`scan`: the lowest states along a series of geometries."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

from qiskit_excited.core.checks import check_count, check_numbers
from qiskit_excited.core.errors import (
    ConvergenceWarning,
    DeviceError,
    ExcitedStatesError,
    ExcitedStatesWarning,
    InputError,
    ShotBudgetError,
)
from qiskit_excited.evaluation.devices import backend_of
from qiskit_excited.fermions.system import checked_shape
from qiskit_excited.molecules.frames import Frame
from qiskit_excited.workflows.reports.files import PathLike
from qiskit_excited.workflows.scans.point import solve_point
from qiskit_excited.workflows.scans.record import ScanRecord
from qiskit_excited.workflows.scans.result import Scan
from qiskit_excited.workflows.solve import solver_class
from qiskit_excited.workflows.workers.dispatch import outcomes

_OPTIONS_OF_SOLVE = {"method", "multiplicity", "irrep", "mapper", "estimator", "sampler", "seed"}
_DEFAULTS: dict[str, Any] = {"method": "adapt-vqd", "seed": 0}
_BY_LABELS = (
    "states are followed by spin and irrep alone: overlaps need the default simulator, and "
    "problems from load_problem with the same atoms and basis"
)


def scan(
    problems: Iterable[Any],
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

    A point that fails is reported and costs no other. Ctrl-C, a shot budget or a device's failure
    returns the points finished so far, with ``stopped`` set.

    Args:
        problems: Problems in order along the path, or the frames that ``load_problems`` gives.
        k: How many states to find at each point.
        coordinates: A number for each point; by default a stretched bond's length, or the index.
        executor: Any ``concurrent.futures.Executor``, to solve points side by side.
        path: A JSON file to which points are saved as they finish. A rerun goes on from it.
        exact: Whether to give each state its ``exact_energy``, from FCI.
        callback: Called with the number of points done and the total: first, and after each.
        options: Passed to `solve`.

    Raises:
        InputError: An argument cannot be used, or ``path`` holds anything but this scan.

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
    record = ScanRecord(frames, name, defining_options(k, exact, options), path)
    return complete(record, k, exact, options, executor, callback)


def checked_frames(problems: Iterable[Any], coordinates: Sequence[float] | None) -> list[Frame]:
    """The points as frames, each with a coordinate."""
    if isinstance(problems, str) or not isinstance(problems, Iterable):
        raise InputError(f"problems must be a list of problems, not {type(problems).__name__}")
    frames = [item if isinstance(item, Frame) else Frame("", None, item) for item in problems]
    if not frames:
        raise InputError("problems is empty")
    for frame in frames:
        if frame.error is None:
            checked_shape(frame.problem)
    places: Any = [frame.coordinate for frame in frames] if coordinates is None else coordinates
    if coordinates is None and None in places:
        places = range(len(frames))
    places = check_numbers("coordinates", places)
    if places.shape != (len(frames),):
        raise InputError(f"coordinates must hold one number for each of the {len(frames)} points")
    return [replace(frame, coordinate=float(x)) for frame, x in zip(frames, places, strict=True)]


def defining_options(k: int, exact: bool, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that a rerun must share, once they are known to be usable."""
    given = _DEFAULTS | {name: value for name, value in options.items() if value is not None}
    solver_class(given["method"], {n: v for n, v in options.items() if n not in _OPTIONS_OF_SOLVE})
    return {"k": check_count("k", k), "exact": bool(exact), **given}


def complete(
    record: ScanRecord,
    k: int,
    exact: bool,
    options: dict[str, Any],
    executor: Executor | None,
    callback: Callable[[int, int], None] | None,
) -> Scan:
    """Solve the points that a record lacks. With none finished, raise what went wrong."""
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}; "
            "a Dask client gives one with get_executor()"
        )
    if executor is not None and backend_of(options.get("estimator")) is not None:
        raise InputError("a device takes one point at a time, so it cannot go with an executor")
    jobs = {
        i: partial(solve_point, record.frames[i].problem, k, exact, options) for i in record.pending
    }
    errors: list[BaseException] = [frame.error for frame in record.frames if frame.error]
    remarks: list[str] = []

    def report() -> None:
        if callback is not None:
            callback(record.num_finished + len(record.failures), len(record.frames))

    try:
        report()
        with closing(outcomes(jobs, executor)) as ended:
            for index, outcome in ended:
                if isinstance(outcome, DeviceError):
                    raise outcome  # the next points would only meet the same device
                if isinstance(outcome, Exception):
                    errors.insert(0, outcome)
                    record.failures[index] = _one_line(outcome)
                elif outcome.spectrum.stopped:
                    raise _stop(outcome.spectrum.stopped)
                else:
                    remarks += outcome.remarks
                    record.add(index, outcome)
                report()
    except (KeyboardInterrupt, DeviceError) as stop:
        record.stop = stop
    finally:
        record.save()
    if not record.num_finished:
        raise record.stop or errors[0]
    result = record.result()
    for category, message in _warnings(result, k, remarks):
        warnings.warn(message, category, stacklevel=3)
    return result


def _stop(reason: str) -> BaseException:
    """The exception that `solve` caught. A point cut short may lack a state, so it is not kept."""
    return KeyboardInterrupt() if reason == "interrupted" else ShotBudgetError(reason)


def _one_line(error: Exception) -> str:
    kind = "" if isinstance(error, ExcitedStatesError) else f"{type(error).__name__}: "
    return " ".join(f"{kind}{error}".split())


def _warnings(result: Scan, k: int, remarks: list[str]) -> Iterator[tuple[type[Warning], str]]:
    for remark in dict.fromkeys(remarks):
        yield ExcitedStatesWarning, remark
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
        yield ExcitedStatesWarning, _BY_LABELS
    if result.stopped:
        counts = f"{len(result._finished)} of {len(result.points)}"
        yield ExcitedStatesWarning, f"stopped early with {counts} points: {result.stopped}"
