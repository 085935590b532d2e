"""A quick stand-in for ``BackendEstimatorV2`` on a noiseless backend, for tests of many seeds."""

from functools import lru_cache
from types import SimpleNamespace

import numpy as np
from qiskit.primitives import BaseEstimatorV2
from qiskit.quantum_info import SparsePauliOp

from qiskit_excited.circuits.flatten import flatten
from qiskit_excited.circuits.paulis import PauliSum, pauli_list
from qiskit_excited.circuits.program import State
from qiskit_excited.sampling.estimation import shared_bases
from qiskit_excited.simulator.simulator import Simulator

HADAMARD = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
TO_Z = {(0, 0): np.eye(2), (0, 1): np.eye(2), (1, 0): HADAMARD, (1, 1): HADAMARD * [1, -1j]}


@lru_cache(maxsize=4096)
def rotation_to(x, z, width):
    matrix = np.eye(1)
    for qubit in range(width):
        matrix = np.kron(TO_Z[x >> qubit & 1, z >> qubit & 1], matrix)
    return matrix


class ShotEstimator(BaseEstimatorV2):
    """Draws ``1 / precision^2`` real shots in each basis, which its strings share."""

    backend = "noiseless"

    def __init__(self, precision, seed):
        self.default_precision, self.shots = precision, 0
        self._rng, self._simulator, self._programs = np.random.default_rng(seed), Simulator(), {}

    def run(self, pubs, *, precision=None):
        results = [SimpleNamespace(data=self._measure(*pub)) for pub in pubs]
        return SimpleNamespace(result=lambda: results)

    def _measure(self, circuit, observables, points, precision):
        vectors, width = self._vectors(circuit, points[:, 0]), circuit.num_qubits
        shots = int(np.ceil(precision**-2))
        sums = [PauliSum.from_qiskit(SparsePauliOp(each)) for each in observables]
        strings = [list(zip(each.x.tolist(), each.z.tolist(), strict=True)) for each in sums]
        means = {}
        distinct = sorted({string for each in strings for string in each})
        for indices in shared_bases(pauli_list(width, *np.array(distinct, dtype=np.uint64).T)):
            group = [distinct[index] for index in indices]
            x, z = np.transpose(group)
            basis = rotation_to(np.bitwise_or.reduce(x), np.bitwise_or.reduce(z), width)
            chances = np.abs(vectors @ basis.T) ** 2
            counts = self._rng.multinomial(shots, chances / chances.sum(axis=1, keepdims=True))
            outcomes = (-1.0) ** np.bitwise_count((x | z)[:, None] & np.arange(2**width))
            means.update(zip(group, outcomes @ counts.T / shots, strict=True))
            self.shots += shots * len(vectors)
        evs, stds = [], []
        for each, own in zip(sums, strings, strict=True):
            values, coeffs = np.array([means[string] for string in own]), each.string_coeffs.real
            evs.append(coeffs @ values)
            stds.append(np.abs(coeffs) @ np.sqrt(np.maximum(1 - values**2, 0) / shots))
        return SimpleNamespace(evs=np.transpose(evs), stds=np.transpose(stds))

    def _vectors(self, circuit, points):
        if id(circuit) not in self._programs:
            self._programs[id(circuit)] = flatten(circuit)  # which keeps the circuit, and its id
        vectors = np.zeros((len(points), 2**circuit.num_qubits), dtype=complex)
        for vector, point in zip(vectors, points, strict=True):
            sector, amplitudes = self._simulator.vector(State(self._programs[id(circuit)], point))
            vector[sector.states] = amplitudes
        return vectors
