"""Saving, replaying and refusing a journal."""

import dataclasses
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from qiskit.circuit.library import RZXGate
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.noise import coherent_unitary_error

from qiskit_excited import DeviceError, InputError, RuntimeDevice, ShotBudgetError
from qiskit_excited.runtime.records import Counts, Result, read_journal, to_line
from qiskit_excited.runtime.service import programs
from qiskit_excited.sampling.counts import Tally
from test.runtime.examples import measure, measured, noisy_backend, pair
from test.runtime.journal.descent import descend

HERE = Path(__file__).parent


@pytest.fixture
def journal(tmp_path):
    return tmp_path / "run.journal"


def run(journal, calls=2, angle=1.0, fixed=0.3, coefficient=0.5, pauli="XX", **options):
    defaults = {"backend": "fake_manila", "mitigation": "readout", "shots": 1000, "seed": 1}
    circuit = pair()
    circuit.rz(fixed, 0)
    observable = SparsePauliOp([pauli, "ZI"], [coefficient, 1])
    with RuntimeDevice(journal=journal, **defaults | options) as device:
        values = [float(measure(device, circuit, observable, [angle]).evs) for _ in range(calls)]
    return values, device


def forbid_jobs(monkeypatch):
    monkeypatch.setattr(programs, "submit", lambda *_, **__: pytest.fail("A job was sent."))


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
@pytest.mark.slow
def test_a_killed_run_ends_exactly_as_an_unbroken_one(journal):
    command = [sys.executable, str(HERE / "descent.py"), str(journal), "2"]
    assert subprocess.run(command, check=False).returncode == -signal.SIGKILL
    assert json.loads(journal.read_text().splitlines()[-1])["record"] == "sent"
    resumed, usage = descend(journal)
    unbroken, unbroken_usage = descend(None)
    assert resumed == unbroken
    assert usage == dataclasses.replace(unbroken_usage, jobs_replayed=2)


def test_a_version_1_journal_opens(journal, monkeypatch):
    shutil.copy(HERE / "data" / "version_1.journal", journal)
    forbid_jobs(monkeypatch)
    with RuntimeDevice("fake_manila", shots=1000, journal=journal, label={"run": 1}) as device:
        data = measure(device, pair(), ["ZI", "XX"], [1.0])
        bits = device.sampler.run([(measured(pair()), [1.0])]).result()[0].data.meas
    assert data.evs == pytest.approx([0.530334015, 0.8624646893], abs=1e-9)
    assert data.evs == pytest.approx([np.cos(1.0), np.sin(1.0)], abs=0.1)
    assert bits.get_counts() == {"00": 716, "01": 23, "10": 15, "11": 246}


@pytest.mark.parametrize(("lines", "angle"), [(7, 1.0), (6, 1.0), (4, 1.0), (1, 1.0), (7, 0.9)])
def test_a_version_1_journal_is_never_extended(journal, monkeypatch, lines, angle):
    stored = (HERE / "data" / "version_1.journal").read_bytes()
    journal.write_bytes(before := b"".join(stored.splitlines(keepends=True)[:lines]))
    forbid_jobs(monkeypatch)

    def longer_run():
        with RuntimeDevice("fake_manila", shots=1000, journal=journal, label={"run": 1}) as device:
            measure(device, pair(), ["ZI", "XX"], [angle])
            device.sampler.run([(measured(pair()), [1.0])])
            measure(device, pair(), "ZZ", [0.5])

    with pytest.raises(InputError, match=r"Release 0\.2\.0"):
        longer_run()
    assert journal.read_bytes() == before


def test_a_drawn_seed_is_kept(journal):
    _, first = run(journal, calls=1, seed=None)
    values, second = run(journal, seed=None)
    assert second.seed == first.seed
    assert values == run(None, seed=first.seed)[0]


def test_a_replay_gives_the_same_error_bars_to_the_last_bit(journal):
    # Under a coherent error the error bars come from the scatter between twirling randomisations.
    error = coherent_unitary_error(RZXGate(0.3).to_matrix())
    backend = noisy_backend(flips=[(0.01, 0.05), (0.04, 0.06)], cx_error=error)

    def results():
        with RuntimeDevice(backend, shots=100_000, seed=1, journal=journal) as device:
            data = measure(
                device, pair(), [["XX"], ["YY"], ["ZI"]], np.linspace(0.2, 2, 8)[:, None]
            )
        return data.evs.tolist(), data.stds.tolist(), device.usage.jobs_replayed

    evs, stds, _ = results()
    assert results() == (evs, stds, 1)


