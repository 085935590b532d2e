"""Gaussian's output files, written for these tests in its layout."""

import numpy as np
import pytest

from qiskit_excited import InputError
from qiskit_excited.molecules.formats.source import read_source
from test.molecules.formats.samples import GAUSSIAN_OUTPUT, POSITIONS, orientation

END = " Normal termination of Gaussian 16\n"


def read(text):
    (geometry,) = read_source(text).content
    return geometry


def test_an_optimisation_gives_its_last_geometry():
    geometry = read(GAUSSIAN_OUTPUT)
    np.testing.assert_array_equal(geometry.positions, POSITIONS)
    assert (geometry.symbols, geometry.charge, geometry.spin) == (("O", "H", "H"), 1, 1)
    assert not geometry.notes


def test_a_later_job_brings_its_own_charge_and_not_that_of_a_fragment():
    states = " Charge = -1 Multiplicity = 1 in supermolecule\n Charge = 0 Multiplicity = 2 in f\n"
    rows = [(9, 0, (0, 0, 0)), (-1, 0, (1, 0, 0)), (2, 1000, (0, 0, 3)), (0, 0, (0, 2, 0))]
    geometry = read(GAUSSIAN_OUTPUT + states + orientation("Z-Matrix", rows) + END)
    assert (geometry.symbols, geometry.charge, geometry.spin) == (("F", "ghost-He"), -1, 0)


def test_a_solvent_is_named_even_where_the_route_is_wrapped_inside_it():
    route = "opt " + "scf=tight " * 5 + "SC\n RF=(solvent=water)"
    assert "gas phase" in read(GAUSSIAN_OUTPUT.replace("opt", route)).unused[-1]


@pytest.mark.parametrize(
    ("ending", "doubt"),
    [
        (" Error termination via Lnk1e\n", "did not end normally"),
        ("", "did not end normally"),
        (" Summary of Optimized Potential Surface Scan\n" + END, "its last point is used"),
    ],
)
def test_a_geometry_that_may_not_be_the_one_meant_has_a_note(ending, doubt):
    (note,) = read(GAUSSIAN_OUTPUT.replace(END, ending)).notes
    assert doubt in note.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (" Entering Gaussian System, Link 0=g16\n", "ends without a geometry"),
        (GAUSSIAN_OUTPUT[: GAUSSIAN_OUTPUT.rindex("-0.757")], "line 16: .* cut off"),
        (GAUSSIAN_OUTPUT.replace("0.117000", "0.1x7000"), "line 21: "),
        (GAUSSIAN_OUTPUT + orientation("Input", [(-2, 0, (0, 0, 4))]), "periodic"),
    ],
)
def test_what_cannot_be_read_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_a_checkpoint_file_is_refused_with_its_converter(tmp_path):
    (path := tmp_path / "job.chk").write_bytes(bytes(range(256)))
    with pytest.raises(InputError, match="formchk"):
        read(path)
