"""qEOM and QSE are approximate, and say by how much."""

import numpy as np
import pytest
from qiskit_aer.primitives import EstimatorV2
from qiskit_nature.second_q.circuit.library import HartreeFock
from qiskit_nature.second_q.hamiltonians import ElectronicEnergy
from qiskit_nature.second_q.mappers import JordanWignerMapper
from qiskit_nature.second_q.problems import ElectronicStructureProblem

from qiskit_excited import load_problem, solve
from test.diagnostics import reports
from test.helpers import chain, exact, full_ci, molecule

pytestmark = pytest.mark.filterwarnings("ignore::qiskit_excited.ExcitedStatesWarning")
each_method = pytest.mark.parametrize("method", ["qeom", "qse"])


def test_a_poor_ground_state_is_flagged_on_aer_as_on_our_simulator():
    problem, spectra = load_problem(chain(4, 1.5)), []
    for estimator in (None, EstimatorV2()):
        with reports("high-variance"):
            spectra.append(solve(problem, method="qse", ansatz="compact", estimator=estimator))
    errors = spectra[0].energies - full_ci(chain(4, 1.5), 4)[0]
    assert errors.max() > 0.04
    for ours, on_aer, error in zip(*(each.states for each in spectra), errors, strict=True):
        assert on_aer.checked
        assert on_aer.variance == pytest.approx(ours.variance, abs=1e-5)
        assert on_aer.converged == ours.converged
        assert error < 5e-3 or not on_aer.converged


@each_method
@pytest.mark.parametrize("name", ["h4", "water"])
def test_the_estimate_is_of_the_size_of_the_true_error(method, name):
    spectrum = solve(molecule(name), 4, method=method)
    errors = np.abs(spectrum.energies - exact(name, 4))
    estimates = np.array([state.method_error for state in spectrum.states])
    assert (errors < 2 * estimates + 1e-5).all()
    assert estimates.max() < 10 * errors.max()


@each_method
def test_the_estimate_vanishes_where_the_excitations_span_all_states(method):
    spectrum = solve(molecule("h3"), 4, method=method)
    assert max(state.method_error for state in spectrum.states) < 1e-5


def test_a_root_that_is_far_from_the_energy_of_its_own_eigenstate_is_flagged():
    determinant = HartreeFock(2, (1, 1), JordanWignerMapper())
    with reports("large-method-error", among_others=True):
        triplet = solve(molecule("h2"), 2, method="qeom", ansatz=determinant).states[1]
    assert triplet.variance < 1e-10
    assert triplet.method_error == pytest.approx(abs(triplet.energy - exact("h2", 2)[1]), abs=1e-6)


@each_method
def test_the_hubbard_chain_in_the_site_basis_has_no_leading_determinant(method):
    hopping, repulsion = -np.eye(4, k=1) - np.eye(4, k=-1), np.zeros((4,) * 4)
    np.fill_diagonal(repulsion, 8.0)
    problem = ElectronicStructureProblem(ElectronicEnergy.from_raw_integrals(hopping, repulsion))
    problem.num_particles, problem.num_spatial_orbitals = (2, 2), 4
    spectrum = solve(problem, 2, method=method)
    np.testing.assert_allclose(spectrum.energies, [-1.117172, -0.806533], atol=2e-6)
    assert all(state.converged for state in spectrum.states)
