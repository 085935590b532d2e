"""Every kind of object that a release has pickled opens whole. These tests stay for good."""

import os
import pickle
import pickletools
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_nature.second_q.mappers import JordanWignerMapper

from qiskit_excited import (
    ExcitedStatesError,
    InputError,
    Spectrum,
    SpectrumState,
    load_problem,
    scan,
    solve,
)
from qiskit_excited.results.pickles import load_pickle
from test.helpers import MAPPERS, chain, exact, full_ci, molecule, unrolled_cx
from test.release.write_more import H2, LIH, OPERATOR

DATA = Path(__file__).parent / "data"
RELEASES = {"0.1.0": DATA, "0.2.0": DATA / "0.2.0"}
of_each_release = pytest.mark.parametrize("release", RELEASES)


@cache
def stored(release="0.2.0"):
    return load_pickle(RELEASES[release] / "more.pickle")


def electronic_energies(count):
    return exact("h2", count) - molecule("h2").nuclear_repulsion_energy


def energies_of(circuits, mapper=None):
    hamiltonian = (mapper or JordanWignerMapper()).map(molecule("h2").hamiltonian.second_q_op())
    return [Statevector(circuit).expectation_value(hamiltonian) for circuit in circuits]


@pytest.mark.parametrize("path", sorted(DATA.rglob("*.pickle")), ids=lambda p: str(p)[-22:])
def test_what_is_opened_can_be_pickled_and_opened_again(path, tmp_path):
    first = load_pickle(path)
    (tmp_path / "new.pickle").write_bytes(pickle.dumps(first))
    assert type(load_pickle(tmp_path / "new.pickle")) is type(first)


@pytest.mark.parametrize("method", ["adapt-vqd", "vqd", "ssvqe", "projected", "cqe"])
def test_a_result_keeps_its_circuits(method):
    result = stored()["results"][method]
    mapper = MAPPERS["parity-reduced"](molecule("h2")) if method == "projected" else None
    np.testing.assert_allclose(result.eigenvalues, electronic_energies(4), atol=1e-6)
    np.testing.assert_allclose(energies_of(result.circuits, mapper), result.eigenvalues, atol=1e-6)
    assert result.num_two_qubit_gates.tolist() == [*map(unrolled_cx, result.circuits)]
    assert result.num_parameters.tolist() == [*map(len, result.optimal_points)]
    assert result.checked.all()
    with pytest.raises(ExcitedStatesError, match="no longer"):
        result.density_matrices(0)


def test_results_keep_the_fields_of_their_own_kind():
    results = stored()["results"]
    assert (results["cqe"].iterations[0] > 0, results["cqe"].two_qubit_gates[0]) == (True, 3)
    assert results["vqd"].cost_function_evals[0] > 0
    assert len(results["projected"].effective_eigenvalues) == 4
    for name in "qeom", "qse":
        assert results[name].irreps == ["Ag", "B1u", "B1u", "Ag"]
        gaps = (exact("h2", 4) - exact("h2", 4)[0])[1:]
        np.testing.assert_allclose(results[name].excitation_energies, gaps, atol=1e-6)


@of_each_release
def test_circuits_and_parameters_that_were_pickled_beside_their_result(release):
    result, circuits, parameters = stored(release)["used"]
    bound = map(lambda c, p: c.assign_parameters(p), result.optimal_circuits, parameters)
    for each in circuits, bound, result.circuits:
        np.testing.assert_allclose(energies_of(each), electronic_energies(4), atol=1e-6)


@of_each_release
def test_a_users_ansatz_and_operators(release):
    result = stored(release)["ansatz"]
    for circuit, energy, (z, _) in zip(
        result.circuits,
        result.eigenvalues,
        (each["z"] for each in result.aux_operators_evaluated),
        strict=True,
    ):
        state = Statevector(circuit)
        assert state.expectation_value(OPERATOR) == pytest.approx(energy)
        assert state.expectation_value(SparsePauliOp("ZI")) == pytest.approx(z, abs=1e-9)


