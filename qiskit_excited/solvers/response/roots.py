"""From the roots of qEOM or QSE to the states that are reported, and their result."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any, ClassVar, NamedTuple

import numpy as np
from qiskit.quantum_info.operators.base_operator import BaseOperator

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.core.diagnostics import Code, Diagnostic, Severity
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.estimates import SIGNIFICANCE, Estimates
from qiskit_excited.core.orbitals import same_irrep
from qiskit_excited.evaluation.protocol import Evaluator, Ket
from qiskit_excited.fermions.space import Block
from qiskit_excited.numerics.generalized_eigh import Roots
from qiskit_excited.search.symmetry import with_electrons_counted
from qiskit_excited.search.task import Solution, Solutions, Task
from qiskit_excited.solvers.checks import checked_output, until_stopped
from qiskit_excited.solvers.response.excitations import Manifold
from qiskit_excited.solvers.response.ground_state import Ground
from qiskit_excited.solvers.result import ExcitedStatesResult, SolverOutput, states_of
from qiskit_excited.solvers.states import spin_operator

_SPIN_CONTAMINATED = Code(
    "mixed-spin-root", "it mixes total spins (S^2 = {s_squared:.2f})", Severity.UNCONVERGED
)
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


@dataclass(frozen=True)
class Response:
    """All the roots, and the matrices behind them.

    Attributes:
        gaps: Every excitation energy, ascending.
        matrix: Each entry's value and standard error, stacked.
        metric: The same.
        vectors: One column for each gap.
    """

    gaps: Estimates
    matrix: np.ndarray
    metric: np.ndarray
    vectors: np.ndarray
    complex_roots: np.ndarray
    num_dropped: int


class Snapshot(NamedTuple):
    """What qEOM or QSE has found so far, and would report if it were stopped now.

    Attributes:
        task: The task on the qubits that the solutions lie on.
        ground_raw_result: What the optimiser or the user's ground-state solver returned.
    """

    task: Task
    solutions: Solutions
    response: Response | None = None
    ground_raw_result: object = None
    diagnostics: tuple[Diagnostic, ...] = ()


def assembled(
    size: int, parts: Sequence[tuple[list[int], Estimates, Roots]], num_rows: int
) -> Response:
    """The whole problem from its blocks: each one's indices, pair of matrices, and roots."""
    matrices = np.zeros((2, 2, size, size), dtype=complex)
    gaps, vectors = [np.zeros((num_rows, 0))], [np.zeros((size, 0))]
    for indices, pair, found in parts:
        matrices[:, :, np.array(indices)[:, None], indices] = np.stack(
            (pair.values, pair.stds), axis=1
        )
        gaps.append(found.values.rows)
        vectors.append(np.zeros((size, len(found.vectors)), dtype=complex))
        vectors[-1][indices] = found.vectors.T
    rows = np.hstack(gaps)
    order = np.argsort(rows[0], kind="stable")
    matrix, metric = np.real_if_close(matrices, tol=1e4)  # imaginary parts up to 2e-12
    return Response(
        Estimates(rows[:, order]),
        matrix,
        metric,
        np.real_if_close(np.hstack(vectors)[:, order]),
        np.concatenate([np.zeros(0), *(found.complex_roots for _, _, found in parts)]),
        sum(found.num_dropped for _, _, found in parts),
    )


def with_pure_spins(
    task: Task,
    manifold: Manifold,
    roots: Roots,
    matrix_of: Callable[[Evaluator, PauliSum], np.ndarray],
) -> Roots:
    """Diagonalise ``S^2`` among a block's roots, and then the energy within each spin.

    The excitations of a correlated open shell are not quite closed under spin, so roots of two
    spins mix wherever they lie close. This is classical work, on the simulated circuits.
    ``matrix_of`` gives the method's matrix with another operator in place of ``H - E_0``.
    """
    spans_all = task.system and task.system.num_determinants == len(manifold.operators) + 1
    is_needed = manifold.is_open_shell and not spans_all
    simulated = task.simulated([manifold.ground]) if is_needed else None
    if simulated is None or task.encoding is None or len(roots.vectors) < 2:
        return roots
    spin, evaluator = spin_operator(task.system, task.encoding), simulated.evaluator
    own = float(evaluator.expectations([manifold.ground], [spin]).values[0, 0].real)
    among = roots.vectors.conj() @ matrix_of(evaluator, spin - own) @ roots.vectors.T
    offsets, directions = np.linalg.eigh(np.real_if_close(among))
    spins = _nearest_spins(task, own + offsets)
    parts = (directions[:, spins == each] for each in np.unique(spins))
    energies = roots.values.values
    mixing = np.hstack([p @ np.linalg.eigh(p.conj().T * energies @ p).eigenvectors for p in parts])
    mixing = mixing[:, np.argsort(energies @ np.abs(mixing) ** 2, kind="stable")]
    values = Estimates(roots.values.rows @ np.abs(mixing) ** 2)
    return roots._replace(values=values, vectors=mixing.T @ roots.vectors)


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
    lost = _lost_roots(response, manifold, len(solutions), k)
    yield Snapshot(task, solutions, response, ground.raw_result, (*notes, *lost))


