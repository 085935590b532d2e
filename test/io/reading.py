"""Reads an input as `load_problem` does, without the SCF."""

import numpy as np

from qiskit_excited.io.geometry import distance_matrix
from qiskit_excited.io.source import read_source
from qiskit_excited.io.stated import Given, check_stated_spin, messages, settled
from test.io.samples import POSITIONS


def read_frames(source, charge=None, spin=None, unit=None):
    """The geometries to be used, and all that the user is told, as one text."""
    given = Given(charge, spin, unit)
    geometries = [settled(geometry, given) for geometry in read_source(source).content]
    for geometry in geometries:
        check_stated_spin(geometry, given)
        geometry.check()
    return geometries, "\n".join(messages(geometries, given))


def read(source, **options):
    (geometry,), told = read_frames(source, **options)
    return geometry, told


def assert_is_water(geometry):
    """The numbers are the samples', in whatever unit and orientation."""
    assert geometry.symbols == ("O", "H", "H")
    distances = distance_matrix(geometry.positions)
    np.testing.assert_allclose(distances, distance_matrix(np.array(POSITIONS)), atol=1e-6)
