"""Orbitals in Löwdin's orthogonalised atomic orbitals, which move and turn with the atoms.

The true overlap of a core orbital with itself would vanish after a step of a fraction of a bond,
and in this basis it stays near 1. Even the group of a nearby geometry acts exactly on it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import reduce
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from qiskit_excited.core.orbitals import OrbitalInfo
from qiskit_excited.io.geometry import best_rotation
from qiskit_excited.molecules.basis import basis_key, molecule_of
from qiskit_excited.molecules.canonical import matrix_power
from qiskit_excited.molecules.full_groups import SHELL_REACH, FullGroup, Operation, nearby_groups
from qiskit_excited.molecules.point_groups import ao_operation, atom_kinds, shell_metric

if TYPE_CHECKING:
    from pyscf.gto import Mole

Average = Callable[[np.ndarray], np.ndarray]


def overlap_power(molecule: Mole, power: float) -> np.ndarray:
    """With 0.5, the matrix that takes coefficients to Löwdin's basis; with -0.5, back.

    For spherical functions it is that power of the overlap matrix. Cartesian ones are first made
    orthonormal within each shell, so that Löwdin's functions still rotate with the molecule.
    """
    within = shell_metric(molecule, -0.5)
    matrix = matrix_power(within @ molecule.intor_symmetric("int1e_ovlp") @ within, power)
    return matrix @ shell_metric(molecule, 0.5) if power > 0 else within @ matrix


def carried(coefficients: np.ndarray, origin: Mole, target: Mole) -> np.ndarray:
    """Orthonormal orbitals of one PySCF molecule, moved to the geometry of another."""
    rotation = best_rotation(origin.atom_coords(), target.atom_coords())
    turned = _matrix(origin, Operation(rotation, np.arange(origin.natm)))
    return overlap_power(target, -0.5) @ turned @ overlap_power(origin, 0.5) @ coefficients


def orbital_overlap(first: OrbitalInfo | None, second: OrbitalInfo | None) -> np.ndarray | None:
    """The overlaps of the frozen and then the active orbitals of one geometry with another's.

    None unless both have the same atoms, in the same order and in the same atomic basis.
    """
    if not (first and second and (one := first.molecule) and (other := second.molecule)):
        return None
    kinds = [(each.symbols, basis_key(each.basis), each.explicit_basis) for each in (one, other)]
    if kinds[0] != kinds[1]:
        return None
    target = molecule_of(other)
    moved = carried(_frozen_and_active(first), molecule_of(one), target)
    return moved.T @ target.intor_symmetric("int1e_ovlp") @ _frozen_and_active(second)


def full_group(molecule: Mole, reach: float = SHELL_REACH) -> FullGroup | None:
    """The largest group that a molecule has if its atoms move by up to ``reach`` bohr."""
    groups = nearby_groups(atom_kinds(molecule), molecule.atom_coords(), reach, reach)
    return groups[-1] if groups else None


def group_average(molecule: Mole, group: FullGroup | None, coefficients: np.ndarray) -> Average:
    """A function that averages matrices, written in these orbitals, over the group."""
    if group is None:
        return lambda matrices: matrices
    basis = overlap_power(molecule, 0.5) @ coefficients
    factors = [in_orbitals(molecule, factor, basis) for factor in group.factors] * group.rounds

    def average(matrices: np.ndarray) -> np.ndarray:
        for factor in factors:
            matrices = np.asarray(sum(u @ matrices @ u.T for u in factor)) / len(factor)
        return matrices

    return average


def shared_operations(
    info: OrbitalInfo, neighbour: OrbitalInfo, reach: float = 3e-3
) -> list[np.ndarray]:
    """The operations that mix the members of a degenerate level at both of two geometries.

    Each is a matrix in the frozen and active orbitals of ``info``. If only one geometry has a
    symmetry, its degenerate states are distinct states that cross there. The ``reach``, in bohr,
    takes in coordinates rounded to three decimals in angstrom.
    """
    molecule = molecule_of(info)
    own, theirs = full_group(molecule, reach), full_group(molecule_of(neighbour), reach)
    if not (own and theirs and own.has_degenerate_irreps and theirs.has_degenerate_irreps):
        return []
    shared = (
        set(map(_kind, _operations(theirs))) if own.is_continuous == theirs.is_continuous else ()
    )
    basis = overlap_power(molecule, 0.5) @ _frozen_and_active(info)
    return in_orbitals(molecule, (op for op in _operations(own) if _kind(op) in shared), basis)


def _frozen_and_active(info: OrbitalInfo) -> np.ndarray:
    return np.hstack([c for c in (info.core_coefficients, info.coefficients) if c is not None])


def _matrix(molecule: Mole, operation: Operation) -> np.ndarray:
    """`ao_operation` in Löwdin's basis, where it differs only for cartesian functions."""
    matrix = ao_operation(molecule, *operation)
    if not molecule.cart:
        return matrix
    return shell_metric(molecule, 0.5) @ matrix @ shell_metric(molecule, -0.5)


def in_orbitals(
    molecule: Mole, operations: Iterable[Operation], basis: np.ndarray
) -> list[np.ndarray]:
    """The operations' matrices in some orbitals, given in Löwdin's basis."""
    return [basis.T @ _matrix(molecule, operation) @ basis for operation in operations]


def _operations(group: FullGroup) -> list[Operation]:
    """Those of a finite group; or for a linear molecule, enough of the rotations about its axis."""
    if not group.is_continuous:
        return list(group.factors[0])
    turns = [[op.matrix for op in ops] for ops in group.factors if _kind(ops[-1])[1]]
    in_place = np.arange(len(group.positions))
    return [Operation(reduce(np.matmul, each), in_place) for each in product(*turns)]


def _kind(operation: Operation) -> tuple[tuple[int, ...], bool]:
    """Where it takes each atom, and whether it is a rotation. Neither depends on the axes."""
    return tuple(operation.targets.tolist()), bool(np.linalg.det(operation.matrix) > 0)
