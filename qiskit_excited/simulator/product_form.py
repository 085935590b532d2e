"""Apply a large operator without storing it, on a sector that is nearly a product of two halves.

Split the qubits in two, as into the spin-up and spin-down electrons. On the states of one half a
Pauli string is a signed partial permutation, and many strings give the same one. The operator is
then ``H_a + H_b + sum_ij W_ij A_i B_j`` with a small ``W``, and matrix products do the work.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qiskit_excited.core.bits import signs
from qiskit_excited.core.paulis import MAX_QUBITS, PauliSum, distinct_strings
from qiskit_excited.core.resources import in_parallel
from qiskit_excited.simulator.kernels.operators import multiply_product
from qiskit_excited.simulator.sector import Sector

# The grid may be this many times the sector: D2h symmetry alone leaves one grid point in eight.
_MAX_PADDING = 16
# Each half has a dense matrix, which takes 0.3 GB at this dimension.
_MAX_HALF = 6000
# Bounds the table of one half's permutations, at 4 bytes an entry, to 0.8 GB.
_MAX_TABLE_ENTRIES = 200_000_000
# Less arithmetic takes a few milliseconds at most, and gains little from starting threads.
_MIN_THREADED_FLOPS = 1e8
# The qubits of one spin under an interleaved mapper.
_EVEN_QUBITS = 0x5555555555555555


class _Half:
    """The distinct signed permutations that an operator's strings make on one half."""

    def __init__(self, sector: Sector, operator: PauliSum, mask: np.uint64) -> None:
        self.states = Sector(np.unique(sector.states & mask))
        self.index = self.states.positions(sector.states & mask)
        x, z, string_of_term = distinct_strings(operator.x & mask, operator.z & mask)
        known: dict[bytes, int] = {}
        factor_of_string, sign_of_string = np.empty(len(x), np.intp), np.empty(len(x))
        # Entry r of a factor is +-(1 + the row that it brings to r), or 0. Factor 0 is identity.
        known[np.arange(1, len(self.states) + 1, dtype=np.int32).tobytes()] = 0
        for string in range(len(x)):
            if string == 0 or x[string] != x[string - 1]:
                sources = self.states.states ^ x[string]
                rows = self.states.positions(sources) + 1
            entries = rows * signs(sources & z[string])
            sign = sign_of_string[string] = np.sign(entries[np.argmax(rows > 0)])
            key = (entries * sign).astype(np.int32).tobytes()
            factor_of_string[string] = known.setdefault(key, len(known))
        self.factors = np.frombuffer(b"".join(known), np.int32).reshape(len(known), -1)
        self.factor, self.sign = factor_of_string[string_of_term], sign_of_string[string_of_term]

    def matrix(self, terms: np.ndarray, coeffs: np.ndarray) -> np.ndarray:
        """The dense sum of the chosen terms."""
        weights = np.bincount(self.factor[terms], coeffs[terms], len(self.factors))
        used = np.flatnonzero(weights)
        factor, row, source, sign = self.entries(used)
        size = len(self.states)
        dense = np.bincount(row * size + source, sign * weights[used][factor], size * size)
        return dense.astype(float).reshape(size, size)

    def entries(self, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """(index in ``factors``, row, source row, sign) of every entry, in order of rows."""
        table = self.factors[factors].T
        row, factor = np.nonzero(table)
        entry = table[row, factor]
        return factor, row, np.abs(entry) - 1, np.sign(entry).astype(float)

    def bounds(self, rows: np.ndarray) -> np.ndarray:
        """Where each row's entries begin."""
        return np.searchsorted(rows, np.arange(len(self.states) + 1)).astype(np.uint64)


@dataclass(frozen=True, eq=False)
class ProductForm:
    """A real operator on a sector, as matrix products on a grid of half states."""

    index: np.ndarray | None
    left_matrix: np.ndarray
    right_matrix: np.ndarray
    weights: np.ndarray
    left: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
    right: tuple[np.ndarray, np.ndarray, np.ndarray]

    @classmethod
    def build(cls, sector: Sector, operator: PauliSum) -> ProductForm | None:
        """The form, or None if the operator is complex or the sector has no good split."""
        mask = _best_split(sector, operator) if operator.is_real else None
        if mask is None:
            return None
        high, low = _Half(sector, operator, ~mask), _Half(sector, operator, mask)
        coeffs = operator.coeffs.real * high.sign * low.sign
        cross = (high.factor != 0) & (low.factor != 0) & (coeffs != 0)
        high_used, i = np.unique(high.factor[cross], return_inverse=True)
        low_used, j = np.unique(low.factor[cross], return_inverse=True)
        if len(high_used) * len(low_used) > _MAX_HALF**2:
            return None
        weights = np.zeros((len(high_used), len(low_used)))
        np.add.at(weights, (i, j), coeffs[cross])
        factor, row, source, sign = high.entries(high_used)
        left = (high.bounds(row), factor.astype(np.uint32), source.astype(np.uint32), sign)
        factor, row, source, sign = low.entries(low_used)
        right = (low.bounds(row), (source * len(low_used) + factor).astype(np.uint32), sign)
        fills_grid = len(high.states) * len(low.states) == len(sector)
        index = high.index * len(low.states) + low.index
        return cls(
            None if fills_grid and (np.diff(index) == 1).all() else index,
            high.matrix(low.factor == 0, coeffs),
            low.matrix((high.factor == 0) & (low.factor != 0), coeffs).T.copy(),
            weights,
            left,
            right,
        )

    @property
    def flops(self) -> float:
        """The floating-point operations in one application."""
        rows, columns = len(self.left_matrix), len(self.right_matrix)
        mixing = len(self.left[1]) * self.weights.shape[1] * columns
        return 2.0 * (mixing + rows * columns * (rows + columns))

    def __call__(self, psi: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(psi):
            return self(psi.real.copy()) + 1j * self(psi.imag.copy())
        shape = len(self.left_matrix), len(self.right_matrix)
        if self.index is None:
            grid = psi.reshape(shape)
        else:
            grid = np.zeros(shape)
            grid.reshape(-1)[self.index] = psi
        out = np.empty(shape)

        def multiply(first: int, stop: int) -> None:
            np.dot(self.left_matrix[first:stop], grid, out=out[first:stop])
            out[first:stop] += grid[first:stop] @ self.right_matrix
            multiply_product(grid, self.weights, self.left, self.right, out, first, stop)

        if self.flops > _MIN_THREADED_FLOPS:
            in_parallel(multiply, shape[0])
        else:
            multiply(0, shape[0])
        return out.reshape(-1) if self.index is None else out.reshape(-1)[self.index]


def _best_split(sector: Sector, operator: PauliSum) -> np.uint64 | None:
    """The mask of the half that makes the smallest grid, among blocked and interleaved spins."""
    middle = operator.num_qubits // 2
    masks = [(1 << cut) - 1 for cut in range(max(1, middle - 2), min(MAX_QUBITS, middle + 3))]
    best, smallest = None, _MAX_PADDING * len(sector) * 2 * _MAX_HALF
    for mask in map(np.uint64, [*masks, _EVEN_QUBITS]):
        rows, columns = (len(np.unique(sector.states & half)) for half in (mask, ~mask))
        largest, work = max(rows, columns), rows * columns * (rows + columns)
        fits = largest <= _MAX_HALF and largest * len(operator) <= _MAX_TABLE_ENTRIES
        if fits and rows * columns <= _MAX_PADDING * len(sector) and work < smallest:
            best, smallest = mask, work
    return best
