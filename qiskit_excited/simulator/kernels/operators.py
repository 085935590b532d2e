"""Compiled loops over Pauli sums.

An operator arrives grouped by X mask: terms ``bounds[g]`` to ``bounds[g + 1]`` of ``z`` and
``coeffs`` share the mask ``x[g]``, and so add up to one matrix element in each column.
"""

from typing import Any

import numpy as np

from qiskit_excited.core.paulis import PauliSum
from qiskit_excited.numerics.compiled import kernel, odd, position_of


def grouped_terms(operator: PauliSum) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """``x``, ``bounds``, ``z`` and ``coeffs`` of an operator."""
    x, first = np.unique(operator.x, return_index=True)
    coeffs = operator.coeffs.real.copy() if operator.is_real else operator.coeffs
    return x, np.append(first, len(operator)), operator.z, coeffs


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
    tiled: np.ndarray, groups: np.ndarray, tables: tuple, rows: np.ndarray, out: np.ndarray
) -> None:
    """Add some rows of ``sum_ij weights[i, j] A_i tiled B_j^T``, for signed permutations A and B.

    Each group takes one tile to another. It gives the target's number, start and width, the
    source's width, how many B it has, the most A in a row, and where its part of each table begins.
    The tables list its weights; for each row the (i * len(B), start of the source row) and sign of
    every A that reaches it; and for each column the (source column * len(B) + j) and sign of
    every B.
    """
    weights, row_bounds, row_entries, row_signs, column_bounds, column_index, column_signs = tables
    for group in range(len(groups)):
        tile, start, width, source_width, depth, most = groups[group, :6]
        own_weights, own_rows = weights[groups[group, 6] :], row_bounds[groups[group, 7] :]
        entries, left_signs = row_entries[groups[group, 8] :], row_signs[groups[group, 8] :]
        own_columns = column_bounds[groups[group, 9] :]
        index, right_signs = column_index[groups[group, 10] :], column_signs[groups[group, 10] :]
        gathered, signed = np.empty((most, source_width)), np.empty((most, depth))
        mixed = np.empty((source_width, depth))
        flat = mixed.reshape(-1)
        for row in range(rows[tile, 0], rows[tile, 1]):
            count = 0
            for entry in range(own_rows[row], own_rows[row + 1]):
                factor, source = entries[entry, 0], entries[entry, 1]
                # Entries with the same source, as all the diagonal ones are, share one product.
                if count == 0 or source != entries[np.int64(entry) - 1, 1]:
                    for column in range(np.uint64(source_width)):
                        gathered[count, column] = tiled[source + column]
                    signed[count] = 0.0
                    count += 1
                for j in range(np.uint64(depth)):
                    signed[count - 1, j] += left_signs[entry] * own_weights[factor + j]
            if count == 0:
                continue
            np.dot(gathered[:count].T, signed[:count], mixed)
            for column in range(np.uint64(width)):
                total = 0.0
                for entry in range(own_columns[column], own_columns[column + np.uint64(1)]):
                    total += right_signs[entry] * flat[index[entry]]
                out[np.uint64(start + row * width) + column] += total
