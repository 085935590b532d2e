"""The simulator of the qubits in use, against Aer."""

import numpy as np
import pytest
from qiskit.circuit import Parameter, ParameterVector, QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, amplitude_damping_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2, FakeOsaka

from qiskit_excited import RuntimeDevice
from qiskit_excited.runtime.compilation.layout import extend_qubits
from qiskit_excited.runtime.fake import executor
from qiskit_excited.runtime.fake.noise import distributions, noise_on
from qiskit_excited.runtime.service import programs
from qiskit_excited.runtime.service.backends import chip_of
from test.runtime.examples import assert_within_errors, measure, noisy_backend, pair
from test.runtime.stand_ins import Api, cloud_backend


def random_native_circuit(chip, qubits, rng):
    links = sorted(
        [qubits.index(a), qubits.index(b)] for a, b in chip.couplings if {a, b} <= set(qubits)
    )
    angles = ParameterVector("a", 8)
    circuit = QuantumCircuit(len(qubits))
    for angle in angles:
        for wire in range(len(qubits)):
            circuit.sx(wire)
            circuit.rz([angle, 0.3, 2 * angle + angles[0]][rng.integers(3)], wire)
        circuit.rz(angle, 0)
        circuit.x(int(rng.integers(len(qubits))))
        getattr(circuit, chip.entangler)(*links[rng.integers(len(links))])
    return circuit


@pytest.mark.parametrize(
    "make_backend",
    [
        FakeManilaV2,
        lambda: AerSimulator.from_backend(FakeManilaV2()),
        pytest.param(FakeOsaka, marks=pytest.mark.slow),
    ],
)
def test_distributions_equal_aers_on_the_whole_backend(make_backend):
    backend, rng = make_backend(), np.random.default_rng(1)
    chip = chip_of(backend)
    qubits = (3, 1, 2) if backend.num_qubits == 5 else extend_qubits(chip, (), 3)
    circuit = random_native_circuit(chip, qubits, rng)
    values = rng.normal(size=(3, circuit.num_parameters))
    ours = distributions(circuit, values, noise_on(backend, chip, qubits), batch_size=2 * 4**3)

    placed = QuantumCircuit(backend.num_qubits).compose(circuit, qubits)
    placed.save_probabilities(qubits)
    aer = AerSimulator(method="density_matrix", noise_model=NoiseModel.from_backend(backend))
    aer.set_max_qubits(backend.num_qubits)
    result = aer.run([placed.assign_parameters(row) for row in values], shots=1).result()
    readout = np.eye(1)
    for qubit in qubits:
        flip = backend.target["measure"][qubit,].error
        readout = np.kron([[1 - flip, flip], [flip, 1 - flip]], readout)
    for index, distribution in enumerate(ours):
        assert distribution == pytest.approx(
            readout @ result.data(index)["probabilities"], abs=1e-7
        )


@pytest.mark.parametrize("max_exact_qubits", [13, 0])
def test_exact_and_shot_by_shot_simulation_see_the_same_noise(max_exact_qubits, monkeypatch):
    monkeypatch.setattr(executor, "MAX_EXACT_QUBITS", max_exact_qubits)
    backend = noisy_backend(0.2, [(0.1, 0.0)])
    backend.options.noise_model.add_quantum_error(amplitude_damping_error(0.3), "measure", [1])
    device = RuntimeDevice(backend, mitigation="none", shots=20_000, seed=1)
    z = 0.8 * np.cos(2.0)
    assert_within_errors(measure(device, pair(2.0), ["IZ", "ZI"]), [0.9 * z - 0.1, 0.7 * z + 0.3])


def waiting_pair(gates):
    """Qubit 0 holds an excitation, or |+>, while qubits 1 and 2 work."""
    circuit = QuantumCircuit(3)
    circuit.ry(Parameter("t"), 0)
    circuit.cx(1, 0)  # does nothing, but keeps the schedule from starting qubit 0 late
    for _ in range(gates):
        circuit.cx(1, 2)
        circuit.rx(0.3, 1)
        circuit.ry(0.3, 2)
        circuit.barrier(1, 2)
    return circuit


