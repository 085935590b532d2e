import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Gate

from qiskit_excited.circuits.flatten import flatten
from qiskit_excited.circuits.gate_counts import two_qubit_gates_of
from qiskit_excited.circuits.program import Program, State
from qiskit_excited.circuits.rotation import Rotation
from qiskit_excited.circuits.superposition import Superposition
from test.helpers import random_rotation, unrolled_cx


def test_any_rotation():
    rng = np.random.default_rng(0)
    rotations = [random_rotation(5, rng, real=False) for _ in range(30)]
    rotations += [Rotation(0, 0), Rotation(0, 21), Rotation(3, 1).controlled(4, 1)]
    for rotation in rotations:
        program = Program.of_rotations(5, Superposition.basis_state(5), [rotation])
        state = State(program, np.array([0.3]))
        assert two_qubit_gates_of(state) == unrolled_cx(state.circuit())


@pytest.mark.parametrize("size", [1, 2, 20, 70])
@pytest.mark.parametrize("is_real", [False, True])
def test_any_start(size, is_real):
    rng = np.random.default_rng(size)
    bits = rng.choice(128, size, replace=False)
    amplitudes = rng.normal(size=size) + (0 if is_real else 1j)
    amplitudes /= np.linalg.norm(amplitudes)
    start = Superposition.of(dict(zip(bits, amplitudes, strict=True)))
    state = State(Program.of_rotations(7, start), np.zeros(0))
    assert two_qubit_gates_of(state) == unrolled_cx(state.circuit())


def test_a_gate_that_has_only_a_matrix_gives_no_count():
    class Opaque(Gate):
        def __array__(self, dtype=None, copy=None):
            return np.eye(4, dtype=complex)[[0, 2, 1, 3]]

    circuit = QuantumCircuit(2)
    circuit.append(Opaque("opaque", 2, []), [0, 1])
    assert two_qubit_gates_of(State(flatten(circuit), np.zeros(0))) is None
