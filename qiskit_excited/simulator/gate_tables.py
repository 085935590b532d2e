"""Each rotation on a sector, as the pairs of basis states that it mixes.

A gate's *span* is (first block, stop block, kind). A *block* joins two ranges of `pairs`: one of
pairs of rows, and one of pairs of columns. Each pair of rows, added to each pair of columns, is one
pair of positions; `_fill_pairs` says what that means for each kind of gate. A block's eight
numbers are:

- the first and the stop entry of the rows;
- the first, the middle and the stop entry of the columns, whose sign is - from the middle on;
- 1 if the whole block has the sign -;
- 1 if the columns are simply 0, 1, 2, ... on both sides, so that whole rows are mixed;
- the width of a row, if the grid is one tile and no column is on both sides; else 0.

On a small sector a gate is one block, with the one row (0, 0) and the positions as its columns. On
a large one, gates share the lists of a `Grid`, which are so short that they stay in the cache.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import chain

import numpy as np

from qiskit_excited.circuits.rotation import Rotation
from qiskit_excited.core.bits import find_sorted
from qiskit_excited.core.errors import ProblemTooLargeError
from qiskit_excited.core.resources import memory_limit
from qiskit_excited.numerics.compiled import build_table, kernel, odd, position_of, slot_of
from qiskit_excited.simulator.grid import Grid, low_halves

# A grid's lists pay once the sector is this large, and its rows are this long on average.
MIN_GRID_STATES = 4000
MIN_GRID_WIDTH = 50

# The pairs and the blocks.
Tables = tuple[np.ndarray, np.ndarray]
Block = tuple[int, ...]
# The first and stop entry of some rows, their tile, their partners' tile, whether their sign is -,
# and the parity that each condition then asks of the columns.
_Rows = tuple[int, int, int, int, int, tuple[int, ...]]
_Columns = tuple[int, int, int, int, int]
REAL, COMPLEX, DIAGONAL = 0, 1, 2
# States are filtered in chunks of 16 KiB, which stay in the first-level cache.
_CHUNK = 2048


class GateTables:
    """The tables of one sector, which grow as gates are asked for."""

    def __init__(self, states: np.ndarray, positions: np.ndarray) -> None:
        self._states, self._positions = states, positions
        self._pairs, self._blocks = _Growing(2), _Growing(8)
        self._pairs.append(np.zeros((1, 2)))
        self._spans: dict[Rotation, tuple[int, int, int]] = {}
        self.grid = _filled_grid(states) if len(states) >= MIN_GRID_STATES else None
        self._lists = self.grid and _GridLists(self.grid, states, self._pairs)

    @property
    def arrays(self) -> Tables:
        """The pairs and the blocks, as the kernels take them. `spans` may replace them."""
        return self._pairs.array, self._blocks.array

    def spans(self, rotations: Sequence[Rotation]) -> np.ndarray | None:
        """The span of each rotation; None if one of them leaves the sector."""
        missing = [gate for gate in dict.fromkeys(rotations) if gate not in self._spans]
        if missing and not self._tabulate(missing):
            return None
        rows = chain.from_iterable(map(self._spans.__getitem__, rotations))
        return np.fromiter(rows, np.uint64, 3 * len(rotations)).reshape(-1, 3)

    def _tabulate(self, rotations: list[Rotation]) -> bool:
        found: dict[Rotation, list[Block]] = {}
        for gate in rotations:
            if self._lists and gate.is_real:
                if (blocks := self._lists.blocks(gate)) is None:
                    return False
                found[gate] = blocks
        if others := [gate for gate in rotations if gate not in found]:
            if (edges := self._list_positions(others)) is None:
                return False
            for gate, first, stop in zip(others, edges, edges[1:], strict=False):
                found[gate] = [(0, 1, first, stop, stop, 0, 0, 0)]
        listed = np.array([*chain.from_iterable(found.values())])
        first = self._blocks.append(listed.reshape(-1, 8))
        for gate, blocks in found.items():
            kind = DIAGONAL if not gate.x else REAL if gate.is_real else COMPLEX
            self._spans[gate] = first, first + len(blocks), kind
            first += len(blocks)
        return True

    def _list_positions(self, rotations: list[Rotation]) -> list[int] | None:
        """List every pair of positions, and give the entries at which the gates begin and end."""
        gates = packed(tuple(rotations))
        counts, moves = _count_moved(self._states, gates), gates[0][:, 0] != 0
        if (counts[moves] % 2).any():
            return None
        counts[moves] //= 2
        offsets = self._pairs.used + np.concatenate(([0], np.cumsum(counts)))
        self._pairs.reserve(int(offsets[-1]))
        if not _fill_pairs(self._states, self._positions, gates, offsets, self._pairs.array):
            return None
        self._pairs.used = int(offsets[-1])
        return list(offsets.tolist())


class _Growing:
    """Rows of 32-bit numbers, with room for more."""

    def __init__(self, width: int) -> None:
        self.array, self.used = np.empty((0, width), dtype=np.uint32), 0

    def reserve(self, rows: int) -> None:
        if rows <= len(self.array):
            return
        width = self.array.shape[1]
        # The rest of the memory is left for vectors and operators.
        if (needed := rows * width * self.array.itemsize) > 0.8 * memory_limit():
            raise ProblemTooLargeError(f"the circuit's gate tables need {needed / 1e9:.0f} GB")
        grown = np.empty((max(rows, len(self.array) * 3 // 2), width), dtype=np.uint32)
        grown[: self.used] = self.array[: self.used]
        self.array = grown

    def append(self, rows: np.ndarray) -> int:
        """Add rows, and give the index of the first."""
        first = self.used
        self.reserve(first + len(rows))
        self.array[first : first + len(rows)], self.used = rows, first + len(rows)
        return first


class _GridLists:
    """The lists of rows and of columns that real gates are made of, each written once."""

    def __init__(self, grid: Grid, states: np.ndarray, pairs: _Growing) -> None:
        self._grid, self._pairs, self._low = grid, pairs, int(grid.mask)
        self._row_starts = np.searchsorted(states, grid.rows)
        self._tile_columns = [grid.columns[grid.column_tile == t] for t in range(len(grid.widths))]
        self._rows: dict[object, list[_Rows]] = {}
        self._columns: dict[object, _Columns | None] = {}

    def blocks(self, gate: Rotation) -> list[Block] | None:
        """A real gate's blocks; None if it leaves the sector."""
        low, high = self._low, ~self._low
        on_rows = tuple((mask & high, bit, bool(mask & low)) for mask, bit in gate.conditions)
        row_key = gate.x & high, gate.z & high, tuple(c for c in on_rows if c[0] or not c[2])
        if row_key not in self._rows:
            self._rows[row_key] = self._list_rows(*row_key)
        own = tuple((mask, bit) for mask, bit in gate.conditions if mask and not mask & high)
        shared = [mask & low for mask, _ in gate.conditions if mask & low and mask & high]
        is_negative, blocks = _is_negative(gate), []
        for first, stop, tile, partner, negative, parities in self._rows[row_key]:
            conditions = (*own, *zip(shared, parities, strict=True))
            key = gate.x & low, gate.z & low, conditions, tile, partner, not gate.x & high
            if key not in self._columns:
                self._columns[key] = self._list_columns(*key)
            if (columns := self._columns[key]) is None:
                return None
            begin, middle, end, *layout = columns
            if first < stop and begin < end:
                blocks.append((first, stop, begin, middle, end, negative ^ is_negative, *layout))
        return blocks

    def _list_rows(
        self, x: int, z: int, conditions: Sequence[tuple[int, int, bool]]
    ) -> list[_Rows]:
        """The rows that a gate acts on, grouped by all that decides their columns and sign.

        A pair of rows is listed once, by the lower. The upper rows make empty groups, which are
        kept so that their columns too are checked for partners.
        """
        rows, tiles = self._grid.rows, self._grid.row_tile
        partners = find_sorted(rows, rows ^ np.uint64(x))
        facts = [tiles, np.where(partners < 0, -1, tiles[partners]), _odd(rows, z)]
        is_acted_on = np.ones(len(rows), dtype=bool)
        for mask, bit, is_shared in conditions:
            if is_shared:
                facts.append(_odd(rows, mask) ^ bit)
            else:
                is_acted_on &= _odd(rows, mask) == bit
        groups: dict[tuple[int, ...], list[int]] = {}
        acted_on = np.flatnonzero(is_acted_on)
        by_row = map(tuple, np.transpose(facts)[acted_on].tolist())
        for row, fact in zip(acted_on.tolist(), by_row, strict=True):
            groups.setdefault(fact, []).append(row)
        listed = []
        for (tile, partner, negative, *parities), members in groups.items():
            lower = np.array(members)[partners[members] >= members]
            first = self._pairs.append(self._row_starts[np.stack((lower, partners[lower]), axis=1)])
            listed.append((first, first + len(lower), tile, partner, negative, tuple(parities)))
        return listed

    def _list_columns(
        self, x: int, z: int, conditions: tuple, tile: int, partner: int, is_within_rows: bool
    ) -> _Columns | None:
        """The columns of a tile that a gate acts on; None if one has no partner."""
        columns = self._tile_columns[tile]
        chosen = np.arange(len(columns))
        for mask, bit in conditions:
            chosen = chosen[_odd(columns[chosen], mask) == bit]
        partners = find_sorted(self._tile_columns[partner], columns[chosen] ^ np.uint64(x))
        if len(chosen) and (partner < 0 or partners.min() < 0):
            return None
        pairs = np.stack((chosen, partners), axis=1)
        pairs = pairs[partners > chosen] if is_within_rows else pairs
        is_negative = _odd(columns[pairs[:, 0]], z) == 1
        first = self._pairs.append(np.concatenate((pairs[~is_negative], pairs[is_negative])))
        is_run = not is_negative.any() and (pairs == np.arange(len(pairs))[:, None]).all()
        is_separable = len(self._tile_columns) == 1 and len(np.unique(pairs)) == pairs.size
        middle, width = first + int((~is_negative).sum()), len(columns) if is_separable else 0
        return first, middle, first + len(pairs), int(is_run), width


