import pickle
import warnings
from functools import partial

import numpy as np
import pytest
import qiskit_algorithms
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import RYGate, real_amplitudes
from qiskit.primitives import BackendEstimatorV2, BackendSamplerV2, StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit.transpiler import PassManager, generate_preset_pass_manager
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_aer.primitives import EstimatorV2, SamplerV2
from qiskit_algorithms import AlgorithmError
from qiskit_algorithms.optimizers import COBYLA, L_BFGS_B, SLSQP, SPSA
from qiskit_algorithms.state_fidelities import ComputeUncompute
from qiskit_algorithms.utils import algorithm_globals
from qiskit_nature.second_q.circuit.library import UCC, UCCSD, HartreeFock
from qiskit_nature.second_q.mappers import JordanWignerMapper
from scipy.optimize import minimize

from qiskit_excited import VQD, ConvergenceWarning, InputError, SectorEstimator, load_problem
from test.diagnostics import reports
from test.helpers import Recording, chain, levels, molecule

H2 = SparsePauliOp(["II", "IZ", "ZI", "ZZ", "XX"], [-1.0524, 0.3979, -0.3979, -0.0113, 0.1809])
JW = JordanWignerMapper()


def one_gate(gate):
    circuit = QuantumCircuit(1)
    getattr(circuit, gate)(Parameter("a"), 0)
    return circuit


def sampler(shots=20_000, seed=1):
    return StatevectorSampler(default_shots=shots, seed=np.random.default_rng(seed))


def vqd(*, estimator=None, fidelity=None, ansatz=None, optimizer=None, **options):
    ansatz = ansatz or real_amplitudes(2, reps=1)
    options = {"k": 3, "seed": 1, **options}
    return VQD(estimator or SectorEstimator(), fidelity, ansatz, optimizer or SLSQP(), **options)


@pytest.mark.slow
def test_a_stock_program_works_with_only_the_import_changed():
    results = {}
    for solver_type in (qiskit_algorithms.VQD, VQD):
        calls = []
        solver = solver_type(
            SectorEstimator(),
            ComputeUncompute(sampler()),
            real_amplitudes(2, reps=1),
            [COBYLA(maxiter=120), COBYLA(maxiter=120)],
            betas=[3, 3],
            initial_point=[[2.5, 2.5, 0.3, 0.3], [-1, 0.3, 0.3, 0.3]],
            callback=lambda *call, calls=calls: calls.append(call),
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            result = solver.compute_eigenvalues(H2, {"z": SparsePauliOp("ZI"), "zero": 0 * H2})
        results[solver_type] = result
        assert {call[4] for call in calls} == {1, 2}
        assert [call[0] for call in calls if call[4] == 2][:3] == [1, 2, 3]
        assert isinstance(calls[0][3], dict)
        assert isinstance(result, qiskit_algorithms.VQDResult)
        np.testing.assert_allclose(result.eigenvalues.real, levels(H2)[:2], atol=0.03)
    theirs, ours = results.values()
    for name in (name for name in dir(theirs) if not name.startswith("_") and name != "combine"):
        assert type(getattr(ours, name)) is type(getattr(theirs, name)), name
        assert len(getattr(ours, name)) == 2
    circuit = ours.optimal_circuits[1].assign_parameters(ours.optimal_parameters[1])
    assert Statevector(circuit).expectation_value(H2) == pytest.approx(ours.eigenvalues[1])
    assert ours.aux_operators_evaluated[1]["zero"][0] == 0
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(ours)).eigenvalues, ours.eigenvalues)


