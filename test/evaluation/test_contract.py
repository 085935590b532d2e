"""Both evaluators against dense algebra, and so against each other, on random inputs."""

import numpy as np
import pytest
from qiskit import transpile
from qiskit.circuit.library import efficient_su2
from qiskit.primitives import BackendEstimatorV2, StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_aer.primitives import EstimatorV2
from qiskit_algorithms.state_fidelities import ComputeUncompute

from qiskit_excited import RuntimeDevice
from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import Program, State
from qiskit_excited.circuits.superposition import Superposition
from qiskit_excited.evaluation.choice import Primitives, choose_evaluator
from qiskit_excited.evaluation.protocol import Applied, Cost, Deflated, Projector, Square
from test.helpers import Recording, random_operator, random_rotation

WIDTH = 4


def evaluator_on(estimator, *arguments, **options):
    return choose_evaluator(Primitives(estimator, *arguments, **options), np.random.default_rng(0))


@pytest.fixture(params=["exact", "primitives"])
def evaluator(request):
    return evaluator_on(None if request.param == "exact" else EstimatorV2())


@pytest.fixture(params=["real", "complex", "circuit"])
def states(request, evaluator):
    rng = np.random.default_rng(len(request.param))
    made = []
    for _ in range(3):
        if request.param == "circuit":
            program = evaluator.program(efficient_su2(WIDTH, ["ry", "sx"], reps=1))
        else:
            is_real = request.param == "real"
            amplitudes = rng.normal(size=3) + (0 if is_real else 1j * rng.normal(size=3))
            bits = rng.choice(2**WIDTH, 3, replace=False)
            amplitudes /= np.linalg.norm(amplitudes)
            start = Superposition.of(dict(zip(bits, amplitudes, strict=True)))
            rotations = [random_rotation(WIDTH, rng, real=is_real) for _ in range(4)]
            program = Program.of_rotations(WIDTH, start, rotations)
        made.append(State(program, rng.normal(size=program.num_parameters)))
    return made


def dense(item):
    if isinstance(item, State):
        return Statevector(item.circuit()).data
    if isinstance(item, Applied):
        return dense(item.operator) @ dense(item.state)
    return item.to_qiskit().to_matrix()


def operator(seed, hermitian=True):
    return PauliSum.from_qiskit(random_operator(WIDTH, 14, seed=seed, hermitian=hermitian))


AWKWARD = [
    operator(1),
    operator(2, hermitian=False),
    operator(3) * 1e-9,
    PauliSum.identity(WIDTH, 2 + 1j),
    PauliSum.from_qiskit(SparsePauliOp("I" * WIDTH, 0)),
]


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, atol=1e-10)


@pytest.mark.parametrize("kind", ["states", "same unitary", "applied"])
def test_expectations_and_transitions(evaluator, states, kind):
    kets = states
    if kind == "applied":
        kets = [states[0], *(Applied(operator(s, False), states[0]) for s in (7, 8))]
    elif kind == "same unitary":
        starts = [Superposition.basis_state(3), Superposition((1, 3), (0.6, 0.8))]
        kets = [State(states[0].program.starting_from(s), states[0].point) for s in starts]
    rows = np.array([dense(ket) for ket in kets])
    expected = np.array([rows.conj() @ dense(o) @ rows.T for o in AWKWARD])
    assert_close(evaluator.transitions(kets, AWKWARD).values, expected)
    found = evaluator.expectations(kets, AWKWARD)
    assert_close(found.values, np.einsum("oii->io", expected))
    assert not found.stds.any()


def test_operators_applied_to_different_circuits(evaluator, states):
    factor, measured = operator(7, False).select([0, 1, 2]), operator(2, False).select([0, 1, 2])
    kets = [Applied(factor, states[0]), Applied(factor.adjoint(), states[1]), states[0]]
    rows = np.array([dense(ket) for ket in kets])
    expected = rows.conj() @ dense(measured) @ rows.T
    assert_close(evaluator.transitions(kets, [measured]).values[0], expected)
    matrix, rows = dense(operator(1)), rows / np.linalg.norm(rows, axis=1, keepdims=True)
    spreads = [np.linalg.norm(matrix @ v) ** 2 - np.vdot(v, matrix @ v).real ** 2 for v in rows]
    assert_close(evaluator.variances(kets, operator(1)).values, spreads)


