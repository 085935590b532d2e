"""Ghost atoms, which have basis functions but no nucleus, and dummy atoms, which have neither."""

import numpy as np
import pytest
from pyscf import fci, gto, mcscf, scf

from qiskit_excited import InputError, MoleculeDriver, load_problem, solve
from test.io.reading import read

GHOSTS = {
    "PySCF": ["ghost-He", "GHOST_He", "ghost:He", "X-He", "x_he1"],
    "ORCA": ["He:", "He :", "He:(2)"],
    "Gaussian": ["He-Bq", "2-Bq", "He-Bq(Fragment=2)"],
    "Psi4": ["@He", "Gh(He)", "gh(he_a)"],
}


def in_each_format(rows):
    return f"2\n\n{rows}", rows, f"# hf\n\ntitle\n\n0 1\n{rows}\n", f"* xyz 0 1\n{rows}*\n"


@pytest.mark.parametrize("label", [label for labels in GHOSTS.values() for label in labels])
def test_each_spelling_of_a_ghost(label, write):
    for text in (*in_each_format(f"{label} 0 0 0\nHe 0 0 1.5\n"), f"He\n{label} 1 1.5\n"):
        assert sorted(read(write(text))[0].symbols) == ["He", "ghost-He"]


@pytest.mark.parametrize("label", ["X", "x1", "XX", "DA", "Bq"])
def test_each_spelling_of_a_dummy(label, write):
    for text in in_each_format(f"{label} 0 0 0\nXe 0 0 1.5\n"):
        geometry, _ = read(write(text))
        assert (geometry.symbols, geometry.positions.tolist()) == (("Xe",), [[0, 0, 1.5]])


@pytest.mark.parametrize(
    ("atoms", "cause"),
    [
        ("He: 0 0 0; He: 0 0 1", "every atom is a ghost"),
        ("X 0 0 0; X 0 0 1", "only dummy atoms"),
        ("He 0 0 0; ghost 0 0 1", "a ghost without an element"),
        ("He 0 0 0; Q 0 0 1", "point charge"),
        ("He 0 0 0; Na> 0 0 1", "embedding potential"),
    ],
)
def test_a_centre_that_cannot_be_used_is_named(atoms, cause):
    with pytest.raises(InputError, match=cause):
        load_problem(atoms)


@pytest.mark.parametrize(
    ("atoms", "basis", "group"),
    [
        ("He 0 0 0; ghost-He 0 0 1.5", "6-31g", "C2v"),
        ("H 0 0 -0.37; H 0 0 0.37; ghost-H 0 0 -2; ghost-H 0 0 2", "sto-3g", "D2h"),
        ("H 0 0 -0.37; H 0 0 0.37; ghost-Li 0 1.5 0", "sto-3g", "C2v"),
    ],
)
def test_the_spectrum_is_that_of_pyscf(atoms, basis, group, spectrum):
    method = scf.RHF(gto.M(atom=atoms, basis=basis, verbose=0)).run(conv_tol=1e-12)
    expected, _ = fci.FCI(method, singlet=False).kernel(nroots=4)
    problem = load_problem(atoms.replace("ghost-", "@"), basis=basis)
    assert problem.orbital_info.point_group == group
    assert not any("ghost" in symbol for symbol in problem.molecule.symbols)
    np.testing.assert_allclose(spectrum(problem), expected, atol=1e-8)


def test_a_solve_with_a_ghost():
    method = scf.RHF(gto.M(atom="He 0 0 0; ghost-He 0 0 1.5", basis="6-31g", verbose=0)).run()
    expected, _ = fci.FCI(method, singlet=False).kernel(nroots=3)
    found = solve(MoleculeDriver("He 0 0 0; He: 0 0 1.5", basis="6-31g").run(), 3)
    np.testing.assert_allclose(found.energies, expected, atol=1e-6)


def test_a_ghost_has_no_core_to_freeze(spectrum):
    atoms = "Li 0 0 0; H 0 0 1.6; ghost-Li 0 0 4"
    method = scf.RHF(gto.M(atom=atoms, verbose=0)).run(conv_tol=1e-12)
    problem = load_problem(atoms, freeze_core=True)
    assert (problem.num_spatial_orbitals, problem.num_particles) == (10, (1, 1))
    expected = mcscf.CASCI(method, 10, 2).kernel()[0]
    assert spectrum(problem)[0] == pytest.approx(expected, abs=1e-8)


def test_a_ghost_has_no_core_potential():
    atoms = "Na 0 0 0; H 0 0 1.9; ghost-Na 0 0 5"
    molecule = gto.M(atom=atoms, basis="lanl2dz", ecp={"Na": "lanl2dz"}, verbose=0)
    expected = scf.RHF(molecule).run(conv_tol=1e-12).e_tot
    problem = load_problem(atoms, basis="lanl2dz", active_space=(2, 1))
    assert problem.reference_energy == pytest.approx(expected, abs=1e-8)
