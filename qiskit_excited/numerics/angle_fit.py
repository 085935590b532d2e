"""An optimiser for sampled values: fit the cost along one angle at a time, and go to its minimum.

It needs one job for each angle. The whole period is used, so noise matters little and no local
minimum along an angle can trap it.
"""

from collections.abc import Callable, Iterable

import numpy as np

_SHIFTS = 2 * np.pi * np.arange(5) / 5
_FINE = np.linspace(-np.pi, np.pi, 6284, endpoint=False)


def _waves(angles: np.ndarray) -> np.ndarray:
    """A rotation's expectation values hold the frequencies 0, 1 and 2 of its angle."""
    return np.stack([f(n * angles) for n in (1, 2) for f in (np.cos, np.sin)] + [angles * 0 + 1], 1)


_TO_CURVE = _waves(_FINE) @ np.linalg.inv(_waves(_SHIFTS))


def fit_angles(
    values: Callable[[np.ndarray], np.ndarray], point: np.ndarray, order: Iterable[int]
) -> tuple[np.ndarray, float, float]:
    """Minimise along each angle in ``order``.

    Returns:
        The point, the fitted value there, and how much the fits gained in all.
    """
    point, value, gain = point.astype(float), np.nan, 0.0
    for place in order:
        points = np.tile(point, (len(_SHIFTS), 1))
        points[:, place] += _SHIFTS
        measured = values(points)
        curve = _TO_CURVE @ measured
        point[place] += _FINE[np.argmin(curve)]
        value, gain = float(curve.min()), gain + measured[0] - curve.min()
    return point, value, gain
