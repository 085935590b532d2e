"""Find the k lowest states over all symmetry blocks, so that none is skipped.

Each block has several attempts at its next state, from different starts, and each attempt has an
optimistic guess of where it will end. The attempt with the lowest guess is advanced, until every
guess lies above the k-th state found. A block thus goes on until its next root is above the k-th
lowest, and one that is clearly higher costs next to nothing.

The lowest starts of a block may all lack its lowest state, by a symmetry that the labels do not
show or because bonds are stretched. So one attempt, the probe, starts from a mixture of many.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from qiskit_excited.core.checks import check_dimension
from qiskit_excited.core.errors import ShotBudgetError
from qiskit_excited.core.program import State
from qiskit_excited.fermions.space import Block, SearchSpace
from qiskit_excited.solvers.run import Run, Solution, tie

_SAME_TARGET = {False: 0.8, True: 0.97}
# Up to this many basis states, a block is cheap enough to search warily.
SMALL_BLOCK = 2500


class Attempt(Protocol):
    """Work in progress on the next state of a block."""

    finished: bool
    is_probe: bool

    @property
    def bound(self) -> float:
        """An optimistic guess of the final energy; once finished, that energy."""

    @property
    def value(self) -> float:
        """The cost so far."""

    @property
    def state(self) -> State:
        """The state so far."""

    @property
    def is_stalled_probe(self) -> bool:
        """Whether this is a probe that has finished, and is known to be no eigenstate."""

    def advance(self) -> None:
        """Do a little more."""

    def solutions(self) -> list[Solution]:
        """All the block's states, the new one last."""


Begin = Callable[[Block, Sequence[Solution]], Sequence[Attempt]]


def search(run: Run, space: SearchSpace, k: int, begin: Begin) -> None:
    """Put the k lowest states, and perhaps a few more, in ``run.solutions``."""
    check_dimension(k, space.dimension)
    attempts: dict[Block, list[Attempt]] = {}
    try:
        for block in space.blocks:
            attempts[block] = list(begin(block, []))
        _advance_lowest(run, attempts, k, begin)
    except ShotBudgetError:
        for block, live in attempts.items():
            if live:
                newest = min(live, key=lambda attempt: attempt.value).solutions()[-1]
                run.solutions.append(replace(newest, doubt="the shots ran out", block=block))
        raise


def _advance_lowest(run: Run, attempts: dict[Block, list[Attempt]], k: int, begin: Begin) -> None:
    set_aside: dict[Block, list[Attempt]] = {block: [] for block in attempts}
    while any(attempts.values()):
        block, attempt = min(
            ((block, attempt) for block, live in attempts.items() for attempt in live),
            key=lambda pair: pair[1].bound,
        )
        energies = sorted(float(solution.energy.values) for solution in run.solutions)
        if len(energies) >= k and attempt.bound >= energies[k - 1] + attempt.finished * tie(run):
            return
        if not attempt.finished:
            attempt.advance()
            kept = _without_repeats(run, attempt, attempts[block])
            set_aside[block] += [each for each in attempts[block] if each not in kept]
            attempts[block] = kept
            continue
        repeats, set_aside[block] = set_aside[block], []
        if attempt.is_stalled_probe and repeats:
            # A mixture can crawl towards a state that a plain start reaches in a few steps.
            attempts[block] += repeats
            continue
        found = [replace(solution, block=block) for solution in attempt.solutions()]
        if len(found) == 1:
            gain = block.starts[0].energy - float(found[0].energy.values)
            run.largest_gain = max(run.largest_gain, gain)
        run.solutions = [s for s in run.solutions if s.block is not block] + found
        attempts[block] = []
        if len(found) < block.dimension:
            attempts[block] = list(begin(block, found))


def _without_repeats(run: Run, advanced: Attempt, live: list[Attempt]) -> list[Attempt]:
    """Of attempts that are heading for the same state, only the furthest on."""
    others = [each for each in live if each is not advanced and not each.is_stalled_probe]
    if not others:
        return live
    overlaps = run.evaluator.overlaps(advanced.state, [other.state for other in others]).values
    limits = [_SAME_TARGET[advanced.is_probe or other.is_probe] for other in others]
    alike = [advanced, *(others[i] for i in np.flatnonzero(overlaps > limits))]
    best = min(alike, key=lambda attempt: attempt.value)
    return [attempt for attempt in live if attempt is best or attempt not in alike]


def optimistic(
    run: Run,
    value: float,
    variance: float | None,
    last_gain: float | None,
    unit: float,
    *,
    wary: bool,
) -> float:
    """Where a descent at this cost and variance might end.

    A state with weight w on the lowest root lies within ``sqrt(variance (1 - w) / w)`` of it. The
    guess takes w to be a fifth, or a twenty-fifth if ``wary``. Otherwise, once a descent is under
    way, second-order theory and its last gain give a closer guess.
    """
    if variance is None:
        return value - (0.3 * unit if last_gain is None else 0.02 * unit + 4 * last_gain)
    remaining = (5 if wary else 2) * np.sqrt(max(variance, 0))
    if last_gain is not None and not wary:
        # Where starts lie far above their states, correlation is strong and gaps are small.
        gap = unit / np.clip(20 * run.largest_gain / unit, 3, 12)
        remaining = min(remaining, variance / gap + 4 * last_gain)
    return float(value - remaining - min(0.01 * unit, 10 * remaining))
