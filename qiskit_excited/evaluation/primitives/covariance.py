"""How the errors of Pauli strings that share their shots are correlated."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from qiskit_excited.core.grouping import String


def products(group: Sequence[String]) -> set[String]:
    """The product of each two strings of a group. They take no further shots."""
    return {(x ^ other_x, z ^ other_z) for (x, z), (other_x, other_z) in combinations(group, 2)}


def error_mixing(group: Sequence[String], means: Mapping[String, float]) -> np.ndarray:
    """``L`` such that ``L L^T`` is the correlation matrix of a group's sampling errors.

    On the same shots the covariance of P and Q is ``<PQ> - <P><Q>``. Two strings whose product is
    not among ``means`` count as independent.
    """
    own = np.array([means[string] for string in group])
    spreads = np.sqrt(np.maximum(1 - own**2, 1e-12))
    correlation = np.eye(len(group))
    for (i, first), (j, second) in combinations(enumerate(group), 2):
        product = means.get((first[0] ^ second[0], first[1] ^ second[1]), own[i] * own[j])
        covariance = product - own[i] * own[j]
        correlation[i, j] = correlation[j, i] = covariance / (spreads[i] * spreads[j])
    sizes, directions = np.linalg.eigh(np.clip(correlation, -1, 1))
    return directions * np.sqrt(np.maximum(sizes, 1e-12))
