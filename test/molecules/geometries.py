"""Geometries that several test files use."""

import numpy as np
from scipy.spatial.transform import Rotation

from qiskit_excited.io.geometry import Geometry
from qiskit_excited.io.source import read_source

WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"


def rotated(atom, seed):
    (geometry,) = read_source(atom).content
    positions = Rotation.random(random_state=seed).apply(geometry.positions + seed)
    return Geometry(geometry.symbols, positions).as_string()


def written(symbols, positions):
    return Geometry(tuple(symbols), np.array(positions, dtype=float)).as_string()


def twisted_ethylene(degrees):
    x, y = 0.923 * np.cos(np.radians(degrees)), 0.923 * np.sin(np.radians(degrees))
    upper = [(0, 0, 0.667), (0.923, 0, 1.232), (-0.923, 0, 1.232)]
    return written("CHHCHH", [*upper, (0, 0, -0.667), (x, y, -1.232), (-x, -y, -1.232)])


def dihydride(symbol, length, degrees):
    y, z = length * np.sin(np.radians(degrees / 2)), length * np.cos(np.radians(degrees / 2))
    return written([symbol, "H", "H"], [(0, 0, 0), (0, y, z), (0, -y, z)])


def as_frames(atoms):
    rows = ([row.strip() for row in atom.split(";")] for atom in atoms)
    return "".join(f"{len(lines)}\n\n" + "\n".join(lines) + "\n" for lines in rows)
