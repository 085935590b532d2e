"""Find the k lowest states over all symmetry blocks, and spend little work on higher ones.

Each block has several attempts at its next state, from different starts, and each attempt has an
estimated lower bound on its final energy. The attempt with the lowest bound takes a step, until
every bound lies above the k-th state found. A block thus goes on until its next root is above the
k-th lowest, and one that is clearly higher costs next to nothing.

A method supplies the attempts. Each is an iterator that yields its `Status` at the start and after
every step, and is not resumed once that says ``finished``. Its state counts as found only when no
other attempt has a lower bound. Of attempts that head for the same state only the lowest goes on;
the others are set aside, in case it began at a random guess and stalls.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qiskit_excited.circuits.program import State
from qiskit_excited.core.checks import check_dimension
from qiskit_excited.core.diagnostics import Code, Severity
from qiskit_excited.core.errors import ShotBudgetError
from qiskit_excited.fermions.space import Block, SearchSpace
from qiskit_excited.search.task import Solutions, Task

# Two circuits whose squared overlap exceeds this are surely heading for the same state.
SAME_STATE = 0.97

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
    correlation_energy: float = 0.0


class Status(NamedTuple):
    """How an attempt stands.

    Attributes:
        conclude: Gives all the block's states, the new one last. It may measure.
        variance: That of the operator being minimised; None where it is not measured.
        last_gain: How much the last step changed the cost; None where that says nothing yet.
        start_energy: Set before the first step from a random guess or for several states at once,
            where the variance is no guide yet.
        is_cautious: Whether the state may well have little weight on the lowest root.
        is_random: Whether the start is a `RandomGuess`.
        is_stalled: Whether it began at a random guess, has finished, and is no eigenstate.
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
    is_random: bool = False
    is_stalled: bool = False
    error: float | None = None


Attempt = Iterator[Status]


@dataclass(eq=False)
class _Running:
    attempt: Attempt
    block: Block
    status: Status


def search(
    task: Task,
    space: SearchSpace,
    k: int,
    begin: Callable[[Target], Iterable[Attempt]],
    *,
    max_cheap_block: int = 2500,
) -> Iterator[Solutions]:
    """Yield the states found so far, each time there is one more.

    The last yield holds the k lowest, and perhaps a few more. If the shots run out, each block's
    best attempt is yielded too, flagged, before the error is raised again. Up to
    ``max_cheap_block`` basis states a step is cheap, so the search can afford cautious bounds.
    """
    check_dimension(k, space.dimension)
    solutions: Solutions = ()
    correlation_energy = deepest_fall = 0.0
    is_crowded = False
    running: dict[Block, list[_Running]] = {}
    set_aside: dict[Block, list[_Running]] = {block: [] for block in space.blocks}

    def start_attempts(block: Block, found: Solutions) -> list[_Running]:
        attempts = begin(Target(space, block, found, correlation_energy))
        return [_Running(attempt, block, next(attempt)) for attempt in attempts]

    def bound(each: _Running) -> float:
        is_cheap = each.block.num_basis_states <= max_cheap_block
        is_cautious = is_cheap and (is_crowded or each.status.is_cautious)
        scale = space.energy_scale
        # Strong correlation means small gaps: from a third of the scale down to a twelfth.
        gap = scale / min(max(20 * correlation_energy / scale, 3), 12)
        return lower_bound(each.status, deepest_fall, scale, None if is_cautious else gap)

    try:
        for block in space.blocks:
            running[block] = start_attempts(block, ())
        while any(running.values()):
            lowest = min((each for attempts in running.values() for each in attempts), key=bound)
            block, status = lowest.block, lowest.status
            if len(solutions) >= k:
                ceiling = sorted(solution.eigenvalue for solution in solutions)[k - 1]
                ceiling += task.degeneracy_tolerance if status.finished else 0.0
                if task.warm.is_clear(bound(lowest) - ceiling, status.cost - ceiling):
                    return
            if not status.finished:
                lowest.status = next(lowest.attempt)
                if lowest.status.variance is not None:  # else the cost may be low by noise
                    deepest_fall = max(deepest_fall, block.starts[0].energy - lowest.status.cost)
                duplicates = _duplicates(task, lowest, running[block])
                set_aside[block] += duplicates
                running[block] = [each for each in running[block] if each not in duplicates]
                continue
            duplicates, set_aside[block] = set_aside[block], []
            if status.is_stalled and duplicates:  # a plain start may well get there in a few steps
                running[block] += duplicates
                continue
            found = tuple(replace(solution, block=block) for solution in status.conclude())
            if len(found) == 1:
                gain = block.starts[0].energy - found[0].eigenvalue
                correlation_energy = max(correlation_energy, gain)
                deepest_fall = max(deepest_fall, gain)
            solutions = (*(each for each in solutions if each.block is not block), *found)
            is_crowded = _has_broken_bond(solutions, space.energy_scale)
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


def lower_bound(status: Status, deepest_fall: float, scale: float, gap: float | None) -> float:
    """How low an attempt might end; once it has finished, its cost.

    A state with weight w on the lowest root lies within ``sqrt(variance (1 - w) / w)`` of it, so 2
    standard deviations cover a weight of 1/5, and 5 one of 1/26. With a ``gap`` the first will do,
    and under way so will the second-order energy, ``variance / gap``, which saves a fifth of the
    steps. The other cases are empirical, and generous: a bound that is too low only costs steps,
    while one that is too high can skip a state.
    """
    cost, gain = status.cost, status.last_gain
    if status.finished:
        return cost
    if status.error is not None:
        return cost - 4 * status.error
    if status.start_energy is not None:  # it may fall half as far again as any has so far
        return status.start_energy - max(1.5 * deepest_fall, 0.25 * scale)
    # If each step gains 0.8 of the one before, the remaining steps gain four times the last.
    if status.variance is None:
        return cost - (0.3 * scale if gain is None else 0.02 * scale + 4 * gain)
    fall = (5 if gap is None else 2) * float(np.sqrt(max(status.variance, 0)))
    if gap is not None and gain is not None:
        second_order = status.variance / gap + 4 * gain
        fall = min(fall, second_order + min(0.01 * scale, 10 * second_order))
    return cost - fall


def _has_broken_bond(solutions: Solutions, scale: float, *, window: float = 0.01) -> bool:
    """Whether several spins lie within ``window`` energy scales of the lowest state.

    The levels are then crowded, and a descent can linger far above its end.
    """
    top = min(each.eigenvalue for each in solutions) + window * scale
    return len({s.block.multiplicity for s in solutions if s.block and s.eigenvalue < top}) > 1


def _duplicates(
    task: Task, moved: _Running, attempts: list[_Running], *, min_overlap: float = 0.8
) -> list[_Running]:
    """All but the lowest of the attempts that head for the same state as ``moved``.

    A random guess exists to find what the others miss, so it must be almost identical to count.
    """
    others = [each for each in attempts if each is not moved and not each.status.is_stalled]
    if not others:
        return []
    overlaps = task.evaluator.overlaps(moved.status.state, [each.status.state for each in others])
    is_random = [moved.status.is_random or each.status.is_random for each in others]
    is_alike = overlaps.values > np.where(is_random, SAME_STATE, min_overlap)
    alike = [moved, *(others[i] for i in np.flatnonzero(is_alike))]
    best = min(alike, key=lambda each: each.status.cost)
    return [each for each in attempts if each in alike and each is not best]
