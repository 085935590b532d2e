"""Two faster ways to sweep a large sector: in pieces on all cores, or in runs of like gates.

A `Schedule` uses that a few gates in a row flip only a few of the rows' qubits, so they split the
grid into pieces that fit the cache, and that they do not mix. The pieces do not depend on the
number of threads, so neither does any rounding error.

A UCC ansatz has long `shared_runs` of gates that mix the same columns: one spin-up excitation with
each spin-down one in turn. A few pairs of columns at a time are copied side by side into a buffer,
and go through all those gates there, with one vector instruction for each pair of rows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from qiskit_excited.circuits.rotation import Rotation
from qiskit_excited.core.bits import echelon_basis, extend_basis, remainders
from qiskit_excited.core.resources import thread_count
from qiskit_excited.numerics.compiled import kernel
from qiskit_excited.simulator.gate_tables import Tables
from qiskit_excited.simulator.lanes import alternating_sum, load, repeated, store, undo_rotation
from qiskit_excited.simulator.sector import Sector
from qiskit_excited.simulator.sweeps import backward_real, forward_real

T = TypeVar("T")

# Below this many pairs in a sweep, waking the threads costs more than it saves.
MIN_SCHEDULED_PAIRS = 20_000_000
# The pairs of columns that go through a run together.
_COLUMNS = 4
# Going backward, each amplitude of psi has that of O psi beside it.
_BOTH = 2 * _COLUMNS


class _Share(NamedTuple):
    """One thread's work in a stage: gates in order for each piece, and their spans there."""

    gates: np.ndarray
    spans: np.ndarray
    blocks: np.ndarray


class Schedule:
    """A program's real gates in stages, on a sector with a grid."""

    def __init__(self, sector: Sector, gates: Sequence[Rotation], spans: np.ndarray) -> None:
        grid, self._tables = sector.gates.grid, sector.gates
        assert grid is not None
        self._row_starts = np.searchsorted(sector.states, grid.rows)
        flips = [gate.x & ~int(grid.mask) for gate in gates]
        max_rank = max(1, len(echelon_basis(set(flips))) - 5)  # which leaves up to 32 pieces
        self._stages = [
            self._split_among_threads(members, remainders(grid.rows, basis), spans.astype(np.int64))
            for members, basis in _gate_groups(flips, max_rank)
        ]

    @classmethod
    def if_worthwhile(
        cls, sector: Sector, gates: Sequence[Rotation], spans: np.ndarray
    ) -> Schedule | None:
        """The schedule, if the sweep is long enough for one."""
        if sector.gates.grid is None:
            return None
        blocks = sector.gates.arrays[1][_ranges(*spans[:, :2].astype(np.int64).T)[1]]
        is_long = _num_pairs(blocks).sum() > MIN_SCHEDULED_PAIRS
        return cls(sector, gates, spans) if is_long else None

    def forward(self, psi: np.ndarray, angles: np.ndarray) -> None:
        """As `forward_real`."""
        pairs = self._tables.arrays[0]

        def apply(share: _Share) -> None:
            forward_real(psi, (pairs, share.blocks), share.spans, angles[share.gates])

        _run_stages(self._stages, apply)

    def backward(self, interleaved: np.ndarray, angles: np.ndarray) -> np.ndarray:
        """As `backward_real`."""
        pairs, stages = self._tables.arrays[0], self._stages[::-1]

        def undo(own: _Share) -> np.ndarray:
            return backward_real(interleaved, (pairs, own.blocks), own.spans, angles[own.gates])

        gates = np.concatenate([share.gates for stage in stages for share in stage])
        return np.bincount(gates, np.concatenate(_run_stages(stages, undo)), len(angles))

    def _split_among_threads(
        self, members: range, pieces: np.ndarray, spans: np.ndarray
    ) -> list[_Share]:
        pairs, all_blocks = self._tables.arrays
        gate, block = _ranges(spans[members, 0], spans[members, 1])
        source, row = _ranges(*all_blocks[block, :2].astype(np.int64).T)
        piece = pieces[np.searchsorted(self._row_starts, pairs[row, 0])]
        order = np.argsort(piece, kind="stable")
        piece, gate = piece[order], gate[source[order]] + members.start
        blocks = all_blocks[block[source[order]]]  # now with one row each
        blocks[:, 0], blocks[:, 1] = row[order], row[order] + 1
        work = np.append(0, np.cumsum(_num_pairs(blocks)))
        borders = np.concatenate(([0], np.flatnonzero(np.diff(piece)) + 1, [len(row)]))
        wanted = np.linspace(0, work[-1], thread_count() + 1)[1:-1]
        cuts = [0, *(borders[np.argmin(np.abs(work[borders] - w))] for w in wanted), len(row)]
        edges = np.union1d(borders, np.flatnonzero(np.diff(gate)) + 1)
        new_spans = np.stack((edges[:-1], edges[1:], 0 * edges[1:]), axis=1).astype(np.uint64)
        gates, shares = gate[edges[:-1]], pairwise(np.searchsorted(edges, cuts))
        return [_Share(gates[a:b], new_spans[a:b], blocks) for a, b in shares]


