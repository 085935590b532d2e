"""Find the k lowest states over all symmetry blocks, and spend little work on higher ones.

Each block has several attempts at its next state, from different starts, and each attempt has an
optimistic guess of its final energy. The attempt with the lowest guess takes a step, until every
guess lies above the k-th state found. A block thus goes on until its next root is above the k-th
lowest, and one that is clearly higher costs next to nothing.

A method supplies the attempts. Each is an iterator that yields its `Status` at the start and after
every step, and is not resumed once that says ``finished``. Its state counts as found only when no
other attempt has a lower guess. Of attempts that head for the same state only the lowest goes on;
the others are set aside, in case it is a probe that stalls.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from qiskit_excited.circuits.program import State
from qiskit_excited.core.checks import check_dimension
from qiskit_excited.core.diagnostics import Code, Severity
from qiskit_excited.core.errors import ShotBudgetError
from qiskit_excited.fermions.space import Block, SearchSpace
from qiskit_excited.search.task import Solutions, Task

# Two attempts whose squared overlap exceeds this are heading for the same state. A probe exists to
# find what the others miss, so it is dropped only when it is almost identical to one of them.
_SAME_STATE = 0.8
SAME_STATE_AS_PROBE = 0.97
# Up to this many basis states a step is cheap, so the search can afford cautious guesses.
SMALL_BLOCK = 2500
# Spins this close at the bottom, as a share of the energy scale, show bonds that have come apart.
_SPIN_LADDER = 0.01

# The rest shape the guesses. One that is too low only costs steps, while one that is too high can
# skip a state, so they are generous. They are empirical, and energies are shares of the scale.
# An untried start may fall half as far again as any has so far, and at least by this much.
_UNTRIED_FACTOR = 1.5
_UNTRIED_FALL = 0.25
# Without a variance: how far a cost may fall before its first gain is known, and after.
_FIRST_FALL = 0.3
_LATER_FALL = 0.02
# If each step gains 0.8 of the one before, the remaining steps gain four times the last.
_GAINS_TO_COME = 4
# Standard deviations of the energy that cover a weight of 1/5, or about 1/25, on the lowest root.
_DEVIATIONS = 2
_CAUTIOUS_DEVIATIONS = 5
# Strong correlation means small gaps: the assumed gap shrinks from a third of the energy scale to
# a twelfth as the correlation energy grows from 0.15 to 0.6 of it.
_GAP_DIVISORS = (3, 12)
_GAP_DIVISOR_PER_CORRELATION = 20
# A last margin, which shrinks with the guessed fall so that a converged attempt keeps none.
_MARGIN = 0.01
_MARGIN_PER_FALL = 10
_OUT_OF_SHOTS = Code("out-of-shots", "the shots ran out before it converged", Severity.UNCONVERGED)


class Target(NamedTuple):
    """The next state of a block.

    Attributes:
        found: The block's states so far.
        correlation_energy: The most that any block's lowest state has lain below its lowest start.
    """

    space: SearchSpace
    block: Block
    found: Solutions
    correlation_energy: float


@dataclass(frozen=True)
class Status:
    """How an attempt stands.

    Attributes:
        conclude: Gives all the block's states, the new one last. It may measure.
        variance: That of the operator being minimised; None where it is not measured.
        last_gain: How much the last step changed the cost; None where that says nothing yet.
        start_energy: Set before the first step of a probe or of several states at once, whose
            variance is no guide yet.
        is_cautious: Whether to allow for a state that has little weight on the lowest root.
        is_probe: Whether the start is a random mixture; see `starts.py`.
        is_stalled_probe: Whether this is a probe that has finished, and is no eigenstate.
        error: An estimate of the cost's error, once the variance is within the tolerance.
    """

    state: State
    cost: float
    finished: bool
    conclude: Callable[[], Solutions]
    variance: float | None = None
    last_gain: float | None = None
    start_energy: float | None = None
    is_cautious: bool = False
    is_probe: bool = False
    is_stalled_probe: bool = False
    error: float | None = None


Attempt = Iterator[Status]


def search(
    task: Task, space: SearchSpace, k: int, begin: Callable[[Target], Iterable[Attempt]]
) -> Iterator[Solutions]:
    """Yield the states found so far, each time there is one more.

    The last yield holds the k lowest, and perhaps a few more. If the shots run out, each block's
    best attempt is yielded too, flagged, before the error is raised again.
    """
    check_dimension(k, space.dimension)
    solutions: Solutions = ()
    correlation_energy = deepest_fall = 0.0
    running: dict[Block, list[_Running]] = {}
    duplicates: dict[Block, list[_Running]] = {block: [] for block in space.blocks}

    def start_attempts(block: Block, found: Solutions) -> list[_Running]:
        target = Target(space, block, found, correlation_energy)
        return [_Running(attempt, target) for attempt in begin(target)]

    try:
        for block in space.blocks:
            running[block] = start_attempts(block, ())
        while any(running.values()):
            everywhere = (attempt for attempts in running.values() for attempt in attempts)
            is_crowded = _is_spin_ladder(solutions, space.energy_scale)
            guess = partial(_Running.guess, fall=deepest_fall, is_crowded=is_crowded)
            lowest = min(everywhere, key=guess)
            block, status = lowest.block, lowest.status
            if len(solutions) >= k:
                kth_energy = sorted(solution.eigenvalue for solution in solutions)[k - 1]
                margin = task.degeneracy_tolerance if status.finished else 0.0
                ceiling = kth_energy + margin
                if task.warm.is_clear(guess(lowest) - ceiling, status.cost - ceiling):
                    return
            if not status.finished:
                lowest.advance(deepest_fall)
                deepest_fall = max(deepest_fall, lowest.fall)
                kept = _without_duplicates(task, lowest, running[block])
                duplicates[block] += [each for each in running[block] if each not in kept]
                running[block] = kept
                continue
            dropped, duplicates[block] = duplicates[block], []
            if status.is_stalled_probe and dropped:
                # A probe can stall near a state that a plain start reaches in a few steps.
                running[block] += dropped
                continue
            found = tuple(replace(solution, block=block) for solution in status.conclude())
            if len(found) == 1:
                gain = block.starts[0].energy - found[0].eigenvalue
                correlation_energy = max(correlation_energy, gain)
                deepest_fall = max(deepest_fall, gain)
            solutions = (*(each for each in solutions if each.block is not block), *found)
            running[block] = []
            yield solutions
            if len(found) < block.dimension:
                running[block] = start_attempts(block, found)
    except ShotBudgetError:
        for block, attempts in running.items():
            if attempts:
                newest = min(attempts, key=lambda each: each.status.cost).status.conclude()[-1]
                solutions = (*solutions, replace(newest, diagnostic=_OUT_OF_SHOTS(), block=block))
                yield solutions
        raise


class _Running:
    """An attempt with its latest status."""

    def __init__(self, attempt: Attempt, target: Target) -> None:
        self.block = target.block
        self._attempt, self._energy_scale = attempt, target.space.energy_scale
        self.advance(target.correlation_energy)

    @property
    def fall(self) -> float:
        """How far a noiseless attempt has come below its block's lowest start."""
        is_noiseless = self.status.variance is not None
        return self.block.starts[0].energy - self.status.cost if is_noiseless else 0.0

    def advance(self, correlation_energy: float) -> None:
        """Take one step."""
        self.status = status = next(self._attempt)
        numbers = status.cost, status.variance, status.last_gain, correlation_energy
        guess = partial(_optimistic_energy, *numbers, self._energy_scale)
        self._guess = guess(is_cautious=status.is_cautious)
        self._crowded_guess = guess(is_cautious=self.block.num_basis_states <= SMALL_BLOCK)

    def guess(self, fall: float, *, is_crowded: bool) -> float:
        """An optimistic guess of the final energy; once finished, that energy.

        Where levels are crowded, a descent can linger far above its end, so all are cautious.
        """
        if self.status.finished:
            return self.status.cost
        if self.status.error is not None:
            return self.status.cost - _GAINS_TO_COME * self.status.error
        if self.status.start_energy is not None:
            return _untried_energy(self.status.start_energy, fall, self._energy_scale)
        return self._crowded_guess if is_crowded else self._guess


