"""From the roots of qEOM or QSE to the states that are reported."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from qiskit_excited.core.diagnostics import Code, Diagnostic, Severity
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.estimates import SIGNIFICANCE, Estimates
from qiskit_excited.core.irreps import same_irrep
from qiskit_excited.evaluation.protocol import Ket
from qiskit_excited.fermions.space import Block
from qiskit_excited.search.task import Solution, Solutions, Task
from qiskit_excited.solvers.findings import judged_findings, until_stopped
from qiskit_excited.solvers.response.excitations import Manifold
from qiskit_excited.solvers.response.ground_state import Ground
from qiskit_excited.solvers.response.result import QEOMResult, Response, Snapshot
from qiskit_excited.solvers.response.spin import spin_doubt
from qiskit_excited.solvers.skipped_states import searched_levels
from qiskit_excited.solvers.states import spin_operator

# These methods are approximate by design. Above this variance, in hartree^2, errors pass some
# 5 millihartree.
BREAKDOWN_VARIANCE = 0.005
# As a share of the energy scale: how far off the states lie that the excitations leave mixed in.
_MIXING_GAP = 1.0
# A root may be off by this many times what the tolerated variance stands for.
_ERROR_PER_VARIANCE = 2
ROOT_MAY_BE_MISSING = Code(
    "root-may-be-missing",
    "roots were dropped or complex, so a lower state may be missing",
    Severity.UNCONVERGED,
)
_METHOD_ERROR = Code(
    "large-method-error", "its error beyond shot noise is about {error:.2g}", Severity.UNCONVERGED
)
_TAPERED = Code(
    "excitations-tapered", "tapering removes {count} excitations, and their states with them"
)
_ROOTS_LOST = Code(
    "roots-lost",
    "{found} states are reported; {dropped} roots were dropped because their norm is zero "
    "within error, and {complex} are complex",
    Severity.UNCONVERGED,
)
_TOO_FEW_ROOTS = Code(
    "too-few-roots",
    "{found} states are reported, since the excitations reach no more of this multiplicity and "
    "irrep; higher excitations, or the method adapt-vqd, would",
    Severity.UNCONVERGED,
)


class Root(NamedTuple):
    """A state whose ket is built only if it is reported.

    Attributes:
        label: Its symmetry label, relative to that of the ground state.
    """

    energy: Estimates
    label: int
    ket: Callable[[], Ket]
    diagnostic: Diagnostic | None = None

    @property
    def doubt(self) -> Diagnostic | None:  # BRIDGE
        return self.diagnostic


class Equations(NamedTuple):
    """What it takes to solve for the same roots on other measurements.

    Attributes:
        variant: That of qEOM; None for QSE.
    """

    manifold: Manifold
    variant: str | None
    tol: float


class RootRecord(NamedTuple):
    """Which root a state is: the ``rank``-th lowest of its label."""

    equations: Equations
    label: int
    rank: int


def ranked(roots: Sequence[Root]) -> Iterator[tuple[Root, int]]:
    """The roots from the lowest, each with its rank among those of its label."""
    counts: Counter[int] = Counter()
    for root in sorted(roots, key=lambda root: float(root.energy.values)):
        yield root, counts[root.label]
        counts[root.label] += 1


def reported_roots(
    task: Task,
    ground: Ground,
    equations: Equations,
    roots: Sequence[Root],
    response: Response,
    *notes: Diagnostic,
) -> Iterator[Snapshot]:
    """Yield the lowest roots that fit the task's selection. ``notes`` go to the user."""
    manifold = equations.manifold
    if ground.solution is not None:  # building kets takes jobs, and the gaps are paid for already
        yield Snapshot(
            task, (replace(ground.solution, ket=manifold.ground),), response, ground.raw_result
        )
    k = task.selection.k
    solutions = tuple(islice(_selected(task, ground, equations, roots), k))
    if not solutions:
        raise InputError("the excitations reach no state of this multiplicity and irrep")
    lost = _warnings_of_lost_roots(response, manifold, len(solutions), k)
    yield Snapshot(task, solutions, response, ground.raw_result, (*notes, *lost))


