"""A journal of every format opens whole, with no solver. These tests stay for good."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from qiskit_excited import Journal
from test.helpers import exact
from test.release.journals import replayed
from test.release.write_journal_2 import on_device
from test.runtime.examples import distance_from_noiseless

DATA = Path(__file__).parent / "data"
FORMAT_2 = DATA / "format_2.journal"


@pytest.mark.parametrize(
    "path", sorted({*DATA.rglob("*.journal")} - {FORMAT_2}), ids=lambda path: path.stem
)
def test_format_1_opens_whole(path):
    header, *records = map(json.loads, path.read_text().splitlines())
    journal = Journal.open(path)
    assert (journal.backend, journal.seed) == (header["identity"]["backend"], 1)
    assert (journal.format_version, journal.spectrum) == (1, None)
    assert [job.id for job in journal.jobs] == [each["id"] for each in records if "id" in each]
    shots = [each["shots"] for each in records if "shots" in each]
    assert [sum(sum(counts.values()) for counts in job.counts) for job in journal.jobs] == shots
    assert {job.circuits for job in journal.jobs} == {None}
    assert journal.jobs[-1].id in str(journal)


def test_format_2_holds_circuits_counts_and_the_spectrum():
    journal = Journal.open(FORMAT_2)
    np.testing.assert_allclose(journal.spectrum.energies, exact("h2", 2), atol=0.03)
    assert [state.irrep for state in journal.spectrum.states] == ["Ag", "B1u"]
    for job in journal.jobs:
        assert job.date.year == 2027
        for circuit, counts in zip(job.circuits, job.counts, strict=True):
            assert distance_from_noiseless(circuit, counts) < 0.15


def test_format_2_replays_or_is_left_alone(tmp_path, monkeypatch):
    spectrum = replayed(FORMAT_2, on_device, tmp_path, monkeypatch, refusal="different run")
    if spectrum is not None:
        stored = Journal.open(FORMAT_2).spectrum
        np.testing.assert_allclose(spectrum.energies, stored.energies, atol=1e-3)
        assert re.search(r"replay.*2027-01-02", " ".join(spectrum.run["notes"]))
