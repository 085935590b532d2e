"""Sweep a very large sector in pieces that fit the cache, on all cores.

A few gates in a row flip only a few of the high qubits, so they split the sector into pieces
that they do not mix. Each piece can go through all of those gates independently of the others.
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
MIN_SCHEDULED_PAIRS = 20_000_000
# A stage leaves this many independent high bits unflipped, which gives up to 32 pieces.
_UNTOUCHED_BITS = 5


class Schedule:
    """A program's real gates in stages. In a stage, each thread has its own (gate, span) items."""

    def __init__(self, sector: Sector, gates: Sequence[Rotation], spans: np.ndarray) -> None:
        self._sector = sector
        width = int(sector.states[-1]).bit_length()
        shift = width // 2
        keys, starts = np.unique(sector.states >> np.uint64(shift), return_index=True)
        flips = [gate.x >> shift for gate in gates]
        self._stages = [
            self._split_among_threads(
                members, remainders(keys, basis), np.append(starts, len(sector)), spans
            )
            for members, basis in _gate_groups(flips, max(1, width - shift - _UNTOUCHED_BITS))
        ]

    def forward(self, psi: np.ndarray, angles: np.ndarray) -> None:
        """As `forward_real`."""
        pairs = self._sector.pairs
        self._run_stages(
            self._stages, lambda gate, span: forward_real(psi, pairs, span, angles[gate])
        )

    def backward(self, interleaved: np.ndarray, angles: np.ndarray) -> np.ndarray:
        """As `backward_real`."""

        def undo(gate: np.ndarray, span: np.ndarray) -> np.ndarray:
            derivatives = backward_real(interleaved, self._sector.pairs, span, angles[gate])
            return np.bincount(gate, derivatives, len(angles))

        return np.sum(self._run_stages(self._stages[::-1], undo), axis=0)

    def _run_stages(
        self, stages: list[list[tuple[np.ndarray, np.ndarray]]], work: Callable
    ) -> list:
        results = []
        with ThreadPoolExecutor(thread_count()) as pool:
            for own, *others in stages:
                running = [pool.submit(work, *share) for share in others]
                results += [work(*own), *(future.result() for future in running)]
        return results

    def _split_among_threads(
        self, gates: range, pieces: np.ndarray, starts: np.ndarray, spans: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        edges = np.empty((len(gates), len(starts)), dtype=np.int64)
        for index, (first, stop, _) in enumerate(spans[gates].tolist()):
            lower = np.minimum(*self._sector.pairs[first:stop].T)  # the rows are sorted by this
            edges[index] = first + np.searchsorted(lower, starts.astype(lower.dtype))
        gate, row = np.nonzero(np.diff(edges))
        order = np.argsort(pieces[row], kind="stable")
        gate, row = gate[order], row[order]
        items = np.stack((edges[gate, row], edges[gate, row + 1], 0 * row), axis=1)
        work = np.append(0, np.cumsum(items[:, 1] - items[:, 0]))
        borders = np.concatenate(([0], np.flatnonzero(np.diff(pieces[row])) + 1, [len(row)]))
        wanted = np.linspace(0, work[-1], thread_count() + 1)[1:-1]
        cuts = [0, *(borders[np.argmin(np.abs(work[borders] - w))] for w in wanted), len(row)]
        return [(gates.start + gate[a:b], items[a:b].astype(np.uint64)) for a, b in pairwise(cuts)]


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
