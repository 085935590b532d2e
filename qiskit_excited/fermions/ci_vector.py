"""A state as amplitudes on determinants, whatever mapper it was found under."""

from __future__ import annotations

from math import comb, prod
from typing import NamedTuple

import numpy as np

from qiskit_excited.core.bits import signs
from qiskit_excited.core.errors import ProblemTooLargeError
from qiskit_excited.fermions.encoding import Encoding

# Beyond this many determinants PySCF is given no whole array, since its kernels would take minutes.
_MAX_WHOLE_VECTOR = 5_000_000


def fits_whole(
    particles: tuple[int, int], num_orbitals: int, limit: int = _MAX_WHOLE_VECTOR
) -> bool:
    """Whether an array of all the determinants is small enough for PySCF."""
    return prod(comb(num_orbitals, count) for count in particles) <= limit


def check_whole_vector(purpose: str, particles: tuple[int, int], num_orbitals: int) -> None:
    """Raise an error if it is not."""
    if not fits_whole(particles, num_orbitals):
        raise ProblemTooLargeError(
            f"{purpose} needs a whole CI vector, and this space has over {_MAX_WHOLE_VECTOR:,} "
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
