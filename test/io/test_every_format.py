"""What holds for each format: the energy, the ways a file is saved, and the limits."""

import gzip
import subprocess
import sys

import numpy as np
import pytest
from pyscf import gto, scf

from qiskit_excited import InputError, ProblemTooLargeError, load_problem, load_problems
from qiskit_excited.io.source import read_source
from test.diagnostics import reports
from test.io import samples
from test.io.reading import read, unused_lines
from test.io.samples import FILES, ROWS

SAVED_AS = {
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "trailing spaces": lambda text: text.replace("\n", "  \n") + "\n\n",
    "no last line end": lambda text: text.rstrip(),
    "upper case": str.upper,
}
UNUSED_LINES = {
    "gaussian": [2],
    "gaussian z-matrix": [1],
    "orca": [1, 2],
    "orca internal": [1],
    "molden": [6],
    "fchk": [2],
}


@pytest.fixture(scope="module")
def cation_energy():
    return scf.ROHF(gto.M(atom=ROWS, charge=1, spin=1, verbose=0)).run(conv_tol=1e-12).e_tot


@pytest.mark.parametrize("name", FILES)
def test_the_energy_is_that_of_pyscf_and_what_is_unused_is_said(name, write, cation_energy):
    path = write(FILES[name])
    codes = ["odd-electrons"] * (name == "pdb") + ["unused-input"] * (name in UNUSED_LINES)
    with reports(*codes, among_others=True) as told:
        problem = load_problem(path, basis="sto-3g", active_space=(1, 1))
    assert problem.reference_energy == pytest.approx(cation_energy, abs=1e-7)
    notes = problem.orbital_info.source.get("notes", [])
    assert notes == [each.text for each in told if each.text.startswith(f"{path}: line ")]
    assert {note.code for note in read_source(path).notes} == set(codes)
    assert unused_lines(path) == UNUSED_LINES.get(name, [])


@pytest.mark.parametrize("name", FILES)
def test_the_way_a_file_is_saved_changes_nothing(name, write):
    expected, _ = read(write(FILES[name]))
    for form, save in SAVED_AS.items():
        if form == "upper case" and name.endswith("output"):
            continue
        found, _ = read(write(save(FILES[name])))
        assert (found.symbols, found.charge, found.spin) == (expected.symbols, 1, expected.spin), (
            form
        )
        np.testing.assert_array_equal(found.bohr, expected.bohr, form)


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("charge", [0, 2])
def test_the_charge_option_outranks_the_file(name, charge, write):
    geometry, told = read(write(FILES[name]), charge=charge)
    assert (geometry.charge, geometry.spin) == (charge, None)
    assert "input-outranked" in told


@pytest.mark.parametrize("name", FILES)
def test_the_spin_and_unit_options_outrank_the_file(name, write):
    own, _ = read(path := write(FILES[name]))
    for unit in ("angstrom", "bohr"):
        geometry, told = read(path, spin=3, unit=unit)
        overruled = (own.spin is not None) + (unit != own.unit)
        assert (geometry.charge, geometry.spin, geometry.unit) == (1, 3, unit)
        np.testing.assert_array_equal(geometry.positions, own.positions)
        assert told.count("input-outranked") == overruled


def test_an_xyz_file_imports_no_library_that_it_does_not_need(write):
    script = (
        "import sys; from qiskit_excited.io.source import read_source; "
        "read_source(sys.argv[1]); "
        "sys.exit(bool({'rdkit', 'cclib', 'qiskit_nature'} & set(sys.modules)))"
    )
    assert not subprocess.run([sys.executable, "-c", script, write(samples.XYZ)]).returncode


@pytest.mark.parametrize("name", ["xyz", "mol", "orca output"])
def test_a_file_of_too_many_bytes_is_refused(name, write):
    limit = 256 if name.endswith("output") else 16
    packed = gzip.compress(FILES[name].encode()) + limit * gzip.compress(b" " * 2**20)
    with pytest.raises(ProblemTooLargeError, match=f"{limit} MiB"):
        read(write(packed))


@pytest.mark.parametrize(
    ("text", "old", "new"),
    [
        (samples.GAUSSIAN, ROWS, 67 * ROWS),
        (samples.ORCA, ROWS, 67 * ROWS),
        (samples.PSI4, ROWS, 67 * ROWS),
        (samples.MOL, "  3  2  0", "201  2  0"),
        (samples.PDB, "CONECT", 198 * samples.PDB.splitlines(keepends=True)[2] + "CONECT"),
        (samples.MOLDEN, "[GTO]", 198 * "H 4 1 0.0 0.0 9.0\n" + "[GTO]"),
        (samples.FCHK, "I   N=           3", "I   N=         201"),
    ],
    ids=["gaussian", "orca", "psi4", "mol", "pdb", "molden", "fchk"],
)
def test_too_many_atoms_are_refused(text, old, new, write):
    with pytest.raises(ProblemTooLargeError, match=r"line \d+: 201 atoms exceed the limit of 200"):
        read(write(text.replace(old, new)))


@pytest.mark.parametrize(
    ("name", "separator"),
    [("gaussian", "--Link1--\n"), ("orca", "$new_job\n"), ("mol", "$$$$\n"), ("pdb", "")],
)
def test_too_many_frames_or_lines_are_refused(name, separator, write, monkeypatch):
    monkeypatch.setattr("qiskit_excited.io.source.MAX_FRAMES", 3)
    with pytest.raises(ProblemTooLargeError, match="limit of 3 frames"):
        read(write(2 * separator.join([FILES[name].replace("0.757", "0.790"), FILES[name], ""])))
    with pytest.raises(ProblemTooLargeError, match="200000 lines"):
        read(write(FILES[name] + 200_000 * "\n"))


@pytest.mark.allows("unused-input", "odd-electrons")
@pytest.mark.parametrize(
    ("name", "separator"),
    [("gaussian", "--Link1--\n"), ("orca", "$new_job\n"), ("mol", "$$$$\n"), ("pdb", "")],
)
def test_several_molecules_are_frames(name, separator, write, cation_energy):
    path = write(FILES[name].replace("0.757", "0.790") + separator + FILES[name])
    with pytest.raises(InputError, match="holds 2 frames; use scan"):
        load_problem(path)
    first, second = (frame.problem.reference_energy for frame in load_problems(path))
    assert second == pytest.approx(cation_energy, abs=1e-7)
    assert abs(first - second) > 1e-3


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("@<TRIPOS>MOLECULE\nwater\n", "a mol2 file"),
        ("$coord\n0.0 0.0 0.0 he\n$end\n", "a Turbomole file"),
        (f"$molecule\n0 1\n{ROWS}$end\n", "Q-Chem input"),
        (f"molecule water {{\n{ROWS}}}\n", "Psi4 input"),
        (f"geometry={{\n{ROWS}}}\n", "Molpro input"),
        (f"geometry units au\n{ROWS}end\ntask scf\n", "NWChem input"),
        (" $CONTRL SCFTYP=RHF $END\n", "GAMESS input"),
    ],
)
def test_a_format_that_is_not_read_is_named(text, name, write):
    with pytest.raises(InputError, match=rf"line \d: {name} is not read"):
        read(write(text))
