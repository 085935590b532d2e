"""Where a molecule's geometry puts its pi bonds and its lone pairs."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from qiskit_excited.io.geometry import Geometry, bonded
from qiskit_excited.io.structures.bonds import VALENCE_ELECTRONS

# A direction is perpendicular to an atom's bonds if their squared cosines with it sum to less than
# this. It passes a slightly pyramidal amide, but not ammonia, which has 0.42.
_PERPENDICULAR = 0.2
# Two neighbours' p orbitals form a pi bond if their squared cosine exceeds this, for 45 degrees.
_PARALLEL = 0.5
# Nitrogen's group has this many valence electrons. From there on, atoms keep lone pairs.
_LONE_PAIR_ELECTRONS = 5
# A bond takes an sp3 hybrid; but a halogen, whose s orbital lies deep, bonds with p alone.
_HYBRID_S_SHARE, _HALOGEN_ELECTRONS = 0.25, 7


class Bonding(NamedTuple):
    """Projectors on each atom's valence orbitals, in the order s, px, py, pz.

    Attributes:
        bonds: Which two atoms are bonded.
        pi: On the p orbitals that are parallel to a neighbour's, with shape (atoms, 4, 4).
        lone: On the hybrids that take part in no bond, with the same shape.
    """

    bonds: np.ndarray
    pi: np.ndarray
    lone: np.ndarray


def bonding_of(geometry: Geometry) -> Bonding:
    """Each atom is judged by its own neighbours, so the molecule need not be planar."""
    bonds, positions = bonded(geometry), geometry.bohr
    directions, perpendicular = [], []
    for atom, symbol in enumerate(geometry.symbols):
        arrows = positions[bonds[atom]] - positions[atom]
        arrows /= np.linalg.norm(arrows, axis=1, keepdims=True)
        directions.append(arrows)
        perpendicular.append(
            (np.eye(3) - _span(arrows.T @ arrows, _PERPENDICULAR)) * (symbol != "H")
        )
    shared = np.zeros((len(bonds), 3, 3))
    for pair in combinations(range(len(bonds)), 2):
        if bonds[pair]:
            for own, other in (pair, pair[::-1]):
                mutual = perpendicular[own] @ perpendicular[other] @ perpendicular[own]
                shared[own] += _span(mutual, _PARALLEL)
    pi, lone = np.zeros((2, len(bonds), 4, 4))
    for atom, (symbol, arrows) in enumerate(zip(geometry.symbols, directions, strict=True)):
        pi[atom, 1:, 1:] = _span(shared[atom], _PARALLEL)
        electrons = VALENCE_ELECTRONS.get(symbol, 0)
        # Carbon has a lone pair only with few neighbours, as in a carbene or in CO.
        if electrons >= _LONE_PAIR_ELECTRONS or electrons - len(arrows) > 1:
            s_share = 0.0 if electrons == _HALOGEN_ELECTRONS else _HYBRID_S_SHARE
            s_parts = np.full(len(arrows), np.sqrt(s_share))
            hybrids = np.column_stack((s_parts, np.sqrt(1 - s_share) * arrows))
            lone[atom] = np.eye(4) - _span(hybrids.T @ hybrids + pi[atom], _PERPENDICULAR)
    return Bonding(bonds, pi, lone)


def _span(matrix: np.ndarray, threshold: float) -> np.ndarray:
    """The projector on the eigenvectors whose eigenvalues lie above a threshold."""
    values, vectors = np.linalg.eigh(matrix)
    kept = vectors[:, values > threshold]
    return np.asarray(kept @ kept.T)
