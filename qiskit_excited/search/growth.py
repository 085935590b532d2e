"""Grow a circuit from a pool of gates, towards the minimum of a cost."""

from collections.abc import Callable, Generator, Iterable, Sequence
from typing import cast

import numpy as np

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import Program, State
from qiskit_excited.circuits.rotation import Rotation
from qiskit_excited.circuits.superposition import Superposition
from qiskit_excited.core.estimates import SIGNIFICANCE
from qiskit_excited.evaluation.protocol import Cost, GateChoice, Residuals
from qiskit_excited.fermions.space import PlainStart, SearchSpace
from qiskit_excited.numerics.angle_fit import fit_angles
from qiskit_excited.numerics.bfgs import InverseHessian, LimitedInverseHessian, bfgs
from qiskit_excited.search.deflation import Deflation, Descent, Iterate, Step, measured_steps
from qiskit_excited.search.driver import SAME_STATE, Target
from qiskit_excited.search.frequencies import one_gate_interpolation
from qiskit_excited.search.starts import mixed_starts, start_state
from qiskit_excited.search.task import History, Task

# Up to this many basis states, smaller and better converged rounds take hardly longer, and spare a
# third of the gates. Circuits are then so short that BFGS is quickest if it forgets nothing.
_SHORT_CIRCUITS = 250


def grow_in_rounds(
    task: Task, target: Target, state: State, cost: Cost, max_gates: int, *, max_escapes: int = 12
) -> Descent:
    """Append many gates at a time, and continue one BFGS run over all angles.

    A state that is still at a saddle point after ``max_escapes`` sets of random gates is given up.
    """
    space, scale = target.space, target.space.energy_scale
    optimizer, escapes = _RoundOptimizer(task, target, cost, state.program), 0
    current = yield Step(state)
    if len(state.point):  # a circuit of the last solve may need no new gate
        current = yield from optimizer.resumed(state)
    state, before = current.state, current
    # No round has to converge, since the next goes on from it. It ends once a step gains less than
    # this share of what its new gates promised.
    round_gain = 1e-4 if target.block.num_basis_states <= _SHORT_CIRCUITS else 5e-3
    while space.pool and (room := max_gates - len(state.point)):
        residuals = task.evaluator.residuals(state, cost, space.pool)
        aim = task.warm.aim(task.tolerance)
        if current.variance and current.error:  # close levels need a smaller variance
            aim = min(aim, current.variance * task.error_aim / current.error)
        count = min(room, _num_new_gates(before, current, target, aim))
        pool, new = _best_gates(space, residuals, count)
        angles, min_gain = np.zeros(len(new.indices)), round_gain * new.gains.sum()
        if current.variance is None:
            # All gates together would gain under 1% of the error that the tolerance allows.
            if pool.gains.sum() < 0.01 * task.tolerance / scale:
                break
        elif max(pool.gains.max(), current.last_gain or 0) < (
            1e-4 * current.variance / scale + 1e-15 * scale
        ):
            # No gate gains a trace of the error that is left, or more than rounding. Several may.
            if (escapes := escapes + 1) > max_escapes:
                break
            chosen, angles = random_gates(residuals, min(room, 4 + 2 * escapes), task.rng)
            new, min_gain = pool.picked(chosen), 0.0
        longer = _extended(state, [space.pool[i] for i in new.indices], angles)
        state = optimizer.after_growth(longer, new.curvatures, min_gain)
        before, current = current, (yield Step(state))  # comes back only if this is no eigenstate
    return Step(state)


class _RoundOptimizer:
    """Optimises a circuit's angles round after round, and keeps what it learns on the way."""

    def __init__(self, task: Task, target: Target, cost: Cost, program: Program) -> None:
        self._task, self._cost, self._scale = task, cost, target.space.energy_scale
        self._num_basis_states, self._is_hard = target.block.num_basis_states, False
        is_short = self._num_basis_states <= _SHORT_CIRCUITS
        empty = InverseHessian() if is_short else LimitedInverseHessian(120, rescales=True)
        self._inverse = task.warm.inverse_hessian(program, empty, self._scale)

    def resumed(self, state: State) -> Generator[Step, Iterate, Iterate]:
        """Optimise a circuit of the last solve, for as long as that gains more than gates would."""
        warm = self._task.warm
        error_aim = warm.aim(self._task.tolerance) / self._scale
        iterations, min_gain = 15 if warm.rough_gain else 80, 1e-3 * error_aim
        while True:
            state, is_stationary = self._run(state, iterations, max(min_gain, warm.rough_gain or 0))
            current = yield Step(state)
            error = np.inf if current.variance is None else current.variance / self._scale
            if is_stationary or (current.last_gain or 0) <= error:
                return current

    def after_growth(self, state: State, new_curvatures: np.ndarray, min_gain: float) -> State:
        """Optimise a circuit that has just gained gates with these curvatures."""
        self._inverse.extend(new_curvatures)
        self._task.warm.keep_inverse_hessian(state.program, self._inverse)
        iterations = 100
        if self._precondition(state) and min_gain:
            # Few will do, until there is a gate for each basis state and further ones add little.
            fullness = len(state.point) / self._num_basis_states
            iterations = round(float(np.interp(fullness, (1, 2), (16, 150))))
        return self._run(state, iterations, max(min_gain, 1e-14 * self._scale))[0]

    def _precondition(self, state: State, *, damping: float = 3e-3) -> bool:
        """Start again from a matrix of curvatures, if that is needed and is to be had.

        It is singular where gates repeat each other, so its diagonal gains 1% of itself and
        ``damping`` energy scales.
        """
        if not self._is_hard or not isinstance(self._inverse, LimitedInverseHessian):
            return False
        matrix = self._task.evaluator.curvatures(state, self._cost, self._scale)
        if matrix is None:
            return False
        matrix[np.diag_indices(len(matrix))] += 0.01 * matrix.diagonal() + damping * self._scale
        return self._inverse.restart(matrix)

    def _run(self, state: State, iterations: int, min_gain: float) -> tuple[State, bool]:
        """The state after some iterations, and whether it is stationary."""
        task, program, point = self._task, state.program, state.point
        objective = task.reported(task.evaluator.objective([(program, self._cost)]), len(point))
        function = objective.value_and_gradient
        minimum = bfgs(function, point, self._inverse, iterations=iterations, min_gain=min_gain)
        self._is_hard |= objective.count > 12  # a matrix of curvatures then pays for itself
        return State(program, minimum.point), minimum.is_stationary


