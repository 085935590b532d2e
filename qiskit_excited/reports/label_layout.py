"""Moves a plot's labels apart along one axis."""

from collections.abc import Sequence

import numpy as np
from matplotlib.text import Text
from scipy.optimize import isotonic_regression


def spread(wanted: np.ndarray, sizes: np.ndarray, low: float, high: float) -> np.ndarray:
    """The centres nearest to the wanted ones at which labels keep their order and do not overlap.

    They stay between ``low`` and ``high`` if there is room.

    >>> spread(np.array([5.0, 5.0, 0.0]), np.array([2.0, 2.0, 2.0]), 0, 10)
    array([4., 6., 1.])
    """
    order = np.argsort(wanted, kind="stable")
    packed = np.cumsum(sizes[order]) - sizes[order] / 2
    # No two overlap exactly if their shifts from the tightest packing never decrease.
    shifts = isotonic_regression(wanted[order] - packed).x
    return np.asarray(packed + np.maximum(np.minimum(shifts, high - sizes.sum()), low))[
        np.argsort(order)
    ]


def sizes_of(labels: Sequence[Text]) -> np.ndarray:
    """The width and the height of each label's text, in pixels."""
    # An annotation's own extent would include its line.
    return np.array([Text.get_window_extent(label).size for label in labels]).reshape(-1, 2)
