"""Overlaps between the orbitals of two geometries."""

import numpy as np

from qiskit_excited import load_problem, load_problems
from qiskit_excited.molecules.lowdin import orbital_overlap
from test.molecules.geometries import WATER, rotated


def test_overlap_survives_a_long_step_and_a_rotation():
    first, second = (
        frame.problem.orbital_info
        for frame in load_problems("N; N 1 1", stretch=(1, 2, 1.1, 1.35, 2), freeze_core=True)
    )
    overlap = orbital_overlap(first, second)
    np.testing.assert_allclose(overlap @ overlap.T, np.eye(10), atol=1e-10)
    assert np.abs(overlap).max(axis=1).min() > 0.95
    first, second = (
        load_problem(atom, basis="cc-pvdz", active_space=(4, 4)).orbital_info
        for atom in (WATER, rotated(WATER, 3))
    )
    np.testing.assert_allclose(np.abs(orbital_overlap(first, second)), np.eye(7), atol=1e-6)


def test_overlap_is_none_where_it_cannot_be_had():
    hydrogen = load_problem("H; H 1 1").orbital_info
    for other in (
        None,
        load_problem("He; He 1 1").orbital_info,
        load_problem("H; H 1 1", basis="6-31g").orbital_info,
        load_problem("&FCI NORB=1,NELEC=2 /\n-1 1 1 0 0\n").orbital_info,
    ):
        assert orbital_overlap(hydrogen, other) is None
