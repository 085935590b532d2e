"""What a release has stored must open in every later release. These tests stay for good."""

import json
import pickle
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp, Statevector

from qiskit_excited import (
    OptimizedGeometry,
    Scan,
    Spectrum,
    load_problem,
    optimize_geometry,
    solve,
)
from qiskit_excited.results.pickles import load_pickle
from test.helpers import MAPPERS, chain, exact, full_ci, molecule, unrolled_cx
from test.release.journals import replayed
from test.release.write_files import METHODS, RUNS, SCAN_LENGTHS, on_device

DATA = Path(__file__).parent / "data"
RECORDED = json.loads((DATA / "journals.json").read_text())


def unpickled(name):
    return load_pickle(DATA / f"{name}.pickle")


def test_a_pickled_problem_can_be_solved():
    spectrum = solve(unpickled("problem"), 3)
    np.testing.assert_allclose(spectrum.energies, exact("lih", 3), atol=1e-6)
    assert [(s.multiplicity, s.irrep) for s in spectrum.states] == [(1, "A1"), (3, "A1"), (1, "A1")]
    assert spectrum.states[2].oscillator_strength > 0.01


def test_a_pickled_spectrum_can_be_printed_saved_and_plotted(tmp_path):
    spectrum = unpickled("spectrum")
    np.testing.assert_allclose(spectrum.energies, exact("h2", 4), atol=1e-6)
    assert "3B1u" in str(spectrum)
    spectrum.save(tmp_path / "h2.json")
    assert Spectrum.load(tmp_path / "h2.json") == spectrum
    spectrum.plot(tmp_path / "h2.svg")
    assert "<svg" in (tmp_path / "h2.svg").read_text()


def test_a_pickled_scan_can_be_printed_saved_and_plotted(tmp_path):
    scan = unpickled("scan")
    expected = [full_ci(chain(2, length), 3)[0] for length in SCAN_LENGTHS]
    np.testing.assert_allclose(scan.curves, expected, atol=1e-6)
    assert "3B1u" in str(scan)
    scan.save(tmp_path / "h2.json")
    np.testing.assert_array_equal(Scan.load(tmp_path / "h2.json").curves, scan.curves)
    scan.save_csv(tmp_path / "h2.csv")
    assert len((tmp_path / "h2.csv").read_text().splitlines()) > len(SCAN_LENGTHS)
    scan.plot(tmp_path / "h2.svg")
    assert "<svg" in (tmp_path / "h2.svg").read_text()


@pytest.mark.parametrize("method", METHODS)
def test_a_pickled_result_keeps_its_states(method):
    problem, result = molecule("h2"), unpickled("results")[method]
    energies = exact("h2", 4) - problem.nuclear_repulsion_energy
    np.testing.assert_allclose(result.eigenvalues, energies, atol=1e-6)
    assert "eigenvalues" in str(pickle.loads(pickle.dumps(result)))
    if method in ("qeom", "qse"):
        assert result.irreps == ["Ag", "B1u", "B1u", "Ag"]
        np.testing.assert_allclose(result.excitation_energies, energies[1:] - energies[0])
        return
    mapper = MAPPERS["parity-reduced" if method == "projected" else "jordan-wigner"](problem)
    hamiltonian = mapper.map(problem.hamiltonian.second_q_op())
    found = [Statevector(circuit).expectation_value(hamiltonian) for circuit in result.circuits]
    np.testing.assert_allclose(found, energies, atol=1e-6)


def test_pickled_results_count_their_gates():
    results = unpickled("results")
    for name in "adapt-vqd", "user_ansatz":
        gates = list(map(unrolled_cx, results[name].circuits))
        assert results[name].num_two_qubit_gates.tolist() == gates
    assert results["qeom"].num_parameters is None


def test_pickled_results_keep_the_fields_of_their_own_kind():
    results = unpickled("results")
    assert results["cqe"].iterations[0] > 0
    circuit = results["user_ansatz"].optimal_circuits[0]
    state = Statevector(circuit.assign_parameters(results["user_ansatz"].optimal_parameters[0]))
    energy = state.expectation_value(SparsePauliOp(["ZZ", "XI", "IX"]))
    assert energy == pytest.approx(-np.sqrt(5), abs=1e-6)
    np.testing.assert_allclose(results["nature"].total_energies, exact("h2", 4), atol=1e-6)


@pytest.mark.parametrize("name", RUNS)
def test_a_journal_replays_or_names_the_release_that_resumes_it(name, tmp_path, monkeypatch):
    energies = replayed(DATA / f"{name}.journal", partial(on_device, name), tmp_path, monkeypatch)
    if energies is not None:
        np.testing.assert_allclose(energies, RECORDED[name]["energies"], atol=1e-3)


def test_a_geometry_search_of_format_1_opens_and_resumes(tmp_path):
    path = shutil.copy(DATA / "geometry_1.json", tmp_path)
    stored = OptimizedGeometry.load(path)
    assert (len(stored.steps), "NOT CONVERGED" in str(stored)) == (3, True)
    resumed = optimize_geometry(load_problem("H 0 0 0; H 0 0 0.9"), 0, path=path)
    assert resumed.steps[:3] == stored.steps
    assert np.linalg.norm(np.diff(resumed.positions, axis=0)) == pytest.approx(0.7349, abs=2e-4)
