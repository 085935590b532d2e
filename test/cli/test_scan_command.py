import csv
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from qiskit_excited import Scan, scan
from qiskit_excited.molecules import frames
from qiskit_excited.workflows.scans.record import ScanRecord
from qiskit_excited.workflows.solve import spectrum_of
from test.chemistry.references import EV
from test.helpers import chain, full_ci

STRETCH = "scan h2.xyz --stretch 1,2,0.5,2.5,5"


def test_stretch_gives_table_and_files(run):
    status, out, err = run(f"{STRETCH} --exact --verbose --json a.json --csv a.csv --plot a.svg")
    expected = np.array([full_ci(chain(2, length), 4)[0] for length in np.linspace(0.5, 2.5, 5)])
    assert (status, err) == (0, "")
    assert all(f"{energy:.6f}" in out for energy in expected.ravel())
    assert max(map(len, out.splitlines())) <= 80
    assert Scan.load("a.json").curves == pytest.approx(expected, abs=1e-7)
    rows = csv.DictReader(Path("a.csv").read_text().splitlines())
    assert [float(row["exact_energy"]) for row in rows] == pytest.approx(expected.ravel(), abs=1e-7)
    assert "Bond 1-2 (angstrom)" in Path("a.svg").read_text()


def test_rerun_resumes_and_other_options_are_refused(run):
    first = run(f"{STRETCH} --json a.json")
    document = json.loads(Path("a.json").read_text())
    note = "note: a.json has 5 of the 5 points already\n"
    assert run(f"{STRETCH} --json a.json") == (0, first.out, note)
    assert json.loads(saved := Path("a.json").read_text()) == document
    status, _, err = run(f"{STRETCH} --json a.json --states 2")
    assert (status, "other options" in err) == (2, True)
    assert Path("a.json").read_text() == saved


def test_a_bad_frame_is_reported_and_stops_no_other(run):
    Path("frames.xyz").write_text("".join(f"2\nr={r}\nH 0 0 0\nH 0 0 {r}\n" for r in (0.7, 0, 0.9)))
    status, out, err = run("scan frames.xyz --json -")
    document = json.loads(out)
    assert (status, err.count("\n"), err.startswith("warning: point 1 failed")) == (1, 1, True)
    assert [point["label"] for point in document["points"]] == ["r=0.7", "r=0.9"]
    assert [failure["index"] for failure in document["failures"]] == [1]
    assert run("scan frames.xyz --csv -").out.count("\n") == 1 + 4 + 1 + 4


def test_unconverged_state_gives_status_3(run):
    line = (
        "scan lih.xyz --stretch 1,2,1.5,1.6,2 --freeze-core --method vqd --ansatz uccsd --states 1"
    )
    status, _, err = run(f"{line} --tolerance 1e-30")
    assert (status, err.count("warning: point")) == (3, 2)


@pytest.mark.slow
def test_workers_give_the_serial_result(run):
    assert run(f"{STRETCH} --workers 1") == run(STRETCH)


def test_one_failed_output_loses_no_other(run):
    status, out, err = run(f"{STRETCH} --csv /dev/full --json a.json --plot a.svg")
    assert (status, "/dev/full" in err, "3B1u" in out or "3Σu+" in out) == (1, True, True)
    assert np.isfinite(Scan.load("a.json").curves).all()
    assert "<svg" in Path("a.svg").read_text()


def test_a_scan_of_another_input_leaves_the_file(run):
    run(f"{STRETCH} --json a.json")
    saved = Path("a.json").read_text()
    for other in "lih.xyz --stretch 1,2,0.5,2.5,5", "h2.xyz --stretch 1,2,0.5,2.6,5":
        for flags in "--json a.json", "--csv a.json", "--json a.json --backend fake_manila":
            assert run(f"scan {other} --basis sto-3g {flags}").status == 2
            assert Path("a.json").read_text() == saved


DEVICE = (
    "scan h2.xyz --basis sto-3g --stretch 1,2,0.7,0.9,3 --method qeom --train simulator "
    "--backend fake_manila --mitigation none --shots 500 --json a.json"
)


@pytest.fixture
def few_blocks(monkeypatch):
    monkeypatch.setattr("qiskit_excited.evaluation.planned.MIN_BLOCKS", 8)


@pytest.mark.slow
def test_a_finished_device_scan_keeps_its_points_under_any_journal_and_cap(run, few_blocks):
    run(f"{DEVICE} --journal first")
    first = Scan.load("a.json")
    for journal in "second", "second", "first":
        assert run(f"{DEVICE} --journal {journal} --max-shots 4000").status in (0, 3)
        assert Scan.load("a.json").curves == pytest.approx(first.curves, abs=1e-9)
        assert Scan.load("a.json").run["device"]["usage"]["jobs"] > 0


