"""The Walsh-Hadamard transform, between the outcomes of bits and the means of their parities."""

from functools import cache

import numpy as np
import scipy.linalg


def walsh(values: np.ndarray) -> np.ndarray:
    """``sum_i (-1)^(i . j) values[..., i]`` for each ``j``. Twice, it multiplies by the length.

    >>> walsh(np.array([0.5, 0, 0, 0.5]))
    array([1., 0., 0., 1.])
    """
    size = values.shape[-1]
    return (values.reshape(-1, size) @ _hadamard(size)).reshape(values.shape)


@cache
def _hadamard(size: int) -> np.ndarray:
    return scipy.linalg.hadamard(size, dtype=float)
