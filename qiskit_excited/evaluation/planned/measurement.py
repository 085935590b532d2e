"""A planned measurement from start to end: circuits, a pilot run, and then the main run."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from itertools import tee
from typing import Any, NamedTuple

import numpy as np

from qiskit_excited.core.errors import DeviceError, InputError, ShotBudgetError
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.core.meter import Meter, Samples
from qiskit_excited.core.progress import report_stage
from qiskit_excited.evaluation.planned.forecast import check_budget, check_noise
from qiskit_excited.evaluation.planned.planner import Goal, Planner, Run
from qiskit_excited.evaluation.planned.preparation import (
    Preparation,
    Subject,
    best_of,
    candidates,
    expected_errors,
    needs_shots,
)

# In nine of ten runs, the largest error of a few gaps stays within about this many of those that
# the noiseless circuits suggest.
_STANDARD_ERRORS = 2.5
# A small pilot can miss some noise. An error this many times the target gets one more run.
_TOP_UP_ABOVE = 1.1
# A raised cap that adds less than this share of the shots gains under a tenth, and gets no job.
_LEAST_ADDED_SHARE = 0.2
_HELD_BACK = "max_minutes, max_shots or the account's allowance held them back"


class Measured(NamedTuple):
    """For each subject, how it was prepared, and its strings' values in the rows of `Estimates`.

    Attributes:
        shortfall: Why the shots that the target needs were not taken, if that is known.
    """

    preparations: list[Preparation]
    values: list[np.ndarray]
    shots: int
    shortfall: str | None = None


def measure(
    subjects: Sequence[Subject],
    goal: Goal,
    meter: Meter,
    rng: np.random.Generator,
) -> Measured:
    """Prepare the subjects and measure them.

    Raises:
        ShotBudgetError: The budget is too small for the goal, or the result would be noise.
    """
    if not any(needs_shots(subject, meter) for subject in subjects):
        preparations = [next(candidates(subject, meter)) for subject in subjects]
        return Measured(preparations, [np.zeros((1, 0))] * len(subjects), 0)

    decided = cache(lambda: _best_planner(subjects, goal, meter))

    def first_plan() -> dict[str, Any]:
        circuits = [each.to_json() for each in decided().preparations]
        return {"circuits": circuits, "run": decided().pilot()}

    plan = meter.planned(goal.key, first_plan)
    if decided.cache_info().currsize:
        planner = decided()
    else:
        pairs = zip(subjects, plan["circuits"], strict=True)
        planner = Planner(
            [Preparation.from_json(s, meter, stored) for s, stored in pairs], goal, meter
        )
    runs = [Run(*plan["run"])]

    def measure_last(name: str) -> list[Samples]:
        report_stage(f"Measuring: {name}")
        return planner.cells.measure(np.array(runs[-1].blocks), runs[-1].block_shots)

    samples = [measure_last("the pilot run")]
    runs.append(_planned_run(meter, goal, lambda: planner.main(runs[0], samples[0])))
    samples.append(measure_last("the main run"))
    shortfall = None
    while True:
        values = planner.cells.values(samples, rng)
        excess = _largest_std(planner.preparations, values, goal) / (goal.target_error or np.inf)
        if excess <= _TOP_UP_ABOVE and not runs[-1].postponed:
            break
        try:
            runs.append(_further_run(planner, runs, excess, goal, meter))
            samples.append(measure_last("further shots"))
        except (_NoFurtherRunError, ShotBudgetError) as refusal:
            shortfall = _HELD_BACK if isinstance(refusal, ShotBudgetError) else str(refusal) or None
            break
    if goal.is_default and shortfall == _HELD_BACK:
        shortfall = None  # it asks for no more than the budget allows
    if shortfall:
        meter.note_cut_short()
    shots = sum(int(run.shots.sum()) for run in runs[: len(samples)])
    return Measured(planner.preparations, values, shots, shortfall)


class _NoFurtherRunError(Exception):
    """The measurement ends short of its target. There is a message if the budget is the cause."""


def _planned_run(meter: Meter, goal: Goal, decide: Callable[[], Run]) -> Run:
    return Run(*meter.planned(goal.key, lambda: {"run": decide()})["run"])


def _further_run(planner: Planner, runs: list[Run], excess: float, goal: Goal, meter: Meter) -> Run:
    """The one that a journal holds, or one more after the main run or after a cap was raised."""
    shots, is_capped = sum(run.shots.sum() for run in runs), runs[-1].is_capped

    def decide() -> Run:
        try:
            run = planner.top_up(runs, excess)
        except ShotBudgetError:
            raise
        except (InputError, DeviceError) as error:  # a journal replays without an account
            raise _NoFurtherRunError(f"none could be added: {error}") from error
        if is_capped and run.is_capped and run.shots.sum() < _LEAST_ADDED_SHARE * shots:
            raise _NoFurtherRunError(_HELD_BACK)
        return run

    recorded = meter.next_decisions()
    if recorded is not None and set(recorded) == {"run"}:  # a pilot run's also has the circuits
        return _planned_run(meter, goal, decide)
    if runs[-1].postponed and recorded is None:
        return _planned_run(meter, goal, decide)
    has_topped_up = sum(not run.postponed for run in runs) > 2
    if not is_capped and (has_topped_up or recorded is not None):
        raise _NoFurtherRunError
    if is_capped and not meter.is_cap_raised():
        raise _NoFurtherRunError(_HELD_BACK)
    if recorded is not None:
        raise _NoFurtherRunError(
            "an earlier cap held them back, and a journal can add shots only to its last "
            "measurement; give this run a new journal"
        )
    return _planned_run(meter, goal, decide)


def _largest_std(preparations: list[Preparation], values: list[np.ndarray], goal: Goal) -> float:
    pairs = zip(preparations, values, strict=True)
    energies = sum(rows @ each.coefficients[:, 1:].T for each, rows in pairs)
    return float(Estimates(energies @ goal.results.T).stds.max())


def _best_planner(subjects: Sequence[Subject], goal: Goal, meter: Meter) -> Planner:
    """Choose the circuits, and whether ZNE is worth its shots. Refuse to waste them."""
    # The first request chooses the chip's qubits, so it must be that of the widest state.
    meter.couplings(max(subject.tapering.width for subject in subjects))
    fitted = [iter(tee(candidates(subject, meter), 3)) for subject in subjects]

    def planner_of(**folding: Any) -> Planner:
        growing = [(replace(each, **folding) for each in next(copies)) for copies in fitted]
        pairs = zip(growing, subjects, strict=True)
        return Planner([best_of(*pair, meter, goal.accuracy) for pair in pairs], goal, meter)

    def gap_error(planner: Planner) -> float:
        systematic = expected_errors(planner.preparations, goal.gaps, meter, is_cautious=False)
        return float(systematic.max()) + _STANDARD_ERRORS * planner.expected_std

    best = planner_of()
    # ZNE needs over twice the shots. Where they are short, its noise may outweigh what it removes.
    if best.is_short_of_shots and any(len(p.noise_factors(meter)) > 1 for p in best.preparations):
        best = min(best, planner_of(is_wide=True), planner_of(extrapolates=False), key=gap_error)
    check_budget(best, goal, meter)
    check_noise(best, goal, meter)
    return best
