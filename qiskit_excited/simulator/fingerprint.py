"""A circuit's content as a cache key, since circuits and their gates can be edited in place.

The key must hold everything that `flatten` reads, so it follows the same cases. It builds no
definition that `flatten` does not need, because synthesis can cost more than the simulation.
"""

import pickle
from collections.abc import Hashable

from qiskit import QuantumCircuit
from qiskit.circuit import ControlledGate, Instruction, Operation
from qiskit.circuit.library import PauliEvolutionGate, StatePreparation, UnitaryGate
from qiskit.quantum_info import SparsePauliOp

from qiskit_excited.circuits.synthesis import RotationGate, SuperpositionGate


def fingerprint(circuit: QuantumCircuit) -> Hashable:
    """An immutable value that is equal for two circuits only if they flatten to one program."""
    parameters = tuple(circuit.parameters)  # also builds a circuit that is built on demand
    layout = None if circuit.layout is None else tuple(circuit.layout.final_index_layout())
    return parameters, layout, _circuit_key(circuit)


def _circuit_key(circuit: QuantumCircuit) -> Hashable:
    index_of = {qubit: index for index, qubit in enumerate(circuit.qubits)}.__getitem__
    key: list[Hashable] = [circuit.num_qubits, circuit.global_phase]
    for instruction in circuit.data:
        # The instruction's own name and parameters are copies, which miss an edit of the gate.
        gate = instruction.operation
        content = tuple(gate.params) if instruction.is_standard_gate() else _gate_key(gate)
        key.append((gate.name, content, *map(index_of, instruction.qubits)))
    return tuple(key)


def _gate_key(gate: Operation) -> Hashable:
    if isinstance(gate, PauliEvolutionGate):
        operators = gate.operator if isinstance(gate.operator, list) else [gate.operator]
        return "evolution", gate.params[0], *map(_operator_key, operators)
    if isinstance(gate, RotationGate):
        return "rotation", gate.params[0], gate.rotation
    if isinstance(gate, UnitaryGate):
        return "matrix", gate.to_matrix().tobytes()
    if not _has_cheap_definition(gate):
        return _snapshot(gate)
    if (definition := gate.definition) is not None:
        return "definition", _circuit_key(definition)
    return ("matrix", gate.to_matrix().tobytes()) if hasattr(gate, "__array__") else None


def _has_cheap_definition(gate: Operation) -> bool:
    """Whether `flatten` always reads the definition, and the gate keeps it once it is built."""
    if isinstance(gate, ControlledGate):
        return bool(gate.ctrl_state == 2**gate.num_ctrl_qubits - 1)
    is_preparation = isinstance(gate, StatePreparation | SuperpositionGate)
    return isinstance(gate, Instruction) and not is_preparation


def _operator_key(operator: object) -> Hashable:
    if not isinstance(operator, SparsePauliOp) or operator.coeffs.dtype != complex:
        return _snapshot(operator)
    # The public `phase` is computed on each use, which would take a third of the time here.
    paulis = operator.paulis
    x, z, phase = paulis.x, paulis.z, paulis._phase
    return x.tobytes(), z.tobytes(), phase.tobytes(), operator.coeffs.tobytes()


def _snapshot(value: object) -> Hashable:
    """All that an object stores, which includes a gate's definition only if it has been built."""
    kind: type = type(value)
    try:
        return kind, pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return object()  # equal to nothing, so the circuit is read on every run
