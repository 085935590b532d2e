"""The estimator as a V2 primitive: what it accepts, and that its values are right."""

import numpy as np
import pytest
from qiskit.circuit import Gate, Parameter, QuantumCircuit
from qiskit.circuit.library import C3XGate, PauliEvolutionGate, efficient_su2
from qiskit.primitives import BaseEstimatorV2, StatevectorEstimator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparseObservable, SparsePauliOp, random_pauli_list, random_unitary
from qiskit_algorithms import VQE
from qiskit_algorithms.gradients import LinCombEstimatorGradient, ParamShiftEstimatorGradient
from qiskit_algorithms.optimizers import NFT

from qiskit_excited import InputError, RuntimeDevice
from test.runtime.examples import assert_within_errors, measure, noisy_backend, pair


def perfect_line(entangler="cz", **options):
    """Five perfect qubits in a line with one-way couplings, so that circuits must be routed."""
    backend = GenericBackendV2(
        5,
        ["rz", "sx", "x", entangler],
        coupling_map=[[1, 0], [1, 2], [3, 2], [3, 4]],
        noise_info=False,
    )
    return RuntimeDevice(backend, **{"shots": 40_000, "seed": 1} | options)


def exact(*pub):
    return StatevectorEstimator().run([pub]).result()[0].data.evs


@pytest.mark.parametrize(
    ("mitigation", "entangler", "dry_run"),
    [("none", "cx", False), ("readout", "ecr", False), ("zne", "cz", False), ("zne", "cz", True)],
)
def test_observables_follow_a_routed_circuit(mitigation, entangler, dry_run):
    rng = np.random.default_rng(0)
    circuit = efficient_su2(4, reps=1, entanglement=[(0, 3), (1, 3), (2, 0)])
    circuit.swap(0, 1)
    observables = [
        SparsePauliOp(random_pauli_list(4, 4, seed=seed, phase=False), rng.normal(size=4))
        for seed in range(2)
    ]
    pub = (circuit, [*observables, "IIIZ", "IXII"], rng.normal(size=circuit.num_parameters))
    data = measure(perfect_line(entangler, mitigation=mitigation, dry_run=dry_run), *pub)
    assert_within_errors(data, exact(*pub))
    assert data.stds.max() < 0.02


@pytest.mark.parametrize(
    ("observables_shape", "values_shape"),
    [((), ()), ((3,), ()), ((), (2,)), ((3,), (2, 1)), ((3,), (3,)), ((2, 1, 2), (3, 1))],
)
def test_broadcasting(observables_shape, values_shape):
    rng = np.random.default_rng(2)
    labels = np.resize(["ZI", "XX", "YY", "IZ"], observables_shape).tolist()
    pub = (pair(), labels, rng.uniform(0, 3, (*values_shape, 1)))
    data = measure(perfect_line(mitigation="readout"), *pub)
    for field in (data.evs, data.stds, data.evs_unmitigated, data.fit_failed):
        assert field.shape == np.broadcast_shapes(observables_shape, values_shape)
    assert_within_errors(data, exact(*pub))


def test_pubs_of_different_widths_and_precisions_keep_their_order():
    single = QuantumCircuit(1, metadata={"note": {1, 2}})
    single.rx(0.4, 0)
    ghz = QuantumCircuit(3)
    ghz.h(0)
    ghz.cx(0, [1, 2])
    pubs = [
        (pair(), "XX", [0.3]),
        (single, "Y", None, 0.005),
        (ghz, ["XXX", "XYY"]),
        (pair(), "ZI", [[1.0], [2.0]]),
    ]
    device = perfect_line(shots=10_000)
    results = device.estimator.run(pubs).result()
    expected = [np.sin(0.3), -np.sin(0.4), [1, -1], np.cos([1.0, 2.0])]
    for result, values in zip(results, expected, strict=True):
        assert_within_errors(result.data, values)
    assert [result.metadata["shots"] for result in results] == [10_000, 40_000, 10_000, 10_000]
    assert [result.metadata["target_precision"] for result in results] == [0.01, 0.005, 0.01, 0.01]
    assert results[1].metadata["circuit_metadata"] == {"note": {1, 2}}
    assert device.usage.jobs == 2


@pytest.mark.parametrize("shots", [1, 7, 1000, 100_000, 12_345])
def test_default_precision_means_the_device_shots(shots):
    estimator = perfect_line(shots=shots, mitigation="none").estimator
    assert isinstance(estimator, BaseEstimatorV2)
    assert estimator.default_precision == pytest.approx(shots**-0.5)
    for precision, expected in [(None, shots), (estimator.default_precision / 2, 4 * shots)]:
        result = estimator.run([(pair(1.0), "ZZ")], precision=precision).result()[0]
        assert result.metadata["shots"] == expected


