"""Decide how many shots each basis gets, in a pilot run and then in the main run."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qiskit_excited.core.errors import ShotBudgetError
from qiskit_excited.core.meter import DEFAULT_MINUTES, MAX_SHOTS, Meter, Samples, num_sharers
from qiskit_excited.core.progress import report_stage
from qiskit_excited.evaluation.planned.allocation import best_shares, largest_error, whole_blocks
from qiskit_excited.evaluation.planned.cells import Cells
from qiskit_excited.evaluation.planned.preparation import Preparation
from qiskit_excited.evaluation.primitives.estimator_job import FINAL_SHOT_FACTOR

# The estimates and the shares depend on each other, and settle in this many turns.
_TURNS = 4
_PILOT_SHARE = 0.05
# The plan aims this far below the target, since the errors that it reports are estimates too.
_AIM = 0.93
# Where no cap holds, the default target gets what a plan would take of the default one.
_DEFAULT_SECONDS = 0.9 * 60 * DEFAULT_MINUTES
# Without a target, each basis is worth the shots of a final measurement, up to this many bases.
_MAX_PAID_BASES = 50
# Cells get whole blocks of shots. More blocks follow the shares better, but take longer to load.
_BLOCKS_PER_CELL, _MIN_BLOCKS, _MANY_BLOCKS = 6, 128, 6000
# A block is split evenly among four randomisations of the twirling.
_BLOCK_MULTIPLE, _MIN_BLOCK_SHOTS = 4, 16


class Goal(NamedTuple):
    """What a measurement is to reach.

    Attributes:
        results: The combinations of the energies, one to a row, whose errors matter.
        gaps: Those of them whose systematic errors matter too.
        target_error: The largest standard error that any of them may have; None sets no aim.
        accuracy: A circuit with less error of its own needs no more gates.
        max_errors: A gap that is further off, without and with shot noise, means nothing.
        key: Numbers by which a journal tells this problem from another.
        is_in_hartree: Whether the energies are a molecule's.
        is_default: Whether the target is ours, and so yields to the budget.
        is_first: Whether no shot went into finding the states, so that a refusal loses nothing.
        scale: What turns an energy into the user's unit.
    """

    results: np.ndarray
    gaps: np.ndarray
    target_error: float | None
    accuracy: float
    max_errors: tuple[float, float]
    key: Sequence[float]
    is_in_hartree: bool = False
    is_default: bool = False
    is_first: bool = True
    scale: float = 1.0


class Run(NamedTuple):
    """The blocks of each cell in one call of the meter.

    Attributes:
        is_capped: Whether the budget allows no more.
        postponed: The shots of the plan that are left to the next run.
    """

    blocks: list[int]
    block_shots: int
    is_capped: bool = False
    postponed: int = 0

    @property
    def shots(self) -> np.ndarray:
        return np.array(self.blocks) * self.block_shots


class Planner:
    """Decides how many shots each cell gets in the pilot run and in those after it."""

    def __init__(self, preparations: list[Preparation], goal: Goal, meter: Meter) -> None:
        self.preparations, self.cells = preparations, Cells(preparations, goal.results, meter)
        self._goal, self._meter = goal, meter

    @property
    def is_short_of_shots(self) -> bool:
        """Whether the budget is expected to end the run before its target is reached."""
        return self._goal.target_error is not None and self.wanted_shots >= self.budget

    @property
    def expected_std(self) -> float:
        """The largest standard error that the noiseless circuits suggest."""
        return largest_error(self._expected_costs, self._expected_shares * self._expected_total)

    @cached_property
    def wanted_shots(self) -> float:
        """All that the noiseless circuits suggest, whatever the budget."""
        return self._wanted(self._expected_costs, self._expected_shares)

    @cached_property
    def budget(self) -> float:
        """The most shots that the whole measurement may take."""
        return self._affordable(num_calls=2, num_cells=len(self.cells) + 1)

    def pilot(self) -> Run:
        """A small share of the shots that the noiseless circuits suggest."""
        shares, total = self._expected_shares, self._expected_total
        block_shots = _block_shots(total, len(self.cells))
        spare = self.budget - len(self.cells) * _MIN_BLOCK_SHOTS
        count = max(1, int(min(_PILOT_SHARE * total, spare) / block_shots))
        blocks = whole_blocks(shares, count, np.zeros(len(shares), dtype=int))
        return Run(blocks.tolist(), block_shots)

    def main(self, pilot: Run, samples: Sequence[Samples]) -> Run:
        """The rest, by the variances that the pilot has found, as far as it is safe to send."""
        costs = self.cells.costs(self._expected_shares, samples)
        shares, least = best_shares(costs), (pilot.shots == 0).astype(int)
        spent = pilot.shots.sum()
        affordable = self._affordable(1, max(least.sum(), 1), spent)
        total = self._wanted(costs, shares)
        for _ in range(_TURNS):  # whole blocks fall a little short of the best shares
            available = min(max(total - spent, (least.sum() + 1) * _MIN_BLOCK_SHOTS), affordable)
            block_shots = _block_shots(available, len(shares))
            lacking = np.maximum(shares * (spent + available) - pilot.shots, 0)
            count = max(int(available / block_shots), 1)
            blocks = whole_blocks(lacking, count, least).tolist()
            run = Run(blocks, block_shots, is_capped=bool(available >= affordable))
            error, target = largest_error(costs, pilot.shots + run.shots), self._goal.target_error
            if target is None or error <= _AIM * target or run.is_capped:
                break
            total = max(total, spent + available) * 1.01 * (error / (_AIM * target)) ** 2
        if (first := self._meter.safe_shots(self.cells.circuits) / block_shots) < sum(blocks):
            now = whole_blocks(lacking, max(int(first), 1), least)
            postponed = (sum(blocks) - int(now.sum())) * block_shots
            return run._replace(blocks=now.tolist(), postponed=postponed)
        return run

    def top_up(self, runs: Sequence[Run], excess: float) -> Run:
        """More in proportion to the shots so far, whose error is ``excess`` times the target."""
        shots, last = np.sum([run.shots for run in runs], axis=0), runs[-1]
        wanted = last.postponed or shots.sum() * ((excess / _AIM) ** 2 - 1)
        available = min(wanted, self._affordable(1, 1, shots.sum()))
        block_shots = _block_shots(available, len(shots))
        blocks = whole_blocks(shots, max(int(available / block_shots), 1), np.zeros_like(shots))
        is_capped = available < wanted or (last.postponed and last.is_capped)
        return Run(blocks.tolist(), block_shots, is_capped=bool(is_capped))

    @cached_property
    def _expected_costs(self) -> np.ndarray:
        report_stage("Sharing out the shots")
        costs = self.cells.costs(np.ones(len(self.cells)))
        for _ in range(_TURNS - 1):
            costs = self.cells.costs(best_shares(costs))
        return costs

    @cached_property
    def _expected_shares(self) -> np.ndarray:
        return best_shares(self._expected_costs)

    @property
    def _expected_total(self) -> float:
        return min(self.wanted_shots, self.budget)

    def _wanted(self, costs: np.ndarray, shares: np.ndarray) -> float:
        if self._goal.target_error is None:
            bases = sum(len(p.tomography.bases.x) for p in self.preparations if p.is_measured)
            return FINAL_SHOT_FACTOR * self._meter.default_shots * min(bases, _MAX_PAID_BASES)
        ratio = largest_error(costs, shares) / (_AIM * self._goal.target_error)
        return min(ratio, MAX_SHOTS**0.5) ** 2 + 1

    def _affordable(self, num_calls: int, num_cells: int, spent: float = 0) -> float:
        others = num_sharers() - 1
        shots = self._meter.affordable_shots(self.cells.circuits, num_calls + 2 * others)
        shots = (shots + spent) / (1 + others) - spent
        if self._goal.is_default and not (self._meter.has_own_cap or self._meter.spends):
            shots = _DEFAULT_SECONDS / self._meter.shot_seconds(self.cells.circuits) - spent
        if shots < (needed := num_cells * _MIN_BLOCK_SHOTS):
            self._meter.note_cut_short()
            raise ShotBudgetError(
                f"The measurement needs at least {needed:,} shots, but max_shots, max_minutes or "
                f"the account's allowance leaves room for only {max(int(shots), 0):,}."
            )
        return min(shots, MAX_SHOTS)


def _block_shots(total: float, num_cells: int) -> int:
    count = min(max(_BLOCKS_PER_CELL * num_cells, _MIN_BLOCKS), max(_MANY_BLOCKS, 1.5 * num_cells))
    return max(_BLOCK_MULTIPLE * math.floor(total / count / _BLOCK_MULTIPLE), _MIN_BLOCK_SHOTS)
