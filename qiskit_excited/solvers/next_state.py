"""Find the next state with one given ansatz, trying again when the outcome is in doubt."""

from __future__ import annotations

from time import perf_counter
from typing import Any

import numpy as np

from qiskit_excited.core.program import Program, State
from qiskit_excited.evaluation.protocol import Objective
from qiskit_excited.solvers.deflation import COLLAPSED, Assessment, Deflation, doubt_about
from qiskit_excited.solvers.optimizing import Bounds, minimise, nudged, random_point
from qiskit_excited.solvers.run import Solution, energy_scale

_MAX_STRENGTHENINGS = 5
_MAX_RESTARTS = 3


def next_state(
    deflation: Deflation,
    program: Program,
    optimizer: Any,
    start: np.ndarray,
    bounds: Bounds,
    restarts: int | None,
    *,
    is_given: bool,
    variance_if_free: bool = False,
) -> Solution:
    """Minimise the deflated cost.

    A run that settles inside the found states is repeated with stronger penalties. Without
    ``restarts``, a run on exact energies is repeated once, since it may have settled on a higher
    state, and more often if the two disagree or found no eigenstate. A run that the optimiser cut
    short is never repeated: its limits are the user's. A start that ``is_given`` is taken to be
    good, so the first repeat begins nearby.
    """
    run, began = deflation.run, perf_counter()
    evaluator, scale = run.evaluator, energy_scale(run.hamiltonian)
    point = start
    best: tuple[State, Assessment, Any] | None = None
    disagree = False
    runs = strengthenings = evaluations = 0
    while True:
        objective = evaluator.objective([(program, deflation.cost())])
        outcome = minimise(run, optimizer, objective, point, bounds)
        evaluations += getattr(outcome, "nfev", None) or 0
        state = State(program, outcome.x)
        assessment = deflation.assess(state)
        is_cheap = not assessment.energy.stds  # overlaps alone may be sampled
        slope = 0.1 * (scale + deflation.betas.sum()) if evaluator.sampled else 0.02 * scale
        matters = is_cheap or assessment.inside > COLLAPSED
        is_settled = matters and _is_stationary(objective, outcome.x, slope)
        may_strengthen = is_settled and strengthenings < _MAX_STRENGTHENINGS
        if may_strengthen and deflation.strengthen(assessment, 2 * scale):
            strengthenings += 1
            best, point = None, random_point(bounds, run.rng)
            continue
        disagree |= best is not None and abs(assessment.cost - best[1].cost) > slope / 20
        if best is None or assessment.cost < best[1].cost - 1e-9 * scale:
            best = state, assessment, outcome
        runs += 1
        wanted = restarts or 0
        if restarts is None and is_settled and is_cheap:
            variance = evaluator.variances([best[0]], run.hamiltonian, if_free=variance_if_free)
            is_poor = variance is not None and variance.values[0] > run.tolerance
            wanted = _MAX_RESTARTS if is_poor or disagree else 1
        if runs > wanted:
            break
        point = (
            nudged(best[0].point, bounds, run.rng)
            if runs % 2 and is_given
            else random_point(bounds, run.rng)
        )
    state, assessment, outcome = best
    details = {
        "cost": assessment.cost,
        "penalty": float(deflation.betas @ assessment.overlaps),
        "optimizer_result": outcome,
        "evaluations": evaluations,
        "seconds": perf_counter() - began,
    }
    return Solution(state, assessment.energy, doubt_about(assessment), details=details)


def _is_stationary(objective: Objective, point: np.ndarray, slope: float) -> bool:
    return bool(np.abs(objective.value_and_gradient(point)[1]).max() < slope)
