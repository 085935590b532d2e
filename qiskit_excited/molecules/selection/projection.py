"""Finds the orbitals that lie most in a given space, without changing the determinant."""

from collections.abc import Sequence

import numpy as np

from qiskit_excited.molecules.orbitals.canonical import TIE_DECIMALS, Orbitals, canonical_orbitals
from qiskit_excited.molecules.orbitals.choice import Choice, choice_of


def projected(
    orbitals: Orbitals, overlaps: np.ndarray, frozen: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Diagonalise the projector on a space among orbitals of the same occupation and irrep.

    Args:
        orbitals: All orbitals.
        overlaps: A row for each orthonormal function of the space, and a column for each orbital.
        frozen: How many of the first orbitals are left alone. Their weight is -1.

    Returns:
        The rotation, and each rotated orbital's weight in the space. Column n has the occupation
        and irrep of orbital n.
    """
    size = len(orbitals.energies)
    rotation, weights = np.eye(size), np.full(size, -1.0)
    kinds = np.where(np.arange(size) < frozen, -1, 3 * orbitals.irreps + orbitals.occupations)
    for kind in np.unique(kinds[frozen:]):
        members = np.flatnonzero(kinds == kind)
        block = overlaps[:, members]
        weights[members], rotation[np.ix_(members, members)] = np.linalg.eigh(block.T @ block)
    return rotation, weights


def heaviest(orbitals: Orbitals, weights: np.ndarray, wanted: Sequence[int]) -> np.ndarray:
    """The indices of the ``wanted[n]`` orbitals of occupation n that have the most weight."""
    ranked = np.argsort(-weights.round(TIE_DECIMALS), kind="stable")
    chosen = [ranked[orbitals.occupations[ranked] == n][: wanted[n]] for n in range(3)]
    return np.sort(np.concatenate(chosen))


def nearest_choice(
    orbitals: Orbitals,
    overlaps: np.ndarray,
    frozen: int,
    counts: Sequence[int],
    description: str | None,
) -> Choice:
    """``counts[n]`` orbitals of occupation n, rotated to lie most in a space.

    ``overlaps`` and ``frozen`` are as in `projected`.
    """
    rotation, weights = projected(orbitals, overlaps, frozen)
    active = heaviest(orbitals, weights, counts)
    return rotated_choice(orbitals, rotation, active, description)


def rotated_choice(
    orbitals: Orbitals, rotation: np.ndarray, active: np.ndarray, description: str | None
) -> Choice:
    """Make some rotated orbitals active. They, and the others, are then made canonical again."""
    is_active = np.isin(np.arange(len(rotation)), active)
    # Canonical orbitals are eigenvectors of the Fock matrix, whose dual basis this is.
    dual = np.linalg.pinv(orbitals.coefficients).T
    fock = (dual * orbitals.energies) @ dual.T
    # An offset on the irreps keeps the active orbitals from mixing with the others.
    offset = int(orbitals.irreps.max()) + 1
    kinds = orbitals.irreps + offset * is_active
    found = canonical_orbitals(fock, orbitals.coefficients @ rotation, orbitals.occupations, kinds)
    result = Orbitals(found.coefficients, found.occupations, found.irreps % offset, found.energies)
    return choice_of(result, np.flatnonzero(found.irreps >= offset), description)
