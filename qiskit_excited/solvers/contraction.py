"""The iteration of the contracted quantum eigensolver: one product of rotations a step."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qiskit_excited.core.estimates import Estimates
from qiskit_excited.core.program import Program, State
from qiskit_excited.evaluation.protocol import Cost, Observable, Projector, Residuals
from qiskit_excited.fermions.space import Block, Candidate, SearchSpace
from qiskit_excited.numerics.angle_fit import fit_angles
from qiskit_excited.numerics.bfgs import InverseHessian, LimitedInverseHessian
from qiskit_excited.numerics.generalized_eigh import solve_pencil
from qiskit_excited.solvers.attempt import DeflatedAttempt
from qiskit_excited.solvers.deflation import Deflation
from qiskit_excited.solvers.optimizing import Reported
from qiskit_excited.solvers.pool_solver import curvatures_of, random_kick
from qiskit_excited.solvers.run import Run
from qiskit_excited.solvers.subspace import combined

_ITERATIONS_PER_STEP = 4
_LONGEST_STEP = 0.5
_MAX_MENDS = 6
_REMIXED_STARTS = 6


@dataclass(frozen=True)
class Settings:
    """The arguments of `CQE` that shape an iteration."""

    constraint: str
    multiplier: float
    penalty: float
    optimizer: str
    cutoff: float
    merge: bool
    max_iterations: int


def projected_cost(deflation: Deflation, multipliers: np.ndarray, penalty: float) -> Cost:
    """``(<H> - sum E_a o_a) / (1 - sum o_a) + sum (multiplier_a o_a + penalty o_a^2 / 2)``.

    ``o_a`` is the squared overlap with found state a. The gradient of the first part over the
    two-body rotations is the contracted projected residual (Eq. 14).
    """
    own: list[tuple[float, Observable]] = [(1.0, deflation.run.hamiltonian)]
    own += [deflation.spin.term] if deflation.spin else []
    weights = np.array([weight for weight, _ in own])
    energies = np.array([float(solution.energy.values) for solution in deflation.found])

    def combine(values: np.ndarray) -> tuple[float, np.ndarray]:
        plain, overlaps = np.split(values, [len(own)])
        norm = max(1 - overlaps.sum(), 1e-6)
        energy = (weights @ plain - energies @ overlaps) / norm
        value = energy + (multipliers + penalty * overlaps / 2) @ overlaps
        by_overlap = (energy - energies) / norm + multipliers + penalty * overlaps
        return float(value), np.append(weights / norm, by_overlap)

    return Cost((*(o for _, o in own), *map(Projector, deflation.states)), combine)


class _Point(NamedTuple):
    state: State
    residuals: Residuals


class Contraction(DeflatedAttempt):
    """Quasi-Newton steps whose coordinates are the pool's angles at the present state."""

    def __init__(
        self,
        run: Run,
        space: SearchSpace,
        block: Block,
        start: Candidate,
        deflation: Deflation,
        settings: Settings,
    ) -> None:
        self._settings = settings
        self._iterations = self._mends = 0
        has_multiplier = settings.constraint != "penalty"
        self._multipliers = np.full(len(deflation.found), settings.multiplier * has_multiplier)
        self._multipliers *= space.energy_scale
        self._penalty = (
            settings.penalty * space.energy_scale * (settings.constraint != "lagrangian")
        )
        super().__init__(run, space, block, start, deflation)

    def _begin(self) -> None:
        super()._begin()
        self._forget()

    def _details(self) -> dict[str, Any]:
        return {"iterations": self._iterations}

    def _forget(self) -> None:
        is_limited = self._settings.optimizer == "l-bfgs"
        self._inverse = LimitedInverseHessian() if is_limited else InverseHessian()

    def _cost(self) -> Cost:
        # Nearly inside the found states the projected energy is 0 / 0; deflation leads out again.
        if self._settings.constraint == "deflation" or self.assessment.overlaps.sum() > 0.9:
            return self.deflation.cost()
        return projected_cost(self.deflation, self._multipliers, self._penalty)

    def _step(self) -> bool:
        if not self.space.pool:
            return True
        if self.run.evaluator.sampled:
            return self._step_on_shots()
        is_crawling = (
            self.variance and (self.last_gain or 1) * self.space.energy_scale < self.variance / 5
        )
        if is_crawling and self.steps_taken % 3 == 0:
            self._remix(4 * (self.last_gain or 0))
        cost = self._cost()
        here = self._measure(self.state, cost)
        for _ in range(_ITERATIONS_PER_STEP + self._iterations // 8):
            if self._iterations >= self._settings.max_iterations:
                return True
            there = self._iterate(here, cost)
            if there is None:
                return not self._mend(here.residuals)
            here, self.state = there, there.state
            self._iterations += 1
        return False

    def _step_on_shots(self) -> bool:
        """The residual picks the terms that stand out of the noise, and a fit sets each angle."""
        slopes = self._measure(self.state, self._cost()).residuals.slopes
        clear = np.abs(slopes.values) - 3 * slopes.stds
        chosen = np.flatnonzero(clear > max(self._settings.cutoff * clear.max(), 0))
        if not len(chosen) and self._iterations:
            return True
        gates = [self.space.pool[i] for i in (chosen if len(chosen) else [np.argmax(clear)])]
        longer = self.state.then(gates, np.zeros(len(gates)))
        objective = self.run.evaluator.objective([(longer.program, self.deflation.cost())])
        values = Reported(self.run, objective, len(longer.point)).values
        new = range(len(self.state.point), len(longer.point))
        self.state = State(longer.program, fit_angles(values, longer.point, new)[0])
        self._iterations += 1
        most = min(self._settings.max_iterations, self.block.num_basis_states - 1)
        return self._iterations >= most

    def _measure(self, state: State, cost: Cost) -> _Point:
        residuals = self.run.evaluator.residuals(state, cost, self.space.pool)
        self.run.report(state.point, cost.combine(residuals.values.values)[0])
        return _Point(state, residuals)

    def _iterate(self, here: _Point, cost: Cost) -> _Point | None:
        """One step with a backtracking line search; None if the residual promises nothing."""
        slopes, unit = here.residuals.slopes, self.space.energy_scale
        gradient, value = slopes.values, cost.combine(here.residuals.values.values)[0]
        self._inverse.precondition(curvatures_of(self.space, here.residuals, floor=0.01))
        direction = -self._inverse.times(gradient)
        hoped = self.run.tolerance if self.variance is None else self.variance
        if -gradient @ direction < max(1e-5 * hoped / unit, 1e-15 * unit):
            return None
        is_large = np.abs(direction) >= self._settings.cutoff * np.abs(direction).max()
        if gradient[is_large] @ direction[is_large] > gradient @ direction / 2:
            is_large = direction != 0  # the small terms carry the descent
        length = min(1.0, _LONGEST_STEP / np.abs(direction).max())
        for trial in range(8):
            merge = self._settings.merge and trial < 2
            state, step = self._stepped(here.state, length * direction, is_large, merge=merge)
            there = self._measure(state, cost)
            rise = cost.combine(there.residuals.values.values)[0] - value
            if rise <= 1e-4 * (gradient @ step):
                self._inverse.learn(step, there.residuals.slopes.values - slopes.values)
                return there
            slope = min(gradient @ step, -1e-300)
            length *= float(np.clip(slope / (2 * (slope - rise)), 0.1, 0.5))
        return None

    def _stepped(
        self, state: State, step: np.ndarray, is_large: np.ndarray, *, merge: bool
    ) -> tuple[State, np.ndarray]:
        """The state after a first-order product of the step's rotations, and the step as taken."""
        pool, steps = self.space.pool, state.program.steps
        appended, taken = np.flatnonzero(is_large), step * is_large
        merged = {}
        if merge:
            latest = {rotation: place for place, rotation in enumerate(steps)}
            small = np.flatnonzero(~is_large & (step != 0))
            merged = {latest[pool[i]]: i for i in small if pool[i] in latest}
        if steps and len(appended) == 1 and pool[appended[0]] == steps[-1]:
            merged[len(steps) - 1], appended = appended[0], appended[:0]
        if merged:
            angles, terms = state.angles.copy(), list(merged.values())
            angles[list(merged)] += step[terms]
            state, taken[terms] = State(state.program, angles), step[terms]
        return state.then([pool[i] for i in appended], step[appended]), taken

    def _mend(self, residuals: Residuals) -> bool:
        """The residual is zero, yet this is no eigenstate (section III). False to give up."""
        self._mends += 1
        self._forget()
        self._assess(self.value)
        if self.is_eigenstate or self.variance is None or self._mends > _MAX_MENDS:
            return False
        if self._settings.constraint == "augmented":
            self._multipliers = self._multipliers + self._penalty * self.assessment.overlaps
            self._penalty *= 2
        if not self._remix(0.01 * self.variance / self.space.energy_scale):
            chosen, angles = random_kick(self.run, residuals, 4 * self._mends)
            self.state = self.state.then([self.space.pool[i] for i in chosen], angles)
        return True

    def _remix(self, least_gain: float) -> bool:
        """Move to the best combination of this circuit's outputs for a few starts, if it pays.

        Spin couplings that no two-body rotation connects meet here, and the result is a circuit
        still: the same gates, on the combined start.
        """
        run, program, deflation = self.run, self.state.program, self.deflation
        nearest = sorted(self.block.starts, key=lambda start: abs(start.energy - self.value))
        starts = [start.state for start in nearest[:_REMIXED_STARTS]]
        programs: list[Program] = [program, *map(program.starting_from, starts)]
        outputs = [State(each, self.state.point) for each in programs]
        operators = [run.hamiltonian, run.hamiltonian.identity(program.num_qubits)]
        if deflation.spin is not None:
            operators.append(deflation.spin.offset @ deflation.spin.offset)
        size = len(outputs)
        measured = run.evaluator.transitions([*outputs, *deflation.states], operators).values
        matrix, with_found = measured[0, :size, :size], measured[1, :size, size:]
        matrix = matrix + (with_found * deflation.betas) @ with_found.conj().T
        if deflation.spin is not None:
            matrix += measured[2, :size, :size] * deflation.spin.height / deflation.spin.nearest**2
        roots = solve_pencil(Estimates(matrix[None]), Estimates(measured[1:2, :size, :size]), 1e-8)
        if roots.values.values[0] > matrix[0, 0].real - least_gain:
            return False
        self.state = combined(outputs, roots.vectors[0])
        self._forget()
        return True
