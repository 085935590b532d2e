"""Indices into symmetric arrays that are stored as packed lower triangles, as PySCF's are."""

import numpy as np


def pair_index(i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """The index of element (i, j), or equally (j, i), in a packed lower triangle."""
    high = np.maximum(i, j)
    return high * (high + 1) // 2 + np.minimum(i, j)
