import json
from pathlib import Path

import pytest

from qiskit_excited import Scan, Spectrum
from test.helpers import exact

pytestmark = pytest.mark.slow
QEOM = "solve h2.xyz --method qeom --backend fake_fez --train device --shots 100000"


def test_qeom_with_zne_gives_the_gaps(run):
    status, out, err = run(f"{QEOM} --seed 1 --json a.json --verbose")
    spectrum, roots = Spectrum.load("a.json"), exact("h2", 4)
    assert (status, err) == (0, "")
    assert [s.excitation_energy for s in spectrum.states] == pytest.approx(
        roots - roots[0], abs=1.6e-3
    )
    device = spectrum.run["device"]
    assert (device["backend"], device["mitigation"], device["shots"]) == ("fake_fez", "zne", 100000)
    assert f"{device['usage']['shots']:,} shots" in out
    for state in spectrum.states:
        assert f"{state.energy:.5f} +/- {state.energy_std:.5f}" in out
        assert f"{state.unmitigated_energy:.5f}" in out
    assert max(map(len, out.splitlines())) <= 80


def test_dry_run_counts_and_writes_nothing(run):
    status, out, _ = run(f"{QEOM} --seed 1 --dry-run --journal j --json a.json")
    usage = json.loads(run(f"{QEOM} --seed 1 --dry-run --json -").out)["run"]["device"]["usage"]
    assert status == 0
    assert f"Shots                  {usage['shots']:,}\n" in out
    assert sorted(path.name for path in Path().iterdir()) == ["h2.xyz", "lih.xyz"]


def test_budget_stops_with_status_3_and_the_journal_goes_on(run):
    line = "solve h2.xyz --method vqd --backend fake_manila --mitigation readout --json -"
    line += " --train device"
    whole = json.loads(run(f"{line} --seed 2").out)
    budget = whole["run"]["device"]["usage"]["shots"] // 2
    status, out, _ = run(f"{line} --seed 2 --journal j --max-shots {budget}")
    assert (status, "max_shots" in json.loads(out)["stopped"]) == (3, True)
    resumed = json.loads(run(f"{line} --seed 2 --journal j").out)
    assert resumed["states"] == whole["states"]
    assert resumed["run"]["device"]["usage"]["jobs_replayed"] > 0


def test_journal_knows_the_input_by_its_content(run):
    first = json.loads(run(f"{QEOM} --journal j --json -").out)
    Path("h2.xyz").rename("moved.xyz")
    moved = QEOM.replace("h2.xyz", "moved.xyz")
    assert json.loads(run(f"{moved} --journal j --json -").out)["states"] == first["states"]
    Path("moved.xyz").write_text("H 0 0 0\nH 0 0 0.8\n")
    status, _, err = run(f"{moved} --journal j")
    assert (status, err.count("\n")) == (2, 1)


def test_scan_stops_at_the_budget_and_goes_on(run):
    line = "scan h2.xyz --stretch 1,2,0.7,0.9,2 --method qeom --backend fake_manila --train device"
    run(f"{line} --json whole.json")
    whole = Scan.load("whole.json")
    budget = whole.run["device"]["usage"]["shots"] * 3 // 4
    assert run(f"{line} --json a.json --journal j --max-shots {budget}").status == 3
    assert [point is None for point in Scan.load("a.json").points] == [False, True]
    assert run(f"{line} --json a.json --journal j").status == 0
    assert Scan.load("a.json").curves.tolist() == whole.curves.tolist()
    assert run(f"{line} --json a.json --shots 500").status == 2
