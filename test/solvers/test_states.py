"""The layers above reach a result through `States` alone, so its states need no circuits."""

import numpy as np
import pytest
from qiskit_nature.second_q.mappers import JordanWignerMapper

from qiskit_excited import ExcitedStatesResult, load_problem, scan, solve
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.fermions.ci_vector import CIVector, densities_from_vectors
from qiskit_excited.solvers.base import Solver
from qiskit_excited.solvers.registry import METHODS, Method
from qiskit_excited.solvers.result import SolverOutput, states_of
from qiskit_excited.solvers.states import StateSummary, spin_operator
from test.helpers import MAPPERS, UNTAPERED, chain, exact, molecule


class VectorStates:
    """Plain vectors from dense algebra, with no evaluator behind them."""

    can_measure = True

    def __init__(self, system, k):
        self.encoding, self.spin_squared = system.encoding, spin_operator(system, system.encoding)
        every = np.arange(2**self.encoding.num_qubits, dtype=np.uint64)
        half = np.uint64(2**system.num_orbitals)
        counts = np.transpose([np.bitwise_count(every % half), np.bitwise_count(every // half)])
        self._basis = every[(counts == system.particles).all(axis=1)]
        energies, vectors = np.linalg.eigh(self._matrix(system.hamiltonian))
        self.energies, self._vectors = Estimates(energies[None, :k]), vectors.T[:k]
        self.summaries = [StateSummary()] * k

    def transitions(self, operators, indices=None):
        vectors = self._vectors[indices or slice(None)]
        return Estimates(
            np.array([[vectors.conj() @ self._matrix(o) @ vectors.T for o in operators]])
        )

    def expectations(self, operators, indices=None):
        return Estimates(np.einsum("roii->rio", self.transitions(operators, indices).rows))

    def ci_vector(self, index):
        return CIVector.from_qubits(self.encoding, self._basis, self._vectors[index])

    def densities(self, bra, ket, *, two_body):
        return densities_from_vectors(self.ci_vector(bra), self.ci_vector(ket), two_body=two_body)

    def _matrix(self, operator):
        return operator.to_qiskit().to_matrix()[np.ix_(self._basis, self._basis)]


class DenseSolver(Solver):
    def __init__(self, estimator, sampler, *, k, seed):
        super().__init__(estimator, k=k, seed=seed)

    def _solve(self, task):
        return ExcitedStatesResult(SolverOutput(VectorStates(task.system, self.k)))


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(METHODS, "dense", Method(f"{__name__}:DenseSolver"))


def test_vectors_get_the_labels_properties_and_plot_that_circuits_get(tmp_path):
    vectors, circuits = (solve(molecule("h3"), 5, method=m) for m in ("dense", "adapt-vqd"))
    np.testing.assert_allclose(vectors.energies, exact("h3", 5), atol=1e-9)
    for ours, theirs in zip(vectors.states, circuits.states, strict=True):
        assert (ours.multiplicity, ours.irrep) == (theirs.multiplicity, theirs.irrep)
        assert ours.oscillator_strength == pytest.approx(theirs.oscillator_strength, abs=1e-3)
    two_body = [each.result.density_matrices(1).two_body for each in (vectors, circuits)]
    np.testing.assert_allclose(*two_body, atol=1e-3)
    vectors.plot(tmp_path / "h3.svg")
    assert "<svg" in (tmp_path / "h3.svg").read_text()


def test_a_scan_follows_vectors_by_their_overlaps():
    problems = [load_problem(chain(3, length)) for length in (0.9, 1.0)]
    vectors, circuits = (scan(problems, 4, method=m) for m in ("dense", "adapt-vqd"))
    np.testing.assert_allclose(vectors.overlaps[1], circuits.overlaps[1], atol=1e-3)
    assert vectors.overlaps[1].diagonal().min() > 0.8


@pytest.mark.parametrize("name", UNTAPERED)
def test_the_ci_vector_is_the_same_under_every_mapper(name):
    problem = molecule("h3")
    found, expected = (
        states_of(solve(problem, 1, mapper=mapper, method=method).result).ci_vector(0)
        for mapper, method in (
            (MAPPERS[name](problem), "adapt-vqd"),
            (JordanWignerMapper(), "dense"),
        )
    )
    overlap = np.vdot(found.to_pyscf((2, 1)), expected.to_pyscf((2, 1)))
    assert abs(overlap) == pytest.approx(1, abs=1e-6)
