"""No result depends on an operator's unit, its constant, or a penalty on other states."""

from functools import cache, partial

import numpy as np
import pytest
from qiskit.circuit.library import real_amplitudes
from qiskit.quantum_info import SparsePauliOp
from qiskit_algorithms.optimizers import L_BFGS_B, SLSQP
from qiskit_nature.second_q.mappers import BravyiKitaevMapper, JordanWignerMapper
from scipy.optimize import minimize

from qiskit_excited import CQE, SSVQE, VQD, AdaptVQD, ProjectedVQE, load_problem, solve
from test.helpers import chain, full_ci, levels

H2 = SparsePauliOp(["II", "IZ", "ZI", "ZZ", "XX"], [-1.0524, 0.3979, -0.3979, -0.0113, 0.1809])


@cache
def operators(atoms, mapper=JordanWignerMapper):
    """A hydrogen chain's Hamiltonian, ``(N - n)^2`` and ``S^2``."""
    main, aux = load_problem(chain(atoms, 0.735)).second_q_ops()
    hamiltonian, number, spin = mapper().map([main, aux["ParticleNumber"], aux["AngularMomentum"]])
    excess = number - SparsePauliOp("I" * number.num_qubits, atoms)
    return hamiltonian, (excess @ excess).simplify(), spin


def assert_lowest(result, operator, atol=1e-6):
    expected = levels(operator)[: len(result.eigenvalues)]
    np.testing.assert_allclose(result.eigenvalues, expected, rtol=0, atol=atol)


@pytest.mark.parametrize("solver_type", [AdaptVQD, CQE])
@pytest.mark.parametrize(("on_number", "on_spin"), [(1e4, 0), (1e6, 0), (0, 1e4), (1e4, 1e4)])
def test_a_penalty_loosens_no_tolerance(solver_type, on_number, on_spin):
    hamiltonian, number, spin = operators(2)
    operator = hamiltonian + on_number * number + on_spin * spin
    assert_lowest(solver_type(k=4, seed=0).compute_eigenvalues(operator), operator)


@pytest.mark.parametrize(("atoms", "mapper"), [(3, BravyiKitaevMapper), (4, JordanWignerMapper)])
def test_nor_on_more_qubits_or_under_another_mapper(atoms, mapper):
    hamiltonian, number, _ = operators(atoms, mapper)
    operator = hamiltonian + 1e4 * number
    assert_lowest(solve(operator, 3).result, operator, 1e-5)


def test_nor_one_that_couples_every_basis_state():
    def heisenberg(pairs):
        return SparsePauliOp.from_sparse_list([(2 * a, p, 1) for p in pairs for a in "XYZ"], 4)

    total_spin = heisenberg([(i, j) for i in range(4) for j in range(i)])
    operator = heisenberg([(0, 1), (1, 2), (2, 3)]) + 1e4 * total_spin
    assert_lowest(AdaptVQD(k=4, seed=0).compute_eigenvalues(operator), operator)


def test_what_an_scf_leaves_of_a_coupling_tightens_no_tolerance():
    operator = SparsePauliOp(["ZI", "IZ", "XI"], [1, 0.6, 1e-7])
    result = VQD(None, None, real_amplitudes(2), SLSQP(), seed=1).compute_eigenvalues(operator)
    assert result.converged.all()


@pytest.mark.parametrize(("unit", "constant"), [(1e-3, 0), (1e-18, 0), (1e6, 0), (1, 1e6)])
@pytest.mark.parametrize(
    ("solver_type", "optimizer"),
    [
        (partial(VQD, None), SLSQP()),
        (partial(VQD, None), partial(minimize, method="L-BFGS-B")),
        (SSVQE, L_BFGS_B()),
        (ProjectedVQE, SLSQP()),
    ],
)
def test_a_users_optimiser_works_in_any_unit(solver_type, optimizer, unit, constant):
    solver = solver_type(None, real_amplitudes(2), optimizer, k=3, seed=1)
    result = solver.compute_eigenvalues(H2 * unit + SparsePauliOp("II", constant))
    np.testing.assert_allclose((result.eigenvalues - constant) / unit, levels(H2)[:3], atol=1e-4)


def test_the_callback_and_the_optimisers_result_keep_the_operators_unit():
    costs = []
    solver = VQD(None, None, real_amplitudes(2), SLSQP(), k=1, seed=1)
    solver.callback = lambda count, point, cost, *_: costs.append(cost)
    result = solver.compute_eigenvalues(H2 * 1e-3)
    lowest = pytest.approx(levels(H2)[0] * 1e-3, rel=1e-4)
    assert min(costs) == lowest
    assert result.optimizer_results[0].fun == lowest


@pytest.mark.slow
def test_close_levels_get_a_smaller_variance():
    spectrum = solve(load_problem(chain(8, 2.6)), 4)
    np.testing.assert_allclose(spectrum.energies, full_ci(chain(8, 2.6), 4)[0], rtol=0, atol=1e-4)
