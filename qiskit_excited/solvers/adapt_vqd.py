"""Adaptive variational quantum deflation: each state's circuit is grown from a pool of gates.

Within one symmetry block, the next state minimises VQD's cost (Eq. 2 of that paper)::

    F(psi) = <psi|H|psi> + sum_i beta_i |<psi_i|psi>|^2 + a penalty on other total spins

where the ``psi_i`` are the block's states so far. This module grows the circuit. After each round,
`deflated_attempt` measures the state, and ends the growth once its variance is within the
tolerance. `search` decides which block's circuit grows next, and `findings_of` reports the states
found so far when the search ends, or when Ctrl-C or a shot budget stops it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit.quantum_info.operators.base_operator import BaseOperator

from qiskit_excited.core.checks import check_count
from qiskit_excited.core.program import Program, State
from qiskit_excited.core.rotation import Rotation
from qiskit_excited.evaluation.protocol import Cost
from qiskit_excited.fermions.space import Candidate
from qiskit_excited.numerics.angle_fit import fit_angles
from qiskit_excited.numerics.bfgs import bfgs
from qiskit_excited.search.deflation import Deflation, Descent, Step, deflated_attempt
from qiskit_excited.search.driver import Attempt, Target, search
from qiskit_excited.search.frequencies import one_gate_interpolation
from qiskit_excited.search.given_space import growth_space
from qiskit_excited.search.inputs import InputState
from qiskit_excited.search.optimization import refitted
from qiskit_excited.search.pool import (
    estimated_curvatures,
    hidden_gradients,
    pool_variance_limit,
    random_gates,
    significant_gradients,
)
from qiskit_excited.search.starts import best_starts, start_state
from qiskit_excited.search.task import Callback, Task
from qiskit_excited.solvers.base import Solver
from qiskit_excited.solvers.findings import findings_of
from qiskit_excited.solvers.result import CircuitsResult
from qiskit_excited.solvers.skipped_states import csf_levels, searched_levels
from qiskit_excited.solvers.vqd import deflated_cost

# BFGS keeps a dense matrix over the angles, which at this many takes 0.3 GB.
MAX_GATES = 6000
# Growing by a share of its length keeps the number of rounds logarithmic in a circuit's length.
_GROWTH = 0.2
_MIN_NEW_GATES = 4
# A gate that gains less than this share of the best gate's gain is not worth its depth.
_MIN_RELATIVE_GAIN = 0.003
# Keeps the curvature of a gate that acts on none of the state above zero.
_MIN_WEIGHT = 1e-4
# BFGS iterations in a round: 20 and one for every three angles, up to 80. The next round goes on
# with the same inverse Hessian, so none has to converge.
_MIN_ITERATIONS = 20
_MAX_ITERATIONS = 80
# A resumed circuit is optimised until a step gains this share of the error aimed at. In a rough
# solve it gets only a few iterations.
_RESUMED_GAIN = 1e-3
_ROUGH_ITERATIONS = 15
# A gain below this share of the expected one is no progress. It ends a round, or shows a saddle.
_NO_PROGRESS = 1e-4
# Gains below these shares of the energy scale are rounding errors of the cost.
_ROUNDING_GAIN = 1e-15
_MIN_BFGS_GAIN = 1e-14
# Without a variance, growth ends when all gates together would gain under 1% of the error that
# the tolerance allows.
_SPENT_POOL = 0.01
# A state that is still stuck after this many sets of random gates is given up, and flagged.
_MAX_SADDLE_ESCAPES = 12
# On shots, a gradient below this share of the energy scale would gain only about 1e-6 of it.
_MIN_SAMPLED_GRADIENT = 1e-3


class AdaptVQD(Solver):
    """Deflation with circuits that grow until each state's variance is small.

    Each state minimises VQD's cost, ``<H> + sum_i beta_i |<i|psi>|^2``. Each round appends the
    gates of the pool with the largest predicted gains, and optimises all angles again. Use
    `from_problem` for a molecule; the constructor serves any qubit operator.

    Args:
        estimator: Any V2 estimator; a `SectorEstimator` by default.
        sampler: Measures overlaps when the estimator is sampled too. Else they take an ancilla.
        k: How many states to find.
        pool: Generators, each one Pauli string or one mapped excitation. By default, short strings
            and those next to the operator's own; for a molecule, generalised singles and doubles.
        initial_states: Orthogonal starts, as circuits or basis-state indices. By default, the
            basis states of lowest energy. For a molecule, each symmetry block tries its part of
            them beside its lowest CSFs, and goes on with the best.
        tolerance: The variance at which growth stops; a state that ends well above it is flagged.
            For a molecule the default goes by the determinants of one symmetry: from 1e-8 hartree^2
            up to 250 of them, to 1e-3 beyond 16,000.
        max_gates: The most gates in one state's circuit.
        seed: Makes the run repeatable.
        callback: Called as ``callback(count, point, cost, metadata, step)`` for each value of the
            cost; ``step`` is one more than the number of states found.

    Returns:
        From `compute_eigenvalues`, an `ExcitedStatesResult` with ``circuits``.

    Raises:
        InputError: From `compute_eigenvalues`, if the operator or a setting cannot be used.

    Example:
        >>> from qiskit.quantum_info import SparsePauliOp
        >>> chain = SparsePauliOp(["ZZI", "IZZ", "XII", "IXI", "IIX"])
        >>> AdaptVQD(k=3, seed=1).compute_eigenvalues(chain).eigenvalues.round(3)
        array([-3.494, -2.604, -1.   ])
    """

    def __init__(
        self,
        estimator: BaseEstimatorV2 | None = None,
        sampler: BaseSamplerV2 | None = None,
        *,
        k: int = 2,
        pool: Sequence[BaseOperator] | None = None,
        initial_states: Sequence[InputState] | None = None,
        tolerance: float | None = None,
        max_gates: int = MAX_GATES,
        seed: int | None = None,
        callback: Callback | None = None,
    ) -> None:
        super().__init__(estimator, k=k, tolerance=tolerance, seed=seed, callback=callback)
        self.sampler, self.pool, self.initial_states = sampler, pool, initial_states
        self.max_gates = max_gates

    def _solve(self, task: Task) -> CircuitsResult:
        max_gates = check_count("max_gates", self.max_gates)
        held, space = growth_space(task, self._space, self.pool, self.initial_states)

        def begin(target: Target) -> list[Attempt]:
            starts = best_starts(held, target)
            return [adaptive_attempt(held, target, start, max_gates) for start in starts]

        progress, limit = search(held, space, self.k, begin), pool_variance_limit(task, space)
        levels = csf_levels if self.pool is None else searched_levels
        findings = findings_of(task, progress, self.k, variance_limit=limit, levels=levels)
        return CircuitsResult(findings)


def adaptive_attempt(task: Task, target: Target, start: Candidate, max_gates: int) -> Attempt:
    """An attempt at a block's next state, by a circuit that grows from one start."""
    grow = task.strategy.select(exact=grow_in_rounds, sampled=grow_gate_by_gate)

    def descend(deflation: Deflation) -> Descent:
        cost = deflated_cost(task.hamiltonian, deflation.states, deflation.betas, deflation.spin)
        return grow(task, target, start_state(target.space, start), cost, max_gates)

    deflation = Deflation.for_start(task, target, start)
    return deflated_attempt(task, target, start, deflation, descend, tolerance=task.tolerance)


