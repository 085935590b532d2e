"""The bond lengths and angles by which a search's two ends are compared."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from qiskit_excited.io.geometry import Geometry, bonded, covalent_radii, distance_matrix

# In degrees: the least change of a twist or a bend out of plane that is worth a row, and how near
# to straight an angle may be and still define a plane.
_NOTABLE = 1.0
_STRAIGHT = 5.0


class Coordinate(NamedTuple):
    """One length or angle, with its value at each geometry."""

    name: str
    unit: str
    values: np.ndarray


def internal_coordinates(symbols: Sequence[str], geometries: np.ndarray) -> Iterator[Coordinate]:
    """All bonds and their angles, and the bends out of plane and the twists that change.

    Args:
        geometries: The positions in angstrom, of shape (geometries, atoms, 3).
    """
    bonds = _bonds([Geometry(tuple(symbols), positions) for positions in geometries])
    neighbours = [np.flatnonzero(row).tolist() for row in bonds]
    pairs = np.argwhere(np.triu(bonds)).tolist()

    def name(*atoms: int) -> str:
        return "-".join(f"{symbols[atom]}{atom + 1}" for atom in atoms)

    def arm(start: int, end: int) -> np.ndarray:
        return np.asarray(geometries[:, end] - geometries[:, start])

    def normal(first: int, centre: int, last: int) -> np.ndarray:
        """That of the plane of an angle; NaN if it is straight."""
        arms = arm(centre, first), arm(centre, last)
        return np.where(_angle(*arms)[:, None] < 180 - _STRAIGHT, np.cross(*arms), np.nan)

    for i, j in pairs:
        yield Coordinate(name(i, j), "angstrom", np.linalg.norm(arm(i, j), axis=1))
    for j, around in enumerate(neighbours):
        for i, k in combinations(around, 2):
            yield Coordinate(name(i, j, k), "degree", _angle(arm(j, i), arm(j, k)))
    further = {}
    for j, around in enumerate(neighbours):
        if len(around) == 3:
            i, k, m = sorted(around, key=lambda atom: symbols[atom] == "H")
            further[f"{name(j, i)} out of plane"] = abs(90 - _angle(arm(j, i), normal(k, j, m)))
    for j, k in pairs:
        ends = ((i, m) for i in neighbours[j] for m in neighbours[k] if len({i, j, k, m}) == 4)
        for i, m in list(ends)[:1]:
            further[name(i, j, k, m)] = _angle(normal(i, j, k), normal(j, k, m))
    for label, values in further.items():
        if np.ptp(values) > _NOTABLE:
            yield Coordinate(label, "degree", values)


def _bonds(geometries: Sequence[Geometry]) -> np.ndarray:
    """Those of any of the geometries, and the shortest links that join the last one's fragments."""
    radii = covalent_radii(last := geometries[-1])
    links = minimum_spanning_tree(distance_matrix(last.bohr) / np.add.outer(radii, radii))
    return np.asarray(np.any([*map(bonded, geometries), (links + links.T).toarray() > 0], axis=0))


def _angle(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    sine, cosine = np.linalg.norm(np.cross(first, second), axis=1), (first * second).sum(axis=1)
    return np.asarray(np.degrees(np.arctan2(sine, cosine)))