def _is_spin_ladder(solutions: Solutions, energy_scale: float) -> bool:
    """Whether the lowest states found differ in spin, and hardly in energy."""
    top = min((each.eigenvalue for each in solutions), default=0.0) + _SPIN_LADDER * energy_scale
    return len({s.block.multiplicity for s in solutions if s.block and s.eigenvalue < top}) > 1


def _without_duplicates(task: Task, advanced: _Running, attempts: list[_Running]) -> list[_Running]:
    """Of the attempts that are heading for the same state as ``advanced``, keep the lowest."""
    others = [a for a in attempts if a is not advanced and not a.status.is_stalled_probe]
    if not others:
        return attempts
    states = [other.status.state for other in others]
    overlaps = task.evaluator.overlaps(advanced.status.state, states).values
    limits = [
        SAME_STATE_AS_PROBE if advanced.status.is_probe or other.status.is_probe else _SAME_STATE
        for other in others
    ]
    alike = [advanced, *(others[i] for i in np.flatnonzero(overlaps > limits))]
    best = min(alike, key=lambda attempt: attempt.status.cost)
    return [attempt for attempt in attempts if attempt is best or attempt not in alike]


def _untried_energy(start_energy: float, correlation_energy: float, energy_scale: float) -> float:
    """How low a start of this energy might lead, going by how far other starts have led."""
    return start_energy - max(_UNTRIED_FACTOR * correlation_energy, _UNTRIED_FALL * energy_scale)


def _optimistic_energy(
    cost: float,
    variance: float | None,
    last_gain: float | None,
    correlation_energy: float,
    energy_scale: float,
    *,
    is_cautious: bool,
) -> float:
    """How low an attempt with this cost and variance might end.

    A state with weight w on the lowest root lies within ``sqrt(variance (1 - w) / w)`` of it. Once
    an attempt is under way, second-order perturbation theory, ``variance / gap``, and its last gain
    give a closer guess, which a cautious one does not use.
    """
    if variance is None:
        if last_gain is None:
            return cost - _FIRST_FALL * energy_scale
        return cost - (_LATER_FALL * energy_scale + _GAINS_TO_COME * last_gain)
    fall = (_CAUTIOUS_DEVIATIONS if is_cautious else _DEVIATIONS) * np.sqrt(max(variance, 0))
    if last_gain is not None and not is_cautious:
        divisor = _GAP_DIVISOR_PER_CORRELATION * correlation_energy / energy_scale
        gap = energy_scale / np.clip(divisor, *_GAP_DIVISORS)
        fall = min(fall, variance / gap + _GAINS_TO_COME * last_gain)
    return float(cost - fall - min(_MARGIN * energy_scale, _MARGIN_PER_FALL * fall))
