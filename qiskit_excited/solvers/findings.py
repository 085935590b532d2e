"""From a method's solutions to what it reports: survive a stop, measure afresh, and flag."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from qiskit_excited.core.diagnostics import Code, Severity
from qiskit_excited.core.errors import STOPS, stop_reason
from qiskit_excited.core.estimates import SIGNIFICANCE, Estimates
from qiskit_excited.core.progress import report_search, search_stage
from qiskit_excited.evaluation.protocol import Ket
from qiskit_excited.search.holding import (
    known_electrons,
    with_blocks_checked,
    with_electrons_counted,
)
from qiskit_excited.search.optimization_error import with_optimization_errors
from qiskit_excited.search.task import Solutions, Task
from qiskit_excited.solvers.noise_doubts import noise_doubts
from qiskit_excited.solvers.repeated_states import with_repeats_flagged
from qiskit_excited.solvers.result import Findings
from qiskit_excited.solvers.skipped_states import Levels, searched_levels, with_ranks_checked
from qiskit_excited.solvers.states import KetStates, StateSummary
from qiskit_excited.solvers.yields import checked_yields

T = TypeVar("T")
Variances = Callable[[Sequence[Ket]], Estimates | None]
Remeasure = Callable[[Solutions, Estimates | None], Solutions]
_HIGH_VARIANCE = Code(
    "high-variance",
    "it is no eigenstate: its energy variance, {variance:.2g}, exceeds {limit:.2g}{remedy}",
    Severity.UNCONVERGED,
)
_INDEX_SHIFTED = Code(
    "index-shifted",
    "root {root} is spurious, so higher indices may be shifted",
    Severity.UNCONVERGED,
)
_TOO_FEW_STATES = Code(
    "too-few-states",
    "the method gave only {found} of {k} states, and a lower one may be missing",
    Severity.UNCONVERGED,
)


def findings_of(
    task: Task,
    progress: Iterator[Solutions],
    k: int,
    *,
    variances: Variances | None = None,
    variance_limit: float | None = None,
    levels: Levels = searched_levels,
) -> Findings:
    """Run a method's main loop, which yields a tuple of all its states each time it has more.

    The k lowest of its last yield are measured afresh, since the lowest value that an optimiser
    saw is biased by noise. Fewer than k give a warning. The other arguments are those of
    `judged_findings`.
    """

    def followed() -> Iterator[Solutions]:
        for solutions in checked_yields(progress):
            task.progress.step = len(solutions) + 1
            report_search(*search_stage(len(solutions), k))
            yield solutions

    solutions, stopped = until_stopped(followed())
    task.keep(solutions)
    lowest = _lowest(solutions, k, task.degeneracy_tolerance)
    findings = judged_findings(
        task,
        # A count that the method has set would pass for a check of electrons, spin and irrep.
        tuple(replace(solution, num_electrons=None) for solution in lowest),
        stopped,
        variances=variances or (lambda kets: task.variances(kets, final=True)),
        variance_limit=variance_limit,
        remeasure=partial(_remeasured, task),
        levels=levels,
        vetted=lambda each: with_repeats_flagged(task, with_blocks_checked(task, each)),
        remedy=_remedy(task),
    )
    if len(lowest) == k or findings.stopped:
        return findings
    return replace(findings, diagnostics=(_TOO_FEW_STATES(found=len(lowest), k=k),))


def until_stopped(progress: Iterator[T]) -> tuple[T, str | None]:
    """The last item, and the reason if Ctrl-C or a shot budget came before the end.

    A stop before the first item is raised again, since there is nothing to report.
    """
    latest: list[T] = []
    try:
        for item in progress:
            latest = [item]
    except STOPS as stop:
        if not latest:
            raise
        return latest[0], stop_reason(stop)
    return latest[0], None


def judged_findings(
    task: Task,
    solutions: Solutions,
    stopped: str | None,
    *,
    variances: Variances,
    remeasure: Remeasure,
    levels: Levels,
    variance_limit: float | None = None,
    vetted: Callable[[Solutions], Solutions] = tuple,
    remedy: str = "",
) -> Findings:
    """Make the last measurements, sort the states, and flag each that fails a check.

    Args:
        task: The call of the solver.
        solutions: The states to report.
        stopped: Why the method ended early, or None.
        variances: Measures the variances. If it gives None, they are simulated, and not reported.
        remeasure: Gives the solutions their final energies and errors, knowing the variances.
        levels: Gives upper bounds on the lowest eigenvalues, which show a skipped state.
        variance_limit: The variance above which a state is flagged; by default the tolerance.
        vetted: Makes further checks, once the electrons are counted.
        remedy: Ends the diagnostic about a state whose variance is too large.
    """
    report_search("Measuring the states")
    measured, judged, bounds = None, None, np.zeros(0)
    if not stopped or task.strategy.measures_after_stop:
        try:
            judged = measured = variances(kets := [solution.ket for solution in solutions])
            if measured is None and (simulated := task.simulated(kets)):
                judged = simulated.variances(kets)
            solutions = remeasure(solutions, measured)
            solutions = vetted(with_electrons_counted(task, solutions))
            bounds = bounds if stopped else levels(task)  # a stop has its own warning
        except STOPS as stop:
            stopped = stop_reason(stop)
    if judged is not None:
        solutions = _flagged(solutions, judged, variance_limit or task.tolerance, remedy)
    order = np.argsort([solution.eigenvalue for solution in solutions], kind="stable")
    known = np.full(len(order), np.inf) if judged is None else judged.values[order].clip(0)
    solutions = with_ranks_checked(task, tuple(solutions[i] for i in order), known, bounds)
    solutions = _with_displaced_flagged(solutions)
    energies = Estimates(np.stack([solution.energy.rows for solution in solutions], axis=-1))
    solutions = tuple(
        replace(solution, diagnostic=solution.diagnostic or diagnostic)
        for solution, diagnostic in zip(solutions, noise_doubts(task, energies), strict=True)
    )
    summaries = [
        StateSummary(
            solution.block.multiplicity if solution.block else None,
            task.system.irrep(solution.block.label) if solution.block and task.system else None,
            None if measured is None else max(float(measured.values[i]), 0.0),
            solution.diagnostic,
            checked=judged is not None and solution.can_be_checked,
            num_electrons=known_electrons(task, solution),
            method_error=solution.method_error,
            has_bias=task.strategy.estimates_bias and not stopped,
            circuit=solution.circuit,
            history=solution.history,
        )
        for i, solution in zip(order, solutions, strict=True)
    ]
    states = KetStates(
        task,
        [solution.ket for solution in solutions],
        energies,
        summaries,
        can_measure=not stopped or task.strategy.measures_after_stop,
    )
    return Findings(states, stopped, task.progress.num_evaluations, solutions, k=task.selection.k)


def _remeasured(task: Task, solutions: Solutions, variances: Estimates | None) -> Solutions:
    fresh = task.energies([solution.ket for solution in solutions], final=True)
    solutions = tuple(replace(each, energy=fresh[i]) for i, each in enumerate(solutions))
    # Where the variances were too dear to measure, so are the gradients.
    return solutions if variances is None else with_optimization_errors(task, solutions)


def _remedy(task: Task) -> str:
    """What a user can do about an ansatz of their own that has reached no eigenstate."""
    if task.ansatz is None:
        return ""
    return task.strategy.select(
        exact="; try a deeper ansatz or another optimiser",
        sampled="; try more shots, a deeper ansatz or another optimiser",
    )


def _flagged(solutions: Solutions, variances: Estimates, limit: float, remedy: str) -> Solutions:
    is_large = variances.values > limit + SIGNIFICANCE * variances.stds
    return tuple(
        replace(
            solution,
            diagnostic=_HIGH_VARIANCE(variance=float(variance), limit=float(limit), remedy=remedy),
        )
        if large and not solution.diagnostic
        else solution
        for solution, variance, large in zip(solutions, variances.values, is_large, strict=True)
    )


def _with_displaced_flagged(solutions: Solutions) -> Solutions:
    """An intruder takes a place among the sorted states, and moves those above it up by one."""
    first = next((i for i, each in enumerate(solutions) if each.is_spurious), len(solutions))
    diagnostic = _INDEX_SHIFTED(root=first)
    return tuple(
        replace(each, diagnostic=diagnostic) if index > first and not each.diagnostic else each
        for index, each in enumerate(solutions)
    )


def _lowest(solutions: Solutions, k: int, degeneracy_tolerance: float) -> Solutions:
    """The k lowest. Where k cuts a level, symmetry labels decide, so every run cuts it alike."""
    ordered = sorted(solutions, key=lambda solution: solution.eigenvalue)
    if len(ordered) <= k:
        return tuple(ordered)
    cut = ordered[k - 1].eigenvalue
    level = [s for s in ordered if abs(s.eigenvalue - cut) <= degeneracy_tolerance]
    level.sort(key=lambda solution: solution.block.label if solution.block else 0)
    return (*(s for s in ordered if s.eigenvalue < cut - degeneracy_tolerance), *level)[:k]
