"""Checks of the arguments that functions and solvers share. Each error names the argument."""

import warnings
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
from qiskit import QuantumCircuit

from qiskit_excited.core.errors import ExcitedStatesWarning, InputError, ProblemTooLargeError
from qiskit_excited.core.paulis import PauliSum, as_sparse_pauli_op

Word = TypeVar("Word", bound=str)

# Imaginary parts up to this share of the largest coefficient are rounding left by a mapper.
_HERMITIAN_TOLERANCE = 1e-8
# Each state is kept out of all lower ones, so the work goes as their number squared times the basis
# states. The limit that follows from it stays between the other two numbers.
_MAX_WORK, _MOST_STATES = 2e8, (50, 1000)


def check_count(name: str, value: Any, least: int = 1) -> int:
    """A whole number, at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, at least {least}, not {value!r}")
    return int(value)


def check_positive(name: str, value: Any) -> float:
    """A finite number above 0."""
    if not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise InputError(f"{name} must be a number above 0, not {value!r}")
    return float(value)


def check_choice(name: str, value: Word, choices: Collection[str]) -> Word:
    """One of a few words."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return value


def check_flag(name: str, value: Any) -> bool:
    """True or false."""
    if not isinstance(value, Integral | np.bool_ | None):
        raise InputError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def check_callback(callback: Any) -> None:
    """A function or None."""
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function, not {callback!r}")


def check_list(name: str, values: Any) -> list[Any]:
    """Several items, which a word is not."""
    if isinstance(values, str) or not hasattr(values, "__iter__"):
        raise InputError(f"{name} must be a list, not {values!r}")
    return list(values)


def check_number(name: str, value: Any) -> float:
    """One real number."""
    if not isinstance(value, Real) or np.isnan(float(value)):
        raise InputError(f"{name} must be a number, not {value!r}")
    return float(value)


def warn_unused(reason: str, **is_set: bool) -> None:
    """Say which of these valid options, if set, have no effect with the other settings."""
    for name in (name for name, value in is_set.items() if value):
        warnings.warn(f"{name} has no effect {reason}", ExcitedStatesWarning, stacklevel=2)


def check_numbers(name: str, values: Any) -> np.ndarray:
    """An array of finite real numbers."""
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers, in rows of one length") from error
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity")
    return array


def check_dimension(k: int, dimension: int) -> None:
    """No more states than there are."""
    if k > dimension:
        there = "is only 1" if dimension == 1 else f"are only {dimension}"
        raise InputError(f"k asks for {k} states, but there {there}")


def check_state_count(k: int, num_basis_states: int = 1) -> None:
    """No more states than can be found in hours.

    A search that finds them one by one passes the size of its largest block.
    """
    most = int(np.clip(np.sqrt(_MAX_WORK / num_basis_states), *_MOST_STATES))
    if k > most:
        among = f" among {num_basis_states:,} basis states" if num_basis_states > 1 else ""
        raise ProblemTooLargeError(
            f"too many states: finding {k:,}{among} would take too long; ask for at most {most:,} "
            "with --states (k= in Python), and choose among them by multiplicity or irrep"
        )


def check_hermitian(name: str, operator: PauliSum) -> PauliSum:
    """The operator without the rounding in its imaginary parts."""
    coeffs = operator.string_coeffs
    if np.abs(coeffs.imag).max(initial=0) > _HERMITIAN_TOLERANCE * np.abs(coeffs).max(initial=0):
        raise InputError(f"{name} must be Hermitian, but it has complex Pauli coefficients")
    return (operator + operator.adjoint()) * 0.5


def check_circuit(name: str, circuit: Any) -> QuantumCircuit:
    """A ``QuantumCircuit``."""
    if not isinstance(circuit, QuantumCircuit):
        raise InputError(f"{name} must be a QuantumCircuit, not {type(circuit).__name__}")
    return circuit


def operator_on(num_qubits: int, operator: Any, name: str) -> PauliSum:
    """A user's operator, which must act on the qubits that the solver was set up for."""
    converted = as_sparse_pauli_op(operator, name)
    if converted.num_qubits != num_qubits:
        raise InputError(
            f"{name} acts on {converted.num_qubits} qubits, but the solver was set up for "
            f"{num_qubits}; both must come from the same mapper"
        )
    return PauliSum.from_qiskit(converted)
