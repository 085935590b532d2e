"""mol, SDF and PDB files: formal charges, drawings and missing hydrogens."""

import numpy as np
import pytest

from qiskit_excited import InputError
from test.io.reading import assert_is_water, read, unused_lines
from test.io.samples import MOL, MOL_V3000, PDB


def ring(symbol, radius):
    return [(symbol, radius * np.cos(a), radius * np.sin(a), 0) for a in np.arange(6) * np.pi / 3]


def star(centre, outer, length, degrees):
    angles = np.radians(degrees)
    atoms = [
        (centre, 0, 0, 0),
        *((outer, length * np.cos(a), length * np.sin(a), 0) for a in angles),
    ]
    return atoms, [(1, n, 1) for n in range(2, len(atoms) + 1)]


def benzene(side, to_hydrogen):
    bonds = [(n + 1, (n + 1) % 6 + 1, 1 + n % 2) for n in range(6)]
    return ring("C", side) + ring("H", side + to_hydrogen), bonds + [
        (n, n + 6, 1) for n in range(1, 7)
    ]


def formaldehyde(to_oxygen, x, y):
    atoms = [("C", 0, 0, 0), ("O", to_oxygen, 0, 0), ("H", x, y, 0), ("H", x, -y, 0)]
    return atoms, [(1, 2, 2), (1, 3, 1), (1, 4, 1)]


def mol(atoms, bonds, dimensions="", properties=""):
    lines = ["title", f"  tests   0101260000{dimensions}", ""]
    lines.append(f"{len(atoms):3}{len(bonds):3}  0  0  0  0  0  0  0  0999 V2000")
    lines += [f"{x:10.4f}{y:10.4f}{z:10.4f} {symbol:<3} 0  0" for symbol, x, y, z in atoms]
    lines += [f"{first:3}{second:3}{order:3}  0" for first, second, order in bonds]
    return "\n".join([*lines, properties + "M  END\n"])


def pdb(atoms, bonds):
    lines = [
        f"HETATM{n:5} {symbol:>2}   UNL A   1    {x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00{symbol:>12}"
        for n, (symbol, x, y, z) in enumerate(atoms, 1)
    ]
    return "\n".join([*lines, *(f"CONECT{i:5}{j:5}" for i, j, _ in bonds), "END\n"])


PLANAR = {
    "water": star("O", "H", 0.958, [0, 104.5]),
    "boron trifluoride": star("B", "F", 1.31, [0, 120, 240]),
    "benzene": benzene(1.397, 1.084),
    "formaldehyde": formaldehyde(1.205, -0.587, 0.943),
    "carbon dioxide": (star("C", "O", 1.16, [0, 180])[0], [(1, 2, 2), (1, 3, 2)]),
    "nitrogen": (star("N", "N", 1.098, [0])[0], [(1, 2, 3)]),
    "hydrogen": star("H", "H", 0.741, [0]),
    "lithium hydride": star("Li", "H", 1.595, [0]),
}
ETHANOL_SKELETON = (
    [("C", 1.17, -0.4, 0.1), ("C", 0, 0.56, 0), ("O", -1.19, -0.23, -0.1)],
    [(1, 2, 1), (2, 3, 1)],
)


@pytest.mark.parametrize("writer", [mol, pdb])
@pytest.mark.parametrize("name", PLANAR)
def test_a_molecule_that_is_truly_planar_is_read_without_a_word(name, writer, write):
    atoms, bonds = PLANAR[name]
    geometry, told = read(write(writer(atoms, bonds)))
    np.testing.assert_allclose(geometry.positions, [atom[1:] for atom in atoms], atol=5e-4)
    assert told == []


@pytest.mark.parametrize(
    "drawing", [benzene(1.5, 1.5), benzene(0.825, 0.825), star("O", "H", 0, [0, 0])]
)
def test_a_drawing_whose_header_says_nothing_is_refused(drawing, write):
    with pytest.raises(InputError, match="line 2: this is a flat 2D drawing"):
        read(write(mol(*drawing)))


