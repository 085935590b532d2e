import csv
import json
from pathlib import Path

import numpy as np
import pytest

from qiskit_excited import Scan
from test.helpers import chain, full_ci

STRETCH = "scan h2.xyz --stretch 1,2,0.5,2.5,5"


def test_stretch_gives_table_and_files(run):
    status, out, err = run(f"{STRETCH} --exact --json a.json --csv a.csv --plot a.svg")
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
    saved = Path("a.json").read_text()
    note = "note: a.json has 5 of the 5 points already\n"
    assert run(f"{STRETCH} --json a.json") == (0, first.out, note)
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
    assert (status, err.count("did not converge")) == (3, 2)


@pytest.mark.slow
def test_workers_give_the_serial_result(run):
    assert run(f"{STRETCH} --workers 1") == run(STRETCH)
