"""Each state's parameters and two-qubit gates, against Qiskit's own count."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import SparsePauliOp
from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
from qiskit_nature.second_q.mappers import JordanWignerMapper

from qiskit_excited import SSVQE, AdaptVQD, SectorEstimator, solve
from qiskit_excited.solvers.result import output_of
from test.helpers import MAPPERS, UNTAPERED, molecule, unrolled_cx

ISING = SparsePauliOp(["ZZ", "XI", "IX"], [1, 0.4, 0.7])


def assert_counted(spectrum):
    result = spectrum.result
    gates = [unrolled_cx(circuit) for circuit in result.circuits]
    parameters = [circuit.num_parameters for circuit in result.optimal_circuits]
    assert [state.num_two_qubit_gates for state in spectrum.states] == gates
    assert [state.num_parameters for state in spectrum.states] == parameters
    assert result.num_two_qubit_gates.tolist() == gates
    assert result.num_parameters.tolist() == parameters


@pytest.mark.parametrize("mapper", UNTAPERED)
def test_grown_circuits_under_each_mapper(mapper):
    problem = molecule("h3")
    assert_counted(solve(problem, 3, mapper=MAPPERS[mapper](problem)))


@pytest.mark.parametrize("method", ["vqd", "ssvqe", "projected", "cqe"])
def test_every_other_method_with_circuits(method):
    assert_counted(solve(molecule("h2"), 3, method=method))


def test_a_users_ansatz_whose_gates_share_parameters():
    size = 2, (1, 1), JordanWignerMapper()
    ansatz = UCCSD(*size, initial_state=HartreeFock(*size))
    spectrum = solve(molecule("h2"), 1, method="vqd", ansatz=ansatz)
    assert_counted(spectrum)
    assert spectrum.states[0].num_parameters == 3


def test_a_users_starts_are_counted():
    plus, minus = QuantumCircuit(2), QuantumCircuit(2)
    minus.x(0)
    for circuit in plus, minus:
        circuit.h(0)
        circuit.cx(0, 1)
    options = {"k": 2, "initial_states": [plus, minus], "seed": 0}
    ansatz = efficient_su2(2, reps=3)
    for solver in AdaptVQD(**options), SSVQE(SectorEstimator(), ansatz, None, **options):
        result = solver.compute_eigenvalues(ISING)
        assert result.num_two_qubit_gates.tolist() == list(map(unrolled_cx, result.circuits))


@pytest.mark.parametrize("method", ["qeom", "qse"])
def test_an_operator_on_a_circuit_has_no_count_of_its_own(method):
    spectrum = solve(molecule("h2"), 3, method=method)
    assert spectrum.result.num_parameters is spectrum.result.num_two_qubit_gates is None
    assert {(s.num_parameters, s.num_two_qubit_gates) for s in spectrum.states[1:]} == {(None,) * 2}
    ground, point = output_of(spectrum.result).solutions[1].ket.state.ansatz()
    gates = unrolled_cx(ground)
    assert spectrum.run["ground_circuit"] == {
        "num_parameters": len(point),
        "num_two_qubit_gates": gates,
    }
    assert f"and {gates} two-qubit gates" in " ".join(spectrum.report(verbose=True).split())


def test_sqd_has_no_table_of_circuits():
    samples = dict.fromkeys(["0101", "0110", "1001", "1010"], 5)
    spectrum = solve(molecule("h2"), 2, method="sqd", samples=samples)
    assert spectrum.states[0].num_parameters is spectrum.result.num_two_qubit_gates is None
    assert "Circuits" not in spectrum.report(verbose=True)


def test_the_table_says_that_a_device_ran_other_circuits():
    estimator = SectorEstimator(default_precision=1e-4, seed=0)
    spectrum = solve(molecule("h2"), 2, estimator=estimator, train="simulator")
    assert_counted(spectrum)
    table = spectrum.report(verbose=True).partition("Circuits, before routing")[2].splitlines()
    rows = np.array([line.split()[2:] for line in table[4:6]], dtype=int)
    assert rows[:, 1].tolist() == list(map(unrolled_cx, spectrum.result.circuits))
    assert "trained circuits" in table[7]
