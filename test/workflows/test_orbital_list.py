"""The table of orbitals that ``active_orbitals`` can name."""

import re

import numpy as np
import pytest
from pyscf import gto, scf
from pyscf.tools import fcidump, molden

from qiskit_excited import InputError, list_orbitals, load_problem
from qiskit_excited.cli import main
from test.molecules.geometries import WATER


@pytest.fixture(scope="module")
def water():
    return scf.RHF(gto.M(atom=WATER, basis="6-31g", symmetry=True, verbose=0)).run(conv_tol=1e-11)


def rows(table):
    return [line.split() for line in table.splitlines() if re.match(r" +\d+  ", line)]


def test_every_kind_of_source_lists_the_orbitals_of_pyscf(water, tmp_path):
    molden.from_scf(water, tmp_path / "molden")
    irreps = [("A1", "A2", "B1", "B2")[irrep] for irrep in water.get_orbsym()]
    for source, options in (
        (WATER, {"basis": "6-31g"}),
        (water.mol, {}),
        (water, {}),
        (tmp_path / "molden", {}),
    ):
        listed = rows(list_orbitals(source, **options))
        assert [(int(r[0]), r[2], int(r[3])) for r in listed] == list(
            zip(range(13), irreps, water.mo_occ, strict=True)
        )
        np.testing.assert_allclose([float(row[4]) for row in listed], water.mo_energy, 0, 1e-4)
        assert listed[4][1:] == ["1b1", "B1", "2", listed[4][4], "n", "O1", "100%"]
    fcidump.from_scf(water, path := str(tmp_path / "dump"))
    energies = [float(row[3]) for row in rows(list_orbitals(path))]
    np.testing.assert_allclose(energies, water.mo_energy, 0, 1e-4)


def test_the_indices_are_those_that_active_orbitals_takes():
    options = {"source": "N 0 0 0; O 0 0 1.15", "basis": "6-31g"}
    listed = rows(list_orbitals(**options))
    problem = load_problem(**options, active_orbitals=[7, 8, 9])
    info = problem.orbital_info
    assert [row[2] for row in listed[7:10]] == [info.irrep_names[n] for n in info.irreps]
    np.testing.assert_allclose(
        [float(r[4]) for r in listed[7:10]], problem.orbital_energies, 0, 1e-4
    )


def test_the_command_lists_a_basis_that_is_too_large_to_load(capsys):
    with pytest.raises(SystemExit, match="0"):
        main.main(["orbitals", "Be", "--basis", "aug-cc-pvqz", "--empty", "3", "--charge", "2"])
    table = capsys.readouterr().out
    assert len(rows(table)) == 4
    assert "76 more empty orbitals" in table
    with pytest.raises(InputError, match=r"empty must be .*at least 0"):
        list_orbitals(WATER, empty=-1)
