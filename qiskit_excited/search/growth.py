"""Grow a circuit from a pool of gates, towards the minimum of a cost."""

from __future__ import annotations

from collections.abc import Generator, Sequence
from typing import cast

import numpy as np

from qiskit_excited.circuits.program import Program, State
from qiskit_excited.circuits.rotation import Rotation
from qiskit_excited.evaluation.protocol import Cost
from qiskit_excited.numerics.angle_fit import fit_angles
from qiskit_excited.numerics.bfgs import (
    AnyInverseHessian,
    InverseHessian,
    LimitedInverseHessian,
    bfgs,
)
from qiskit_excited.search.deflation import Descent, Iterate, Step
from qiskit_excited.search.driver import Target
from qiskit_excited.search.frequencies import one_gate_interpolation
from qiskit_excited.search.optimization import refitted
from qiskit_excited.search.pool import (
    best_gates,
    gates_one_by_one,
    hidden_gradients,
    random_gates,
    significant_gradients,
)
from qiskit_excited.search.task import Task

# Growing by a share of its length keeps the number of rounds logarithmic in a circuit's length.
_GROWTH = 0.35
# A round adds at least one gate for this many basis states of the block, within these bounds.
_BASIS_STATES_PER_GATE = 40
_MIN_NEW_GATES = (4, 12)
# The last round adds this many times the gates that should be needed, and at least this share.
_GATES_TO_SPARE = 1.3
_MIN_GROWTH = 0.05
# No round has to converge, since the next goes on from it. It ends once a step gains less than this
# share of what its new gates promised.
_ROUND_GAIN = 5e-3
# Up to this many basis states, smaller and better converged rounds take hardly longer, and spare a
# third of the gates.
_MAX_SMALL = 250
_SMALL_GROWTH = 0.2
_SMALL_ROUND_GAIN = 1e-4
# The most iterations in a round, by the circuit's gates for each basis state. Once there is a gate
# for every basis state, further gates add little that the old ones could not do.
_ITERATIONS = ((0, 50), (1, 150))
# In a small block, circuits are so short that BFGS is quickest if it forgets nothing. Beyond,
# L-BFGS remembers this many steps.
_HISTORY = 120
# Once a round has needed more gradients than this, a whole matrix of curvatures pays for itself,
# and then a round needs fewer iterations.
_EASY_ROUND = 12
_PRECONDITIONED_ITERATIONS = ((1, 16), (2, 150))
# That matrix is singular where gates repeat each other. Each diagonal element gains this share of
# itself, and this share of the energy scale.
_RELATIVE_DAMPING = 1e-2
_ABSOLUTE_DAMPING = 3e-3
# A resumed circuit is optimised until a step gains this share of the error aimed at. In a rough
# solve it gets only a few iterations.
_RESUMED_GAIN = 1e-3
_RESUMED_ITERATIONS = 80
_ROUGH_ITERATIONS = 15
# A gain below this share of the expected one is no progress, and shows a saddle.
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


def grow_in_rounds(task: Task, target: Target, state: State, cost: Cost, max_gates: int) -> Descent:
    """Append many gates at a time, and continue one BFGS run over all angles."""
    space, scale = target.space, target.space.energy_scale
    optimizer, saddle_escapes = _RoundOptimizer(task, target, cost, state.program), 0
    current = yield Step(state)
    if len(state.point):  # a circuit of the last solve may need no new gate
        current = yield from optimizer.resumed(state)
    state, before = current.state, current
    round_gain = _SMALL_ROUND_GAIN if _is_small(target) else _ROUND_GAIN
    while space.pool and (room := max_gates - len(state.point)):
        residuals = task.evaluator.residuals(state, cost, space.pool)
        aim = task.warm.aim(task.tolerance)
        if current.variance and current.error:  # close levels need a smaller variance
            aim = min(aim, current.variance * task.error_aim / current.error)
        count = min(room, _num_new_gates(before, current, target, aim))
        pool = gates_one_by_one(space, residuals)
        new = best_gates(space, residuals, pool, count)
        angles, min_gain = np.zeros(len(new.indices)), round_gain * new.gains.sum()
        if current.variance is None:
            if pool.gains.sum() < _SPENT_POOL * task.tolerance / scale:
                break
        elif max(pool.gains.max(), current.last_gain or 0) < (
            _NO_PROGRESS * current.variance / scale + _ROUNDING_GAIN * scale
        ):
            # This is no eigenstate, yet no gate helps to first order. Several at once may.
            saddle_escapes += 1
            if saddle_escapes > _MAX_SADDLE_ESCAPES:
                break
            count = min(room, _MIN_NEW_GATES[0] + 2 * saddle_escapes)
            chosen, angles = random_gates(residuals, count, task.rng)
            new, min_gain = pool.picked(chosen), 0.0

        program = _extended(state.program, [space.pool[i] for i in new.indices])
        longer = State(program, np.append(state.point, angles))
        state = optimizer.after_growth(longer, new.curvatures, min_gain)
        before, current = current, (yield Step(state))  # comes back only if this is no eigenstate
    return Step(state)


