"""Optimise the angles of a fixed ansatz, and start again when the outcome is in diagnostic."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from time import perf_counter
from typing import NamedTuple

import numpy as np
from qiskit_algorithms.optimizers import OptimizerResult

from qiskit_excited.circuits.program import Program, State
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.evaluation.protocol import Cost, Objective
from qiskit_excited.fermions.space import Candidate
from qiskit_excited.numerics.angle_fit import fit_angles
from qiskit_excited.numerics.bfgs import InverseHessian, bfgs
from qiskit_excited.numerics.restarts import Bounds, Restarts, unbounded
from qiskit_excited.search.ansatz import BlockAnsatz
from qiskit_excited.search.deflation import (
    COLLAPSED,
    Assessment,
    Deflation,
    Descent,
    Review,
    Step,
    deflated_attempt,
    unreviewed,
)
from qiskit_excited.search.driver import Attempt, Target
from qiskit_excited.search.frequencies import one_gate_interpolation
from qiskit_excited.search.optimizers import OptimizerLike
from qiskit_excited.search.starts import start_state
from qiskit_excited.search.task import MIN_GAIN, Solution, Task
from qiskit_excited.search.warm_start import Resumed

# An ansatz that misses an eigenstate four times most likely cannot reach it, and is flagged.
_MAX_RESTARTS = 3
# Each one doubles the betas, so this many make them 32 times as large.
_MAX_STRENGTHENINGS = 5
# A rerun counts as better only beyond this share of the energy scale, the optimisers' own noise.
_BETTER = 1e-9
# Two runs disagree if their costs differ by what a stationary gradient gains over 1/20 radian.
_DISAGREEMENT_DIVISOR = 20
# A search compares its attempts after each stage, so a stage is short. The cap is a safeguard.
_ITERATIONS_PER_STAGE = 40
_MAX_STAGES = 120
# An optimisation stops early at this fraction of the tolerance, so that its small errors do not
# push later states over the limit.
TOLERANCE_DIVISOR = 100
# Added to the number of angles, so that the first angles of a short ansatz stay near 0.1 radian.
_SHORT_ANSATZ = 30


@dataclass(frozen=True)
class Optimization:
    """How a state's angles were found: the optimiser's last result, and what all runs cost."""

    result: OptimizerResult = field(default_factory=OptimizerResult)
    evaluations: int = 0
    seconds: float = 0.0

    def extended(self, result: OptimizerResult, began: float) -> Optimization:
        """With one more run of the optimiser, which began at this reading of `perf_counter`."""
        evaluations = self.evaluations + (getattr(result, "nfev", None) or 0)
        return Optimization(result, evaluations, self.seconds + perf_counter() - began)


def optimize_state(
    task: Task,
    program: Program,
    deflation: Deflation,
    cost_of: Callable[[Deflation], Cost],
    optimizer: OptimizerLike | None,
    start: np.ndarray,
    bounds: Bounds,
    *,
    restarts: int | None,
    is_start_given: bool,
    variances: Callable[[list[State]], Estimates | None],
) -> tuple[Solution[Optimization], float]:
    """Find the next state with a user's ansatz. Also return its penalty ``sum beta_i o_i``.

    A run that converges onto the found states is repeated with stronger penalties. Without
    ``restarts``, a run on exact energies is repeated once, since it may have found a higher state,
    and more often if the two disagree or found no eigenstate. A run that the optimiser cut short is
    never repeated, since its limits are the user's. A given start is taken to be good, so the first
    repeat begins nearby.
    """
    scale = task.energy_scale
    if (resumed := task.warm.point(len(deflation.found), len(start))) is not None:
        start, is_start_given, restarts = resumed, True, restarts if task.warm.searches else 0
    runs = Restarts(
        start,
        bounds,
        task.rng,
        limit=restarts or 0,
        where="alternate" if is_start_given else "random",
        margin=_BETTER * scale,
    )
    optimization, strengthenings, runs_disagree = Optimization(), 0, False
    best: tuple[State, Assessment, OptimizerResult]
    for point in runs:
        began = perf_counter()
        objective = task.evaluator.objective([(program, cost_of(deflation))])
        result = task.minimize(objective, point, optimizer, bounds)
        optimization = optimization.extended(result, began)
        state = State(program, result.x)
        assessment = deflation.assess(task, state)

        has_exact_energy = not assessment.energy.stds  # the overlaps alone may be sampled
        stationary = task.strategy.stationary_gradient(scale, deflation.betas.sum())
        is_worth_checking = has_exact_energy or assessment.found_weight > COLLAPSED
        has_converged = is_worth_checking and _largest_gradient(objective, result.x) < stationary
        may_strengthen = has_converged and strengthenings < _MAX_STRENGTHENINGS
        if may_strengthen and (stronger := deflation.strengthened(assessment, 2 * scale)):
            deflation, strengthenings = stronger, strengthenings + 1
            runs.forget()
            continue

        if runs.best_cost is not None:
            difference = abs(assessment.cost - runs.best_cost)
            runs_disagree |= difference > stationary / _DISAGREEMENT_DIVISOR
        if runs.offer(assessment.cost, result.x):
            best = state, assessment, result
        runs.limit = restarts or 0
        if restarts is None and has_converged and has_exact_energy:
            variance = variances([best[0]])
            is_poor = variance is not None and variance.values[0] > task.tolerance
            runs.limit = _MAX_RESTARTS if is_poor or runs_disagree else 1
    state, assessment, result = best
    record = replace(optimization, result=result)
    solution = Solution(state, assessment.energy, record, cost=assessment.cost)
    return solution.spurious(assessment.diagnostic), float(deflation.betas @ assessment.overlaps)


def ansatz_attempt(
    task: Task,
    ansatz: BlockAnsatz,
    target: Target,
    start: Candidate,
    deflation: Deflation,
    cost_of: Callable[[Deflation], Cost],
    optimizer: OptimizerLike | None,
    review: Review = unreviewed,
) -> Attempt:
    """An attempt at a block's next state, with a named ansatz on one start."""
    resumed = start.circuit if isinstance(start, Resumed) else None
    program = resumed.program if resumed else ansatz.program(target.block, start)

    def descend(deflation: Deflation) -> Descent:
        point = resumed.point if resumed else small_angles(task, program.num_parameters)
        current = yield Step(start_state(target.space, start), Optimization())
        objective = task.evaluator.objective([(program, cost_of(deflation))])

        def is_good() -> bool:
            return current.variance is None or current.variance <= task.tolerance

        for stage in stages(task, objective, point, optimizer, target.space.energy_scale, is_good):
            step = Step(State(program, stage.point), stage.optimization)
            if not stage.is_last:
                current = yield step
        return step

    tolerance = task.tolerance / TOLERANCE_DIVISOR
    return deflated_attempt(
        task, target, start, deflation, descend, tolerance=tolerance, review=review, grows=False
    )


