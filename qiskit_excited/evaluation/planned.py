"""A planned measurement from start to end: circuits, a forecast, a pilot run and the main run."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property
from itertools import tee
from typing import NamedTuple, TypedDict

import numpy as np

from qiskit_excited.core.diagnostics import Code, report
from qiskit_excited.core.errors import (
    DeviceError,
    InputError,
    ProblemTooLargeError,
    ShotBudgetError,
)
from qiskit_excited.core.estimates import Estimates, error_text
from qiskit_excited.core.progress import report_stage
from qiskit_excited.core.resources import MAX_SHOTS, num_sharers
from qiskit_excited.core.units import minutes_text
from qiskit_excited.evaluation.allocation import Cells, best_shares, largest_error, whole_blocks
from qiskit_excited.evaluation.jobs import FINAL_SHOT_FACTOR
from qiskit_excited.evaluation.preparation import (
    BIAS_WEIGHT,
    Preparation,
    StoredPreparation,
    Subject,
    best_of,
    candidates,
    expected_biases,
)
from qiskit_excited.runtime.interface import Device
from qiskit_excited.runtime.options import DEFAULT_MINUTES
from qiskit_excited.sampling.counts import Reading

# The estimates and the shares depend on each other, and settle in this many turns.
_TURNS = 4
# The plan aims this far below the target, since the errors that it reports are estimates too.
_AIM = 0.93
# Cells get whole blocks of shots, and a run has at least this many blocks of this size.
MIN_BLOCKS, _MIN_BLOCK_SHOTS = 128, 16
_HELD_BACK = "max_minutes, max_shots or the account's allowance held them back"
_NOISE_FORECAST = Code(
    "noise-forecast",
    "on {backend}, noise is expected to leave errors of about {error}, which exceeds {limit}. "
    "{remedy}",
)
_TARGET_TOO_LARGE = Code(
    "target-too-large", "target_error is so large that the gaps would be mere noise{hint}"
)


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
    is_in_hartree: bool
    is_default: bool
    is_first: bool
    scale: float


class Measured(NamedTuple):
    """For each subject: its preparation, its strings' values as rows of `Estimates`, and its bases.

    Attributes:
        shortfall: Why the shots that the target needs were not taken, if that is known.
    """

    preparations: list[Preparation]
    values: list[np.ndarray]
    num_bases: list[int]
    shots: int = 0
    shortfall: str | None = None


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


class _FirstPlan(TypedDict):
    circuits: list[StoredPreparation]
    run: Run


class _NoFurtherRunError(Exception):
    """The measurement ends short of its target, with a message if a cause is worth naming."""


def measure(
    subjects: Sequence[Subject], goal: Goal, device: Device, rng: np.random.Generator
) -> Measured:
    """Prepare the subjects and measure them.

    Raises:
        ShotBudgetError: The budget is too small for the goal, or the result would be noise.
    """
    if not any(each.frame(each.tapering, device).needs_shots for each in subjects):
        preparations = [next(candidates(subject, device)) for subject in subjects]
        return Measured(preparations, [np.zeros((1, 0))] * len(subjects), [0] * len(subjects))

    decided = cache(lambda: _best_planner(subjects, goal, device))

    def first_plan() -> _FirstPlan:
        circuits = [each.to_json() for each in decided().preparations]
        return {"circuits": circuits, "run": decided().pilot()}

    plan = device.plans.planned(goal.key, first_plan)
    if decided.cache_info().currsize:
        planner = decided()
    else:
        pairs = zip(subjects, plan["circuits"], strict=True)
        planner = Planner([Preparation.from_json(s, device, own) for s, own in pairs], goal, device)
    planner.take(Run(*plan["run"]), "the pilot run")
    planner.take(planner.recorded(planner.main), "the main run")
    shortfall = None
    while True:
        values = planner.cells.values(planner.readings, rng)
        parts = zip(planner.preparations, values, strict=True)
        energies = sum(rows @ each.coefficients[:, 1:].T for each, rows in parts)
        excess = Estimates(energies @ goal.results.T).stds.max() / (goal.target_error or np.inf)
        # A small pilot can miss some noise, and the error that it leaves then gets one more run.
        if excess <= 1.1 and not planner.runs[-1].postponed:
            break
        try:
            planner.take(planner.further(excess), "further shots")
        except ShotBudgetError:  # the default target asks for no more than the budget allows
            shortfall = None if goal.is_default else _HELD_BACK
            break
        except _NoFurtherRunError as refusal:
            shortfall = str(refusal) or None
            break
    if shortfall:
        device.budget.note_cut_short()
    shots = int(planner.shots.sum())
    return Measured(planner.preparations, values, planner.cells.num_bases, shots, shortfall)


class Planner:
    """Decides how many shots each cell gets in each run, and keeps what they read."""

    def __init__(self, preparations: list[Preparation], goal: Goal, device: Device) -> None:
        self.preparations, self.cells = preparations, Cells(preparations, goal.results, device)
        self.runs: list[Run] = []
        self.readings: list[list[Reading]] = []
        self.shots = np.zeros(len(self.cells), dtype=int)
        self._goal, self._device = goal, device

    @property
    def is_short_of_shots(self) -> bool:
        """Whether the budget is expected to end the run before its target is reached."""
        return self._goal.target_error is not None and self.wanted_shots >= self.budget

    @property
    def expected_std(self) -> float:
        """The largest standard error that the noiseless circuits suggest."""
        costs, shares = self._expected
        return largest_error(costs, shares * min(self.wanted_shots, self.budget))

    @cached_property
    def wanted_shots(self) -> float:
        """All that the noiseless circuits suggest, whatever the budget."""
        return self._wanted(*self._expected)

    @cached_property
    def budget(self) -> float:
        """The most shots that the whole measurement may take."""
        return self._affordable(num_calls=2, num_cells=len(self.cells) + 1)

    def gap_errors(self) -> tuple[np.ndarray, np.ndarray]:
        """The circuits' own error in each gap, and the bias that is expected."""
        own = self._goal.gaps @ np.sum([each.circuit_errors for each in self.preparations], axis=0)
        return np.abs(own), expected_biases(self.preparations, self._goal.gaps)

    def take(self, run: Run, name: str) -> None:
        """Measure a run."""
        report_stage(f"Measuring: {name}")
        new = self.cells.measure(run.blocks, run.block_shots)
        self.readings = list(map(list.__add__, self.readings, new)) if self.runs else new
        self.runs.append(run)
        self.shots += run.shots

    def recorded(self, decide: Callable[[], Run]) -> Run:
        """The run that the journal holds next, or else a new one for it to hold."""
        return Run(*self._device.plans.planned(self._goal.key, lambda: {"run": decide()})["run"])

    def pilot(self, share: float = 0.05) -> Run:
        """A small share of the shots that the noiseless circuits suggest."""
        total = min(self.wanted_shots, self.budget)
        block_shots, spare = (
            self._block_shots(total),
            self.budget - len(self.cells) * _MIN_BLOCK_SHOTS,
        )
        count = max(1, int(min(share * total, spare) / block_shots))
        return Run(whole_blocks(self._expected[1], count), block_shots)

    def main(self) -> Run:
        """The rest, by the variances that the pilot has found, as far as it is safe to send."""
        costs, target = self.cells.costs(self._expected[1], self.readings), self._goal.target_error
        shares, least, spent = best_shares(costs), (self.shots == 0).astype(int), self.shots.sum()
        total, affordable = self._wanted(costs, shares), self._affordable(1, max(least.sum(), 1))
        for _ in range(_TURNS):  # whole blocks fall a little short of the best shares
            available = min(max(total - spent, (least.sum() + 1) * _MIN_BLOCK_SHOTS), affordable)
            block_shots = self._block_shots(available)
            lacking = np.maximum(shares * (spent + available) - self.shots, 0)
            blocks = whole_blocks(lacking, max(int(available / block_shots), 1), least)
            run = Run(blocks, block_shots, is_capped=bool(available >= affordable))
            error = largest_error(costs, self.shots + run.shots)
            if target is None or error <= _AIM * target or run.is_capped:
                break
            total = max(total, spent + available) * 1.01 * (error / (_AIM * target)) ** 2
        if (safe := self._device.budget.safe_shots(self.cells.shot_seconds) / block_shots) < sum(
            blocks
        ):
            now = whole_blocks(lacking, max(int(safe), 1), least)
            return run._replace(blocks=now, postponed=(sum(blocks) - sum(now)) * block_shots)
        return run

    def further(self, excess: float) -> Run:
        """The run that a journal holds, or one more after the main run or after a cap was raised.

        The error so far is ``excess`` times the target.
        """
        last, following = self.runs[-1], self._device.plans.next_decisions()
        # A pilot run's decisions also have the circuits.
        is_due = bool(last.postponed) if following is None else set(following) == {"run"}
        if not is_due and not last.is_capped:
            if following is not None or sum(not run.postponed for run in self.runs) > 2:
                raise _NoFurtherRunError
        elif not is_due and not self._device.plans.is_cap_raised:
            raise ShotBudgetError(_HELD_BACK)
        elif not is_due and following is not None:
            raise _NoFurtherRunError(
                "an earlier cap held them back, and a journal can add shots only to its last "
                "measurement; give this run a new journal"
            )
        return self.recorded(lambda: self._top_up(excess))

    def _top_up(self, excess: float, least_share: float = 0.2) -> Run:
        """In proportion to the shots so far. Adding under ``least_share`` gains under a tenth."""
        last, spent = self.runs[-1], self.shots.sum()
        wanted = last.postponed or spent * ((excess / _AIM) ** 2 - 1)
        try:
            available = min(wanted, self._affordable(1, 1))
        except ShotBudgetError:
            raise
        except (InputError, DeviceError) as error:  # a journal replays without an account
            raise _NoFurtherRunError(f"none could be added: {error}") from error
        block_shots = self._block_shots(available)
        blocks = whole_blocks(self.shots, max(int(available / block_shots), 1))
        run = Run(
            blocks, block_shots, bool(available < wanted or (last.postponed and last.is_capped))
        )
        if last.is_capped and run.is_capped and run.shots.sum() < least_share * spent:
            raise ShotBudgetError(_HELD_BACK)
        return run

    @cached_property
    def _expected(self) -> tuple[np.ndarray, np.ndarray]:
        """The costs and the shares that the noiseless circuits suggest."""
        report_stage("Sharing out the shots")
        shares = np.ones(len(self.cells))
        for _ in range(_TURNS):
            shares = best_shares(costs := self.cells.costs(shares))
        return costs, shares

    def _wanted(self, costs: np.ndarray, shares: np.ndarray, max_paid_bases: int = 50) -> float:
        if self._goal.target_error is None:  # each basis is worth the shots of a final measurement
            bases = min(sum(self.cells.num_bases), max_paid_bases)
            return FINAL_SHOT_FACTOR * self._device.default_shots * bases
        ratio = largest_error(costs, shares) / (_AIM * self._goal.target_error)
        return min(ratio, MAX_SHOTS**0.5) ** 2 + 1

    def _affordable(self, num_calls: int, num_cells: int) -> float:
        device, others, spent = self._device, num_sharers() - 1, float(self.shots.sum())
        shots = device.budget.affordable_shots(self.cells.shot_seconds, num_calls + 2 * others)
        shots = (shots + spent) / (1 + others) - spent
        if self._goal.is_default and not (device.has_own_cap or device.spends):
            # Where no cap holds, the default target gets what a plan would take of the default one.
            shots = 0.9 * 60 * DEFAULT_MINUTES / self.cells.shot_seconds - spent
        if shots < (needed := num_cells * _MIN_BLOCK_SHOTS):
            device.budget.note_cut_short()
            raise ShotBudgetError(
                f"The measurement needs at least {needed:,} shots, but max_shots, max_minutes or "
                f"the account's allowance leaves room for only {max(int(shots), 0):,}."
            )
        return min(shots, MAX_SHOTS)

    def _block_shots(self, total: float) -> int:
        """More blocks follow the shares better, but load slowly. Each has four randomisations."""
        count = min(max(6 * len(self.cells), MIN_BLOCKS), max(6000, 1.5 * len(self.cells)))
        return max(4 * math.floor(total / count / 4), _MIN_BLOCK_SHOTS)


