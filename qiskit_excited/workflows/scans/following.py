"""Which state of one point goes on as which state of the next."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import count

import numpy as np
from scipy.optimize import linear_sum_assignment

from qiskit_excited.workflows.spectrum import Spectrum

_Rank = tuple[int | None, str | None, int]

_DEGENERATE = 1e-5
# Enough to decide between equal overlaps, and too little to outweigh a real difference.
_SAME_IRREP_BONUS = 1e-3


def follow(
    points: Sequence[Spectrum | None], overlaps: Sequence[np.ndarray | None]
) -> list[tuple[int, ...]]:
    """For each point, the curve of each of its states. A state with no forerunner starts a curve.

    Args:
        points: None stands for a point without a result, which the curves step over.
        overlaps: For each point, the squared overlaps of the last result's states with its own.
    """
    curves: list[tuple[int, ...]] = []
    new_curves = count()
    by_rank: dict[_Rank, int] = {}
    last: tuple[Spectrum, tuple[int, ...]] | None = None
    has_irreps = len({point.point_group for point in points if point is not None}) == 1
    for point, weights in zip(points, overlaps, strict=True):
        if point is None:
            curves.append(())
            continue
        ranks = _ranks(point, has_irreps)
        if last is None or weights is None:
            known = {place: by_rank[rank] for place, rank in enumerate(ranks) if rank in by_rank}
        else:
            known = {new: last[1][old] for old, new in _by_overlap(last[0], point, weights)}
        own = tuple(known[i] if i in known else next(new_curves) for i in range(len(ranks)))
        by_rank = {rank: curve for rank, curve in by_rank.items() if curve not in own}
        by_rank.update(zip(ranks, own, strict=True))
        curves.append(own)
        last = point, own
    return curves


def _ranks(point: Spectrum, has_irreps: bool) -> list[_Rank]:
    """Without overlaps, the n-th state of a spin and irrep stays the n-th: none may cross."""
    terms = [(state.multiplicity, state.irrep if has_irreps else None) for state in point.states]
    return [(*term, terms[:place].count(term)) for place, term in enumerate(terms)]


def _by_overlap(before: Spectrum, after: Spectrum, weights: np.ndarray) -> list[tuple[int, int]]:
    """The pairing of most overlap, without pairs that a state outside the k lowest might beat.

    Irreps only break ties: their names may change with the axes, and the overlap holds the
    symmetry anyway.
    """
    same_irrep = [[old.irrep == new.irrep for new in after.states] for old in before.states]
    olds, news = linear_sum_assignment(
        weights + _SAME_IRREP_BONUS * np.array(same_irrep), maximize=True
    )
    unseen_after, unseen_before = 1 - weights.sum(axis=1), 1 - weights.sum(axis=0)
    pairs = []
    for old, new in zip(olds.tolist(), news.tolist(), strict=True):
        # Inside a degenerate level the states are arbitrary mixtures, so the whole level counts.
        shared = max(
            weights[old, _level(after, new)].sum(), weights[_level(before, old), new].sum()
        )
        spins = {before.states[old].multiplicity, after.states[new].multiplicity} - {None}
        if len(spins) < 2 and shared > max(unseen_after[old], unseen_before[new], 0.01):
            pairs.append((old, new))
    return pairs


def _level(point: Spectrum, state: int) -> np.ndarray:
    return np.abs(point.energies - point.energies[state]) < _DEGENERATE
