"""Checks of the arrays, circuits and operators that users give. Each error names the argument."""

import numpy as np
from qiskit import QuantumCircuit

from qiskit_excited.circuits.paulis import PauliSum, as_sparse_pauli_op
from qiskit_excited.core.errors import InputError

# Imaginary parts up to this share of the largest coefficient are rounding left by a mapper.
_HERMITIAN_TOLERANCE = 1e-8


def check_numbers(name: str, values: object) -> np.ndarray:
    """An array of finite real numbers."""
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers, in rows of one length") from error
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity")
    return array


def check_hermitian(name: str, operator: PauliSum) -> PauliSum:
    """The operator without the rounding in its imaginary parts."""
    coeffs = operator.string_coeffs
    if np.abs(coeffs.imag).max(initial=0) > _HERMITIAN_TOLERANCE * np.abs(coeffs).max(initial=0):
        raise InputError(f"{name} must be Hermitian, but it has complex Pauli coefficients")
    return (operator + operator.adjoint()) * 0.5


def check_circuit(name: str, circuit: object) -> QuantumCircuit:
    """A ``QuantumCircuit``."""
    if not isinstance(circuit, QuantumCircuit):
        raise InputError(f"{name} must be a QuantumCircuit, not {type(circuit).__name__}")
    return circuit


def operator_on(num_qubits: int, operator: object, name: str) -> PauliSum:
    """A user's operator, which must act on the qubits that the solver was set up for."""
    converted = as_sparse_pauli_op(operator, name)
    if converted.num_qubits != num_qubits:
        raise InputError(
            f"{name} acts on {converted.num_qubits} qubits, but the solver was set up for "
            f"{num_qubits}; both must come from the same mapper"
        )
    return PauliSum.from_qiskit(converted)
