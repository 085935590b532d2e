import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import PauliEvolutionGate, QFTGate, efficient_su2, n_local
from qiskit.circuit.random import random_circuit
from qiskit.primitives import StatevectorEstimator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparseObservable, SparsePauliOp, Statevector, random_clifford
from qiskit_nature.second_q.circuit.library import UCC, HartreeFock

from qiskit_excited import InputError, ProblemTooLargeError, SectorEstimator
from qiskit_excited.circuits.flatten import flatten
from qiskit_excited.circuits.program import State
from qiskit_excited.simulator.simulator import Simulator
from test.helpers import MAPPERS, molecule, random_operator


def vector_of(circuit, point=()):
    vector = Simulator().vector(State(flatten(circuit), np.array(point, dtype=float)))
    dense = np.zeros(2**circuit.num_qubits, dtype=complex)
    dense[vector.sector.states] = vector.amplitudes
    return dense, len(vector.sector)


def estimate(*pub):
    return SectorEstimator().run([pub]).result()[0].data.evs


@pytest.mark.parametrize("seed", range(25))
def test_random_circuits_give_qiskits_state_phase_included(seed):
    circuit = random_circuit(4, 5, max_operands=4, seed=seed)
    np.testing.assert_allclose(vector_of(circuit)[0], Statevector(circuit).data, atol=1e-12)


@pytest.mark.parametrize("imaginary", [False, True])
@pytest.mark.parametrize("name", MAPPERS)
def test_ucc_runs_on_the_sector_under_each_mapper(name, imaginary):
    problem = molecule("h4")
    mapper = MAPPERS[name](problem)
    start = HartreeFock(4, (2, 2), mapper)
    ansatz = UCC(4, (2, 2), "sd", mapper, initial_state=start, include_imaginary=imaginary)
    point = np.random.default_rng(1).normal(size=ansatz.num_parameters)
    expected = Statevector(ansatz.decompose(reps=2).assign_parameters(point))
    dense, size = vector_of(ansatz, point)
    np.testing.assert_allclose(dense, expected.data, atol=1e-12)
    assert size <= 36
    operator = random_operator(ansatz.num_qubits, 30, seed=2)
    assert estimate(ansatz, operator, point) == pytest.approx(expected.expectation_value(operator))


def awkward_circuit():
    a, b = Parameter("a"), Parameter("b")
    circuit = QuantumCircuit(3, global_phase=a)
    circuit.initialize([0.6, 0, 0, 0.8j], [2, 0])
    circuit.u(a, 2 * b + 1, a * b, 1)
    circuit.append(PauliEvolutionGate(SparsePauliOp(["XZ", "ZZ", "IY"], [0.3, 1, 2]), b), [2, 1])
    circuit.append(PauliEvolutionGate(SparsePauliOp(["XX", "YY", "ZZ"], [0.3, 1, 2]), a), [0, 2])
    circuit.cp(a.sin(), 0, 1)
    circuit.barrier()
    circuit.append(random_clifford(2, seed=1), [1, 2])
    circuit.append(QFTGate(3), [2, 0, 1])
    circuit.crx(a - b, 2, 0, ctrl_state=0)
    circuit.rzx(b, 0, 1)
    return circuit