def _run_stages(stages: list[list[_Share]], work: Callable[[_Share], T]) -> list[T]:
    results = []
    with ThreadPoolExecutor(thread_count()) as pool:
        for own, *others in stages:
            running = [pool.submit(work, share) for share in others]
            results += [work(own), *(future.result() for future in running)]
    return results


def _ranges(firsts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The members of several ranges in turn: which range each is from, and its value."""
    lengths = stops - firsts
    source = np.repeat(np.arange(len(firsts)), lengths)
    return source, np.arange(len(source)) + (stops - np.cumsum(lengths))[source]


def _num_pairs(blocks: np.ndarray) -> np.ndarray:
    return (blocks[:, 1] - blocks[:, 0]).astype(np.int64) * (blocks[:, 4] - blocks[:, 2])


def _gate_groups(flips: list[int], max_rank: int) -> Iterator[tuple[range, dict[int, int]]]:
    """Consecutive gates whose flips span at most ``max_rank`` dimensions, and that span."""
    first, basis = 0, dict[int, int]()
    for index, flip in enumerate(flips):
        wider = dict(basis)
        if extend_basis(wider, flip) and len(wider) > max_rank:
            yield range(first, index), basis
            first, wider = index, {flip & -flip: flip}
        basis = wider
    yield range(first, len(flips)), basis


def shared_runs(blocks: np.ndarray, spans: np.ndarray, size: int) -> np.ndarray:
    """The first and stop gate of each run that is best applied together, on a sector this large."""
    firsts, stops = spans[:, :2].astype(np.int64).T
    columns, row_pairs = np.full(len(spans), -1), np.zeros(len(spans), dtype=np.int64)
    # On one tile a gate has a block for each sign of its rows, unless its columns vary with them.
    simple = np.flatnonzero((stops - firsts == 1) | (stops - firsts == 2))
    one, other = blocks[firsts[simple]].astype(np.int64), blocks[stops[simple] - 1].astype(np.int64)
    columns[simple] = np.where((one[:, 2] == other[:, 2]) & (one[:, 7] > 0), one[:, 2], -1)
    second = (stops - firsts - 1)[simple] * (other[:, 1] - other[:, 0])
    row_pairs[simple] = one[:, 1] - one[:, 0] + second
    edges = np.flatnonzero(np.diff(columns, prepend=-2, append=-2))
    runs = np.stack((edges[:-1], edges[1:]), axis=1)[columns[edges[:-1]] >= 0]
    total, width = np.append(0, np.cumsum(row_pairs)), blocks[firsts[runs[:, 0]], 7]
    # To copy an amplitude in and out takes about as long as is saved on one rotation.
    return runs[(total[runs[:, 1]] - total[runs[:, 0]]) * width > 2 * size]


@kernel
def forward_in_runs(
    psi: np.ndarray, tables: Tables, spans: np.ndarray, angles: np.ndarray, runs: np.ndarray
) -> None:
    """As `forward_real`, given the `shared_runs`."""
    done = 0
    for first, stop in runs:
        forward_real(psi, tables, spans[done:first], angles[done:first])
        _forward(psi, tables, spans[first:stop], angles[first:stop])
        done = stop
    forward_real(psi, tables, spans[done:], angles[done:])


@kernel
def backward_in_runs(
    interleaved: np.ndarray, tables: Tables, spans: np.ndarray, angles: np.ndarray, runs: np.ndarray
) -> np.ndarray:
    """As `backward_real`, given the `shared_runs`."""
    gradient, done = np.zeros(len(spans)), len(spans)
    for first, stop in runs[::-1]:
        later = slice(stop, done)
        gradient[later] = backward_real(interleaved, tables, spans[later], angles[later])
        _backward(interleaved, tables, spans[first:stop], angles[first:stop], gradient[first:stop])
        done = first
    gradient[:done] = backward_real(interleaved, tables, spans[:done], angles[:done])
    return gradient


@kernel
def _forward(psi: np.ndarray, tables: Tables, spans: np.ndarray, angles: np.ndarray) -> None:
    pairs, blocks = tables
    lead, cosines, sines = blocks[spans[0, 0]], np.cos(angles), np.sin(angles)
    bounds, places = _places(tables, spans, _COLUMNS)
    grid = psi.reshape(-1, lead[7])
    buffer = np.zeros((len(grid), 2, _COLUMNS))
    for first in range(np.int64(lead[2]), np.int64(lead[4]), _COLUMNS):
        count = min(_COLUMNS, lead[4] - first)
        for lane in range(count):
            low, high, sign = _columns(pairs, lead, first + lane)
            for row in range(len(grid)):
                buffer[row, 0, lane], buffer[row, 1, lane] = grid[row, low], sign * grid[row, high]
        for gate in range(len(spans)):
            cos, sin = repeated(cosines[gate], _COLUMNS), repeated(sines[gate], _COLUMNS)
            for pair in range(bounds[gate], bounds[gate + 1]):
                i, j = places[pair, 0], places[pair, 1]
                a, b = load(buffer, i, cos), load(buffer, j, cos)
                store(buffer, i, cos * a - sin * b)
                store(buffer, j, sin * a + cos * b)
        for lane in range(count):
            low, high, sign = _columns(pairs, lead, first + lane)
            for row in range(len(grid)):
                grid[row, low], grid[row, high] = buffer[row, 0, lane], sign * buffer[row, 1, lane]


@kernel
def _backward(
    interleaved: np.ndarray, tables: Tables, spans: np.ndarray, angles: np.ndarray, out: np.ndarray
) -> None:
    pairs, blocks = tables
    lead, cosines, sines = blocks[spans[0, 0]], np.cos(angles), np.sin(angles)
    bounds, places = _places(tables, spans, _BOTH)
    width = np.int64(lead[7])
    height = len(interleaved) // width
    buffer, ones = np.empty((height, 2, _BOTH)), repeated(1.0, 2)
    for first in range(np.int64(lead[2]), np.int64(lead[4]), _COLUMNS):
        count = min(_COLUMNS, lead[4] - first)
        if count < _COLUMNS:
            buffer[:] = 0.0  # so that idle lanes add nothing to the gradient
        for lane in range(count):
            low, high, sign = _columns(pairs, lead, first + lane)
            for row in range(height):
                place, start = 2 * (row * _BOTH + lane), 2 * row * width
                store(buffer, place, load(interleaved, start + 2 * low, ones))
                signed = repeated(sign, 2) * load(interleaved, start + 2 * high, ones)
                store(buffer, place + _BOTH, signed)
        for gate in range(len(spans) - 1, -1, -1):
            cos, sin = repeated(cosines[gate], _BOTH), repeated(sines[gate], _BOTH)
            total = repeated(0.0, _BOTH)
            for pair in range(bounds[gate], bounds[gate + 1]):
                total = total + undo_rotation(buffer, places[pair, 0], places[pair, 1], cos, sin)
            out[gate] += 2 * alternating_sum(total)
        for lane in range(count):
            low, high, sign = _columns(pairs, lead, first + lane)
            for row in range(height):
                place, start = 2 * (row * _BOTH + lane), 2 * row * width
                store(interleaved, start + 2 * low, load(buffer, place, ones))
                signed = repeated(sign, 2) * load(buffer, place + _BOTH, ones)
                store(interleaved, start + 2 * high, signed)


@kernel
def _columns(pairs: np.ndarray, block: np.ndarray, entry: int) -> tuple[int, int, float]:
    return pairs[entry, 0], pairs[entry, 1], 1.0 if entry < block[3] else -1.0


@kernel
def _places(tables: Tables, spans: np.ndarray, lanes: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each gate's pairs of rows begin, and the two places of each pair in the buffer.

    The buffer holds each row's low columns and then its high ones. A pair of sign - is swapped.
    """
    pairs, blocks = tables
    width, bounds = blocks[spans[0, 0], 7], np.zeros(len(spans) + 1, dtype=np.uint64)
    count, per_width = 0, 1.0 / width
    for gate in range(len(spans)):
        for block in range(spans[gate, 0], spans[gate, 1]):
            count += len(pairs[blocks[block, 0] : blocks[block, 1]])
        bounds[gate + 1] = count
    places, count = np.empty((count, 2), dtype=np.uint32), 0
    for gate in range(len(spans)):
        for block in range(spans[gate, 0], spans[gate, 1]):
            for entry in range(blocks[block, 0], blocks[block, 1]):
                for side in range(2):
                    row = np.int64(pairs[entry, side] * per_width + 0.5)
                    places[count, side ^ blocks[block, 5]] = (2 * row + side) * lanes
                count += 1
    return bounds, places
