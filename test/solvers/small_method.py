"""Deflation with a fixed ansatz: layers of a pool of gates, in one symmetry block after another."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from qiskit_excited.circuits.program import State
from qiskit_excited.core.checks import check_count
from qiskit_excited.evaluation.protocol import Cost, Projector
from qiskit_excited.fermions.space import Candidate
from qiskit_excited.search.deflation import Deflation, spin_terms
from qiskit_excited.search.driver import Target
from qiskit_excited.search.optimization import small_angles
from qiskit_excited.search.spaces import growth_space
from qiskit_excited.search.starts import best_starts, start_state
from qiskit_excited.search.task import Solution, Solutions, Task
from qiskit_excited.solvers.base import Solver
from qiskit_excited.solvers.checks import collect_states
from qiskit_excited.solvers.result import CircuitsResult


class LayeredVQD(Solver):
    """Deflation with a fixed number of layers of the default pool."""

    def __init__(self, *primitives: Any, k: int = 2, layers: int = 3, **options: Any) -> None:
        super().__init__(*primitives, k=k, **options)
        self.layers = layers

    def _solve(self, task: Task) -> CircuitsResult:
        check_count("layers", self.layers)
        return CircuitsResult(collect_states(task, self._main_loop(task), self.k))

    def _main_loop(self, task: Task) -> Iterator[Solutions]:
        # A bare operator has no self._space, and gets one block of all states.
        task, space = growth_space(task, self._space)
        found: Solutions = ()
        for block in space.blocks:
            # Any one block may hold all k lowest states.
            for _ in range(min(self.k, block.dimension)):
                target = Target(space, block, tuple(each for each in found if each.block is block))
                tries = [self._optimized(task, target, s) for s in best_starts(task, target)]
                found = (*found, min(tries, key=lambda each: each.cost or 0.0))
                yield found

    def _optimized(self, task: Task, target: Target, start: Candidate) -> Solution:
        """Minimise ``<H> + sum_i beta_i |<i|psi>|^2`` and a spin penalty, from one start."""
        first = start_state(target.space, start)
        # A start from PySCF's last step has its gates, and a block of one state needs none.
        if not first.program.steps and target.block.dimension > 1:
            gates = target.space.pool * self.layers
            first = first.then(gates, small_angles(task, len(gates)))
        deflation = Deflation.for_start(task, target, start)
        for _ in range(4):  # each further try doubles the penalties that failed
            overlaps = zip(deflation.betas, map(Projector, deflation.states), strict=True)
            cost = Cost.linear([(1.0, task.hamiltonian), *overlaps, *spin_terms(deflation.spin)])
            objective = task.evaluator.objective([(first.program, cost)])
            state = State(first.program, task.minimize(objective, first.point).x)
            seen = deflation.assess(task, state)
            if (stronger := deflation.strengthened(seen, task.energy_scale)) is None:
                break
            deflation = stronger
        solution = Solution(state, seen.energy, block=target.block, cost=seen.cost)
        return solution.spurious(seen.diagnostic)
