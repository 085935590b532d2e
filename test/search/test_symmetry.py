"""A circuit or a ground-state solver that could leave the molecule's electrons."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import real_amplitudes
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.primitives import EstimatorV2
from qiskit_algorithms import NumPyMinimumEigensolver
from qiskit_nature.second_q.algorithms import ExcitedStatesEigensolver, GroundStateEigensolver
from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
from qiskit_nature.second_q.mappers import BravyiKitaevMapper, JordanWignerMapper, ParityMapper

from qiskit_excited import (
    QEOM,
    QSE,
    VQD,
    AdaptVQD,
    load_problem,
    solve,
)
from qiskit_excited.solvers.registry import METHODS
from test.diagnostics import reports
from test.helpers import chain, constant_energy, exact, full_ci, molecule

JW = JordanWignerMapper()
HELIUM_HYDRIDE = "He 0 0 0; H 0 0 0.775"


def assert_states(spectrum, energies, electrons, atol=2e-5):
    np.testing.assert_allclose(spectrum.energies, energies, atol=atol)
    counted = [state.num_electrons for state in spectrum.states]
    np.testing.assert_allclose(counted, electrons, atol=1e-3)
    assert all(state.converged and state.checked for state in spectrum.states)


@pytest.mark.parametrize(
    ("method", "reps"), [("vqd", 4), ("projected", 4), ("ssvqe", 10), ("qeom", 4), ("qse", 4)]
)
def test_a_free_ansatz_finds_the_cation_although_the_neutral_molecule_lies_lower(method, reps):
    ansatz, problem = real_amplitudes(4, reps=reps), load_problem(HELIUM_HYDRIDE, charge=1)
    expected = full_ci(HELIUM_HYDRIDE, 3, charge=1)[0]
    assert full_ci(HELIUM_HYDRIDE, 1)[0][0] < expected[0] - 0.1
    assert_states(solve(problem, 3, method=method, ansatz=ansatz), expected, 2)


@pytest.mark.parametrize(
    ("options", "electrons"), [({"charge": 1}, 1), ({"charge": -1}, 3), ({"spin": 2}, 2)]
)
def test_other_charges_and_spin_projections_are_held_too(options, electrons):
    expected = full_ci(chain(2, 0.735), 2, **options)[0]
    problem = load_problem(chain(2, 0.735), **options)
    ansatz = real_amplitudes(4, reps=3)
    spectrum = solve(
        problem, len(expected), method="vqd", ansatz=ansatz, mapper=BravyiKitaevMapper()
    )
    assert_states(spectrum, expected, electrons)


@pytest.mark.parametrize("method", ["vqd", "ssvqe", "projected"])
@pytest.mark.parametrize(
    ("selection", "levels"), [({"multiplicity": 1}, [0, 2]), ({"irrep": "b1u"}, [1, 2])]
)
def test_a_circuit_is_held_to_the_multiplicity_or_irrep_asked_for(method, selection, levels):
    options = {"ansatz": real_amplitudes(2, reps=3), "mapper": ParityMapper((1, 1))}
    spectrum = solve(molecule("h2"), 2, method=method, **options, **selection)
    assert_states(spectrum, exact("h2", 4)[levels], 2)


@pytest.mark.parametrize("estimator", [None, EstimatorV2()])
def test_an_ansatz_that_cannot_reach_the_electrons_is_flagged_with_its_count(estimator):
    one_electron_at_most = real_amplitudes(1, reps=0)
    ansatz = QuantumCircuit(4).compose(one_electron_at_most, [0])
    with reports("wrong-electron-count"):
        spectrum = solve(molecule("h2"), 1, method="vqd", ansatz=ansatz, estimator=estimator)
    assert (spectrum.states[0].num_electrons, spectrum.states[0].converged) == (1, False)


def test_ssvqe_gives_an_ansatz_that_conserves_electrons_inputs_that_have_them():
    ansatz = UCCSD(2, (1, 1), JW, generalized=True, reps=2)
    assert_states(solve(molecule("h2"), 2, method="ssvqe", ansatz=ansatz), exact("h2", 2), 2)


@pytest.mark.allows("high-variance")
def test_a_users_own_penalty_may_ask_for_another_charge():
    problem = molecule("h2")
    number = JW.map(problem.properties.particle_number.second_q_ops()["ParticleNumber"])
    solver = VQD.from_problem(
        problem, k=1, ansatz=real_amplitudes(4), penalties=[(number, 0, 50)], seed=0
    )
    result = solver.compute_eigenvalues(JW.map(problem.hamiltonian.second_q_op()), [number])
    assert result.aux_operators_evaluated[0][0][0] == pytest.approx(0, abs=0.02)


@pytest.mark.parametrize("solver", [QEOM, QSE])
def test_an_unfiltered_ground_state_solver_is_led_to_the_cation(solver):
    problem = load_problem(chain(2, 0.735), charge=1)
    ground = GroundStateEigensolver(JW, NumPyMinimumEigensolver())
    result = solver(ground, None).solve(problem)
    expected = full_ci(chain(2, 0.735), 2, charge=1)[0]
    np.testing.assert_allclose(result.total_energies, expected, atol=1e-6)
    assert result.num_particles[0] == pytest.approx(1)


@pytest.mark.allows("roots-lost", "root-may-be-missing")
def test_a_ground_circuit_of_another_charge_is_named():
    neutral = QuantumCircuit(4)
    neutral.x([0, 2])
    with reports("wrong-ground-state"):
        result = QEOM(neutral, None).solve(load_problem(chain(2, 0.735), charge=1))
    assert not result.raw_result.converged.any()


@pytest.mark.parametrize(
    "solver",
    [VQD(None, None, real_amplitudes(4), None, k=1, seed=0), AdaptVQD(k=1, seed=0)],
    ids=["vqd", "adapt-vqd"],
)
def test_a_solver_that_qiskit_nature_tells_no_charge_names_the_one_it_found(solver):
    problem = load_problem(HELIUM_HYDRIDE, charge=1)
    with reports("charge-unconstrained"):
        result = ExcitedStatesEigensolver(JW, solver).solve(problem)
    assert result.raw_result.num_electrons == pytest.approx([3], abs=1e-3)


@pytest.mark.parametrize(
    ("mapper", "ansatz"),
    [
        (JW, UCCSD(2, (1, 1), JW, initial_state=HartreeFock(2, (1, 1), JW))),
        (ParityMapper((1, 1)), real_amplitudes(2)),
    ],
    ids=["by the ansatz", "by the mapper"],
)
def test_a_charge_that_is_fixed_anyway_needs_no_warning(mapper, ansatz):
    solver = VQD(None, None, ansatz, None, k=1, seed=0)
    result = ExcitedStatesEigensolver(mapper, solver).solve(load_problem(HELIUM_HYDRIDE, charge=1))
    expected = full_ci(HELIUM_HYDRIDE, 1, charge=1)[0]
    np.testing.assert_allclose(result.total_energies, expected, atol=1e-6)


def test_an_operator_from_another_mapper_is_not_taken_for_the_molecules():
    problem = molecule("h2")
    operator = ParityMapper().map(problem.hamiltonian.second_q_op())
    solver = VQD.from_problem(problem, JW, k=1, ansatz=real_amplitudes(4), seed=0)
    with reports("electrons-not-conserved"):
        result = solver.compute_eigenvalues(operator)
    assert result.eigenvalues + constant_energy(problem) == pytest.approx(exact("h2", 1), abs=1e-6)


@pytest.mark.parametrize("method", ["adapt-vqd", "cqe"])
def test_a_pool_of_bare_strings_keeps_the_charge(method):
    pool = [SparsePauliOp(s) for s in ("IIXY", "XYII", "XXXY", "IIIY", "IYII", "IXIY", "XIYI")]
    problem = load_problem(HELIUM_HYDRIDE, charge=1)
    spectrum = solve(problem, 1, method=method, pool=pool, mapper="jordan-wigner")
    assert_states(spectrum, full_ci(HELIUM_HYDRIDE, 1, charge=1)[0], 2)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_counts_electrons_and_checks_its_states(method):
    assert_states(solve(molecule("h3"), 3, method=method), exact("h3", 3), 3)
