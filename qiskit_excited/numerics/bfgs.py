"""BFGS that can be paused and given more parameters, for noiseless objectives."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dsymv, dsyr2

ValueAndGradient = Callable[[np.ndarray], tuple[float, np.ndarray]]

# In radians. The cost is periodic in its angles, so a quadratic model holds no further than this.
_LONGEST_STEP = 0.6
# Backtracking at least halves the step, so more trials would only probe rounding errors.
_LINE_SEARCH_TRIALS = 12
# The textbook constants of the two Wolfe conditions, for sufficient decrease and for curvature.
SUFFICIENT_DECREASE = 1e-4
_WOLFE_CURVATURE = 0.9
# A step and a change of gradient whose cosine is below this would make the update singular.
_MIN_COSINE = 1e-10
# A failed trial shortens the step by at most this factor, in case the parabola is misleading.
MAX_SHORTENING = 0.1


class InverseHessian:
    """The BFGS estimate, updated in place in O(n^2), where SciPy's takes O(n^3)."""

    def __init__(self) -> None:
        self._matrix = np.zeros((0, 0), order="F")

    def __len__(self) -> int:
        return len(self._matrix)

    def extend(self, curvatures: np.ndarray) -> None:
        """Add parameters, keeping what was learnt about the others."""
        old, size = len(self._matrix), len(self._matrix) + len(curvatures)
        grown = np.zeros((size, size), order="F")
        grown[:old, :old] = self._matrix
        grown[range(old, size), range(old, size)] = 1 / curvatures
        self._matrix = grown

    def precondition(self, curvatures: np.ndarray) -> None:
        """Start from this diagonal, unless the estimate exists already."""
        if not len(self._matrix):
            self.extend(curvatures)

    def times(self, vector: np.ndarray) -> np.ndarray:
        """The product with a vector."""
        return dsymv(1.0, self._matrix, vector)  # type: ignore[no-any-return]

    def update(self, step: np.ndarray, change: np.ndarray) -> None:
        """Update the estimate with a step and the change of gradient that it caused."""
        if _has_positive_curvature(step, change):
            curvature, image = step @ change, self.times(change)
            partner = step * (0.5 + change @ image / (2 * curvature)) - image
            self._matrix = dsyr2(1 / curvature, step, partner, a=self._matrix, overwrite_a=True)


class LimitedInverseHessian:
    """The L-BFGS estimate, from the last few steps and a diagonal."""

    def __init__(self, memory: int = 20) -> None:
        self._diagonal = np.zeros(0)
        self._history: list[tuple[np.ndarray, np.ndarray]] = []
        self._memory = memory

    def precondition(self, curvatures: np.ndarray) -> None:
        """Replace the diagonal, keeping the steps."""
        self._diagonal = 1 / curvatures

    def times(self, vector: np.ndarray) -> np.ndarray:
        """The product with a vector, by the two-loop recursion."""
        weights = []
        for step, change in reversed(self._history):
            weights.append(step @ vector / (step @ change))
            vector = vector - weights[-1] * change
        vector = self._diagonal * vector
        for (step, change), weight in zip(self._history, reversed(weights), strict=True):
            vector = vector + step * (weight - change @ vector / (step @ change))
        return vector

    def update(self, step: np.ndarray, change: np.ndarray) -> None:
        """Update the estimate with a step and the change of gradient that it caused."""
        if _has_positive_curvature(step, change):
            self._history = [*self._history, (step, change)][-self._memory :]


class Minimum(NamedTuple):
    """Where BFGS ended, and whether that is a stationary point or the end of its iterations."""

    point: np.ndarray
    value: float
    is_stationary: bool


def bfgs(
    function: ValueAndGradient,
    point: np.ndarray,
    inverse: InverseHessian,
    *,
    iterations: int,
    min_gain: float,
) -> Minimum:
    """Take BFGS steps until the next one is predicted to gain less than ``min_gain``."""
    value, gradient = function(point)
    for _ in range(iterations if len(point) else 0):
        direction = -inverse.times(gradient)
        slope = gradient @ direction
        if -slope < 2 * min_gain:
            return Minimum(point, value, True)
        longest = _LONGEST_STEP / np.abs(direction).max()
        length, best = min(1.0, longest), None
        for _ in range(_LINE_SEARCH_TRIALS):
            new_value, new_gradient = function(point + length * direction)
            if new_value <= (
                value + SUFFICIENT_DECREASE * length * slope if best is None else best[1]
            ):
                best = length, new_value, new_gradient
                if new_gradient @ direction > _WOLFE_CURVATURE * slope or length >= longest:
                    break
                length = min(4 * length, longest)  # still steep, as on leaving a saddle
            elif best is not None:
                break
            else:
                to_parabola_minimum = slope * length / (2 * (value + slope * length - new_value))
                length *= max(MAX_SHORTENING, to_parabola_minimum)
        if best is None:
            return Minimum(point, value, True)
        inverse.update(best[0] * direction, best[2] - gradient)
        point, value, gradient = point + best[0] * direction, best[1], best[2]
    return Minimum(point, value, not len(point))


def _has_positive_curvature(step: np.ndarray, change: np.ndarray) -> bool:
    return bool(step @ change > _MIN_COSINE * np.linalg.norm(step) * np.linalg.norm(change))
