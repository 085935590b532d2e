"""Circuits and noisy backends whose expectation values are known in closed form."""

import numpy as np
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error


def pair(angle=None):
    """cos(t/2)|00> + sin(t/2)|11>, with <ZI> = <IZ> = cos t, <XX> = -<YY> = sin t, <ZZ> = 1."""
    circuit = QuantumCircuit(2)
    circuit.ry(Parameter("t") if angle is None else angle, 0)
    circuit.cx(0, 1)
    return circuit


def measured(circuit):
    return circuit.measure_all(inplace=False)


def noisy_backend(depolarizing=0.0, flips=(), cx_error=None):
    """Each CX shrinks every Pauli string by ``1 - depolarizing``.

    ``flips`` holds P(read 1 | true 0) and P(read 0 | true 1) for each qubit.
    """
    model = NoiseModel()
    if depolarizing or cx_error:
        model.add_all_qubit_quantum_error(cx_error or depolarizing_error(depolarizing, 2), "cx")
    for qubit, (up, down) in enumerate(flips):
        model.add_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]), [qubit])
    return AerSimulator(noise_model=model)


def measure(device, *pub, **options):
    """The data of one PUB."""
    return device.estimator.run([pub], **options).result()[0].data


def assert_within_errors(data, expected, sigmas=4.5):
    np.testing.assert_array_less(np.abs(data.evs - expected), sigmas * data.stds + 1e-12)


def distance_from_noiseless(circuit, counts):
    """The total variation distance between a journal's counts and its circuit's exact outcomes."""
    state = Statevector(circuit.remove_final_measurements(inplace=False))
    exact, shots = state.probabilities_dict(range(circuit.num_clbits)), sum(counts.values())
    return sum(abs(exact.get(key, 0) - counts.get(key, 0) / shots) for key in {*exact, *counts}) / 2
