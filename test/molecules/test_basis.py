"""Loading basis sets."""

import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pyscf import gto, scf
from pyscf.gto import basis as library

from qiskit_excited import InputError, MoleculeDriver, load_problem
from qiskit_excited.molecules import basis

LIH = "Li 0 0 0; H 0 0 1.6"


def test_loading_in_two_threads_leaves_warnings_on(monkeypatch):
    load, first_is_loading = library.load, threading.Event()

    def slow_load(name, symbol):  # the thread that starts first also ends first
        first_is_loading.set()
        time.sleep(0.1 if symbol == "H" else 0.3)
        return load(name, symbol)

    monkeypatch.setattr(library, "load", slow_load)
    basis._element_basis.cache_clear()
    filters = list(warnings.filters)
    with ThreadPoolExecutor(2) as threads:
        first = threads.submit(basis.build_molecule, ["H"], np.zeros((1, 3)), "sto-3g")
        first_is_loading.wait(10)
        second = threads.submit(basis.build_molecule, ["He"], np.zeros((1, 3)), "sto-3g")
    assert first.result().nao == second.result().nao == 1
    assert warnings.filters == filters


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


@pytest.mark.filterwarnings("ignore:the active space cuts")
def test_a_lanthanide_for_which_pyscf_has_no_atomic_guess():
    molecule = gto.M(atom="Pr", basis="crenbl", ecp="crenbl", charge=3, verbose=0)
    expected = scf.RHF(molecule).run(init_guess="1e").e_tot
    problem = load_problem("Pr 0 0 0", basis="crenbl", charge=3, active_space=(2, 1))
    assert problem.reference_energy == pytest.approx(expected, abs=1e-6)
