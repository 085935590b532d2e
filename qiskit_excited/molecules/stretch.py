"""A series of geometries made by stretching one bond."""

from dataclasses import replace
from numbers import Real

import numpy as np
from scipy.sparse.csgraph import connected_components

from qiskit_excited.core.errors import InputError
from qiskit_excited.io.geometry import (
    COINCIDENT,
    MAX_COORDINATE,
    MAX_FRAMES,
    Geometry,
    Note,
    Unit,
    bonded,
)
from qiskit_excited.io.validation import quoted, whole_number

Stretch = tuple[int, int, float, float, int]

# Bond lengths are rounded so that 0.3 is not reported as 0.30000000000000004.
_LENGTH_DECIMALS = 12


def stretched(geometry: Geometry, stretch: Stretch) -> list[tuple[float, Geometry]]:
    """Each bond length, in the geometry's unit, with its geometry.

    Args:
        geometry: The molecule.
        stretch: (atom_i, atom_j, start, stop, points), with atoms counted from 1. Atom j moves
            along the bond, with the fragment on its side; in a ring it moves alone.
    """
    fixed, moving, lengths = _checked(stretch, len(geometry.symbols))
    bond = geometry.positions[moving] - geometry.positions[fixed]
    current_length = np.linalg.norm(bond)
    if not current_length > COINCIDENT:
        raise InputError(f"atoms {fixed + 1} and {moving + 1} are on top of each other")
    direction = np.outer(_fragment(geometry, fixed, moving), bond / current_length)
    return [
        (
            length,
            replace(geometry, positions=geometry.positions + (length - current_length) * direction),
        )
        for length in lengths
    ]


def prepared_for(stretch: Stretch, geometry: Geometry, unit: Unit) -> Geometry:
    """The geometry in the unit of the stretch, with notes on what a user could mean otherwise."""
    notes = []
    if geometry.unit != unit:
        doubt = (
            f"the lengths of the stretch are in {unit}, though the file's are in {geometry.unit}"
        )
        notes.append(Note(doubt, "unit"))
    fixed, moving, _ = _checked(stretch, len(geometry.symbols))
    if geometry.first_dummy is not None and max(fixed, moving) >= geometry.first_dummy:
        first, second = (
            f"{geometry.symbols[n]} ({geometry.locations[n]})" for n in (fixed, moving)
        )
        notes.append(
            Note(f"dummy atoms are not counted, so the stretch is from {first} to {second}")
        )
    return geometry.in_unit(unit).with_notes(*notes)


def _checked(stretch: Stretch, atoms: int) -> tuple[int, int, list[float]]:
    if not isinstance(stretch, tuple | list) or len(stretch) != 5:
        raise InputError(
            f"stretch must be (atom_i, atom_j, start, stop, points), not {quoted(stretch)}"
        )
    i, j = (whole_number(atom, "each atom of a stretch") for atom in stretch[:2])
    if i == j or not (1 <= i <= atoms and 1 <= j <= atoms):
        raise InputError(f"a stretch needs two different atoms from 1 to {atoms}, not {i} and {j}")
    if not all(isinstance(end, Real) and 0 <= end <= MAX_COORDINATE for end in stretch[2:4]):
        raise InputError(f"a stretch needs two bond lengths, not {quoted(stretch[2:4])}")
    points = whole_number(stretch[4], "the number of points")
    if not 1 <= points <= MAX_FRAMES:
        raise InputError(f"a stretch has from 1 to {MAX_FRAMES} points, not {points}")
    return (
        i - 1,
        j - 1,
        np.linspace(stretch[2], stretch[3], points).round(_LENGTH_DECIMALS).tolist(),
    )


def _fragment(geometry: Geometry, fixed: int, moving: int) -> np.ndarray:
    """Which atoms move."""
    bonds = bonded(geometry)
    bonds[fixed, moving] = bonds[moving, fixed] = False
    fragments = connected_components(bonds, directed=False)[1]
    if fragments[fixed] == fragments[moving]:
        return np.arange(len(bonds)) == moving
    return fragments == fragments[moving]
