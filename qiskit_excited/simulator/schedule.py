"""Sweep a very large sector in pieces that fit the cache, on all cores.

A few gates in a row flip only a few of the rows' qubits, so they split the sector's grid into
pieces that they do not mix. Each piece can go through all of those gates independently of the
others. The pieces do not depend on the number of threads, so neither does any rounding error.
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
from qiskit_excited.simulator.kernels.sweeps import backward_real, forward_real
from qiskit_excited.simulator.sector import Sector

T = TypeVar("T")

# Below this many pairs in a sweep, waking the threads costs more than it saves.
MIN_SCHEDULED_PAIRS = 20_000_000
# A stage leaves this many independent bits of the rows unflipped, which gives up to 32 pieces.
_UNTOUCHED_BITS = 5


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
        max_rank = max(1, len(echelon_basis(set(flips))) - _UNTOUCHED_BITS)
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

        def undo(share: _Share) -> np.ndarray:
            tables = pairs, share.blocks
            return backward_real(interleaved, tables, share.spans, angles[share.gates])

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
