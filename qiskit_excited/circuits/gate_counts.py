"""How many two-qubit gates a state's circuit has, where possible without building it.

The count is that of `State.circuit` when Qiskit unrolls it to CX and one-qubit gates, with every
pair of qubits connected and nothing optimised.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import cast
from weakref import WeakKeyDictionary

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.transpiler import TranspilerError

from qiskit_excited.circuits.program import AngleMap, Program, State
from qiskit_excited.circuits.rotation import Rotation, Step
from qiskit_excited.circuits.superposition import SPARSE_LIMIT, Superposition
from qiskit_excited.circuits.synthesis import append_rotation, append_superposition

# Several states often share a user's ansatz, which is slow to unroll.
_of_user_circuits: WeakKeyDictionary[Program, int | None] = WeakKeyDictionary()


def two_qubit_gates_of(state: State) -> int | None:
    """The count for a state; None if it has a user's gate that Qiskit cannot decompose."""
    program = state.program
    if program.source is None:
        return two_qubit_gates_in(program.num_qubits, program.start, program.steps)
    if program not in _of_user_circuits:
        _of_user_circuits[program] = _by_unrolling(state.circuit())
    return _of_user_circuits[program]


def two_qubit_gates_in(num_qubits: int, start: Superposition, steps: Sequence[Step]) -> int | None:
    """The count for a start and the steps that follow it."""
    seed, start_gates = start.recipe
    steps = [*(step for step, _ in start_gates), *steps]
    others = tuple(step for step in steps if not isinstance(step, Rotation))
    if (in_others := _in_user_gates(num_qubits, others) if others else 0) is None:
        return None
    in_rotations = sum(_in_rotation(step) for step in steps if isinstance(step, Rotation))
    return _in_seed(num_qubits, seed) + in_rotations + in_others


class _Tally:
    """Stands in for a circuit during synthesis, and only counts its CX and CZ gates."""

    def __init__(self, num_qubits: int) -> None:
        self.num_qubits, self.global_phase, self.count = num_qubits, 0.0, 0

    def _count(self, *_: object) -> None:
        self.count += 1

    def _skip(self, *_: object) -> None:
        pass

    cx = cz = _count
    x = rx = ry = rz = _skip


# Enough for the pool of any molecule that the simulator can hold.
@lru_cache(maxsize=1 << 15)
def _in_rotation(rotation: Rotation) -> int:
    tally = _Tally(rotation.qubits.bit_length())
    append_rotation(cast(QuantumCircuit, tally), rotation, 1.0)
    return tally.count


@lru_cache(maxsize=64)
def _in_seed(num_qubits: int, seed: Superposition) -> int:
    if len(seed.bits) > SPARSE_LIMIT:
        # Qiskit's StatePreparation, which takes seconds to build at 12 qubits. It needs fewer gates
        # only where amplitudes repeat, or a qubit is always 0.
        return (1 << num_qubits) - num_qubits - 1
    tally = _Tally(num_qubits)
    append_superposition(cast(QuantumCircuit, tally), seed)
    return tally.count


@lru_cache(maxsize=16)
def _in_user_gates(num_qubits: int, steps: tuple[Step, ...]) -> int | None:
    angles = AngleMap.one_each(len(steps))
    program = Program(num_qubits, Superposition.basis_state(0), steps, angles)
    return _by_unrolling(State(program, np.ones(len(steps))).circuit())


def _by_unrolling(circuit: QuantumCircuit) -> int | None:
    try:
        unrolled = transpile(circuit, basis_gates=["u", "cx"], optimization_level=0)
    except TranspilerError:
        return None
    return int(unrolled.count_ops().get("cx", 0))
