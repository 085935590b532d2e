"""The Gaussian model, against Qiskit's density matrix in the cases where it is exact."""

import numpy as np
import pytest
from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import CPhaseGate, PhaseGate, XXPlusYYGate
from qiskit.quantum_info import DensityMatrix
from qiskit_aer.noise import depolarizing_error, pauli_error

from qiskit_excited.sampling.lucj import read_lucj
from qiskit_excited.sampling.shots import LucjNoise, noiseless_shots, noisy_shots
from test.sampling.examples import assert_drawn_from, lucj_circuit, probabilities_of


def _model_shots(circuit):
    rng = np.random.default_rng(0)
    return noiseless_shots(read_lucj(circuit), 40_000, rng, max_work=0, warn=False)


def _noisy_probabilities(lucj, noise):
    width = 2 * lucj.num_orbitals
    state = DensityMatrix.from_int(sum(1 << qubit for qubit in lucj.occupied), 2**width)
    for (kind, first, second, angle, beta), rates in zip(lucj.gates, noise.rates, strict=True):
        gate = (PhaseGate(angle), CPhaseGate(angle), XXPlusYYGate(angle, beta))[kind]
        state = state.evolve(gate, [first, second][: gate.num_qubits])
        for rate, qubits in zip(rates, ([first], [second], [first, second]), strict=True):
            if rate:
                strength = -np.expm1(-rate / (1 - 4.0 ** -len(qubits)))
                error = depolarizing_error(strength, len(qubits))
                state = state.evolve(error.to_quantumchannel(), qubits)
    for qubit, flip in enumerate(noise.readout_flips):
        error = pauli_error([("X", flip), ("I", 1 - flip)])
        state = state.evolve(error.to_quantumchannel(), [qubit])
    return state.probabilities()


@pytest.mark.parametrize("column", range(3))
def test_pauli_errors_among_givens_rotations_are_exact(column):
    lucj = read_lucj(lucj_circuit(3, (1, 2), (), same_spin=False, seed=column))
    rates = np.zeros((len(lucj.gates), 3))
    rates[:, column] = [0.15 * (gate.first != gate.second) for gate in lucj.gates]
    rates[::3] = 0
    noise = LucjNoise(rates, np.linspace(0, 0.05, 6))
    shots = noisy_shots(lucj, noise, 60_000, np.random.default_rng(0))
    assert_drawn_from(shots, _noisy_probabilities(lucj, noise))


@pytest.mark.parametrize(
    "circuit",
    [
        lucj_circuit(6, (3, 2), (), same_spin=False),
        # One electron does not repel itself, which takes the exchange term; nor does one hole.
        lucj_circuit(5, (1, 4), ()),
    ],
)
def test_circuits_without_correlation_are_exact(circuit):
    assert_drawn_from(_model_shots(circuit), probabilities_of(circuit))


def test_one_coupling_leaves_each_spin_exact():
    circuit = lucj_circuit(4, (2, 2), (1,), same_spin=False, seed=1)
    for index, step in enumerate(circuit.data):
        if step.name == "cp":
            circuit.data[index] = step.replace(operation=CPhaseGate(2.0))
    shots, expected = _model_shots(circuit), probabilities_of(circuit).reshape(16, 16)
    assert_drawn_from(shots % 16, expected.sum(axis=0))
    assert_drawn_from(shots // 16, expected.sum(axis=1))


def test_a_coupling_excites_both_spins_together():
    circuit = QuantumCircuit(4, 4)
    circuit.x([0, 2])
    for angle in (np.pi / 2, -np.pi / 2):
        for pair in ([0, 1], [2, 3]):
            circuit.append(XXPlusYYGate(angle), pair)
        if angle > 0:
            circuit.rzz(0.5, 0, 2)
    circuit.measure(range(4), range(4))
    assert_drawn_from(_model_shots(circuit), probabilities_of(circuit))
