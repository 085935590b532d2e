"""States as amplitudes on determinants, and their density matrices in PySCF's conventions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import combinations, product
from math import comb, prod
from typing import NamedTuple

import numpy as np

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.core.bits import find_sorted, signs
from qiskit_excited.core.errors import ProblemTooLargeError
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.fermions.encoding import Encoding

# Beyond this many determinants PySCF is given no whole array, since its kernels would take minutes.
MAX_WHOLE = 5_000_000
# The spins of the pairs (pq) and (rs) in each two-body block; 0 is up.
_TWO_BODY_SPINS = ((0, 0), (0, 1), (1, 1))

Matrices = tuple[Estimates, Estimates | None]


def fits_whole(particles: tuple[int, int], num_orbitals: int, limit: int | None = None) -> bool:
    """Whether an array of all the determinants is small enough for PySCF."""
    return prod(comb(num_orbitals, count) for count in particles) <= (limit or MAX_WHOLE)


def check_whole_vector(purpose: str, particles: tuple[int, int], num_orbitals: int) -> None:
    """Raise an error if it is not."""
    if not fits_whole(particles, num_orbitals):
        raise ProblemTooLargeError(
            f"{purpose} needs a whole CI vector, and this space has over {MAX_WHOLE:,} "
            'determinants; correction="tpbe" (--correction tpbe) needs only density matrices'
        )


class CIVector(NamedTuple):
    """``sum_i amplitudes[i] |determinants[i]>``, normalised.

    Attributes:
        determinants: Masks of the filled spin orbitals, the spin-up ones in the low bits. Their
            creation operators stand in ascending order.
    """

    num_orbitals: int
    determinants: np.ndarray
    amplitudes: np.ndarray

    @classmethod
    def from_qubits(
        cls, encoding: Encoding, basis_states: np.ndarray, amplitudes: np.ndarray
    ) -> CIVector:
        """From amplitudes on the basis states of a mapper's qubits."""
        bits = basis_states | np.uint64(encoding.removed_bits)
        determinants, built = np.zeros_like(bits), np.zeros_like(bits)
        phases = np.ones(len(bits), dtype=complex)
        for mode in reversed(range(len(encoding.x))):
            is_filled = signs(bits & np.uint64(encoding.number[mode])) < 0
            created = encoding.phase[mode] * signs(built & np.uint64(encoding.z[mode]))
            phases[is_filled] *= created[is_filled]
            built[is_filled] ^= np.uint64(encoding.x[mode])
            determinants[is_filled] |= np.uint64(1 << mode)
        scaled = amplitudes / np.linalg.norm(amplitudes) / phases
        # Qubits that only served for routing end in 0, so the other basis states are empty.
        is_determinant = built == bits
        return cls(len(encoding.x) // 2, determinants[is_determinant], scaled[is_determinant])

    @property
    def strings(self) -> tuple[np.ndarray, np.ndarray]:
        """The filled spin-up orbitals of each determinant, and the spin-down ones."""
        return spin_strings(self.determinants, self.num_orbitals)

    @property
    def electron_counts(self) -> set[tuple[int, int]]:
        """The numbers of up and down electrons that occur. A user's ansatz may mix several."""
        counts = np.transpose([np.bitwise_count(s[self.amplitudes != 0]) for s in self.strings])
        return {(up, down) for up, down in np.unique(counts, axis=0).tolist()}

    def with_electrons(self, particles: tuple[int, int]) -> CIVector:
        """The part with these numbers of up and down electrons, not normalised again."""
        up, down = map(np.bitwise_count, self.strings)
        keep = (up == particles[0]) & (down == particles[1])
        return CIVector(self.num_orbitals, self.determinants[keep], self.amplitudes[keep])

    def leading(self, count: int, weight: float = 1.0) -> CIVector:
        """The largest amplitudes, up to this many or this much weight, normalised again."""
        sizes = np.abs(self.amplitudes)
        count = min(count, len(sizes))
        order = np.flatnonzero(sizes >= np.partition(sizes, -count)[-count])
        order = order[np.argsort(-sizes[order], kind="stable")][:count]
        kept = order[: 1 + np.searchsorted(np.cumsum(sizes[order] ** 2), weight)]
        scaled = self.amplitudes[kept] / np.linalg.norm(self.amplitudes[kept])
        return CIVector(self.num_orbitals, self.determinants[kept], scaled)

    def to_pyscf(self, particles: tuple[int, int]) -> np.ndarray:
        """That part as PySCF's array of up strings by down strings, up to an overall sign."""
        from pyscf.fci import cistring

        part, orbitals = self.with_electrons(particles), range(self.num_orbitals)
        every = [cistring.make_strings(orbitals, count).astype(np.uint64) for count in particles]
        array = np.zeros([len(strings) for strings in every], dtype=complex)
        array[tuple(map(np.searchsorted, every, part.strings))] = part.amplitudes
        return array


def replaced(determinants: np.ndarray, filled: int, emptied: int) -> tuple[np.ndarray, ...]:
    """``filled^+ emptied`` on determinants: the indices that it keeps, their images, and signs."""
    new, old = np.uint64(1 << filled), np.uint64(1 << emptied)
    kept = np.flatnonzero((determinants & old != 0) & ((determinants ^ old) & new == 0))
    rest = determinants[kept] ^ old
    return kept, rest | new, signs(rest & np.uint64(((1 << filled) - 1) ^ ((1 << emptied) - 1)))


def spin_strings(determinants: np.ndarray, num_orbitals: int) -> tuple[np.ndarray, np.ndarray]:
    """Each determinant's mask, split into that of spin up and that of spin down."""
    down, up = np.divmod(determinants, np.uint64(1 << num_orbitals))
    return up, down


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
                blocks = direct_spin1.trans_rdm12s(left, right, size, particles)[1]
                two += phase * np.array(blocks)[[0, 1, 3]]
    return SpinDensities(Estimates(one), None if two is None else Estimates(two))


def _sparse_one_body(bra: CIVector, ket: CIVector) -> np.ndarray:
    """`SpinDensities.one_body`, in a time that grows with the ket's determinants alone."""
    size, order = ket.num_orbitals, np.argsort(bra.determinants)
    known, amplitudes = bra.determinants[order], bra.amplitudes[order]
    matrices = np.zeros((2, size, size), dtype=complex)
    for spin, p, q in np.ndindex(matrices.shape):
        kept, images, signs = replaced(ket.determinants, q + size * spin, p + size * spin)
        found = find_sorted(known, images)
        moved = (found >= 0) * signs * ket.amplitudes[kept]
        matrices[spin, p, q] = np.vdot(amplitudes[found], moved)
    return matrices


def _real_parts(array: np.ndarray) -> list[tuple[complex, np.ndarray]]:
    parts = (1 + 0j, array.real), (1j, array.imag)
    return [(phase, np.ascontiguousarray(part)) for phase, part in parts if part.any()]


def _real_if_close(rows: np.ndarray, rounding: float = 1e-10) -> Estimates:
    return Estimates(rows.real if np.abs(rows.imag).max(initial=0) < rounding else rows)
