"""What all solvers promise alike."""

import numpy as np
import pytest
from qiskit.primitives import BackendEstimatorV2, BackendSamplerV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import EstimatorV2, SamplerV2
from qiskit_algorithms import Eigensolver, EigensolverResult
from qiskit_nature.second_q.algorithms import ExcitedStatesEigensolver
from qiskit_nature.second_q.mappers import JordanWignerMapper

from qiskit_excited import InputError, load_problem, solve
from qiskit_excited.evaluation.exact import ExactEvaluator
from qiskit_excited.simulator.simulator import Simulator
from qiskit_excited.solvers.registry import METHODS
from test.diagnostics import reports
from test.helpers import (
    MAPPERS,
    MEASURING,
    UNTAPERED,
    Recording,
    chain,
    exact,
    full_ci,
    molecule,
    random_operator,
)

SOLVERS = {method: entry.load() for method, entry in METHODS.items()}
WITH_CIRCUITS = ["adapt-vqd", "vqd", "ssvqe", "projected", "cqe"]
each_method = pytest.mark.parametrize("method", METHODS)


def inside_nature(method, problem, mapper, k):
    solver = SOLVERS[method].from_problem(problem, mapper, k=k, seed=0)
    assert isinstance(solver, Eigensolver)
    return ExcitedStatesEigensolver(mapper, solver).solve(problem)


@each_method
@pytest.mark.parametrize("name", UNTAPERED)
def test_inside_qiskit_nature(method, name):
    problem = molecule("h2")
    result = inside_nature(method, problem, MAPPERS[name](problem), 4)
    np.testing.assert_allclose(result.total_energies, exact("h2", 4), atol=1e-6)
    np.testing.assert_allclose(result.total_angular_momentum, [0, 2, 0, 0], atol=1e-5)
    np.testing.assert_allclose(result.num_particles, 2)
    assert isinstance(result.raw_result, EigensolverResult)
    assert "EXCITED STATE" in str(result)


@each_method
def test_tapering_is_warned_about(method):
    problem = molecule("h2")
    with reports(
        "excitations-tapered"
        if METHODS[method].excites_ground_state
        else "states-removed-by-tapering"
    ):
        result = inside_nature(method, problem, MAPPERS["tapered"](problem), 2)
    np.testing.assert_allclose(result.total_energies, exact("h2", 4)[[0, 3]], atol=1e-6)


@pytest.mark.parametrize("method", WITH_CIRCUITS)
@pytest.mark.parametrize("name", ["h2", "h4", "lih"])
def test_default_options_give_the_four_lowest_states(method, name):
    np.testing.assert_allclose(
        solve(molecule(name), method=method).energies, exact(name, 4), atol=2e-5
    )


@pytest.mark.parametrize("method", WITH_CIRCUITS)
def test_circuits_prepare_the_states(method):
    problem = molecule("h3")
    result = solve(problem, 3, method=method, mapper="jordan-wigner").result
    states = np.array([Statevector(circuit).data for circuit in result.circuits])
    hamiltonian = JordanWignerMapper().map(problem.hamiltonian.second_q_op()).to_matrix()
    np.testing.assert_allclose(
        states.conj() @ hamiltonian @ states.T, np.diag(result.eigenvalues), atol=2e-3
    )
    operator = random_operator(6, 300, seed=1, hermitian=False)
    expected = states.conj() @ operator.to_matrix() @ states.T
    np.testing.assert_allclose(result.transition_amplitudes(operator), expected, atol=1e-9)


@pytest.mark.parametrize("method", MEASURING)
def test_on_aer_no_state_vector_is_looked_at(method, monkeypatch):
    def refuse(*_):
        raise AssertionError("the simulator was used")

    monkeypatch.setattr(Simulator, "__init__", refuse)
    spectrum = solve(molecule("h2"), method=method, estimator=EstimatorV2(), sampler=SamplerV2())
    np.testing.assert_allclose(spectrum.energies, exact("h2", 4), atol=1e-6)
    assert [state.multiplicity for state in spectrum.states] == [1, 3, 1, 1]
    assert spectrum.states[2].oscillator_strength == pytest.approx(0.8706, abs=1e-3)


@pytest.mark.parametrize("method", MEASURING)
def test_on_real_shots_the_states_lie_within_their_error_bars(method):
    backend = AerSimulator(seed_simulator=11)
    estimator = BackendEstimatorV2(backend=backend, options={"default_precision": 0.01})
    sampler = BackendSamplerV2(backend=backend, options={"default_shots": 10_000})
    spectrum = solve(molecule("h2"), method=method, estimator=estimator, sampler=sampler)
    stds = np.array([state.energy_std for state in spectrum.states])
    assert (np.abs(spectrum.energies - exact("h2", 4)) < 4 * stds + 1e-4).all()
    assert 1e-4 < stds[0] < 3e-3


