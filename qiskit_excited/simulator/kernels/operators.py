"""Compiled loops over Pauli sums.

An operator arrives grouped by X mask: terms ``bounds[g]`` to ``bounds[g + 1]`` of ``z`` and
``coeffs`` share the mask ``x[g]``, and so add up to one matrix element in each column.
"""

from typing import Any

import numpy as np

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.numerics.compiled import kernel, odd, position_of
from qiskit_excited.simulator.kernels.lanes import load, repeated, store

# As many as the vector registers hold with room to spare.
PRODUCT_LANES = 16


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
def multiply_columns(matrix: tuple, source: np.ndarray, first: int, stop: int) -> np.ndarray:
    """Rows ``first`` to ``stop`` of ``matrix @ source``, for a real matrix in compressed rows."""
    (pointers, columns, values), width = matrix, source.shape[1]
    out = np.zeros((stop - first, width))
    if width < PRODUCT_LANES:
        for row in range(first, stop):
            for entry in range(pointers[row], pointers[row + 1]):
                for column in range(width):
                    out[row - first, column] += values[entry] * source[columns[entry], column]
        return out
    strip = np.empty((len(source), PRODUCT_LANES))  # small enough to stay in the cache
    for wanted in range(0, width, PRODUCT_LANES):
        begin, zeros = min(wanted, width - PRODUCT_LANES), repeated(0.0, PRODUCT_LANES)
        for row in range(len(source)):
            store(strip, row * PRODUCT_LANES, load(source, row * width + begin, zeros))
        for row in range(first, stop):
            total = zeros
            for entry in range(pointers[row], pointers[row + 1]):
                factor = repeated(values[entry], PRODUCT_LANES)
                total = total + factor * load(strip, columns[entry] * PRODUCT_LANES, total)
            store(out, (row - first) * width + begin, total)
    return out


@kernel
def multiply_product(tiled: np.ndarray, pieces: np.ndarray, tables: tuple, out: np.ndarray) -> None:
    """Add some A_i of ``sum_ij weights[i, j] A_i tiled B_j^T``, for signed permutations A and B.

    For one i, the sum over j is a sparse matrix on the columns. The rows that A_i reaches are
    copied side by side, `PRODUCT_LANES` at a time, and go through that matrix together.

    A piece is one A between two tiles. It gives its first and stop row entry, where its weights
    begin, the source's and the target's width, where the target's column bounds begin, and its
    first and stop term. The tables list the weights; each row entry's source and target start,
    and its sign; the bounds of each column's elements, and each element's source column; and for
    each term its j, its element, and its sign.
    """
    weights, row_entries, row_signs, bounds, sources, terms, term_signs = tables
    lanes = np.uint64(PRODUCT_LANES)
    for piece in range(len(pieces)):
        first, stop, own_weights, source_width, width, own, first_term, stop_term = pieces[piece]
        first_element = bounds[own]
        elements = np.zeros(stop_term - first_term)
        for term in range(first_term, stop_term):
            weight = weights[own_weights + terms[term, 0]]
            elements[terms[term, 1]] += term_signs[term] * weight
        gathered, mixed = np.zeros(source_width * lanes), np.empty(width * lanes)
        for begin in range(first, stop, lanes):
            count = min(lanes, stop - begin)
            for lane in range(count):
                source = row_entries[begin + lane, 0]
                for column in range(source_width):
                    gathered[column * lanes + lane] = tiled[source + column]
            for column in range(width):
                total = repeated(0.0, PRODUCT_LANES)
                for entry in range(bounds[own + column], bounds[own + column + np.uint64(1)]):
                    factor = repeated(elements[np.uint64(entry - first_element)], PRODUCT_LANES)
                    total = total + factor * load(gathered, sources[entry], total)
                store(mixed, column * lanes, total)
            for lane in range(count):
                target, sign = row_entries[begin + lane, 1], row_signs[begin + lane]
                for column in range(width):
                    out[target + column] += sign * mixed[column * lanes + lane]
