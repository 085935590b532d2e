"""An estimator that has seen a circuit must notice every later edit, and only edits."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import AnnotatedOperation, ControlModifier, Gate, InverseModifier, Parameter
from qiskit.circuit.library import (
    CRYGate,
    HGate,
    MCXGate,
    PauliEvolutionGate,
    RYGate,
    StatePreparation,
    UnitaryGate,
    XGate,
)
from qiskit.quantum_info import Clifford, PauliList, SparseObservable, SparsePauliOp
from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock
from qiskit_nature.second_q.mappers import JordanWignerMapper

from qiskit_excited import SectorEstimator
from qiskit_excited.circuits.program import Program, State
from qiskit_excited.circuits.rotation import Rotation
from qiskit_excited.circuits.superposition import Superposition
from qiskit_excited.circuits.synthesis import RotationGate, SuperpositionGate
from qiskit_excited.simulator import estimator as estimator_module
from qiskit_excited.simulator.simulator import Simulator

H, X = HGate().to_matrix(), XGate().to_matrix()


def circuit_of(*gates):
    """The gates themselves, not copies, each on the lowest qubits."""
    circuit = QuantumCircuit(max(gate.num_qubits for gate in gates))
    for gate in gates:
        circuit.append(gate, range(gate.num_qubits), copy=False)
    return circuit


def custom(*gates):
    definition = circuit_of(*gates)
    gate = Gate("custom", definition.num_qubits, [])
    gate.definition = definition
    return gate


class MatrixGate(Gate):
    def __init__(self, matrix):
        super().__init__("matrix", 1, [])
        self.matrix = matrix

    def __array__(self, dtype=None, copy=None):
        return np.array(self.matrix, dtype=dtype)


def top_z(estimator, circuit):
    observable = "Z" + "I" * (circuit.num_qubits - 1)
    return float(estimator.run([(circuit, observable)]).result()[0].data.evs)


def assign(name, value):
    return lambda gate: setattr(gate, name, value)


def overwrite(part, value):
    def edit(gate):
        part(gate)[:] = value

    return edit


def evolution(operator):
    return PauliEvolutionGate(operator, np.pi / 4)


def flip():
    return Superposition.basis_state(1)


# The gates of a circuit, an edit of the last one, and <Z> on the top qubit before and after it.
EDITS = {
    "definition replaced": lambda: (
        [custom(HGate())],
        assign("definition", circuit_of(XGate())),
        0,
        -1,
    ),
    "definition extended": lambda: ([custom(XGate())], lambda g: g.definition.x(0), -1, 1),
    "nested definition": lambda: (
        [custom(custom(HGate()))],
        lambda g: assign("definition", circuit_of(XGate()))(g.definition.data[0].operation),
        0,
        -1,
    ),
    "unitary replaced": lambda: ([UnitaryGate(H)], assign("params", [X]), 0, -1),
    "unitary overwritten": lambda: (
        [UnitaryGate(H.copy())],
        overwrite(lambda g: g.params[0], X),
        0,
        -1,
    ),
    "matrix of a custom gate": lambda: ([MatrixGate(H)], assign("matrix", X), 0, -1),
    "prepared amplitudes": lambda: ([StatePreparation([1, 0])], assign("params", [0, 1]), 1, -1),
    "definition of a late preparation": lambda: (
        [XGate(), StatePreparation([1, 0])],
        assign("definition", circuit_of(XGate())),
        -1,
        1,
    ),
    "evolved operator replaced": lambda: (
        [evolution(SparsePauliOp("X"))],
        assign("operator", SparsePauliOp("Z")),
        0,
        1,
    ),
    "evolved coefficients": lambda: (
        [evolution(SparsePauliOp("X"))],
        overwrite(lambda g: g.operator.coeffs, 2),
        0,
        -1,
    ),
    "evolved strings": lambda: (
        [evolution(SparsePauliOp("X"))],
        overwrite(lambda g: g.operator.paulis.x, False),
        0,
        1,
    ),
    "evolved sign": lambda: (
        [evolution([SparsePauliOp("X"), SparsePauliOp("X")])],
        overwrite(lambda g: g.operator[1].paulis, PauliList(["-X"])),
        -1,
        1,
    ),
    "evolved list": lambda: (
        [evolution([SparsePauliOp("X")])],
        lambda g: g.operator.append(SparsePauliOp("X")),
        0,
        -1,
    ),
    "evolved observable": lambda: (
        [evolution(SparseObservable("X"))],
        overwrite(lambda g: g.operator.coeffs, 2),
        0,
        -1,
    ),
    "evolution time": lambda: ([evolution(SparsePauliOp("X"))], assign("time", np.pi / 2), 0, -1),
    "control opened": lambda: ([custom(XGate()).control(1)], assign("ctrl_state", 0), 1, -1),
    "open controls changed": lambda: ([MCXGate(3, ctrl_state=1)], assign("ctrl_state", 0), 1, -1),
    "base gate": lambda: ([CRYGate(0.0, ctrl_state=0)], assign("base_gate", RYGate(np.pi)), 1, -1),
    "definition under an open control": lambda: (
        [custom(XGate()).control(1, ctrl_state=0)],
        assign("definition", QuantumCircuit(2)),
        -1,
        1,
    ),
    "annotated operation": lambda: (
        [AnnotatedOperation(custom(HGate()), InverseModifier())],
        lambda g: g.base_op.definition.h(0),
        0,
        1,
    ),
    "annotation": lambda: (
        [AnnotatedOperation(XGate(), ControlModifier(1))],
        assign("modifiers", [ControlModifier(1, ctrl_state=0)]),
        1,
        -1,
    ),
    "clifford": lambda: (
        [Clifford(HGate())],
        overwrite(lambda g: g.tableau, Clifford(XGate()).tableau),
        0,
        -1,
    ),
    "rotation": lambda: (
        [RotationGate(1, Rotation(1, 1), np.pi / 2)],
        assign("rotation", Rotation(0, 1)),
        -1,
        1,
    ),
    "superposition": lambda: (
        [SuperpositionGate(1, Superposition.basis_state(0))],
        assign("state", flip()),
        1,
        -1,
    ),
    "angle of a standard gate": lambda: ([RYGate(0.0)], assign("params", [np.pi]), 1, -1),
}


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("name", EDITS)
def test_an_edited_gate_is_read_again(name, nested):
    gates, edit, before, after = EDITS[name]()
    circuit = circuit_of(custom(*gates)) if nested else circuit_of(*gates)
    estimator = SectorEstimator()
    for _ in range(2):
        assert top_z(estimator, circuit) == pytest.approx(before, abs=1e-12)
    edit(gates[-1])
    assert top_z(SectorEstimator(), circuit) == pytest.approx(after, abs=1e-12)
    assert top_z(estimator, circuit) == pytest.approx(after, abs=1e-12)


def test_a_gate_that_cannot_be_pickled_is_read_again():
    inner = custom(HGate())
    inner.note = lambda: None
    circuit, estimator = circuit_of(AnnotatedOperation(inner, InverseModifier())), SectorEstimator()
    assert top_z(estimator, circuit) == pytest.approx(0, abs=1e-12)
    inner.definition.h(0)
    assert top_z(estimator, circuit) == pytest.approx(1)


def test_an_edited_matrix_does_not_reach_an_equal_circuit():
    estimator, gate = SectorEstimator(), UnitaryGate(H.copy())
    top_z(estimator, circuit_of(gate))
    gate.params[0][:] = X
    assert top_z(estimator, circuit_of(UnitaryGate(H))) == pytest.approx(0, abs=1e-12)


def test_a_job_runs_the_circuit_as_it_was_submitted():
    estimator, gate = SectorEstimator(), UnitaryGate(X.copy())
    circuit = circuit_of(gate, RYGate(Parameter("a")))
    with estimator._lock:  # keeps the job waiting
        job = estimator.run([(circuit, "Z", [0.0])])
        gate.params[0][:] = H
        circuit.rx(Parameter("b"), 0)
    assert job.result()[0].data.evs == pytest.approx(-1)


def test_a_changed_layout_is_read_again():
    line = [[i, i + 1] for i in range(39)]
    placed = transpile(circuit_of(HGate()), coupling_map=line, initial_layout=[39])
    unplaced = QuantumCircuit(40).compose(placed)
    estimator = SectorEstimator()
    assert estimator._program(unplaced).placement is None
    assert estimator._program(placed).placement.physical == (39,)


@pytest.fixture
def reads(monkeypatch):
    """The circuits that estimators have flattened."""
    circuits, flatten = [], estimator_module.flatten
    monkeypatch.setattr(estimator_module, "flatten", lambda c: circuits.append(c) or flatten(c))
    return circuits


@pytest.mark.parametrize("name", EDITS)
def test_an_unchanged_gate_is_not_read_again(name, reads):
    circuit, estimator = circuit_of(*EDITS[name]()[0]), SectorEstimator()
    for _ in range(2):  # the first reading may build a definition, which is a change
        top_z(estimator, circuit)
    reads.clear()
    top_z(estimator, circuit)
    assert not reads


def test_no_gate_is_synthesised_that_the_simulator_runs_directly(reads, monkeypatch):
    mapper = JordanWignerMapper()
    ansatz = UCCSD(2, (1, 1), mapper, initial_state=HartreeFock(2, (1, 1), mapper))
    circuits = [
        ansatz.assign_parameters([0.1, 0.2, 0.3]),
        circuit_of(StatePreparation([0.6, 0.8]), UnitaryGate(H)),
        circuit_of(SuperpositionGate(1, flip()), RotationGate(1, Rotation(1, 1), 0.3)),
    ]
    for kind in (
        PauliEvolutionGate,
        StatePreparation,
        UnitaryGate,
        SuperpositionGate,
        RotationGate,
    ):
        monkeypatch.setattr(kind, "_define", lambda gate: pytest.fail(f"{gate.name} was built"))
    estimator = SectorEstimator()
    for circuit in circuits * 2:
        top_z(estimator, circuit)
    assert len(reads) == len(circuits)


def test_a_pool_edited_in_place_is_tabulated_again():
    simulator, pool = Simulator(), [Rotation(1, 1)]
    program = Program.of_rotations(2, Superposition.basis_state(0))
    vector = simulator.with_pool(simulator.vector(State(program, np.zeros(0))), pool)
    assert len(simulator.with_pool(vector, pool).sector) == 2
    pool.append(Rotation(2, 2))
    assert len(simulator.with_pool(vector, pool).sector) == 4
