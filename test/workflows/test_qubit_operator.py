"""`solve` on a bare qubit operator, against dense algebra."""

import numpy as np
import pytest
from qiskit.circuit.library import real_amplitudes
from qiskit.quantum_info import Operator, Pauli, SparseObservable, SparsePauliOp
from qiskit_algorithms.optimizers import SLSQP

from qiskit_excited import InputError, RuntimeDevice, Spectrum, solve

H2 = SparsePauliOp(["II", "IZ", "ZI", "ZZ", "XX"], [-1.052373, 0.397937, -0.397937, -0.01128, 0.18])
ROOTS = np.linalg.eigvalsh(H2.to_matrix())[:3]


@pytest.mark.parametrize("method", ["adapt-vqd", "vqd", "ssvqe", "projected", "cqe"])
def test_each_variational_method_finds_the_lowest_roots(method):
    assert solve(H2, 3, method=method).energies == pytest.approx(ROOTS, abs=1e-4)


@pytest.mark.parametrize("unit", [1e-9, 1e7])
def test_the_operator_keeps_its_own_unit(unit):
    assert solve(H2 * unit, 3).energies / unit == pytest.approx(ROOTS, abs=1e-6)


def test_every_kind_of_operator_is_taken():
    for operator in (Operator(H2), SparseObservable(H2)):
        assert solve(operator, 3).energies == pytest.approx(ROOTS, abs=1e-6)
    assert solve(Pauli("XY"), 3).energies == pytest.approx([-1, -1, 1], abs=1e-6)


def test_the_spectrum_prints_saves_and_plots(tmp_path):
    spectrum = solve(H2, 3)
    assert str(spectrum).startswith("Qubit operator, adapt-vqd")
    assert "(Ha)" not in str(spectrum)
    assert spectrum.run["options"]["mapper"] is None
    spectrum.save(tmp_path / "a.json")
    assert Spectrum.load(tmp_path / "a.json") == spectrum
    assert "unit" in spectrum.plot(tmp_path / "a.svg").axes[0].get_ylabel()


def test_a_users_ansatz_is_trained_here_and_measured_on_a_device():
    own = {"method": "vqd", "ansatz": real_amplitudes(2, reps=1), "optimizer": SLSQP()}
    with RuntimeDevice("fake_manila", seed=1, max_minutes=10) as device:
        spectrum = solve(
            H2, 3, train="simulator", target_error=2e-3, estimator=device.estimator, **own
        )
    assert device.usage.jobs <= 3
    assert 1e-3 < max(state.excitation_energy_std for state in spectrum.states) < 2.3e-3
    for state, root in zip(spectrum.states, ROOTS, strict=True):
        assert abs(state.energy - root) < 4 * state.energy_std + state.energy_bias + 1e-4


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (H2, {"method": "qeom"}, "method qeom needs electrons"),
        (H2, {"method": "qse"}, "method qse needs electrons"),
        (H2, {"multiplicity": 1}, "multiplicity needs electrons"),
        (H2, {"irrep": "Ag"}, "irrep needs electrons"),
        (H2, {"mapper": "parity"}, "mapper needs electrons"),
        (H2, {"num_particles": 2}, "a qubit operator has no electrons"),
        (H2, {"correction": "nevpt2"}, "a qubit operator has none"),
        (H2, {"optimize_orbitals": True}, "a qubit operator has none"),
        (H2, {"method": "vqd", "ansatz": "uccsd"}, "ansatz must be"),
        (H2, {"k": 5}, "only 4"),
        (H2 * 1j, {}, "must be Hermitian"),
        (SparsePauliOp(["X"], [np.nan]), {}, "NaN"),
        (2.5, {}, "ElectronicStructureProblem, a LatticeModelProblem or a qubit operator"),
    ],
)
def test_what_cannot_be_done_is_refused(problem, options, message):
    with pytest.raises(InputError, match=message):
        solve(problem, **{"k": 2} | options)
