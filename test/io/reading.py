"""Reads an input as `load_problem` does, without the SCF."""

import numpy as np

from qiskit_excited.io.geometry import distance_matrix
from qiskit_excited.io.source import read_source
from test.io.samples import POSITIONS


def read_frames(source, **options):
    """The geometries to be used, and the codes of what the user is told."""
    parsed = read_source(source, **options)
    for geometry in parsed.content:
        geometry.check()
    return parsed.content, [note.code for note in parsed.notes]


def read(source, **options):
    (geometry,), told = read_frames(source, **options)
    return geometry, told


def unused_lines(source):
    """The numbers of the lines that start a part which is not used."""
    notes = (note for note in read_source(source).notes if note.code == "unused-input")
    return sorted(int(note.values["where"].split()[-1]) for note in notes)


def assert_is_water(geometry):
    """The numbers are the samples', in whatever unit and orientation."""
    assert geometry.symbols == ("O", "H", "H")
    distances = distance_matrix(geometry.positions)
    np.testing.assert_allclose(distances, distance_matrix(np.array(POSITIONS)), atol=1e-6)