@pytest.mark.parametrize("deflation", ["hotelling", "projection"])
@pytest.mark.parametrize("scale", [1e-3, 1, 1000])
def test_any_scale_needs_no_betas(scale, deflation):
    optimizer = L_BFGS_B(ftol=1e-15, options={"gtol": 1e-10 * scale})
    result = vqd(k=4, optimizer=optimizer, deflation=deflation).compute_eigenvalues(H2 * scale)
    np.testing.assert_allclose(result.eigenvalues / scale, levels(H2), atol=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_betas_that_are_too_small_are_raised(seed):
    result = vqd(betas=[2, 2], seed=seed).compute_eigenvalues(SparsePauliOp("ZZ"))
    np.testing.assert_allclose(result.eigenvalues, [-1, -1, 1], atol=1e-4)
    states = np.array([Statevector(circuit).data for circuit in result.circuits])
    assert np.abs(states.conj() @ states.T - np.eye(3)).max() < 0.02


def test_convergence_threshold_raises_on_overlap():
    with pytest.raises(AlgorithmError, match="convergence_threshold"):
        vqd(k=2, betas=[0.1], convergence_threshold=1e-3).compute_eigenvalues(H2)


@pytest.mark.filterwarnings("ignore::qiskit_excited.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(4))
def test_a_large_beta_on_sampled_overlaps_never_leaks_into_the_energy(seed):
    fidelity = ComputeUncompute(sampler(1024, seed))
    solver = vqd(fidelity=fidelity, ansatz=one_gate("rx"), k=2, betas=[33], seed=seed)
    result = solver.compute_eigenvalues(SparsePauliOp("Z"))
    assert (np.abs(result.eigenvalues) <= 1 + 1e-12).all()
    assert ((np.abs(result.eigenvalues - [-1, 1]) < 0.01) | ~result.converged).all()


def test_spsa_gets_batches_and_our_seed():
    operator = SparsePauliOp(["I", "X"], [2.42, 0.3])
    runs = [
        vqd(ansatz=one_gate("ry"), optimizer=SPSA(maxiter=300), k=2).compute_eigenvalues(operator)
        for _ in range(2)
    ]
    np.testing.assert_allclose(runs[0].eigenvalues, [2.12, 2.72], atol=1e-4)
    np.testing.assert_array_equal(runs[0].optimal_points, runs[1].optimal_points)


def test_a_function_as_optimizer_gets_a_gradient_and_may_send_batches():
    def optimizer(fun, x0, jac, bounds):
        assert list(fun(np.array([x0, 2 * x0]))) == [fun(x0), fun(2 * x0)]
        return minimize(fun, x0, jac=jac, bounds=bounds, tol=1e-12)

    for choice in (optimizer, partial(minimize, method="Nelder-Mead", tol=1e-8)):
        result = vqd(optimizer=choice).compute_eigenvalues(H2)
        np.testing.assert_allclose(result.eigenvalues, levels(H2)[:3], atol=1e-6)


@pytest.mark.parametrize("start", [None, np.zeros(3)])
def test_states_that_uccsd_cannot_reach_are_flagged(start):
    operator = JW.map(molecule("h2").hamiltonian.second_q_op())
    ansatz = UCCSD(2, (1, 1), JW, initial_state=HartreeFock(2, (1, 1), JW))
    with reports("high-variance"):
        result = vqd(ansatz=ansatz, k=2, initial_point=start).compute_eigenvalues(operator)
    assert list(result.converged) == [True, False]


@pytest.mark.filterwarnings("ignore::qiskit_excited.ConvergenceWarning")
def test_a_short_seeded_run_follows_the_stock_one_call_for_call(monkeypatch):
    seen = []
    monkeypatch.setattr(algorithm_globals, "_random", None)
    monkeypatch.setattr(algorithm_globals, "_random_seed", None)
    for solver_type in (qiskit_algorithms.VQD, VQD):
        algorithm_globals.random_seed, calls = 50, []
        arguments = SectorEstimator(), ComputeUncompute(sampler()), real_amplitudes(2, reps=1)
        solver = solver_type(*arguments, COBYLA(maxiter=6), betas=[3])
        solver.callback = lambda count, _, cost, __, step, to=calls: to.append((count, cost, step))
        solver.compute_eigenvalues(H2, [H2, None, 0])
        seen.append(np.array(calls))
    np.testing.assert_allclose(seen[1][:7], seen[0][:7], atol=0.05)
    np.testing.assert_array_equal(seen[1][:, ::2], seen[0][:, ::2])


def test_an_optimizer_cut_short_is_flagged_and_not_repeated():
    with pytest.warns(ConvergenceWarning):
        result = vqd(optimizer=COBYLA(maxiter=7), k=2).compute_eigenvalues(H2)
    assert not result.converged.any()
    assert list(result.cost_function_evals) == [7, 7]


def papers_ansatz():
    """Appendix C: six singles and three doubles, spin flips included."""
    singles = [((p,), (q,)) for p in range(4) for q in range(p + 1, 4)]
    doubles = [((0, 1), (2, 3)), ((0, 2), (1, 3)), ((0, 3), (1, 2))]
    start = HartreeFock(2, (1, 1), JW)
    return UCC(2, (1, 1), lambda **_: singles + doubles, JW, initial_state=start)


def test_all_six_two_electron_states_of_h2_along_the_bond():
    errors, two_electrons = [], [b for b in range(16) if b.bit_count() == 2]
    for length in (0.3, 0.6, 0.9, 1.4, 2.0, 2.8):
        operator = JW.map(load_problem(chain(2, length)).hamiltonian.second_q_op())
        expected = np.linalg.eigvalsh(operator.to_matrix()[np.ix_(two_electrons, two_electrons)])
        solver = vqd(ansatz=papers_ansatz(), optimizer=L_BFGS_B(), k=6, betas=[3] * 5)
        errors.append(np.abs(solver.compute_eigenvalues(operator).eigenvalues - expected))
    assert np.median(errors, axis=0).max() < 4e-6
    assert np.max(errors) < 1e-4


def test_a_symmetry_penalty_selects_a_sector():
    solver = vqd(k=2, penalties=[(SparsePauliOp("ZZ"), 1, 1e4)], optimizer=L_BFGS_B())
    expected = np.linalg.eigvalsh(H2.to_matrix()[np.ix_([0, 3], [0, 3])])
    solver.tolerance = 1e-3
    np.testing.assert_allclose(solver.compute_eigenvalues(H2).eigenvalues, expected, atol=1e-3)


@pytest.mark.parametrize("overlap", ["compute-uncompute", "swap"])
@pytest.mark.slow
def test_the_sampler_passed_is_the_one_used(overlap):
    recorded = Recording.sampler(SamplerV2(default_shots=20_000, seed=2))
    solver = vqd(estimator=EstimatorV2(), fidelity=recorded, k=2, overlap=overlap)
    solver.optimizer = None
    result = solver.compute_eigenvalues(H2)
    np.testing.assert_allclose(result.eigenvalues, levels(H2)[:2], atol=0.01)
    assert {circuit.num_qubits for circuit in recorded.circuits} == {4 if overlap == "swap" else 2}


@pytest.mark.slow
def test_a_transpiler_gets_composed_circuits():
    line = [[i, j] for i in range(4) for j in range(4) if abs(i - j) == 1]
    backend = GenericBackendV2(4, coupling_map=line, noise_info=False)
    manager = generate_preset_pass_manager(1, backend, initial_layout=[3, 1], seed_transpiler=1)
    estimator, overlaps = Recording.estimator(EstimatorV2()), Recording.sampler(sampler())
    solver = vqd(estimator=estimator, fidelity=overlaps, k=2, transpiler=manager)
    solver.optimizer = None
    result = solver.compute_eigenvalues(H2, [SparsePauliOp("ZZ"), None])
    np.testing.assert_allclose(result.eigenvalues, levels(H2)[:2], atol=0.01)
    assert result.aux_operators_evaluated[0][0][0] == pytest.approx(-1, abs=0.01)
    assert solver.ansatz.num_qubits == result.optimal_circuits[0].num_qubits == 4
    sent = {name for c in estimator.circuits + overlaps.circuits for name in c.count_ops()}
    assert sent <= set(backend.operation_names)


@pytest.mark.filterwarnings("ignore::qiskit_excited.ConvergenceWarning")
def test_postselection_drops_shots_with_the_wrong_particle_number():
    noise = NoiseModel()
    noise.add_all_qubit_readout_error(ReadoutError([[0.95, 0.05], [0.05, 0.95]]))
    noisy = BackendSamplerV2(backend=AerSimulator(noise_model=noise, seed_simulator=1))
    problem = molecule("h2")
    operator, others = (JW.map(part) for part in problem.second_q_ops())
    ansatz = UCCSD(2, (1, 1), JW, initial_state=HartreeFock(2, (1, 1), JW))

    def stay(fun, x0, jac, bounds):
        return minimize(fun, x0, method="Nelder-Mead", options={"maxfev": 1})

    overlaps = []
    for postselect in ([], [others["ParticleNumber"]]):
        solver = vqd(fidelity=noisy, ansatz=ansatz, optimizer=stay, k=2, betas=[1])
        solver.initial_point, solver.postselect = [0.1, 0.2, 0.3], postselect
        solver.convergence_threshold = 2
        result = solver.compute_eigenvalues(operator)
        overlaps.append((result.optimal_values - result.eigenvalues).max())
    assert overlaps[0] == pytest.approx(0.95**4, abs=0.04)
    assert overlaps[1] > 0.97


class Overshooting(StatevectorSampler):
    """A device on which the second rotation of a circuit turns too far."""

    def run(self, pubs, *, shots=None):
        faulty = []
        for circuit, values, count in pubs:
            circuit = circuit.copy()
            circuit.data.insert(1, circuit.data[0].replace(operation=RYGate(0.5)))
            faulty.append((circuit, values, count))
        return super().run(faulty, shots=shots)


@pytest.mark.filterwarnings("ignore::qiskit_excited.ConvergenceWarning")
@pytest.mark.slow
def test_a_reoptimised_inverse_undoes_a_control_error():
    errors = []
    for reoptimize in (False, True):
        device = Overshooting(default_shots=40_000, seed=np.random.default_rng(0))
        solver = vqd(fidelity=device, ansatz=one_gate("ry"), k=2, betas=[6])
        solver.optimizer, solver.reoptimize_inverse = None, reoptimize
        errors.append(abs(solver.compute_eigenvalues(SparsePauliOp("Z")).eigenvalues[1] - 1))
    assert errors[0] > 0.1
    assert errors[1] < 0.005


@pytest.mark.filterwarnings("ignore::qiskit_excited.ConvergenceWarning")
def test_shots_are_shared_as_in_appendix_a():
    operator, beta, error = SparsePauliOp(["Z", "X"], [0.9, 0.3]), 4.0, 0.05
    estimator = Recording.estimator(BackendEstimatorV2(backend=AerSimulator(seed_simulator=1)))
    overlaps = Recording.sampler(sampler())
    solver = vqd(estimator=estimator, fidelity=overlaps, ansatz=one_gate("ry"), k=2, betas=[beta])
    solver.optimizer, solver.target_error = None, error
    solver.compute_eigenvalues(operator)
    per_spread = (0.9 + 0.3 + beta / 2) / error**2
    batches = [job for job in estimator.jobs if len(job[0][2]) == 5]
    shots = sorted(pub[3] ** -2 for pub in batches[-1])
    assert shots == pytest.approx([0.3 * per_spread, 0.9 * per_spread], abs=1.01)
    assert overlaps.jobs[0][0][2] == pytest.approx(beta / 2 * per_spread, abs=1.01)


def test_stock_solvers_run_on_the_sector_estimator():
    stock = qiskit_algorithms.VQE(
        SectorEstimator(), real_amplitudes(2), SLSQP(), initial_point=np.ones(8)
    )
    assert stock.compute_minimum_eigenvalue(H2).eigenvalue == pytest.approx(levels(H2)[0], abs=1e-5)


@pytest.mark.parametrize(
    ("options", "operator", "message"),
    [
        ({}, SparsePauliOp("ZZZ"), "operator acts on 3 qubits"),
        ({}, SparsePauliOp(["ZZ", "XY"], [1, 1j]), "operator must be Hermitian"),
        ({}, SparsePauliOp(["ZZ"], [np.nan]), "operator has a coefficient that is NaN"),
        ({"k": 5}, H2, "k asks for 5"),
        ({"k": 0}, H2, "k must be"),
        ({"betas": [1]}, H2, "betas must be"),
        ({"initial_point": [1, 2, 3]}, H2, "initial_point must"),
        ({"optimizer": [SLSQP()]}, H2, "optimizer must"),
        ({"estimator": EstimatorV2()}, H2, "pass a Sampler"),
        ({"overlap": "swap"}, H2, "need a Sampler"),
        ({"fidelity": "exact"}, H2, "fidelity"),
    ],
)
def test_bad_arguments_are_named(options, operator, message):
    with pytest.raises(InputError, match=message):
        vqd(**options).compute_eigenvalues(operator)


def test_an_empty_pass_manager_is_a_transpiler():
    result = vqd(k=2, transpiler=PassManager()).compute_eigenvalues(H2)
    np.testing.assert_allclose(result.eigenvalues, levels(H2)[:2], atol=1e-4)
