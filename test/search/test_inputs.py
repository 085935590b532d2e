"""A user's input circuits are sent with their own gates."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import real_amplitudes
from qiskit.circuit.random import random_circuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer.primitives import EstimatorV2, SamplerV2
from qiskit_algorithms.optimizers import COBYLA

from qiskit_excited import CQE, SSVQE, AdaptVQD, SectorEstimator
from test.helpers import Recording, random_operator

pytestmark = pytest.mark.filterwarnings("ignore::qiskit_excited.ConvergenceWarning")
WIDTH = 10
FIELD = SparsePauliOp.from_sparse_list([("X", [0], 1), ("ZZ", [0, 1], 0.5), ("Z", [9], 1)], WIDTH)


def cluster(*, z_after=()):
    circuit = QuantumCircuit(WIDTH)
    circuit.h(range(WIDTH))
    circuit.cz(range(WIDTH - 1), range(1, WIDTH))
    for qubit in z_after:
        circuit.z(qubit)
    return circuit


def stay(fun, x0, jac, bounds):
    return COBYLA(maxiter=len(x0) + 2).minimize(fun, x0)


def two_qubit_gates(circuits):
    unrolled = (transpile(c, basis_gates=["u", "cx"], optimization_level=0) for c in circuits)
    return max(circuit.num_nonlocal_gates() for circuit in unrolled)


def ssvqe(estimator, ansatz, inputs, **options):
    options = {"k": len(inputs), "initial_states": inputs, "restarts": 0, "seed": 1, **options}
    return SSVQE(estimator, ansatz, stay, **options)


def assert_true_elements(result, operator):
    states = np.array([Statevector(circuit).data for circuit in result.circuits])
    expected = states.conj() @ operator.to_matrix(sparse=True) @ states.T
    np.testing.assert_allclose(result.transition_amplitudes(operator), expected, atol=1e-9)


@pytest.mark.parametrize("variant", ["weighted", "diagonalize", "two-stage", "kth"])
def test_cluster_states_keep_their_nine_gates_in_every_variant(variant):
    estimator, inputs = Recording.estimator(EstimatorV2()), [cluster(), cluster(z_after=[0])]
    solver = ssvqe(estimator, real_amplitudes(WIDTH, reps=0), inputs, variant=variant)
    result = solver.compute_eigenvalues(FIELD)
    assert_true_elements(result, FIELD)
    assert two_qubit_gates(estimator.circuits) == two_qubit_gates(result.circuits) == 9


def test_inputs_with_no_gates_in_common_take_an_ancilla_for_their_amplitudes():
    other = QuantumCircuit(WIDTH)
    other.x(0)
    other.h(range(WIDTH))
    other.cz(range(WIDTH - 1), range(1, WIDTH))
    other.ry(0.7, range(2, WIDTH))
    estimator = Recording.estimator(EstimatorV2())
    solver = ssvqe(estimator, real_amplitudes(WIDTH, reps=0), [cluster(), other])
    result = solver.compute_eigenvalues(FIELD)
    assert two_qubit_gates(estimator.circuits) == 9
    assert_true_elements(result, FIELD)
    assert two_qubit_gates(estimator.circuits) < 250


@pytest.mark.parametrize("solver_type", [AdaptVQD, CQE])
def test_the_adaptive_methods_keep_the_gates_of_their_starts(solver_type):
    noisy = SectorEstimator(default_precision=1e-3, seed=1)
    estimator, sampler = Recording.estimator(noisy), Recording.sampler(SamplerV2(seed=1))
    inputs, pool = [cluster(), cluster(z_after=[0])], [SparsePauliOp("I" * 9 + "Y")]
    stabilizer = SparsePauliOp.from_sparse_list([("XZ", [0, 1], -1)], WIDTH)
    solver = solver_type(estimator, sampler, k=1, pool=pool, initial_states=inputs, seed=1)
    assert solver.compute_eigenvalues(stabilizer).eigenvalues == pytest.approx([-1], abs=0.01)
    assert two_qubit_gates(estimator.circuits) == 9
    assert two_qubit_gates(sampler.circuits) == 18  # one state is made, and another undone


@pytest.mark.parametrize("is_transpiled", [False, True])
@pytest.mark.parametrize("estimator", [None, EstimatorV2()], ids=["exact", "aer"])
@pytest.mark.parametrize("seed", range(4))
def test_any_inputs_give_the_elements_of_dense_algebra(seed, estimator, is_transpiled):
    shared = random_circuit(3, 3, seed=seed)
    inputs = []
    for qubit in range(3):
        circuit = QuantumCircuit(3, global_phase=qubit)
        circuit.rx(np.pi, qubit)
        inputs.append(circuit.compose(shared))
    ansatz = QuantumCircuit(3, global_phase=0.3)
    ansatz.x(1)
    ansatz.compose(real_amplitudes(3, entanglement="full", reps=1), inplace=True)
    sent = ansatz
    if is_transpiled:
        line = [[i, j] for i in range(5) for j in range(5) if abs(i - j) == 1]
        backend = GenericBackendV2(5, coupling_map=line, noise_info=False)
        sent = transpile(ansatz, backend, initial_layout=[4, 1, 2], seed_transpiler=1)
    point, operator = np.linspace(0.2, 1.2, 6), random_operator(3, 20, seed=seed)
    solver = ssvqe(estimator, sent, inputs, initial_point=point)
    solver.optimizer = lambda x0, **_: type("Result", (), {"x": x0})()
    result = solver.compute_eigenvalues(operator)
    states = np.array([Statevector(c.compose(ansatz.assign_parameters(point))) for c in inputs])
    expected = states.conj() @ operator.to_matrix() @ states.T
    order = np.argsort(expected.diagonal().real)
    np.testing.assert_allclose(
        result.transition_amplitudes(operator), expected[np.ix_(order, order)], atol=1e-9
    )