def grow_in_rounds(task: Task, target: Target, state: State, cost: Cost, max_gates: int) -> Descent:
    """Append many gates at a time, and continue one BFGS run over all angles.

    A gate with gradient ``g`` and curvature ``c`` is predicted to gain ``g^2 / (2 c + 2 |g|)``,
    which is Newton's estimate, damped so that it stays finite where the curvature is small.
    """
    space, scale = target.space, target.space.energy_scale
    inverse_hessian, saddle_escapes = task.warm.inverse_hessian(state.program, scale), 0
    current = yield Step(state)
    is_falling = bool(len(state.point))  # a circuit of the last solve may need no new gate
    while is_falling:
        objective = task.evaluator.objective([(state.program, cost)])
        aim = task.warm.aim(task.tolerance) / scale
        minimum = bfgs(
            task.reported(objective, len(state.point)).value_and_gradient,
            state.point,
            inverse_hessian,
            iterations=_ROUGH_ITERATIONS if task.warm.rough_gain else _MAX_ITERATIONS,
            min_gain=max(_RESUMED_GAIN * aim, task.warm.rough_gain or 0),
        )
        state = State(state.program, minimum.point)
        current = yield Step(state)
        error = np.inf if current.variance is None else current.variance / scale
        is_falling = not minimum.is_stationary and (current.last_gain or 0) > error
    while space.pool and (room := max_gates - len(state.point)):
        residuals = task.evaluator.residuals(state, cost, space.pool)
        gradients = np.abs(residuals.gradients.values)
        curvatures = estimated_curvatures(space.gaps, scale, residuals, _MIN_WEIGHT)
        gains = gradients**2 / (2 * curvatures + 2 * gradients)

        count = min(room, max(_MIN_NEW_GATES, round(_GROWTH * len(state.point))))
        chosen = np.argsort(-gains, kind="stable")[:count]
        chosen = chosen[gains[chosen] > _MIN_RELATIVE_GAIN * gains.max()]
        angles = np.zeros(len(chosen))
        if current.variance is None:
            if gains.sum() < _SPENT_POOL * task.tolerance / scale:
                break
        elif max(gains.max(), current.last_gain or 0) < (
            _NO_PROGRESS * current.variance / scale + _ROUNDING_GAIN * scale
        ):
            # This is no eigenstate, yet no gate helps to first order. Several at once may.
            saddle_escapes += 1
            if saddle_escapes > _MAX_SADDLE_ESCAPES:
                break
            count = min(room, _MIN_NEW_GATES + 2 * saddle_escapes)
            chosen, angles = random_gates(residuals, count, task.rng)

        program = _extended(state.program, [space.pool[i] for i in chosen])
        size = program.num_parameters
        inverse_hessian.extend(curvatures[chosen])
        task.warm.keep_inverse_hessian(program, inverse_hessian)
        iterations = _MAX_ITERATIONS if angles.any() else _MIN_ITERATIONS + size // 3
        minimum = bfgs(
            task.reported(task.evaluator.objective([(program, cost)]), size).value_and_gradient,
            np.append(state.point, angles),
            inverse_hessian,
            iterations=min(iterations, _MAX_ITERATIONS),
            min_gain=max(_NO_PROGRESS * gains.max(), _MIN_BFGS_GAIN * scale),
        )
        state = State(program, minimum.point)
        current = yield Step(state)  # comes back only if this is no eigenstate yet
    return Step(state)