@pytest.mark.parametrize("wires", [2, 12])
def test_a_tally_read_from_the_journal_is_laid_out_as_a_fresh_one(wires, journal):
    fresh = Tally.of_bits(np.random.default_rng(1).random((4, 100, wires)) < 0.5)
    run(journal, calls=1)
    counts = Counts(outcomes=fresh.outcomes, counts=fresh.counts)
    journal.write_bytes(journal.read_bytes() + to_line(Result(job=0, tallies=[counts])))
    (read,) = read_journal(journal).entries[0].tallies
    for ours, theirs in ((fresh.outcomes, read.outcomes), (fresh.counts, read.counts)):
        assert (ours.dtype, ours.strides) == (theirs.dtype, theirs.strides)
        assert np.array_equal(ours, theirs)


def test_rounding_noise_is_replayed(journal, monkeypatch):
    values, _ = run(journal, label={"atoms": ("H", "H")})
    forbid_jobs(monkeypatch)
    noisy = {"angle": 1 + 2e-8, "fixed": 0.3 - 2e-8, "coefficient": 0.5 + 2e-8}
    replayed, device = run(journal, label={"atoms": ("H", "H")}, **noisy)
    assert replayed == pytest.approx(values, abs=1e-7)
    assert device.usage.jobs_replayed == 2


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"label": {"basis": "6-31g"}}, "its basis is 'sto-3g', not '6-31g'"),
        ({"label": None}, "its label"),
        ({"shots": 2000}, "its shots is 1000, not 2000"),
        ({"mitigation": "zne"}, "its mitigation"),
        ({"noise_factors": (1, 3)}, "its noise_factors"),
        ({"extrapolator": "exponential"}, "its extrapolator"),
        ({"seed": 2}, "its seed"),
        ({"backend": "fake_lima"}, "its backend"),
        ({"angle": 1.00001}, "its job 0"),
        ({"fixed": 0.30001}, "its job 0"),
        ({"coefficient": 0.50001}, "its job 0"),
        ({"pauli": "YY"}, "its job 0"),
    ],
)
def test_another_run_is_refused_and_changes_nothing(journal, monkeypatch, change, reason):
    options = {"calls": 1, "label": {"basis": "sto-3g"} if "job" not in reason else None}
    run(journal, **options)
    journal.write_bytes(before := journal.read_bytes() + b'{"record": "pla')
    forbid_jobs(monkeypatch)
    with pytest.raises(InputError, match=f"different run: {reason}"):
        run(journal, **options | change)
    assert journal.read_bytes() == before


def test_a_run_stopped_by_its_budget_goes_on_under_a_larger_one(journal):
    for _ in range(2):
        with pytest.raises(ShotBudgetError):
            run(journal, max_shots=5000)
    values, device = run(journal, max_shots=6000, mode="batch")
    assert values == run(None)[0]
    assert device.usage.jobs_replayed == 1


@pytest.mark.parametrize(("line", "ending"), [(0, b""), (4, b""), (5, b""), (6, b""), (6, b"\0\n")])
def test_a_torn_last_record_is_survived(journal, line, ending):
    values, _ = run(journal)
    lines = journal.read_bytes().splitlines(keepends=True)
    journal.write_bytes(b"".join(lines[:line]) + lines[line][:25] + ending)
    assert run(journal)[0] == values
    assert run(journal)[1].usage.jobs_replayed == 2


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text.replace('"planned"', '"plan', 1), "damaged at line 2"),
        (lambda text: text.replace('"counts": "eJ', '"counts": "eK', 1), "damaged at line 4"),
        (lambda text: text.replace('"format_version": 2', '"format_version": 3'), "version 3"),
        (lambda text: "2\nhydrogen\n", "not a qiskit-excited journal"),
        (lambda text: '{"states": []}', "not a qiskit-excited journal"),
        (lambda text: "[1]\n", "not a qiskit-excited journal"),
    ],
)
def test_a_damaged_or_foreign_file_is_refused_and_left_alone(journal, damage, message):
    run(journal)
    journal.write_text(before := damage(journal.read_text()))
    with pytest.raises(InputError, match=message):
        run(journal)
    assert journal.read_text() == before


def test_a_path_that_cannot_be_written_is_refused_at_once(tmp_path):
    for path in (tmp_path, tmp_path / "missing" / "run.journal"):
        with pytest.raises(InputError, match="Cannot use the journal"):
            RuntimeDevice("fake_manila", journal=path)


def test_two_runs_cannot_share_a_journal(journal):
    first, second = (RuntimeDevice("fake_manila", journal=journal) for _ in range(2))
    measure(first, pair(1.0), "ZZ")
    with pytest.raises(DeviceError, match="Another run is writing"):
        measure(second, pair(1.0), "ZZ")


def test_each_record_is_synced_as_it_is_written(journal, monkeypatch):
    lines_on_disk = []
    monkeypatch.setattr(
        os, "fsync", lambda _: lines_on_disk.append(journal.read_text().count("\n"))
    )
    run(journal, calls=1)
    assert sorted(set(lines_on_disk)) == [1, 2, 3, 4]