@pytest.mark.slow
def test_each_journal_replays_only_its_own_points(run, few_blocks, monkeypatch):
    add = ScanRecord.add

    def stopped_after(last, journal):
        def add_and_stop(record, index, solved):
            add(record, index, solved)
            if index == last:
                raise KeyboardInterrupt

        monkeypatch.setattr(ScanRecord, "add", add_and_stop)
        run(f"{DEVICE} --journal {journal}")
        result = Scan.load("a.json")
        usage = result.run["device"]["usage"]
        return result.curves, usage["jobs"] - usage["jobs_replayed"]

    _, per_point = stopped_after(0, "first")
    two, paid = stopped_after(1, "second")
    assert paid == per_point
    Path("second").rename("moved")
    three, paid = stopped_after(None, "moved")
    assert paid == per_point
    assert three[:2] == pytest.approx(two[:2], abs=1e-9)
    assert np.isfinite(three).all()


def test_the_table_counts_from_the_lowest_point_of_the_true_ground_state(run):
    status, out, _ = run(f"{STRETCH} --multiplicity 3 --json a.json --csv a.csv --plot a.svg")
    energies = np.array([full_ci(chain(2, length), 2)[0] for length in np.linspace(0.5, 2.5, 5)])
    rows = [line.split() for line in out.splitlines() if line[:1].isdigit()]
    relative = (energies - energies.min()) * EV
    assert np.array(rows, dtype=float)[:, 2:] == pytest.approx(relative, abs=6e-4)
    assert (status, len(out.splitlines())) == (0, 13)
    assert all(part in out for part in ("sto-3g", "(2e,2o)", "charge 0", "triplets"))
    rows = csv.DictReader(Path("a.csv").read_text().splitlines())
    gaps = [float(row["excitation_energy"]) for row in rows]
    assert gaps == pytest.approx(np.diff(energies).ravel(), abs=1e-7)
    assert str(Scan.load("a.json")) == out.rstrip()


def test_an_unchecked_state_gives_status_3(run, monkeypatch):
    def unchecked(*arguments, **options):
        spectrum = spectrum_of(*arguments, **options)
        return replace(spectrum, states=tuple(replace(s, checked=False) for s in spectrum.states))

    monkeypatch.setattr("qiskit_excited.workflows.scans.point.spectrum_of", unchecked)
    assert run(f"{STRETCH} --states 1").status == 3


@pytest.mark.parametrize(
    ("flags", "num_scfs"),
    [
        ("--basis cc-pvdz --active-space 14,24", 0),
        ("--basis auto --active-space 14,24", 0),
        ("--basis cc-pvtz --active-space 14,40 --method sqd", 0),
        ("--basis cc-pvdz --active-orbitals Ag=7,B1u=7,B2u=3,B3u=3,B2g=3,B3g=3", 1),
        ("--active-space 6,6 --multiplicity 7 --states 2", 2),
        ("--active-space 6,6 --irrep B2", 2),
    ],
)
def test_what_no_point_could_solve_is_refused_before_the_scfs(run, monkeypatch, flags, num_scfs):
    run_scf, calls = frames.hartree_fock, []
    monkeypatch.setattr(frames, "hartree_fock", lambda *a: calls.append(a) or run_scf(*a))
    status, _, err = run(f"scan --stretch 1,2,1.1,2,200 {flags}", "N 0 0 0; N 0 0 1.1")
    assert (status, err.count("error:"), len(calls)) == (2, 1, num_scfs)


@pytest.mark.slow
@pytest.mark.parametrize("size", [None, (2, 3)])
def test_without_a_basis_the_curves_are_those_of_the_real_molecule(run_as_typed, size):
    flags = f"--active-space {size[0]},{size[1]}" if size else ""
    line = f"scan h2.xyz --stretch 1,2,0.74,1,2 --states 2 --json a.json {flags}"
    assert run_as_typed(line).status == 0
    result = Scan.load("a.json")
    exact = np.array([full_ci(chain(2, r), 2, basis="aug-cc-pvdz")[0] for r in (0.74, 1)])
    assert np.diff(result.curves) * EV == pytest.approx(np.diff(exact) * EV, abs=0.15)
    for point in result.points:
        assert point.run["optimization"]["converged"]
        assert size is None or point.run["active_space"] == list(size)
    # Python takes the same recipe, and so goes on from the same file.
    options = {"stretch": (1, 2, 0.74, 1, 2), "active_space": size, "path": "a.json"}
    assert scan("h2.xyz", 2, **options).points == result.points
