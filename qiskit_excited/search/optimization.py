"""Optimise the angles of a fixed ansatz, and start again when the outcome is uncertain."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from time import perf_counter

import numpy as np
from qiskit_algorithms.optimizers import OptimizerResult

from qiskit_excited.circuits.program import Program, State
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.evaluation.protocol import Cost, Objective
from qiskit_excited.fermions.space import Candidate
from qiskit_excited.numerics.bfgs import InverseHessian, bfgs
from qiskit_excited.numerics.restarts import Bounds, Restarts, unbounded
from qiskit_excited.search.ansatz import BlockAnsatz
from qiskit_excited.search.deflation import Deflation, Descent, Review, Step, deflated_attempt
from qiskit_excited.search.driver import Attempt, Target
from qiskit_excited.search.growth import estimated_curvatures
from qiskit_excited.search.optimizers import OptimizerLike
from qiskit_excited.search.spaces import default_pool
from qiskit_excited.search.starts import start_state
from qiskit_excited.search.task import MAX_STRAY_WEIGHT, MIN_GAIN, Solution, Task
from qiskit_excited.search.warm_start import Resumed

# An ansatz that misses an eigenstate four times most likely cannot reach it, and is flagged.
_MAX_RESTARTS = 3
# An optimisation stops early at this share of the tolerance, so that its small errors do not push
# later states over the limit.
EARLY_STOP = 0.01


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
    max_doublings: int = 5,
) -> tuple[Solution, float]:
    """Find the next state with a user's ansatz. Also return its penalty ``sum beta_i o_i``.

    A run that converges onto the found states is repeated with doubled penalties. Without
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
        margin=1e-9 * scale,  # the optimisers' own noise
    )
    optimization, doublings, runs_disagree = Optimization(), 0, False
    for point in runs:
        began = perf_counter()
        objective = task.evaluator.objective([(program, cost_of(deflation))])
        result = task.minimize(objective, point, optimizer, bounds)
        optimization = optimization.extended(result, began)
        state = State(program, result.x)
        seen = deflation.assess(task, state)

        # A gradient counts as zero below a share of the cost's range, which shot noise enlarges.
        stationary = 0.1 * (scale + deflation.betas.sum()) if task.is_sampled else 0.02 * scale
        has_exact_energy = not seen.energy.stds  # the overlaps alone may be sampled
        has_converged = (has_exact_energy or seen.found_weight > MAX_STRAY_WEIGHT) and (
            np.abs(objective.value_and_gradient(result.x)[1]).max() < stationary
        )
        stronger = deflation.strengthened(seen, 2 * scale)
        if has_converged and stronger and doublings < max_doublings:
            deflation, doublings = stronger, doublings + 1
            runs.forget()
            continue

        if runs.best_cost is not None:  # by more than such a gradient gains over 1/20 radian
            runs_disagree |= abs(seen.cost - runs.best_cost) > stationary / 20
        if runs.offer(seen.cost, result.x):
            best_state, best, best_result = state, seen, result
        runs.limit = restarts or 0
        if restarts is None and has_converged and has_exact_energy:
            variance = variances([best_state])
            is_poor = variance is not None and variance.values[0] > task.tolerance
            runs.limit = _MAX_RESTARTS if is_poor or runs_disagree else 1
    record = replace(optimization, result=best_result)
    solution = Solution(best_state, best.energy, record, cost=best.cost)
    return solution.spurious(best.diagnostic), float(deflation.betas @ best.overlaps)


def ansatz_attempt(
    task: Task,
    ansatz: BlockAnsatz,
    target: Target,
    start: Candidate,
    deflation: Deflation,
    cost_of: Callable[[Deflation], Cost],
    optimizer: OptimizerLike | None,
    review: Review | None = None,
) -> Attempt:
    """An attempt at a block's next state, with a named ansatz on one start."""
    resumed = start.circuit if isinstance(start, Resumed) else None
    program = resumed.program if resumed else ansatz.program(target.block, start)
    scale = target.space.energy_scale

    def descend(deflation: Deflation) -> Descent:
        first = resumed.point if resumed else small_angles(task, program.num_parameters)
        current = yield Step(start_state(target.space, start), Optimization())
        objective = task.evaluator.objective([(program, cost_of(deflation))])
        steps = stages(task, objective, first, optimizer, scale, lambda: current.variance)
        for point, optimization, is_last in steps:
            step = Step(State(program, point), optimization)
            if not is_last:
                current = yield step
        return step

    tolerance = EARLY_STOP * task.tolerance
    return deflated_attempt(
        task, target, start, deflation, descend, tolerance=tolerance, review=review, grows=False
    )


