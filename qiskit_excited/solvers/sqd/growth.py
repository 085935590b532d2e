"""Classical growth: add the strings that second-order perturbation theory says the states lack."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qiskit_excited.core.estimates import SECOND_ORDER_ERROR
from qiskit_excited.core.progress import report_stage
from qiskit_excited.solvers.sqd.stage import ROUGH_RESIDUAL, Estimate, Stage, is_small, residual_for
from qiskit_excited.solvers.sqd.subspaces.protocol import (
    Missing,
    Sector,
    Strings,
    Subspace,
    filled_up,
    summed,
)
from qiskit_excited.solvers.sqd.subspaces.roots import (
    Root,
    Wanted,
    lowest_roots,
    roots_of,
    with_further_roots,
)

# Each step multiplies the strings by at most this much, and adds at least the second number.
# Smaller steps choose better, and cost more.
_FACTOR, _LEAST_STEP = 1.7, 30
# Near the end, a step aims a little beyond the goal, as if the missing energy fell with this power
# of the number of strings.
_DECAY, _OVERSHOOT = 2.5, 1.1
# A last step may be this much larger, to save a small one after it.
_STRETCH = 1.15
# As shares of the energy scale: what a state of the samples may lack, and what counts as nothing.
_FIRST_GUESS, _NOTHING = 0.05, 1e-12


class Goal(NamedTuple):
    """Where growth ends.

    Attributes:
        sizes: The most strings in each list.
        missing: The missing energy that will do; 0 asks for the full size.
        residual: That of the final roots, as a share of the energy scale.
        is_judged: Whether the final roots need their missing energies.
    """

    sizes: tuple[int, ...]
    missing: float
    residual: float
    is_judged: bool = True


class _Contender(NamedTuple):
    root: Root
    missing: Missing

    def estimate(self, errors: float = 0.0) -> float:
        """The energy with its second order, moved by so many times the error of that."""
        return self.root.energy - self.missing.energy * (1 - errors * SECOND_ORDER_ERROR)


def grown(
    wanted: Wanted, strings: Strings, starts: Sequence[Root], goal: Goal, activity: str
) -> Iterator[Stage]:
    """Yield the states of these strings, and then of ever more of them.

    A state whose strings are lacking lies too high, and would never be given any. So the states are
    ranked with their second order, and all that may be among the ``k`` lowest are followed.
    """
    space = wanted.space
    contenders: list[_Contender] = []
    expected, rough = _FIRST_GUESS * space.energy_scale, residual_for(wanted, ROUGH_RESIDUAL)
    enough = max(_NOTHING * space.energy_scale, 0 if is_small(wanted) else goal.missing)
    while True:
        sizes = tuple(map(len, strings))
        report_stage(activity, max(sizes), max(*sizes, *goal.sizes))
        subspace = space.subspace(strings)
        if not contenders or max(sizes) <= space.sizes.cheap:
            judged, roots = _survey(wanted, subspace, starts, rough, expected)
        else:
            roots = _again(wanted, subspace, [each.root for each in contenders], starts, rough)
            if sizes == goal.sizes and not goal.is_judged:
                yield Stage(strings, roots, wanted.among(roots)[: wanted.k])
                return
            judged = _judged(wanted, subspace, roots, expected)
        lowest = sorted(judged, key=_Contender.estimate)[: wanted.k]
        yield (stage := _stage(strings, roots, lowest))

        ceiling = max((each.estimate(1) for each in lowest), default=np.inf)
        contenders = [each for each in judged if each.estimate(-1) <= ceiling]
        largest = max((each.missing.energy for each in contenders), default=np.inf)
        factor = min(_FACTOR, _OVERSHOOT * (largest / enough) ** (1 / _DECAY))
        larger = _enlarged(strings, contenders, factor, goal.sizes)
        if largest <= enough or tuple(map(len, larger)) == sizes:
            break
        strings, starts, expected = larger, roots, largest / factor
    if residual_for(wanted, goal.residual) < rough:
        yield _polished(wanted, subspace, stage, goal.residual)


def judged_without_growth(
    wanted: Wanted, sampled: Stage, seeded: Strings, goal: Goal
) -> Iterator[Stage]:
    """The states of the samples' own strings, with what they lack.

    Perturbation theory cannot see a state that has no string here. So it also ranks the states of
    the ``seeded`` strings, and each state is taken to lack at least what lies between it and the
    one of the same rank there.
    """
    space = wanted.space
    report_stage("Estimating what is missing")
    subspace, expected = space.subspace(sampled.strings), _FIRST_GUESS * space.energy_scale
    roots = lowest_roots(wanted, subspace, sampled.roots, residual_for(wanted, goal.residual))
    own = _judged(wanted, subspace, wanted.among(roots)[: wanted.k], expected)
    others, _ = _survey(wanted, space.subspace(seeded), roots, ROUGH_RESIDUAL, expected)
    floors = sorted(each.estimate(1) for each in others) + [np.inf] * len(own)
    estimates = [
        Estimate(max(missing.energy, root.energy - floor), missing.variance)
        for (root, missing), floor in zip(own, floors, strict=False)
    ]
    yield Stage(sampled.strings, roots, [each.root for each in own], estimates)


def followed(wanted: Wanted, last: Stage, goal: Goal) -> Iterator[Stage]:
    """The states of another Hamiltonian that is close to the last one, in the same strings."""
    yield _polished(wanted, wanted.space.subspace(last.strings), last, goal.residual)


def _polished(wanted: Wanted, subspace: Subspace, stage: Stage, residual: float) -> Stage:
    """The same states, converged further. What they lack hardly changes."""
    roots = _again(wanted, subspace, stage.lowest, stage.roots, residual_for(wanted, residual))
    better = {
        sector: wanted.among(r for r in roots if r.sector == sector)
        for sector in _counts(stage.lowest)
    }
    lowest = [better[old.sector].pop(0) if better[old.sector] else old for old in stage.lowest]
    order = np.argsort([root.energy for root in lowest], kind="stable")
    estimates = stage.estimates and [stage.estimates[index] for index in order]
    others = [root for root in stage.roots if root.sector not in better]
    return Stage(stage.strings, roots + others, [lowest[index] for index in order], estimates)


def _stage(strings: Strings, roots: Sequence[Root], lowest: Sequence[_Contender]) -> Stage:
    ordered = sorted(lowest, key=lambda each: each.root.energy)
    estimates = [Estimate(each.missing.energy, each.missing.variance) for each in ordered]
    return Stage(strings, roots, [each.root for each in ordered], estimates)


def _counts(roots: Sequence[Root]) -> dict[Sector, int]:
    """How many roots of each sector it takes to reach these."""
    return {root.sector: root.rank + 1 for root in sorted(roots, key=lambda root: root.rank)}


def _survey(
    wanted: Wanted, subspace: Subspace, starts: Sequence[Root], tolerance: float, expected: float
) -> tuple[list[_Contender], list[Root]]:
    """The roots of every sector, up to where no missing energy seen could bring one down."""
    roots = lowest_roots(wanted, subspace, starts, tolerance)
    judged = _judged(wanted, subspace, roots, expected)
    if not judged:
        return judged, roots
    last = sorted(judged, key=_Contender.estimate)[: wanted.k][-1]
    reach = float(np.median([each.missing.energy for each in judged])) * (1 + SECOND_ORDER_ERROR)
    roots = with_further_roots(wanted, subspace, roots, tolerance, last.estimate(1) + reach)
    known = {id(each.root): each for each in judged}
    fresh = _judged(wanted, subspace, [root for root in roots if id(root) not in known], expected)
    return [known[id(root)] for root in roots if id(root) in known] + fresh, roots


def _again(
    wanted: Wanted,
    subspace: Subspace,
    known: Sequence[Root],
    starts: Sequence[Root],
    tolerance: float,
) -> list[Root]:
    """The roots up to the known ones, and more where another spin has taken the last place."""
    roots = roots_of(wanted.space, subspace, _counts(known), starts, tolerance)
    while other := {
        sector: root.rank + 2
        for sector, root in {root.sector: root for root in roots}.items()
        if not wanted.among([root]) and root.rank + 1 < subspace.dimensions[sector]
    }:
        kept = [root for root in roots if root.sector not in other]
        roots = kept + roots_of(wanted.space, subspace, other, roots, tolerance)
    return roots


def _judged(
    wanted: Wanted, subspace: Subspace, roots: Sequence[Root], expected: float
) -> list[_Contender]:
    return [
        _Contender(root, subspace.missing(root.vector, root.energy, expected))
        for root in wanted.among(roots)
    ]


def _enlarged(
    strings: Strings, contenders: Sequence[_Contender], factor: float, limits: Sequence[int]
) -> Strings:
    """The strings with those that would gain the most for all the contenders together."""
    if not contenders:
        return strings
    larger = []
    for index, (own, limit) in enumerate(zip(strings, limits, strict=True)):
        scores = summed([each.missing.scores[index] for each in contenders])
        size = max(round(factor * len(own)), len(own) + _LEAST_STEP)
        size = limit if _STRETCH * size > limit else size
        larger.append(filled_up(own, scores.strings[scores.gains > 0][:size], size))
    return tuple(larger)