def _best_planner(subjects: Sequence[Subject], goal: Goal, device: Device) -> Planner:
    """Choose the circuits, and whether ZNE is worth its shots. Refuse to waste them."""
    # The first request chooses the chip's qubits, so it must be that of the widest state.
    device.meter.couplings(max(subject.tapering.width for subject in subjects))
    fitted = [iter(tee(candidates(subject, device), 3)) for subject in subjects]

    def planner_of(*, extrapolates: bool = True, is_wide: bool = False) -> Planner:
        chosen = []
        for subject, copies in zip(subjects, fitted, strict=True):
            growing = (replace(c, extrapolates=extrapolates, is_wide=is_wide) for c in next(copies))
            chosen.append(best_of(growing, subject.judged, goal.accuracy))
        return Planner(chosen, goal, device)

    def gap_error(planner: Planner) -> float:
        """In nine of ten runs, the largest error of a few gaps stays within 2.5 standard errors."""
        own, biases = planner.gap_errors()
        return float((own + BIAS_WEIGHT * biases).max()) + 2.5 * planner.expected_std

    best = planner_of()
    # ZNE needs over twice the shots. Where they are short, its noise may outweigh what it removes.
    if best.is_short_of_shots and any(len(each.noise_factors) > 1 for each in best.preparations):
        best = min(best, planner_of(is_wide=True), planner_of(extrapolates=False), key=gap_error)
    check_budget(best, goal, device)
    check_noise(best, goal, device)
    return best