def test_the_header_decides_between_2d_and_3d(write):
    with pytest.raises(InputError, match=r"line 2: this is a flat 2D drawing"):
        read(write(mol(*PLANAR["benzene"], "2D")))
    assert read(write(mol(*star("H", "H", 1.5, [0]), "3D")))[1] == []
    assert_is_water(read(write(MOL.replace("3D", "2D")))[0])  # its z differ


@pytest.mark.parametrize(
    "molecule",
    [
        star("C", "H", 1.107, [0, 102.4]),
        star("C", "S", 1.535, [0]),
        star("Si", "O", 1.51, [0]),
        star("N", "N", 1.6, [0]),
        star("O", "H", 1, [0, 120]),
    ],
)
def test_unusual_bonds_in_a_pdb_file_are_read_as_they_stand(molecule, write):
    geometry, _ = read(write(pdb(*molecule)))
    np.testing.assert_allclose(geometry.positions, [atom[1:] for atom in molecule[0]], atol=5e-4)


@pytest.mark.parametrize("smiles", ["c1ccsc1", "c1cc[nH]c1", "C[N+](=O)[O-]", "[CH3]", "c1ccoc1"])
@pytest.mark.parametrize("options", [{}, {"kekulize": False}, {"forceV3000": True}])
def test_what_rdkit_writes_is_read_back(smiles, options, write):
    from rdkit import Chem
    from rdkit.Chem import rdDistGeom

    molecule = Chem.AddHs(Chem.MolFromSmiles(smiles))
    rdDistGeom.EmbedMolecule(molecule, randomSeed=1)
    geometry, told = read(write(Chem.MolToMolBlock(molecule, **options)))
    np.testing.assert_allclose(
        geometry.positions, molecule.GetConformer().GetPositions(), atol=1e-4
    )
    assert (geometry.charge, told) == (0, [])


def test_formal_charges_may_be_left_out_in_pairs(write):
    assert read(write(mol(star("C", "O", 1.128, [0])[0], [(1, 2, 3)])))[0].charge == 0


def test_a_carbene_is_a_singlet_or_a_triplet_as_marked(write):
    for code, spin in ((1, 0), (3, 2)):
        text = mol(*star("C", "H", 1.1, [0, 120]), "3D", f"M  RAD  1   1   {code}\n")
        assert read(write(text))[0].spin == spin


@pytest.mark.parametrize(
    "text",
    [
        MOL.replace(".", ","),
        PDB.replace(".", ","),
        MOL.partition("\n")[2],
        "\n\n" + MOL,
        MOL.replace("V2000", "v2000"),
    ],
)
def test_decimal_commas_and_a_pasted_header_change_nothing(text, write):
    assert_is_water(read(write(text))[0])


@pytest.mark.parametrize("writer", [mol, pdb])
@pytest.mark.parametrize(
    "molecule",
    [ETHANOL_SKELETON, (ring("C", 1.397), PLANAR["benzene"][1][:6]), ([("O", 0, 0, 0)], [])],
)
def test_missing_hydrogens_are_refused(molecule, writer, write):
    with pytest.raises(InputError, match=r"line \d+: hydrogens are missing"):
        read(write(writer(*molecule)))


def test_one_missing_hydrogen_is_refused_in_a_mol_file_and_said_in_a_pdb_file(write):
    phenyl = [part[:-1] for part in PLANAR["benzene"]]
    with pytest.raises(InputError, match=r"line 10: hydrogens are missing: atom 6 \(C\)"):
        read(write(mol(*phenyl)))
    assert "odd-electrons" in read(write(pdb(*phenyl)))[1]


