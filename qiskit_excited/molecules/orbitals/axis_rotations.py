"""The rotations about a molecule's main axis that mix the members of a degenerate level."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from qiskit_excited.core.orbitals import OrbitalInfo
from qiskit_excited.molecules.orbitals.rebuild import molecule_of
from qiskit_excited.molecules.symmetry.point_groups import ao_operation

# C4 exchanges the two components of a pi state, and C8 those of a delta state. The others are
# the axes of rings.
_ORDERS = (3, 4, 5, 6, 8)
# In bohr: wide enough for coordinates that were rounded to four decimals in angstrom.
_SAME_POSITION = 1e-3


def rotated_orbitals(info: OrbitalInfo, neighbour: OrbitalInfo) -> Iterator[OrbitalInfo]:
    """The orbitals after each rotation that is a symmetry here and at the neighbouring point.

    If only one of the two geometries has the symmetry, its degenerate states are distinct states
    that cross there.
    """
    own, theirs = _rotations(info), _rotations(neighbour)
    for order in own.keys() & theirs.keys():
        ao_rotation = ao_operation(molecule_of(info), *own[order])
        yield replace(info, coefficients=ao_rotation @ np.asarray(info.coefficients))


def _rotations(info: OrbitalInfo) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """Each symmetry rotation of the molecule, keyed by order, and where it takes each atom."""
    symbols, positions = map(np.array, zip(*info.atoms, strict=True))
    centred = positions - positions.mean(axis=0)
    moments, axes = np.linalg.eigh(centred.T @ centred)
    axis = axes[:, 2 if moments[1] - moments[0] < moments[2] - moments[1] else 0]
    found = {}
    for order in _ORDERS:
        rotation = Rotation.from_rotvec(2 * np.pi / order * axis).as_matrix()
        maps_onto = (cdist(centred @ rotation.T, centred) < _SAME_POSITION) & (
            symbols[:, None] == symbols
        )
        if maps_onto.any(axis=1).all():
            found[order] = rotation, maps_onto.argmax(axis=1)
    return found