def test_custom_gates_evolutions_and_parameter_expressions():
    a, b, unused = Parameter("a"), Parameter("b"), Parameter("c")
    named_like_x = QuantumCircuit(1, name="x")
    named_like_x.ry(b, 0)
    circuit = QuantumCircuit(3, global_phase=unused)
    circuit.append(named_like_x.to_gate(), [2])
    circuit.append(PauliEvolutionGate(SparsePauliOp(["XYI", "YXI"], [0.5, -0.3]), a * b), range(3))
    circuit.barrier()
    circuit.unitary(random_unitary(4, seed=1), [0, 2])
    circuit.crx(2 * a + 0.1, 1, 0)
    pub = (circuit, ["ZII", "IZI", "IIY", "XIZ"], {b: 0.7, (unused, a): [5.0, 1.1]})
    assert_within_errors(measure(perfect_line(mitigation="none"), *pub), exact(*pub))


def test_controlled_gates_and_a_misnamed_gate_inside_another():
    named_like_x, outer = QuantumCircuit(1, name="x"), QuantumCircuit(1)
    named_like_x.ry(2.0, 0)
    outer.append(named_like_x.to_gate(), [0])
    circuit = QuantumCircuit(4)
    for qubit in range(3):
        circuit.append(outer.to_gate(), [qubit])
    circuit.append(C3XGate(), range(4))
    circuit.cx(0, 1, ctrl_state=0)
    pub = (circuit, ["ZIII", "IIZI", "IXIX"])
    assert_within_errors(measure(perfect_line(mitigation="none"), *pub), exact(*pub))


def test_initialize_and_projectors():
    circuit = QuantumCircuit(2)
    circuit.initialize([0.6, 0, 0, 0.8])
    observables = [SparseObservable("11"), SparseObservable("+0")]
    assert_within_errors(measure(perfect_line(), circuit, observables), [0.64, 0.18])


def test_a_constant_is_exact_and_costs_nothing():
    device = perfect_line()
    data = measure(device, pair(), SparsePauliOp("II", -7.5), [[0.1], [0.2]])
    assert data.evs.tolist() == data.evs_unmitigated.tolist() == [-7.5, -7.5]
    assert data.stds.tolist() == [0, 0]
    assert len(device.estimator.run([]).result()) == 0
    assert device.usage.jobs == 0


def test_a_string_is_read_from_every_basis_that_holds_it():
    data = measure(perfect_line(mitigation="none"), pair(1.0), ["ZI", "ZX", "ZY", "ZZ"])
    assert data.stds[0] == pytest.approx(np.sin(1.0) / np.sqrt(3 * 40_000), rel=0.02)


def bad_circuits():
    reused, reset, conditional, opaque, waiting = (QuantumCircuit(2, 1) for _ in range(5))
    waiting.delay(100, 0)
    reused.measure(0, 0)
    reused.x(0)
    reset.h(0)
    reset.reset(0)
    with conditional.if_test((0, True)):
        conditional.x(0)
    opaque.append(Gate("mystery", 1, []), [0])
    return [reused, reset, conditional, opaque, waiting, pair(np.nan)]


@pytest.mark.parametrize(
    "pub",
    [(circuit, "ZZ") for circuit in bad_circuits()]
    + [(pair(), "ZZ", [np.inf]), (pair(1.0), "ZZ", None, 0), (QuantumCircuit(6), "Z" * 6)],
)
def test_what_cannot_run_is_refused_before_anything_is_sent(pub):
    device = perfect_line()
    with pytest.raises(InputError):
        device.estimator.run([(pair(1.0), "ZZ"), pub])
    assert device.usage.jobs == 0


def test_stock_vqe_finds_the_ground_energy():
    device = RuntimeDevice(noisy_backend(0.01, [(0.02, 0.04)] * 2), shots=100_000, seed=3)
    hamiltonian = SparsePauliOp(["ZI", "XX", "II"], [0.8, 0.6, -2.0])
    vqe = VQE(device.estimator, pair(), NFT(maxiter=2), initial_point=[0.1])
    result = vqe.compute_minimum_eigenvalue(hamiltonian, aux_operators=[SparsePauliOp("ZZ")])
    assert result.eigenvalue == pytest.approx(-3.0, abs=0.015)
    assert result.aux_operators_evaluated[0][0] == pytest.approx(1.0, abs=0.015)


@pytest.mark.parametrize("gradient", [ParamShiftEstimatorGradient, LinCombEstimatorGradient])
def test_stock_gradients(gradient):
    job = gradient(perfect_line().estimator).run([pair()], [SparsePauliOp("XX")], [[0.9]])
    assert job.result().gradients[0] == pytest.approx([np.cos(0.9)], abs=0.02)