def response_result(progress: Iterator[Snapshot]) -> QEOMResult:
    """Run the main loop of qEOM or QSE. The energies are its roots, and are not measured again.

    A stop keeps the last snapshot. The states are sorted, and flagged if their variance is known
    and above the tolerance.
    """
    last, stopped = until_stopped(progress)
    task = last.task

    def remeasure(solutions: Solutions, variances: Estimates | None) -> Solutions:
        return with_electrons_counted(task, _with_method_errors(task, solutions, variances))

    output = checked_output(task, last.solutions, stopped, remeasure)
    output = replace(output, diagnostics=last.diagnostics)
    return QEOMResult(output, last.response, last.ground_raw_result)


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
    errors += significant(variances) / task.energy_scale
    limit = 2 * task.tolerance / task.energy_scale  # twice what that variance stands for
    is_eigenstate = significant(variances) <= task.tolerance  # the others get their own diagnostic

    def judged(solution: Solution, error: float, is_eigenstate: bool) -> Solution:
        is_far = is_eigenstate and error > limit
        diagnostic = _METHOD_ERROR(error=error) if is_far else None
        return replace(solution, method_error=error).flagged(diagnostic)

    return tuple(map(judged, solutions, errors.tolist(), is_eigenstate))


def _selected(
    task: Task, ground: Ground, equations: Equations, roots: Sequence[Root]
) -> Iterator[Solution]:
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
            diagnostic = _spin_contamination(task, ket)
        record = RootRecord(equations, root.label, rank)
        yield Solution(
            ket, root.energy, record, diagnostic, block, num_electrons=ground.num_electrons
        )


