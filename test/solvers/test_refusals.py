"""What is out of reach is refused at once, and with its true cause."""

import pytest
from qiskit.circuit.library import real_amplitudes
from qiskit.primitives import StatevectorEstimator, StatevectorSampler
from qiskit.quantum_info import SparsePauliOp
from qiskit_nature.second_q.hamiltonians import FermiHubbardModel, HeisenbergModel
from qiskit_nature.second_q.hamiltonians.lattices import LineLattice
from qiskit_nature.second_q.problems import LatticeModelProblem

from qiskit_excited import CQE, VQD, AdaptVQD, InputError, ProblemTooLargeError, load_problem, solve
from qiskit_excited.solvers.registry import METHODS
from test.helpers import chain, molecule

ON_OPERATORS = ["adapt-vqd", "cqe", "vqd", "ssvqe", "projected"]


def ising(size):
    couplings = [("ZZ", [i, i + 1], 1) for i in range(size - 1)]
    return SparsePauliOp.from_sparse_list(couplings + [("X", [i], 1) for i in range(size)], size)


@pytest.mark.parametrize("method", ON_OPERATORS)
@pytest.mark.parametrize(
    "problem",
    [
        ising(40),
        LatticeModelProblem(HeisenbergModel(LineLattice(36))),
        LatticeModelProblem(FermiHubbardModel(LineLattice(20), 4.0)),
    ],
)
def test_too_many_qubits(problem, method):
    with pytest.raises(ProblemTooLargeError):
        solve(problem, 2, method=method)


@pytest.mark.parametrize("solver_type", [AdaptVQD, CQE])
def test_too_many_qubits_for_ones_own_pool(solver_type):
    pool = [SparsePauliOp.from_sparse_list([("Y", [i], 1)], 40) for i in range(40)]
    with pytest.raises(ProblemTooLargeError):
        solver_type(pool=pool).compute_eigenvalues(ising(40))


@pytest.mark.parametrize("method", METHODS)
def test_too_many_states_of_a_molecule(method):
    with pytest.raises(ProblemTooLargeError, match="too many states"):
        solve(load_problem(chain(10, 1.0)), 10_000, method=method)


@pytest.mark.parametrize(
    "solver", [AdaptVQD(k=900), VQD(None, None, real_amplitudes(12), None, k=900)]
)
def test_too_many_states_of_an_operator(solver):
    with pytest.raises(ProblemTooLargeError, match="too many states"):
        solver.compute_eigenvalues(ising(12))


@pytest.mark.parametrize("method", ["adapt-vqd", "vqd", "sqd"])
@pytest.mark.parametrize("wanted", [{"irrep": "B1u"}, {"multiplicity": 3}, {"k": 3}])
def test_tapering_is_named_where_it_removed_the_states(method, wanted):
    with pytest.raises(InputError, match="tapered mapper"):
        solve(molecule("h2"), **{"k": 1} | wanted, method=method, mapper="tapered")


@pytest.mark.parametrize("wanted", [{"irrep": "B2g"}, {"multiplicity": 5}, {"k": 5}])
def test_and_not_where_there_are_none(wanted):
    with pytest.raises(InputError) as refusal:
        solve(molecule("h2"), **{"k": 1} | wanted, mapper="tapered")
    assert "tapered" not in str(refusal.value)


def test_too_many_qubits_for_another_state_vector_estimator():
    with pytest.raises(ProblemTooLargeError):
        AdaptVQD(StatevectorEstimator()).compute_eigenvalues(ising(40))


def test_too_many_shots_on_any_sampler():
    with pytest.raises(InputError, match="shots"):
        solve(ising(3), 1, method="sqd", sampler=StatevectorSampler(), shots=10**12)


@pytest.mark.parametrize(("spin", "multiplicity"), [(2, 1), (4, 3)])
def test_the_spin_is_named_where_it_removed_the_states(spin, multiplicity):
    with pytest.raises(InputError, match=f"spin={spin}; give spin={multiplicity - 1}"):
        solve(load_problem(chain(4, 1.0), spin=spin), 1, multiplicity=multiplicity)
    remedied = solve(
        load_problem(chain(4, 1.0), spin=multiplicity - 1), 1, multiplicity=multiplicity
    )
    assert remedied.states[0].multiplicity == multiplicity
