"""Gaussian and ORCA input."""

import pytest

from qiskit_excited import InputError
from qiskit_excited.io.source import named_files
from test.io.reading import assert_is_water, read, unused_lines
from test.io.samples import GAUSSIAN_ZMATRIX, ORCA_INTERNAL, ROWS, XYZ

ZMATRIX = "O\nH 1 0.957311339\nH 1 0.957311339 2 104.512496\n"


def gaussian(route="# hf", state="1 2", rows=ROWS, after="", title="water"):
    return f"{route}\n\n{title}\n\n{state}\n{rows}\n{after}"


def orca(keywords="! HF", head="* xyz 1 2", rows=ROWS, after=""):
    return f"{keywords}\n{head}\n{rows}*\n{after}"


IN_ANGSTROM = {
    "comments": "! a remark\n%mem=1GB\n" + gaussian(rows=ROWS.replace("\n", " ! atom\n")),
    "commas": gaussian(state="+1,2", rows=ROWS.replace(" ", ",")),
    "a title of two numbers": gaussian(title="0 1"),
    "a title that names a unit": gaussian(title="units=bohr"),
    "fragments": gaussian(state="1,2 1,2 0,1", rows=ROWS.replace("H", "H(Fragment=2, Iso=2)")),
    "freeze flags": gaussian(rows=ROWS.replace("O", "8 -1").replace("H", "1 0")),
    "atom types and layers": gaussian(rows=ROWS.replace("O", "O-OW--0.8").replace("\n", " H\n")),
    "headed variables": GAUSSIAN_ZMATRIX.replace("\nr=", "Variables:\nr "),
    "radians": gaussian("# hf units=rad", rows=ZMATRIX.replace("104.512496", "1.8240872")),
    "orca, tight": orca("!HF # Bohrs", head="*XYZ 1 2"),
    "orca, fragments and masses": orca(rows=ROWS.replace("O", "O(1)").replace("17", "17$ M=18")),
    "orca, closed by end": orca(rows=ROWS.replace("17", "17 newgto\n'svp'\nend"))[:-2] + "END\n",
    "orca, gzmt": orca(head="* gzmt 1 2", rows=ZMATRIX),
    "orca, internal": ORCA_INTERNAL,
}
IN_BOHR = {
    "units=au": gaussian("#p b3lyp/6-31g(d) units=au"),
    "brackets on a second line": gaussian("# hf\n Units(Bohr,Deg)"),
    "orca keyword": orca("! HF\n! Bohrs"),
    "orca block": ORCA_INTERNAL.replace("mult 2", "mult 2\nunits bohrs"),
    "orca block before stars": orca("%coords Units Bohrs end"),
    "orca block after stars": orca(after="%coords\n units bohrs\nend\n"),
}


@pytest.mark.parametrize("form", [*IN_ANGSTROM, *IN_BOHR])
def test_each_form_gives_the_cation_in_its_unit(form, write):
    geometry, _ = read(write((IN_ANGSTROM | IN_BOHR)[form]))
    assert_is_water(geometry)
    unit = "bohr" if form in IN_BOHR else "angstrom"
    assert (geometry.charge, geometry.spin, geometry.unit) == (1, 1, unit)


@pytest.mark.parametrize(
    ("text", "line"),
    [
        (gaussian(after="O 0\n6-31G*\n****\n"), 10),
        (gaussian(after="1 2 1.0 3 1.0\n2\n3\n"), 10),
        (gaussian("# opt=modredundant", after="B 1 2 F\n"), 10),
        (gaussian("# hf charge", after="1 1.0 1.0 0.5\n"), 10),
        (gaussian(after="--Link1--\n# td geom=allcheck\n\n"), 11),
        (GAUSSIAN_ZMATRIX.replace("339", "339 S 5 0.1"), 10),
        (orca(after='%pointcharges "q.pc"\n'), 7),
        (orca(rows=ROWS.replace("17", '17 newgto "svp" end')), 3),
        (ORCA_INTERNAL.replace("339", "339, 1.5, 4"), 3),
    ],
)
def test_a_part_that_is_not_used_is_named(text, line, write):
    assert_is_water(read(path := write(text))[0])
    assert unused_lines(path) == [1, line]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (gaussian(state="0 2"), "line 5: charge 0 and multiplicity 2 do not fit"),
        (gaussian(state="0 0"), "line 5: a multiplicity is at least 1"),
        (gaussian("%chk=a\n# hf", state=""), "line 2: .* expected a charge and a multiplicity"),
        (gaussian("# hf geom=check", rows=""), "line 1: the geometry is in a checkpoint file"),
        (gaussian("# hf units=nm"), "line 1: unknown unit 'nm'"),
        (gaussian(rows=ROWS + "Tv 5 0 0\n"), "line 9: .* periodic systems"),
        (gaussian(rows=ROWS.replace("O", "O(ZNuc=7.5)")), "line 6: ZNuc"),
        (gaussian(rows="O\nH 1 r\n"), "line 7: 'r' is not a finite number"),
        (orca()[:-2], r"line 2: no '\*' or 'end' closes"),
        (orca(head="* xyz"), "line 2: expected a charge and a multiplicity"),
        (orca(head="* xyz 1 2 He 0 0 3"), "line 2: 'He 0 0 3' follows the multiplicity"),
        (orca(rows=ROWS + "Q 0.5 0 0 3\n"), "line 6: 'Q' is a point charge"),
        (orca(rows=ROWS.replace("0.117", "{2*3}")), "line 3: .* is not a finite number"),
    ],
)
def test_bad_input_is_refused_with_its_line(text, cause, write):
    with pytest.raises(InputError, match=cause):
        read(write(text))


def test_orca_reads_an_xyz_file_only_from_its_own_folder(write, tmp_path):
    write(XYZ, "water.xyz")
    geometry, _ = read(path := write("* xyzfile 0 3 water.xyz\n"))
    assert named_files(path) == [str(tmp_path / "water.xyz")]
    assert_is_water(geometry)
    assert (geometry.charge, geometry.spin) == (0, 2)
    (tmp_path / "job").mkdir()
    with pytest.raises(InputError, match=r"line 1: .* no such file in the folder of the input"):
        read(write("* xyzfile 0 3 ../water.xyz\n", "job/input"))


def test_orca_states_the_charge_of_its_xyz_file_but_not_the_unit(write):
    write(2 * f"3\ncharge=one\n{ROWS}", "water.xyz")
    geometry, told = read(write("! Bohrs\n* xyzfile 1 2 water.xyz\n"))
    assert (geometry.charge, geometry.unit) == (1, "angstrom")
    assert told == ["unused-input", "xyzfile-in-angstrom"]
    write(f"3\nunits=nm\n{ROWS}", "water.xyz")
    with pytest.raises(InputError, match=r"line 1: 'water\.xyz': line 2: .* give the unit"):
        read(write("* xyzfile 1 2 water.xyz\n"))
