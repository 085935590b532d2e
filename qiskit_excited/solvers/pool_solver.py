"""What the solvers that build their own circuits from a pool have in common."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit_nature.second_q.mappers import QubitMapper

from qiskit_excited.core.checks import check_count, operator_on
from qiskit_excited.core.paulis import PauliSum, as_sparse_pauli_op
from qiskit_excited.evaluation.choice import choose_evaluator, is_sampled
from qiskit_excited.evaluation.protocol import Residuals
from qiskit_excited.fermions.space import Block, Candidate, SearchSpace
from qiskit_excited.fermions.system import ElectronicSystem, system_of
from qiskit_excited.solvers.base import Setup, Solver
from qiskit_excited.solvers.qubit_space import qubit_space
from qiskit_excited.solvers.run import Callback, Run, Solution, energy_scale
from qiskit_excited.solvers.search import Attempt, search
from qiskit_excited.solvers.starts import best_starts


class PoolSolver(Solver):
    """A solver with no fixed ansatz. A subclass gives `_attempt`."""

    _tight_up_to = 250

    def __init__(
        self,
        estimator: BaseEstimatorV2 | None,
        sampler: BaseSamplerV2 | None,
        k: int,
        pool: Sequence[Any] | None,
        initial_states: Sequence[QuantumCircuit] | None,
        tolerance: float | None,
        seed: int | None,
        callback: Callback | None,
    ) -> None:
        super().__init__(estimator, k, tolerance, seed, callback)
        self.sampler = sampler
        self.pool = pool
        self.initial_states = initial_states
        self._space: SearchSpace | None = None

    @classmethod
    def from_problem(
        cls,
        problem: Any,
        mapper: QubitMapper | None = None,
        *,
        k: int,
        estimator: BaseEstimatorV2 | None = None,
        sampler: BaseSamplerV2 | None = None,
        seed: int | None = None,
        multiplicity: int | None = None,
        irrep: str | None = None,
        **options: Any,
    ) -> Self:
        """Set up for a molecule: its symmetry blocks, CSF starts, and singles and doubles.

        Args:
            problem: An ``ElectronicStructureProblem``.
            mapper: The mapper that will make the operator; Jordan-Wigner by default.
            k: How many states to find.
            estimator: Any V2 estimator; a `SectorEstimator` by default.
            sampler: Measures overlaps when the estimator is sampled too.
            seed: Makes the run repeatable.
            multiplicity: Only states with this 2S + 1.
            irrep: Only states of this irrep.
            options: Further arguments of the constructor.
        """
        solver = cls(estimator, sampler, k=k, seed=seed, **options)  # type: ignore[call-arg]
        system = solver._own_system(system_of(problem, mapper))
        solver._space = system.space(check_count("k", k), multiplicity, irrep)
        return solver

    def _own_system(self, system: ElectronicSystem) -> ElectronicSystem:
        return system

    @abstractmethod
    def _attempt(
        self,
        run: Run,
        space: SearchSpace,
        block: Block,
        start: Candidate,
        found: Sequence[Solution],
    ) -> Attempt:
        """Begin on a block's next state."""

    def _prepare(self, operator: Any, rng: np.random.Generator) -> Setup:
        # A noiseless estimator gives overlaps exactly, with an ancilla; shots could only blur them.
        sampler = self.sampler if is_sampled(self.estimator) else None
        width = (self._space or as_sparse_pauli_op(operator, "operator")).num_qubits
        return Setup(
            choose_evaluator(self.estimator, sampler, rng=rng), partial(operator_on, width)
        )

    def _default_tolerance(self, hamiltonian: PauliSum) -> float:
        if self._space is None:
            return (1e-8 if hamiltonian.num_qubits < 8 else 1e-6) * self._unit(hamiltonian) ** 2
        return growth_tolerance(self._space, self._tight_up_to)

    def _variance_limit(self, run: Run) -> float:
        # Errors in the found states put a floor under the next one's variance.
        return min(100 * run.tolerance, run.tolerance + 1e-4 * self._unit(run.hamiltonian) ** 2)

    def _unit(self, hamiltonian: PauliSum) -> float:
        return self._space.energy_scale if self._space else energy_scale(hamiltonian)

    def _solve(self, run: Run) -> None:
        if self._space is None:
            space = qubit_space(run, self.k, self.pool, self.initial_states)
        else:
            space = self._space.for_operator(run.hamiltonian)

        def begin(block: Block, found: Sequence[Solution]) -> list[Attempt]:
            starts = self._starts(run, space, block, found)
            return [self._attempt(run, space, block, start, found) for start in starts]

        search(run, space, self.k, begin)

    def _starts(
        self, run: Run, space: SearchSpace, block: Block, found: Sequence[Solution]
    ) -> list[Candidate]:
        return best_starts(run, space, block, found)


def growth_tolerance(space: SearchSpace, tight_up_to: int = PoolSolver._tight_up_to) -> float:
    """The variance to aim at for a molecule, by the size of its largest block.

    Levels closer than its root may mix, and small blocks can afford to part them. In large ones
    each tenfold fall doubles the circuit.
    """
    largest = max(block.num_basis_states for block in space.blocks)
    ladder = (tight_up_to, 1e-8), (2000, 1e-6), (5000, 3e-5), (16_000, 1e-4), (np.inf, 1e-3)
    return next(tolerance for size, tolerance in ladder if largest <= size)


def curvatures_of(space: SearchSpace, residuals: Residuals, floor: float = 1e-4) -> np.ndarray:
    """A guess of the cost's second derivative along each gate of the pool."""
    return 2 * (space.gaps + 0.5 * space.energy_scale) * (residuals.weights + floor)


def random_kick(run: Run, residuals: Residuals, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Places in the pool and angles for them, favouring gates that act on much of the state."""
    chances = residuals.weights + 1e-3
    chosen = run.rng.choice(len(chances), count, p=chances / chances.sum())
    return chosen, run.rng.normal(0, 0.3, count)
