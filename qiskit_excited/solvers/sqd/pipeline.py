"""From samples to states: repair them, diagonalise, grow; and the same from random samples."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from qiskit_excited.core.errors import STOPS, stop_reason
from qiskit_excited.core.progress import report_stage
from qiskit_excited.core.resources import single_threaded_blas
from qiskit_excited.solvers.sqd.growth import converged, estimated, grown
from qiskit_excited.solvers.sqd.plan import Plan
from qiskit_excited.solvers.sqd.roots import Stage, Wanted, lowest_roots
from qiskit_excited.solvers.sqd.samples import Samples
from qiskit_excited.solvers.sqd.subspace import Root, Scores, Strings, filled_up, summed
from qiskit_excited.workers.dispatch import results


class Outcome(NamedTuple):
    """The best subspace of the samples alone, and of all; and the same two of the control.

    One that was not reached has no strings.
    """

    sampled: Stage
    final: Stage
    control_sampled: Stage = Stage(())
    control: Stage = Stage(())
    stopped: str | None = None


def run(
    plan: Plan,
    samples: Samples,
    on_stage: Callable[[Stage], None],
    rng: np.random.Generator,
    control_rng: np.random.Generator | None,
    start: Stage | None = None,
    *,
    keeps_strings: bool = False,
) -> Outcome:
    """Find the states. Ctrl-C ends this with the best so far.

    Args:
        on_stage: Called with each subspace.
        control_rng: Draws the control's samples; without it, there is no control.
        start: A subspace that suited a close Hamiltonian, to go on from in place of the samples.
        keeps_strings: Whether only to converge the start's states again.
    """
    sampled = final = Stage(())
    try:
        if start is None:
            for sampled in recovered(plan, samples, rng):
                on_stage(final := sampled)
            start = sampled
        if keeps_strings:
            on_stage(final := converged(plan, plan.wanted.space.subspace(start.strings), start))
        elif plan.grows:
            for final in grown(plan, start):
                on_stage(final)
        else:
            on_stage(final := estimated(plan, start))
        if control_rng is None:
            return Outcome(sampled, final)
        same = plan._replace(sampled_sizes=sampled.sizes, sizes=final.sizes, aim=0, is_control=True)
        return Outcome(sampled, final, *_control(same, samples, sampled, control_rng))
    except STOPS as stop:
        if not final.lowest:
            raise
        return Outcome(sampled, final, stopped=stop_reason(stop))


def _control(
    plan: Plan, samples: Samples, sampled: Stage, rng: np.random.Generator, small: int = 10_000
) -> tuple[Stage, Stage]:
    """The same work at the same sizes, on as many bit strings drawn uniformly at random.

    Subspaces of up to ``small`` basis states differ much by chance, so they get five tries.
    """
    space, tries = plan.wanted.space, []
    shots = min(samples.shots or len(samples.counts), 10**6)  # more add no string to a batch
    for _ in range(5 if space.dimension(sampled.sizes) <= small else 1):
        uniform = rng.integers(2**space.num_bits - 1, size=shots, dtype=np.uint64, endpoint=True)
        *_, last = recovered(plan, Samples.of(uniform), rng)
        tries.append(last)
        if last.quality() <= sampled.quality() or last.sizes == space.totals:
            break
    best = final = min(tries, key=Stage.quality)
    for stage in grown(plan, best) if plan.grows else ():
        final = stage
    return best, final


def recovered(
    plan: Plan, samples: Samples, rng: np.random.Generator, rounds: int = 5, settled: float = 1e-4
) -> Iterator[Stage]:
    """Self-consistent configuration recovery. After each round it yields the best batch so far.

    The first round repairs the samples towards the references' mean occupations, and each later one
    towards those of all wanted states in all batches of the round before. A round that lowers the
    mean energy by less than ``settled`` of the energy scale is the last.
    """
    space = plan.wanted.space
    guide = [Scores(each, np.ones(len(each))) for each in space.split(plan.references)]
    carried = tuple(each.strings[:0] for each in guide)
    best = Stage(carried)
    for done in range(rounds):
        report_stage("Control: " * plan.is_control + "Diagonalising among the samples", done + 1)
        pools = [
            summed([Scores(each, samples.counts.repeat(len(each) // len(samples.counts)))])
            for each in space.split(space.repaired(samples.bit_strings, guide, rng))
        ]
        batches = _drawn(plan, pools, carried, rng)
        jobs = [partial(solve_batch, plan.wanted, strings, best.roots) for strings in batches]
        stages: list[Stage] = results(jobs, plan.executor)
        before, best = best, min([*stages, best], key=Stage.quality)
        yield best
        if not best.lowest:
            continue
        gain = before.mean_energy - best.mean_energy
        if len(before.lowest) == len(best.lowest) and gain < settled * space.energy_scale:
            return
        weights = [root.vector.weights() for stage in stages for root in stage.lowest]
        guide = [*map(summed, zip(*weights, strict=True))]
        # The strings that matter to some state are carried over, but leave room for new ones.
        carried = tuple(
            each.strings[each.values > 1e-8][: int(0.6 * size)]
            for each, size in zip(guide, plan.sampled_sizes, strict=True)
        )


def solve_batch(wanted: Wanted, strings: Strings, starts: Sequence[Root]) -> Stage:
    """The lowest roots among some strings, as a job that any worker can do."""
    with single_threaded_blas():
        subspace, tolerance = wanted.space.subspace(strings), wanted.tolerance()
        roots = lowest_roots(wanted, subspace, starts, tolerance, is_thorough=wanted.is_small)
    return Stage(strings, roots, wanted.among(roots)[: wanted.k])


def _drawn(
    plan: Plan, pools: Sequence[Scores], carried: Strings, rng: np.random.Generator
) -> list[Strings]:
    """Each batch's strings: the carried ones, and others drawn by their counts."""
    lists = list(zip(pools, carried, plan.sampled_sizes, strict=True))
    all_fit = all(len(np.union1d(pool.strings, kept)) <= size for pool, kept, size in lists)
    return [
        tuple(
            filled_up(kept, pool.strings[np.argsort(rng.exponential(1 / pool.values))], size)
            for pool, kept, size in lists
        )
        for _ in range(1 if all_fit else plan.batches)
    ]
