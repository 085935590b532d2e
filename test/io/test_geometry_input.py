"""xyz files, geometry strings and Z-matrices as people write them."""

import gzip

import numpy as np
import pytest
from pyscf import gto

from qiskit_excited import InputError, ProblemTooLargeError
from qiskit_excited.io.geometry import best_rotation
from qiskit_excited.io.source import read_source

ROWS = "O 0.0 0.0 0.1173\nH 0.0 0.7572 -0.4692\nH 0.0 -0.7572 -0.4692\n"
XYZ = "3\nwater\n" + ROWS
POSITIONS = [[0, 0, 0.1173], [0, 0.7572, -0.4692], [0, -0.7572, -0.4692]]

SAVED_AS = {
    "plain": XYZ,
    "bom": XYZ.encode("utf-8-sig"),
    "utf-16": XYZ.encode("utf-16"),
    "utf-16 without a mark": XYZ.encode("utf-16-be"),
    "utf-32": XYZ.encode("utf-32"),
    "code page": XYZ.replace("water", "Å, 104°").encode("cp1252"),
    "code page with a unit": XYZ.replace("water", "units=Å").encode("cp1252"),
    "code page from a word processor": XYZ.replace(" -", "\xa0–").encode("cp1252"),
    "gzip": gzip.compress(XYZ.encode(), mtime=0),
    "dos": XYZ + "\x1a",
    "windows": XYZ.replace("\n", "\r\n"),
    "old mac": XYZ.replace("\n", "\r"),
    "tabs": XYZ.replace(" ", "\t"),
    "double spaced": "\n" + XYZ.replace("\n", "\n\n"),
    "no last line end": XYZ.rstrip(),
    "empty comment": "3\n\n" + ROWS,
    "hash comment": "3\n# water\n" + ROWS,
    "numeric comment": "3\n7\n" + ROWS,
    "comment of numbers": "3\n1 0.5 -76.0 0.1 fs\n" + ROWS,
    "no comment line": "3\n" + ROWS,
    "no count": ROWS,
    "title but no count": "H2O at rest\n" + ROWS,
    "lower case": XYZ.lower(),
    "atomic numbers": XYZ.replace("O ", "8 ").replace("H ", "1 "),
    "labels": XYZ.replace("O ", "O1 ").replace("H ", "D_a "),
    "fortran": XYZ.replace("0.1173", "1.173D-01"),
    "extra columns": "3\n\n" + ROWS.replace("\n", " 0.3 x\n"),
    "decimal commas": XYZ.replace(".", ","),
    "commas": XYZ.replace(" ", ","),
    "commas and spaces": XYZ.replace(" ", ", "),
    "spreadsheet": XYZ.replace(" ", ";").replace(".", ","),
    "typographic": XYZ.replace("-", "\u2212").replace(" ", "\xa0"),
    "nuclear charges": XYZ.replace("O ", "O 8.0 ").replace("H ", "H 1.0 "),
    "serial numbers": "".join(f"{n} {row}\n" for n, row in enumerate(ROWS.splitlines(), 1)),
    "qm9": "3\ngdb 3\t799.588\t437.904\t282.945\t1.8511\t\n"
    + ROWS.replace("\n", "\t-0.29\n").replace("0.1173", "1.173*^-1")
    + "1671.42\t3803.63\t3907.70\nO\tO\t\nInChI=1S/H2O/h1H2\tInChI=1S/H2O/h1H2\n",
    "extended": "3\nProperties=pos:R:3:Z:I:1\n0 0 .1173 8\n0 .7572 -.4692 1\n0 -.7572 -.4692 1\n",
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_form_gives_the_same_molecule(form, write):
    (geometry,) = read_source(write(SAVED_AS[form])).content
    assert geometry.symbols == ("O", "H", "H")
    assert geometry.positions.tolist() == POSITIONS


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        (bytes(range(256)), "binary"),
        (gzip.compress(XYZ.encode(), mtime=0)[:-12], "gzip data is cut off"),
        ("4\nwater\n" + ROWS, "line 1: 4 atoms are announced but 3 follow"),
        ("4\nwater\n" + ROWS + XYZ, "line 1: 4 atoms are announced but 3 follow"),
        ("2\nwater\n" + ROWS, "line 5: the atom count of 2 is used up"),
        ("2\n" + ROWS, "line 4: the atom count of 2 is used up"),
        ("0\n\n", "must be positive"),
        ("3", "0 follow"),
        (XYZ[:-9], "line 5: expected an element and three coordinates"),
        ("2\n\nH 0.00000 0.00000 0.00000\nH 0.00000 0.00000 0.7", "line 4: .* cut off"),
        (XYZ.replace("O ", "Qq "), "line 3: unknown element 'Qq'"),
        ("3\n\n" + ROWS.replace("O ", "Qq "), "line 3: unknown element 'Qq'"),
        (XYZ.replace("0.1173", "NaN"), "line 3: 'NaN' is not a finite number"),
        (XYZ.replace("0.1173", "1_0"), "line 3: '1_0' is not a finite number"),
        (XYZ.replace(".", ",").replace(" ", ","), "line 3: .*decimal commas"),
        (XYZ.replace("water", "Properties=mass:R:1"), "line 2: Properties must declare"),
        ("O\nH 1 1\nH 3 1 2 90\n", "line 3: '3' does not name one earlier atom"),
        ("O\nH 1 1\nH 1 1\n", "line 3: expected a Z-matrix row"),
        ("O\nH 1 1\nH 1 1 1 90\n", "different atoms"),
        ("O\nH 1 r\n", "line 2: 'r' is not a finite number"),
        ("O\nH 1 -1\n", "cannot be a distance"),
        ("O\nH 1 1\nH 1 1 2 200\n", "between 0 and 180"),
        ("C\nC 1 1\nH 1 1 2 180\nH 2 1 1 90 3 0\n", "dummy atom"),
    ],
)
def test_a_bad_file_gets_one_line_with_its_cause(content, cause, write):
    path = write(content)
    with pytest.raises(InputError, match=cause) as caught:
        read_source(path)
    assert str(caught.value).startswith(str(path))
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("name", ["absent.xyz", "my molecule.xyz", "H2", "a/b c"])
def test_a_missing_file_is_not_taken_for_a_geometry(name):
    with pytest.raises(InputError, match="no such file"):
        read_source(name)


