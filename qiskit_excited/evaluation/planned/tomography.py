"""Estimate a state's Pauli strings from the shots of all its bases at once.

Many bases measure the same string, and the strings of one basis are correlated. Generalised least
squares uses both: with ``m_b`` the means of the ``n_b`` shots of basis ``b``, and ``W_b`` the
inverse of their covariance::

    values = (sum_b n_b W_b)^-1 sum_b n_b W_b m_b

The covariances come from the noiseless circuit. They are only weights: the estimate is unbiased
whatever state the device has made, and is merely less precise if that is another one.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg

from qiskit_excited.core.bits import walsh
from qiskit_excited.core.estimates import NUM_DRAWS
from qiskit_excited.core.meter import Samples, Strings

# With more strings, the normal equations take seconds, and each string is simply averaged.
_MAX_CORRELATED = 2500
# Roughly what a device leaves of a string for each qubit that it acts on.
_QUBIT_FIDELITY = 0.98
# Added to each variance, so that no weight rests on an outcome's being impossible.
_VARIANCE_FLOOR = 0.01
# The rows are the bras of the +1 and -1 eigenstates of X, Z and Y, at x + 2 z.
_TO_Z_BASIS = np.array(
    [
        np.eye(2),
        np.array([[1, 1], [1, -1]]) / 2**0.5,
        np.eye(2),
        np.array([[1, -1j], [1, 1j]]) / 2**0.5,
    ]
)


class Tomography:
    """The bases that measure some strings of a state which is expected to be near ``vector``.

    Attributes:
        bases: For each string's X and Y letters, the basis with Z on all other qubits.
        expected: The means that each basis is expected to give, of shape (bases, masks).
    """

    def __init__(self, strings: Strings, vector: np.ndarray) -> None:
        size, masks = len(vector), np.arange(len(vector))
        self._count = len(strings.x)
        x, y = np.divmod(np.unique(strings.x * size + (strings.x & strings.z)), size)
        self.bases = Strings(x, y | (size - 1) & ~x)
        indices = np.full(size * size, -1)
        indices[strings.x * size + strings.z] = np.arange(self._count)
        members = indices[(x[:, None] & masks) * size + (self.bases.z[:, None] & masks)]
        self._masks = [np.flatnonzero(row >= 0) for row in members]
        self._members = [row[row >= 0] for row in members]
        self.expected = _means(vector, self.bases) * _QUBIT_FIDELITY ** np.bitwise_count(masks)
        self._weights = None
        if self._count <= _MAX_CORRELATED:
            self._weights = list(map(_inverse_covariance, self.expected, self._masks))

    def shot_functions(self, shots: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """How weighted sums of the strings are estimated, if each basis has these shots.

        Returns an array of shape (bases, sums, outcomes). The estimate is the sum over the bases
        of the mean over their shots.
        """
        solved = self._solver(shots)(coefficients.T)
        functions = np.zeros((len(shots), len(coefficients), self.expected.shape[1]))
        for basis, (masks, members) in enumerate(zip(self._masks, self._members, strict=True)):
            functions[basis][:, masks] = shots[basis] * self._weighted(basis, solved[members]).T
        return walsh(functions)

    def estimates(self, samples: Samples, rng: np.random.Generator) -> np.ndarray:
        """The strings' values, and then draws from their error, of shape (1 + draws, strings).

        The draws resample the scatter within each basis, and so hold that of the twirling too.
        """
        shots = np.bincount(samples.basis, samples.shots, len(self._masks))
        order = np.argsort(samples.basis, kind="stable")
        by_basis = np.split(order, np.cumsum(np.bincount(samples.basis))[:-1])
        sums = np.zeros((self._count, 1 + NUM_DRAWS))
        for basis, rows in enumerate(by_basis):
            means, weights = samples.means[np.ix_(rows, self._masks[basis])], samples.shots[rows]
            mean = weights @ means / shots[basis]
            shares = weights / shots[basis]
            deviations = (means - mean) * (weights / np.sqrt(1 - shares))[:, None]
            draws = _balanced_normals(rng, len(rows)) @ deviations
            sums[self._members[basis]] += self._weighted(
                basis, np.vstack((shots[basis] * mean, draws)).T
            )
        solved = self._solver(shots)(sums).T
        solved[1:] += solved[0]
        return solved

    def shots_of_strings(self, basis_shots: np.ndarray) -> np.ndarray:
        """How many shots measure each string."""
        counts = np.repeat(basis_shots, [len(members) for members in self._members])
        return np.bincount(np.concatenate(self._members), counts)

    def _weighted(self, basis: int, values: np.ndarray) -> np.ndarray:
        return values if self._weights is None else self._weights[basis] @ values

    def _solver(self, shots: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        if self._weights is None:
            return lambda sums: sums / self.shots_of_strings(shots)[:, None]
        normal = np.zeros((self._count, self._count))
        for count, members, weights in zip(shots, self._members, self._weights, strict=True):
            normal[np.ix_(members, members)] += count * weights
        factor = scipy.linalg.cho_factor(normal, overwrite_a=True, check_finite=False)
        return lambda sums: scipy.linalg.cho_solve(factor, sums, check_finite=False)


def shot_variances(functions: np.ndarray, means: np.ndarray) -> np.ndarray:
    """The variance of one shot's value of each function, in bases that give these means."""
    probabilities = (walsh(means) / means.shape[1])[:, None, :]
    mean = (probabilities * functions).sum(axis=2, keepdims=True)
    return np.maximum((probabilities * (functions - mean) ** 2).sum(axis=2), 0)


def _means(vector: np.ndarray, bases: Strings) -> np.ndarray:
    rotated = np.broadcast_to(vector, (len(bases.x), len(vector)))
    for qubit in range(len(vector).bit_length() - 1):
        turns = _TO_Z_BASIS[(bases.x >> qubit & 1) + 2 * (bases.z >> qubit & 1)]
        rotated = turns[:, None] @ rotated.reshape(len(turns), -1, 2, 2**qubit)
    return walsh(np.abs(rotated.reshape(len(bases.x), -1)) ** 2)


def _inverse_covariance(means: np.ndarray, masks: np.ndarray) -> np.ndarray:
    covariance = means[masks[:, None] ^ masks] - np.outer(means[masks], means[masks])
    return np.linalg.inv(covariance + _VARIANCE_FLOOR * np.eye(len(masks)))


def _balanced_normals(rng: np.random.Generator, count: int) -> np.ndarray:
    """Draws whose mean is zero, so that the mean of a result's draws shows only its curvature."""
    normals = rng.standard_normal((NUM_DRAWS, count))
    return normals - normals.mean(axis=0)
