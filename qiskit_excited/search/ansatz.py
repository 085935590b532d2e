"""A fixed ansatz: the user's own circuit, or one made by name for each block of a molecule."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit_algorithms import AlgorithmError

from qiskit_excited.circuits.checks import check_numbers
from qiskit_excited.circuits.paulis import PauliSum, as_sparse_pauli_op
from qiskit_excited.circuits.program import Program, State
from qiskit_excited.core.checks import check_dimension, check_state_count
from qiskit_excited.core.diagnostics import Code, report
from qiskit_excited.core.errors import InputError
from qiskit_excited.evaluation.protocol import Evaluator
from qiskit_excited.fermions.ansatz import named_gates
from qiskit_excited.fermions.space import Block, Candidate, SearchSpace
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.numerics.restarts import Bounds, random_point, unbounded

# In radians: random angles this small leave a start nearly as it is, but break its symmetries.
SMALL_ANGLE = 0.05

_AMBIGUOUS_LAYOUT = Code(
    "ambiguous-layout",
    "the ansatz's layout is applied to {name}, whose width cannot show whether that was done "
    "already; pass apply_layout=False if it was, or True if not",
)


class AnsatzError(InputError, AlgorithmError):
    """An ansatz that does not fit; programs written for qiskit-algorithms catch the second base."""

    def __str__(self) -> str:
        return str(self.args[0])


@dataclass(frozen=True)
class BlockAnsatz:
    """A named ansatz, fitted to each symmetry block of a molecule."""

    system: ElectronicSystem
    space: SearchSpace
    name: str
    is_shallow: bool

    def program(self, block: Block, start: Candidate, num_states: int = 1) -> Program:
        """The ansatz on one start, deep enough for that many states at once."""
        gates = named_gates(self.system, self.name, block, num_states, shallow=self.is_shallow)
        return Program.of_rotations(self.space.num_qubits, start.state, gates)

    @cached_property
    def circuit(self) -> QuantumCircuit:
        """The parameterised circuit of the lowest block."""
        block = self.space.blocks[0]
        program = self.program(block, block.starts[0])
        return State(program, np.zeros(program.num_parameters)).ansatz()[0]


class OperatorReader:
    """Puts operators on a program's qubits, and says once if it has to guess how they are meant.

    An operator's width usually shows whether it has the layout already. It does not when the
    layout only permutes the ansatz's own qubits.

    Args:
        program: The ansatz.
        apply_layout: True if operators are on the ansatz's qubits before transpiling, False if
            they have its layout already, and None to go by their width.
    """

    def __init__(self, program: Program, apply_layout: bool | None) -> None:
        if apply_layout not in (None, True, False):
            raise InputError(f"apply_layout must be True, False or None, not {apply_layout!r}")
        self._program, self._apply_layout = program, apply_layout
        self._guess: bool | None = None

    def learn_from(self, operator: object, known: PauliSum) -> None:
        """Settle the meaning, if one of the operator's two readings is a known Hamiltonian."""
        readings = self._readings(operator, "operator")
        matching = [way for way, read in readings.items() if read.offset_from(known) is not None]
        if len(matching) == 1:
            self._guess = matching[0]

    def __call__(self, operator: object, name: str) -> PauliSum:
        readings = self._readings(operator, name)
        if self._apply_layout is not None:
            if self._apply_layout not in readings:
                state = "has the ansatz's layout" if self._apply_layout else "lacks the layout"
                raise InputError(f"apply_layout is {self._apply_layout}, but {name} {state}")
            return readings[self._apply_layout]
        first, *others = readings.values()
        if not others or others[0].offset_from(first) is not None:
            return first
        if self._guess is None:
            self._guess = True
            report(_AMBIGUOUS_LAYOUT(name=name))
        return readings[self._guess]

    def _readings(self, operator: object, name: str) -> dict[bool, PauliSum]:
        """The operator under each value of ``apply_layout`` that its width allows."""
        program, converted = self._program, as_sparse_pauli_op(operator, name)
        placement, readings = program.placement, {}
        if converted.num_qubits == program.num_logical:
            readings[True] = PauliSum.from_qiskit(converted)
            if placement is None:
                readings[False] = readings[True]
        if placement and converted.num_qubits == placement.width:
            readings[False] = PauliSum.from_qiskit(converted, placement.physical)
        if not readings:
            raise InputError(
                f"{name} acts on {converted.num_qubits} qubits, but the ansatz on "
                f"{program.num_logical}"
            )
        return readings


def read_ansatz(circuit: QuantumCircuit, evaluator: Evaluator, operator: object, k: int) -> Program:
    """The program of a user's circuit, checked against the operator and the number of states."""
    width = as_sparse_pauli_op(operator, "operator").num_qubits
    if circuit.layout is None and circuit.num_qubits != width:
        try:
            circuit.num_qubits = width  # a blueprint circuit takes the operator's width
        except AttributeError:
            raise AnsatzError(
                f"operator acts on {width} qubits, but the ansatz on {circuit.num_qubits}"
            ) from None
    if not circuit.num_parameters:
        raise AnsatzError("ansatz must be parameterised, but it has no free parameter")
    program = evaluator.program(circuit)
    check_dimension(k, 2**program.num_logical)
    check_state_count(k, 2**program.num_logical)
    return program


def bounds_of(circuit: QuantumCircuit) -> Bounds:
    """The circuit's ``parameter_bounds``, if it has any."""
    bounds = getattr(circuit, "parameter_bounds", None) or unbounded(circuit.num_parameters)
    if len(bounds) != circuit.num_parameters:
        raise InputError(f"ansatz has {circuit.num_parameters} parameters but {len(bounds)} bounds")
    return list(bounds)


def initial_points(
    given: ArrayLike | None, bounds: Bounds, count: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """A start for each of ``count`` states, from one for all, one for each, or a random one."""
    size = len(bounds)
    if given is None:
        return [random_point(bounds, rng)] * count
    points = check_numbers("initial_point", given)
    if not size or points.size % size or (points.ndim > 1 and points.shape[-1] != size):
        raise InputError(f"initial_point must have {size} values, as the ansatz has parameters")
    rows = list(points.reshape(-1, size))
    if len(rows) != 1 and len(rows) < count:
        raise InputError(f"initial_point must be one point or {count}, not {len(rows)}")
    return list(rows * count if len(rows) == 1 else rows)