@lru_cache(maxsize=4)  # every sector of a search asks for the same pool
def packed(rotations: tuple[Rotation, ...]) -> tuple[np.ndarray, ...]:
    """Rotations as the kernels take them: ``masks``, ``bounds``, ``conditions`` and ``flip``.

    ``masks[g]`` is (x, z), rows ``bounds[g]`` to ``bounds[g + 1]`` of ``conditions`` are its
    (mask, parity) pairs, and ``flip[g]`` is `_is_negative`.
    """
    masks = np.array([(gate.x, gate.z) for gate in rotations], dtype=np.uint64).reshape(-1, 2)
    bounds = np.cumsum([0] + [len(gate.conditions) for gate in rotations])
    listed = [condition for gate in rotations for condition in gate.conditions]
    conditions = np.array(listed, dtype=np.uint64).reshape(-1, 2)
    return masks, bounds, conditions, np.array([*map(_is_negative, rotations)], dtype=np.int64)


def _filled_grid(states: np.ndarray) -> Grid | None:
    """Of the grids whose tiles the sector fills, the one with the fewest rows and columns."""
    grids = [Grid(states, mask) for mask in low_halves(int(states[-1]).bit_length())]
    filled = [g for g in grids if g.size == len(states) >= MIN_GRID_WIDTH * len(g.rows)]
    return min(filled, key=lambda grid: len(grid.rows) + len(grid.columns), default=None)


