"""No output flag loses a file, and no failure reaches the user as a traceback."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from qiskit_excited import OptimizedGeometry, Scan, Spectrum
from test.reports.test_files import RELEASED

SOLVE = "solve h2.xyz --basis sto-3g --states 2"
SCAN = "scan h2.xyz --basis sto-3g --states 2 --stretch 1,2,0.7,0.8,2"
OPTIMIZE = "optimize h2.xyz --basis sto-3g --state 0"
FLAGS = {
    SOLVE: ("json", "csv", "plot", "plot-growth", "molden"),
    SCAN: ("json", "csv", "plot"),
    OPTIMIZE: ("json", "plot", "xyz", "trajectory"),
}
KEPT = {
    SOLVE: RELEASED / "0.2.0" / "spectrum.json",
    SCAN: RELEASED / "0.2.0" / "scan.json",
    OPTIMIZE: RELEASED / "geometry_1.json",
    "journal": RELEASED / "h2_vqd.journal",
    "geometry": Path("lih.xyz"),
}
has_full_device = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")


def in_a_process(line, before="", **streams):
    code = f"{before}\nfrom qiskit_excited.cli.main import main\nmain()"
    return subprocess.run([sys.executable, "-B", "-c", code, *line.split()], text=True, **streams)


@pytest.mark.parametrize(("line", "flag"), [(line, f) for line in FLAGS for f in FLAGS[line]])
def test_another_kind_of_file_is_refused_before_any_work(run, monkeypatch, line, flag):
    monkeypatch.setattr("pyscf.scf.hf.kernel", pytest.fail)
    for owner, original in KEPT.items():
        if (owner, flag) != (line, "json"):
            shutil.copy(original, "kept.svg")
            status, out, err = run(f"{line} --{flag} kept.svg")
            assert (status, out, "kept.svg" in err) == (2, "", True)
            assert Path("kept.svg").read_bytes() == original.read_bytes()


@pytest.mark.parametrize("line", [SOLVE + " --json", OPTIMIZE + " --xyz"])
def test_the_geometry_that_an_orca_input_names_is_kept(run, line):
    assert run(f"{OPTIMIZE} --xyz relaxed.xyz").status == 0
    relaxed = Path("relaxed.xyz").read_text()
    Path("job.inp").write_text("! HF\n* xyzfile 0 1 relaxed.xyz\n")
    assert run(line.replace("h2.xyz", "job.inp"), "relaxed.xyz").status == 2
    assert Path("relaxed.xyz").read_text() == relaxed


def test_an_earlier_molden_file_that_is_the_input_is_kept(run):
    assert run("solve h2.xyz --basis sto-3g --molden a.molden").status == 0
    shutil.copy("a.molden", "a.nto7.molden")
    for source in "a.molden", "a.nto7.molden":
        assert run(f"solve {source} --molden a.molden").status == 2
        assert Path(source).exists()


@has_full_device
@pytest.mark.parametrize(
    ("line", "kind"),
    [
        (f"{SOLVE} --csv", Spectrum),
        (f"{SCAN} --csv", Scan),
        (f"{OPTIMIZE} --xyz", OptimizedGeometry),
    ],
)
def test_one_failed_output_loses_no_other(run, line, kind):
    status, out, err = run(f"{line} /dev/full --json keep.json --plot keep.svg")
    assert (status, err.count("error:"), "/dev/full" in err) == (1, 1, True)
    assert (bool(out), bool(kind.load("keep.json"))) == (True, True)
    assert "<svg" in Path("keep.svg").read_text()


@has_full_device
@pytest.mark.parametrize("line", FLAGS)
def test_the_result_is_printed_when_no_file_can_be_written(run, line):
    status, out, err = run(f"{line} --json /dev/full")
    assert (status, "/dev/full" in err, out) == (1, True, run(line).out)


def test_a_plot_that_fails_loses_no_other_output(run, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: 1 / 0)
    status, _, err = run(f"{SOLVE} --plot a.png --molden a.molden")
    assert (status, "a.png" in err, Path("a.nto1.molden").exists()) == (1, True, True)


def test_several_outputs_may_be_thrown_away(run):
    assert run(f"{SOLVE} --json /dev/null --csv /dev/null --molden /dev/null").status == 0


@pytest.mark.parametrize("path", ["/proc/a.json", "a" * 300])
def test_a_path_at_which_no_file_can_be_made_is_refused_first(run, path):
    status, out, err = run(f"solve missing.xyz --json {path}")
    assert (status, out, "cannot write" in err) == (2, "", True)


def test_h_functions_are_refused_for_a_molden_file_before_the_solve(run, monkeypatch):
    monkeypatch.setattr("qiskit_excited.workflows.solve.spectrum_of", pytest.fail)
    status, _, err = run("solve Ne --basis cc-pv5z --active-space 2,2 --molden ne.molden")
    assert (status, "h functions" in err) == (2, True)


@pytest.mark.slow
def test_standard_output_takes_a_file_also_when_it_is_redirected(run):
    with open("log", "w") as log:
        assert in_a_process(f"{SOLVE} --json /dev/stdout", stdout=log).returncode == 0
    table, brace, rest = Path("log").read_text().partition("{")
    assert (bool(table), len(json.loads(brace + rest)["states"])) == (True, 2)


@pytest.mark.slow
def test_a_search_needs_no_room_on_any_disk(run):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (512, 512))"
    model = "--basis sto-3g --active-space 2,2 --optimize-orbitals --correction nevpt2"
    line = f"optimize lih.xyz {model} --state 1 --multiplicity 1 --json big.json --xyz small.xyz"
    done = in_a_process(line, limit, capture_output=True)
    assert (done.returncode, "big.json" in done.stderr, "Emission" in done.stdout) == (
        1,
        True,
        True,
    )
    assert "NOT CONVERGED" not in Path("small.xyz").read_text()


@pytest.mark.slow
def test_integrals_that_need_a_full_disk_are_refused_and_crash_nothing(run, monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=100))
    fitted = "aug-cc-pvqz"  # 126 functions, whose integrals are kept on disk
    status, _, err = run(f"solve lih.xyz --basis {fitted} --active-space 2,2 --correction nevpt2")
    assert (status, "PYSCF_TMPDIR" in err) == (1, True)


@pytest.mark.parametrize("line", [*FLAGS, "orbitals h2.xyz"])
def test_a_librarys_exception_is_one_line_unless_more_is_asked_for(run, monkeypatch, line):
    def fail(*_, **__):
        raise ZeroDivisionError("first line\nsecond line")

    monkeypatch.setattr("pyscf.scf.hf.kernel", fail)
    status, out, err = run(line)
    assert (status, out, err.count("\n"), "first line second line" in err) == (1, "", 1, True)
    assert "Traceback" in run(line, "--verbose").err
