"""Orbitals whose signs, order and degenerate rotations do not depend on rounding noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qiskit_excited.core.orbitals import ScreenedState
from qiskit_excited.core.units import DEGENERATE

# Values are sorted at this many decimals, so that rounding error cannot decide a tie.
TIE_DECIMALS = 6


@dataclass(frozen=True, eq=False)
class Orbitals:
    """The orbitals of one determinant.

    Attributes:
        coefficients: MO coefficients, of shape (basis functions, orbitals).
        occupations: 2, 1 or 0 for each orbital.
        irreps: An id for each orbital.
        energies: The diagonal of the Fock matrix.
    """

    coefficients: np.ndarray
    occupations: np.ndarray
    irreps: np.ndarray
    energies: np.ndarray

    @classmethod
    def of(
        cls, coefficients: np.ndarray, occupations: np.ndarray, irreps: np.ndarray | int = 0
    ) -> Orbitals:
        """Orbitals whose energies are not yet known."""
        zeros = np.zeros(len(occupations), dtype=int)
        return cls(np.asarray(coefficients), occupations.astype(int), zeros + irreps, 0.0 * zeros)

    def __len__(self) -> int:
        return len(self.irreps)

    @property
    def state_irrep(self) -> int:
        """The irrep of the determinant."""
        return int(np.bitwise_xor.reduce(self.irreps[self.occupations == 1], initial=0))

    @property
    def blocks(self) -> np.ndarray:
        """A label for each, equal for those that may mix: of one irrep and one occupation."""
        return 3 * self.irreps + self.occupations

    def take(self, indices: np.ndarray | slice) -> Orbitals:
        """The chosen orbitals, in the given order."""
        return Orbitals(*(array[..., indices] for array in vars(self).values()))

    def order(self) -> np.ndarray:
        """Their indices by occupation, then by energy, and within a degenerate level by irrep."""
        return np.lexsort((self.irreps, levels(self.energies), -self.occupations))

    def in_order(self) -> Orbitals:
        """Sorted by `order`."""
        return self.take(self.order())

    def ranks(self) -> np.ndarray:
        """The places by which they are numbered: the occupied by energy, then the rest in turn."""
        return ranks_by_energy(self.energies, self.occupations > 0)

    def with_energies(self, fock: np.ndarray) -> Orbitals:
        """The same orbitals, with their diagonal elements of this matrix."""
        energies = np.einsum("pi,pi->i", self.coefficients, fock @ self.coefficients)
        return replace(self, energies=energies)

    def canonical(
        self, fock: np.ndarray, blocks: np.ndarray | None = None, leading: float = 0.6180339
    ) -> Orbitals:
        """The eigenvectors of a matrix within each block. Each place keeps irrep and occupation.

        Args:
            fock: A matrix over the basis functions.
            blocks: Labels in place of `blocks`.
            leading: An orbital's first coefficient above this fraction of its largest is made
                positive. Symmetry gives ratios such as 1 and 1/2, but hardly this one.
        """
        blocks, before = self.blocks if blocks is None else blocks, self.coefficients
        energies, rotation = block_eigh(before.T @ fock @ before, blocks)
        result = before @ rotation
        # A fixed operator without symmetry picks one basis of a degenerate level.
        weights = np.sqrt(np.arange(1.0, len(result) + 1))
        for members in (np.flatnonzero(blocks == block) for block in np.unique(blocks)):
            ranks = levels(energies[members])
            for rank in np.flatnonzero(np.bincount(ranks) > 1):
                level = result[:, (same := members[ranks == rank])]
                result[:, same] = level @ np.linalg.eigh((weights * level.T) @ level)[1]
        first = (np.abs(result) > leading * np.abs(result).max(axis=0)).argmax(axis=0)
        result *= np.sign(result[first, np.arange(len(self))])
        return replace(self, coefficients=result).with_energies(fock)

    def refilled(self, fock: np.ndarray) -> Orbitals:
        """The eigenvectors of a matrix in their span, ascending, with these occupations in turn."""
        empty = replace(self, occupations=0 * self.occupations)
        return replace(empty.canonical(fock).in_order(), occupations=self.occupations)


@dataclass(frozen=True, eq=False)
class Choice:
    """Which orbitals are active. Every other doubly occupied one is frozen.

    Attributes:
        orbitals: All orbitals. They may be rotated within their blocks.
        active: The indices of the active ones, the occupied first.
        description: Words that complete "The orbitals were chosen ..."; None if by their energies.
        screened: The states of the screening, if there was one.
    """

    orbitals: Orbitals
    active: np.ndarray
    description: str | None
    screened: tuple[ScreenedState, ...] = ()

    @classmethod
    def of(
        cls, orbitals: Orbitals, active: Sequence[int] | np.ndarray, description: str | None
    ) -> Choice:
        """With the active orbitals in any order."""
        indices = np.sort(active)
        order = np.argsort(-orbitals.occupations[indices], kind="stable")
        return cls(orbitals, indices[order], description)

    @classmethod
    def rotated(
        cls, orbitals: Orbitals, rotation: np.ndarray, active: np.ndarray, description: str | None
    ) -> Choice:
        """Make some rotated orbitals active. They, and the others, are made canonical again."""
        is_active = np.isin(np.arange(len(orbitals)), active)
        # Canonical orbitals are eigenvectors of the Fock matrix, whose dual basis this is.
        dual = np.linalg.pinv(orbitals.coefficients).T
        found = replace(orbitals, coefficients=orbitals.coefficients @ rotation).canonical(
            (dual * orbitals.energies) @ dual.T, 2 * orbitals.blocks + is_active
        )
        return cls.of(found.in_order(), np.flatnonzero(is_active[found.order()]), description)

    @property
    def parts(self) -> list[Orbitals]:
        """The frozen, the active and the empty orbitals."""
        return [self.orbitals.take(indices) for indices in self.indices]

    @property
    def indices(self) -> list[np.ndarray]:
        """The indices of each of the `parts`."""
        rest = np.setdiff1d(np.arange(len(self.orbitals)), self.active)
        is_frozen = self.orbitals.occupations[rest] == 2
        return [rest[is_frozen], self.active, rest[~is_frozen]]

    @property
    def active_coefficients(self) -> np.ndarray:
        """The coefficients of the active orbitals."""
        return self.orbitals.coefficients[:, self.active]

    @property
    def counts(self) -> list[int]:
        """How many active orbitals are empty, singly occupied and doubly occupied."""
        return np.bincount(self.orbitals.occupations[self.active], minlength=3).tolist()


def aufbau(orbitals: int, particles: tuple[int, int]) -> np.ndarray:
    """Occupations with the first orbitals filled."""
    return (np.arange(orbitals)[:, None] < np.array(particles)).sum(axis=1)


def levels(values: np.ndarray) -> np.ndarray:
    """The rank of each value, where degenerate ones share a rank."""
    order = np.argsort(values)
    ranks = np.zeros(len(values), dtype=int)
    ranks[order[1:]] = np.cumsum(np.diff(values[order]) > DEGENERATE)
    return ranks


def ranks_by_energy(energies: np.ndarray, is_sorted: np.ndarray) -> np.ndarray:
    """Each orbital's place if the marked ones come first, by energy, and the others in turn."""
    return np.argsort(np.lexsort((levels(energies) * is_sorted, ~is_sorted)))


