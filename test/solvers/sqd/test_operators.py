"""SQD on bare qubit operators."""

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp

from qiskit_excited import SQD
from test.diagnostics import reports
from test.helpers import levels, random_operator


def ising(size, coupling):
    terms = [("Z", [i], -1) for i in range(size)]
    terms += [("XX", [i, i + 1], -coupling) for i in range(size - 1)]
    return SparsePauliOp.from_sparse_list(terms, size)


def ising_levels(size, coupling, k):
    """The open chain is one of free fermions, whose energies are twice these singular values."""
    modes = 2 * np.linalg.svd(np.eye(size) + coupling * np.eye(size, k=1), compute_uv=False)[::-1]
    return -modes.sum() / 2 + np.append(0, modes[: k - 1])


def heisenberg(size):
    terms = [(pair, [i, i + 1], 1) for i in range(size - 1) for pair in ("XX", "YY", "ZZ")]
    return SparsePauliOp.from_sparse_list(terms, size)


@pytest.mark.parametrize(
    "operator",
    [*(random_operator(5, 12, seed=seed) for seed in range(4)), heisenberg(6), ising(6, 1.5),
     SparsePauliOp(["ZIZ", "IZI"], [1, 0.5]), SparsePauliOp("III", 2), 1e-6 * ising(4, 1)],
)  # fmt: skip
def test_a_small_operators_levels_are_all_found(operator):
    result = SQD(k=5, seed=0, shots=100).compute_eigenvalues(operator, [operator])
    expected, scale = levels(operator)[:5], np.abs(operator.coeffs).max()
    np.testing.assert_allclose(result.eigenvalues / scale, expected / scale, atol=1e-9)
    measured = np.array([row[0][0] for row in result.aux_operators_evaluated])
    np.testing.assert_allclose(measured / scale, expected / scale, atol=1e-9)


def test_without_growth_the_matrix_is_that_among_the_samples():
    operator, chosen = random_operator(6, 40, seed=2), np.arange(0, 64, 3)
    with reports("subspace-too-small"):
        result = SQD(k=3, samples=chosen, grow=False).compute_eigenvalues(operator)
    expected = np.linalg.eigvalsh(operator.to_matrix()[np.ix_(chosen, chosen)])[:3]
    np.testing.assert_allclose(result.eigenvalues, expected, atol=1e-10)
    assert result.dimension == len(chosen)


def test_a_control_that_lies_lower_flags_the_state():
    """The samples hold an exact eigenstate, but random bit strings find a lower one."""
    operator = SparsePauliOp(["ZII", "IXI", "IIX"], [0.1, 1, 1e-9]) + SparsePauliOp("ZXI", 1)
    with reports("subspace-too-small"):
        result = SQD(
            k=1, samples=["100", "110", "101", "111"], grow=False, seed=0
        ).compute_eigenvalues(operator)
    assert result.eigenvalues[0] == pytest.approx(-0.1)
    assert result.method_errors[0] >= result.eigenvalues[0] - result.control_eigenvalues[0] > 1


@pytest.mark.slow
def test_the_low_states_of_thirty_spins():
    result = SQD(k=3, seed=0, shots=500).compute_eigenvalues(ising(30, 0.15))
    errors = result.eigenvalues - ising_levels(30, 0.15, 3)
    assert (errors > 0).all()
    assert errors.max() < 1e-3
    np.testing.assert_allclose(result.method_errors, errors, rtol=0.3, atol=1e-6)
