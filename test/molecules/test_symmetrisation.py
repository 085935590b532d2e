"""Degenerate terms stay degenerate, and energies pass smoothly through symmetric geometries."""

import numpy as np
import pytest
from pyscf import fci, gto, mcscf, scf
from pyscf.tools import fcidump
from qiskit_nature.second_q.transformers import ActiveSpaceTransformer
from scipy.constants import physical_constants

from qiskit_excited import MoleculeDriver, load_problem, load_problems, solve
from test.diagnostics import reports
from test.molecules.geometries import as_frames, dihydride, rotated, twisted_ethylene, written

EV = physical_constants["Hartree energy in eV"][0]
NO, O2, OH = "N 0 0 0; O 0 0 1.15", "O 0 0 0; O 0 0 1.2", "O 0 0 0; H 0 0 0.97"


def rectangle(shift):
    return written("HHHH", [(0, 0, 0), (1.2 + shift, 0, 0), (1.2 + shift, 1.2, 0), (0, 1.2, 0)])


def rhombus(shift):
    return written(
        "HHHH", [(0.85 + shift, 0, 0), (-0.85 - shift, 0, 0), (0, 0.85, 0), (0, -0.85, 0)]
    )


def ammonia(height):
    ring = [(np.cos(angle), np.sin(angle), 0) for angle in 2 * np.pi / 3 * np.arange(3)]
    return written("NHHH", [(0, 0, height), *ring])


def hartree_fock(atom, basis, spin):
    return scf.RHF(gto.M(atom=atom, basis=basis, spin=spin, verbose=0)).run(conv_tol=1e-12)


def casci_energies(method, orbitals, size, k):
    casci = mcscf.CASCI(method, size[1], size[0])
    one_body, core = casci.get_h1eff(orbitals)
    matrix = fci.direct_spin1.pspace(one_body, casci.get_h2eff(orbitals), size[1], casci.nelecas)[1]
    return np.linalg.eigvalsh(matrix)[:k] + core


@pytest.mark.parametrize(
    ("atom", "spin", "shell", "states", "size"),
    [(NO, 1, (1, 2), 2, (7, 6)), ("C", 2, (2, 3), 3, (4, 4)), (O2, 0, (2, 2), 4, (8, 6))],
)
def test_orbitals_are_those_of_casscf_averaged_over_the_shell(
    atom, spin, shell, states, size, spectrum
):
    method = hartree_fock(atom, "cc-pvdz", spin)
    averaged = mcscf.CASSCF(method, shell[1], shell[0]).state_average_([1 / states] * states)
    averaged.run(conv_tol=1e-12, conv_tol_grad=1e-7)
    problem = load_problem(atom, basis="cc-pvdz", spin=spin, active_space=size)
    expected = casci_energies(method, averaged.mo_coeff, size, 4)
    np.testing.assert_allclose(spectrum(problem), expected, rtol=0, atol=2e-6)
    assert problem.reference_energy == pytest.approx(method.e_tot, abs=1e-9)
    assert problem.orbital_info.averaged


@pytest.mark.parametrize(
    ("atom", "options", "degeneracies"),
    [
        (rotated(NO, 1), {"active_space": (7, 6), "point_group": "C1"}, [2]),
        (rotated(OH, 2), {"active_space": (7, 5)}, [2, 1]),
        ("C 0 0 0; H 0 0 1.12", {"active_space": (5, 5)}, [2, 1, 2]),
        ("N 0 0 0; H 0 0 1.04", {"active_space": (6, 5)}, [1, 2, 1]),
        (O2, {"active_space": (7, 6), "charge": 1}, [2]),
        ("B", {"active_space": (3, 4)}, [3, 3]),
        ("C", {"active_space": (4, 4)}, [3, 5, 1]),
        ("N", {"active_space": (5, 4)}, [1, 5, 3]),
        ("O", {"active_space": (6, 4)}, [3, 5, 1]),
        ("F", {"active_space": (7, 4)}, [3, 1]),
        ("I", {"active_space": (7, 4), "basis": "lanl2dz"}, [3, 1]),
        (dihydride("H", 1, 60), {"active_space": (3, 3)}, [2, 1]),
        (
            "C 0 0 0; H .63 .63 .63; H -.63 -.63 .63; H .63 -.63 -.63; H -.63 .63 -.63",
            {"active_space": (7, 4), "charge": 1, "basis": "6-31g"},
            [3, 1],
        ),
    ],
)
def test_terms_have_their_degeneracies(atom, options, degeneracies, spectrum):
    energies = spectrum(load_problem(atom, **{"basis": "cc-pvdz", **options}), sum(degeneracies))
    terms = np.split(energies, np.flatnonzero(np.diff(energies) > 1e-7) + 1)
    assert [len(term) for term in terms] == degeneracies


@pytest.mark.parametrize("method", ["adapt-vqd", "vqd"])
def test_solvers_find_carbons_three_components(method, spectrum):
    problem = load_problem("C", basis="cc-pvdz", spin=2, active_space=(4, 4))
    states = solve(problem, 3, method=method).states
    assert [state.energy for state in states] == pytest.approx([spectrum(problem)[0]] * 3, abs=1e-6)
    assert {state.irrep for state in states} == {"B1g", "B2g", "B3g"}


