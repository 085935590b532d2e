"""What the shots in one basis give: counts, and the means of Pauli strings with their covariance.

A covariance is held as a matrix of *errors*, of shape (sources, strings). Each row is an
independent error of one standard deviation, so the covariance is ``errors.T @ errors``.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qiskit_excited.core.errors import DeviceError

# Mitigation divides by the fidelity. Below this it would amplify shot noise over a hundredfold.
_MIN_READOUT_FIDELITY = 0.01


@dataclass(frozen=True, eq=False)
class Tally:
    """The counts of one circuit, which are all that is kept of its shots.

    Attributes:
        outcomes: The distinct outcomes, in which bit ``i`` is the reading of wire ``i``. Those
            that need over 63 bits are Python's integers.
        counts: Their counts in each twirling randomisation, of shape (randomisations, outcomes).
    """

    outcomes: np.ndarray
    counts: np.ndarray

    def __post_init__(self) -> None:
        # A matrix product rounds differently on row-major and on column-major arrays. With one
        # layout, counts read from a journal give the same result as fresh ones, to the last bit.
        object.__setattr__(self, "counts", np.ascontiguousarray(self.counts, np.int64))
        dtype = object if int(np.max(self.outcomes)) >> 63 else np.int64
        object.__setattr__(self, "outcomes", np.ascontiguousarray(self.outcomes, dtype))

    @classmethod
    def of_bits(cls, bits: np.ndarray) -> Tally:
        """Count booleans of shape (randomisations, shots, wires)."""
        codes, size = as_integers(bits), 2 ** bits.shape[-1]
        if size <= codes.size:
            return cls.of_histograms(np.array([np.bincount(c, minlength=size) for c in codes]))
        outcomes, columns = np.unique(codes, return_inverse=True)
        counts = [np.bincount(row, minlength=len(outcomes)) for row in columns]
        return cls(outcomes, np.array(counts))

    @classmethod
    def of_histograms(cls, histograms: np.ndarray) -> Tally:
        """From counts of shape (randomisations, 2**wires), without outcomes that never occur."""
        outcomes = np.flatnonzero(histograms.any(axis=0))
        return cls(outcomes, histograms[:, outcomes])

    @classmethod
    def joined(cls, tallies: Sequence[Tally]) -> Tally:
        """Combine the randomisations of one circuit that ran several times."""
        if len(tallies) == 1:
            return tallies[0]
        outcomes = np.unique(np.concatenate([tally.outcomes for tally in tallies]))
        blocks = [np.zeros((len(tally.counts), len(outcomes)), dtype=int) for tally in tallies]
        for block, tally in zip(blocks, tallies, strict=True):
            block[:, np.searchsorted(outcomes, tally.outcomes)] = tally.counts
        counts = np.vstack(blocks)
        is_randomized = len(counts) > len(tallies)
        return cls(outcomes, counts if is_randomized else counts.sum(axis=0, keepdims=True))

    @property
    def shots(self) -> int:
        """The total number of shots."""
        return int(self.counts.sum())

    @property
    def frequencies(self) -> np.ndarray:
        """The fraction of the shots that gave each outcome."""
        return self.counts.sum(axis=0) / self.shots

    def signs(self, supports: np.ndarray) -> np.ndarray:
        """For booleans of shape (strings, wires), each Z string's eigenvalue in each outcome."""
        bits = (self.outcomes[:, None] >> np.arange(supports.shape[1]) & 1).astype(np.float32)
        return 1.0 - 2.0 * ((bits @ supports.T.astype(np.float32)).astype(np.int32) & 1)


