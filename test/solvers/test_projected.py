from itertools import product

import numpy as np
import pytest
from qiskit.circuit.library import real_amplitudes
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.primitives import EstimatorV2
from qiskit_algorithms.optimizers import L_BFGS_B
from qiskit_nature.second_q.mappers import ParityMapper

from qiskit_excited import ConvergenceWarning, InputError, ProjectedVQE, load_problem, solve
from test.diagnostics import reports
from test.helpers import Recording, chain, full_ci_of, levels


def parity_mapped_h2(length):
    return ParityMapper((1, 1)).map(load_problem(chain(2, length)).hamiltonian.second_q_op())


def two_qubit_h2(length):
    """With the strings of Eq. 8, of which the parity mapping lacks YY."""
    return parity_mapped_h2(length) + SparsePauliOp("YY", 0)


def projected(width, reps, estimator=None, **options):
    ansatz, optimizer = real_amplitudes(width, reps=reps), L_BFGS_B(ftol=1e-14)
    options.setdefault("projection", "covariant")
    return ProjectedVQE(estimator, ansatz, optimizer, seed=1, **options)


@pytest.mark.parametrize("length", [0.3, 0.735, 1.2, 2.0, 3.0])
def test_all_four_levels_of_two_qubit_h2(length):
    operator = two_qubit_h2(length)
    result = projected(2, 2, k=4).compute_eigenvalues(operator)
    np.testing.assert_allclose(result.eigenvalues, levels(operator), atol=1e-6)
    np.testing.assert_allclose(result.effective_eigenvalues, levels(operator), atol=1e-6)
    assert result.eigenvalues.max() + result.shift < 0


def test_without_yy_covariance_breaks_down():
    with reports("covariance-breakdown"):
        result = projected(2, 2, k=4).compute_eigenvalues(parity_mapped_h2(0.9))
    assert list(result.converged) == [True, False, False, False]


def test_covariant_projection_measures_only_the_operators_own_strings():
    operator, estimator = two_qubit_h2(0.9), Recording.estimator(EstimatorV2())
    result = projected(2, 1, estimator, k=2).compute_eigenvalues(operator)
    np.testing.assert_allclose(result.eigenvalues, levels(operator)[:2], atol=1e-6)
    pubs = [EstimatorPub.coerce(pub) for job in estimator.jobs for pub in job]
    sent = {label for pub in pubs for terms in pub.observables.ravel().tolist() for label in terms}
    assert sent <= set(operator.paulis.to_labels())
    assert result.variances is None


def generic_operator():
    rng = np.random.default_rng(2)
    return SparsePauliOp(["ZII", "IZI", "IIZ", "XXI", "IXX", "XIZ", "IXI"], rng.normal(size=7))


def test_full_projection_is_exact_where_covariance_is_flagged():
    operator = generic_operator()
    result = projected(3, 4, k=4, projection="full").compute_eigenvalues(operator)
    np.testing.assert_allclose(result.eigenvalues, levels(operator)[:4], atol=1e-6)
    with reports("covariance-breakdown"):
        result = projected(3, 4, k=3).compute_eigenvalues(operator)
    assert result.converged.sum() == 1


def test_the_missing_diagonal_strings_mend_a_classical_operator():
    operator = SparsePauliOp(["ZII", "IZI", "IIZ", "ZZI"], [1, 0.6, 0.25, 0.1])
    result = projected(3, 2, k=5, projection="diagonal").compute_eigenvalues(operator)
    np.testing.assert_allclose(result.eigenvalues, levels(operator)[:5], atol=1e-6)


def test_a_shift_that_is_too_small_is_flagged():
    with pytest.warns(ConvergenceWarning):
        result = projected(2, 2, shift=1.5).compute_eigenvalues(two_qubit_h2(0.735))
    assert result.shift == 1.5
    assert result.converged.sum() == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::qiskit_excited.ConvergenceWarning")
def test_the_error_grows_with_the_perturbation_of_a_diagonal_operator():
    """Section S3."""
    diagonal = ["".join(label) for label in product("IZ", repeat=3)]
    errors = []
    for beta in (0.0, 0.1, 0.7):
        misses = []
        for seed in range(8):
            operator = SparsePauliOp(diagonal, np.random.default_rng(seed).uniform(-1, 1, 8))
            operator += SparsePauliOp(["XII", "IXI", "IIX", "XXI", "IXX"], [beta] * 5)
            result = projected(3, 4, shift=0, restarts=2).compute_eigenvalues(
                operator - SparsePauliOp("III", 1)
            )
            misses.append(abs(result.effective_eigenvalues[1] + 1 - levels(operator)[1]))
        errors.append(np.mean(misses))
    assert errors[0] < 1e-6 < errors[1] < errors[2]


def test_beyond_eight_qubits_the_full_projection_skips_no_state():
    fields = [("Z", [qubit], 1 + qubit / 4) for qubit in range(9)]
    operator = SparsePauliOp.from_sparse_list([*fields, ("X", [0], 0.5), ("X", [1], 0.5)], 9)
    result = ProjectedVQE(None, real_amplitudes(9, reps=0), None, k=2, seed=0, restarts=5)
    np.testing.assert_allclose(
        result.compute_eigenvalues(operator).eigenvalues, levels(operator)[:2], atol=1e-6
    )


@pytest.mark.slow
def test_six_triplets_of_oxygen():
    problem = load_problem("O 0 0 0; O 0 0 1.167", spin=0, active_space=(8, 6))
    energies, multiplicities = map(np.array, full_ci_of(problem, 24))
    spectrum = solve(problem, 6, method="projected", multiplicity=3)
    np.testing.assert_allclose(spectrum.energies, energies[multiplicities == 3][:6], atol=1e-5)
    assert all(state.converged and state.checked for state in spectrum.states)


def test_limits_are_stated():
    with pytest.raises(InputError, match="'diagonal' takes up to 16 qubits"):
        projected(17, 1, projection="diagonal").compute_eigenvalues(SparsePauliOp("Z" * 17))
    with pytest.raises(InputError, match="projection must be one of"):
        projected(2, 1, projection="none").compute_eigenvalues(SparsePauliOp("ZZ"))