def test_natures_transformer_gets_the_same_orbitals(spectrum):
    reduced = ActiveSpaceTransformer((4, 3), 6).transform(load_problem(NO, basis="6-31g"))
    expected = spectrum(load_problem(NO, basis="6-31g", active_space=(7, 6)), 2)
    assert [s.energy for s in solve(reduced, 2).states] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("atom", "basis", "spin", "size"),
    [
        (O2, "sto-3g", 0, (8, 6)),
        (O2, "6-31g", 2, (8, 6)),
        (dihydride("O", 0.96, 178), "6-31g", 0, (8, 6)),
        (dihydride("N", 1.02, 103), "6-31g", 1, (5, 4)),
    ],
)
def test_orbitals_that_split_nothing_stay_the_scfs_own(atom, basis, spin, size, spectrum):
    method = hartree_fock(atom, basis, spin)
    problem = load_problem(atom, basis=basis, spin=spin, active_space=size)
    expected = casci_energies(method, method.mo_coeff, size, 4)
    np.testing.assert_allclose(spectrum(problem), expected, rtol=0, atol=1e-6)
    assert not problem.orbital_info.averaged


def test_ethylene_at_a_right_angle_continues_the_twist(spectrum):
    near = hartree_fock(twisted_ethylene(89.8), "cc-pvdz", 0)
    expected = casci_energies(near, near.mo_coeff, (2, 2), 4)
    problem = load_problem(twisted_ethylene(90), basis="cc-pvdz", active_space=(2, 2))
    np.testing.assert_allclose(spectrum(problem), expected, rtol=0, atol=2e-4)
    gaps = (spectrum(problem)[1:] - spectrum(problem)[0]) * EV
    assert gaps == pytest.approx([0.146, 3.766, 3.937], abs=1e-3)
    assert problem.orbital_info.point_group == "D2"


PATHS = {
    "ethylene": (lambda x: twisted_ethylene(90 + 50 * x), (2, 2)),
    "rectangle": (rectangle, (2, 2)),
    "rhombus": (rhombus, (4, 4)),
    "triangle": (lambda x: dihydride("H", 1, 60 + 50 * x), (3, 3)),
    "amidogen": (lambda x: dihydride("N", 1.02, 180 + 100 * x), (7, 6)),
    "methylene": (lambda x: dihydride("C", 1.08, 180 + 100 * x), (6, 6)),
    "ammonia": (ammonia, (2, 2)),
}


@pytest.mark.parametrize("name", PATHS)
def test_energies_are_continuous_through_a_symmetric_point(name, spectrum):
    path, size = PATHS[name]
    atoms, options = [path(x) for x in (-1e-3, 0, 1e-3)], {"basis": "6-31g", "active_space": size}
    alone = [spectrum(load_problem(rotated(a, seed), **options)) for seed, a in enumerate(atoms)]
    # A step of 0.001 angstrom moves no energy by a millihartree.
    assert np.abs(np.diff(alone, axis=0)).max() < 1e-3
    in_a_scan = [spectrum(frame.problem) for frame in load_problems(as_frames(atoms), **options)]
    np.testing.assert_allclose(in_a_scan, alone, rtol=0, atol=1e-6)


def test_the_blend_into_the_scfs_orbitals_has_no_step(spectrum):
    atoms = [dihydride("H", 1, angle) for angle in np.arange(61, 84, 1.5)]
    frames = load_problems(as_frames(atoms), basis="6-31g", active_space=(3, 3))
    assert [frames[n].problem.orbital_info.averaged for n in (0, -1)] == [True, False]
    energies = [spectrum(frame.problem, 2) for frame in frames]
    assert np.abs(np.diff(energies, 3, axis=0)).max() < 5e-4


def test_what_averaging_cannot_mend_names_its_remedy():
    with reports("split-shell") as found:
        load_problem(OH, basis="6-31g", active_space=(1, 2))
    assert all("(3e,3o)" in each.values["remedy"] for each in found)
    with reports("fourfold-axis"):
        load_problem(rhombus(0.01), basis="6-31g", active_space=(2, 2))
    with reports("no-symmetric-orbitals"):
        MoleculeDriver(OH, basis="6-31g", active_space=(5, 4), max_cycle=1).run()


@pytest.mark.parametrize(
    ("atom", "cut", "whole"),
    [
        ("B 0 0 0; H 1.2 0 0; H -.6 1.03 0; H -.6 -1.03 0", (6, 6), (6, 7)),
        ("N 0 0 .116; H 0 .94 -.27; H .81 -.47 -.27; H -.81 -.47 -.27", (4, 4), (6, 6)),
        (dihydride("Be", 1.3, 177), (2, 2), (2, 3)),
    ],
)
def test_a_shell_that_a_small_distortion_splits_is_still_a_shell(atom, cut, whole):
    with reports("split-shell") as found:
        load_problem(atom, basis="6-31g", active_space=cut)
    assert all(f"({whole[0]}e,{whole[1]}o)" in each.values["remedy"] for each in found)
    with reports():
        load_problem(atom, basis="6-31g", active_space=whole)


def test_an_fcidump_warns_only_where_its_orbitals_split_a_term(tmp_path):
    path = str(tmp_path / "FCIDUMP")
    fcidump.from_scf(hartree_fock("C", "6-31g", 2), path)
    with reports("fcidump-broken-symmetry"):
        load_problem(path, active_space=(4, 4))
    assert load_problem(path).num_spatial_orbitals == 9
    fcidump.from_scf(hartree_fock("N", "6-31g", 3), path)
    assert load_problem(path, active_space=(5, 4)).num_particles == (4, 1)
