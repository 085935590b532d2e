"""Compiled loops over Pauli sums.

An operator arrives grouped by X mask: terms ``bounds[g]`` to ``bounds[g + 1]`` of ``z`` and
``coeffs`` share the mask ``x[g]``, and so add up to one matrix element in each column.
"""

import numpy as np

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.numerics.compiled import kernel, odd, position_of


def grouped_terms(operator: PauliSum) -> tuple[np.ndarray, ...]:
    """``x``, ``bounds``, ``z`` and ``coeffs`` of an operator."""
    x, first = np.unique(operator.x, return_index=True)
    coeffs = operator.coeffs.real.copy() if operator.is_real else operator.coeffs
    return x, np.append(first, len(operator)), operator.z, coeffs


@kernel
def _element(
    source: np.uint64, z: np.ndarray, coeffs: np.ndarray, first: int, stop: int
) -> complex:
    """The matrix element of one group of terms, in the column of basis state ``source``."""
    total = coeffs[first] * (1.0 - 2.0 * odd(source & z[first]))
    for term in range(first + 1, stop):
        total += coeffs[term] * (1.0 - 2.0 * odd(source & z[term]))
    return total


@kernel
def sparse_rows(
    rows: np.ndarray,
    states: np.ndarray,
    table: np.ndarray,
    terms: tuple,
    least: float,
    inside: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The operator's ``rows`` in compressed form, without elements below ``least``.

    With ``inside`` the columns are positions among ``states``; otherwise they are the basis
    states that lie outside.
    """
    x, bounds, z, coeffs = terms
    pointers = np.zeros(len(rows) + 1, dtype=np.uint64)
    columns = np.empty(len(x) + 1, dtype=np.uint64)
    values = np.empty(len(x) + 1, dtype=coeffs.dtype)
    count = 0
    for row in range(len(rows)):
        if count + len(x) > len(values):
            columns, values = np.concatenate((columns, columns)), np.concatenate((values, values))
        for group in range(len(x)):
            source = rows[row] ^ x[group]
            position = position_of(table, states, source)
            if (position >= 0) != inside:
                continue
            value = _element(source, z, coeffs, bounds[group], bounds[group + 1])
            if abs(value) > least:
                columns[count], values[count] = np.uint64(position) if inside else source, value
                count += 1
        pointers[row + 1] = count
    return pointers, columns[:count], values[:count].copy()


@kernel
def multiply_stored(matrix: tuple, psi: np.ndarray, out: np.ndarray) -> None:
    """``out = matrix @ psi`` for a matrix in compressed rows. ``out`` starts as zeros."""
    pointers, columns, values = matrix
    for row in range(len(out)):
        total = out[row]
        for entry in range(pointers[row], pointers[row + 1]):
            total += values[entry] * psi[columns[entry]]
        out[row] = total


@kernel
def multiply_unstored(
    matrix: tuple, psi: np.ndarray, out: np.ndarray, first: int, stop: int
) -> None:
    """Add these rows of ``matrix @ psi``, from a sector's states and table, and grouped terms."""
    states, table, (x, bounds, z, coeffs) = matrix
    for group in range(len(x)):
        for row in range(first, stop):
            source = states[row] ^ x[group]
            column = position_of(table, states, source)
            if column >= 0:
                value = _element(source, z, coeffs, bounds[group], bounds[group + 1])
                out[row] += value * psi[column]
