"""Compiled loops over Pauli sums.

An operator arrives grouped by X mask: terms ``bounds[g]`` to ``bounds[g + 1]`` of ``z`` and
``coeffs`` share the mask ``x[g]``, and so add up to one matrix element in each column.
"""

from typing import Any

import numpy as np

from qiskit_excited.numerics.compiled import kernel, odd, position_of


@kernel
def element(source: Any, z: np.ndarray, coeffs: np.ndarray, first: int, stop: int) -> Any:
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
    terms: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    cutoff: float,
    inside: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The operator's ``rows`` in compressed form, without elements below ``cutoff``.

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
            value = element(source, z, coeffs, bounds[group], bounds[group + 1])
            if abs(value) > cutoff:
                columns[count], values[count] = np.uint64(position) if inside else source, value
                count += 1
        pointers[row + 1] = count
    return pointers, columns[:count], values[:count].copy()


@kernel
def multiply_stored(
    pointers: np.ndarray, columns: np.ndarray, values: np.ndarray, psi: np.ndarray, out: np.ndarray
) -> None:
    """``out = matrix @ psi`` for a matrix in compressed rows. ``out`` starts as zeros."""
    for row in range(len(out)):
        total = out[row]
        for entry in range(pointers[row], pointers[row + 1]):
            total += values[entry] * psi[columns[entry]]
        out[row] = total


@kernel
def multiply_unstored(
    states: np.ndarray,
    table: np.ndarray,
    terms: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    psi: np.ndarray,
    out: np.ndarray,
    first: int,
    stop: int,
) -> None:
    """Add rows ``first`` to ``stop`` of ``matrix @ psi``, computing each element on the fly."""
    x, bounds, z, coeffs = terms
    for group in range(len(x)):
        for row in range(first, stop):
            source = states[row] ^ x[group]
            column = position_of(table, states, source)
            if column >= 0:
                value = element(source, z, coeffs, bounds[group], bounds[group + 1])
                out[row] += value * psi[column]


@kernel
def multiply_product(
    grid: np.ndarray,
    weights: np.ndarray,
    left: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    right: tuple[np.ndarray, np.ndarray, np.ndarray],
    out: np.ndarray,
    first: int,
    stop: int,
) -> None:
    """Add rows of ``sum_ij weights[i, j] A_i grid B_j^T``, for signed permutations A and B.

    ``left`` lists for each row the (i, source row, sign) of every A that reaches it. ``right``
    lists for each column the (source column * len(B) + j, sign) of every B.
    """
    row_bounds, row_factor, row_source, row_sign = left
    column_bounds, column_index, column_sign = right
    width, depth = grid.shape[1], weights.shape[1]
    gathered = np.empty((len(weights), width))
    signed = np.empty((len(weights), depth))
    mixed = np.empty((width, depth))
    flat = mixed.reshape(-1)
    for row in range(first, stop):
        count = 0
        for entry in range(row_bounds[row], row_bounds[row + 1]):
            source, factor = grid[row_source[entry]], weights[row_factor[entry]]
            for column in range(width):
                gathered[count, column] = source[column]
            for j in range(depth):
                signed[count, j] = row_sign[entry] * factor[j]
            count += 1
        if count == 0:
            continue
        np.dot(gathered[:count].T, signed[:count], mixed)
        for column in range(width):
            total = 0.0
            for entry in range(column_bounds[column], column_bounds[column + 1]):
                total += column_sign[entry] * flat[column_index[entry]]
            out[row, column] += total
