"""On shots, the fit along a parameter follows the frequencies that the circuit gives it."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import BackendEstimatorV2, BackendSamplerV2
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer import AerSimulator

from qiskit_excited import SSVQE, VQD, ProjectedVQE, SectorEstimator
from qiskit_excited.circuits.flatten import flatten
from qiskit_excited.evaluation.protocol import Cost
from qiskit_excited.search.frequencies import interpolation_along
from test.diagnostics import reports
from test.helpers import random_operator

T, OTHER = Parameter("t"), Parameter("u")
Z = SparsePauliOp("Z")


def rotations(*angles):
    circuit = QuantumCircuit(1)
    for angle in angles:
        circuit.ry(angle, 0)
    return circuit


@pytest.mark.parametrize("seed", range(6))
def test_a_tripled_angle_reaches_both_states_on_shots(seed):
    backend = AerSimulator(seed_simulator=1_000_003 * (seed + 1))
    estimator, sampler = BackendEstimatorV2(backend=backend), BackendSamplerV2(backend=backend)
    solver = VQD(estimator, sampler, rotations(3 * T), None, betas=[6], seed=seed)
    np.testing.assert_allclose(solver.compute_eigenvalues(Z).eigenvalues, [-1, 1], atol=0.01)


@pytest.mark.parametrize(
    "angles",
    [
        [T, T, T],
        [T / 2],
        [0.37 * T + 1],
        [T, 2.5 * T],
        [T, np.sqrt(2) * T],
        [T] * 40,
        [T] * 120,
        [40 * T, -39 * T],
        [T * T],
        [T * OTHER],
        [4 * T.sin()],
    ],
    ids=lambda angles: f"{len(angles)} gates, the last {angles[-1]}",
)
@pytest.mark.parametrize("solver_type", [SSVQE, ProjectedVQE])
def test_shared_scaled_and_nonlinear_angles_reach_the_minimum(solver_type, angles):
    for seed in range(4):
        estimator = SectorEstimator(default_precision=1e-3, seed=seed)
        solver = solver_type(estimator, rotations(*angles), None, k=1, seed=seed)
        assert solver.compute_eigenvalues(Z).eigenvalues == pytest.approx([-1], abs=5e-3)


def test_a_squared_penalty_doubles_the_frequencies():
    angles = np.linspace(-np.pi, np.pi, 100_001)
    lowest = (np.cos(2 * angles) + 2 * (np.sin(2 * angles) - 0.8) ** 2).min()
    estimator, penalties = SectorEstimator(default_precision=1e-4), [(SparsePauliOp("X"), 0.8, 2)]
    solver = VQD(estimator, None, rotations(2 * T), None, k=1, penalties=penalties, tolerance=1)
    solver.initial_point, solver.seed = [0.3], 1
    with reports("constraint-missed"):
        assert solver.compute_eigenvalues(Z).optimal_values == pytest.approx([lowest], abs=2e-3)


@pytest.mark.parametrize("seed", range(40))
def test_the_interpolated_curve_is_the_true_one(seed):
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(2)
    formulas = [T, -T, 2 * T, T / 2, 3 * T + 1, T + OTHER, OTHER, 0.731 * T, T * OTHER, T * T]
    circuit.h([0, 1])
    for index in (0, *rng.integers(len(formulas), size=rng.integers(4))):
        gate, qubits = rng.choice(["rx", "ry", "p", "cry", "cp", "rzz"]), rng.permutation(2)
        getattr(circuit, gate)(formulas[index], *qubits[: 1 if gate in ("rx", "ry", "p") else 2])
    operator, point = random_operator(2, 12, seed=seed), rng.normal(size=circuit.num_parameters)

    def energy(shift):
        bound = circuit.assign_parameters([point[0] + shift, *point[1:]])
        return Statevector(bound).expectation_value(operator).real

    fit = interpolation_along([(flatten(circuit), Cost.linear([(1, None)]))], point, 0)
    curve = fit.matrix @ [energy(shift) for shift in fit.shifts]
    expected = [energy(shift) for shift in fit.grid[::300]]
    np.testing.assert_allclose(curve[::300], expected, atol=1e-9 if fit.is_periodic else 1e-3)
    assert fit.shifts[0] == pytest.approx(0, abs=1e-12)


def test_a_plain_rotation_takes_five_values():
    terms = [(flatten(rotations(T)), Cost.linear([(1, None)]))]
    assert len(interpolation_along(terms, np.zeros(1), 0).shifts) == 5
