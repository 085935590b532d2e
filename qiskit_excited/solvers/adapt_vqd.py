"""Adaptive variational quantum deflation: each state's circuit is grown from a pool of gates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2

from qiskit_excited.core.checks import check_count
from qiskit_excited.core.program import Program, State
from qiskit_excited.evaluation.protocol import Cost, Residuals
from qiskit_excited.fermions.space import Block, Candidate, SearchSpace
from qiskit_excited.numerics.angle_fit import fit_angles
from qiskit_excited.numerics.bfgs import InverseHessian, descend
from qiskit_excited.solvers.attempt import DeflatedAttempt, block_deflation
from qiskit_excited.solvers.deflation import Deflation
from qiskit_excited.solvers.optimizing import Reported
from qiskit_excited.solvers.pool_solver import PoolSolver, curvatures_of, random_kick
from qiskit_excited.solvers.run import Callback, Run, Solution

MAX_GATES = 6000
_GROWTH = 0.2
_ITERATIONS = 80
_MAX_KICKS = 12


class AdaptVQD(PoolSolver):
    """Deflation with circuits that grow until each state's variance is small.

    Each round appends the gates of the pool that promise most, and optimises all angles again.
    Use `from_problem` for a molecule; the constructor serves any qubit operator.

    Args:
        estimator: Any V2 estimator; a `SectorEstimator` by default.
        sampler: Measures overlaps when the estimator is sampled too. Else they take an ancilla.
        k: How many states to find.
        pool: Generators, each one Pauli string or one mapped excitation. By default, short strings
            and those next to the operator's own.
        initial_states: Orthogonal starts, as circuits or basis-state indices. By default, the
            basis states of lowest energy.
        tolerance: The variance at which growth stops; a state that ends well above it is flagged.
            For a molecule the default goes by the determinants of one symmetry: from 1e-8 hartree^2
            up to 250 of them, to 1e-3 beyond 16,000.
        max_gates: The most gates in one state's circuit.
        seed: Makes the run repeatable.
        callback: Called as ``callback(count, point, cost, metadata, step)`` for each value of the
            cost; ``step`` is one more than the number of states found.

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
        pool: Sequence[Any] | None = None,
        initial_states: Sequence[QuantumCircuit] | None = None,
        tolerance: float | None = None,
        max_gates: int = MAX_GATES,
        seed: int | None = None,
        callback: Callback | None = None,
    ) -> None:
        super().__init__(estimator, sampler, k, pool, initial_states, tolerance, seed, callback)
        self.max_gates = max_gates

    def _attempt(
        self,
        run: Run,
        space: SearchSpace,
        block: Block,
        start: Candidate,
        found: Sequence[Solution],
    ) -> Growth:
        deflation = block_deflation(run, space, block, start, found)
        return Growth(run, space, block, start, deflation, check_count("max_gates", self.max_gates))


class Growth(DeflatedAttempt):
    """One growing circuit."""

    def __init__(
        self,
        run: Run,
        space: SearchSpace,
        block: Block,
        start: Candidate,
        deflation: Deflation,
        max_gates: int,
    ) -> None:
        super().__init__(run, space, block, start, deflation)
        self._max_gates = max_gates

    def _begin(self) -> None:
        super()._begin()
        self._inverse = InverseHessian()
        self._kicks = 0

    def _step(self) -> bool:
        room = self._max_gates - len(self.state.point)
        if not room or not self.space.pool:
            return True
        cost = self.deflation.cost()
        residuals = self.run.evaluator.residuals(self.state, cost, self.space.pool)
        if self.run.evaluator.sampled:
            return self._add_one(cost, residuals)
        return self._add_many(cost, residuals, room)

    def _add_many(self, cost: Cost, residuals: Residuals, room: int) -> bool:
        slopes, unit = np.abs(residuals.slopes.values), self.space.energy_scale
        curvatures = curvatures_of(self.space, residuals)
        promise = slopes**2 / (2 * curvatures + 2 * slopes)
        count = min(room, max(4, round(_GROWTH * len(self.state.point))))
        chosen = np.argsort(-promise, kind="stable")[:count]
        chosen = chosen[promise[chosen] > 0.003 * promise.max()]
        angles = np.zeros(len(chosen))
        if self.variance is None:
            if promise.sum() < 0.01 * self.run.tolerance / unit:
                return True
        elif max(promise.max(), self.last_gain or 0) < 1e-4 * self.variance / unit + 1e-15 * unit:
            # No eigenstate, yet no gate helps to first order: a saddle. Several at once may.
            self._kicks += 1
            if self._kicks > _MAX_KICKS:
                return True
            chosen, angles = random_kick(self.run, residuals, min(room, 4 + 2 * self._kicks))
        reported, program = self._extended(cost, chosen)
        self._inverse.extend(curvatures[chosen])
        point = descend(
            reported.value_and_gradient,
            np.append(self.state.point, angles),
            self._inverse,
            iterations=_ITERATIONS
            if angles.any()
            else min(_ITERATIONS, 20 + len(program.steps) // 3),
            least_gain=max(1e-4 * promise.max(), 1e-14 * unit),
        ).point
        self.state = State(program, point)
        return False

    def _add_one(self, cost: Cost, residuals: Residuals) -> bool:
        """On shots a gate is dear: add one only if its slope stands out of the noise."""
        slopes, size = residuals.slopes, len(self.state.point)
        clear = np.abs(slopes.values) - 3 * slopes.stds
        if size:
            clear[self.space.pool.index(self.state.program.steps[-1])] = 0
        if clear.max() <= 1e-3 * self.space.energy_scale or size >= 2 * (
            self.block.num_basis_states - 1
        ):
            return True
        reported, program = self._extended(cost, np.array([np.argmax(clear)]))
        order = [size, *range(size), size] if size else [0]
        point, _, gain = fit_angles(reported.values, np.append(self.state.point, 0), order)
        if size and gain < self.assessment.energy.stds:
            return True
        self.state = State(program, point)
        return self.block.num_basis_states == 2

    def _extended(self, cost: Cost, chosen: np.ndarray) -> tuple[Reported, Program]:
        old: Any = self.state.program
        steps = (*old.steps, *(self.space.pool[i] for i in chosen))
        program = Program.of_rotations(old.num_qubits, old.start, steps)
        objective = self.run.evaluator.objective([(program, cost)])
        return Reported(self.run, objective, len(steps)), program
