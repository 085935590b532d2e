"""The symmetry operations that mix the members of a degenerate level at two geometries."""

from functools import reduce
from itertools import product
from typing import Any

import numpy as np

from qiskit_excited.core.orbitals import OrbitalInfo
from qiskit_excited.molecules.orbitals.overlap import overlap_power
from qiskit_excited.molecules.orbitals.rebuild import molecule_of
from qiskit_excited.molecules.symmetry.full_groups import FullGroup, Operation, nearby_groups
from qiskit_excited.molecules.symmetry.point_groups import atom_kinds, lowdin_operation

# In bohr. That takes in coordinates rounded to three decimals in angstrom.
_REACH = 3e-3


def shared_operations(info: OrbitalInfo, neighbour: OrbitalInfo) -> list[np.ndarray]:
    """The matrix of each, in the frozen and active orbitals of ``info``; none without such levels.

    If only one of the two geometries has a symmetry, its degenerate states are distinct states
    that cross there.
    """
    molecule = molecule_of(info)
    own, theirs = _group(molecule), _group(molecule_of(neighbour))
    if own is None or theirs is None or own.is_continuous != theirs.is_continuous:
        return []
    shared = {_kind(operation) for operation in _operations(theirs)}
    parts = [part for part in (info.core_coefficients, info.coefficients) if part is not None]
    basis = overlap_power(molecule, 0.5) @ np.hstack(parts)
    return [
        basis.T @ lowdin_operation(molecule, *operation) @ basis
        for operation in _operations(own)
        if _kind(operation) in shared
    ]


def _group(molecule: Any) -> FullGroup | None:
    groups = nearby_groups(atom_kinds(molecule), molecule.atom_coords(), _REACH, _REACH)
    return groups[-1] if groups and groups[-1].has_degenerate_irreps else None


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
