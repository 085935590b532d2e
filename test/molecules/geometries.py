"""Geometries that several test files use."""

from scipy.spatial.transform import Rotation

from qiskit_excited.molecules.formats.source import read_source
from qiskit_excited.molecules.geometry import Geometry

WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"


def rotated(atom, seed):
    (geometry,) = read_source(atom).content
    positions = Rotation.random(random_state=seed).apply(geometry.positions + seed)
    return Geometry(geometry.symbols, positions).as_string()
