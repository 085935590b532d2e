"""The rotations about a molecule's main axis that mix the members of a degenerate level."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from qiskit_excited.core.orbitals import OrbitalInfo
from qiskit_excited.molecules.basis import build_molecule
from qiskit_excited.molecules.symmetry.point_groups import ao_operation

# A quarter turn swaps two pi states and an eighth two delta states; the others serve rings.
_ORDERS = (3, 4, 5, 6, 8)
_SAME_PLACE = 1e-3


def turned_orbitals(info: OrbitalInfo, neighbour: OrbitalInfo) -> Iterator[OrbitalInfo]:
    """The orbitals after each rotation that is a symmetry here and at the neighbouring point.

    Where only one of the two has it, the partners are different states that cross there.
    """
    own, theirs = _rotations(info), _rotations(neighbour)
    for order in own.keys() & theirs.keys():
        symbols, positions = zip(*info.atoms, strict=True)
        molecule = build_molecule(symbols, np.array(positions), str(info.basis))
        turn = ao_operation(molecule, *own[order])
        yield replace(info, coefficients=turn @ np.asarray(info.coefficients))


def _rotations(info: OrbitalInfo) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """Under its order, each rotation that keeps the molecule, and where it takes each atom."""
    symbols, positions = map(np.array, zip(*info.atoms, strict=True))
    centred = positions - positions.mean(axis=0)
    moments, axes = np.linalg.eigh(centred.T @ centred)
    axis = axes[:, 2 if moments[1] - moments[0] < moments[2] - moments[1] else 0]
    found = {}
    for order in _ORDERS:
        rotation = Rotation.from_rotvec(2 * np.pi / order * axis).as_matrix()
        lands = (cdist(centred @ rotation.T, centred) < _SAME_PLACE) & (symbols[:, None] == symbols)
        if lands.any(axis=1).all():
            found[order] = rotation, lands.argmax(axis=1)
    return found