@each_method
def test_the_seed_repeats_the_run_and_the_callback_follows_it(method):
    before, runs = np.random.get_state()[1].copy(), []  # noqa: NPY002
    for _ in range(2):
        calls = []
        solve(molecule("h3"), 3, method=method, seed=7, callback=lambda *c, to=calls: to.append(c))
        runs.append([(count, cost, step) for count, _, cost, _, step in calls])
    assert runs[0] == runs[1]
    assert runs[0][0][::2] == (1, 1)
    np.testing.assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002


@each_method
def test_multiplicity_and_irrep_narrow_the_search(method):
    spectrum = solve(molecule("h2"), 2, method=method, multiplicity=1, irrep="ag")
    np.testing.assert_allclose(spectrum.energies, exact("h2", 4)[[0, 3]], atol=1e-6)
    assert {(state.multiplicity, state.irrep) for state in spectrum.states} == {(1, "Ag")}


@each_method
def test_an_operator_may_carry_a_constant(method):
    problem = molecule("h3")
    operator = JordanWignerMapper().map(problem.hamiltonian.second_q_op())
    operator += SparsePauliOp("I" * 6, problem.nuclear_repulsion_energy - 50)
    result = SOLVERS[method].from_problem(problem, k=5, seed=0).compute_eigenvalues(operator)
    np.testing.assert_allclose(result.eigenvalues + 50, exact("h3", 5), atol=1e-6)


@each_method
@pytest.mark.parametrize(
    ("geometry", "options"),
    [
        ("H 0 0 0", {}),
        (chain(2, 1.0), {"charge": 1}),
        (chain(2, 1.0), {"spin": 2}),
        (chain(3, 1.0), {"spin": -1}),
    ],
)
def test_one_electron_full_and_spin_down_registers(method, geometry, options):
    expected = full_ci(geometry, 2, **{**options, "spin": abs(options.get("spin", 1))})[0]
    problem = load_problem(geometry, **{**options, "spin": abs(options.get("spin", 1))})
    if options.get("spin", 1) < 0:
        problem.num_particles = problem.num_particles[::-1]
    np.testing.assert_allclose(
        solve(problem, len(expected), method=method).energies, expected, atol=1e-6
    )


@pytest.mark.filterwarnings("ignore::qiskit_excited.ConvergenceWarning")
@pytest.mark.slow
def test_a_backend_that_needs_transpiled_circuits_gets_them():
    backend = GenericBackendV2(4, coupling_map=[[0, 1], [1, 2], [2, 3]], seed=1)
    estimator = Recording.estimator(
        BackendEstimatorV2(backend=backend, options={"seed_simulator": 1})
    )
    sampler = Recording.sampler(BackendSamplerV2(backend=backend, options={"seed_simulator": 2}))
    spectrum = solve(molecule("h2"), estimator=estimator, sampler=sampler)
    np.testing.assert_allclose(spectrum.energies, exact("h2", 4), atol=0.04)
    sent = {
        name for circuit in estimator.circuits + sampler.circuits for name in circuit.count_ops()
    }
    assert sent <= set(backend.operation_names)


@each_method
def test_an_operator_of_another_size_is_refused(method):
    with pytest.raises(InputError, match="operator acts on 2 qubits"):
        SOLVERS[method].from_problem(molecule("h2"), k=2).compute_eigenvalues(
            random_operator(2, 3, seed=0)
        )


@pytest.mark.parametrize("method", MEASURING)
@pytest.mark.parametrize("call", ["variances", "expectations"])
def test_ctrl_c_in_the_last_measurements_keeps_the_states(method, call, monkeypatch):
    measure = getattr(ExactEvaluator, call)

    def interrupted(self, kets, *arguments, **options):
        is_last = len(kets) == 4 and (call == "variances" or len(arguments[0]) == 3)  # the dipoles
        if is_last:
            raise KeyboardInterrupt
        return measure(self, kets, *arguments, **options)

    monkeypatch.setattr(ExactEvaluator, call, interrupted)
    with reports(
        "stopped-early" if call == "variances" else "properties-incomplete", among_others=True
    ):
        spectrum = solve(molecule("h2"), 4, method=method)
    assert spectrum.stopped == "interrupted"
    np.testing.assert_allclose(spectrum.energies, exact("h2", 4), atol=1e-6)


@pytest.mark.parametrize("method", ["vqd", "ssvqe", "projected"])
def test_a_missing_ansatz_is_named(method):
    with pytest.raises(InputError, match="ansatz must be a QuantumCircuit, not NoneType"):
        METHODS[method].load().find_states(SparsePauliOp("ZZ"), k=2, ansatz=None)
