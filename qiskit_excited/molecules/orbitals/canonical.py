"""Orbitals whose signs, order and degenerate rotations do not depend on rounding noise."""

from dataclasses import dataclass

import numpy as np

DEGENERATE_HARTREE = 1e-6


@dataclass(frozen=True, eq=False)
class Orbitals:
    """The orbitals of one determinant.

    Attributes:
        coefficients: Basis functions by orbitals.
        occupations: 2, 1 or 0 for each orbital.
        irreps: An id for each orbital.
        energies: The diagonal of the Fock matrix.
    """

    coefficients: np.ndarray
    occupations: np.ndarray
    irreps: np.ndarray
    energies: np.ndarray

    def take(self, indices: np.ndarray) -> "Orbitals":
        """The chosen orbitals, in the given order."""
        return Orbitals(
            self.coefficients[:, indices],
            self.occupations[indices],
            self.irreps[indices],
            self.energies[indices],
        )

    def in_order(self) -> "Orbitals":
        """Sorted by occupation, then by energy, and within a degenerate level by irrep."""
        return self.take(np.lexsort((self.irreps, levels(self.energies), -self.occupations)))

    @property
    def degeneracies(self) -> int:
        """How many orbitals repeat another's energy."""
        return len(self.energies) - 1 - int(levels(self.energies).max())

    @property
    def state_irrep(self) -> int:
        """The irrep of the determinant."""
        return int(np.bitwise_xor.reduce(self.irreps[self.occupations == 1], initial=0))


def levels(values: np.ndarray) -> np.ndarray:
    """The rank of each value, where degenerate ones share a rank."""
    order = np.argsort(values)
    ranks = np.zeros(len(values), dtype=int)
    ranks[order[1:]] = np.cumsum(np.diff(values[order]) > DEGENERATE_HARTREE)
    return ranks


def canonical_orbitals(
    fock: np.ndarray, coefficients: np.ndarray, occupations: np.ndarray, irreps: np.ndarray
) -> Orbitals:
    """Diagonalise the Fock matrix among orbitals of like occupation and irrep."""
    result = np.array(coefficients)
    # Any fixed operator without symmetry picks one basis of a degenerate level.
    weights = np.sqrt(np.arange(1.0, len(result) + 1))
    for occupation, irrep in set(zip(occupations, irreps, strict=True)):
        members = np.flatnonzero((occupations == occupation) & (irreps == irrep))
        energies, rotation = np.linalg.eigh(result[:, members].T @ fock @ result[:, members])
        block = result[:, members] @ rotation
        ranks = levels(energies)
        for rank in np.flatnonzero(np.bincount(ranks) > 1):
            level = block[:, ranks == rank]
            block[:, ranks == rank] = level @ np.linalg.eigh((weights * level.T) @ level)[1]
        result[:, members] = block
    # Symmetry makes coefficients equal or halves them, so "large" is an unlikely fraction.
    leading = (np.abs(result) > 0.6180339 * np.abs(result).max(axis=0)).argmax(axis=0)
    result *= np.sign(result[leading, np.arange(result.shape[1])])
    energies = np.einsum("pi,pi->i", result, fock @ result)
    return Orbitals(result, np.array(occupations, dtype=int), np.array(irreps), energies).in_order()