@dataclass(frozen=True, eq=False)
class Counted:
    """The strings of one basis, from its counts.

    Attributes:
        basis: The index of that basis.
        supports: The wires on which each string acts, as booleans of shape (strings, wires).
    """

    basis: int
    tally: Tally
    supports: np.ndarray

    @cached_property
    def shots(self) -> int:
        """Those of all randomisations."""
        return self.tally.shots

    @cached_property
    def means(self) -> np.ndarray:
        """Each string's mean over the shots."""
        return self._sums.sum(axis=0) / self.shots

    @property
    def shot_errors(self) -> np.ndarray:
        """The errors of the means if all shots are independent, with a row for each outcome."""
        deviations = self.tally.signs(self.supports) - self.means
        return deviations * np.sqrt(self.tally.frequencies / self.shots)[:, None]

    @property
    def scatter(self) -> np.ndarray:
        """The same from the scatter of the randomisations, with a row for each.

        It also holds what coherent errors, asymmetric readout and drift add to the shot noise.
        """
        shots = self.tally.counts.sum(axis=1, keepdims=True)
        if len(shots) == 1:
            return self.shot_errors
        return (self._sums - shots * self.means) / np.sqrt(self.shots * (self.shots - shots))

    @cached_property
    def _sums(self) -> np.ndarray:
        return self.tally.counts @ self.tally.signs(self.supports)


class Reported(NamedTuple):
    """The same as `Counted`, from an estimator that gives only expectation values."""

    basis: int
    shots: int
    means: np.ndarray
    shot_errors: np.ndarray

    @property
    def scatter(self) -> np.ndarray:
        """Nothing is known of its randomisations."""
        return self.shot_errors


Reading = Counted | Reported


def as_integers(bits: np.ndarray) -> np.ndarray:
    """Booleans as integers of any width, with index ``i`` of the last axis in bit ``i``."""
    codes = np.zeros(bits.shape[:-1], dtype=np.min_scalar_type(2 ** bits.shape[-1] - 1))
    for wire in range(bits.shape[-1]):
        codes |= bits[..., wire].astype(codes.dtype) << wire
    return codes


def error_mixing(means: np.ndarray, products: np.ndarray, floor: float = 1e-12) -> np.ndarray:
    """``L`` such that ``L L^T`` is the correlation matrix of strings that share their shots.

    The covariance of P and Q is ``<PQ> - <P><Q>``.

    Args:
        means: Each ``<P>``.
        products: The matrix of ``<PQ>``. Two strings whose entry is NaN count as independent.
        floor: Far below any shot noise. It keeps the variance of a string that always reads the
            same, and the eigenvalues of a matrix that is made of noisy means, above zero.
    """
    stds = np.sqrt(np.maximum(1 - means**2, floor))
    correlation = np.nan_to_num(products - np.outer(means, means)) / np.outer(stds, stds)
    np.fill_diagonal(correlation, 1)
    eigenvalues, eigenvectors = np.linalg.eigh(np.clip(correlation, -1, 1))
    return eigenvectors * np.sqrt(np.maximum(eigenvalues, floor))


def assignment_matrices(zeros: Tally, ones: Tally, width: int) -> np.ndarray:
    """P(read i | true j) of each wire, from the readout of the all-zeros and all-ones states."""
    wires = np.eye(width, dtype=bool)
    reads_one = np.array([(1 - t.frequencies @ t.signs(wires)) / 2 for t in (zeros, ones)]).T
    return np.stack([1 - reads_one, reads_one], axis=1)


def check_readout(fidelities: np.ndarray, name: str) -> None:
    """Raise a `DeviceError` if one of these bits or strings is read too poorly to be corrected."""
    if fidelities.min() < _MIN_READOUT_FIDELITY:
        raise DeviceError(
            f"Readout cannot be mitigated: {name} {fidelities.argmin()} is read with a fidelity "
            f"of {fidelities.min():.2f}."
        )


def unfold_readout(table: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Fold the inverse of the readout errors into a diagonal observable.

    If the true distribution ``p`` is read as ``q = A p``, then ``f . p = (A^-T f) . q``. So the
    mitigated value is a plain mean over the measured shots, and its standard error is theirs.

    Args:
        table: The observable ``f``, for each of the ``2**bits`` true outcomes.
        matrices: P(read i | true j) of each bit, whose tensor product is ``A``.

    Returns:
        ``A^-T f``, for each outcome as it is read.
    """
    for bit, matrix in enumerate(matrices):
        table = np.einsum("atb,tr->arb", table.reshape(-1, 2, 1 << bit), np.linalg.inv(matrix))
    return table.ravel()
