"""``qiskit-excited journal``."""

import json
import shutil
from pathlib import Path

import pytest

from qiskit_excited import Journal, Spectrum
from test.release.test_stored_journals import DATA, FORMAT_2
from test.runtime.stand_ins import no_network  # noqa: F401


def test_a_journal_is_shown_and_exported(run):
    journal = Journal.open(shutil.copy(FORMAT_2, "a"))
    status, out, _ = run("journal a --qpy a.qpy --spectrum s.json --json a.json")
    assert (status, Spectrum.load("s.json")) == (0, journal.spectrum)
    assert journal.jobs[0].id in out
    assert str(journal.spectrum) in out
    document = json.loads(run("journal a --json -").out)
    assert document == json.loads(Path("a.json").read_text())
    assert [job["counts"] for job in document["jobs"]] == [job.counts for job in journal.jobs]
    assert run("journal a --qpy a.qpy --spectrum s.json --json a.json").status == 0


@pytest.mark.parametrize(
    "line",
    [
        "missing",
        "h2.xyz",
        "a --json a",
        "a --json h2.xyz",
        "a --qpy x --json x",
        "old --qpy x",
        "old --spectrum x",
    ],
)
def test_a_refusal_changes_no_file(run, line):
    shutil.copy(FORMAT_2, "a")
    shutil.copy(DATA / "h2_qeom.journal", "old")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert run(f"journal {line}").status == 2
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
