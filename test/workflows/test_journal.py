"""`Journal`: a device's record, read with no account and no solver."""

import json
import os
from datetime import UTC, datetime

import numpy as np
import pytest
from qiskit import qpy
from qiskit.circuit.library import efficient_su2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_excited import InputError, Journal, RuntimeDevice, ShotBudgetError, solve
from test.helpers import molecule
from test.runtime.examples import distance_from_noiseless, measure, measured, noisy_backend, pair
from test.sampling.examples import lucj_circuit


def solved(path, name="h2", **settings):
    device = RuntimeDevice("fake_manila", shots=500, seed=1, journal=path, **settings)
    return solve(molecule(name), 2, method="qeom", train="simulator", estimator=device.estimator)


@pytest.mark.parametrize("seed", range(3))
def test_the_counts_are_those_of_the_circuits_beside_them(tmp_path, seed):
    circuit = efficient_su2(3, reps=1, entanglement="circular")
    points = np.random.default_rng(seed).uniform(-3, 3, (2, 1, circuit.num_parameters))
    device = RuntimeDevice(noisy_backend(), shots=20_000, seed=seed, journal=tmp_path / "j")
    measure(device, circuit, ["XYZ", "YZX"], points)
    device.sampler.run([(measured(circuit), points[0, 0])])
    estimated, sampled = Journal.open(device.journal).jobs
    assert [len(job.circuits) for job in (estimated, sampled)] == [2 * 2 * 3 + 1, 3]
    assert [each.count_ops()["cx"] for each in estimated.circuits[:3]] == [3, 9, 15]
    assert {each.metadata["basis"] for each in estimated.circuits} == {"XYZ", "YZX", "ZZZ"}
    for job in estimated, sampled:
        for each, counts in zip(job.circuits, job.counts, strict=True):
            assert distance_from_noiseless(each, counts) < 0.02


def test_a_ladder_keeps_its_physical_qubits_and_its_unread_ancilla(tmp_path):
    device = RuntimeDevice("fake_manila", seed=1, journal=tmp_path / "j")
    device.sampler.run([lucj_circuit(2, (1, 1))])
    (job,) = Journal.open(device.journal).jobs
    (circuit,), (counts,) = job.circuits, job.counts
    assert (circuit.num_qubits, circuit.num_clbits) == (5, 4)
    physical, target = circuit.metadata["physical_qubits"], FakeManilaV2().target
    for step in circuit.data:
        on = tuple(physical[circuit.find_bit(qubit).index] for qubit in step.qubits)
        assert target.instruction_supported(step.name, on)
    assert distance_from_noiseless(circuit, counts) < 0.35


def test_the_spectrum_is_stored_once_and_a_replay_says_its_date(tmp_path):
    path = tmp_path / "j"
    first = solved(path)
    stored, journal = path.read_bytes(), Journal.open(path)
    assert (journal.spectra, "replay" in first.run) == ((first,), False)
    assert abs((datetime.now(UTC) - journal.jobs[0].date).total_seconds()) < 600
    again = solved(path)
    assert (again.states, path.read_bytes()) == (first.states, stored)
    assert again.run["replay"]["jobs_replayed"] == len(journal.jobs)
    assert f"{journal.jobs[-1].date:%Y-%m-%d}" in str(again)

    path.write_bytes(stored[: stored.rindex(b'{"record": "spectrum"')])
    assert Journal.open(path).spectrum is None
    solved(path)
    assert Journal.open(path).spectrum.states == first.states


def test_each_solve_of_a_run_keeps_its_spectrum(tmp_path):
    device = RuntimeDevice("fake_manila", shots=500, journal=tmp_path / "j")
    options = {"method": "qeom", "train": "simulator", "estimator": device.estimator}
    spectra = tuple(solve(molecule("h2"), k, **options) for k in (2, 3))
    journal = Journal.open(device.journal)
    assert (journal.spectra, journal.spectrum) == (spectra, spectra[1])


def test_an_unfinished_run_opens_and_exports(tmp_path):
    path = tmp_path / "j"
    device = RuntimeDevice("fake_manila", shots=100, max_shots=900, journal=path)
    with pytest.raises(ShotBudgetError):
        [measure(device, pair(angle), "XX") for angle in range(3)]
    path.write_bytes(before := path.read_bytes()[:-30])
    journal = Journal.open(path)
    assert [job.counts is None for job in journal.jobs] == [False, True]
    journal.save(tmp_path / "all.json")
    journal.save_qpy(tmp_path / "all.qpy")
    jobs = json.loads((tmp_path / "all.json").read_text())["jobs"]
    assert [job["counts"] for job in jobs] == [job.counts for job in journal.jobs]
    assert [each["qasm"].count("\ncx ") for each in jobs[1]["circuits"]] == [1, 3, 5, 0]
    with (tmp_path / "all.qpy").open("rb") as file:
        assert qpy.load(file) == [*journal.jobs[0].circuits, *journal.jobs[1].circuits]
    for save in journal.save, journal.save_qpy:
        with pytest.raises(InputError):
            save(path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    "content", [None, b"", b"2\n\nH 0 0 0\n", b"\xff\xfe\n", b"[" * 10**5 + b"\n"], ids=range(5)
)
def test_another_file_is_refused(tmp_path, content):
    if content is not None:
        (tmp_path / "j").write_bytes(content)
    for path in tmp_path / "j", tmp_path, os.devnull:
        with pytest.raises(InputError, match="journal"):
            Journal.open(path)
