"""Optimise a fixed ansatz inside a search by symmetry block."""

from __future__ import annotations

from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import numpy as np
from qiskit_algorithms.optimizers import OptimizerResult

from qiskit_excited.core.program import Program, State
from qiskit_excited.fermions.ansatz import named_gates
from qiskit_excited.fermions.space import Block, Candidate, SearchSpace
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.numerics.bfgs import InverseHessian, descend
from qiskit_excited.solvers.attempt import DeflatedAttempt
from qiskit_excited.solvers.deflation import Deflation
from qiskit_excited.solvers.optimizing import Reported, minimise, nudged
from qiskit_excited.solvers.run import Run

_RESTARTS = 3
_ITERATIONS = 40
_MAX_STEPS = 120


@dataclass(frozen=True)
class BlockAnsatz:
    """A named ansatz, fitted to each symmetry block of a molecule."""

    system: ElectronicSystem
    space: SearchSpace
    name: str
    shallow: bool

    def for_run(self, run: Run) -> BlockAnsatz:
        """With the starts' energies on the scale of the run's operator."""
        return replace(self, space=self.space.for_operator(run.hamiltonian))

    def program(self, block: Block, start: Candidate, num_states: int = 1) -> Program:
        """The ansatz on one start, deep enough for that many states at once."""
        gates = named_gates(self.system, self.name, block, num_states, shallow=self.shallow)
        return Program.of_rotations(self.space.num_qubits, start.state, gates)


class AnsatzAttempt(DeflatedAttempt):
    """One state of a block, from a fixed ansatz on one start."""

    def __init__(
        self,
        run: Run,
        blocks: BlockAnsatz,
        block: Block,
        start: Candidate,
        deflation: Deflation,
        optimizer: Any,
    ) -> None:
        self._program, self._optimizer = blocks.program(block, start), optimizer
        super().__init__(run, blocks.space, block, start, deflation)

    def _begin(self) -> None:
        super()._begin()
        size = self._program.num_parameters
        self._descent = Restarting(self.run, self.space, size, self._optimizer)

    def _target_variance(self) -> float:
        return self.run.tolerance / 100

    def _step(self) -> bool:
        objective = self.run.evaluator.objective([(self._program, self.deflation.cost())])
        is_good = self.variance is None or self.variance <= self.run.tolerance
        is_exhausted = self._descent.advance(objective, is_good)
        self.state = State(self._program, self._descent.point)
        return is_exhausted

    def _details(self) -> dict[str, Any]:
        return {**self._descent.details(), "cost": self.value}


class Restarting:
    """An optimisation in short stretches, started again nearby if it settles on a poor state."""

    def __init__(self, run: Run, space: SearchSpace, size: int, optimizer: Any) -> None:
        self._run, self._unit, self._optimizer = run, space.energy_scale, optimizer
        # Exact zeros would keep every symmetry that the labels do not show.
        self.point = run.rng.normal(
            0, 0 if run.evaluator.sampled else 0.7 / np.sqrt(size + 30), size
        )
        self._inverse = InverseHessian()
        self._best: OptimizerResult | None = None
        self._last = OptimizerResult()
        self._is_settled = False
        self._restarts = self._steps = self._count = 0
        self._seconds = 0.0

    def advance(self, objective: Any, is_good: bool) -> bool:
        """Go on, given whether the present state is good. True if there is no more to do."""
        if self._is_settled and not self._run.evaluator.sampled:
            if is_good or self._restarts == _RESTARTS or self._steps >= _MAX_STEPS:
                self.point = self.point if is_good or self._best is None else self._best.x
                self._is_settled, self._best = False, None
                return True
            self._restarts += 1
            self.point = nudged(self.point, [(None, None)] * len(self.point), self._run.rng)
        began = perf_counter()
        if self._optimizer is None and not self._run.evaluator.sampled:
            self._last = self._own_stretch(objective)
        else:
            self._last = minimise(self._run, self._optimizer, objective, self.point)
            self._is_settled = True
        self.point = self._last.x
        self._count += self._last.nfev or 0
        self._seconds += perf_counter() - began
        if self._is_settled and (self._best is None or self._last.fun < self._best.fun):
            self._best = self._last
        return self._run.evaluator.sampled

    def details(self) -> dict[str, Any]:
        """What a result reports of the optimisation."""
        return {
            "optimizer_result": self._last,
            "evaluations": self._count,
            "seconds": self._seconds,
        }

    def _own_stretch(self, objective: Any) -> OptimizerResult:
        if self._is_settled or not self._steps:
            self._inverse = InverseHessian()
            self._inverse.extend(np.full(len(self.point), self._unit))
        reported, result = Reported(self._run, objective, len(self.point)), OptimizerResult()
        result.x, result.fun, is_stationary = descend(
            reported.value_and_gradient,
            self.point,
            self._inverse,
            iterations=_ITERATIONS,
            least_gain=1e-12 * self._unit,
        )
        self._steps += 1
        self._is_settled = is_stationary or self._steps >= _MAX_STEPS
        result.nfev = reported.count
        return result
