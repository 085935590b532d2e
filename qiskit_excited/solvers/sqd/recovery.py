"""The states of the samples alone: repair them, diagonalise among them, and go round again."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import numpy as np

from qiskit_excited.core.progress import report_stage
from qiskit_excited.core.resources import single_threaded_blas
from qiskit_excited.solvers.sqd.samples import Samples
from qiskit_excited.solvers.sqd.stage import ROUGH_RESIDUAL, Stage, is_small, residual_for
from qiskit_excited.solvers.sqd.subspaces.protocol import Scores, Space, Strings, filled_up, summed
from qiskit_excited.solvers.sqd.subspaces.roots import Root, Wanted, lowest_roots
from qiskit_excited.workers.dispatch import results

_MAX_ROUNDS = 5
# As a share of the energy scale: a round that lowers the mean energy by less is the last.
_SETTLED = 1e-4
# At most this share of a batch is carried over from the last round, so that there is room for new
# strings, and only strings that have the second number as their weight in some state.
_CARRIED_SHARE, _CARRIED_WEIGHT = 0.6, 1e-8


class Batches(NamedTuple):
    """How many subspaces each round draws, how many strings each list gets, and who solves them."""

    number: int
    sizes: tuple[int, ...]
    executor: Executor | None


def recovered(
    wanted: Wanted,
    samples: Samples,
    references: np.ndarray,
    batches: Batches,
    rng: np.random.Generator,
    activity: str,
) -> Iterator[Stage]:
    """Self-consistent configuration recovery. After each round it yields the best batch so far.

    The first round repairs the samples towards the references' mean occupations, and each later one
    towards those of all wanted states in all batches of the round before.
    """
    space = wanted.space
    guide = tuple(Scores(each, np.ones(len(each))) for each in space.split(references))
    carried: Strings = tuple(each.strings[:0] for each in guide)
    best = Stage(carried, [], [])
    for done in range(_MAX_ROUNDS):
        report_stage(activity, done + 1)
        pools = _pools(space, space.repaired(samples.bit_strings, guide, rng), samples.counts)
        drawn = _drawn(pools, carried, batches, rng)
        jobs = [partial(solve_batch, wanted, strings, best.roots) for strings in drawn]
        stages: list[Stage] = results(jobs, batches.executor)
        before, best = best, min([*stages, best], key=lambda stage: stage.quality)
        yield best
        if not best.lowest:
            continue
        gain = before.quality[1] - best.quality[1]
        if len(before.lowest) == len(best.lowest) and gain < _SETTLED * space.energy_scale:
            return
        weights = [root.vector.weights() for stage in stages for root in stage.lowest]
        guide = tuple(map(summed, zip(*weights, strict=True)))
        carried = tuple(
            each.strings[each.gains > _CARRIED_WEIGHT][: int(_CARRIED_SHARE * size)]
            for each, size in zip(guide, batches.sizes, strict=True)
        )


def solve_batch(wanted: Wanted, strings: Strings, starts: Sequence[Root]) -> Stage:
    """The lowest roots among some strings, as a job that any worker can do."""
    with single_threaded_blas():
        roots = lowest_roots(
            wanted,
            wanted.space.subspace(strings),
            starts,
            residual_for(wanted, ROUGH_RESIDUAL),
            is_thorough=is_small(wanted),
        )
    return Stage(strings, roots, wanted.among(roots)[: wanted.k])


def _pools(space: Space, basis_states: np.ndarray, counts: np.ndarray) -> list[Scores]:
    """The distinct strings of each list, with how often they were seen."""
    return [
        summed([Scores(strings, np.repeat(counts, len(strings) // len(counts)))])
        for strings in space.split(basis_states)
    ]


def _drawn(
    pools: Sequence[Scores], carried: Strings, batches: Batches, rng: np.random.Generator
) -> list[Strings]:
    """Each batch's strings: the carried ones, and others drawn by their counts."""
    lists = list(zip(pools, carried, batches.sizes, strict=True))
    all_fit = all(len(np.union1d(pool.strings, kept)) <= size for pool, kept, size in lists)
    return [
        tuple(
            filled_up(kept, pool.strings[np.argsort(rng.exponential(1 / pool.gains))], size)
            for pool, kept, size in lists
        )
        for _ in range(1 if all_fit else batches.number)
    ]
