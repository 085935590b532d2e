"""What release 0.2.0 has stored must open in every later release. These tests stay for good."""

import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from qiskit_excited import Scan, Spectrum, load_problems, scan, solve
from qiskit_excited.results.pickles import load_pickle
from test.helpers import full_ci
from test.release.journals import replayed
from test.release.write_files import LIH
from test.release.write_files_0_2 import JOURNALS, on_device

DATA = Path(__file__).parent / "data" / "0.2.0"


def unpickled(name):
    return load_pickle(DATA / f"{name}.pickle")


def test_a_spectrum_opens_whole_from_json_and_from_a_pickle():
    spectrum = Spectrum.load(DATA / "spectrum.json")
    assert spectrum == unpickled("spectrum")
    # With only lithium's core outside it, the space gives nearly the frozen-core FCI.
    np.testing.assert_allclose(spectrum.energies, full_ci(LIH, 3, frozen=1)[0], atol=1e-3)
    assert [state.term for state in spectrum.states] == ["1Σ+", "3Σ+", "1Σ+"]
    last = spectrum.states[2]
    assert all([spectrum.orbitals, spectrum.couplings, last.nuclear_gradient, last.growth])
    assert "Assignment" in spectrum.report(verbose=True)


def test_a_pickled_problem_keeps_its_screening_and_can_be_solved():
    problem = unpickled("problem")
    assert problem.orbital_info.screened
    np.testing.assert_allclose(solve(problem, 3).energies, full_ci(LIH, 3, frozen=1)[0], atol=1e-6)


def test_a_scan_opens_and_resumes_without_solving(tmp_path):
    path = shutil.copy(DATA / "scan.json", tmp_path)
    stored = Scan.load(path)
    assert stored.points == unpickled("scan").points
    frames = load_problems(LIH, stretch=(1, 2, 1.5, 1.7, 2), active_space=(2, 2))
    # A point that was solved again would differ in its time and its versions.
    assert scan(frames, 2, optimize_orbitals=True, path=path).points == stored.points


@pytest.mark.parametrize("name", JOURNALS)
def test_a_journal_replays_or_names_the_release_that_resumes_it(name, tmp_path, monkeypatch):
    spectrum = replayed(DATA / f"{name}.journal", partial(on_device, name), tmp_path, monkeypatch)
    if spectrum is not None:
        first = Spectrum.load(DATA / f"{name}.json")
        np.testing.assert_allclose(spectrum.energies, first.energies, atol=1e-3)
