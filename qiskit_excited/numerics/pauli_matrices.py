"""The matrix of a Pauli sum among some basis states, and its couplings to the others.

A kernel gets the operator grouped by X mask: terms ``bounds[g]`` to ``bounds[g + 1]`` of ``z`` and
``coeffs`` share the mask ``x[g]``, and so add up to one matrix element in each column.
"""

from functools import partial

import numpy as np
from scipy.sparse import csc_array, csr_array

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.core.resources import in_parallel
from qiskit_excited.numerics.compiled import build_table, kernel, odd, position_of


class PauliMatrix:
    """An operator on distinct basis states. ``table`` is their `build_table`, if that is at hand.

    Terms that cancel leave errors, so up to ``rounding`` of the largest coupling counts as zero.
    """

    def __init__(
        self, operator: PauliSum, states: np.ndarray, table: np.ndarray | None = None
    ) -> None:
        self.operator, self.states = operator, states
        self._table = build_table(states, len(states)) if table is None else table
        self.largest_coupling = float(np.abs(operator.coeffs[operator.x != 0]).max(initial=0.0))

    def rows(self, chosen: np.ndarray | None = None, rounding: float = 1e-15) -> tuple:
        """The pointers, columns and values of the rows of all states, or of the chosen ones."""
        chosen = self.states if chosen is None else chosen
        pointers, columns, values = self._rows(self.operator, chosen, rounding, inside=True)
        return pointers, columns.astype(np.uint32), values

    def inside(self) -> csr_array:
        """The matrix among the states."""
        pointers, columns, values = self.rows()
        parts = values, columns.astype(np.int32), pointers.astype(np.int32)
        return csr_array(parts, shape=(len(self.states),) * 2)

    def outside(self, rounding: float) -> tuple[np.ndarray, csc_array]:
        """The other basis states that the operator reaches, and the matrix onto them."""
        adjoint = self.operator.adjoint()
        pointers, targets, values = self._rows(adjoint, self.states, rounding, inside=False)
        others, indices = np.unique(targets, return_inverse=True)
        parts = values.conj(), indices, pointers.astype(np.int64)
        return others, csc_array(parts, shape=(len(others), len(self.states)))

    def times(self, psi: np.ndarray) -> np.ndarray:
        """The product with a vector, from elements that are made as they are needed."""
        out = np.zeros(len(psi), psi.dtype if self.operator.is_real else complex)
        matrix = self.states, self._table, _grouped(self.operator)
        in_parallel(partial(_multiply_unstored, matrix, psi, out), len(psi))
        return out

    def _rows(
        self, operator: PauliSum, rows: np.ndarray, rounding: float, *, inside: bool
    ) -> tuple:
        least = rounding * self.largest_coupling
        return _sparse_rows(rows, self.states, self._table, _grouped(operator), least, inside)


def diagonal(operator: PauliSum, states: np.ndarray) -> np.ndarray:
    """The real part of each basis state's diagonal element."""
    terms = operator.select(operator.x == 0)
    return _diagonal(states, terms.z, terms.coeffs.real.copy())


@kernel
def _diagonal(states: np.ndarray, z: np.ndarray, coeffs: np.ndarray) -> np.ndarray:
    totals = np.zeros(len(states))
    for term in range(len(z)):
        for index in range(len(states)):
            totals[index] += coeffs[term] * (1 - 2 * odd(states[index] & z[term]))
    return totals


def _grouped(operator: PauliSum) -> tuple[np.ndarray, ...]:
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
def _sparse_rows(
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
def multiply_stored(matrix: tuple, psi: np.ndarray, out: np.ndarray) -> np.ndarray:
    """``out = matrix @ psi`` for a matrix in compressed rows. ``out`` starts as zeros."""
    pointers, columns, values = matrix
    for row in range(len(out)):
        total = out[row]
        for entry in range(pointers[row], pointers[row + 1]):
            total += values[entry] * psi[columns[entry]]
        out[row] = total
    return out


@kernel
def _multiply_unstored(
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
