"""Compares the orbitals of one molecule at two geometries."""

from typing import Any

import numpy as np

from qiskit_excited.core.orbitals import OrbitalInfo
from qiskit_excited.io.geometry import best_rotation
from qiskit_excited.molecules.basis import basis_key
from qiskit_excited.molecules.orbitals.rebuild import molecule_of
from qiskit_excited.molecules.symmetry.point_groups import lowdin_operation, shell_metric

# Rounding can make an eigenvalue of a nearly singular overlap zero or negative.
_SMALLEST_EIGENVALUE = 1e-14


def orbital_overlap(first: OrbitalInfo | None, second: OrbitalInfo | None) -> np.ndarray | None:
    """The overlap between the orbitals of two problems, frozen ones first and then active ones.

    Both sets are written in Löwdin-orthogonalised atomic orbitals, which are taken to move and
    rotate with the molecule. The true overlap of a core orbital with itself would vanish after a
    step of a fraction of a bond; this one stays near 1.

    Returns:
        A matrix with a row for each orbital of ``first`` and a column for each of ``second``.
        None unless both have the same atoms, in the same order and in the same atomic basis.
    """
    if first is None or second is None or first.basis is None or second.basis is None:
        return None
    if first.coefficients is None or second.coefficients is None:
        return None
    symbols = [[symbol for symbol, _ in info.atoms] for info in (first, second)]
    if symbols[0] != symbols[1] or basis_key(first.basis) != basis_key(second.basis):
        return None
    if first.explicit_basis != second.explicit_basis:
        return None
    molecules, orbitals = [], []
    for info in (first, second):
        molecules.append(molecule_of(info))
        parts = (info.core_coefficients, info.coefficients)
        orbitals.append(np.hstack([part for part in parts if part is not None]))
    moved = carried(orbitals[0], *molecules)
    return moved.T @ molecules[1].intor_symmetric("int1e_ovlp") @ orbitals[1]


def carried(coefficients: np.ndarray, origin: Any, target: Any) -> np.ndarray:
    """Orthonormal orbitals of one PySCF molecule, moved to the geometry of another."""
    rotation = best_rotation(origin.atom_coords(), target.atom_coords())
    ao_rotation = lowdin_operation(origin, rotation, range(origin.natm))
    return overlap_power(target, -0.5) @ ao_rotation @ overlap_power(origin, 0.5) @ coefficients


def overlap_power(molecule: Any, power: float) -> np.ndarray:
    """With 0.5, the matrix that takes coefficients to Löwdin's orthogonal basis; with -0.5, back.

    For spherical functions it is that power of the overlap matrix. Cartesian ones are first made
    orthonormal within each shell, so that Löwdin's functions still rotate with the molecule.
    """
    within = shell_metric(molecule, -0.5)
    eigenvalues, vectors = np.linalg.eigh(within @ molecule.intor_symmetric("int1e_ovlp") @ within)
    matrix = (vectors * np.maximum(eigenvalues, _SMALLEST_EIGENVALUE) ** power) @ vectors.T
    return matrix @ shell_metric(molecule, 0.5) if power > 0 else within @ matrix