def _is_negative(gate: Rotation) -> int:
    """1 where the coefficient of ``X^x Z^z`` is -1 or -i."""
    return int(((gate.x & gate.z).bit_count() % 4 >= 2) ^ (gate.sign < 0))


def _odd(states: np.ndarray, mask: int) -> np.ndarray:
    return (np.bitwise_count(states & np.uint64(mask)) & 1).astype(np.int64)


@kernel
def _select(states: np.ndarray, conditions: np.ndarray, chosen: np.ndarray) -> int:
    """Fill ``chosen`` with the indices of the states that meet the conditions, and count them.

    With no branch on the data, this runs several times faster than a test of each state.
    """
    for index in range(len(states)):
        chosen[index] = 0
    for row in range(len(conditions)):
        mask, wanted = conditions[row, 0], np.int64(conditions[row, 1])
        for index in range(len(states)):
            chosen[index] |= odd(states[index] & mask) ^ wanted
    count, one = np.uint64(0), np.uint64(1)
    for index in range(len(states)):
        fails = np.uint64(chosen[index])
        chosen[count] = index
        count += one - fails
    return np.int64(count)  # type: ignore[return-value]


@kernel
def closure(seeds: np.ndarray, gates: tuple, limit: int) -> np.ndarray:
    """Every state that the rotations reach from the seeds; empty if there are over ``limit``."""
    (masks, bounds, conditions, _), count = gates, len(seeds)
    states = np.empty(2 * count + 16, dtype=np.uint64)
    for position in range(count):
        states[position] = seeds[position]
    table = build_table(states, count)
    visited = np.zeros(len(masks), dtype=np.int64)
    chosen = np.empty(_CHUNK, dtype=np.int64)
    before = -1
    while before < count:
        before = count
        for gate in range(len(masks)):
            gate_conditions, stop = conditions[bounds[gate] : bounds[gate + 1]], count
            for first in range(visited[gate], stop, _CHUNK):
                chunk = states[first : min(first + _CHUNK, stop)]
                for hit in range(_select(chunk, gate_conditions, chosen)):
                    partner = states[first + chosen[hit]] ^ masks[gate, 0]
                    slot = slot_of(table, states, partner)
                    if table[slot] < 0:
                        table[slot], states[count] = count, partner
                        count += 1
                    if count > limit:
                        return states[:0]
                    if count == len(states):
                        states = np.concatenate((states, states))
                        table = build_table(states, count)
            visited[gate] = count
    return states[:count]