@pytest.mark.parametrize("max_exact_qubits", [13, 0])
def test_idle_qubits_decay_with_their_calibrated_times(max_exact_qubits, monkeypatch):
    monkeypatch.setattr(executor, "MAX_EXACT_QUBITS", max_exact_qubits)
    backend = FakeManilaV2()
    device = RuntimeDevice(backend, mitigation="readout", dynamical_decoupling=False, seed=1)
    data = measure(device, waiting_pair(30), ["IIZ", "IIX"], [[np.pi], [np.pi / 2]])
    idle, *busy = device.usage.physical_qubits
    gate, layer = backend.target["cx"][tuple(busy)], backend.target["sx"][idle,]
    seconds = 30 * (gate.duration + 2 * layer.duration)
    times = backend.target.qubit_properties[idle]
    expected = [1 - 2 * np.exp(-seconds / times.t1), np.exp(-seconds / times.t2)]
    assert data.evs == pytest.approx(expected, abs=0.035)
    assert (np.abs(data.evs) < 0.9).all()


@pytest.mark.parametrize("decouples", [True, False])
def test_a_real_chips_idle_qubits_get_pairs_of_x_gates(decouples):
    api = Api()
    device = RuntimeDevice(cloud_backend(api), shots=64, dynamical_decoupling=decouples)
    assert measure(device, waiting_pair(1), "IIX", [np.pi / 2]).evs == pytest.approx(1, abs=1e-12)
    circuit = api.jobs["job-0"].program.items[1].circuit
    on_x = [circuit.find_bit(gate.qubits[0]).index for gate in circuit.get_instructions("x")]
    assert len(on_x) % 2 == 0
    assert bool(on_x) == bool(circuit.get_instructions("delay")) == decouples
    assert set(on_x) <= set(device.usage.physical_qubits)


@pytest.mark.parametrize("max_exact_qubits", [13, 0])
def test_no_two_circuits_share_their_shot_noise(max_exact_qubits, monkeypatch):
    monkeypatch.setattr(executor, "MAX_EXACT_QUBITS", max_exact_qubits)
    tallies = []
    count_bits = programs.count_bits

    def keep(*arguments, **options):
        tallies.append(count_bits(*arguments, **options))
        return tallies[-1]

    monkeypatch.setattr(programs, "count_bits", keep)
    for seed in (1, 2):
        device = RuntimeDevice(noisy_backend(), shots=32 * 400, noise_factors=(1, 3), seed=seed)
        measure(device, pair(np.pi / 2), "ZI")
    # Rows are the seeds and noise factors; each entry is binomial(400, 1/2), with a spread of 10.
    counts = np.array([tally.counts[:, 0] for job in tallies for tally in job[:2]])
    assert counts.std() == pytest.approx(10, rel=0.2)
    assert np.abs(np.corrcoef(counts) - np.eye(4)).max() < 0.55
    distances = np.abs(counts - 200)
    assert np.abs(np.corrcoef(distances) - np.eye(4)).max() < 0.55


def test_the_seed_repeats_a_run_and_each_job_draws_anew():
    def run(seed):
        device = RuntimeDevice("fake_manila", mitigation="readout", seed=seed)
        return [float(measure(device, pair(1.0), "XX").evs) for _ in range(2)]

    first = run(0)
    assert run(0) == first
    assert len({*first, *run(1), *run(None)}) == 6


@pytest.mark.slow
def test_sixteen_qubits_of_a_large_backend():
    ghz = QuantumCircuit(16)
    ghz.h(0)
    ghz.cx(range(15), range(1, 16))
    device = RuntimeDevice("fake_fez", mitigation="readout", shots=200, seed=1)
    assert measure(device, ghz, "Z" + "I" * 14 + "Z").evs == pytest.approx(0.95, abs=0.2)
