"""The correlation between the sampling errors of Pauli strings measured on the same shots."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from qiskit_excited.circuits.paulis import String

# Far below any shot noise. It keeps the variance of a string that always reads the same, and the
# eigenvalues of a correlation matrix estimated from noisy means, above zero.
_MIN_VARIANCE = 1e-12


def products(group: Sequence[String]) -> set[String]:
    """The product of each pair of a group's strings. The group's basis measures these too."""
    return {(x ^ other_x, z ^ other_z) for (x, z), (other_x, other_z) in combinations(group, 2)}


def error_mixing(group: Sequence[String], means: Mapping[String, float]) -> np.ndarray:
    """``L`` such that ``L L^T`` is the correlation matrix of a group's sampling errors.

    On the same shots the covariance of P and Q is ``<PQ> - <P><Q>``. Two strings whose product is
    not among ``means`` are treated as independent.
    """
    group_means = np.array([means[string] for string in group])
    stds = np.sqrt(np.maximum(1 - group_means**2, _MIN_VARIANCE))
    correlation = np.eye(len(group))
    for (i, first), (j, second) in combinations(enumerate(group), 2):
        uncorrelated = group_means[i] * group_means[j]
        product = first[0] ^ second[0], first[1] ^ second[1]
        covariance = means.get(product, uncorrelated) - uncorrelated
        correlation[i, j] = correlation[j, i] = covariance / (stds[i] * stds[j])
    eigenvalues, eigenvectors = np.linalg.eigh(np.clip(correlation, -1, 1))
    return eigenvectors * np.sqrt(np.maximum(eigenvalues, _MIN_VARIANCE))
