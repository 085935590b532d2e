"""A cheap screening: the basis states that lead the low states, judged by their own energies."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from qiskit_excited.core.bits import mask_of
from qiskit_excited.fermions.configurations import ENERGY_DECIMALS, Start
from qiskit_excited.fermions.space import Block, Candidate
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.solvers.sqd.subspaces.qubits import QubitSpace

# Correlation reorders the configurations, so circuits run on this many for each wanted state.
_REFERENCES_PER_STATE = 2
# With the default shots, this many circuits take about a minute of device time.
_MAX_REFERENCES = 16
# Growth starts from this many more of each symmetry than states are wanted.
_SPARE_SEEDS = 2
# A qubit operator's search keeps at least this many bit strings in each sector.
_BEAM_WIDTH = 64


class Screened(NamedTuple):
    """Basis states, lowest first.

    Attributes:
        references: The circuits start from these, and recovery from their occupations.
        seeds: The low ones of every wanted symmetry, which growth adds first.
        lowest: The lowest of all, wanted or not.
    """

    references: np.ndarray
    seeds: np.ndarray
    lowest: np.uint64


def screen_molecule(system: ElectronicSystem, blocks: Sequence[Block], k: int) -> Screened:
    """From the lowest configuration state functions of each symmetry label."""

    def energy(start: Candidate) -> float:
        return round(start.energy, ENERGY_DECIMALS)

    starts: list[Any] = []
    for label in dict.fromkeys(block.label for block in blocks):
        own = [block for block in blocks if block.label == label]
        # Even and odd spins are searched apart, so each needs a start, however high that lies.
        firsts = {(block.multiplicity or 0) // 2 % 2: block.starts[0] for block in reversed(own)}
        lowest_starts = sorted((start for block in own for start in block.starts), key=energy)
        starts += [*firsts.values(), *lowest_starts[: k + _SPARE_SEEDS]]
    starts.sort(key=energy)
    configurations: dict[bytes, int] = {}
    for start in starts:
        configurations.setdefault(start.occupations.tobytes(), _determinants(start)[0])
    seeds = dict.fromkeys(each for start in starts for each in _determinants(start))
    references = list(configurations.values())[: _num_references(k)]
    lowest = np.uint64(_determinants(cast(Start, system.blocks[0].starts[0]))[0])
    return Screened(np.array(references, np.uint64), np.array(list(seeds), np.uint64), lowest)


def _determinants(start: Start) -> list[int]:
    """The masks of a configuration state function's determinants, the largest first."""
    size = len(start.occupations)
    closed = mask_of(np.flatnonzero(start.occupations == 2)) * (1 + (1 << size))
    open_shells = np.flatnonzero(start.occupations == 1).tolist()
    return [
        closed + mask_of(p + size * (down >> i & 1) for i, p in enumerate(open_shells))
        for down in sorted(start.spins, key=lambda down: -round(abs(start.spins[down]), 6))
    ]


def screen_operator(space: QubitSpace, k: int, rng: np.random.Generator) -> Screened:
    """By a beam search over single flips, from both uniform strings and from random ones."""
    width, ones = max(_BEAM_WIDTH, k + _SPARE_SEEDS), 2**space.num_bits - 1
    single = np.uint64(1) << np.arange(space.num_bits, dtype=np.uint64)
    drawn = rng.integers(ones, size=width, dtype=np.uint64, endpoint=True)
    kept = new = np.union1d(drawn, np.array([0, ones], np.uint64))
    for _ in range(2 * space.num_bits):
        states = np.union1d(kept, new[:, None] ^ single)
        energies, labels = space.energies(states), space.labels(states)
        order = np.lexsort(((energies / space.energy_scale).round(ENERGY_DECIMALS), labels))
        ranks = np.arange(len(order)) - np.searchsorted(labels[order], labels[order])
        new, kept = np.setdiff1d(states[order[ranks < width]], kept), states[order[ranks < width]]
        if not len(new):
            break
    # Among equal energies, each sector's first string comes before any sector's second.
    energies = (space.energies(kept) / space.energy_scale).round(ENERGY_DECIMALS)
    seeds = kept[np.lexsort((ranks[ranks < width], energies))]
    return Screened(seeds[: _num_references(k)], seeds, seeds[0])


def _num_references(k: int) -> int:
    return min(_REFERENCES_PER_STATE * k, _MAX_REFERENCES)