def test_variances_and_overlaps(evaluator, states):
    matrix, rows = dense(operator(1)), [dense(state) for state in states]
    expected = [np.linalg.norm(matrix @ v) ** 2 - np.vdot(v, matrix @ v).real ** 2 for v in rows]
    assert_close(evaluator.variances(states, operator(1)).values, expected)
    assert_close(evaluator.overlaps(states[0], states).values, np.abs(np.conj(rows) @ rows[0]) ** 2)


def test_single_strings(evaluator, states):
    paulis, vector = operator(1).to_qiskit().paulis, Statevector(dense(states[0]))
    expected = [vector.expectation_value(pauli) for pauli in paulis]
    assert_close(evaluator.strings(states[0], operator(1)), expected)


def nonlinear_cost(observables):
    weights = np.arange(1.0, 1 + len(observables))
    return Cost(
        tuple(observables), lambda v: (weights @ v + v[0] ** 2, weights + 2 * v * (weights == 1))
    )


def dense_cost(cost, matrices, vector):
    return cost.combine(np.array([np.vdot(vector, m @ vector).real for m in matrices]))[0]


def observables_and_matrices(states):
    first, second = (np.outer(dense(s), dense(s).conj()) for s in states[1:])
    removal = (np.eye(2**WIDTH) - second) @ (np.eye(2**WIDTH) - first)
    h, s = operator(1), operator(4)
    observables = [h, Square(s), Projector(states[1]), Deflated(h, tuple(states[1:]))]
    return observables, [
        dense(h),
        dense(s) @ dense(s),
        first,
        removal.conj().T @ dense(h) @ removal,
    ]


def test_objective_and_gradient(evaluator, states):
    observables, matrices = observables_and_matrices(states)
    cost, (program, point) = nonlinear_cost(observables), (states[0].program, states[0].point)

    def expected(at):
        return dense_cost(cost, matrices, dense(State(program, at)))

    objective = evaluator.objective([(program, cost)])
    assert_close(objective.values(np.array([point, -point])), [expected(point), expected(-point)])
    value, gradient = objective.value_and_gradient(point)
    steps = 1e-5 * np.eye(len(point))
    assert_close(value, expected(point))
    gradients = [(expected(point + step) - expected(point - step)) / 2e-5 for step in steps]
    np.testing.assert_allclose(gradient, gradients, atol=1e-6)


def test_residuals(evaluator, states):
    observables, matrices = (part[:3] for part in observables_and_matrices(states))
    cost, psi, rng = nonlinear_cost(observables), dense(states[0]), np.random.default_rng(5)
    pool = [random_rotation(WIDTH, rng, real=False) for _ in range(8)]
    turned = [-1j * dense(rotation.generator(WIDTH)) @ psi for rotation in pool]
    gradients = [
        (dense_cost(cost, matrices, psi + 1e-6 * t) - dense_cost(cost, matrices, psi - 1e-6 * t))
        for t in turned
    ]
    found = evaluator.residuals(states[0], cost, pool)
    np.testing.assert_allclose(found.gradients.values, np.array(gradients) / 2e-6, atol=1e-6)
    assert_close(found.weights, np.linalg.norm(turned, axis=1) ** 2)
    assert_close(found.values.values, [np.vdot(psi, m @ psi).real for m in matrices])


def test_commutators(evaluator, states):
    def bracket(a, b):
        return a @ b - b @ a

    psi, h = dense(states[0]), dense(operator(1))
    blocks = [[operator(5, False), operator(6, False), operator(7, False)], [operator(8, False)]]
    found = evaluator.commutators(states[0], operator(1), blocks)
    for block, pair in zip(blocks, found, strict=True):
        basis = [dense(o) for o in block] + [dense(o).conj().T for o in block]
        for i, j in np.ndindex(len(basis), len(basis)):
            a, b = basis[i].conj().T, basis[j]
            double = (bracket(bracket(a, h), b) + bracket(a, bracket(h, b))) / 2
            expected = [np.vdot(psi, m @ psi) for m in (double, bracket(a, b))]
            assert_close(pair.values[:, i, j], expected)