def grow_gate_by_gate(
    task: Task, target: Target, state: State, cost: Cost, max_gates: int
) -> Descent:
    """Each gate costs shots, so add one at a time, and only if its gradient is significant."""
    space, num_basis_states = target.space, target.block.num_basis_states
    current = yield Step(state)
    if len(state.point):
        state = refitted(task, state, cost)
        if num_basis_states == 2:
            return Step(state)
    while space.pool and (size := len(state.point)) < max_gates:
        significant = significant_gradients(task.evaluator.residuals(state, cost, space.pool))
        if size:
            significant[space.pool.index(state.program.steps[-1])] = 0
        has_enough_angles = size >= 2 * (num_basis_states - 1)
        least = _MIN_SAMPLED_GRADIENT * space.energy_scale
        if target.found and significant.max() <= least and not has_enough_angles:
            significant = hidden_gradients(task, state, space.pool)
        if significant.max() <= least or has_enough_angles:
            break

        program = _extended(state.program, [space.pool[np.argmax(significant)]])
        objective = task.reported(task.evaluator.objective([(program, cost)]), size + 1)
        order = [size, *range(size), size] if size else [0]
        fit = fit_angles(objective.values, np.append(state.point, 0), order, one_gate_interpolation)
        if size and fit.gain < task.strategy.min_sampled_gain(current.assessment.energy):
            break
        state = State(program, fit.point)
        if num_basis_states == 2:  # one rotation reaches every state of the block
            break
        current = yield Step(state)
    return Step(state)


def _extended(program: Program, gates: Sequence[Rotation]) -> Program:
    steps = cast(tuple[Rotation, ...], program.steps)
    return Program.of_rotations(program.num_qubits, program.start, (*steps, *gates))