def test_a_radical_or_an_ion_lacks_no_hydrogen(write):
    hydroxyl = star("O", "H", 0.97, [0])
    for properties, options, state in [
        ("M  RAD  1   1   2\n", {}, (0, 1)),
        ("M  CHG  1   1  -1\n", {}, (-1, None)),
        ("", {"spin": 1}, (0, 1)),
        ("", {"charge": -1}, (-1, None)),
    ]:
        geometry, _ = read(write(mol(*hydroxyl, "3D", properties)), **options)
        assert (geometry.charge, geometry.spin) == state
    with pytest.raises(InputError, match="hydrogens are missing"):
        read(write(mol(*ETHANOL_SKELETON)), spin=2)


def test_formal_charges_are_summed(write):
    nitrate = star("N", "O", 1.26, [0, 120, 240])[0], [(1, 2, 2), (1, 3, 1), (1, 4, 1)]
    geometry, told = read(write(mol(*nitrate, "3D", "M  CHG  3   1   1   3  -1   4  -1\n")))
    assert (geometry.charge, told) == (-1, [])


def test_a_charge_line_replaces_the_codes_of_the_atoms(write):
    coded = mol(*star("O", "H", 0.97, [0]), "3D").replace("O   0  0", "O   0  5")
    assert read(write(coded))[0].charge == -1
    assert read(write(coded.replace("M  END", "M  CHG  1   1   1\nM  END")), spin=2)[0].charge == 1


def test_the_coupling_of_two_radical_centres_is_said(write):
    oxygen = mol(*star("O", "O", 1.21, [0]), "3D", "M  RAD  2   1   2   2   2\n")
    geometry, told = read(write(oxygen))
    assert geometry.spin == 2
    assert "radicals-parallel" in told


def test_an_sdf_with_a_number_for_its_title_and_with_data(write):
    text = MOL.replace("water cation", "3") + "> <CHARGE>\n-2\n\n$$$$\n"
    geometry, _ = read(write(text))
    assert_is_water(geometry)
    assert (geometry.charge, geometry.spin) == (1, 1)


def test_pdb_elements_come_from_names_when_their_columns_are_empty(write):
    short = "".join(line[:54] + "\n" for line in PDB.splitlines())
    assert_is_water(read(write(short))[0])
    calcium = "HETATM    1 CA    CA A   1       0.000   0.000   0.000\n"
    assert read(write(calcium))[0].symbols == ("Ca",)
    chlorine = "HETATM    1  CL  UNL A   1       0.000   0.000   0.000\n"
    assert read(write(chlorine))[0].symbols == ("Cl",)


def test_pdb_alternative_positions_and_the_cell_are_named(write):
    line = PDB.splitlines(keepends=True)[3]
    both = line.replace("H2  HOH", "H2 AHOH") + line.replace("H2  HOH", "H2 BHOH")
    path = write("CRYST1    9.000    9.000    9.000\n" + PDB.replace(line, both))
    assert_is_water(read(path)[0])
    assert unused_lines(path) == [1, 6]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (MOL.removesuffix("M  END\n"), "line 12: the molecule has no 'M  END'"),
        (MOL.replace("  3  2  0", "  4  2  0"), "line 8: expected three coordinates"),
        (MOL.replace(" O  ", " R# "), "line 5: unknown element 'R#'"),
        (MOL.replace("\n    0.0000    0.7", "\n     0.0000    0.7"), "line 6: .* columns 1 to 30"),
        (MOL.replace("  1  3  1", "  1  4  1"), "line 1: RDKit reads no molecule"),
        (MOL_V3000.replace("COUNTS 3", "COUNTS 2"), "line 1: RDKit reads no molecule"),
        (PDB.replace(" 0.757", " 0.7x7"), "line 3: expected three coordinates"),
        (PDB.replace("1       0.0", "1        0.0"), "line 2: .* columns 31 to 54"),
        (PDB[: PDB.index("CONECT") - 29], "line 4: expected three coordinates"),
    ],
)
def test_a_damaged_file_is_refused_with_its_line(text, cause, write):
    with pytest.raises(InputError, match=cause):
        read(write(text))
