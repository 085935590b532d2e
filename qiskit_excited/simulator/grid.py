"""A sector as a grid: each basis state split into a row and a column, as into its two spins."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from qiskit_excited.circuits.paulis import MAX_QUBITS
from qiskit_excited.core.bits import find_sorted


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
    """

    def __init__(self, states: np.ndarray, mask: int) -> None:
        self.mask = np.uint64(mask)
        self.rows, self.row_of = np.unique(states & ~self.mask, return_inverse=True)
        self.columns, self.column_of = np.unique(states & self.mask, return_inverse=True)
        self.row_tile, self.column_tile = connected_parts(
            self.row_of, self.column_of, len(self.rows), len(self.columns)
        )
        self.heights, self.widths = np.bincount(self.row_tile), np.bincount(self.column_tile)

    @property
    def size(self) -> int:
        """How many points the tiles have, whether the sector has a state there or not."""
        return int(self.heights @ self.widths)

    @property
    def row_rank(self) -> np.ndarray:
        """The index of each row within its tile."""
        return _ranks(self.row_tile)

    @property
    def column_rank(self) -> np.ndarray:
        """The index of each column within its tile."""
        return _ranks(self.column_tile)


def connected_parts(
    rows: np.ndarray, columns: np.ndarray, height: int, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """Number the blocks into which a matrix with these elements falls, for each row and column.

    A row or column with no element gets -1.
    """
    # The lowest row number is passed along the elements, until each block has only one.
    by_row, by_column = np.full(height, height), np.full(width, height)
    by_row[rows], before = rows, None
    while before is None or not np.array_equal(by_row, before):
        before = by_row.copy()
        np.minimum.at(by_column, columns, by_row[rows])
        np.minimum.at(by_row, rows, by_column[columns])
    lowest = np.append(np.unique(by_row[by_row < height]), height + 1)
    return find_sorted(lowest, by_row), find_sorted(lowest, by_column)


def low_halves(width: int) -> Iterable[int]:
    """The masks of about the lower half of this many qubits."""
    middle = width // 2
    return [(1 << cut) - 1 for cut in range(max(1, middle - 2), min(MAX_QUBITS, middle + 3))]


def _ranks(tiles: np.ndarray) -> np.ndarray:
    order, ranks = np.argsort(tiles, kind="stable"), np.empty(len(tiles), dtype=np.int64)
    for first, stop in pairwise([0, *np.cumsum(np.bincount(tiles))]):
        ranks[order[first:stop]] = np.arange(stop - first)
    return ranks
