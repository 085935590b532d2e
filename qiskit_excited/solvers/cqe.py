"""The excited-state contracted quantum eigensolver (Smart, Welakuh and Narang, 2023)."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2

from qiskit_excited.core.checks import check_choice, check_count, check_positive
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.program import State
from qiskit_excited.evaluation.primitives.circuits import count_two_qubit_gates
from qiskit_excited.fermions.space import Block, Candidate, SearchSpace
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.solvers.attempt import block_deflation
from qiskit_excited.solvers.contraction import Contraction, Settings
from qiskit_excited.solvers.pool_solver import PoolSolver
from qiskit_excited.solvers.result import CircuitsResult
from qiskit_excited.solvers.run import Callback, Run, Solution

_CONSTRAINTS = ("augmented", "lagrangian", "penalty", "deflation")


class CQEResult(CircuitsResult):
    """An `ExcitedStatesResult` with the cost of each state."""

    @property
    def iterations(self) -> np.ndarray:
        """The quasi-Newton steps that each state took."""
        return cast(np.ndarray, self._detail("iterations"))

    @cached_property
    def two_qubit_gates(self) -> np.ndarray:
        """The CX and CZ gates in each state's circuit, before any routing."""
        states = (cast(State, solution.ket) for solution in self._solutions)
        return np.array([count_two_qubit_gates(state.program) for state in states])


class CQE(PoolSolver):
    """Drives each state's contracted, projected residual to zero by two-body rotations.

    Every step appends one first-order product of rotations, and earlier steps are not optimised
    again. A state whose residual vanishes while its variance does not is mended, or else flagged.
    Use `from_problem` for a molecule.

    Args:
        estimator: Any V2 estimator; a `SectorEstimator` by default.
        sampler: Measures plain overlaps when the estimator is sampled too. Residuals take their
            overlaps and transition elements from the one-ancilla circuit (Eq. 18-21).
        k: How many states to find.
        constraint: What keeps a state out of the found ones. ``"lagrangian"``, ``"penalty"`` and
            ``"augmented"`` (both) add to the projected energy (Eq. 14); ``"deflation"`` is Eq. 16.
        multiplier: The weight of each squared overlap: lambda, or with deflation the least beta.
        penalty: The weight of half the square of each squared overlap: mu.
        optimizer: ``"l-bfgs"`` or ``"bfgs"``, parameterised at the present state.
        cutoff: Terms of a step below this share of its largest get no gate of their own.
        merge: Add such terms to the angle of an earlier gate of theirs, rather than drop them.
        starts: For a molecule, ``"csf"``, or ``"determinant"``, which leaves the spin free.
        prescreen: Give several starts a few steps, and go on with the best (CQE+).
        pool: As for `AdaptVQD`.
        initial_states: As for `AdaptVQD`.
        tolerance: As for `AdaptVQD`.
        max_iterations: The most steps for one state.
        seed: Makes the run repeatable.
        callback: Called as ``callback(count, angles, cost, metadata, step)``, ``step`` from 1.
    """

    _result_type = CQEResult
    _tight_up_to = 20

    def __init__(
        self,
        estimator: BaseEstimatorV2 | None = None,
        sampler: BaseSamplerV2 | None = None,
        *,
        k: int = 2,
        constraint: str = "augmented",
        multiplier: float = 1.0,
        penalty: float = 1.0,
        optimizer: str = "l-bfgs",
        cutoff: float = 0.1,
        merge: bool = False,
        starts: str = "csf",
        prescreen: bool = True,
        pool: Sequence[Any] | None = None,
        initial_states: Sequence[QuantumCircuit] | None = None,
        tolerance: float | None = None,
        max_iterations: int = 1000,
        seed: int | None = None,
        callback: Callback | None = None,
    ) -> None:
        super().__init__(estimator, sampler, k, pool, initial_states, tolerance, seed, callback)
        self.constraint, self.multiplier, self.penalty = constraint, multiplier, penalty
        self.optimizer, self.cutoff, self.merge = optimizer, cutoff, merge
        self.starts, self.prescreen, self.max_iterations = starts, prescreen, max_iterations

    def _own_system(self, system: ElectronicSystem) -> ElectronicSystem:
        if check_choice("starts", self.starts, ("csf", "determinant")) == "csf":
            return system
        return ElectronicSystem(system.problem, system.mapper, by_spin=False)

    def _starts(
        self, run: Run, space: SearchSpace, block: Block, found: Sequence[Solution]
    ) -> list[Candidate]:
        return super()._starts(run, space, block, found)[: None if self.prescreen else 1]

    def _attempt(
        self,
        run: Run,
        space: SearchSpace,
        block: Block,
        start: Candidate,
        found: Sequence[Solution],
    ) -> Contraction:
        if not 0 <= self.cutoff <= 1:
            raise InputError(f"cutoff must lie from 0 to 1, not {self.cutoff!r}")
        settings = Settings(
            check_choice("constraint", self.constraint, _CONSTRAINTS),
            check_positive("multiplier", self.multiplier),
            check_positive("penalty", self.penalty),
            check_choice("optimizer", self.optimizer, ("l-bfgs", "bfgs")),
            self.cutoff,
            self.merge,
            check_count("max_iterations", self.max_iterations),
        )
        deflation = block_deflation(run, space, block, start, found)
        if self.constraint == "deflation":
            deflation.betas += (settings.multiplier - 1) * space.energy_scale
        return Contraction(run, space, block, start, deflation, settings)
