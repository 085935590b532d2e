"""Random LUCJ circuits, and a test of shots against a distribution."""

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import XXPlusYYGate
from qiskit.quantum_info import Statevector
from scipy.stats import chi2

from qiskit_excited.sampling.lucj import FOR_SQD


def lucj_circuit(size, electrons, coupled=(0,), *, layers=1, depth=None, same_spin=True, seed=0):
    """Orbital rotations of ``depth`` layers of Givens gates, around each diagonal layer."""
    rng = np.random.default_rng(seed)
    circuit = QuantumCircuit(2 * size, metadata={FOR_SQD: True})
    for offset, count in zip((0, size), electrons, strict=True):
        for orbital in rng.permutation(size)[:count]:
            circuit.x(offset + orbital)
    neighbours = [(offset + p, offset + p + 1) for offset in (0, size) for p in range(size - 1)]
    for layer in range(layers + 1):
        for step in range(size if depth is None else depth):
            for pair in neighbours:
                if pair[0] % size % 2 == step % 2:
                    circuit.append(
                        XXPlusYYGate(*rng.normal(size=2)), rng.permutation(pair).tolist()
                    )
        for qubit in range(2 * size):
            (circuit.p if qubit % 2 else circuit.rz)(rng.normal(), qubit)
        if layer < layers:
            for pair in neighbours * same_spin + [(p, size + p) for p in coupled]:
                circuit.cp(rng.normal(), *pair)
    circuit.measure_all()
    return circuit


def probabilities_of(circuit):
    return Statevector(circuit.remove_final_measurements(inplace=False)).probabilities()


def assert_drawn_from(shots, probabilities):
    """Pearson's test, with the rare outcomes pooled. It fails by chance once in 100,000 seeds."""
    counts = np.bincount(np.asarray(shots).astype(int), minlength=len(probabilities))
    expected = len(shots) * probabilities
    assert not counts[probabilities < 1e-14].any()
    rare = expected < 10
    counts, expected = (np.append(x[~rare], x[rare].sum()) for x in (counts, expected))
    statistic = ((counts - expected) ** 2 / np.maximum(expected, 1)).sum()
    assert statistic < chi2.isf(1e-5, len(counts))


def electron_counts(shots, size):
    shots = np.asarray(shots, dtype=np.uint64)
    return np.bitwise_count(shots & np.uint64(2**size - 1)), np.bitwise_count(
        shots >> np.uint64(size)
    )
