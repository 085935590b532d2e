"""The charge, spin and unit in the comment of an xyz file, and the options beside them."""

import random

import pytest
from pyscf import gto, scf

from qiskit_excited import InputError, MoleculeDriver, load_problem
from qiskit_excited.core.diagnostics import collected
from qiskit_excited.io.xyz import read_geometries
from test.diagnostics import reports
from test.io.reading import assert_is_water, read, read_frames
from test.io.samples import ROWS


def xyz(comment):
    return f"3\n{comment}\n{ROWS}"


def state_of(geometry):
    return geometry.charge, geometry.spin, geometry.unit


@pytest.mark.parametrize(
    ("comment", "charge", "spin"),
    [
        ("1 2", 1, 1),
        ("-1,2", -1, 1),
        ("0 3", 0, 2),
        ("charge: 1", 1, None),
        ("Charge = +1 Multiplicity = 2", 1, 1),
        ("total charge \u22121, mult 4", -1, 3),
        ("charge=2+", 2, None),
        ("net_charge=1.0", 1, None),
        ("charge/mult: 1/2", 1, 1),
        ("chrg=1 uhf=1", 1, 1),
        ('{"charge": 1, "multiplicity": 2}', 1, 1),
        ("2S+1=3", None, 2),
        ("multiplicity=triplet", None, 2),
        ("spin: Triplet", None, 2),
        ("charge=1 spin=1", 1, 1),
        ("total_charge=1 total_spin=2", 1, 1),
        ("charge=1 spin=3/2", 1, 3),
        ("spin=2", None, 2),
        ("charge=0 spin=1", 0, 0),
        ("water cation charge=1", 1, None),
        ("water cation, charge +1", 1, None),
        ("water (charge 1, multiplicity 2)", 1, 1),
        ("energy=-75.6 charge=1,mult=2", 1, 1),
    ],
)
def test_a_plain_charge_and_spin_are_read(comment, charge, spin, write):
    geometry, told = read(write(xyz(comment)))
    assert (*state_of(geometry), told) == (charge, spin, "angstrom", [])


@pytest.mark.parametrize(
    "comment",
    [
        "units=bohr",
        "Unit: Bohr",
        "bohr",
        "a.u.",
        "water (bohr)",
        "coordinates in atomic units",
        "in bohr",
        "water, bohr",
        "units = bohr",
        "water coordinates in a.u.",
        "length_unit=au",
    ],
)
def test_a_plain_unit_is_read(comment, write):
    geometry, told = read(write(xyz(comment)))
    assert (*state_of(geometry), told) == (None, None, "bohr", [])


@pytest.mark.parametrize(
    "comment",
    [
        "7",
        "frame 1 2",
        "12 500",
        "Energy = -76.02 a.u.",
        "energy in a.u.: -76.02",
        "r = 1.8 bohr",
        "i = 1, time = 0.500, E = -17.1",
        "energy: -5.07 gnorm: 0.0002 xtb: 6.5.1",
        "Water 7732-18-5 CC3(Full)/aug-cc-pVTZ",
        "charge transfer state 1",
        "Mulliken charge -0.33",
        "unit A of the dimer",
        "converted to angstrom from coordinates in bohr",
        "originally in bohr",
        "the old numbers, in bohr, were converted",
        "dipole (a.u.)",
        "units=au energy=-76",
        "energy units=au",
        "O charge -1 (Mulliken)",
        "O charge -1",
        "O charge=-1 (Mulliken)",
        "oxygen charge=-0.83",
        "Mulliken charge=-1",
        "Mulliken: charge=-1 on O",
        "formal charge -1 on O",
        "converted from units=bohr",
        'name="O charge=-1 site"',
        "0 1 water",
    ],
)
def test_other_words_and_numbers_change_nothing(comment, write):
    geometry, told = read(write(xyz(comment)))
    assert (*state_of(geometry), told) == (None, None, "angstrom", [])


@pytest.mark.parametrize("seed", range(3))
def test_no_sentence_changes_the_molecule(seed):
    words = [
        "charge",
        "-1",
        "2",
        "mult",
        "3",
        "spin",
        "in",
        "bohr",
        "a.u.",
        "coordinates",
        "units",
        ",",
        "(",
        ")",
        "O",
        "from",
    ]
    rng = random.Random(seed)
    for _ in range(100):
        sentence = f"this was the {' '.join(rng.choices(words, k=4))} of our run"
        with collected():
            (geometry,) = read_geometries(xyz(sentence), from_file=False)
        assert state_of(geometry) == (None, None, "angstrom"), sentence


@pytest.mark.parametrize(
    ("option", "comments"),
    [
        ({"charge": 0}, ["cation", "H2O+", "H₂O⁺", "water (+1)", "q=1", "ionised", "1 1", "0 2"]),
        ({"charge": 0}, ["optimised at charge 1 and then neutralised"]),
        ({"spin": 0}, ["triplet water", "ring multiplicity 3 in the crystal"]),
    ],
)
def test_a_word_for_another_state_is_said_until_an_option_settles_it(option, comments, write):
    for comment in comments:
        geometry, told = read(path := write(xyz(comment)))
        assert state_of(geometry) == (None, None, "angstrom")
        assert told == ["comment-not-read"], comment
        assert read(path, **option)[1] == []