def check_budget(planner: Planner, goal: Goal, device: Device, spare: float = 1.2) -> None:
    """Refuse a target, or a number of shots, that the user gave and the budget does not allow.

    What the message offers has a factor to ``spare``, so that it still fits once it is rounded.

    Raises:
        ProblemTooLargeError: No budget would do.
        ShotBudgetError: A larger one would.
    """
    target, wanted, budget = goal.target_error, planner.wanted_shots, planner.budget
    fits = planner.expected_std <= target if target else min(wanted, MAX_SHOTS) <= budget
    if fits or goal.is_default:
        return
    if target is None:
        asked = f"shots={device.default_shots:,}"
        fitting = f"shots={int(device.default_shots * budget / wanted / spare):,}"
    else:
        asked = f"target_error={target * goal.scale:g}"
        fitting = f"target_error={spare * planner.expected_std * goal.scale:.2g}"
    if wanted >= MAX_SHOTS:
        raise ProblemTooLargeError(
            f"{asked} needs over {MAX_SHOTS:,} shots, which are seven hours of a device. "
            f"{fitting} is in reach."
        )
    if goal.is_first:
        seconds = planner.cells.shot_seconds
        raise ShotBudgetError(
            f"{asked} needs about {minutes_text(wanted * seconds)} and {wanted:,.0f} shots, but "
            "max_minutes, max_shots or the account's allowance leaves "
            f"{minutes_text(budget * seconds)} and {budget:,.0f}, so none was taken. {fitting} "
            "would fit; or leave it out, to get the best that the budget allows."
        )


