"""Finds the irreps of orbitals that come without them, changing no energy of the active space."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components

from qiskit_excited.core.errors import InputError
from qiskit_excited.molecules.orbitals.canonical import Orbitals, canonical_orbitals
from qiskit_excited.molecules.symmetry.point_groups import Symmetry, irrep_operator

# An orbital has an irrep if no operation mixes more than this of another into it. The integrals
# that are then dropped as forbidden move energies by about its square. PySCF's CASSCF, converged
# without symmetry, leaves up to a third of it.
_MIXING = 3e-4
# In hartree: active orbitals this close in energy, and no more strongly coupled, form a level.
_SAME_LEVEL = 1e-3


def labelled(
    molecule: Any,
    fock: np.ndarray,
    orbitals: Orbitals,
    active: np.ndarray | None,
    candidates: Sequence[Symmetry],
) -> tuple[Symmetry, Orbitals]:
    """The first of the groups that the orbitals have, and the orbitals with irreps and energies.

    A program that knows no symmetry mixes the members of a degenerate level. They are unmixed
    here. Frozen orbitals may also be rotated among themselves, and so may empty ones.

    Args:
        molecule: The PySCF molecule.
        fock: The Fock matrix of the determinant, over basis functions.
        orbitals: All orbitals, without irreps.
        active: The indices of the active ones; None if they are yet to be chosen.
        candidates: The groups to try.

    Raises:
        InputError: The orbitals have none of the groups.
    """
    coefficients = orbitals.coefficients
    dual = molecule.intor_symmetric("int1e_ovlp") @ coefficients
    sets = _rotatable_sets(coefficients.T @ fock @ coefficients, orbitals.occupations, active)
    for symmetry in candidates:
        operations = [dual.T @ each @ coefficients for each in symmetry.ao_generators(molecule)]
        if all(np.abs(each[sets[:, None] != sets]).max(initial=0) < _MIXING for each in operations):
            return symmetry, _adapted(fock, orbitals, sets, operations)
    raise InputError(
        f"the orbitals do not have the point group {candidates[0].group}; leave out point_group"
    )


def _rotatable_sets(
    fock: np.ndarray, occupations: np.ndarray, active: np.ndarray | None
) -> np.ndarray:
    """A number for each orbital, equal for those that may be mixed."""
    sets = occupations.copy()
    if active is not None:
        block = fock[np.ix_(active, active)]
        energies, filling = np.diag(block), occupations[active]
        gaps = np.hypot(energies[:, None] - energies, block - np.diag(energies))
        is_level = (gaps < _SAME_LEVEL) & (filling[:, None] == filling)
        sets[active] = 3 + connected_components(is_level)[1]
    return sets


def _adapted(
    fock: np.ndarray, orbitals: Orbitals, sets: np.ndarray, operations: list[np.ndarray]
) -> Orbitals:
    coefficients, identity = orbitals.coefficients.copy(), np.eye(len(sets))
    label = irrep_operator(operations, len(sets))
    irreps = np.rint(np.diag(label)).astype(int)
    for members in (np.flatnonzero(sets == each) for each in np.unique(sets)):
        block = np.ix_(members, members)
        if all(
            np.abs(np.abs(each[block]) - identity[block]).max() < _MIXING for each in operations
        ):
            continue
        ids, rotation = np.linalg.eigh(label[block])
        before = coefficients[:, members]
        pure = canonical_orbitals(
            fock, before @ rotation, orbitals.occupations[members], np.rint(ids).astype(int)
        )
        # Each takes the place of the orbital that is most like it, so indices keep their meaning.
        overlaps = np.linalg.lstsq(before, pure.coefficients, rcond=None)[0]
        order = linear_sum_assignment(overlaps**2, maximize=True)[1]
        coefficients[:, members], irreps[members] = pure.coefficients[:, order], pure.irreps[order]
    energies = np.einsum("pi,pi->i", coefficients, fock @ coefficients)
    return Orbitals(coefficients, orbitals.occupations, irreps, energies)