def test_a_directory_is_named(tmp_path):
    with pytest.raises(InputError, match="is a directory"):
        read_source(tmp_path)


def test_limits(write):
    with pytest.raises(ProblemTooLargeError, match="201 atoms"):
        read_source(write("201\n\n"))
    with pytest.raises(ProblemTooLargeError, match="201 atoms"):
        read_source("H 0 0 0;" * 201)
    with pytest.raises(ProblemTooLargeError, match="16 MiB"):
        read_source(write(gzip.compress(b" " * (17 * 2**20), 1)))


@pytest.mark.parametrize(
    "content", [XYZ.replace("water", 'pbc="F F F" Charge="1" multiplicity=4'), "1 4\n" + ROWS]
)
def test_a_stated_charge_and_spin_yield_to_the_caller(content, write):
    for (charge, spin), used in {(None, 1): (1, 1), (0, None): (0, None), (2, 2): (2, 2)}.items():
        (result,) = read_source(write(content), charge=charge, spin=spin).content
        assert (result.charge, result.spin) == used


@pytest.mark.parametrize("seed", range(5))
def test_z_matrices_agree_with_pyscf_in_shape_and_handedness(seed):
    rng = np.random.default_rng(seed)
    rows = ["C", "N 1 1.3", f"O 2 1.2 1 {rng.uniform(60, 150)}"]
    for count in range(3, 7):
        i, j, k = rng.permutation(count)[:3] + 1
        rows.append(f"H {i} 1.1 {j} {rng.uniform(30, 150)} {k} {rng.uniform(-180, 180)}")
    ours = read_source("; ".join(rows)).content[0].positions
    theirs = np.array([position for _, position in gto.from_zmatrix("\n".join(rows))])
    turned = (ours - ours.mean(axis=0)) @ best_rotation(ours, theirs).T
    np.testing.assert_allclose(turned, theirs - theirs.mean(axis=0), atol=1e-7)


def test_z_matrix_with_labels_variables_and_a_dummy(write):
    text = "Be\nX 1 1.\nH1 Be r X a\nH2 Be r X a H1 -d\n\nVariables:\nr = 1,3\na 90\nd=180\n"
    (geometry,) = read_source(write(text)).content
    assert geometry.symbols == ("Be", "H", "H")
    np.testing.assert_allclose(
        geometry.positions, [[0, 0, 0], [1.3, 0, 0], [-1.3, 0, 0]], atol=1e-12
    )


@pytest.mark.parametrize(("last", "x"), [("0.7", 0.5), ("0.75", 0)])
def test_a_first_column_that_may_hold_freeze_flags_is_named(last, x, write):
    parsed = read_source(write(f"2\n\nH 0 0.5 0.0 0.0\nH -1 0.5 0.0 {last}\n"))
    assert parsed.content[0].positions[0, 0] == x
    assert [note.code for note in parsed.notes] == ["four-coordinates"]
