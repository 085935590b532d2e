"""Orbitals whose signs, order and degenerate rotations do not depend on rounding noise."""

from dataclasses import dataclass

import numpy as np

# Above the splitting that a converged SCF leaves between orbitals that symmetry makes degenerate.
DEGENERATE_HARTREE = 1e-6
# Values are sorted at this many decimals, so that rounding error cannot decide a tie.
TIE_DECIMALS = 6
# An orbital's first coefficient above this fraction of its largest is made positive. Symmetry
# gives ratios such as 1 and 1/2, so the fraction is one that it is unlikely to give.
_LEADING_FRACTION = 0.6180339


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
    """Diagonalise the Fock matrix among orbitals of the same occupation and irrep."""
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
    leading = (np.abs(result) > _LEADING_FRACTION * np.abs(result).max(axis=0)).argmax(axis=0)
    result *= np.sign(result[leading, np.arange(result.shape[1])])
    energies = np.einsum("pi,pi->i", result, fock @ result)
    return Orbitals(result, np.array(occupations, dtype=int), np.array(irreps), energies).in_order()
