"""Point groups, axes and irreps."""

import numpy as np
import pytest
from pyscf import gto, scf, symm
from scipy.spatial.transform import Rotation

from qiskit_excited import load_problem
from qiskit_excited.io.geometry import Geometry
from qiskit_excited.io.source import read_source
from qiskit_excited.molecules.detection import find_symmetry
from qiskit_excited.molecules.point_groups import GROUPS

WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"
ETHYLENE = "C 0 0 .67; C 0 0 -.67; H 0 .92 1.23; H 0 -.92 1.23; H 0 .92 -1.23; H 0 -.92 -1.23"


def ring(count):
    angles = 2 * np.pi * np.arange(count) / count
    return "; ".join(f"H {1.2 * np.cos(angle)} {1.2 * np.sin(angle)} 0" for angle in angles)


MOLECULES = [
    ("D2h", "Be"),
    ("D2h", "N; N 1 1.1"),
    ("D2h", ETHYLENE),
    ("D2h", ring(4)),
    ("D2h", ring(6)),
    ("D2h", "Be 0 0 0; H 2 0 0; H -2 0 0; H 0 2 0; H 0 -2 0; H 0 0 2; H 0 0 -2"),
    ("C2v", "Li; H 1 1.6"),
    ("C2v", WATER),
    ("C2v", ring(3)),
    ("C2v", "C 0 0 0; H .6 .6 .6; H -.6 -.6 .6; H .6 -.6 -.6; H -.6 .6 -.6"),
    ("C2h", "N; N 1 1.2; H 1 1 2 107; H 2 1 1 107 3 180"),
    ("D2", "H .4 .7 1; H -.4 -.7 1; H .4 -.7 -1; H -.4 .7 -1"),
    ("Cs", ring(3) + "; N 0 0 0.4"),
    ("C2", "O; O 1 1.4; H 1 1 2 100; H 2 1 1 100 3 110"),
    ("Ci", "H 1 0 0; H -1 0 0; He .3 1 0; He -.3 -1 0; H .2 .5 1; H -.2 -.5 -1"),
    ("C1", "N; H 1 1; H 1 1.1 2 100; H 1 1.2 2 105 3 110"),
]


def moved(atom, seed, decimals=15):
    (geometry,) = read_source(atom).content
    positions = Rotation.random(random_state=seed).apply(geometry.positions + 0.3)
    return Geometry(geometry.symbols, positions.round(decimals))


def irreps(problem):
    info = problem.orbital_info
    return [info.irrep_names[irrep] for irrep in info.irreps]


@pytest.mark.parametrize(("group", "atom"), MOLECULES)
def test_the_group_is_found_in_any_orientation_and_with_rounded_coordinates(group, atom):
    for seed, decimals in enumerate([15, 15, 8, 6, 5, 5]):
        geometry = moved(atom, seed, decimals)
        assert find_symmetry(geometry.atomic_numbers, geometry.bohr).group == group


@pytest.mark.parametrize(("group", "atom"), MOLECULES)
def test_each_irrep_spans_what_pyscf_says(group, atom):
    geometry = moved(atom, 7)
    symmetry = find_symmetry(geometry.atomic_numbers, geometry.bohr)
    molecule = gto.M(atom=geometry.as_string(), basis="cc-pvtz", spin=None, verbose=0)
    centre = geometry.atomic_numbers @ geometry.bohr / geometry.atomic_numbers.sum()
    axes = symmetry.axes * np.linalg.det(symmetry.axes)
    blocks, ids = symm.symm_adapted_basis(molecule, group, centre, axes)
    ours = symmetry.adapted_basis(molecule)
    assert list(ours) == list(ids)
    for irrep, block in zip(ids, blocks, strict=True):
        assert GROUPS[group][1][irrep] == symm.irrep_id2name(group, irrep)
        np.testing.assert_allclose(ours[irrep] @ ours[irrep].T, block @ block.T, atol=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_axes_follow_mulliken(seed):
    water = load_problem(moved(WATER, seed).as_string())
    assert irreps(water) == ["A1", "A1", "B2", "A1", "B1", "A1", "B2"]
    ethylene = load_problem(moved(ETHYLENE, seed).as_string(), active_space=(2, 2))
    assert irreps(ethylene) == ["B3u", "B2g"]
    assert irreps(load_problem(moved("H; H 1 0.7", seed).as_string())) == ["Ag", "B1u"]


@pytest.mark.parametrize("noise", [1e-7, 1e-5, 5e-5, 1e-4, 3e-4, 1e-2])
@pytest.mark.parametrize("atom", [WATER, "Be 0 0 0; H 0 0 1.3; H 0 0 -1.3"])
def test_a_nearly_symmetric_geometry_has_the_energy_of_its_own_positions(atom, noise):
    geometry = moved(atom, 1)
    shift = np.random.default_rng(2).normal(scale=noise, size=(3, 3))
    text = Geometry(geometry.symbols, geometry.positions + shift).as_string()
    expected = scf.RHF(gto.M(atom=text, verbose=0)).run(conv_tol=1e-12).e_tot
    assert load_problem(text).reference_energy == pytest.approx(expected, abs=1e-7)