def _lost_roots(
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


def _spin_contamination(task: Task, ket: Ket) -> Diagnostic | None:
    """Why a state that should have one total spin has none."""
    system, simulated = task.system, task.simulated([ket])
    if not (system and system.has_restricted_orbitals and task.encoding and simulated):
        return None
    operators = [spin_operator(system, task.encoding), PauliSum.identity(task.encoding.num_qubits)]
    value, norm = simulated.evaluator.expectations([ket], operators).values[0].real
    spin = _nearest_spins(task, value / norm)
    stray = abs(value / norm - spin * (spin + 1)) / (2 * spin + 2)
    is_mixed = stray > task.max_stray_weight
    return _SPIN_CONTAMINATED(s_squared=float(value / norm)) if is_mixed else None


def _nearest_spins(task: Task, s_squared: np.ndarray) -> np.ndarray:
    """The total spin that is nearest to each value of ``S^2``, among those of the electrons."""
    half = sum(task.system.particles) % 2 / 2 if task.system else 0.0
    return half + np.round(np.sqrt(np.maximum(s_squared, 0) + 0.25) - 0.5 - half).clip(0)


class Elements(dict[str, tuple[complex, dict[str, float]]]):
    """The measured elements between two states, by operator. One that was not measured is NaN."""

    def __missing__(self, name: str) -> tuple[complex, dict[str, float]]:
        return np.nan, {}


class Amplitudes(dict[tuple[int, int], Elements]):
    """qiskit-nature's table of ``aux_eval_rules`` results; called, it measures an operator."""

    measure: Callable[[BaseOperator], np.ndarray]

    def __call__(self, operator: BaseOperator) -> np.ndarray:
        return self.measure(operator)


class QEOMResult(ExcitedStatesResult):
    """An `ExcitedStatesResult` of qEOM or QSE. Excited states have no circuit.

    Attributes:
        excitation_energies: Every real root, ascending, however small ``k`` is.
        excitation_energy_stds: Their standard errors, by bootstrap.
        excitation_energy_quartiles: The first and third quartile of each, with shape (2, roots).
        unmitigated_excitation_energies: The same roots without error mitigation.
        complex_roots: The roots with no real value.
        num_dropped: How many roots were dropped because their norm is zero within error.
        h_matrix: ``[[M, Q], [Q*, M*]]`` of Eq. 4; for QSE, the Hamiltonian in its subspace.
        s_matrix: ``[[V, W], [-W*, -V*]]``; for QSE, the overlaps.
        h_matrix_std: The mean standard error in each of the four blocks.
        s_matrix_std: The same.
        expansion_coefficients: A unit column for each root. For qEOM they are, as in
            qiskit-nature, the eigenvectors of minus the excitation energies.
        gamma_square: The size of each column under ``s_matrix``.
        transition_amplitudes: Call it with an operator for the matrix between the states. As a
            mapping from ``(i, j)``, it holds what ``aux_eval_rules`` asked for.
    """

    _ENERGIES: ClassVar[Mapping[str, int]] = {
        "excitation_energies": 1,
        "excitation_energy_stds": 1,
        "excitation_energy_quartiles": 1,
        "unmitigated_excitation_energies": 1,
        "complex_roots": 1,
        **{f"{block}_matrix{std}": 1 for block in "hmq" for std in ("", "_std")},
    }

    def __init__(
        self, output: SolverOutput, response: Response | None, ground_raw_result: object
    ) -> None:
        super().__init__(output)
        self._set_amplitudes({})
        if response is None:
            empty = np.zeros((2, 0, 0))
            response = Response(Estimates(np.zeros((1, 0))), empty, empty, empty[0], np.zeros(0), 0)
        gaps = response.gaps
        self.excitation_energies, self.excitation_energy_stds = gaps.values, gaps.stds
        self.excitation_energy_quartiles = np.percentile(gaps.draws, [25, 75], axis=0)
        self.unmitigated_excitation_energies = gaps.unmitigated
        self.complex_roots, self.num_dropped = response.complex_roots, response.num_dropped
        self.ground_state_raw_result = ground_raw_result
        self.h_matrix, self.h_matrix_std = response.matrix[0], _block_means(response.matrix[1])
        self.s_matrix, self.s_matrix_std = response.metric[0], _block_means(response.metric[1])
        vectors = response.vectors / np.linalg.norm(response.vectors, axis=0)
        self.expansion_coefficients = vectors
        self.gamma_square = np.abs((vectors.conj() * (self.s_matrix @ vectors)).sum(axis=0))
        half = len(self.h_matrix) // 2
        self.m_matrix, self.q_matrix = np.split(self.h_matrix[:, :half], [half])
        self.v_matrix, self.w_matrix = np.split(self.s_matrix[:, :half], [half])
        self.m_matrix_std, self.q_matrix_std = self.h_matrix_std[0]
        self.v_matrix_std, self.w_matrix_std = self.s_matrix_std[0]

    def _document(self) -> dict[str, Any]:
        document = super()._document()
        fields = document["attributes"]
        table = fields["transition_amplitudes"]
        fields["transition_amplitudes"] = {pair: dict(row) for pair, row in table.items()}
        return document

    def _restore(self, document: Mapping[str, Any]) -> None:
        super()._restore(document)
        self._set_amplitudes(document["attributes"].get("transition_amplitudes", {}))

    def _set_amplitudes(self, rows: Mapping[tuple[int, int], Elements]) -> None:
        table = Amplitudes({pair: Elements(row) for pair, row in rows.items()})
        table.measure = super().transition_amplitudes
        self.transition_amplitudes = table  # type: ignore[method-assign]

    @cached_property
    def irreps(self) -> list[str | None]:
        """Each state's irrep, where the problem and the ground state have one."""
        return [summary.irrep for summary in states_of(self).summaries]

    def s_squared(self) -> np.ndarray:
        """Measure ``<S^2>`` on each state of a molecule."""
        states = states_of(self)
        return states.expectations([states.spin_squared]).values[:, 0].real


def _block_means(stds: np.ndarray) -> np.ndarray:
    halves = [np.array_split(half, 2, axis=1) for half in np.array_split(stds.real, 2)]
    return np.array([[part.mean() if part.size else 0.0 for part in row] for row in halves])
