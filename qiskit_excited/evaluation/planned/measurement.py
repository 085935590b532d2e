"""A planned measurement from start to end: circuits, a pilot run, and then the main run."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from qiskit_excited.core.errors import ExcitedStatesWarning, ShotBudgetError
from qiskit_excited.core.meter import Meter, Samples
from qiskit_excited.core.progress import report_stage
from qiskit_excited.evaluation.planned.allocation import best_shares, largest_error, whole_blocks
from qiskit_excited.evaluation.planned.cells import Cells
from qiskit_excited.evaluation.planned.preparation import Preparation, Subject, prepared
from qiskit_excited.evaluation.primitives.estimator_job import FINAL_SHOT_FACTOR

# The estimates and the shares depend on each other, and settle in this many turns.
_TURNS = 4
_PILOT_SHARE = 0.05
# The plan aims this far below the target, since the errors that it reports are estimates too.
_AIM = 0.93
# Without a target, each basis is worth the shots of a final measurement, up to this many bases.
_MAX_PAID_BASES = 50
# Cells get whole blocks of shots. More blocks follow the shares better, but take longer to load.
_BLOCKS_PER_CELL, _MIN_BLOCKS, _MANY_BLOCKS = 6, 128, 6000
# A block is split evenly among four randomisations of the twirling.
_BLOCK_MULTIPLE, _MIN_BLOCK_SHOTS = 4, 16
# Even where nothing caps a run, it takes no more shots than these, which are 7 hours of a device.
_MAX_SHOTS = 1e8


class Goal(NamedTuple):
    """What a measurement is to reach.

    Attributes:
        results: The combinations of the energies, one to a row, whose errors matter.
        target_error: The largest standard error that any of them may have; None sets no aim.
        accuracy: A circuit with less error of its own needs no more gates.
        key: Numbers by which a journal tells this problem from another.
    """

    results: np.ndarray
    target_error: float | None
    accuracy: float
    key: Sequence[float]


class Measured(NamedTuple):
    """For each subject, how it was prepared, and its strings' values in the rows of `Estimates`."""

    preparations: list[Preparation]
    values: list[np.ndarray]
    shots: int


class _Run(NamedTuple):
    """The blocks of each cell in one call of the meter."""

    blocks: list[int]
    block_shots: int

    @property
    def shots(self) -> np.ndarray:
        return np.array(self.blocks) * self.block_shots


def measure(
    subjects: Sequence[Subject],
    goal: Goal,
    meter: Meter,
    rng: np.random.Generator,
    forewarn: Callable[[Sequence[Preparation]], None],
) -> Measured:
    """Prepare the subjects and measure them. ``forewarn`` sees the circuits before any shot.

    Raises:
        ShotBudgetError: The budget is too small to measure every basis.
    """
    if not any(subject.tapering.width for subject in subjects):
        preparations = [prepared(subject, meter, goal.accuracy) for subject in subjects]
        return Measured(preparations, [np.zeros((1, 0))] * len(subjects), 0)

    @cache
    def decided() -> tuple[list[Preparation], _Planner]:
        # The widest comes first, and so chooses the chip's qubits.
        meter.couplings(max(subject.tapering.width for subject in subjects))
        chosen = [prepared(subject, meter, goal.accuracy) for subject in subjects]
        forewarn(chosen)
        return chosen, _Planner(Cells(chosen, goal.results, meter), chosen, goal, meter)

    def first_plan() -> dict[str, Any]:
        chosen, planner = decided()
        return {"circuits": [each.to_json() for each in chosen], "run": planner.pilot()}

    plan = meter.planned(goal.key, first_plan)
    if decided.cache_info().currsize:
        preparations, planner = decided()
    else:
        pairs = zip(subjects, plan["circuits"], strict=True)
        preparations = [Preparation.from_json(subject, meter, stored) for subject, stored in pairs]
        planner = _Planner(Cells(preparations, goal.results, meter), preparations, goal, meter)
    pilot = _Run(*plan["run"])
    report_stage("Measuring: the pilot run")
    first = planner.cells.measure(np.array(pilot.blocks), pilot.block_shots)
    main = _Run(*meter.planned(goal.key, lambda: {"run": planner.main(pilot, first)})["run"])
    report_stage("Measuring: the main run")
    second = planner.cells.measure(np.array(main.blocks), main.block_shots)
    shots = int(pilot.shots.sum() + main.shots.sum())
    return Measured(preparations, planner.cells.values([first, second], rng), shots)


