"""Which circuits are recognised. That they are read rightly shows in their shots."""

import numpy as np
import pytest
from qiskit.circuit import Gate, Parameter, QuantumCircuit
from qiskit.circuit.library import CPhaseGate, XXPlusYYGate

from qiskit_excited.sampling.lucj import GIVENS, read_lucj
from qiskit_excited.sampling.shots import noiseless_shots
from test.sampling.examples import assert_drawn_from, lucj_circuit, probabilities_of


def _disguised():
    circuit = QuantumCircuit(1, name="p")
    circuit.h(0)
    return circuit.to_gate()


@pytest.mark.parametrize(
    "spoil",
    [
        lambda circuit: circuit.h(0),
        lambda circuit: circuit.x(0),
        lambda circuit: circuit.reset(0),
        lambda circuit: circuit.measure(0, 1),
        lambda circuit: (circuit.measure(0, 0), circuit.p(0.1, 0)),
        lambda circuit: circuit.p(Parameter("t"), 0),
        lambda circuit: circuit.p(np.nan, 0),
        lambda circuit: circuit.append(XXPlusYYGate(0.1), [0, 2]),
        lambda circuit: circuit.append(XXPlusYYGate(0.1), [2, 3]),
        lambda circuit: circuit.append(CPhaseGate(0.1, ctrl_state=0), [0, 1]),
        lambda circuit: circuit.append(Gate("opaque", 1, []), [0]),
        lambda circuit: circuit.append(_disguised(), [0]),
    ],
)
def test_other_circuits_are_not_recognised(spoil):
    circuit = lucj_circuit(3, (1, 2))
    assert read_lucj(circuit).num_electrons == (1, 2)
    del circuit.data[-6:]
    spoil(circuit)
    circuit.measure(range(6), range(6))
    assert read_lucj(circuit) is None


def test_an_even_number_of_qubits_must_all_be_measured():
    assert read_lucj(QuantumCircuit(3).measure_all(inplace=False)) is None
    circuit = lucj_circuit(2, (1, 1))
    del circuit.data[-1]
    assert read_lucj(circuit) is None


def test_gates_inside_other_gates_are_read():
    inner = lucj_circuit(2, (0, 0)).remove_final_measurements(inplace=False)
    inner.rzz(0.9, 3, 0)
    circuit = QuantumCircuit(4)
    circuit.x([0, 3])
    circuit.append(inner.to_gate(), [1, 0, 2, 3])
    circuit.append(inner.to_gate(), range(4))
    circuit.measure_all()
    shots = noiseless_shots(read_lucj(circuit), 20_000, np.random.default_rng(0))
    assert_drawn_from(shots, probabilities_of(circuit))


@pytest.mark.slow
def test_ffsims_gates_are_read_with_their_rotations_merged():
    ffsim = pytest.importorskip("ffsim")
    size, electrons = 4, (2, 1)
    operator = ffsim.random.random_ucj_op_spin_balanced(size, n_reps=2, seed=0)
    circuit = QuantumCircuit(2 * size)
    circuit.append(ffsim.qiskit.PrepareHartreeFockJW(size, electrons), range(2 * size))
    circuit.append(ffsim.qiskit.UCJOpSpinBalancedJW(operator), range(2 * size))
    circuit.measure_all()
    start = ffsim.hartree_fock_state(size, electrons)
    state = ffsim.apply_unitary(start, operator, norb=size, nelec=electrons)
    expected = np.abs(ffsim.qiskit.ffsim_vec_to_qiskit_vec(state, size, electrons)) ** 2
    lucj = read_lucj(circuit)
    assert_drawn_from(noiseless_shots(lucj, 50_000, np.random.default_rng(0)), expected)
    # The determinants take k (n - k) rotations, and each of the later two bases n (n - 1) / 2.
    assert sum(gate.kind == GIVENS for gate in lucj.gates) == 4 + 3 + 2 * 2 * 6
