"""Chosen active spaces along a series of geometries."""

import numpy as np
import pytest
from pyscf import fci, gto, scf

from qiskit_excited import load_problem, load_problems
from test.diagnostics import reports
from test.molecules.casci import assert_can_be_rebuilt, energies
from test.molecules.geometries import WATER, as_frames, rotated

FLUORIDE = {"source": "F; H 1 1", "basis": "6-31g", "active_space": "auto", "states": 2}


def problems(source, **options):
    return [frame.problem for frame in load_problems(source, **options)]


def shapes(series):
    return {(p.num_particles, tuple(sorted(p.orbital_info.irreps))) for p in series}


def test_indices_are_those_of_the_first_frame():
    # Nitrogen's highest sigma orbital passes the pi pair as the bond shrinks.
    series = problems("N; N 1 1", stretch=(1, 2, 1.5, 0.9, 5), active_orbitals=[4, 9])
    assert series[-1].orbital_info.chosen == "by index: 4, 9 at the first frame"
    for problem, length, indices in ((series[0], 1.5, [4, 9]), (series[-1], 0.9, [6, 9])):
        alone = load_problem(f"N; N 1 {length}", active_orbitals=indices)
        np.testing.assert_allclose(energies(problem), energies(alone), 0, 1e-7)


@pytest.mark.parametrize(("size", "expected"), [(None, (8, 7)), ((6, 6), (6, 6))])
def test_labels_give_each_frame_its_own_avas_in_one_size(size, expected):
    # At 1 angstrom the antibonding sigma orbital is below the threshold.
    options = {"basis": "6-31g", "active_orbitals": "N 2p"}
    assert load_problem("N; N 1 1", **options).num_spatial_orbitals == 6
    for frame in load_problems("N; N 1 1", stretch=(1, 2, 1, 1.6, 3), active_space=size, **options):
        alone = load_problem(f"N; N 1 {frame.coordinate}", active_space=expected, **options)
        np.testing.assert_allclose(energies(frame.problem)[:9], energies(alone)[:9], 0, 1e-6)


@pytest.mark.slow
def test_a_screened_space_turns_with_the_molecule():
    atoms = [WATER, rotated(WATER, 1), rotated(WATER, 2)]
    first, *others = problems(as_frames(atoms), active_space="auto", states=2)
    for problem in others:
        np.testing.assert_allclose(energies(problem), energies(first), 0, 1e-4)


@pytest.mark.slow
def test_a_screened_space_dissociates_smoothly_and_repeatably():
    series = problems(**FLUORIDE, stretch=(1, 2, 0.9, 2.7, 10))
    assert len(shapes(series)) == 1
    assert_can_be_rebuilt(series[3])
    curve = np.array([energies(problem)[0] for problem in series])
    # A Morse curve rises all the way, and ever more slowly beyond its inflection.
    assert (np.diff(curve) > 0).all()
    assert (np.diff(curve, 2)[2:] < 0).all()
    atoms = sum(
        scf.ROHF(gto.M(atom=symbol, basis="6-31g", spin=1, verbose=0)).run().e_tot
        for symbol in "FH"
    )
    # Without its antibonding orbital the molecule would end 0.2 hartree above the atoms. Other
    # active orbitals may add a part of fluorine's correlation energy, which is 0.09 hartree.
    assert atoms - 0.09 < curve[-1] < atoms + 0.005
    again = problems(**FLUORIDE, stretch=(1, 2, 0.9, 2.7, 10))
    np.testing.assert_allclose(
        again[4].orbital_info.coefficients, series[4].orbital_info.coefficients, 0, 1e-5
    )


@pytest.mark.slow
def test_the_far_end_gets_its_orbitals_or_a_warning():
    near = load_problem(**FLUORIDE | {"source": "F; H 1 0.9"})
    series = problems(**FLUORIDE, stretch=(1, 2, 0.9, 2.7, 4))
    assert series[0].num_spatial_orbitals > near.num_spatial_orbitals
    assert energies(series[0])[0] < energies(near)[0] + 1e-6
    with reports("frame-lacks-orbitals"):
        series = problems(**FLUORIDE, stretch=(1, 2, 0.9, 2.7, 4), max_orbitals=3)
    assert {problem.num_spatial_orbitals for problem in series} == {3}


def test_each_molecule_of_a_file_is_screened_for_itself():
    atoms = ["H 0 0 0; H 0 0 0.7", "H 0 0 0; H 0 0 0", "H 0 0 0; H 0 0 0.8", "Li 0 0 0; H 0 0 1.6"]
    frames = load_problems(as_frames(atoms), active_space="auto", states=2)
    assert [frame.error is None for frame in frames] == [True, False, True, True]
    exact = fci.FCI(scf.RHF(gto.M(atom=atoms[2], verbose=0)).run()).kernel()[0]
    assert energies(frames[2].problem)[0] == pytest.approx(exact, abs=1e-8)
    alone = load_problem(atoms[3], active_space="auto", states=2)
    np.testing.assert_allclose(energies(frames[3].problem), energies(alone), 0, 1e-6)


@pytest.mark.slow
def test_a_triple_bond_gets_its_antibonding_orbitals_before_any_minor_ones():
    options = {"basis": "6-31g", "active_space": "auto"}
    far = problems("N; N 1 1", stretch=(1, 2, 1.1, 2.4, 5), **options)[-1]
    valence = load_problem("N; N 1 2.4", basis="6-31g", active_orbitals="2p", active_space=(6, 6))
    lowest = [
        fci.direct_spin1.kernel(
            np.asarray(each.hamiltonian.electronic_integrals.alpha["+-"]),
            each.hamiltonian.electronic_integrals.alpha["++--"].array,
            each.num_spatial_orbitals,
            each.num_particles,
        )[0]
        + sum(each.hamiltonian.constants.values())
        for each in (far, valence)
    ]
    # Without sigma* it would lie 0.17 hartree higher.
    assert lowest[0] < lowest[1] + 0.03
