"""Reduced density matrices, from CI vectors or from measured operators, in PySCF's conventions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.core.bits import find_sorted
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.fermions.ci_vector import CIVector, fits_whole, replaced
from qiskit_excited.fermions.encoding import Encoding

# The spins of the pairs (pq) and (rs) in each two-body block; 0 is up.
_TWO_BODY_SPINS = ((0, 0), (0, 1), (1, 1))
# Imaginary parts that all lie below this are rounding, and the matrix is real.
_REAL = 1e-10

Matrices = tuple[Estimates, Estimates | None]


class SpinDensities(NamedTuple):
    """The density matrices ``<bra| ... |ket>`` for each spin.

    Attributes:
        one_body: ``[spin, p, q]`` is ``<q^+ p>``, for spin up and spin down.
        two_body: ``[spins, p, q, r, s]`` is ``<p^+ r^+ s q>``, for up-up, up (pq) with down (rs),
            and down-down. None if it was not asked for.
    """

    one_body: Estimates
    two_body: Estimates | None

    def by_spin(self, *, is_pair: bool) -> Matrices:
        """The blocks of PySCF's ``make_rdm12s``, or of ``trans_rdm12s``, which adds down-up."""
        if self.two_body is None:
            return _real_if_close(self.one_body.rows), None
        rows = self.two_body.rows
        if is_pair:
            rows = np.insert(rows, 2, rows[:, 1].transpose(0, 3, 4, 1, 2), axis=1)
        return _real_if_close(self.one_body.rows), _real_if_close(rows)

    def summed(self) -> Matrices:
        """The sums over spin, as PySCF's ``make_rdm12`` gives them."""
        one, two = self.by_spin(is_pair=True)
        return _real_if_close(one.rows.sum(axis=1)), two and _real_if_close(two.rows.sum(axis=1))


def densities_from_operators(
    encoding: Encoding, measure: Callable[[Sequence[PauliSum]], Estimates], *, two_body: bool
) -> SpinDensities:
    """Ask ``measure``, in one call, for ``<bra|O|ket>`` of each distinct element's operator."""
    size = len(encoding.x) // 2
    singles = list(product(range(2), range(size), range(size)))
    modes = [[q + size * spin, p + size * spin] for spin, p, q in singles]
    doubles = []
    for block, (first, second) in enumerate(_TWO_BODY_SPINS if two_body else ()):
        # Two electrons of one spin are antisymmetric, so only ordered pairs are measured.
        orbitals = range(size)
        pairs = combinations(orbitals, 2) if first == second else product(orbitals, repeat=2)
        for (p, r), (q, s) in product(list(pairs), repeat=2):
            doubles.append((block, p, q, r, s))
            modes.append([p + size * first, r + size * second, s + size * second, q + size * first])
    rows = measure([encoding.narrow(encoding.products([each], [1])) for each in modes]).rows
    one_body = Estimates(rows[:, : len(singles)].reshape(-1, 2, size, size))
    if not two_body:
        return SpinDensities(one_body, None)
    blocks = np.zeros((len(rows), 3, *[size] * 4), dtype=complex)
    blocks[:, *np.transpose(doubles)] = rows[:, len(singles) :]
    same_spin = blocks[:, ::2] - blocks[:, ::2].swapaxes(2, 4)
    blocks[:, ::2] = same_spin - same_spin.swapaxes(3, 5)
    return SpinDensities(one_body, Estimates(blocks))


def densities_from_vectors(bra: CIVector, ket: CIVector, *, two_body: bool) -> SpinDensities:
    """Contract two CI vectors with PySCF's kernels, which take real vectors."""
    from pyscf.fci import direct_spin1

    size = ket.num_orbitals
    if not two_body and not all(fits_whole(each, size) for each in ket.electron_counts):
        return SpinDensities(Estimates(_sparse_one_body(bra, ket)[None]), None)
    one = np.zeros((1, 2, size, size), dtype=complex)
    two = np.zeros((1, 3, *[size] * 4), dtype=complex) if two_body else None
    for particles in sorted(bra.electron_counts & ket.electron_counts):
        bras, kets = (_real_parts(vector.to_pyscf(particles)) for vector in (bra, ket))
        for (bra_phase, left), (ket_phase, right) in product(bras, kets):
            phase = bra_phase.conjugate() * ket_phase
            one += phase * np.array(direct_spin1.trans_rdm1s(left, right, size, particles))
            if two is not None:
                up_up, up_down, _, down_down = direct_spin1.trans_rdm12s(
                    left, right, size, particles
                )[1]
                two += phase * np.array([up_up, up_down, down_down])
    return SpinDensities(Estimates(one), None if two is None else Estimates(two))


def _sparse_one_body(bra: CIVector, ket: CIVector) -> np.ndarray:
    """`SpinDensities.one_body`, in a time that grows with the ket's determinants alone."""
    size, order = ket.num_orbitals, np.argsort(bra.determinants)
    known, amplitudes = bra.determinants[order], bra.amplitudes[order]
    matrices = np.zeros((2, size, size), dtype=complex)
    for spin, p, q in np.ndindex(matrices.shape):
        kept, images, signs = replaced(ket.determinants, q + size * spin, p + size * spin)
        found = find_sorted(known, images)
        matrices[spin, p, q] = np.vdot(
            amplitudes[found], (found >= 0) * signs * ket.amplitudes[kept]
        )
    return matrices


def _real_parts(array: np.ndarray) -> list[tuple[complex, np.ndarray]]:
    parts = (1 + 0j, array.real), (1j, array.imag)
    return [(phase, np.ascontiguousarray(part)) for phase, part in parts if part.any()]


def _real_if_close(rows: np.ndarray) -> Estimates:
    return Estimates(rows.real if np.abs(rows.imag).max(initial=0) < _REAL else rows)
