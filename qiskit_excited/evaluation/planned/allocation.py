"""Share shots among cells, each of which is one basis of one circuit at one noise factor.

``costs[c, r]`` is the variance that a single shot of cell ``c`` would leave in result ``r``. With
``n[c]`` shots the result's variance is ``sum_c costs[c, r] / n[c]``.
"""

import numpy as np

# This share of the shots is spread evenly. Results also feel, to second order, the matrix elements
# on which they do not depend to first.
_EVEN_SHARE = 0.1
_ITERATIONS = 30


def best_shares(costs: np.ndarray) -> np.ndarray:
    """The shares of the shots that make the largest variance smallest."""
    weights, even = np.ones(costs.shape[1]), np.full(len(costs), 1 / len(costs))
    if not costs.any():
        return even
    for _ in range(_ITERATIONS):
        shares = np.sqrt(costs @ weights)
        shares = (1 - _EVEN_SHARE) * shares / shares.sum() + _EVEN_SHARE * even
        variances = (1 / shares) @ costs
        weights *= variances / variances.max()
        weights /= weights.sum()
    return shares


def largest_error(costs: np.ndarray, shots: np.ndarray) -> float:
    """The largest standard error of any result."""
    return float(np.sqrt(((1 / shots) @ costs).max()))


def whole_blocks(wanted: np.ndarray, total: int, least: np.ndarray) -> np.ndarray:
    """``total`` blocks in proportion to ``wanted``, but never fewer for a cell than ``least``."""
    beyond = np.maximum(wanted * total / wanted.sum() - least, 0)
    spare = max(total - least.sum(), 0)
    # Rounding the running sum keeps the total.
    edges = np.round(np.cumsum(beyond) * spare / (beyond.sum() or 1)).astype(int)
    return least + np.diff(edges, prepend=0)
