"""Joins the states of neighbouring points of a scan into curves."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import count
from typing import TYPE_CHECKING

import numpy as np

from qiskit_excited.core.units import SAME_LEVEL

if TYPE_CHECKING:
    from qiskit_excited.results.spectrum import Spectrum

# A multiplicity, an irrep, and the number of lower states that have both.
_Label = tuple[int | None, str | None, int]


def follow(
    points: Sequence[Spectrum | None], overlaps: Sequence[np.ndarray | None]
) -> list[tuple[int, ...]]:
    """For each point, the curve of each of its states. A state with no match starts a new curve.

    Args:
        points: None stands for a point without a result, which the curves skip.
        overlaps: For each point, the squared overlaps of the previous result's states with its
            own. Where they are None, the n-th state of a spin and irrep is joined to the n-th.
    """
    curves: list[tuple[int, ...]] = []
    new_curves = count()
    curve_of_label: dict[_Label, int] = {}
    previous: Spectrum | None = None
    previous_curves: tuple[int, ...] = ()
    finished = [point for point in points if point is not None]
    use_irreps = len({point.point_group for point in finished}) == 1
    # The members of a degenerate level share their true term, whichever of them k has kept.
    use_terms = all(state.term for point in finished for state in point.states)
    for point, weights in zip(points, overlaps, strict=True):
        if point is None:
            curves.append(())
            continue
        labels = _labels(point, use_irreps, use_terms)
        if previous is None or weights is None:
            matched = {i: curve_of_label[x] for i, x in enumerate(labels) if x in curve_of_label}
        else:
            pairs = _pairs_by_overlap(previous, point, weights)
            matched = {new: previous_curves[old] for old, new in pairs}
        current = tuple(
            matched[i] if i in matched else next(new_curves) for i in range(len(labels))
        )
        curve_of_label = {x: curve for x, curve in curve_of_label.items() if curve not in current}
        curve_of_label.update(zip(labels, current, strict=True))
        curves.append(current)
        previous, previous_curves = point, current
    return curves


def _labels(point: Spectrum, use_irreps: bool, use_terms: bool) -> list[_Label]:
    """Labels that stay the same along a scan if states of one spin and irrep never cross."""
    terms = [
        (state.multiplicity, state.term if use_terms else state.irrep if use_irreps else None)
        for state in point.states
    ]
    return [(*term, terms[:index].count(term)) for index, term in enumerate(terms)]


def _pairs_by_overlap(
    before: Spectrum,
    after: Spectrum,
    weights: np.ndarray,
    irrep_bonus: float = 1e-3,
    min_overlap: float = 0.01,
) -> list[tuple[int, int]]:
    """The pairing with the largest total squared overlap, without its uncertain pairs.

    A pair is uncertain if either state could overlap more with a state outside the k lowest.
    Irreps only break ties: their names may change with the axes, and states of different
    symmetry have no overlap anyway. The saved wavefunctions are truncated, so a squared overlap
    below ``min_overlap`` is no evidence.
    """
    from scipy.optimize import linear_sum_assignment  # slow to import, and results open without it

    same_irrep = [[old.irrep == new.irrep for new in after.states] for old in before.states]
    olds, news = linear_sum_assignment(weights + irrep_bonus * np.array(same_irrep), maximize=True)
    outside_after, outside_before = 1 - weights.sum(axis=1), 1 - weights.sum(axis=0)
    pairs = []
    for old, new in zip(olds.tolist(), news.tolist(), strict=True):
        # Inside a degenerate level the states are arbitrary mixtures, so the whole level counts.
        overlap = max(
            weights[old, _degenerate_with(after, new)].sum(),
            weights[_degenerate_with(before, old), new].sum(),
        )
        needed = max(outside_after[old], outside_before[new], min_overlap)
        spins = {before.states[old].multiplicity, after.states[new].multiplicity} - {None}
        if len(spins) < 2 and overlap > needed:
            pairs.append((old, new))
    return pairs


def _degenerate_with(point: Spectrum, state: int) -> np.ndarray:
    return np.abs(point.energies - point.energies[state]) < SAME_LEVEL
