"""The eigenproblem ``A c = w S c`` for measured matrices, with ``S`` singular or indefinite."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from qiskit_excited.core.estimates import SIGNIFICANCE, Estimates


class Roots(NamedTuple):
    """The real roots whose vectors have positive norm, ascending.

    Attributes:
        vectors: One to a row, with ``c^+ S c = 1``.
        complex_roots: Those with no real value, one of each conjugate pair.
        num_dropped: The directions in which ``S`` cannot be told from zero.
    """

    values: Estimates
    vectors: np.ndarray
    complex_roots: np.ndarray
    num_dropped: int


def generalized_eigh(matrix: Estimates, metric: Estimates, min_norm: float) -> Roots:
    """Solve ``matrix c = w metric c``, and solve it again for each bootstrap replica.

    Directions whose norm is below ``min_norm``, or zero within error, are dropped.
    """
    a, s = _hermitian(matrix.rows), _hermitian(metric.rows)
    norms, directions = np.linalg.eigh(s[0])
    noise = Estimates(((s @ directions) * directions.conj()).sum(axis=1).real).stds
    kept = np.abs(norms) > np.maximum(min_norm, SIGNIFICANCE * noise)
    basis = directions[:, kept] / np.sqrt(np.abs(norms[kept]))
    a, s = basis.conj().T @ a @ basis, basis.conj().T @ s @ basis
    values, vectors, complex_roots = _roots(a[0], s[0])
    rows = [values]
    for replica_a, replica_s in zip(a[1:], s[1:], strict=True):
        replica = _roots(replica_a, replica_s)[0]
        if len(replica) != len(values):  # a root turned complex: fall back on first order
            change = replica_a @ vectors - replica_s @ vectors * values
            replica = values + (vectors.conj() * change).sum(axis=0).real
        rows.append(replica)
    return Roots(Estimates(np.array(rows)), (basis @ vectors).T, complex_roots, int((~kept).sum()))


def _roots(
    a: np.ndarray, s: np.ndarray, definite: float = 1e-9
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The real roots of positive norm, their vectors as columns, and the complex roots.

    A matrix counts as positive above ``definite``, where its Cholesky factor is still accurate.
    """
    none = np.zeros(0, dtype=complex)
    if not len(a):
        return np.zeros(0), np.zeros((0, 0)), none
    # Where either matrix is positive the problem is Hermitian, and equal roots stay orthogonal.
    if np.linalg.eigvalsh(s)[0] > definite:
        values, vectors = scipy.linalg.eigh(a, s)
        return values, vectors, none
    if np.linalg.eigvalsh(a)[0] > definite * np.abs(a).max():
        inverses, vectors = scipy.linalg.eigh(s, a)
        positive = np.flatnonzero(inverses > 0)[::-1]
        return 1 / inverses[positive], vectors[:, positive] / np.sqrt(inverses[positive]), none
    values, vectors = scipy.linalg.eig(a, s)
    norms = (vectors.conj() * (s @ vectors)).sum(axis=0).real
    # Rounding splits a double real root by about the square root of the machine precision.
    is_real = np.abs(values.imag) < 1e-7 * (1 + np.abs(values))
    chosen = np.flatnonzero(is_real & (norms > 1e-12))
    chosen = chosen[np.argsort(values.real[chosen])]
    complex_roots = values[~is_real & (values.imag > 0)]
    return values.real[chosen], vectors[:, chosen] / np.sqrt(norms[chosen]), complex_roots


def _hermitian(rows: np.ndarray, rounding: float = 1e-13) -> np.ndarray:
    rows = (rows + rows.conj().swapaxes(-1, -2)) / 2
    return rows if np.abs(rows.imag).max(initial=0) > rounding else rows.real