class _RoundOptimizer:
    """Optimises a circuit's angles round after round, and keeps what it learns on the way."""

    def __init__(self, task: Task, target: Target, cost: Cost, program: Program) -> None:
        self._task, self._cost, self._scale = task, cost, target.space.energy_scale
        self._num_basis_states, self._is_hard = target.block.num_basis_states, False
        empty: AnyInverseHessian = InverseHessian()
        if not _is_small(target):
            empty = LimitedInverseHessian(_HISTORY, rescales=True)
        self._inverse = task.warm.inverse_hessian(program, empty, self._scale)

    def resumed(self, state: State) -> Generator[Step, Iterate, Iterate]:
        """Optimise a circuit of the last solve, for as long as that gains more than gates would."""
        warm = self._task.warm
        aim = warm.aim(self._task.tolerance) / self._scale
        iterations = _ROUGH_ITERATIONS if warm.rough_gain else _RESUMED_ITERATIONS
        while True:
            min_gain = max(_RESUMED_GAIN * aim, warm.rough_gain or 0)
            state, is_stationary = self._minimized(state, iterations, min_gain)
            current = yield Step(state)
            error = np.inf if current.variance is None else current.variance / self._scale
            if is_stationary or (current.last_gain or 0) <= error:
                return current

    def after_growth(self, state: State, new_curvatures: np.ndarray, min_gain: float) -> State:
        """Optimise a circuit that has just gained gates with these curvatures."""
        self._inverse.extend(new_curvatures)
        self._task.warm.keep_inverse_hessian(state.program, self._inverse)
        fullness = len(state.point) / self._num_basis_states
        is_preconditioned = self._precondition(state) and min_gain
        limits = _PRECONDITIONED_ITERATIONS if is_preconditioned else _ITERATIONS
        fullnesses, counts = np.transpose(limits)
        iterations = round(float(np.interp(fullness, fullnesses, counts)))
        return self._minimized(state, iterations, max(min_gain, _MIN_BFGS_GAIN * self._scale))[0]

    def _precondition(self, state: State) -> bool:
        """Start again from a matrix of curvatures, if that is needed and is to be had."""
        if not self._is_hard or not isinstance(self._inverse, LimitedInverseHessian):
            return False
        matrix = self._task.evaluator.curvatures(state, self._cost, self._scale)
        if matrix is None:
            return False
        damping = _RELATIVE_DAMPING * matrix.diagonal() + _ABSOLUTE_DAMPING * self._scale
        matrix[np.diag_indices(len(matrix))] += damping
        return self._inverse.restart(matrix)

    def _minimized(self, state: State, iterations: int, min_gain: float) -> tuple[State, bool]:
        """The state after some iterations, and whether it is stationary."""
        task, (program, point) = self._task, (state.program, state.point)
        objective = task.reported(task.evaluator.objective([(program, self._cost)]), len(point))
        minimum = bfgs(
            objective.value_and_gradient,
            point,
            self._inverse,
            iterations=iterations,
            min_gain=min_gain,
        )
        self._is_hard |= objective.count > _EASY_ROUND
        return State(program, minimum.point), minimum.is_stationary


def _is_small(target: Target) -> bool:
    return target.block.num_basis_states <= _MAX_SMALL


def _num_new_gates(before: Iterate, current: Iterate, target: Target, tolerance: float) -> int:
    """A share of the circuit's length, or fewer if those should be enough to reach the tolerance.

    The variance is taken to go on falling exponentially with the length, as in the last round.
    """
    size = len(current.state.point)
    count = (_SMALL_GROWTH if _is_small(target) else _GROWTH) * size
    is_close = current.error * target.space.energy_scale > (current.variance or np.inf)
    if is_close and size >= target.block.num_basis_states > _MAX_SMALL:
        count = _MIN_GROWTH * size  # close levels need iterations, and there are gates enough
    elif before.variance and current.variance and before.variance > current.variance > tolerance:
        rate = np.log(before.variance / current.variance) / max(size - len(before.state.point), 1)
        needed = _GATES_TO_SPARE * np.log(current.variance / tolerance) / rate
        count = np.clip(needed, _MIN_GROWTH * size, count)
    fewest = np.clip(target.block.num_basis_states // _BASIS_STATES_PER_GATE, *_MIN_NEW_GATES)
    return max(int(fewest), round(count))


def grow_gate_by_gate(
    task: Task, target: Target, state: State, cost: Cost, max_gates: int
) -> Descent:
    """Each gate costs shots, so add one at a time, and only if its gradient is significant."""
    space, num_basis_states = target.space, target.block.num_basis_states
    yield Step(state)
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
        state = State(program, fit.point)
        if num_basis_states == 2:  # one rotation reaches every state of the block
            break
        yield Step(state)
    return Step(state)


def _extended(program: Program, gates: Sequence[Rotation]) -> Program:
    steps = cast(tuple[Rotation, ...], program.steps)
    return Program.of_rotations(program.num_qubits, program.start, (*steps, *gates))
