"""A method that cannot reach a lower state either finds a way to it, or says so."""

from functools import partialmethod

import numpy as np
import pytest
from pyscf import fci
from qiskit.circuit.library import real_amplitudes
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.primitives import EstimatorV2
from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
from qiskit_nature.second_q.mappers import JordanWignerMapper
from qiskit_nature.second_q.operators.symmetric_two_body import unfold

from qiskit_excited import VQD, ProjectedVQE, load_problem, solve
from qiskit_excited.core.diagnostics import collected
from qiskit_excited.evaluation.on_primitives import PrimitivesEvaluator
from qiskit_excited.search.task import Task
from test.diagnostics import reports
from test.helpers import constant_energy, exact, full_ci, levels, molecule

JW = JordanWignerMapper()
OXYGEN = "O 0 0 0; O 0 0 1.2"


def assert_right_or_flagged(spectrum, expected, atol):
    is_right = np.abs(spectrum.energies - expected) < atol
    converged = np.array([state.converged for state in spectrum.states])
    assert (is_right | ~converged).all()
    return converged


@pytest.mark.parametrize("method", ["qeom", "qse"])
@pytest.mark.filterwarnings("ignore::qiskit_excited.ExcitedStatesWarning")
def test_the_response_methods_build_on_oxygens_triplet(method):
    expected, multiplicities = full_ci(OXYGEN, 3, spin=0, active_space=(8, 6))
    spectrum = solve(load_problem(OXYGEN, spin=0, active_space=(8, 6)), 3, method=method)
    assert spectrum.states[0].multiplicity == multiplicities[0] == 3
    assert spectrum.energies[0] == pytest.approx(-147.721426, abs=5e-6)
    assert assert_right_or_flagged(spectrum, expected, 5e-3)[0]


def test_a_state_that_the_covariant_projector_hides_is_detected():
    with reports("skipped-state"):
        spectrum = solve(molecule("lih"), 3, method="projected", projection="covariant")
    assert assert_right_or_flagged(spectrum, exact("lih", 3), 1e-5).tolist() == [True, True, False]


@pytest.mark.parametrize("is_too_large", [False, True])
def test_a_truncated_projection_on_primitives_is_checked_by_simulation(is_too_large, monkeypatch):
    if is_too_large:
        monkeypatch.setattr(Task, "simulated", partialmethod(Task.simulated, max_amplitudes=1))
    ansatz = real_amplitudes(2, reps=1)
    solver = ProjectedVQE(EstimatorV2(), ansatz, None, projection="covariant", seed=0)
    operator = SparsePauliOp(["ZI", "IZ", "ZZ", "XX"], [1, 0.6, 0.1, 0.05])
    with collected():
        result = solver.compute_eigenvalues(operator)
    assert result.eigenvalues[0] == pytest.approx(levels(operator)[0], abs=1e-6)
    assert list(result.checked) == [not is_too_large] * 2
    assert result.variances is None


@pytest.mark.parametrize("seed", range(8))
def test_the_default_projection_finds_every_state_of_a_bare_operator(seed):
    strings = ["ZI", "IZ", "ZZ", "XX", "XI"][seed % 3 :][:3]
    operator = SparsePauliOp(strings[::-1], np.random.default_rng(seed).normal(size=3))
    result = ProjectedVQE(None, real_amplitudes(2), None, k=4, seed=0).compute_eigenvalues(operator)
    np.testing.assert_allclose(result.eigenvalues, levels(operator), atol=1e-6)


def test_a_variance_that_is_too_dear_to_measure_is_simulated(monkeypatch):
    monkeypatch.setattr(PrimitivesEvaluator, "variances", lambda *_, **__: None)
    with reports("high-variance"):
        poor = solve(molecule("h4"), 1, estimator=EstimatorV2(), max_gates=1)
    good = solve(molecule("h2"), 1, estimator=EstimatorV2())
    for spectrum in (poor, good):
        assert spectrum.states[0].checked
        assert spectrum.states[0].variance is None


@pytest.mark.parametrize("estimator", [None, EstimatorV2()])
def test_an_ansatz_that_reaches_only_one_symmetry_is_seen_to_skip_the_others(estimator):
    doubles_only = UCCSD(2, (1, 1), JW, initial_state=HartreeFock(2, (1, 1), JW))
    doubles_only.excitations = "d"
    with reports("skipped-state"):
        spectrum = solve(molecule("h2"), 2, method="vqd", ansatz=doubles_only, estimator=estimator)
    np.testing.assert_allclose(spectrum.energies, exact("h2", 4)[[0, 3]], atol=1e-5)


def test_a_state_found_twice_flags_the_indices_above_it():
    operator = SparsePauliOp(["ZI", "IZ"], [2, 1])
    options = {"k": 3, "betas": [1.5, 9], "convergence_threshold": np.inf, "seed": 0}
    with reports("not-orthogonal", "index-shifted"):
        result = VQD(None, None, real_amplitudes(2), None, **options).compute_eigenvalues(operator)
    np.testing.assert_allclose(result.eigenvalues, [-3, -3, -1], atol=1e-5)


def stretched_nitrogen(length, k, partner="N", electrons=6):
    """The problem, and PySCF's levels from its integrals, since the SCF has many solutions here."""
    problem = load_problem(f"N 0 0 0; {partner} 0 0 {length}", active_space=(electrons, 6))
    integrals = problem.hamiltonian.electronic_integrals.alpha
    one_body, two_body = np.asarray(integrals["+-"]), np.asarray(unfold(integrals["++--"]))
    matrix = fci.direct_spin1.pspace(one_body, two_body, 6, problem.num_particles, np=400)[1]
    return problem, np.linalg.eigvalsh(matrix)[:k] + constant_energy(problem)


@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize(
    "length", [2.2, *(pytest.param(r, marks=pytest.mark.slow) for r in (2.0, 2.1, 2.5, 2.8))]
)
def test_a_high_spin_state_that_converges_at_once_does_not_hide_the_singlet(length, k):
    problem, expected = stretched_nitrogen(length, k)
    spectrum = solve(problem, k)
    np.testing.assert_allclose(spectrum.energies, expected, atol=1e-5)
    assert [state.multiplicity for state in spectrum.states] == [1, 3][:k]


@pytest.mark.filterwarnings("ignore::qiskit_excited.ConvergenceWarning")
@pytest.mark.parametrize(
    ("method", "length", "k"),
    [("vqd", 2.2, 1), ("ssvqe", 2.5, 2), pytest.param("cqe", 2.2, 1, marks=pytest.mark.slow)],
)
def test_the_other_methods_find_that_singlet_or_are_flagged(method, length, k):
    problem, expected = stretched_nitrogen(length, k)
    assert_right_or_flagged(solve(problem, k, method=method), expected, 1e-4)


@pytest.mark.filterwarnings("ignore::qiskit_excited.ConvergenceWarning")
@pytest.mark.parametrize(("length", "multiplicity"), [(1.8, None), (2.2, None), (2.2, 1)])
def test_nor_does_it_become_the_ground_state_of_a_response_method(length, multiplicity):
    problem, expected = stretched_nitrogen(length, 1)
    spectrum = solve(problem, 1, method="qse", multiplicity=multiplicity)
    np.testing.assert_allclose(spectrum.energies, expected, atol=1e-5)


def test_both_halves_of_a_degenerate_term_are_found_among_a_broken_bonds_crowded_levels():
    problem, expected = stretched_nitrogen(2.6, 5, partner="O", electrons=7)
    np.testing.assert_allclose(solve(problem, 5).energies, expected, atol=1e-5)
