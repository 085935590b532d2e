"""How far an optimisation on shots has left a state's energy from the eigenvalue.

Noise stops an optimiser short of the minimum, and keeps gates of small gradient out of a circuit.
The energy's own shot noise shows none of that, and its variance is too noisy to. The gradients are
not, since the error goes as their square.
"""

from __future__ import annotations

from collections.abc import Container
from dataclasses import replace
from typing import Any

import numpy as np

from qiskit_excited.evaluation.protocol import Cost
from qiskit_excited.search.pool import default_pool, estimated_curvatures
from qiskit_excited.search.task import Solution, Solutions, Task

# A pool's commutators with the operator take seconds to form beyond this many products of strings.
_MAX_PRODUCTS = 500_000
# Noise alone gives a gate that acts on little of the state a gradient, but no gain.
_MIN_WEIGHT = 0.1


def with_optimization_errors(task: Task, solutions: Solutions) -> Solutions:
    """On shots, add to each energy's standard error what its state's gradients say is left."""

    def widened(solution: Solution[Any]) -> Solution[Any]:
        error = optimization_error(task, solution)
        return replace(solution, energy=solution.energy.widened(error, task.rng))

    return task.strategy.if_noisy(lambda: tuple(map(widened, solutions))) or solutions


def optimization_error(
    task: Task, solution: Solution[Any], flips: Container[int] | None = None
) -> float:
    """Newton's estimate, ``sum g^2 / 2c`` over a pool, without what noise adds to each square.

    With ``flips``, only the gates that flip these masks of qubits count. An `Applied` ket has no
    circuit to append a gate to, and gets no estimate.
    """
    if not solution.circuit or (solution.block and solution.block.num_basis_states == 1):
        return 0.0
    if solution.block and task.system:
        pool, gaps = list(task.system.pool), np.array(list(task.system.pool.values()))
    else:
        pool = default_pool(task.hamiltonian)
        gaps = np.full(len(pool), task.energy_scale)
    if flips is not None:
        pool, gaps = [g for g in pool if g.x in flips], gaps[[g.x in flips for g in pool]]
    if not pool or len(pool) * len(task.hamiltonian) > _MAX_PRODUCTS:
        return 0.0
    cost = Cost.linear([(1.0, task.hamiltonian)])
    residuals = task.evaluator.residuals(solution.state, cost, pool, final=True)
    curvatures = estimated_curvatures(gaps, task.energy_scale, residuals, _MIN_WEIGHT)
    gains = (residuals.gradients.values**2 - residuals.gradients.stds**2) / (2 * curvatures)
    # Gates that flip the same qubits move the state in much the same way, so the best one counts.
    masks = np.array([gate.x for gate in pool], dtype=np.uint64)
    return max(sum(gains[masks == mask].max() for mask in np.unique(masks)), 0.0)