def check_noise(planner: Planner, goal: Goal, device: Device) -> None:
    """Refuse a run whose gaps would mean nothing. Where that wastes no budget, only warn.

    Raises:
        ShotBudgetError: That is so.
    """
    (own, biases), shot_noise = planner.gap_errors(), 2 * planner.expected_std
    systematic, (most_systematic, most) = (own + biases).max(), goal.max_errors
    limit, target = min(most_systematic, most - shot_noise), goal.target_error or 0
    if 2 * target > most:
        hint = f". It is in hartree, so give {target / 1000:g} for {target:g} mHa"
        found, is_noise = _TARGET_TOO_LARGE(hint=hint * goal.is_in_hartree), True
    elif systematic > limit:
        is_systematic = systematic > most_systematic
        error, exceeded = (
            error_text(each * goal.scale, is_in_hartree=goal.is_in_hartree)
            for each in (systematic + shot_noise, most_systematic if is_systematic else most)
        )
        remedy = _remedy(planner, goal, device, is_systematic=is_systematic)
        found = _NOISE_FORECAST(backend=device.name, error=error, limit=exceeded, remedy=remedy)
        # What shallow circuits lack is no noise, and a chip that costs nothing may as well show it.
        is_noise = biases.max() > limit
    else:
        return
    if goal.is_first and (device.spends or (is_noise and (device.has_own_cap or goal.is_default))):
        raise ShotBudgetError(f"No shot was taken: {found}.")
    report(found)


def _remedy(planner: Planner, goal: Goal, device: Device, *, is_systematic: bool) -> str:
    if not is_systematic:
        is_aimed = goal.target_error is not None and not planner.is_short_of_shots
        return f"Choose {'a smaller target_error' if is_aimed else 'more shots, or a larger cap'}"
    if not all(each.is_refitted for each in planner.preparations):
        return "Take a shallower ansatz, or let refit=True (--refit) fit shallow circuits to it"
    if not device.mitigates:
        return "Turn the mitigation on"
    if goal.is_in_hartree:
        return "About four orbitals fit, as with max_orbitals=4 (--max-orbitals 4); sqd takes more"
    return "About six qubits fit"
