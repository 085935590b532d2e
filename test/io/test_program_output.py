"""The output of Gaussian, ORCA, Q-Chem and Psi4, written for these tests in their layouts."""

import numpy as np
import pytest

from qiskit_excited import InputError
from qiskit_excited.io.source import read_source
from test.io.samples import (
    GAUSSIAN_OUTPUT,
    ORCA_OUTPUT,
    POSITIONS,
    PSI4_OUTPUT,
    QCHEM_OUTPUT,
    orientation,
)

END = " Normal termination of Gaussian 16\n"


def read(text):
    (geometry,) = read_source(text).content
    return geometry


def test_an_optimisation_gives_its_last_geometry():
    geometry = read(GAUSSIAN_OUTPUT)
    np.testing.assert_array_equal(geometry.positions, POSITIONS)
    assert (geometry.symbols, geometry.charge, geometry.spin) == (("O", "H", "H"), 1, 1)
    assert not read_source(GAUSSIAN_OUTPUT).notes


def test_a_later_job_brings_its_own_charge_and_not_that_of_a_fragment():
    states = " Charge = -1 Multiplicity = 1 in supermolecule\n"
    states += " Charge =  0 Multiplicity = 2 in fragment      1.\n"
    rows = [(9, 0, (0, 0, 0)), (-1, 0, (1, 0, 0)), (2, 1000, (0, 0, 3)), (0, 0, (0, 2, 0))]
    geometry = read(GAUSSIAN_OUTPUT + states + orientation("Z-Matrix", rows) + END)
    assert (geometry.symbols, geometry.charge, geometry.spin) == (("F", "ghost-He"), -1, 0)


def test_a_table_of_forces_is_not_one_of_coordinates():
    atoms = [[(7, 0, (0, 0, sign * z)) for sign in (1, -1)] for z in (0.65, -0.35)]
    geometry = read(
        " Entering Gaussian System, Link 0=g16\n Charge =  0 Multiplicity = 1\n"
        + orientation("Standard", atoms[0])
        + orientation("Forces in standard", atoms[1])
        + END
    )
    assert geometry.positions[:, 2].tolist() == [0.65, -0.65]


def test_a_solvent_is_named():
    (note,) = read_source(GAUSSIAN_OUTPUT.replace("opt", "scrf=(solvent=water)")).notes
    assert note.code == "unused-input"


def test_sections_that_cclib_cannot_parse_do_not_matter():
    iterations = "\nSCF CONVERGED AFTER many CYCLES\nORBITAL ENERGIES\n?\n"
    geometry = read(ORCA_OUTPUT.replace("\n Total Charge", iterations + " Total Charge"))
    assert (geometry.positions.tolist(), geometry.charge) == (POSITIONS, 1)


def test_a_core_potential_in_q_chem_is_no_charge():
    assert read(QCHEM_OUTPUT.replace("5 alpha and        4", "4 alpha and        3")).charge == 1


def test_the_z_matrix_that_ends_an_optimisation_in_psi4_is_no_table():
    ending = "    Geometry (in Angstrom), charge = 1, multiplicity = 2:\n\n    O\n    H 1 R\n\n"
    assert read(PSI4_OUTPUT + ending).positions.tolist() == POSITIONS


def test_psi4_in_bohr_and_before_the_displacements_of_a_hessian():
    text = PSI4_OUTPUT.replace("Angstrom", "Bohr")
    displaced = text[text.index("  ==>") :].replace("0.117", "0.122")
    marker = "  Using finite-differences of gradients to determine vibrational frequencies and\n"
    geometry = read(text + marker + displaced)
    np.testing.assert_allclose(geometry.bohr, POSITIONS, atol=1e-9)
    assert geometry.unit == "bohr"


@pytest.mark.parametrize(
    ("ending", "code"),
    [
        (" Error termination via Lnk1e\n", "job-unfinished"),
        ("", "job-unfinished"),
        (" Summary of Optimized Potential Surface Scan\n" + END, "last-point-used"),
    ],
)
def test_a_geometry_that_may_not_be_the_one_meant_has_a_note(ending, code):
    (note,) = read_source(GAUSSIAN_OUTPUT.replace(END, ending)).notes
    assert note.code == code


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (" Entering Gaussian System, Link 0=g16\n", "ends without a geometry"),
        (GAUSSIAN_OUTPUT[: GAUSSIAN_OUTPUT.rindex("-0.757")], "line 23: .* cut off"),
        (GAUSSIAN_OUTPUT.replace("0.117000", "0.1x7000"), "line 21: "),
        (GAUSSIAN_OUTPUT + orientation("Input", [(-2, 0, (0, 0, 4))]), "periodic"),
        (PSI4_OUTPUT.replace("O 0.0", " Gh(O) 0.0"), "line 9: the ghosts"),
        (QCHEM_OUTPUT.replace(" O  ", " GH "), "line 11: the ghosts"),
        (ORCA_OUTPUT + "   0 O     0.0000    0    15.999    0.0 0.0 0.2\n", "the ghosts"),
    ],
)
def test_what_cannot_be_read_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_a_checkpoint_file_is_refused_with_its_converter(tmp_path):
    (path := tmp_path / "job.chk").write_bytes(bytes(range(256)))
    with pytest.raises(InputError, match="formchk"):
        read(path)
