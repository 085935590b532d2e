import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, Statevector
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.rotation import split_generator
from qiskit_excited.circuits.superposition import Superposition
from qiskit_excited.circuits.synthesis import (
    RotationGate,
    SuperpositionGate,
    append_rotation,
    append_superposition,
)
from test.helpers import random_operator, random_rotation


def matrix(operator):
    return operator.to_qiskit().to_matrix()


@pytest.mark.parametrize("seed", range(10))
def test_pauli_algebra_equals_matrix_algebra(seed):
    given = [random_operator(3, 9, seed=seed + shift, hermitian=False) for shift in (0, 50)]
    (a, b), (left, right) = map(PauliSum.from_qiskit, given), (o.to_matrix() for o in given)
    np.testing.assert_allclose(
        matrix(a @ b.adjoint() - 2), left @ right.conj().T - 2 * np.eye(8), atol=1e-12
    )
    np.testing.assert_allclose(matrix(a.commutator(b)), left @ right - right @ left, atol=1e-12)
    np.testing.assert_allclose(
        matrix(a.restricted([0, 2], 0b010)), left[np.ix_(*[[2, 3, 6, 7]] * 2)]
    )


@pytest.mark.parametrize("seed", range(30))
def test_a_rotation_is_the_exponential_of_its_generator(seed):
    rotation = random_rotation(4, np.random.default_rng(seed), real=False)
    generator = rotation.generator(4)
    actual = Operator(RotationGate(4, rotation, 0.7)).data
    np.testing.assert_allclose(actual, expm(-0.7j * matrix(generator)), atol=1e-12)
    assert split_generator(generator * 3) == [(rotation, pytest.approx(3))]


@pytest.mark.parametrize("size", [1, 2, 5, 11, 70])
def test_gates_shortened_for_a_known_state_prepare_the_same_state(size):
    rng = np.random.default_rng(size)
    vector = np.zeros(128, dtype=complex)
    vector[rng.choice(128, size, replace=False)] = rng.normal(size=(size, 2)) @ [1, 1j]
    vector /= np.linalg.norm(vector)
    start = Superposition.from_vector(vector)
    np.testing.assert_allclose(Statevector(SuperpositionGate(7, start)).data, vector, atol=1e-9)
    circuit = QuantumCircuit(7)
    support = append_superposition(circuit, start)
    for _ in range(8):
        rotation = random_rotation(7, rng, real=False)
        append_rotation(circuit, rotation, 0.4, support)
        vector = expm_multiply(-0.4j * matrix(rotation.generator(7)), vector)
    np.testing.assert_allclose(Statevector(circuit).data, vector, atol=1e-9)