def _num_new_gates(
    before: Iterate, current: Iterate, target: Target, tolerance: float, *, min_growth: float = 0.05
) -> int:
    """A share of the circuit's length, which keeps the number of rounds logarithmic in that.

    It is less, down to ``min_growth``, if fewer gates should reach the tolerance with 30% to spare.
    The variance is taken to go on falling exponentially with the length, as in the last round.
    """
    size, num_basis_states = len(current.state.point), target.block.num_basis_states
    count = (0.2 if num_basis_states <= _SHORT_CIRCUITS else 0.35) * size
    is_close = current.error * target.space.energy_scale > (current.variance or np.inf)
    if is_close and size >= num_basis_states > _SHORT_CIRCUITS:
        count = min_growth * size  # close levels need iterations, and there are gates enough
    elif before.variance and current.variance and before.variance > current.variance > tolerance:
        rate = np.log(before.variance / current.variance) / max(size - len(before.state.point), 1)
        count = np.clip(1.3 * np.log(current.variance / tolerance) / rate, min_growth * size, count)
    return max(int(np.clip(num_basis_states // 40, 4, 12)), round(count))


def _best_gates(
    space: SearchSpace, residuals: Residuals, count: int, *, min_share: float = 0.003
) -> tuple[GateChoice, GateChoice]:
    """The whole pool with each gate's gain alone, and up to ``count`` gates in the order to append.

    With gradient ``g`` and curvature ``c`` a gate should gain ``g^2 / (2 c + 2 |g|)``. That is
    Newton's estimate, damped so that it stays finite where the curvature is small. A gate that
    gains less than ``min_share`` of the best one's gain is not worth its depth.
    """
    gradients = np.abs(residuals.gradients.values)
    curvatures = estimated_curvatures(space.gaps, space.energy_scale, residuals, min_weight=1e-4)
    gains = gradients**2 / (2 * curvatures + 2 * gradients)
    pool = GateChoice(np.arange(len(gains)), curvatures, gains)
    if residuals.choose is None:
        best = np.argsort(-gains, kind="stable")[:count]
        return pool, pool.picked(best[gains[best] > min_share * gains.max()])
    choice = residuals.choose(count, min_share, space.energy_scale)
    # Neighbours that flip the same high qubits share amplitudes, which then stay in the cache.
    flips = np.array([space.pool[index].x for index in choice.indices], dtype=np.uint64)
    return pool, choice.picked(np.argsort(flips, kind="stable"))


def estimated_curvatures(
    gaps: np.ndarray, energy_scale: float, residuals: Residuals, *, min_weight: float
) -> np.ndarray:
    """An estimate of the cost's second derivative along each gate of the pool.

    It stays above zero between degenerate orbitals, and for a gate that acts on none of the state.
    """
    return 2 * (gaps + energy_scale / 2) * (residuals.weights + min_weight)


def random_gates(
    residuals: Residuals, count: int, rng: np.random.Generator, *, angle: float = 0.3
) -> tuple[np.ndarray, np.ndarray]:
    """Indices into the pool, and angles that leave a saddle point without undoing the state."""
    chances = residuals.weights + 1e-3  # gates that act on much of the state are favoured
    return rng.choice(len(chances), count, p=chances / chances.sum()), rng.normal(0, angle, count)


def grow_gate_by_gate(
    task: Task,
    target: Target,
    state: State,
    cost: Cost,
    max_gates: int,
    *,
    min_gradient: float = 1e-3,
) -> Descent:
    """Each gate costs shots, so add one at a time, and only if its gradient is significant.

    A gradient below ``min_gradient`` energy scales would gain only about the square of that.
    """
    space, num_basis_states = target.space, target.block.num_basis_states
    least = min_gradient * space.energy_scale
    yield Step(state)
    if len(state.point):
        state = fitted(task, state, cost, range(len(state.point)))
        if num_basis_states == 2:
            return Step(state)
    while space.pool and (size := len(state.point)) < min(max_gates, 2 * (num_basis_states - 1)):
        significant = significant_gradients(task.evaluator.residuals(state, cost, space.pool))
        if size:
            significant[space.pool.index(state.program.steps[-1])] = 0
        if target.found and significant.max() <= least:
            significant = energy_gradients(task, state, space.pool)
        if significant.max() <= least:
            break
        longer = _extended(state, [space.pool[np.argmax(significant)]], np.zeros(1))
        state = fitted(task, longer, cost, [size, *range(size), size] if size else [0])
        if num_basis_states == 2:  # one rotation reaches every state of the block
            break
        yield Step(state)
    return Step(state)


def fitted(task: Task, state: State, cost: Cost, order: Iterable[int]) -> State:
    """A circuit of the pool's gates after a fit along each of these angles, for sampled values."""
    objective = task.reported(task.evaluator.objective([(state.program, cost)]), len(state.point))
    fit = fit_angles(objective.values, state.point, list(order), one_gate_interpolation)
    return State(state.program, fit.point)


def significant_gradients(residuals: Residuals) -> np.ndarray:
    """By how much the size of each gradient exceeds what noise could account for."""
    return np.abs(residuals.gradients.values) - SIGNIFICANCE * residuals.gradients.stds


def energy_gradients(task: Task, state: State, pool: Sequence[Rotation]) -> np.ndarray:
    """`significant_gradients` of the energy alone, for the gates that a circuit lacks.

    Overlap penalties add so much shot noise that they can hide a gate which a state needs. An
    eigenstate's energy has no gradient either, and is measured far more precisely.
    """
    residuals = task.evaluator.residuals(state, Cost.linear([(1.0, task.hamiltonian)]), pool)
    is_new = [gate not in state.program.steps for gate in pool]
    return significant_gradients(residuals).clip(0) * is_new


def _extended(state: State, gates: Sequence[Rotation], angles: np.ndarray) -> State:
    program = state.program
    steps = (*cast(tuple[Rotation, ...], program.steps), *gates)
    longer = Program.of_rotations(program.num_qubits, program.start, steps)
    return State(longer, np.append(state.point, angles))


def regrown(
    task: Task,
    target: Target,
    deflation: Deflation,
    guess: State,
    grow: Callable[[State], Descent],
    *,
    settled: float = 0.02,
) -> Descent:
    """Let a random guess show which state is wanted, and grow that again from a simpler start.

    The mixture takes many CX gates to prepare, and more gates to undo. Once the variance is below
    ``settled`` squared energy scales, a new circuit begins from the state's leading starts, and
    takes over if it reaches the same state with fewer gates.
    """
    descent = grow(guess)
    step, limit = next(descent), settled * target.space.energy_scale**2
    while True:
        current = yield step
        if len(step.state.point) and current.variance is not None and current.variance < limit:
            limit = current.variance / 10  # for the next try, if the new circuit goes elsewhere
            fresh = grow(_leading_part(task, target, step.state))
            if caught_up := _catch_up(task, deflation, fresh, current):
                descent, limit = fresh, 0.0
                current = yield caught_up
        try:
            step = descent.send(current)
        except StopIteration as end:
            return cast(Step, end.value)


def _leading_part(
    task: Task, target: Target, state: State, *, count: int = 4, min_share: float = 0.1
) -> State:
    """Up to ``count`` starts with ``min_share`` of the largest weight, mixed as in the state."""
    starts = mixed_starts(target)
    kets = [start_state(target.space, start) for start in starts]
    weights = task.evaluator.overlaps(state, kets).values
    leading = np.argsort(-weights, kind="stable")[:count]
    leading = leading[weights[leading] >= min_share * weights.max()]
    if len(leading) == 1 or not weights.any():
        return kets[leading[0]]
    identity = PauliSum.identity(target.space.num_qubits)
    among = task.evaluator.transitions([state, *(kets[i] for i in leading)], [identity])
    amplitudes = among.values[0, 1:, 0] / among.values[0, 1, 0]
    amplitudes = amplitudes.real if state.program.is_real else amplitudes
    parts = zip(
        amplitudes / np.linalg.norm(amplitudes), (starts[i].state for i in leading), strict=True
    )
    return start_state(target.space, PlainStart(0.0, Superposition.mixture(parts)))


def _catch_up(task: Task, deflation: Deflation, descent: Descent, goal: Iterate) -> Step | None:
    """The step at which a descent has reached the goal's state and cost, with fewer gates."""
    history: History = ()
    for step, current, is_last in measured_steps(task, deflation, descent):
        history = current.added_to(history)
        if is_last or len(step.state.point) >= len(goal.state.point):
            break
        if current.assessment.cost <= goal.assessment.cost:
            overlap = task.evaluator.overlaps(step.state, [goal.state]).values[0]
            return step._replace(history=history) if overlap > SAME_STATE else None
    return None
