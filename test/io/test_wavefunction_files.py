"""The molecule in Molden and fchk files."""

import numpy as np
import pytest
from pyscf import gto, mcscf, scf
from pyscf.tools import molden

from qiskit_excited import InputError
from test.io.reading import assert_is_water, read
from test.io.samples import FCHK, MOLDEN, ROWS


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (scf.RHF, {}),
        (scf.RHF, {"charge": 2}),
        (scf.UHF, {"charge": 1, "spin": 1}),
        (scf.ROHF, {"charge": -1, "spin": 1}),
        (scf.UHF, {"spin": 2}),
        (scf.RHF, {"atom": ROWS + "ghost-O 0 0 3"}),
        (scf.RHF, {"atom": "Na 0 0 0; H 0 0 1.9", "basis": "lanl2dz", "ecp": {"Na": "lanl2dz"}}),
    ],
)
def test_a_molden_file_of_pyscf_gives_its_molecule_back(method, options, tmp_path):
    molecule = gto.M(**{"atom": ROWS, "verbose": 0, **options})
    molden.from_scf(method(molecule).run(), str(tmp_path / "file"))
    geometry, _ = read(tmp_path / "file")
    assert (geometry.charge, geometry.spin) == (molecule.charge, molecule.spin)
    assert geometry.is_real.tolist() == (molecule.atom_charges() > 0).tolist()
    np.testing.assert_allclose(geometry.bohr, molecule.atom_coords(), atol=1e-12)


def test_natural_occupations_do_not_tell_the_spin(tmp_path):
    active = mcscf.CASCI(scf.ROHF(gto.M(atom=ROWS, spin=2, verbose=0)).run(), 4, 4).run()
    molden.from_mcscf(active, str(tmp_path / "file"), cas_natorb=True)
    geometry, told = read(tmp_path / "file")
    assert (geometry.charge, geometry.spin) == (0, None)
    assert "molden-spin" in told


@pytest.mark.parametrize(
    ("text", "code"),
    [
        (MOLDEN.partition("[MO]")[0], "molden-neutral"),
        (MOLDEN.replace("Occup= 2.0", "Occup= 0.3"), "molden-neutral"),
        (MOLDEN.partition("[GTO]")[0].replace(" Angs", ""), "molden-unit"),
    ],
)
def test_what_a_molden_file_leaves_open_is_said(text, code, write):
    geometry, told = read(write(text))
    assert_is_water(geometry)
    assert (geometry.charge, geometry.unit) == (None, "angstrom")
    assert code in told


def test_an_fchk_atom_without_nuclear_charge_is_a_ghost(write):
    text = FCHK.replace("1.00000000E+00\nCurrent", "0.00000000E+00\nCurrent")
    geometry, _ = read(write(text), spin=0)
    assert (geometry.symbols, geometry.unit) == (("O", "H", "ghost-H"), "bohr")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[Molden Format]\n[Title]\n", r"line 3: .* without an \[Atoms\] section"),
        (MOLDEN.replace("Angs", "nm"), "line 2: unknown unit 'nm'"),
        (MOLDEN.replace("H 2 1", "H 2"), "line 4: expected an element, its serial and atomic"),
        (MOLDEN.replace("H 2 1", "H 2 6"), "line 4: H cannot have the atomic number 6"),
        (FCHK.partition("Current")[0], "line 10: .* 'Current cartesian coordinates'; is it cut"),
        (FCHK[: FCHK.index("Total") - 5], "line 10: .* announces 9 values, but 5 follow"),
        (FCHK + "Number of translation vectors I 1\n", "line 14: periodic systems"),
    ],
)
def test_a_damaged_file_is_refused_with_its_line(text, cause, write):
    with pytest.raises(InputError, match=cause):
        read(write(text))
