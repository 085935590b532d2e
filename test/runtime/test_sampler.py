"""The sampler's bits and readout matrices."""

import numpy as np
import pytest
from qiskit.circuit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.primitives import BaseSamplerV2
from qiskit_algorithms.state_fidelities import ComputeUncompute

from qiskit_excited import DeviceError, InputError, RuntimeDevice
from test.runtime.examples import measured, noisy_backend, pair


def sample(device, *pub):
    return device.sampler.run([pub]).result()[0]


def scrambled():
    """Leaves qubits 0, 1, 2 as 0, 1, 1, and reads them into two registers out of order."""
    first, second = ClassicalRegister(1, "first"), ClassicalRegister(3, "second")
    circuit = QuantumCircuit(QuantumRegister(3), first, second)
    circuit.x([0, 1])
    circuit.swap(0, 2)
    circuit.measure([2, 0, 1], [first[0], second[0], second[2]])
    return circuit


@pytest.mark.parametrize("dry_run", [False, True])
def test_bits_land_in_their_registers(dry_run):
    result = sample(RuntimeDevice(noisy_backend(), shots=50, dry_run=dry_run), scrambled())
    assert result.data.first.get_counts() == {"1": 50}
    assert result.data.second.get_counts() == {"100": 50}
    assert np.array_equal(result.metadata["readout_matrices"], [np.eye(2)] * 4)


def test_readout_matrices_belong_to_the_bits_and_undo_their_errors():
    backend = noisy_backend(flips=[(0.01, 0.05), (0.1, 0.2), (0.3, 0.03)])
    result = sample(RuntimeDevice(backend, shots=200_000, seed=1), scrambled())
    matrices = result.metadata["readout_matrices"]
    assert matrices[2].tolist() == [[1, 0], [0, 1]]
    assert matrices[3] == pytest.approx(np.array([[0.9, 0.2], [0.1, 0.8]]), abs=0.005)
    bits = np.hstack([array.to_bool_array(order="little") for array in result.data.values()])
    for matrix, ones, true in zip(matrices, bits.mean(axis=0), [1, 0, 0, 1], strict=True):
        assert np.linalg.solve(matrix, [1 - ones, ones])[1] == pytest.approx(true, abs=0.01)


def test_readout_is_calibrated_once_for_each_set_of_qubits():
    device = RuntimeDevice("fake_manila", seed=1)
    circuits = []
    for circuit in (measured(pair(1.0)), measured(pair(2.0)), scrambled(), measured(pair(1.0))):
        sample(device, circuit)
        circuits.append(device.usage.circuits)
    assert np.diff([0, *circuits]).tolist() == [3, 1, 3, 1]
    assert device.usage.jobs == 4


def test_no_calibration_without_mitigation():
    device = RuntimeDevice("fake_manila", mitigation="none")
    assert "readout_matrices" not in sample(device, scrambled()).metadata
    assert device.usage.circuits == 1


def test_shapes_and_shots_of_each_pub():
    device = RuntimeDevice(noisy_backend(), shots=20_000, seed=2)
    assert isinstance(device.sampler, BaseSamplerV2)
    assert device.sampler.default_shots == 20_000
    angles = np.array([[0.5, 1.0, 1.5], [2.0, 2.5, 3.0]])
    pubs = [(measured(pair()), angles[..., None]), (measured(pair(1.0)), np.zeros((2, 0)), 77)]
    swept, fixed = (result.data.meas for result in device.sampler.run(pubs).result())
    assert (swept.shape, swept.num_shots) == ((2, 3), 20_000)
    assert (fixed.shape, fixed.num_shots) == ((2,), 77)
    ones = swept.array[..., 0] == 3
    # Half of the shots say the same as all, so their order is random.
    assert ones[..., :10_000].mean(axis=-1) == pytest.approx(np.sin(angles / 2) ** 2, abs=0.02)


def test_stock_compute_uncompute():
    fidelity = ComputeUncompute(RuntimeDevice(noisy_backend(), shots=50_000, seed=1).sampler)
    result = fidelity.run([pair()] * 2, [pair()] * 2, [[0.2], [0.2]], [[1.4], [0.2]]).result()
    assert result.fidelities == pytest.approx([np.cos(0.6) ** 2, 1], abs=0.01)


def test_a_circuit_must_measure():
    with pytest.raises(InputError, match="measures nothing"):
        sample(RuntimeDevice("fake_manila"), pair(1.0))


def test_a_stuck_readout_is_an_error():
    with pytest.raises(DeviceError, match="classical bit 1"):
        sample(RuntimeDevice(noisy_backend(flips=[(0, 0), (0, 1)])), measured(pair(1.0)))
