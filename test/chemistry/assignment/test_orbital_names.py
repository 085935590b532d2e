"""Orbitals are numbered from the lowest of their irrep, whichever of them are active."""

import pickle
import re
from dataclasses import replace

import pytest
from pyscf import gto, mcscf, scf

from qiskit_excited import list_orbitals, load_problem, solve
from qiskit_excited.chemistry.assignment.orbital_shapes import orbital_names

CO = "C 0 0 0; O 0 0 1.128"
# 1 sigma is O 1s, 2 sigma is C 1s, and 5 sigma is the highest occupied orbital.
NAMES = ["1a1", "2a1", "3a1", "4a1", "1b1", "1b2", "5a1", "2b1", "2b2", "6a1"]


def names_of(problem, **options):
    return [orbital.name for orbital in solve(problem, 1, **options).orbitals]


@pytest.mark.parametrize("active", [[1, 6, 7, 8], [0, 7, 8], [3, 12]])
def test_picked_orbitals_keep_the_names_of_the_list(active, tmp_path):
    table = list_orbitals(CO, basis="6-31g")
    listed = re.findall(r"^ +\d+ +(\S+)", table, re.MULTILINE)
    assert listed[:10] == NAMES
    problem = load_problem(CO, basis="6-31g", active_orbitals=active)
    spectrum = solve(pickle.loads(pickle.dumps(problem)), 1)
    assert [orbital.name for orbital in spectrum.orbitals] == [listed[i] for i in active]
    frozen = [i for i in range(7) if i not in active]
    order = [*frozen, *active, *(i for i in range(7, 18) if i not in active)]
    text = spectrum.save_molden(tmp_path / "co.molden")[0].read_text()
    assert re.findall(r"Sym= *(\S+)", text) == [listed[i] for i in order]


def test_rotated_orbitals_are_numbered_by_energy():
    problem = load_problem(CO, active_orbitals=["C 1s", "C 2px", "C 2py"])
    assert names_of(problem) == ["2a1", "1b1", "1b2", "2b1", "2b2"]


def test_an_optimised_orbital_comes_before_the_empty_ones():
    problem = load_problem("H 0 0 0; H 0 0 0.74", basis="6-31g", active_orbitals=[0, 3])
    assert names_of(problem) == ["1ag", "2b1u"]
    assert names_of(problem, optimize_orbitals=True) == ["1ag", "1b1u"]


def test_the_order_of_a_pyscf_objects_orbitals_does_not_count():
    casci = mcscf.CASCI(scf.RHF(gto.M(atom=CO, symmetry="C2v", verbose=0)).run(), 3, 2)
    casci.mo_coeff = casci.sort_mo([1, 7, 8], base=0)
    assert sorted(names_of(load_problem(casci))) == ["2a1", "2b1", "2b2"]
    assert re.search(r"^ +6 +2a1 ", list_orbitals(casci), re.MULTILINE)


def test_frozen_orbitals_of_unknown_irreps_are_counted():
    info = load_problem(CO, active_space=(2, 3)).orbital_info
    stored = replace(info, core_irreps=(), virtual_irreps=(), ranks=())
    assert orbital_names(stored)[stored.active] == ["7", "8", "9"]
