"""Loading basis sets."""

import numpy as np
import pytest
from pyscf import gto, scf
from pyscf.gto import basis as library

from qiskit_excited import InputError, MoleculeDriver, load_problem
from qiskit_excited.io.geometry import Geometry
from qiskit_excited.molecules.basis import (
    fitting_basis,
    in_minimal_basis,
    molecule_of,
    molecule_spec,
)

LIH = "Li 0 0 0; H 0 0 1.6"


@pytest.mark.filterwarnings("error::UserWarning")
def test_an_element_that_a_basis_lacks_draws_no_warning_from_pyscf():
    with pytest.raises(InputError, match="no functions for U"):
        load_problem("U")
    potassium = molecule_of(molecule_spec(Geometry(("K",), np.zeros((1, 3))), "6-31g"))
    assert in_minimal_basis(potassium)[0].nao == 10  # MINAO lacks it
    assert fitting_basis(potassium)["K"]  # and so does the fitting basis of 6-31G


@pytest.mark.parametrize("name", ["sto-3g", "6-311++g(2df,2pd)", "aug-cc-pvdz", "minao", "dzp"])
@pytest.mark.parametrize("symbol", ["H", "O"])
def test_the_shells_are_those_that_pyscf_loads(name, symbol):
    molecule = molecule_of(molecule_spec(Geometry((symbol,), np.zeros((1, 3))), name))
    assert molecule.basis[symbol] == library.load(name, symbol)


@pytest.mark.parametrize(
    "given",
    [
        {"Li": "sto-3g", "H": "6-31g(d,p)"},
        {"default": "sto-3g", "h": "6-31g(d,p)", "O": "cc-pvdz"},
        "H=6-31g(d,p),Li=sto-3g",
        "sto-3g, H:6-31g(d,p)",
    ],
)
def test_a_basis_for_each_element_gives_the_energy_of_pyscf(given):
    molecule = gto.M(atom=LIH, basis={"Li": "sto-3g", "H": "6-31g(d,p)"}, verbose=0)
    expected = scf.RHF(molecule).run(conv_tol=1e-12).e_tot
    problem = load_problem(LIH, basis=given)
    stored = MoleculeDriver(LIH, basis=problem.orbital_info.basis).run()
    assert problem.num_spatial_orbitals == molecule.nao
    assert [problem.reference_energy, stored.reference_energy] == pytest.approx(
        [expected] * 2, abs=1e-9
    )


def test_a_ghost_takes_its_own_basis_or_else_its_elements():
    atoms = "He 0 0 0; He: 0 0 2"
    assert load_problem(atoms, basis={"He": "6-31g"}).num_spatial_orbitals == 4
    assert load_problem(atoms, basis="He=6-31g, ghost-He=sto-3g").num_spatial_orbitals == 3


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"H": "sto-3g"}, "no basis is given for Li"),
        ({"H1": "sto-3g"}, "'H1', which is no element"),
        ({"H": [[0, [1.0, 1.0]]]}, "the basis for H must be a name"),
        ("H=sto-3g, H=6-31g", "two bases are given for H"),
        ("sto-3g, H=nonsense", "unknown basis 'nonsense'"),
        ({}, "the basis must be a name"),
    ],
)
def test_a_bad_basis_for_an_element_is_refused(given, cause):
    with pytest.raises(InputError, match=cause):
        load_problem(LIH, basis=given)


@pytest.mark.allows("split-shell")
def test_a_lanthanide_for_which_pyscf_has_no_atomic_guess():
    molecule = gto.M(atom="Pr", basis="crenbl", ecp="crenbl", charge=3, verbose=0)
    expected = scf.RHF(molecule).run(init_guess="1e").e_tot
    problem = load_problem("Pr 0 0 0", basis="crenbl", charge=3, active_space=(2, 1))
    assert problem.reference_energy == pytest.approx(expected, abs=1e-6)
