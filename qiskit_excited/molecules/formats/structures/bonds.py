"""Bonds, and the lengths that go with their orders."""

from typing import NamedTuple

import numpy as np

from qiskit_excited.molecules.geometry import (
    ANGSTROM_PER_BOHR,
    Geometry,
    bonded,
    covalent_radii,
    distance_matrix,
)

# The valence electrons of the elements whose bonds follow the octet rule.
VALENCE_ELECTRONS = {
    symbol: electrons
    for electrons, group in enumerate(("B", "C Si Ge", "N P As", "O S Se Te", "F Cl Br I"), 3)
    for symbol in group.split()
}
# In angstrom. Pauling's rule: a bond of order n is shorter than a single one by this times ln n.
PAULING_LENGTH = 0.3

# PySCF's radius of carbon is that of a double bond; this one, in angstrom, is for a single bond.
_CARBON_RADIUS = 0.76
# In angstrom. H-H, and a single bond between two of N, O and F, are longer than the radii say.
_LONE_PAIR_LENGTHENING = 0.12


class Bond(NamedTuple):
    """Two atoms, counted from 0. The order is 1.5 if aromatic, and None if it is not stated."""

    first: int
    second: int
    order: float | None


def is_covalent(symbol: str) -> bool:
    """Whether the element is hydrogen or follows the octet rule."""
    return symbol == "H" or symbol in VALENCE_ELECTRONS


def lengths(geometry: Geometry) -> np.ndarray:
    """The distance between every two atoms, in angstrom."""
    return distance_matrix(geometry.bohr) * ANGSTROM_PER_BOHR


def single_bond_lengths(geometry: Geometry) -> np.ndarray:
    """The usual length of a single bond between every two atoms, in angstrom."""
    symbols = np.array(geometry.symbols)
    radii = np.where(symbols == "C", _CARBON_RADIUS, covalent_radii(geometry) * ANGSTROM_PER_BOHR)
    kinds = np.isin(symbols, ("N", "O", "F")), symbols == "H"
    is_longer = np.outer(kinds[0], kinds[0]) | np.outer(kinds[1], kinds[1])
    return radii[:, None] + radii + _LONE_PAIR_LENGTHENING * is_longer


def orders_from_lengths(geometry: Geometry) -> np.ndarray:
    """The order of the bond between every two atoms, by Pauling's rule; 0 where there is none."""
    shortening = single_bond_lengths(geometry) - lengths(geometry)
    orders = np.clip(np.exp(shortening / PAULING_LENGTH), 1, 3)
    is_hydrogen = np.array(geometry.symbols) == "H"
    return np.where(is_hydrogen[:, None] | is_hydrogen, 1, orders) * bonded(geometry)


def angles_at(geometry: Geometry, atom: int, neighbours: np.ndarray) -> np.ndarray:
    """The angle between each two of an atom's bonds, in degrees."""
    bonds = geometry.positions[neighbours] - geometry.positions[atom]
    first, second = (bonds[indices] for indices in np.triu_indices(len(bonds), 1))
    sines = np.linalg.norm(np.cross(first, second), axis=1)
    return np.degrees(np.arctan2(sines, (first * second).sum(axis=1)))