@pytest.mark.parametrize(
    ("comment", "option", "value"),
    [
        ("charge=1 charge=2", "charge", 2),
        ("charge=one", "charge", 1),
        ("charge=0.5", "charge", 0),
        ("charge=1e308", "charge", 0),
        ("oxygen charge=-1", "charge", 0),
        ("water charge 1", "charge", 1),
        ("net charge 1 (doublet)", "charge", 1),
        ("the optimised water ion, charge 1, mult 2", "charge", 1),
        ("the charge: 1 e on oxygen", "charge", 0),
        ("charge 1, E=-75.6", "charge", 1),
        ("1 2 water", "charge", 1),
        ("spin=1", "spin", 2),
        ("mult=3 uhf=0", "spin", 2),
        ("units=nm", "unit", "angstrom"),
    ],
)
def test_an_ambiguous_comment_asks_for_the_option(comment, option, value, write):
    with pytest.raises(InputError, match=f"line 2: .*give the {option}"):
        read(path := write(xyz(comment)))
    assert getattr(read(path, **{option: value})[0], option) == value


def test_prose_about_bohr_asks_for_the_unit_if_the_distances_agree_with_it(write):
    with pytest.raises(InputError, match="give the unit"):
        read(path := write("2\nhydrogen as printed in bohr\nH 0 0 0\nH 0 0 1.4\n"))
    assert read(path, unit="bohr")[0].bohr[1, 2] == 1.4
    for comment in ("E = -1.01 a.u.", "converted to angstrom from bohr"):
        assert read(write(f"2\n{comment}\nH 0 0 0\nH 0 0 1.4\n"))[0].unit == "angstrom"


@pytest.mark.parametrize(
    ("comment", "options", "used", "said"),
    [
        ('Lattice="9 0 0 0 9 0 0 0 9"', {}, (None, None, "angstrom"), "unused-input"),
        ("1 2", {"charge": 0}, (0, None, "angstrom"), "input-outranked"),
        ("charge=1", {"charge": 0}, (0, None, "angstrom"), "input-outranked"),
        ("0 3", {"spin": 0}, (0, 0, "angstrom"), "input-outranked"),
        ("mult=3", {"charge": 1}, (1, None, "angstrom"), "input-outranked"),
        ("units=bohr", {"unit": "angstrom"}, (None, None, "angstrom"), "input-outranked"),
    ],
)
def test_a_choice_between_two_readings_is_said(comment, options, used, said, write):
    geometry, told = read(write(xyz(comment)), **options)
    assert state_of(geometry) == used
    assert told == [said]


def test_an_impossible_state_is_refused(write):
    with pytest.raises(InputError, match="line 2: charge 1 and multiplicity 1 do not fit"):
        read(write(xyz("charge=1 mult=1")))


def test_later_frames_keep_the_first_comment_and_options_outrank_it(write):
    frames, told = read_frames(path := write(xyz("charge=1 mult=4 units=bohr") + xyz("step 2")))
    assert ([state_of(frame) for frame in frames], told) == ([(1, 3, "bohr")] * 2, [])
    frames, _ = read_frames(path, charge=0, unit="angstrom")
    assert [state_of(frame) for frame in frames] == [(0, None, "angstrom")] * 2


def test_two_counters_are_not_a_charge_and_a_multiplicity(write):
    frames, _ = read_frames(write(xyz("0 1") + xyz("1 2") + xyz("2 3")))
    assert [frame.charge for frame in frames] == [None] * 3


def test_the_energy_is_that_of_the_stated_ion_in_the_stated_unit(write):
    atoms = "He 0 0 0\nH 0 0 1.46\n"
    path = write(f"2\ncharge: 1, units=bohr\n{atoms}")
    expected = scf.RHF(gto.M(atom=atoms, unit="bohr", charge=1, verbose=0)).run().e_tot
    assert load_problem(path).reference_energy == pytest.approx(expected, abs=1e-9)
    with reports("input-outranked"):
        assert load_problem(path, charge=0).num_particles == (2, 1)


def test_a_drivers_charge_of_zero_outranks_its_atoms():
    atoms = "1 1\nHe 0 0 0\nH 0 0 0.8"
    assert MoleculeDriver(atoms).run().num_particles == (1, 1)
    with reports("input-outranked"):
        assert MoleculeDriver(atoms, charge=0).run().num_particles == (2, 1)


def test_a_formula_above_bare_atoms_is_a_title(write):
    geometry, _ = read(write("CO\nC 0 0 0.6\nO 0 0 -0.53\n"))
    assert geometry.symbols == ("C", "O")


@pytest.mark.parametrize("head", ["water\n3\n", "# hf\n\nwater\n\n1\n", "\nN\n"])
def test_a_stray_word_above_bare_atoms_is_not_one_more_atom(head, write):
    with pytest.raises(InputError, match=r"line \d: expected an element and three coordinates"):
        read(write(head + ROWS))


def test_the_lines_of_a_psi4_molecule(write):
    geometry, told = read(write(f"1 2\n{ROWS}--\n0 2\nH 0 0 5\nunits bohr\nsymmetry c1\n"))
    assert state_of(geometry) == (1, 2, "bohr")
    assert told == ["unused-input"]
    assert_is_water(read(write(f"no_com\n0 1\n{ROWS}"))[0])