def descending(weights: np.ndarray) -> np.ndarray:
    """The indices from the largest weight down. Equal ones keep their order."""
    return np.argsort(-weights.round(TIE_DECIMALS), kind="stable")


def block_eigh(matrix: np.ndarray, blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors of the diagonal blocks of equal label, each in its places.

    Places with a negative label get the eigenvalue -1, and keep their unit vectors.
    """
    values, vectors = np.full(len(blocks), -1.0), np.eye(len(blocks))
    for members in (blocks == block for block in np.unique(blocks[blocks >= 0])):
        block = np.ix_(members, members)
        values[members], vectors[block] = np.linalg.eigh(matrix[block])
    return values, vectors


def matrix_power(overlap: np.ndarray, power: float, least: float = 1e-14) -> np.ndarray:
    """A power of a positive matrix, whose eigenvalues rounding can put below ``least``."""
    values, vectors = np.linalg.eigh(overlap)
    return (vectors * np.maximum(values, least) ** power) @ vectors.T


def orthonormal_span(overlap: np.ndarray, cutoff: float = 1e-9) -> np.ndarray:
    """Orthonormal combinations of functions, but for those of an eigenvalue below the cutoff.

    Those would amplify rounding error.
    """
    values, vectors = np.linalg.eigh(overlap)
    return vectors[:, values > cutoff] / np.sqrt(values[values > cutoff])
