"""Parse an abstract circuit into standard gates, their angles, and its measurements."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from qiskit.circuit import (
    CircuitInstruction,
    Parameter,
    ParameterExpression,
    ParameterVector,
    QuantumCircuit,
)
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.exceptions import QiskitError
from qiskit.primitives.containers.bindings_array import BindingsArray
from qiskit.transpiler import PassManager, generate_preset_pass_manager

from qiskit_excited.core.errors import InputError
from qiskit_excited.sampling.lucj import CONTROLLED_PHASE, GIVENS, Lucj

_STANDARD_GATES = get_standard_gate_name_mapping()
_DIRECTIVES = ("barrier", "measure", "reset")


class Step(NamedTuple):
    """A standard gate or a barrier. An angle of None is free: it is given when the circuit runs."""

    name: str
    qubits: tuple[int, ...]
    angles: tuple[float | None, ...]


@dataclass(frozen=True)
class Template:
    """The gates of a circuit. Circuits that differ only in free angles have equal templates."""

    num_qubits: int
    steps: tuple[Step, ...]

    def build(self) -> QuantumCircuit:
        """The circuit, with element ``i`` of one parameter vector for the ``i``-th free angle."""
        count = sum(step.angles.count(None) for step in self.steps)
        free = iter(ParameterVector("angle", count))
        circuit = QuantumCircuit(self.num_qubits)
        for name, qubits, angles in self.steps:
            if name == "barrier":
                circuit.barrier(qubits)
            else:
                filled = [next(free) if angle is None else angle for angle in angles]
                circuit.append(_STANDARD_GATES[name].base_class(*filled), qubits)
        return circuit


class ParsedCircuit(NamedTuple):
    """A circuit and its parameter values.

    Attributes:
        template: The gates.
        angles: The free angles, of shape (points, angles).
        measured: For each classical bit that is measured into, the qubit that it reads.
    """

    template: Template
    angles: np.ndarray
    measured: dict[int, int]


def parse_circuit(circuit: QuantumCircuit, values: BindingsArray) -> ParsedCircuit:
    """Parse a circuit, and evaluate its free angles at each point of ``values``.

    Raises:
        InputError: The circuit is not gates followed by measurements, or an angle is not finite.
    """
    flat = _to_standard_gates(circuit)
    steps: list[Step] = []
    expressions: list[ParameterExpression] = []
    measured: dict[int, int] = {}
    used_qubits: set[int] = set()
    measured_qubits: set[int] = set()
    for instruction in flat.data:
        name = instruction.name
        qubits = tuple(flat.find_bit(qubit).index for qubit in instruction.qubits)
        if name == "measure":
            measured[flat.find_bit(instruction.clbits[0]).index] = qubits[0]
            measured_qubits.update(qubits)
        elif name == "barrier":
            steps.append(Step(name, qubits, ()))
        elif not measured_qubits.isdisjoint(qubits) or (
            name == "reset" and qubits[0] in used_qubits
        ):
            raise InputError("A device cannot measure or reset a qubit in the middle of a circuit.")
        elif name not in ("reset", "global_phase"):
            used_qubits.update(qubits)
            angles = tuple(None if _is_free(p) else float(p) for p in instruction.params)
            expressions += filter(_is_free, instruction.params)
            steps.append(Step(name, qubits, angles))
    while steps and steps[-1].name == "barrier":
        steps.pop()

    free = _evaluate(expressions, list(circuit.parameters), values)
    fixed = [angle for step in steps for angle in step.angles if angle is not None]
    if not (np.isfinite(free).all() and np.isfinite(fixed).all()):
        raise InputError("A circuit has an angle that is NaN or infinite.")
    return ParsedCircuit(Template(circuit.num_qubits, tuple(steps)), free, measured)


def lucj_template(lucj: Lucj) -> Template:
    """The gates of an LUCJ circuit."""
    steps = [Step("x", (qubit,), ()) for qubit in lucj.occupied]
    for kind, first, second, angle, beta in lucj.gates:
        if kind == GIVENS:
            steps.append(Step("xx_plus_yy", (first, second), (angle, beta)))
        elif kind == CONTROLLED_PHASE:
            steps.append(Step("cp", (first, second), (angle,)))
        else:
            steps.append(Step("p", (first,), (angle,)))
    return Template(2 * lucj.num_orbitals, tuple(steps))


def evaluate_angle(
    angle: float | ParameterExpression, columns: dict[Parameter, np.ndarray], count: int
) -> np.ndarray:
    """A gate's angle at ``count`` points, given each parameter's values there."""
    if isinstance(angle, Parameter):
        return columns[angle]
    if not isinstance(angle, ParameterExpression):
        return np.full(count, angle)
    bindings = ({p: float(columns[p][point]) for p in angle.parameters} for point in range(count))
    return np.array([float(angle.bind(binding)) for binding in bindings])


def _is_free(angle: object) -> bool:
    return isinstance(angle, ParameterExpression) and bool(angle.parameters)


def _evaluate(
    expressions: list[ParameterExpression], parameters: list[Parameter], values: BindingsArray
) -> np.ndarray:
    table = values.as_array(parameters).reshape(values.size, len(parameters))
    if not np.isfinite(table).all():
        raise InputError("A parameter value is NaN or infinite.")
    columns = dict(zip(parameters, table.T, strict=True))
    angles = np.empty((values.size, len(expressions)))
    for index, expression in enumerate(expressions):
        angles[:, index] = evaluate_angle(expression, columns, values.size)
    return angles


def _to_standard_gates(circuit: QuantumCircuit) -> QuantumCircuit:
    if not any(map(_is_custom, circuit.data)):
        return circuit
    try:
        unrolled = _unroller().run(circuit)
    except QiskitError as error:
        cause = " ".join(error.message.split())
        raise InputError(f"A circuit cannot be turned into gates: {cause}") from error
    # The transpiler identifies gates by name, so it keeps a custom gate with a standard name.
    flat = unrolled.copy_empty_like()
    for instruction in unrolled.data:
        if not _is_custom(instruction):
            flat.append(instruction)
        elif (definition := instruction.operation.definition) is not None:
            expanded = _to_standard_gates(definition)
            flat.compose(expanded, instruction.qubits, instruction.clbits, inplace=True)
        else:
            raise InputError(f"A device cannot run the instruction {instruction.name!r}.")
    return flat


def _is_custom(instruction: CircuitInstruction) -> bool:
    is_standard = instruction.is_standard_gate() and instruction.name in _STANDARD_GATES
    return not is_standard and instruction.name not in _DIRECTIVES


@cache
def _unroller() -> PassManager:
    return generate_preset_pass_manager(
        optimization_level=0, basis_gates=list(_STANDARD_GATES), seed_transpiler=0
    )
