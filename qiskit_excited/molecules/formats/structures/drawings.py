"""Tells a 2D drawing from a molecule that is truly planar or linear."""

from collections.abc import Iterator, Sequence

import numpy as np

from qiskit_excited.core.errors import InputError
from qiskit_excited.molecules.formats.structures.bonds import (
    PAULING_LENGTH,
    Bond,
    angles_at,
    is_covalent,
    lengths,
    single_bond_lengths,
)
from qiskit_excited.molecules.geometry import Geometry, Note, bonded

# In angstrom: the last digit of a PDB coordinate, with room for rounding.
_SAME_LENGTH = 2e-3
# Real bonds lie within this fraction of their usual length, and those of most drawings do not.
_LENGTH_TOLERANCE = 0.17
# Drawings have angles that are multiples of 30 degrees, to within this many degrees.
_DRAWN_ANGLE = 0.1
# The lengths that drawing programs give every bond.
_DRAWN_LENGTHS = (0.825, 1.0, 1.5)

_REMEDY = "generate 3D coordinates first, for example with 'obabel --gen3d' or RDKit"


def checked_for_drawing(
    geometry: Geometry, bonds: Sequence[Bond], *, marked_3d: bool = False
) -> Geometry:
    """The geometry, with a note if it may be a drawing.

    Args:
        geometry: The atoms, in angstrom.
        bonds: The bonds that the file lists. If there are none, the distances decide.
        marked_3d: Whether the file says that its coordinates are 3D.

    Raises:
        InputError: It is a drawing.
    """
    if not is_flat(geometry):
        return geometry
    where = geometry.locations[0]
    if not np.ptp(geometry.positions, axis=0).any():
        raise InputError(f"{where}: all atoms are at one point; {_REMEDY}")
    bonds = bonds or [Bond(i, j, None) for i, j in np.argwhere(np.triu(bonded(geometry)))]
    default_length = list(_default_lengths(geometry, bonds))
    bonds = [bond for bond in bonds if all(is_covalent(geometry.symbols[n]) for n in bond[:2])]
    neighbours = np.zeros((len(geometry.symbols),) * 2, dtype=bool)
    for first, second, _ in bonds:
        neighbours[first, second] = neighbours[second, first] = True
    odd_lengths = _odd_lengths(geometry, bonds)
    is_mostly_odd = 2 * len(odd_lengths) > len(bonds)
    proofs = [*_flat_tetrahedra(geometry, neighbours), *_equal_lengths(geometry, bonds)]
    if proofs := proofs + (odd_lengths if is_mostly_odd and not marked_3d else []):
        raise refusal(where, f"every z is the same, and {proofs[0]}")
    # A file that is marked 3D may hold a stretched diatomic molecule or a transition state.
    signs = odd_lengths if 2 * len(odd_lengths) >= len(bonds) > 1 else []
    signs += [] if marked_3d else [*_drawn_angles(geometry, neighbours), *default_length]
    doubts = (f"{where}: this may be a flat 2D drawing: {sign}" for sign in signs[:1])
    return geometry.with_notes(*map(Note, doubts))


def is_flat(geometry: Geometry) -> bool:
    """Whether there are several atoms, all at the same z."""
    return len(geometry.symbols) > 1 and np.ptp(geometry.positions[:, 2]) < _SAME_LENGTH


def refusal(location: str, evidence: str) -> InputError:
    """The error for a drawing."""
    return InputError(
        f"{location}: this is a flat 2D drawing, not a 3D geometry: {evidence}; {_REMEDY}, or "
        "give an xyz file if these are the real positions"
    )


def _flat_tetrahedra(geometry: Geometry, neighbours: np.ndarray) -> Iterator[str]:
    for atom, symbol in enumerate(geometry.symbols):
        if symbol in ("B", "C", "N", "Si", "P", "S") and neighbours[atom].sum() >= 4:
            yield f"atom {atom + 1} ({symbol}) has four bonds in one plane"


def _usual_lengths(geometry: Geometry, bonds: Sequence[Bond]) -> tuple[np.ndarray, ...]:
    """Each bond's length, and the shortest and the longest that are usual for it."""
    ends = tuple(np.array([bond[:2] for bond in bonds], dtype=int).reshape(-1, 2).T)
    single = single_bond_lengths(geometry)[ends]
    with_hydrogen = ["H" in (geometry.symbols[i], geometry.symbols[j]) for i, j, _ in bonds]
    stated = np.array([bond.order or 0 for bond in bonds])
    lowest = np.maximum(stated, 1)
    highest = np.where((stated > 0) | np.array(with_hydrogen, dtype=bool), lowest, 3)
    return lengths(geometry)[ends], *(
        single - PAULING_LENGTH * np.log(n) for n in (highest, lowest)
    )


def _equal_lengths(geometry: Geometry, bonds: Sequence[Bond]) -> Iterator[str]:
    actual, shortest, longest = _usual_lengths(geometry, bonds)
    # Bonds between the same elements are equal by resonance, as in nitrate.
    kinds = {frozenset(geometry.symbols[atom] for atom in bond[:2]) for bond in bonds}
    should_differ = len(kinds) > 1 and shortest.max() > longest.min() + _LENGTH_TOLERANCE / 2
    if should_differ and np.ptp(actual) < _SAME_LENGTH:
        yield f"bonds of different kinds all have the length {actual[0]:.3g}"


def _default_lengths(geometry: Geometry, bonds: Sequence[Bond]) -> Iterator[str]:
    actual = _usual_lengths(geometry, bonds)[0]
    for length in _DRAWN_LENGTHS:
        if bonds and np.abs(actual - length).max() < _SAME_LENGTH:
            yield f"every bond has the length {length:g}"


def _odd_lengths(geometry: Geometry, bonds: Sequence[Bond]) -> list[str]:
    """A description of each bond that has an unusual length."""
    actual, shortest, longest = _usual_lengths(geometry, bonds)
    is_odd = np.maximum(actual / longest - 1, 1 - actual / shortest) > _LENGTH_TOLERANCE
    return [
        f"the bond {'-'.join(geometry.symbols[atom] for atom in bonds[index][:2])} is "
        f"{actual[index]:.2f} angstrom long, where about {longest[index]:.2f} is usual"
        for index in np.flatnonzero(is_odd).tolist()
    ]


def _drawn_angles(geometry: Geometry, neighbours: np.ndarray) -> Iterator[str]:
    """Water and ammonia are drawn with angles of 90, 120 or 180 degrees, which they do not have."""
    for atom, symbol in enumerate(geometry.symbols):
        around = np.flatnonzero(neighbours[atom])
        is_saturated = len(around) == {"O": 2, "S": 2, "N": 3, "P": 3}.get(symbol)
        if is_saturated and "H" in (geometry.symbols[n] for n in around):
            angles = angles_at(geometry, atom, around)
            if (np.abs(angles - 30 * (angles / 30).round()) < _DRAWN_ANGLE).all():
                yield f"atom {atom + 1} ({symbol}) has a bond angle of {angles[0]:.0f} degrees"
