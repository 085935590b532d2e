"""An optimiser for sampled values: fit the cost along one parameter at a time, and minimise it.

Each fit needs one batch of values. Where the cost is periodic the batch spans the whole period, so
noise matters little and no local minimum along that parameter can trap the fit.
"""

from collections.abc import Callable, Iterable
from functools import lru_cache
from math import ceil
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

# A spacing of a milliradian over 2 pi, which is finer than shot noise lets a minimum be placed.
_GRID_POINTS = 6284


class Interpolation(NamedTuple):
    """Where to measure along a parameter, and how to get the whole curve from those values.

    Attributes:
        shifts: The changes of the parameter at which to measure. The first is 0.
        grid: The changes among which the minimum is sought.
        matrix: Takes the values at ``shifts`` to those on ``grid``.
        is_periodic: Whether the grid spans a whole period, and not only a window.
    """

    shifts: np.ndarray
    grid: np.ndarray
    matrix: np.ndarray
    is_periodic: bool


class AngleFit(NamedTuple):
    """The point reached, the fitted value there, and how much the fits lowered the value."""

    point: np.ndarray
    value: float
    gain: float


def fit_angles(
    values: Callable[[np.ndarray], np.ndarray],
    point: np.ndarray,
    order: Iterable[int],
    interpolation_at: Callable[[np.ndarray, int], Interpolation],
    max_windows: int = 8,
) -> AngleFit:
    """Minimise along each parameter in ``order``.

    Args:
        values: The cost at each row of an array of points.
        point: The start.
        order: The indices of the parameters. One may come up more than once.
        interpolation_at: How the cost varies, given a point and a parameter's index.
        max_windows: Each costs a batch, so a minimum further off is left to the next sweep.
    """
    point, value, gain = point.astype(float), np.nan, 0.0
    for index in order:
        for _ in range(max_windows):
            shifts, grid, matrix, is_periodic = interpolation_at(point, index)
            points = np.tile(point, (len(shifts), 1))
            points[:, index] += shifts
            measured = values(points)
            curve = matrix @ measured
            lowest = np.argmin(curve)
            point[index] += grid[lowest]
            value, gain = float(curve[lowest]), gain + measured[0] - curve[lowest]
            if is_periodic or 0 < lowest < len(grid) - 1:
                break
    return AngleFit(point, value, gain)


@lru_cache(maxsize=8)
def fourier_interpolation(fundamental: float, harmonics: int) -> Interpolation:
    """Exact for a sum of sines and cosines of ``fundamental`` times 0, 1, ..., ``harmonics``."""

    def waves(phases: np.ndarray) -> np.ndarray:
        columns = [f(n * phases) for n in range(1, harmonics + 1) for f in (np.cos, np.sin)]
        return np.stack([*columns, np.ones_like(phases)], axis=1)

    count = 2 * harmonics + 1
    nodes = 2 * np.pi * np.arange(count) / count
    grid = np.linspace(-np.pi, np.pi, _GRID_POINTS, endpoint=False)
    matrix = waves(grid) @ np.linalg.inv(waves(nodes))
    return Interpolation(nodes / fundamental, grid / fundamental, matrix, is_periodic=True)


def window_interpolation(half_width: float, highest_frequency: float) -> Interpolation:
    """A Chebyshev fit within ``half_width`` of the point, for a cost with no short period."""
    # The Chebyshev coefficients of cos(x t) are Bessel functions J_n(x), which fall below about
    # 1e-4 once n passes x + 3 x^(1/3) + 2. An even degree puts a node at 0.
    phase = half_width * highest_frequency
    degree = 2 * ceil((phase + 3 * phase ** (1 / 3) + 2) / 2)
    nodes = np.roll(chebyshev.chebpts1(degree + 1), -(degree // 2))
    grid = np.linspace(-1, 1, _GRID_POINTS)
    matrix = chebyshev.chebvander(grid, degree) @ np.linalg.inv(chebyshev.chebvander(nodes, degree))
    return Interpolation(half_width * nodes, half_width * grid, matrix, is_periodic=False)
