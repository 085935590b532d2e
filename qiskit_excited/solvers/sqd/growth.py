"""Classical growth: add the strings that second-order perturbation theory says the states lack."""

from collections.abc import Iterator, Sequence

import numpy as np

from qiskit_excited.core.estimates import SECOND_ORDER_ERROR
from qiskit_excited.core.progress import report_stage
from qiskit_excited.solvers.sqd.plan import Plan
from qiskit_excited.solvers.sqd.roots import (
    Stage,
    Wanted,
    lowest_roots,
    roots_up_to,
    with_further_roots,
)
from qiskit_excited.solvers.sqd.subspace import Root, Strings, Subspace, filled_up, summed

# As a share of the energy scale: what a state of the samples may lack.
_FIRST_GUESS = 0.05


def grown(plan: Plan, start: Stage, max_factor: float = 1.7) -> Iterator[Stage]:
    """Yield the states of these strings and the seeds, and then of ever more strings.

    A state whose strings are lacking lies too high, and would never be given any. So the states are
    ranked with their second order, and all that may be among the ``k`` lowest are followed.

    Each step multiplies the strings by at most ``max_factor``. Less chooses better, and costs more.
    """
    wanted, space = plan.wanted, plan.wanted.space
    strings = tuple(map(filled_up, start.strings, space.split(plan.seeds), plan.sizes))
    roots, expected, rough = start.roots, _FIRST_GUESS * space.energy_scale, wanted.tolerance()
    enough = max(1e-12 * space.energy_scale, 0 if wanted.is_small else plan.aim)
    followed: list[Root] = []
    while True:
        sizes = tuple(map(len, strings))
        activity = "Control: " * plan.is_control + "Growing the subspace"
        report_stage(activity, max(sizes), max(*sizes, *plan.sizes))
        subspace = space.subspace(strings)
        if not followed or max(sizes) <= space.sizes.cheap:
            roots = _of_every_sector(wanted, subspace, roots, rough, expected)
        else:
            roots = roots_up_to(wanted, subspace, followed, roots, rough)
            if plan.is_control and sizes == plan.sizes:
                yield Stage(strings, roots, wanted.among(roots)[: wanted.k])
                return
            roots = _with_second_order(wanted, subspace, roots, expected)
        lowest = sorted(wanted.among(roots), key=Root.corrected)[: wanted.k]
        yield (stage := Stage(strings, roots, wanted.among(lowest)))

        ceiling = max((root.corrected(1) for root in lowest), default=np.inf)
        followed = [root for root in wanted.among(roots) if root.corrected(-1) <= ceiling]
        if not followed or (largest := max(root.missing for root in followed)) <= enough:
            break
        # Near the end a step aims a little beyond the goal, as if the error fell with this power.
        factor = min(max_factor, 1.1 * (largest / enough) ** (1 / 2.5))
        strings, expected = _enlarged(plan, strings, followed, factor), largest / factor
        if tuple(map(len, strings)) == sizes:
            break
    if wanted.tolerance(plan.tolerance) < rough:
        yield converged(plan, subspace, stage)


def estimated(plan: Plan, sampled: Stage) -> Stage:
    """The states of the samples' own strings, with what they lack.

    Perturbation theory cannot see a state that has no string here. So it also ranks the states
    with the seeds added, and each is taken to lack at least its distance from that of its rank.
    """
    report_stage("Estimating what is missing")
    wanted, space = plan.wanted, plan.wanted.space
    subspace, expected = space.subspace(sampled.strings), _FIRST_GUESS * space.energy_scale
    roots = lowest_roots(wanted, subspace, sampled.roots, wanted.tolerance(plan.tolerance))
    seeded = space.subspace(tuple(map(np.union1d, sampled.strings, space.split(plan.seeds))))
    others = wanted.among(_of_every_sector(wanted, seeded, roots, wanted.tolerance(), expected))
    floors = sorted(root.corrected(1) for root in others) + [np.inf] * wanted.k
    lowest = []
    for root, floor in zip(wanted.among(roots)[: wanted.k], floors, strict=False):
        found = subspace.second_order(root, expected)
        found = found._replace(energy=max(found.energy, root.energy - floor))
        lowest.append(root._replace(second_order=found))
    return Stage(sampled.strings, roots, lowest)


def converged(plan: Plan, subspace: Subspace, stage: Stage) -> Stage:
    """The same states, converged further or for a close Hamiltonian. Their second order is kept."""
    wanted, tolerance = plan.wanted, plan.wanted.tolerance(plan.tolerance)
    roots = roots_up_to(wanted, subspace, stage.lowest, stage.roots, tolerance)
    better = {
        o.sector: wanted.among(r for r in roots if r.sector == o.sector) for o in stage.lowest
    }
    lowest = [
        better[old.sector].pop(0)._replace(second_order=old.second_order)
        if better[old.sector]
        else old
        for old in stage.lowest
    ]
    others = [root for root in stage.roots if root.sector not in better]
    return Stage(stage.strings, roots + others, wanted.among(lowest))


def _of_every_sector(
    wanted: Wanted, subspace: Subspace, starts: Sequence[Root], tolerance: float, expected: float
) -> list[Root]:
    """The roots with their second order, up to where none such could bring a further one down."""
    roots = lowest_roots(wanted, subspace, starts, tolerance)
    roots = _with_second_order(wanted, subspace, roots, expected)
    if ranked := sorted(wanted.among(roots), key=Root.corrected):
        reach = float(np.median([root.missing for root in ranked])) * (1 + SECOND_ORDER_ERROR)
        ceiling = ranked[: wanted.k][-1].corrected(1) + reach
        roots = with_further_roots(wanted, subspace, roots, tolerance, ceiling)
    return _with_second_order(wanted, subspace, roots, expected)


def _with_second_order(
    wanted: Wanted, subspace: Subspace, roots: Sequence[Root], expected: float
) -> list[Root]:
    return [
        root._replace(second_order=subspace.second_order(root, expected))
        if root.second_order is None and wanted.among([root])
        else root
        for root in roots
    ]


def _enlarged(plan: Plan, strings: Strings, roots: Sequence[Root], factor: float) -> Strings:
    """The strings with those that would gain the most for all the roots together."""
    larger, by_root = [], (root.second_order.gains for root in roots if root.second_order)
    for own, limit, *gains in zip(strings, plan.sizes, *by_root, strict=True):
        size = max(round(factor * len(own)), len(own) + plan.wanted.space.sizes.step)
        size = limit if 1.15 * size > limit else size  # this saves a small last step
        best = summed(gains)
        larger.append(filled_up(own, best.strings[best.values > 0][:size], size))
    return tuple(larger)
