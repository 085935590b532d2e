import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp

from qiskit_excited import CQE, AdaptVQD, InputError, solve
from test.diagnostics import reports
from test.helpers import levels, molecule, random_operator


def heisenberg(length):
    terms = [(axis * 2, [i, i + 1], 1.0) for i in range(length - 1) for axis in "XYZ"]
    return SparsePauliOp.from_sparse_list(terms, length)


@pytest.mark.parametrize("solver_type", [AdaptVQD, CQE])
@pytest.mark.parametrize(
    "operator", [heisenberg(5), *(random_operator(3, 12, seed=seed) for seed in range(4))]
)
def test_any_qubit_operator(solver_type, operator):
    result = solver_type(k=5, seed=0).compute_eigenvalues(operator)
    np.testing.assert_allclose(result.eigenvalues, levels(operator)[:5], atol=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_a_stalled_mixture_gives_way_to_a_plain_start(seed):
    operator = heisenberg(5)
    result = CQE(k=2, seed=seed).compute_eigenvalues(operator)
    np.testing.assert_allclose(result.eigenvalues, levels(operator)[:2], atol=1e-6)


def test_own_pool_and_starts():
    operator = SparsePauliOp(["ZI", "XX", "YY"], [1, 0.5, 0.5])
    pool = [SparsePauliOp(["XY", "YX"], [0.5, -0.5])]
    result = AdaptVQD(k=1, pool=pool, initial_states=[1]).compute_eigenvalues(operator)
    assert result.eigenvalues == pytest.approx([-np.sqrt(2)])
    with pytest.raises(InputError, match=r"pool\[0\] must be one"):
        AdaptVQD(pool=[operator]).compute_eigenvalues(operator)


def test_a_circuit_that_may_not_grow_enough_is_flagged():
    with reports("high-variance"):
        spectrum = solve(molecule("water"), 2, max_gates=5)
    assert not any(state.converged for state in spectrum.states)
    assert max(len(point) for point in spectrum.result.optimal_points) == 5