@kernel
def _count_moved(states: np.ndarray, gates: tuple) -> np.ndarray:
    """How many of the states each rotation acts on."""
    _, bounds, conditions, _ = gates
    counts = np.zeros(len(bounds) - 1, dtype=np.int64)
    chosen = np.empty(_CHUNK, dtype=np.int64)
    for first in range(0, len(states), _CHUNK):
        for gate in range(len(counts)):
            gate_conditions = conditions[bounds[gate] : bounds[gate + 1]]
            counts[gate] += _select(states[first : first + _CHUNK], gate_conditions, chosen)
    return counts


@kernel
def _position_near(table: np.ndarray, states: np.ndarray, state: np.uint64, last: int) -> int:
    """The position of ``state``, which is first sought just after position ``last``.

    Partners mostly come in order, and a short search is faster than a cache miss in the hash table.
    """
    for position in range(last, min(last + 12, len(states))):  # two or three cache lines
        if states[position] == state:
            return position
    return int(position_of(table, states, state))


@kernel
def _fill_pairs(
    states: np.ndarray, table: np.ndarray, gates: tuple, offsets: np.ndarray, pairs: np.ndarray
) -> bool:
    """Write each gate's rows from ``offsets[gate]`` on. False if a gate leaves the sector.

    A row (i, j) means, for a real gate, that ``-iG`` sends i to j. For any other gate ``G`` swaps i
    and j with sign + if i < j, else -. For a diagonal gate j is 1 where the sign is -.
    """
    masks, bounds, conditions, flip = gates
    chosen = np.empty(_CHUNK, dtype=np.int64)
    for gate in range(len(masks)):
        x, z = masks[gate, 0], masks[gate, 1]
        gate_conditions, row, j = conditions[bounds[gate] : bounds[gate + 1]], offsets[gate], 0
        for first in range(0, len(states), _CHUNK):
            for hit in range(_select(states[first : first + _CHUNK], gate_conditions, chosen)):
                i = first + chosen[hit]
                partner = states[i] ^ x
                if partner < states[i]:
                    continue
                j = _position_near(table, states, partner, j)
                if j < 0 or row == offsets[gate + 1]:
                    return False
                negative = odd(states[i] & z) ^ flip[gate]
                if x == 0:
                    pairs[row, 0], pairs[row, 1] = i, negative
                else:
                    pairs[row, negative], pairs[row, 1 - negative] = i, j
                row += 1
        if row != offsets[gate + 1]:
            return False
    return True
