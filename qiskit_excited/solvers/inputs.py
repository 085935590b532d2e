"""Input states that users give as circuits or as basis-state indices."""

from collections.abc import Sequence
from itertools import combinations
from numbers import Integral
from typing import Any

from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

from qiskit_excited.core.errors import InputError
from qiskit_excited.core.flatten import flatten
from qiskit_excited.core.superposition import Superposition

_MAX_GENERAL_QUBITS = 22


def input_states(given: Sequence[Any], num_qubits: int) -> list[Superposition]:
    """The states' amplitudes, checked to be orthogonal. Superposed inputs are built from them."""
    states = [_one(item, num_qubits, f"initial_states[{i}]") for i, item in enumerate(given)]
    for i, j in combinations(range(len(states)), 2):
        if (overlap := abs(states[i].inner(states[j]))) > 1e-6:
            raise InputError(
                f"initial_states must be orthogonal, but {i} and {j} overlap by {overlap:.3g}"
            )
    return states


def _one(item: Any, num_qubits: int, name: str) -> Superposition:
    if isinstance(item, Integral) and 0 <= int(item) < 2**num_qubits:
        return Superposition.basis_state(int(item))
    if not isinstance(item, QuantumCircuit):
        raise InputError(f"{name} must be a circuit, or an index below {2**num_qubits}")
    if item.num_qubits != num_qubits or item.num_parameters:
        raise InputError(f"{name} must act on {num_qubits} qubits and have no free parameter")
    program = flatten(item)
    if not program.steps:
        return program.start
    if num_qubits > _MAX_GENERAL_QUBITS:
        raise InputError(f"{name} must be made of X gates on over {_MAX_GENERAL_QUBITS} qubits")
    return Superposition.from_vector(Statevector(item).data)
