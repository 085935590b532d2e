"""The Hamiltonian and ``S^2``, split by the spins that their terms act on."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qiskit_excited.core.orbitals import Integrals
from qiskit_excited.fermions.operators import NEGLIGIBLE
from qiskit_excited.solvers.sqd.subspaces.kernels.strings import string_energies
from qiskit_excited.solvers.sqd.subspaces.products.strings import StringSet


class SameSpin(NamedTuple):
    """``sum_pq h_pq p^+ q + sum_(p<q, r<s) <pq||rs> p^+ q^+ s r`` for one spin.

    Attributes:
        one_body: ``h``.
        two_body: ``<pq||rs>``, between pairs in the order of ``np.triu_indices``.
    """

    one_body: np.ndarray
    two_body: np.ndarray

    @classmethod
    def of(cls, one_body: np.ndarray, chemists: np.ndarray) -> SameSpin:
        """From ``h_pq`` and ``(pq|rs)``."""
        r, s = np.triu_indices(len(one_body), 1)
        p, q = r[:, None], s[:, None]
        return cls(one_body, chemists[p, r, q, s] - chemists[p, s, q, r])

    def energies(self, strings: np.ndarray) -> np.ndarray:
        """The diagonal element of each string."""
        repulsion = np.diag(self.one_body.diagonal())
        repulsion[np.triu_indices(len(repulsion), 1)] = self.two_body.diagonal()
        return string_energies(strings, repulsion)

    def matrix(self, strings: StringSet) -> np.ndarray:
        """The matrix among the strings, which has a block for each symmetry label."""
        matrix = np.zeros((len(strings),) * 2)
        for electrons, coefficients in enumerate(self, start=1):
            moves = strings.moves(electrons, coefficients, inside=True)
            flat = strings.positions(moves.targets) * len(strings) + moves.sources
            np.add.at(matrix.ravel(), flat, moves.signs * coefficients[moves.filled, moves.emptied])
        return matrix


class Terms(NamedTuple):
    """An electronic Hamiltonian with real integrals.

    Attributes:
        mixed: The coefficient of ``(p^+ q)_up (r^+ s)_down``, at ``[p * n + q, r * n + s]``.
    """

    constant: float
    up: SameSpin
    down: SameSpin
    mixed: np.ndarray

    @classmethod
    def of(cls, integrals: Integrals, labels: tuple[int, ...]) -> Terms:
        """Without the rounding error in the integrals that the labels forbid."""
        size, pairs = len(labels), np.bitwise_xor.outer(labels, labels)
        one = [np.real(each) * (pairs == 0) for each in integrals.one_body]
        two = [
            np.real(each) * (np.equal.outer(pairs, pairs) & (np.abs(each) > NEGLIGIBLE))
            for each in integrals.two_body or [np.zeros((size,) * 4)] * 3
        ]
        mixed = np.ascontiguousarray(two[2].reshape(size**2, -1).T)
        up, down = map(SameSpin.of, one, two)
        return cls(float(np.real(integrals.constant)), up, down, mixed)

    @property
    def coulomb(self) -> np.ndarray:
        """The repulsion of an up electron in p and a down electron in q."""
        step = len(self.up.one_body) + 1
        return np.ascontiguousarray(self.mixed[::step, ::step])

    def with_spins_exchanged(self) -> Terms:
        """The same operator for a transposed array of amplitudes."""
        return Terms(self.constant, self.down, self.up, np.ascontiguousarray(self.mixed.T))


def spin_terms(overlap: np.ndarray, particles: tuple[int, int]) -> tuple[float, np.ndarray]:
    """``S^2 = S- S+ + Sz (Sz + 1)``, as a constant and a tensor like `Terms.mixed`.

    Args:
        overlap: That of the spin-up with the spin-down orbitals.
        particles: The numbers of up and down electrons.
    """
    up, down = particles
    exchange = np.einsum("ps,qr->pqrs", overlap, overlap).reshape(overlap.size, -1)
    return (up - down) ** 2 / 4 + (up + down) / 2, np.ascontiguousarray(-exchange)
