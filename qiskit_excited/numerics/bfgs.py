"""BFGS that can be paused and given more parameters, for noiseless objectives."""

from collections.abc import Callable
from math import sqrt
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dsymv, dsyr2, dtrsv, strsv
from scipy.linalg.lapack import spotrf

ValueAndGradient = Callable[[np.ndarray], tuple[float, np.ndarray]]

# The textbook constants of the two Wolfe conditions, for sufficient decrease and for curvature.
SUFFICIENT_DECREASE = 1e-4
_WOLFE_CURVATURE = 0.9
# A failed trial shortens the step by at most this factor, in case the parabola is misleading.
MAX_SHORTENING = 0.1
# One step's curvature is erratic, so a diagonal's size moves only this part of the way to it.
_RESCALING_RATE = 0.3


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
    """The L-BFGS estimate, from the last few steps and a diagonal, in O(n).

    It has the compact form of Byrd, Nocedal and Schnabel, which needs only matrix products. With
    ``rescales``, the diagonal's overall size follows the curvatures that the steps meet.
    """

    def __init__(self, memory: int = 20, *, rescales: bool = False) -> None:
        self._diagonal, self._size_factor = np.zeros(0), 1.0
        self._memory, self._rescales = memory, rescales
        # The history is a window that slides through these, oldest first.
        self._steps, self._changes = np.zeros((2, 2 * memory, 0))
        self._products = np.zeros((2 * memory, 2 * memory))
        self._kept = slice(0, 0)
        self._cholesky: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self._diagonal)

    def extend(self, curvatures: np.ndarray) -> None:
        """Add parameters, keeping what was learnt about the others."""
        self.precondition(np.append(1 / self._diagonal, curvatures))

    def precondition(self, curvatures: np.ndarray) -> None:
        """Replace the diagonal, keeping the steps."""
        self._diagonal, self._cholesky = 1 / curvatures, None
        if self._steps.shape[1] < len(curvatures):
            self._move_history()

    def restart(self, curvatures: np.ndarray) -> bool:
        """Forget the steps, and use this matrix until the diagonal changes, if it is positive."""
        factor, failed = spotrf(curvatures.T, clean=False)
        if not failed:
            self._cholesky, self._kept = factor, slice(0, 0)
        return not failed

    def times(self, vector: np.ndarray) -> np.ndarray:
        """The product with a vector."""
        steps, changes = self._steps[self._kept], self._changes[self._kept]
        if not len(steps):
            return self._first_estimate(vector)
        products = np.asfortranarray(self._products[self._kept, self._kept])
        weights = dtrsv(products, steps @ vector)
        image = self._first_estimate(vector - weights @ changes)
        corrections = dtrsv(products, products.diagonal() * weights - changes @ image, trans=1)
        return np.asarray(image + corrections @ steps)

    def update(self, step: np.ndarray, change: np.ndarray) -> None:
        """Update the estimate with a step and the change of gradient that it caused."""
        if not _has_positive_curvature(step, change):
            return
        if self._kept.stop == len(self._steps):
            self._move_history()
        newest = self._kept.stop
        self._kept = slice(max(self._kept.start, newest + 1 - self._memory), newest + 1)
        self._steps[newest], self._changes[newest] = step, change
        self._products[self._kept, newest] = self._steps[self._kept] @ change
        if self._rescales and self._cholesky is None:
            met = self._products[newest, newest] / (change @ (self._diagonal * change))
            self._size_factor *= (met / self._size_factor) ** _RESCALING_RATE

    def _first_estimate(self, vector: np.ndarray) -> np.ndarray:
        """The product with the estimate before any step."""
        if self._cholesky is None:
            return np.asarray(self._size_factor * self._diagonal * vector)
        return np.asarray(strsv(self._cholesky, strsv(self._cholesky, vector, trans=1)), float)

    def _move_history(self) -> None:
        """Put it at the front of new arrays, as wide as the diagonal."""
        kept, count, width = self._kept, self._kept.stop - self._kept.start, self._steps.shape[1]
        history = np.zeros((2, len(self._steps), len(self._diagonal)))
        history[:, :count, :width] = self._steps[kept], self._changes[kept]
        self._products[:count, :count] = self._products[kept, kept].copy()
        (self._steps, self._changes), self._kept = history, slice(0, count)


AnyInverseHessian = InverseHessian | LimitedInverseHessian


class Minimum(NamedTuple):
    """Where BFGS ended, and whether that is a stationary point or the end of its iterations."""

    point: np.ndarray
    value: float
    is_stationary: bool


def bfgs(
    function: ValueAndGradient,
    point: np.ndarray,
    inverse: AnyInverseHessian,
    *,
    iterations: int,
    min_gain: float,
    longest_step: float = 0.6,
) -> Minimum:
    """Take BFGS steps until the next one is predicted to gain less than ``min_gain``.

    The cost is periodic, so a quadratic model holds no further than ``longest_step`` radians.
    """
    value, gradient = function(point)
    for _ in range(iterations if len(point) else 0):
        direction = -inverse.times(gradient)
        slope = gradient @ direction
        if -slope < 2 * min_gain:
            return Minimum(point, value, True)
        longest = longest_step / np.abs(direction).max()
        length, best = min(1.0, longest), None
        for _ in range(12):  # each at least halves the step, so more would only meet rounding
            new_value, new_gradient = function(point + length * direction)
            required = value + SUFFICIENT_DECREASE * length * slope if best is None else best[1]
            if new_value <= required:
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
    """A smaller cosine would make the update singular."""
    return bool(step @ change > 1e-10 * sqrt((step @ step) * (change @ change)))
