"""``qiskit-excited solve`` with several files."""

import csv
import io
import os
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from pyscf import fci, gto, scf

from qiskit_excited import SCFError, Spectrum
from qiskit_excited.workflows import solve as workflow


@pytest.fixture(autouse=True)
def _more_files(tmp_path):
    (tmp_path / "long.xyz").write_text("2\n\nH 0 0 0\nH 0 0 1.2\n")
    (tmp_path / "bad.xyz").write_text("2\n\nH 0 0 0\nH 0\n")
    (tmp_path / "job.gjf").write_text("# b3lyp/6-31g\n\ntitle\n\n0 1\nH 0 0 0\nH 0 0 0.9\n\n")


@pytest.fixture
def second_solve(monkeypatch):
    """Has the second spectrum of a run go through a function."""

    def install(change):
        real, changes = workflow.spectrum_of, iter([None, change])

        def spectrum_of(*arguments):
            return (next(changes, None) or (lambda spectrum: spectrum))(real(*arguments))

        monkeypatch.setattr(workflow, "spectrum_of", spectrum_of)

    return install


def raising(error):
    def change(_):
        raise error

    return change


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


def exact(length):
    molecule = gto.M(atom=f"H 0 0 0; H 0 0 {length}", verbose=0)
    return fci.FCI(scf.RHF(molecule).run()).kernel(nroots=4)[0]


@pytest.mark.parametrize("workers", ["", "--workers 1"])
def test_each_file_is_in_the_table_the_csv_and_its_own_json(run, workers):
    files = "long.xyz bad.xyz job.gjf missing.xyz H"
    status, out, err = run(f"solve {files} --csv all.csv --json {{name}}.json {workers}")
    assert status == 2
    starts = [line.split(": ")[:2] for line in err.splitlines()]
    assert starts == [
        ["error", "bad.xyz"],
        ["warning", "job.gjf"],
        ["error", "missing.xyz"],
        ["error", "H"],
    ]
    assert (err.count("bad.xyz"), err.count("job.gjf")) == (1, 1)
    assert (out.count("Status"), out.count("NO RESULT"), out.count(" ok\n")) == (1, 3, 8)
    rows = rows_of(Path("all.csv").read_text())
    assert [*dict.fromkeys(row["file"] for row in rows)] == files.split()
    assert [row["file"] for row in rows if row["failure"]] == ["bad.xyz", "missing.xyz", "H"]
    for name, length in ("long", 1.2), ("job", 0.9):
        energies = [float(row["energy"]) for row in rows if row["file"].startswith(name)]
        assert energies == pytest.approx(exact(length), abs=1e-6)
        assert Spectrum.load(f"{name}.json").energies.tolist() == energies


def test_files_of_one_name_are_told_apart_by_their_folders(run):
    for folder, file in ("cis", "h2.xyz"), ("trans", "long.xyz"):
        os.mkdir(folder)
        shutil.copy(file, f"{folder}/opt.xyz")
    line = "solve cis/opt.xyz trans/opt.xyz ./trans/opt.xyz --states 2 --molden {name}.molden"
    status, out, _ = run(f"{line} --csv -")
    assert (status, len(rows_of(out))) == (0, 4)
    assert {path.name for path in Path().glob("*.molden")} == {
        f"{name}-opt{part}.molden" for name in ("cis", "trans") for part in ("", ".nto1")
    }


def test_a_pattern_that_matches_one_file_still_names_its_outputs(run):
    assert run("solve h2.xyz --plot {name}.svg --csv {name}.csv --verbose").status == 0
    assert Path("h2.svg").exists()
    assert Path("h2.csv").read_text().startswith("state,")


@pytest.mark.parametrize(
    ("change", "kept"),
    [
        (raising(KeyboardInterrupt), ["h2"]),
        (lambda spectrum: replace(spectrum, stopped="interrupted"), ["h2", "long"]),
    ],
)
def test_ctrl_c_keeps_what_is_finished_and_starts_no_further_file(run, second_solve, change, kept):
    second_solve(change)
    status, out, err = run("solve h2.xyz long.xyz lih.xyz --csv all.csv --json {name}.json")
    assert (status, err) == (1, "error: interrupted\n")
    assert out.count("NO RESULT") == 3 - len(kept)
    assert sorted(path.stem for path in Path().glob("*.json")) == kept
    rows = rows_of(Path("all.csv").read_text())
    assert {row["file"] for row in rows if row["energy"]} == {f"{name}.xyz" for name in kept}


def test_a_finished_file_is_on_the_disk_while_the_next_is_solved(run, second_solve):
    seen = []
    second_solve(lambda s: seen.extend(rows_of(Path("all.csv").read_text())) or s)
    assert run("solve h2.xyz long.xyz --states 1 --csv all.csv").status == 0
    assert [(row["file"], bool(row["energy"])) for row in seen] == [
        ("h2.xyz", True),
        ("long.xyz", False),
    ]


@pytest.mark.parametrize(
    ("change", "last", "expected"),
    [
        (lambda spectrum: replace(spectrum, stopped="a cap"), "job.gjf", 3),
        (lambda spectrum: replace(spectrum, stopped="a cap"), "bad.xyz", 2),
        (raising(SCFError("no SCF")), "bad.xyz", 1),
        (raising(MemoryError), "job.gjf", 1),
    ],
)
def test_the_status_is_the_worst(run, second_solve, change, last, expected):
    second_solve(change)
    assert run(f"solve h2.xyz long.xyz {last} --states 1").status == expected


def test_a_run_without_any_result_leaves_an_earlier_csv(run):
    run("solve h2.xyz long.xyz --states 1 --csv all.csv")
    before = Path("all.csv").read_text()
    assert run("solve h2.xyz long.xyz --basis nonsense --csv all.csv")[:2] == (2, "")
    assert Path("all.csv").read_text() == before


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--json all.json", "{name}.json"),
        ("--json -", "{name}"),
        ("--plot all.png", "{name}.png"),
        ("--molden all.molden", "{name}.molden"),
        ("--backend fake_manila", "one molecule"),
        ("--method sqd --samples h2.xyz", "one molecule"),
        ("--csv long.xyz", "cannot write long.xyz"),
        ("empty --csv empty", "overwrite the input"),
        ("empty --csv link", "overwrite the input"),
        ("--json {name}.out --csv long.out", "--csv"),
        ("--json missing/{name}.json", "directory"),
    ],
)
def test_what_cannot_work_is_refused_before_any_work(run, monkeypatch, flags, cause):
    monkeypatch.setattr("pyscf.scf.hf.kernel", pytest.fail)
    Path("empty").touch()
    os.link("empty", "link")
    status, out, err = run(f"solve h2.xyz long.xyz {flags}")
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err


def test_a_geometry_without_its_quotes_is_one_error(run):
    status, _, err = run("solve H 0 0 0")
    assert (status, err.count("\n"), "quotes" in err) == (2, 1, True)
