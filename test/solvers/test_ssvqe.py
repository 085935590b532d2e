from itertools import combinations

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import efficient_su2, n_local, real_amplitudes
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer.primitives import EstimatorV2
from qiskit_algorithms.optimizers import L_BFGS_B
from qiskit_nature.second_q.mappers import JordanWignerMapper

from qiskit_excited import SSVQE, ConvergenceWarning, InputError, load_problem
from test.helpers import Recording, exact, levels, molecule, random_operator

VARIANTS = ["weighted", "diagonalize", "two-stage", "kth"]
ANSATZ = n_local(4, ["ry", "rz"], "cz", entanglement="linear", reps=14)


def ising(seed):
    rng = np.random.default_rng(seed)
    terms = [("X", [i], rng.random()) for i in range(4)]
    terms += [("ZZ", pair, rng.random()) for pair in combinations(range(4), 2)]
    return SparsePauliOp.from_sparse_list(terms, 4)


def helium_hydride(length):
    problem = load_problem(f"He 0 0 0; H 0 0 {length}")
    return JordanWignerMapper().map(problem.hamiltonian.second_q_op())


def check(variant, operator):
    # SciPy's own gtol stops at about the variance that is flagged, so rounding would decide.
    optimizer = L_BFGS_B(ftol=1e-14, options={"gtol": 2e-6})
    solver = SSVQE(None, ANSATZ, optimizer, k=4, variant=variant, seed=3)
    expected = levels(operator)[3 if variant in ("two-stage", "kth") else 0 : 4]
    np.testing.assert_allclose(
        solver.compute_eigenvalues(operator).eigenvalues, expected, atol=1e-4
    )


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.slow
def test_transverse_ising_model(variant):
    check(variant, ising(0))


@pytest.mark.slow
@pytest.mark.parametrize("length", [0.5, 1.0, 1.5, 2.0, 2.5])
@pytest.mark.parametrize("variant", VARIANTS)
def test_helium_hydride_along_its_bond(variant, length):
    check(variant, helium_hydride(length))


@pytest.mark.parametrize("k", range(1, 9))
def test_two_stage_searches_from_the_top_past_half_the_space(k):
    operator, calls = random_operator(3, 20, seed=4), []
    solver = SSVQE(None, efficient_su2(3, reps=10), L_BFGS_B(), k=k, variant="two-stage", seed=1)
    solver.callback = lambda count, point, cost, *_: calls.append((len(point), cost))
    result = solver.compute_eigenvalues(operator)
    assert result.eigenvalues == pytest.approx([levels(operator)[k - 1]], abs=1e-5)
    first_stage = min(cost for size, cost in calls if size == 66)
    spanned = -levels(operator)[k - 1 :] if k > 4 else levels(operator)[:k]
    assert first_stage == pytest.approx(spanned.mean(), abs=1e-5)


@pytest.mark.filterwarnings("ignore::qiskit_excited.ConvergenceWarning")
def test_amplitudes_come_from_superposed_inputs_with_no_ancilla():
    plus, minus = QuantumCircuit(2), QuantumCircuit(2)
    minus.x(0)
    for circuit in (plus, minus):
        circuit.h(0)
    estimator = Recording.estimator(EstimatorV2())
    solver = SSVQE(
        estimator, efficient_su2(2, reps=1), L_BFGS_B(maxiter=2), k=3, restarts=0, seed=1
    )
    solver.initial_states = [plus, minus, 2]
    result = solver.compute_eigenvalues(random_operator(2, 8, seed=1))
    operator = random_operator(2, 9, seed=2, hermitian=False)
    states = np.array([Statevector(circuit).data for circuit in result.circuits])
    expected = states.conj() @ operator.to_matrix() @ states.T
    assert np.abs(expected.imag).max() > 0.1
    np.testing.assert_allclose(result.transition_amplitudes(operator), expected, atol=1e-10)
    assert {circuit.num_qubits for circuit in estimator.circuits} == {2}


def test_inputs_follow_the_layout_of_a_transpiled_ansatz():
    line = [[i, j] for i in range(5) for j in range(5) if abs(i - j) == 1]
    backend = GenericBackendV2(5, coupling_map=line, noise_info=False)
    placed = transpile(
        real_amplitudes(2, reps=4), backend, initial_layout=[4, 1], seed_transpiler=1
    )
    operator = SparsePauliOp(["ZI", "XX", "IZ", "XI"], [1, 0.4, 0.3, 0.2])
    result = SSVQE(None, placed, L_BFGS_B(), k=3, seed=1).compute_eigenvalues(operator)
    np.testing.assert_allclose(result.eigenvalues, levels(operator)[:3], atol=1e-6)


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_variant_from_a_problem(variant):
    problem = molecule("h2")
    operator = JordanWignerMapper().map(problem.hamiltonian.second_q_op())
    result = SSVQE.from_problem(problem, k=3, variant=variant, seed=0).compute_eigenvalues(operator)
    total = result.eigenvalues[-1] + problem.nuclear_repulsion_energy
    assert total == pytest.approx(exact("h2", 3)[-1], abs=1e-6)


def test_too_shallow_an_ansatz_is_flagged():
    with pytest.warns(ConvergenceWarning):
        result = SSVQE(None, real_amplitudes(4, reps=1), L_BFGS_B(), k=4).compute_eigenvalues(
            ising(0)
        )
    assert not result.converged.any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [3, 2, 1]}, "weights must be k = 2"),
        ({"weights": [1, 2]}, "weights must decrease"),
        ({"weights": [1, -1]}, "weights must be k = 2 positive"),
        ({"weights": [1, 1], "variant": "kth"}, "weights must be equal but"),
        ({"weights": [2, 1], "variant": "diagonalize"}, "weights must be equal"),
        ({"initial_states": [1, 1]}, "initial_states must be orthogonal"),
        ({"initial_states": [1]}, "initial_states must hold"),
        ({"initial_states": [1, QuantumCircuit(3)]}, r"initial_states\[1\] must act on 4"),
        ({"variant": "other"}, "variant must be one of"),
        ({"k": 17}, "k asks for 17"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(InputError, match=message):
        SSVQE(None, ANSATZ, L_BFGS_B(), **options).compute_eigenvalues(ising(0))