class _Planner:
    """Decides how many shots each cell gets in the two runs."""

    def __init__(
        self, cells: Cells, preparations: Sequence[Preparation], goal: Goal, meter: Meter
    ) -> None:
        self.cells, self._goal, self._meter = cells, goal, meter
        self._num_bases = sum(len(p.tomography.bases.x) for p in preparations if p.shallow.width)
        self._shares: np.ndarray | None = None

    def pilot(self) -> _Run:
        """A small share of the shots that the noiseless circuits suggest."""
        shares = self._expected_shares()
        affordable = self._affordable(num_calls=2, num_cells=len(self.cells) + 1)
        total = min(self._wanted(self.cells.costs(shares), shares), affordable)
        block_shots = _block_shots(total, len(self.cells))
        spare = affordable - len(self.cells) * _MIN_BLOCK_SHOTS
        count = max(1, int(min(_PILOT_SHARE * total, spare) / block_shots))
        blocks = whole_blocks(shares, count, np.zeros(len(shares), dtype=int))
        return _Run(blocks.tolist(), block_shots)

    def main(self, pilot: _Run, samples: Sequence[Samples]) -> _Run:
        """The rest, by the variances that the pilot has found."""
        costs = self.cells.costs(self._expected_shares(), samples)
        shares, least = best_shares(costs), (pilot.shots == 0).astype(int)
        spent, affordable = pilot.shots.sum(), self._affordable(1, max(least.sum(), 1))
        wanted = total = self._wanted(costs, shares)
        for _ in range(_TURNS):  # whole blocks fall a little short of the best shares
            available = min(max(total - spent, (least.sum() + 1) * _MIN_BLOCK_SHOTS), affordable)
            block_shots = _block_shots(available, len(shares))
            lacking = np.maximum(shares * (spent + available) - pilot.shots, 0)
            count = max(int(available / block_shots), 1)
            run = _Run(whole_blocks(lacking, count, least).tolist(), block_shots)
            error, target = largest_error(costs, pilot.shots + run.shots), self._goal.target_error
            if target is None or error <= _AIM * target or available >= affordable:
                break
            total = max(total, spent + available) * 1.01 * (error / (_AIM * target)) ** 2
        if target is not None and error > target and wanted > spent + affordable:
            warnings.warn(
                f"the budget allows a standard error of about {error:.2g}, and not "
                f"target_error={target:g}, which would take {wanted / (spent + affordable):.1f} "
                "times the shots",
                ExcitedStatesWarning,
                stacklevel=2,
            )
        return run

    def _expected_shares(self) -> np.ndarray:
        if self._shares is None:
            report_stage("Sharing out the shots")
            shares = np.full(len(self.cells), 1 / len(self.cells))
            for _ in range(_TURNS):
                shares = best_shares(self.cells.costs(shares))
            self._shares = shares
        return self._shares

    def _wanted(self, costs: np.ndarray, shares: np.ndarray) -> float:
        if self._goal.target_error is None:
            bases = min(self._num_bases, _MAX_PAID_BASES)
            return FINAL_SHOT_FACTOR * self._meter.default_shots * bases
        return (largest_error(costs, shares) / (_AIM * self._goal.target_error)) ** 2

    def _affordable(self, num_calls: int, num_cells: int) -> float:
        shots = self._meter.affordable_shots(self.cells.circuits, num_calls)
        if shots < (needed := num_cells * _MIN_BLOCK_SHOTS):
            raise ShotBudgetError(
                f"The measurement needs at least {needed:,} shots, but max_shots, max_minutes or "
                f"the account's allowance leaves room for only {max(int(shots), 0):,}."
            )
        return min(shots, _MAX_SHOTS)


def _block_shots(total: float, num_cells: int) -> int:
    count = min(max(_BLOCKS_PER_CELL * num_cells, _MIN_BLOCKS), max(_MANY_BLOCKS, 1.5 * num_cells))
    return max(_BLOCK_MULTIPLE * math.floor(total / count / _BLOCK_MULTIPLE), _MIN_BLOCK_SHOTS)