def response_result(progress: Iterator[Snapshot]) -> QEOMResult:
    """Run the main loop of qEOM or QSE. The energies are its roots, and are not measured again.

    A stop keeps the last snapshot. The states are sorted, and flagged if their variance is known
    and above the tolerance.
    """
    last, stopped = until_stopped(progress)
    task = last.task
    findings = judged_findings(
        task,
        last.solutions,
        stopped,
        variances=partial(task.variances, final=True),
        remeasure=partial(_with_method_errors, task),
        levels=searched_levels,
    )
    findings = replace(findings, diagnostics=last.diagnostics)
    return QEOMResult(findings, last.response, last.ground_raw_result)


def _with_method_errors(task: Task, solutions: Solutions, variances: Estimates | None) -> Solutions:
    """Estimate each root's distance from the eigenvalue, without what shot noise accounts for::

        |E - <H>| + variance / gap

    A root ``E`` is not the energy ``<H>`` of its state, and that state is no eigenstate. The second
    term is second-order perturbation theory, for a typical gap to the states that are mixed in.
    """
    if variances is None:
        return solutions

    def significant(estimates: Estimates) -> np.ndarray:
        return np.maximum(np.abs(estimates.values) - SIGNIFICANCE * estimates.stds, 0)

    roots = np.stack([solution.energy.rows for solution in solutions], axis=-1)
    energies = task.energies([solution.ket for solution in solutions], final=True)
    errors = significant(Estimates(roots - energies.rows))
    errors += significant(variances) / (_MIXING_GAP * task.energy_scale)
    limit = _ERROR_PER_VARIANCE * task.tolerance / (_MIXING_GAP * task.energy_scale)
    is_eigenstate = significant(variances) <= task.tolerance  # the others get their own diagnostic

    def judged(solution: Solution[Any], error: float, is_eigenstate: bool) -> Solution[Any]:
        is_far = is_eigenstate and error > limit
        diagnostic = _METHOD_ERROR(error=error) if is_far else None
        return replace(solution, method_error=error, diagnostic=solution.diagnostic or diagnostic)

    return tuple(map(judged, solutions, errors.tolist(), is_eigenstate))


def _selected(
    task: Task, ground: Ground, equations: Equations, roots: Sequence[Root]
) -> Iterator[Solution[RootRecord]]:
    _, multiplicity, irrep = task.selection
    system, manifold = task.system, equations.manifold
    if irrep is not None and manifold.ground_label is None:
        raise InputError("irrep cannot be chosen: the ground state has no definite symmetry")
    spin = [spin_operator(system, task.encoding)] if multiplicity and task.encoding else []
    for root, rank in ranked(roots):
        block = None
        if manifold.ground_label is not None:
            label = root.label ^ manifold.ground_label  # the product of the two irreps
            block = Block(dimension=1, num_basis_states=1, starts=(), label=label)
            if irrep and system and not same_irrep(system.irrep(block.label), irrep):
                continue
        ket = root.ket()
        if multiplicity and spin:
            s_squared = task.evaluator.expectations([ket], spin, final=True).values[0, 0].real
            if abs(np.sqrt(max(1 + 4 * s_squared, 0)) - multiplicity) > 1:
                continue  # possible multiplicities lie 2 apart, so another one is nearer
        diagnostic = ground.diagnostic or root.diagnostic
        if not diagnostic and (manifold.is_open_shell or task.is_simulated):
            diagnostic = spin_doubt(task, ket)
        record = RootRecord(equations, root.label, rank)
        yield Solution(
            ket, root.energy, record, diagnostic, block, num_electrons=ground.num_electrons
        )


def _warnings_of_lost_roots(
    response: Response, manifold: Manifold, found: int, k: int | None
) -> Iterator[Diagnostic]:
    if manifold.num_removed:
        yield _TAPERED(count=manifold.num_removed)
    if response.num_dropped or len(response.complex_roots):
        yield _ROOTS_LOST(
            found=found, dropped=response.num_dropped, complex=len(response.complex_roots)
        )
    elif found < (k or 0):
        yield _TOO_FEW_ROOTS(found=found)
