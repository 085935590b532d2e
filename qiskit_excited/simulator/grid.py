"""A sector as a grid: each basis state split into a row and a column, as into its two spins."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from qiskit_excited.circuits.paulis import MAX_QUBITS, PauliSum, distinct_strings
from qiskit_excited.core.bits import find_sorted, signs

# Any two salts that give unrelated vectors.
_BRA, _KET = 0.37, 0.74


class Grid:
    """The states of a sector, with the qubits of ``mask`` as columns and the others as rows.

    Symmetry lets a row meet only some of the columns, so the grid falls apart into *tiles* that
    share no row and no column. A molecule's sector fills its tiles, one for each irrep of a spin.

    Attributes:
        rows: The half states of the rows, ascending.
        columns: The same of the columns.
        row_of: The row of each state.
        column_of: The column of each state.
        row_tile: The tile of each row.
        column_tile: The tile of each column.
        heights: How many rows each tile has.
        widths: How many columns each tile has.
        row_rank: The index of each row within its tile.
        column_rank: The same of each column.
        size: How many points the tiles have, whether the sector has a state there or not.
    """

    def __init__(self, states: np.ndarray, mask: int) -> None:
        self.mask = np.uint64(mask)
        self.rows, self.row_of = np.unique(states & ~self.mask, return_inverse=True)
        self.columns, self.column_of = np.unique(states & self.mask, return_inverse=True)
        self.row_tile, self.column_tile = connected_parts(
            self.row_of, self.column_of, len(self.rows), len(self.columns)
        )
        self.heights, self.widths = np.bincount(self.row_tile), np.bincount(self.column_tile)
        self.row_rank, self.column_rank = _ranks(self.row_tile), _ranks(self.column_tile)
        self.size = int(self.heights @ self.widths)


def connected_parts(
    rows: np.ndarray, columns: np.ndarray, height: int, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """Number the blocks into which a matrix with these elements falls, for each row and column.

    A row or column with no element gets -1.
    """
    graph = coo_array((np.ones(len(rows)), (rows, columns + height)), (height + width,) * 2)
    parts = connected_components(graph, directed=False)[1]
    numbers = find_sorted(np.append(np.flatnonzero(np.bincount(parts) > 1), len(parts)), parts)
    return numbers[:height], numbers[height:]


def low_halves(width: int) -> Iterable[int]:
    """The masks of about the lower half of this many qubits."""
    middle = width // 2
    return [(1 << cut) - 1 for cut in range(max(1, middle - 2), min(MAX_QUBITS, middle + 3))]


def _ranks(tiles: np.ndarray) -> np.ndarray:
    order, ranks = np.argsort(tiles, kind="stable"), np.empty(len(tiles), dtype=np.int64)
    ranks[order] = np.arange(len(tiles)) - np.searchsorted(tiles[order], tiles[order])
    return ranks


def typical_leak(
    grid: Grid, operator: PauliSum, within: Callable[[np.ndarray], np.ndarray]
) -> float:
    """Roughly the amplitude that leaks from each state of a sector that fills a grid.

    For a ket in the sector and a bra on all basis states, ``<bra|O|ket>`` exceeds its part
    ``within`` the sector by what leaks. Neither has any pattern, so leaks do not cancel. Both are
    products of a row's and a column's value, so the whole is a short sum over the terms.
    """
    rows = _half_elements(grid.rows, grid.row_tile, operator, ~grid.mask)
    columns = _half_elements(grid.columns, grid.column_tile, operator, grid.mask)
    bra, ket = (
        _scrambled(grid.rows, salt)[grid.row_of] * _scrambled(grid.columns, salt)[grid.column_of]
        for salt in (  # Any two salts that give unrelated vectors.
            _BRA,
            _KET,
        )
    )
    whole = operator.coeffs @ (rows * columns).sum(axis=1)
    return float(abs(whole - bra @ within(ket)) / np.sqrt(len(ket)))


def _half_elements(
    states: np.ndarray, tiles: np.ndarray, operator: PauliSum, mask: np.uint64
) -> np.ndarray:
    """``<bra|string|ket>`` on one half, for each term and each tile."""
    x, z, string_of_term = distinct_strings(operator.x & mask, operator.z & mask)
    kets = _scrambled(states, _KET)[:, None] * np.eye(tiles.max() + 1)[tiles]
    chunks = np.array_split(
        np.arange(len(x)), 1 + len(x) * len(states) // 10**6
    )  # to bound the memory
    elements = [
        (_scrambled(states ^ x[some, None], _BRA) * signs(states & z[some, None])) @ kets
        for some in chunks
    ]
    return np.asarray(np.concatenate(elements)[string_of_term])


def _scrambled(states: np.ndarray, salt: float) -> np.ndarray:
    """A number between -1 and 1 for each basis state, fixed but without any pattern."""
    return np.asarray(np.sin((states % np.uint64(1_000_003) + salt) ** 2))
