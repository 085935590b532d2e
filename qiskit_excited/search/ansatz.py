"""A fixed ansatz: the user's own circuit, or one made by name for each block of a molecule."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit_algorithms import AlgorithmError

from qiskit_excited.circuits.checks import check_circuit, check_numbers
from qiskit_excited.circuits.paulis import PauliSum, as_sparse_pauli_op
from qiskit_excited.circuits.program import Program, State
from qiskit_excited.core.checks import check_count, check_dimension, check_state_count
from qiskit_excited.core.errors import InputError
from qiskit_excited.evaluation.choice import Primitives
from qiskit_excited.evaluation.protocol import Evaluator
from qiskit_excited.fermions.ansatz import named_gates
from qiskit_excited.fermions.space import Block, Candidate, SearchSpace
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.numerics.restarts import Bounds, random_point, unbounded
from qiskit_excited.search.strategy import choose_strategy

AnsatzName = Literal["uccgsd", "uccsd"]

# A fixed ansatz cannot grow, so a molecule's states get a looser limit, in hartree^2, than those
# of the adaptive methods. Across a gap of 0.1 hartree it means an error of a millihartree.
NAMED_ANSATZ_TOLERANCE = 1e-4
# In radians: random angles this small leave a start nearly as it is, but break its symmetries.
SMALL_ANGLE = 0.05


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

    def for_operator(self, hamiltonian: PauliSum) -> BlockAnsatz:
        """With the starts' energies shifted by any constant that the operator has gained."""
        return replace(self, space=self.space.for_operator(hamiltonian))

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


Ansatz: TypeAlias = QuantumCircuit | BlockAnsatz


def molecular_ansatz(
    ansatz: AnsatzName | QuantumCircuit,
    system: ElectronicSystem,
    primitives: Primitives,
    k: int,
    multiplicity: int | None,
    irrep: str | None,
) -> Ansatz:
    """What the ``ansatz`` argument of ``from_problem`` stands for. A circuit stays as it is."""
    if isinstance(ansatz, str):
        space = system.space(check_count("k", k), multiplicity, irrep)
        return BlockAnsatz(system, space, ansatz, choose_strategy(primitives).uses_shallow_ansatz)
    if multiplicity is not None or irrep is not None:
        system.select(multiplicity, irrep)
    return ansatz


def circuit_of(ansatz: Ansatz) -> QuantumCircuit:
    """The circuit that a solver shows as its ``ansatz``."""
    return ansatz.circuit if isinstance(ansatz, BlockAnsatz) else ansatz


def checked_ansatz(ansatz: Any) -> Ansatz:
    """A solver's ``ansatz`` argument."""
    return ansatz if isinstance(ansatz, BlockAnsatz) else check_circuit("ansatz", ansatz)


def read_ansatz(circuit: QuantumCircuit, evaluator: Evaluator, operator: Any, k: int) -> Program:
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
    check_dimension(check_count("k", k), 2**program.num_logical)
    check_state_count(k, 2**program.num_logical)
    return program


def refuse_without_circuit(options: Mapping[str, object]) -> None:
    """Refuse the options that are set, since they mean nothing for a named ansatz."""
    for name, value in options.items():
        if value is not None:
            raise InputError(f"{name} needs an ansatz given as a circuit")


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


def checked_restarts(restarts: int | None) -> int | None:
    """A solver's ``restarts`` argument."""
    return None if restarts is None else check_count("restarts", restarts, 0)