def test_awkward_gates_and_their_adjoint_gradient():
    circuit, point = awkward_circuit(), np.array([0.4, -0.7])
    operator = random_operator(3, 12, seed=0)

    def energy(at):
        return Statevector(circuit.assign_parameters(at)).expectation_value(operator).real

    program = flatten(circuit)
    engine, angles = Simulator().engine(program), program.angles(point)
    psi = engine.run(angles)
    np.testing.assert_allclose(psi, Statevector(circuit.assign_parameters(point)).data, atol=1e-10)
    by_angle = engine.gradient(angles, psi, operator.to_matrix() @ psi)
    expected = [(energy(point + step) - energy(point - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(program.angles.pull_back(point, by_angle), expected, atol=1e-6)


@pytest.mark.parametrize("width", [4, 9])
def test_layers_of_rotations_and_controlled_gates_and_their_gradient(width):
    circuit = n_local(width, ["ry", "x", "rz"], ["cx", "cz"], "circular", reps=1)
    point = np.random.default_rng(0).normal(size=circuit.num_parameters)
    matrix, program = random_operator(width, 40, seed=0).to_matrix(), flatten(circuit)
    engine, angles = Simulator().engine(program), program.angles(point)
    psi = engine.run(angles)
    np.testing.assert_allclose(psi, Statevector(circuit.assign_parameters(point)).data, atol=1e-12)
    gradient = program.angles.pull_back(point, engine.gradient(angles, psi, matrix @ psi))
    turned = [
        Statevector(circuit.assign_parameters(point + s)).data for s in np.pi * np.eye(len(point))
    ]
    np.testing.assert_allclose(gradient, (np.conj(turned) @ matrix @ psi).real, atol=1e-12)


def test_broadcasting_follows_qiskit():
    circuit = efficient_su2(3, reps=1)
    points = np.random.default_rng(0).normal(size=(4, 1, circuit.num_parameters))
    observables = [[[random_operator(3, 5, seed=3 * i + j) for j in range(3)]] for i in range(2)]
    expected = StatevectorEstimator().run([(circuit, observables, points)]).result()[0].data.evs
    assert expected.shape == (2, 4, 3)
    np.testing.assert_allclose(estimate(circuit, observables, points), expected, atol=1e-12)


def test_projector_observable():
    circuit = QuantumCircuit(2)
    circuit.ry(1.0, 0)
    assert estimate(circuit, SparseObservable("01")) == pytest.approx(np.sin(0.5) ** 2)


def test_precision_is_fresh_seeded_noise():
    circuit = QuantumCircuit(1)
    circuit.rx(Parameter("a"), 0)
    pub = (circuit, "Z", np.zeros((4000, 1)))
    estimator = SectorEstimator(default_precision=0.1, seed=5)
    twin = pickle.loads(pickle.dumps(estimator))
    first, second = (estimator.run([pub]).result()[0].data for _ in range(2))
    assert first.evs.std() == pytest.approx(0.1, rel=0.05)
    assert (first.stds == 0.1).all()
    assert (first.evs != second.evs).all()
    np.testing.assert_array_equal(twin.run([pub]).result()[0].data.evs, first.evs)
    assert (estimator.run([pub], precision=0).result()[0].data.evs == 1).all()


def test_circuit_laid_out_on_a_wide_device():
    circuit, operator = efficient_su2(4, entanglement="full"), random_operator(4, 20, seed=1)
    point = np.random.default_rng(0).normal(size=circuit.num_parameters)
    line = [[i, i + 1] for i in range(99)]
    backend = GenericBackendV2(100, coupling_map=line, noise_info=False)
    placed = transpile(circuit, backend, initial_layout=[72, 70, 75, 71], seed_transpiler=1)
    expected = Statevector(circuit.assign_parameters(point)).expectation_value(operator)
    assert estimate(placed, operator.apply_layout(placed.layout), point) == pytest.approx(expected)


def test_a_changed_circuit_is_read_again():
    estimator, circuit = SectorEstimator(), QuantumCircuit(1)
    values = []
    for _ in range(3):
        circuit.ry(0.5, 0)
        values.append(estimator.run([(circuit, "Z")]).result()[0].data.evs)
    np.testing.assert_allclose(values, np.cos([0.5, 1.0, 1.5]))


def test_refusals():
    circuit = QuantumCircuit(50)
    circuit.h(range(50))
    with pytest.raises(ProblemTooLargeError, match="2\\^50"):
        estimate(circuit, "Z" * 50)
    circuit = QuantumCircuit(1)
    circuit.measure_all()
    with pytest.raises(InputError, match="measure"):
        estimate(circuit, "Z")
