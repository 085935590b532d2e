"""Loading basis sets."""

import pickle

import basis_set_exchange
import numpy as np
import pytest
from pyscf import fci, gto, scf
from pyscf.gto import basis as library
from pyscf.gto.basis import bse

from qiskit_excited import InputError, MoleculeDriver, Scan, load_problem, scan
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


def from_the_exchange(atom, names):
    """PySCF's molecule from the Exchange's JSON, where the package reads NWChem's format."""
    data = {e: basis_set_exchange.get_basis(name, [e]) for e, name in names.items()}
    shells = {e: bse._orbital_basis(each)[0][e] for e, each in data.items()}
    potentials = {e: p for each in data.values() for e, p in bse._ecp_basis(each).items()}
    return gto.M(atom=atom, basis=shells, ecp=potentials, verbose=0)


@pytest.mark.parametrize(
    ("atom", "given", "names"),
    [
        ("H 0 0 0; H 0 0 0.74", "D-AUG-CC-PVDZ", {"H": "d-aug-cc-pVDZ"}),
        (LIH, "sto-2g, H=Sadlej pVTZ", {"Li": "STO-2G", "H": "Sadlej pVTZ"}),
        ("Xe", "sto-3g", {"Xe": "STO-3G"}),  # PySCF lacks the element
        ("Xe", "aug-cc-pvdz-pp", {"Xe": "aug-cc-pVDZ-PP"}),
        ("Zn", "aug-cc-pvdz-pp", {"Zn": "aug-cc-pVDZ-PP"}),  # and here only the potential
        ("H 0 0 0; I 0 0 1.6", "def2-SV(P)", {"H": "def2-SV(P)", "I": "def2-SV(P)"}),
    ],
)
def test_what_pyscf_lacks_comes_from_the_basis_set_exchange(atom, given, names, monkeypatch):
    monkeypatch.setattr("socket.socket", None)
    expected = scf.RHF(from_the_exchange(atom, names)).run(conv_tol=1e-11).e_tot
    geometry = gto.M(atom=atom, basis="ano", verbose=0)
    symbols, bohr = tuple(geometry.elements), geometry.atom_coords()
    spec = pickle.loads(pickle.dumps(molecule_spec(Geometry(symbols, bohr, "bohr"), given)))
    molecule = molecule_of(spec)
    exact = scf.RHF(molecule).run(conv_tol=1e-11)
    assert exact.e_tot == pytest.approx(expected, abs=1e-8)
    fitted = scf.RHF(molecule).density_fit(fitting_basis(molecule))
    # The error of the fit grows with the core's energy.
    assert fitted.energy_tot(exact.make_rdm1()) == pytest.approx(expected, abs=1e-3, rel=1e-6)


def test_a_scan_in_a_basis_of_the_exchange_is_saved_and_pickled(tmp_path):
    path, stretch = tmp_path / "scan.json", (1, 2, 0.7, 0.8, 2)
    result = scan("H 0 0 0; H 0 0 1", k=1, stretch=stretch, basis="MIDI!", path=path)
    molecule = from_the_exchange("H 0 0 0; H 0 0 0.8", {"H": "MIDI!"})
    expected = fci.FCI(scf.RHF(molecule).run()).kernel()[0]
    for each in result, Scan.load(path), pickle.loads(pickle.dumps(result)):
        assert each.curves[1, 0] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ("d-aug-cc-pvzd", "unknown basis.*d-aug-cc-pVDZ"),
        ("cc-pvdz-rifit", "orbital basis"),
        ("d-aug-cc-pvdz", "no functions for Li"),
        ("crenbl ecp", "no functions for Li"),
    ],
)
def test_what_the_exchange_lacks_too_is_refused(given, cause):
    with pytest.raises(InputError, match=cause):
        load_problem(LIH, basis=given)


def test_a_name_is_never_opened_as_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "sto-4g", "own.nw":
        (tmp_path / name).write_text("H S\n 1.0 1.0\n")
    hydrogen = Geometry(("H",), np.zeros((1, 3)))
    assert molecule_of(molecule_spec(hydrogen, "sto-4g")).bas_nprim(0) == 4
    with pytest.raises(InputError, match="unknown basis"):
        molecule_spec(hydrogen, "own.nw")