def refitted(task: Task, state: State, cost: Cost) -> State:
    """A circuit of the last solve after one fit along each angle, for sampled values."""
    size = len(state.point)
    values = task.reported(task.evaluator.objective([(state.program, cost)]), size).values
    fit = fit_angles(values, state.point, range(size), one_gate_interpolation)
    return State(state.program, fit.point)


def small_angles(task: Task, size: int) -> np.ndarray:
    """The first point of a named ansatz, close to its start."""
    return task.rng.normal(0, task.strategy.initial_spread / np.sqrt(size + _SHORT_ANSATZ), size)


class Stage(NamedTuple):
    """Where an optimisation stands, and whether it has ended."""

    point: np.ndarray
    optimization: Optimization
    is_last: bool


def stages(
    task: Task,
    objective: Objective,
    start: np.ndarray,
    optimizer: OptimizerLike | None,
    energy_scale: float,
    is_good: Callable[[], bool],
) -> Iterator[Stage]:
    """An optimisation that pauses now and then, so that a search can turn to another attempt.

    ``is_good`` says whether the point that was yielded last is close enough to an eigenstate.
    """
    return task.strategy.select(
        exact=_stages_with_restarts(task, objective, start, optimizer, energy_scale, is_good),
        sampled=_single_stage(task, objective, start, optimizer),
    )


def _single_stage(
    task: Task, objective: Objective, start: np.ndarray, optimizer: OptimizerLike | None
) -> Iterator[Stage]:
    began = perf_counter()
    result = task.minimize(objective, start, optimizer)
    yield Stage(result.x, Optimization().extended(result, began), is_last=True)


def _stages_with_restarts(
    task: Task,
    objective: Objective,
    start: np.ndarray,
    optimizer: OptimizerLike | None,
    energy_scale: float,
    is_good: Callable[[], bool],
) -> Iterator[Stage]:
    runs = Restarts(start, unbounded(len(start)), task.rng, limit=_MAX_RESTARTS, where="nearby")
    optimization, stages_left = Optimization(), _MAX_STAGES
    for run, point in enumerate(runs):
        began = perf_counter()
        if optimizer is None:
            program = objective.terms[0][0]
            inverse = task.warm.inverse_hessian(
                program, InverseHessian(), energy_scale, afresh=run > 0
            )
            results: Iterable[OptimizerResult] = islice(
                _bfgs_stages(task, objective, point, inverse, energy_scale), stages_left
            )
        else:
            results = [task.minimize(objective, point, optimizer)]
        for result in results:
            optimization, stages_left = optimization.extended(result, began), stages_left - 1
            yield Stage(result.x, optimization, is_last=False)
            began = perf_counter()
        if is_good():
            yield Stage(result.x, optimization, is_last=True)
            return
        runs.offer(result.fun, result.x)
        if not stages_left:
            break
    yield Stage(runs.best_point, optimization, is_last=True)


def _bfgs_stages(
    task: Task, objective: Objective, point: np.ndarray, inverse: InverseHessian, scale: float
) -> Iterator[OptimizerResult]:
    is_stationary = False
    while not is_stationary:
        reported = task.reported(objective, len(point))
        point, value, is_stationary = bfgs(
            reported.value_and_gradient,
            point,
            inverse,
            iterations=_ITERATIONS_PER_STAGE,
            min_gain=max(MIN_GAIN * scale, task.warm.rough_gain or 0),
        )
        yield reported.result(point, value)


def _largest_gradient(objective: Objective, point: np.ndarray) -> float:
    return float(np.abs(objective.value_and_gradient(point)[1]).max())