def small_angles(task: Task, size: int) -> np.ndarray:
    """The first point of a named ansatz: some 0.1 radian each, and at most 0.7 in all.

    Zeros would keep every hidden symmetry, but suit the fits along each angle that shots get.
    """
    return task.rng.normal(0, 0 if task.is_sampled else 0.7 / np.sqrt(size + 30), size)


def stages(
    task: Task,
    objective: Objective,
    start: np.ndarray,
    optimizer: OptimizerLike | None,
    scale: float,
    latest_variance: Callable[[], float | None],
    *,
    iterations: int = 40,
    max_stages: int = 120,
) -> Iterator[tuple[np.ndarray, Optimization, bool]]:
    """An optimisation that pauses after some ``iterations``, so that a search can turn to others.

    It yields the point, its cost so far, and whether it has ended. It starts again nearby while
    the variance of the point that it yielded last exceeds the tolerance. On shots it runs once.
    """

    def run(point: np.ndarray, *, afresh: bool) -> Iterator[OptimizerResult]:
        if optimizer is not None or task.is_sampled:
            yield task.minimize(objective, point, optimizer)
            return
        program, is_stationary = objective.terms[0][0], False
        inverse = task.warm.inverse_hessian(program, InverseHessian(), scale, afresh=afresh)
        min_gain = max(MIN_GAIN * scale, task.warm.rough_gain or 0)
        while not is_stationary:
            reported = task.reported(objective, len(point))
            point, value, is_stationary = bfgs(
                reported.value_and_gradient,
                point,
                inverse,
                iterations=iterations,
                min_gain=min_gain,
            )
            yield reported.result(point, value)

    runs = Restarts(start, unbounded(len(start)), task.rng, limit=_MAX_RESTARTS, where="nearby")
    optimization, stages_left = Optimization(), max_stages
    for index, point in enumerate(runs):
        began = perf_counter()
        for result in islice(run(point, afresh=index > 0), stages_left):
            optimization, stages_left = optimization.extended(result, began), stages_left - 1
            if not task.is_sampled:
                yield result.x, optimization, False
            began = perf_counter()
        if (latest_variance() or 0) <= task.tolerance:
            yield result.x, optimization, True
            return
        runs.offer(result.fun, result.x)
        if not stages_left:
            break
    yield runs.best_point, optimization, True


def optimization_error(
    task: Task,
    solution: Solution,
    flips: Container[int] | None = None,
    *,
    max_products: int = 500_000,
) -> float:
    """How far an optimisation on shots has left a state's energy from the eigenvalue.

    Noise stops an optimiser short of the minimum, and keeps gates of small gradient out of a
    circuit. The energy's own shot noise shows none of that, and its variance is too noisy to. So
    this is Newton's estimate, ``sum g^2 / 2c`` over a pool, without what noise adds to each square.

    With ``flips``, only the gates that flip these masks of qubits count. There is no estimate for
    an `Applied` ket, nor beyond ``max_products`` of strings, whose commutators take seconds.
    """
    if not solution.circuit or (solution.block and solution.block.num_basis_states == 1):
        return 0.0
    if solution.block and task.system:
        gaps = task.system.pool
    else:
        gaps = dict.fromkeys(default_pool(task.hamiltonian), task.energy_scale)
    pool = [gate for gate in gaps if flips is None or gate.x in flips]
    if not pool or len(pool) * len(task.hamiltonian) > max_products:
        return 0.0
    cost = Cost.linear([(1.0, task.hamiltonian)])
    residuals = task.evaluator.residuals(solution.state, cost, pool, final=True)
    # Noise alone gives a gate that acts on little of the state a gradient, but no gain.
    curvatures = estimated_curvatures(
        np.array([gaps[gate] for gate in pool]), task.energy_scale, residuals, min_weight=0.1
    )
    gains = (residuals.gradients.values**2 - residuals.gradients.stds**2) / (2 * curvatures)
    # Gates that flip the same qubits move the state in much the same way, so the best one counts.
    masks = np.array([gate.x for gate in pool], dtype=np.uint64)
    return max(sum(gains[masks == mask].max() for mask in np.unique(masks)), 0.0)
