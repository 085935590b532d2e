"""Sweep a very large sector in pieces that fit the cache, on all cores.

A few gates in a row flip only a few of the high qubits, so they keep the sector in separate
pieces. Each piece can go through all of those gates at once, whatever happens to the others.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np

from qiskit_excited.core.bits import extend_basis, remainders
from qiskit_excited.core.resources import thread_count
from qiskit_excited.core.rotation import Rotation
from qiskit_excited.simulator.kernels.sweeps import backward_real, forward_real
from qiskit_excited.simulator.sector import Sector

# Below this many pairs in a sweep, waking the threads costs more than it saves.
WORTH_SCHEDULING = 20_000_000
_UNTOUCHED_BITS = 5


class Schedule:
    """A program's real gates as stages, each with one share of (gate, span) items for a thread."""

    def __init__(self, sector: Sector, gates: Sequence[Rotation], spans: np.ndarray) -> None:
        self._sector = sector
        width = int(sector.states[-1]).bit_length()
        shift = width // 2
        keys, starts = np.unique(sector.states >> np.uint64(shift), return_index=True)
        flips = [gate.x >> shift for gate in gates]
        self._stages = [
            self._shares(members, remainders(keys, basis), np.append(starts, len(sector)), spans)
            for members, basis in _runs(flips, max(1, width - shift - _UNTOUCHED_BITS))
        ]

    def forward(self, psi: np.ndarray, angles: np.ndarray) -> None:
        """As `forward_real`."""
        pairs = self._sector.pairs
        self._each(self._stages, lambda gate, span: forward_real(psi, pairs, span, angles[gate]))

    def backward(self, both: np.ndarray, angles: np.ndarray) -> np.ndarray:
        """As `backward_real`."""

        def undo(gate: np.ndarray, span: np.ndarray) -> np.ndarray:
            slopes = backward_real(both, self._sector.pairs, span, angles[gate])
            return np.bincount(gate, slopes, len(angles))

        return np.sum(self._each(self._stages[::-1], undo), axis=0)

    def _each(self, stages: list[list[tuple[np.ndarray, np.ndarray]]], work: Callable) -> list:
        results = []
        with ThreadPoolExecutor(thread_count()) as pool:
            for own, *others in stages:
                running = [pool.submit(work, *share) for share in others]
                results += [work(*own), *(future.result() for future in running)]
        return results

    def _shares(
        self, gates: range, pieces: np.ndarray, starts: np.ndarray, spans: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        edges = np.empty((len(gates), len(starts)), dtype=np.int64)
        for place, (first, stop, _) in enumerate(spans[gates].tolist()):
            lower = np.minimum(*self._sector.pairs[first:stop].T)  # tables ascend in this
            edges[place] = first + np.searchsorted(lower, starts.astype(lower.dtype))
        gate, row = np.nonzero(np.diff(edges))
        order = np.argsort(pieces[row], kind="stable")
        gate, row = gate[order], row[order]
        items = np.stack((edges[gate, row], edges[gate, row + 1], 0 * row), axis=1)
        work = np.append(0, np.cumsum(items[:, 1] - items[:, 0]))
        borders = np.concatenate(([0], np.flatnonzero(np.diff(pieces[row])) + 1, [len(row)]))
        wanted = np.linspace(0, work[-1], thread_count() + 1)[1:-1]
        cuts = [0, *(borders[np.argmin(np.abs(work[borders] - w))] for w in wanted), len(row)]
        return [(gates.start + gate[a:b], items[a:b].astype(np.uint64)) for a, b in pairwise(cuts)]


def _runs(flips: list[int], max_rank: int) -> Iterator[tuple[range, dict[int, int]]]:
    """Consecutive gates whose flips span at most ``max_rank`` dimensions, and that span."""
    first, basis = 0, dict[int, int]()
    for place, flip in enumerate(flips):
        wider = dict(basis)
        if extend_basis(wider, flip) and len(wider) > max_rank:
            yield range(first, place), basis
            first, wider = place, {flip & -flip: flip}
        basis = wider
    yield range(first, len(flips)), basis
