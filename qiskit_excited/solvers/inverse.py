"""The re-optimised inverse, which undoes a state despite control errors (VQD, section 4)."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from qiskit_excited.core.program import State
from qiskit_excited.evaluation.protocol import Evaluator
from qiskit_excited.solvers.optimizing import minimise
from qiskit_excited.solvers.run import Run, Solution


def with_inverse(run: Run, solution: Solution, optimizer: Any) -> Solution:
    """The solution, with the state that overlap circuits should undo in its place."""
    if "inverse" in solution.details:
        return solution
    state, quiet = cast(State, solution.ket), replace(run, callback=None, evaluations={})
    best = minimise(quiet, optimizer, _Undoing(run.evaluator, state), state.point)
    return replace(solution, details={**solution.details, "inverse": State(state.program, best.x)})


class _Undoing:
    """Minus the overlap of a state with its own ansatz at another point."""

    def __init__(self, evaluator: Evaluator, state: State) -> None:
        self._evaluator, self._state = evaluator, state

    def values(self, points: np.ndarray) -> np.ndarray:
        bras = [State(self._state.program, point) for point in points]
        return -self._evaluator.overlaps(self._state, bras).values

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        steps = 0.2 * np.eye(len(point))  # wide, to stand out of shot noise
        values = self.values(np.vstack((point, point + steps, point - steps)))
        return float(values[0]), np.subtract(*np.split(values[1:], 2)) / 0.4