@of_each_release
def test_qiskit_natures_result_frames_and_single_states(release):
    every = stored(release)
    np.testing.assert_allclose(every["nature"].total_energies, exact("h2", 2), atol=1e-6)
    np.testing.assert_allclose(
        energies_of(every["nature"].raw_result.circuits), electronic_energies(2), atol=1e-6
    )
    expected = [full_ci(chain(2, length), 2)[0] for length in (0.7, 0.8)]
    np.testing.assert_allclose(scan(every["frames"], 2).curves, expected, atol=1e-6)
    assert [(type(s), s.checked) for s in every["states"]] == [(SpectrumState, True)] * 2


@of_each_release
def test_what_a_device_measured(release):
    result, spectrum = stored(release)["device"], Spectrum.load(RELEASES[release] / "device.json")
    np.testing.assert_allclose(result.eigenvalues, electronic_energies(2), atol=0.1)
    assert result.eigenvalue_stds.all()
    assert "Device: fake_manila" in str(spectrum)


def test_a_planned_measurement():
    spectrum, result = stored()["planned"]
    np.testing.assert_allclose(energies_of(result.circuits), electronic_energies(2), atol=1e-6)
    assert result.eigenvalue_stds.tolist() == [state.energy_std for state in spectrum.states]
    assert "2 refitted circuits" in str(spectrum)
    assert {each.code for each in spectrum.diagnostics} == {"unclassified"}


@pytest.mark.filterwarnings("ignore::qiskit_excited.ExcitedStatesWarning")
def test_sqd_still_gives_its_samples_and_density_matrices():
    result, densities, counts = stored()["sqd"]
    assert result.counts == counts
    for new, old in zip(result.density_matrices(0, 2), densities, strict=True):
        np.testing.assert_allclose(new, old, atol=1e-12)
    expected = solve(load_problem(LIH, active_space=(2, 3)), 3).result.eigenvalues
    np.testing.assert_allclose(result.eigenvalues, expected, atol=1e-6)
    identity = stored()["sqd_spins"].transition_amplitudes(SparsePauliOp("III"))
    np.testing.assert_allclose(identity, np.eye(2), atol=1e-8)


def test_a_geometry_search_and_a_problem_with_its_own_basis():
    search = stored()["search"]
    assert search.converged
    assert "NEVPT2" in search.report(verbose=True)
    assert np.linalg.norm(np.diff(search.positions, axis=0)) == pytest.approx(0.75, abs=0.01)
    old, new = stored()["pyscf"], load_problem(H2, basis="6-31g")
    np.testing.assert_allclose(solve(old, 2).energies, solve(new, 2).energies, atol=1e-6)


@pytest.mark.parametrize("kind", ["problem", "spectrum", "scan", "search", "result", "sqd"])
def test_a_new_pickle_names_no_private_module(kind):
    made = {
        "problem": lambda: load_problem(H2),
        "spectrum": lambda: solve(molecule("h2"), 2),
        "scan": lambda: load_pickle(RELEASES["0.2.0"] / "scan.pickle"),
        "search": lambda: stored()["search"],
        "result": lambda: solve(molecule("h2"), 3).result,
        "sqd": lambda: stored()["sqd"][0],
    }
    words = [word for _, word, _ in pickletools.genops(pickle.dumps(made[kind]()))]
    assert not [word for word in words if str(word).startswith("qiskit_excited.")]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (pickle.dumps(os.getcwd), "getcwd"),
        (pickle.dumps(Path("a")), "pathlib"),
        (pickle.dumps(solve), "solve"),
        (pickle.dumps("text".upper), "upper"),
        ((DATA / "scan.pickle").read_bytes()[:900], "damaged"),
        (b"{}", "damaged"),
    ],
    ids=range(6),
)
def test_anything_else_is_refused(tmp_path, content, cause):
    (tmp_path / "other").write_bytes(content)
    with pytest.raises(InputError, match=f"other: .*{cause}"):
        load_pickle(tmp_path / "other")