@pytest.mark.parametrize("way", ["compute-uncompute", "swap", "fidelity"])
def test_sampled_overlaps_lie_within_their_errors(way):
    program = evaluator_on(None).program(efficient_su2(2, reps=1))
    rng = np.random.default_rng(1)
    ket, *bras = (State(program, 0.6 * rng.normal(size=8)) for _ in range(4))
    sampler = StatevectorSampler(default_shots=4000, seed=rng)
    source = ComputeUncompute(sampler) if way == "fidelity" else sampler
    found = evaluator_on(None, source, use_swap_test=way == "swap").overlaps(ket, bras)
    expected = [abs(np.vdot(dense(bra), dense(ket))) ** 2 for bra in bras]
    assert (np.abs(found.values - expected) < 4 * found.stds).all()
    assert (found.stds < 0.02).all()


@pytest.mark.parametrize("use_swap_test", [False, True])
def test_a_devices_readout_errors_are_taken_out_of_overlaps(use_swap_test):
    noise = NoiseModel(basis_gates=["rz", "sx", "x", "cx"])
    noise.add_all_qubit_readout_error(ReadoutError([[0.97, 0.03], [0.08, 0.92]]))
    device = RuntimeDevice(AerSimulator(noise_model=noise), shots=200_000, seed=1)
    evaluator = evaluator_on(device.estimator, device.sampler, use_swap_test=use_swap_test)
    program = evaluator.program(efficient_su2(2, reps=1))
    ket, bra = State(program, np.full(8, 0.3)), State(program, np.full(8, 0.5))
    found, expected = evaluator.overlaps(ket, [bra]), abs(np.vdot(dense(bra), dense(ket))) ** 2
    assert abs(found.values[0] - expected) < 0.01 < 0.04 < abs(found.unmitigated[0] - expected)


def test_a_gradient_is_one_job_for_each_primitive():
    estimator, sampler = Recording.estimator(EstimatorV2()), Recording.sampler(StatevectorSampler())
    evaluator = evaluator_on(estimator, sampler)
    program = evaluator.program(efficient_su2(WIDTH, ["ry"], reps=0))
    found = [State(program, np.full(WIDTH, angle)) for angle in (1.0, 2.0)]
    cost = Cost.linear([(1, operator(1)), *((3, Projector(state)) for state in found)])
    evaluator.objective([(program, cost)]).value_and_gradient(np.zeros(WIDTH))
    assert (len(estimator.jobs), len(sampler.jobs)) == (1, 1)


def test_errors_of_strings_on_the_same_shots_add_coherently():
    program = evaluator_on(None).program(efficient_su2(3, ["ry"], reps=1))
    state = State(program, np.array([1.5, 0.1, 0.1, 0.1, 0.1, 0.1]))
    total = SparsePauliOp(["IIZ", "IZI", "ZII"])
    evaluator = evaluator_on(BackendEstimatorV2(backend=AerSimulator(seed_simulator=1)))
    found = evaluator.expectations([state], [PauliSum.from_qiskit(total)], final=True)
    vector = Statevector(state.circuit())
    variance = vector.expectation_value(total @ total) - vector.expectation_value(total) ** 2
    assert found.stds[0, 0] == pytest.approx(np.sqrt(variance.real / (4 * 4096)), rel=0.12)


def test_a_placed_circuit_stays_on_its_qubits_and_in_their_gates():
    line = [[i, j] for i in range(6) for j in range(6) if abs(i - j) == 1]
    backend = GenericBackendV2(6, coupling_map=line, noise_info=False)
    circuit = efficient_su2(WIDTH, entanglement="full", reps=1)
    placed = transpile(circuit, backend, initial_layout=[4, 1, 2, 5], seed_transpiler=0)
    estimator = Recording.estimator(EstimatorV2())
    sampler = Recording.sampler(StatevectorSampler())
    evaluator = evaluator_on(estimator, sampler)
    state = State(evaluator.program(placed), np.linspace(0, 1, circuit.num_parameters))
    expected = Statevector(circuit.assign_parameters(state.point))
    found = evaluator.expectations([state], [operator(1)]).values
    assert_close(found, [[expected.expectation_value(operator(1).to_qiskit())]])
    assert evaluator.overlaps(state, [state]).values == [1]
    for sent in estimator.circuits + sampler.circuits:
        for item in sent.data:
            qubits = tuple(sent.find_bit(qubit).index for qubit in item.qubits)
            assert backend.target.instruction_supported(item.name, qubits)
