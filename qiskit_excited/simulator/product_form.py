"""Apply a large operator without storing it, on a sector that is nearly a product of two halves.

Split the qubits in two, as into the spin-up and spin-down electrons. On the states of one half a
Pauli string is a signed partial permutation, and many strings give the same one. The operator is
then ``H_a + H_b + sum_ij W_ij A_i B_j`` with a small ``W``, and matrix products do the work. They
are done tile by tile of the `Grid`, and part by part where symmetry makes ``W`` block-diagonal.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qiskit_excited.core.bits import find_sorted, signs
from qiskit_excited.core.paulis import PauliSum, distinct_strings
from qiskit_excited.core.resources import in_parallel
from qiskit_excited.numerics.compiled import build_table
from qiskit_excited.simulator.grid import Grid, connected_parts, low_halves
from qiskit_excited.simulator.kernels.operators import grouped_terms, multiply_product, sparse_rows

# The tiles may be this many times the sector.
_MAX_PADDING = 16
# Each half has a dense matrix, which takes 0.3 GB at this dimension.
_MAX_HALF = 6000
# Bounds the table of one half's permutations, at 4 bytes an entry, to 0.8 GB.
_MAX_TABLE_ENTRIES = 200_000_000
# Each pair of tiles is set up and multiplied by itself. D2h gives eight tiles.
_MAX_TILES = 64
# Less arithmetic takes a few milliseconds at most, and gains little from starting threads.
_MIN_THREADED_FLOPS = 1e8
_THREADED_PARTS = 8
# The qubits of one spin under an interleaved mapper.
_EVEN_QUBITS = 0x5555555555555555


class _Entries(NamedTuple):
    """The elements of signed permutations on one half: each takes ``source`` to ``target``."""

    factor: np.ndarray
    target: np.ndarray
    source: np.ndarray
    sign: np.ndarray

    def where(self, chosen: np.ndarray) -> _Entries:
        return _Entries(*(each[chosen] for each in self))


class _Half:
    """The distinct signed permutations that some Pauli strings make on one half.

    Attributes:
        factor: Which permutation each string makes.
        sign: The sign with which it does.
        entries: The elements of all the permutations, by target and then by source.
    """

    def __init__(self, states: np.ndarray, x: np.ndarray, z: np.ndarray) -> None:
        x, z, string_of_term = distinct_strings(x, z)
        known: dict[bytes, int] = {}
        factors, string_signs = np.empty(len(x), np.intp), np.empty(len(x))
        for flip, first, count in zip(
            *np.unique(x, return_index=True, return_counts=True), strict=True
        ):
            strings, rows = slice(first, first + count), find_sorted(states, states ^ flip) + 1
            # Entry r of a permutation is +-(1 + the row that it brings to r), or 0.
            table = rows * signs((states ^ flip) & z[strings, None])
            string_signs[strings] = np.sign(table[:, np.argmax(rows > 0)])
            table = (table * string_signs[strings, None]).astype(np.int32)
            factors[strings] = [known.setdefault(row.tobytes(), len(known)) for row in table]
        self.factor, self.sign = factors[string_of_term], string_signs[string_of_term]
        table = np.frombuffer(b"".join(known), np.int32).reshape(len(known), len(states))
        factor, target = np.nonzero(table)
        source, sign = np.abs(table[factor, target]) - 1, np.sign(table[factor, target])
        self.count = len(known)
        self.entries = _Entries(factor, target, source, sign).where(np.lexsort((source, target)))


class ProductForm:
    """A real operator on a sector, as matrix products on the tiles of a grid.

    Attributes:
        flops: The floating-point operations in one application.
    """

    def __init__(self, grid: Grid, operator: PauliSum) -> None:
        self._grid, self._row_rank, self._column_rank = grid, grid.row_rank, grid.column_rank
        self._starts = np.append(0, np.cumsum(grid.heights * grid.widths))
        self._row_starts = self._starts[grid.row_tile] + self._row_rank * grid.widths[grid.row_tile]
        self._index = self._row_starts[grid.row_of] + self._column_rank[grid.column_of]
        qubits = operator.x | operator.z
        on_rows, on_columns = qubits & ~grid.mask != 0, qubits & grid.mask != 0
        self._left = _dense_blocks(grid.rows, grid.row_tile, operator.select(~on_columns))
        right = _dense_blocks(
            grid.columns, grid.column_tile, operator.select(on_columns & ~on_rows)
        )
        self._right = [matrix.T.copy() for matrix in right]
        self.flops = 2.0 * (grid.heights * grid.widths) @ (grid.heights + grid.widths)
        self._mixed = self._mixed_terms(operator.select(on_rows & on_columns))

    @classmethod
    def build(cls, states: np.ndarray, operator: PauliSum) -> ProductForm | None:
        """The form, or None if the operator is complex or the sector has no good split."""
        grid = _best_grid(states, operator) if operator.is_real else None
        return None if grid is None else cls(grid, operator)

    def __call__(self, psi: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(psi):
            return self(psi.real.copy()) + 1j * self(psi.imag.copy())
        tiled, out = np.zeros(self._starts[-1]), np.empty(self._starts[-1])
        tiled[self._index] = psi
        is_threaded = self.flops > _MIN_THREADED_FLOPS
        # The parts are the same for any number of threads, and so is their rounding.
        num_parts = _THREADED_PARTS if is_threaded else 1

        def multiply(first: int, stop: int) -> None:
            for part in range(first, stop):
                rows = np.outer(self._grid.heights, [part, part + 1]) // num_parts
                self._multiply(tiled, out, rows)

        if is_threaded:
            in_parallel(multiply, num_parts)
        else:
            multiply(0, 1)
        return out[self._index]

    def _multiply(self, tiled: np.ndarray, out: np.ndarray, rows: np.ndarray) -> None:
        """Fill the rows of each tile from ``rows[tile, 0]`` up to ``rows[tile, 1]``."""
        tiles = zip(pairwise(self._starts), self._left, self._right, rows.tolist(), strict=True)
        for (begin, end), left, right, (first, stop) in tiles:
            source, target = (each[begin:end].reshape(len(left), -1) for each in (tiled, out))
            np.dot(left[first:stop], source, out=target[first:stop])
            target[first:stop] += source[first:stop] @ right
        if self._mixed is not None:
            multiply_product(tiled, *self._mixed, rows, out)

    def _mixed_terms(self, operator: PauliSum) -> tuple[np.ndarray, tuple[np.ndarray, ...]] | None:
        """What `multiply_product` needs for the terms that act on both halves."""
        grid, mask = self._grid, self._grid.mask
        high = _Half(grid.rows, operator.x & ~mask, operator.z & ~mask)
        low = _Half(grid.columns, operator.x & mask, operator.z & mask)
        weights = np.zeros((high.count, low.count))
        np.add.at(weights, (high.factor, low.factor), operator.coeffs.real * high.sign * low.sign)
        rows, columns = np.nonzero(weights)
        parts = connected_parts(rows, columns, high.count, low.count)
        by_rows = _grouped(high.entries, grid.row_tile, parts[0])
        by_columns = _grouped(low.entries, grid.column_tile, parts[1])
        groups, tables = [], list[list[np.ndarray]]()
        for key in sorted(by_rows.keys() & by_columns.keys()):
            (tile, source_tile, _), left, right = key, by_rows[key], by_columns[key]
            used_left, i = np.unique(left.factor, return_inverse=True)
            used_right, j = np.unique(right.factor, return_inverse=True)
            depth, width = len(used_right), grid.widths[source_tile]
            tables.append(
                [
                    weights[np.ix_(used_left, used_right)].ravel(),
                    np.searchsorted(self._row_rank[left.target], range(grid.heights[tile] + 1)),
                    np.stack((i * depth, self._row_starts[left.source]), axis=1),
                    left.sign,
                    np.searchsorted(self._column_rank[right.target], range(grid.widths[tile] + 1)),
                    self._column_rank[right.source] * depth + j,
                    right.sign,
                ]
            )
            most = np.bincount(left.target).max()
            groups.append((tile, self._starts[tile], grid.widths[tile], width, depth, most))
            self.flops += 2.0 * len(left.factor) * depth * width
        if not groups:
            return None
        kinds = list(zip(*tables, strict=True))
        offsets = [np.cumsum([0, *map(len, kinds[index][:-1])]) for index in (0, 1, 2, 4, 5)]
        types = float, np.uint32, np.uint32, float, np.uint32, np.uint32, float
        flat = (np.concatenate(each).astype(kind) for each, kind in zip(kinds, types, strict=True))
        return np.column_stack((groups, *offsets)), tuple(flat)


def _grouped(
    entries: _Entries, tiles: np.ndarray, parts: np.ndarray
) -> dict[tuple[int, ...], _Entries]:
    """The entries by their target's tile, their source's tile, and their part of the weights."""
    shape = tiles.max() + 1, tiles.max() + 1, parts.max(initial=0) + 1
    entries = entries.where(parts[entries.factor] >= 0)
    facts = tiles[entries.target], tiles[entries.source], parts[entries.factor]
    keys = np.ravel_multi_index(facts, shape)
    order = np.argsort(keys, kind="stable")
    distinct, firsts = np.unique(keys[order], return_index=True)
    members = np.split(order, firsts[1:])
    listed = np.transpose(np.unravel_index(distinct, shape)).tolist()
    return {tuple(key): entries.where(chosen) for key, chosen in zip(listed, members, strict=False)}


def _dense_blocks(states: np.ndarray, tiles: np.ndarray, operator: PauliSum) -> list[np.ndarray]:
    """An operator on one half, as a dense matrix within each tile."""
    blocks, terms = [], grouped_terms(operator)
    for tile in range(tiles.max() + 1):
        members = states[tiles == tile]
        table, size = build_table(members, len(members)), len(members)
        pointers, columns, values = sparse_rows(members, members, table, terms, 0.0, True)
        blocks.append(np.zeros((size, size)))
        blocks[-1][np.repeat(range(size), np.diff(pointers).astype(int)), columns] = values
    return blocks


def _best_grid(states: np.ndarray, operator: PauliSum) -> Grid | None:
    """The split with the fewest rows and columns, among blocked and interleaved spins."""

    def halves(mask: int) -> list[int]:
        return [len(np.unique(states & half)) for half in (np.uint64(mask), ~np.uint64(mask))]

    mask = min([*low_halves(operator.num_qubits), _EVEN_QUBITS], key=lambda m: sum(halves(m)))
    grid, qubits = Grid(states, mask), operator.x | operator.z
    mixed = operator.select((qubits & grid.mask != 0) & (qubits & ~grid.mask != 0))
    strings = [len(distinct_strings(mixed.x & m, mixed.z & m)[0]) for m in (grid.mask, ~grid.mask)]
    largest = max(len(grid.rows), len(grid.columns))
    fits = largest <= _MAX_HALF and largest * max(strings) <= _MAX_TABLE_ENTRIES
    fits = fits and max(strings) <= _MAX_HALF and len(grid.heights) <= _MAX_TILES
    return grid if fits and grid.size <= _MAX_PADDING * len(states) else None
