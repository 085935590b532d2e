"""The projected Hamiltonian (Jouzdani, Bringuier and Kostuk, arXiv:1908.05238)."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar, Literal, NamedTuple, cast, get_args

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2
from qiskit.quantum_info import SparsePauliOp

from qiskit_excited.circuits.checks import check_numbers
from qiskit_excited.circuits.paulis import (
    POWERS_OF_I,
    PauliSum,
    as_sparse_pauli_op,
    distinct_strings,
)
from qiskit_excited.circuits.program import Program, State
from qiskit_excited.core.checks import check_choice, check_number
from qiskit_excited.core.diagnostics import Code, Severity
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.evaluation.protocol import Cost, Evaluator, Ket
from qiskit_excited.numerics.restarts import Bounds, random_point
from qiskit_excited.search.ansatz import BlockAnsatz, bounds_of
from qiskit_excited.search.deflation import Deflation, spin_terms
from qiskit_excited.search.driver import Attempt, Target, search
from qiskit_excited.search.optimization import (
    ansatz_attempt,
    optimize_state,
)
from qiskit_excited.search.optimizers import OptimizerLike
from qiskit_excited.search.starts import best_starts
from qiskit_excited.search.symmetry import with_symmetry_penalty
from qiskit_excited.search.task import (
    MAX_STRAY_WEIGHT,
    Callback,
    Progress,
    Solution,
    Solutions,
    Task,
)
from qiskit_excited.solvers.base import AnsatzSolver
from qiskit_excited.solvers.checks import collect_states, default_method_levels, searched_levels
from qiskit_excited.solvers.result import CircuitsResult, SolverOutput
from qiskit_excited.solvers.vqd import deflated_cost

Projection = Literal["covariant", "diagonal", "full"]

# Strings that miss less than this of a projector hold it exactly.
_EXACT_PROJECTOR = 1e-6

_CANNOT_DETECT = Code(
    "skips-undetectable",
    "the Pauli strings hold only part of a found state's projector, and a skipped state cannot "
    "be detected at this size, so the excited states are unchecked; projection='full' skips "
    "none",
    Severity.UNCONVERGED,
)
_BREAKDOWN = Code("covariance-breakdown", "covariance breaks down: {sign}", Severity.UNCONVERGED)


def truncated_projector(evaluator: Evaluator, state: State, strings: PauliSum) -> PauliSum:
    """Eq. 4 and 7: a state's projector, cut down to the Pauli strings ``h_j``::

        P = sum_j f_j h_j,    f_j = <psi|h_j|psi> / 2^n

    The paper leaves out the factor ``1 / 2^n``.
    """
    coeffs = strings.coeffs * evaluator.strings(state, strings) / 2**strings.num_qubits
    return PauliSum.of(strings.num_qubits, strings.x, strings.z, coeffs)


def projected_hamiltonian(
    hamiltonian: PauliSum, projectors: Sequence[PauliSum], shifted_energies: np.ndarray
) -> PauliSum:
    """Eq. 3 and 6, applied for each found state, whose ground state is the next state::

        H[i + 1] = H[i] - E[i] P[i]

    ``E[i]`` is a found state's energy plus the shift, so that state moves up to minus the shift.
    """
    if not projectors:
        return hamiltonian
    parts = zip(projectors, shifted_energies, strict=True)
    return PauliSum.total([hamiltonian, *(projector * -energy for projector, energy in parts)])


class _Record(NamedTuple):
    """A state's effective energy less its true one, and the shift under which it was found."""

    lift: float
    shift: float | None


class ProjectedResult(CircuitsResult):
    """An `ExcitedStatesResult` whose ``eigenvalues`` are the states' true energies.

    Attributes:
        effective_eigenvalues: Each state's energy under its effective Hamiltonian, with the shift
            taken off. It equals the true one while covariance holds.
        shift: The constant that was added to the operator; None after a search by blocks.
    """

    _ENERGIES: ClassVar[Mapping[str, int]] = {"effective_eigenvalues": 1, "shift": 1}

    def __init__(self, output: SolverOutput) -> None:
        super().__init__(output)
        records = [cast(_Record, solution.record) for solution in output.solutions]
        self.effective_eigenvalues = self.eigenvalues + [record.lift for record in records]
        self.shift = records[-1].shift


class ProjectedVQE(AnsatzSolver):
    """Finds each state as the ground state of ``H - E P``, with ``P`` the last state's projector.

    ``P`` is ``sum_j <h_j> h_j / 2^n`` over a chosen set of Pauli strings, so the method needs no
    overlap circuit. By default ``P`` is exact. Where a smaller set cannot hold it, the state and
    all later ones are flagged. Such a set may also hide a state, which a second, simulated search
    detects.

    Args:
        estimator: Any V2 estimator.
        ansatz: A parameterised circuit.
        optimizer: An optimiser, a function like SciPy's ``minimize``, or None for our own.
        k: How many states to find.
        projection: The strings: ``"full"``, all; ``"covariant"``, the operator's own (Eq. 5-7);
            ``"diagonal"``, those and all of I and Z (up to 16 qubits). Beyond 8 qubits the sum of
            all strings is measured at once, as an overlap with one ancilla. To add a string, list
            it in the operator with a coefficient of 0.
        shift: Added to the operator to bring the wanted states below 0, where found states go.
            By default a few are tried, until the states come in order (section S4).
        initial_point: One start, or one for each state. By default, random.
        restarts: Further runs for each state, of which the best is kept.
        apply_layout: As for `VQD`.
        tolerance: The variance above which a state is flagged.
        seed: Makes the run repeatable.
        callback: Called as ``callback(count, point, cost, metadata, step)``, ``step`` from 1.

    Returns:
        From `compute_eigenvalues`, a `ProjectedResult`.

    Raises:
        InputError: From `compute_eigenvalues`, if the operator or a setting cannot be used.

    Example:
        >>> from qiskit.circuit.library import real_amplitudes
        >>> from qiskit.quantum_info import SparsePauliOp
        >>> solver = ProjectedVQE(None, real_amplitudes(2), None, k=3, seed=1)
        >>> solver.compute_eigenvalues(SparsePauliOp(["ZZ", "XI", "IX"])).eigenvalues.round(3)
        array([-2.236, -1.   ,  1.   ])
    """

    def __init__(
        self,
        estimator: BaseEstimatorV2 | None,
        ansatz: QuantumCircuit,
        optimizer: OptimizerLike | None,
        *,
        k: int = 2,
        projection: Projection = "full",
        shift: float | None = None,
        initial_point: ArrayLike | None = None,
        restarts: int | None = None,
        apply_layout: bool | None = None,
        tolerance: float | None = None,
        seed: int | None = None,
        callback: Callback | None = None,
    ) -> None:
        shared = {"k": k, "tolerance": tolerance, "seed": seed, "callback": callback}
        super().__init__(
            estimator, ansatz, optimizer, initial_point, restarts, apply_layout, **shared
        )
        self.projection, self.shift = projection, shift

    def _solve(self, task: Task) -> ProjectedResult:
        check_choice("projection", self.projection, get_args(Projection))
        projectors_of = _Projectors(task.evaluator, _projection_strings(task, self.projection))
        if task.ansatz is None:
            ansatz = self._named_ansatz(task, restarts=self.restarts, shift=self.shift)
            progress = self._search_blocks(task, ansatz, projectors_of)
            dimension = ansatz.space.dimension
        else:
            progress = self._project(
                with_symmetry_penalty(task, [task.ansatz]), task.ansatz, projectors_of
            )
            dimension = 2**task.ansatz.num_logical
        bounds: list[np.ndarray] = []

        def with_skips_checked() -> Iterator[Solutions]:
            for solutions in progress:
                yield solutions
            if self.projection == "full" or projectors_of.are_exact or self.k in (1, dimension):
                return
            levels = self._levels_by_other_means(task, solutions)
            if levels is not None:
                bounds.append(levels)
            if levels is None or len(levels) < self.k:
                lowest = min(solutions, key=lambda solution: solution.eigenvalue)
                yield tuple(replace(s, can_be_checked=s is lowest) for s in solutions)

        output = collect_states(
            task,
            with_skips_checked(),
            self.k,
            variances=partial(self._variances, task, final=True),
            levels=lambda task: bounds[0] if bounds else searched_levels(task),
        )
        if any(
            not (s.can_be_checked or t.diagnostic)
            for s, t in zip(output.solutions, output.states.summaries, strict=True)
        ):
            output = replace(output, diagnostics=(*output.diagnostics, _CANNOT_DETECT()))
        return ProjectedResult(output)

    def _variances(
        self, task: Task, kets: Sequence[Ket], *, final: bool = False
    ) -> Estimates | None:
        """``H^2`` has further strings, and only the full projection measures those anyway."""
        is_measured = task.is_simulated or self.projection == "full"
        return task.variances(kets, final=final) if is_measured else None

    def _levels_by_other_means(self, task: Task, solutions: Solutions) -> np.ndarray | None:
        """A truncated projector may lift other states too, unseen. These bounds would show it."""
        if (simulated := task.simulated([each.ket for each in solutions])) is None:
            return None
        levels, ansatz = default_method_levels(simulated), task.ansatz
        if levels is not None or ansatz is None:
            return levels
        bounds = bounds_of(self._ansatz)
        return _deflated_levels(
            with_symmetry_penalty(simulated, [ansatz]), ansatz, bounds, solutions
        )

    def _project(
        self, task: Task, ansatz: Program, projectors_of: _Projectors
    ) -> Iterator[Solutions]:
        """The paper's algorithm, for one shift after another until covariance holds throughout."""
        shifts = []
        if self.shift is not None:
            shifts = [check_number("shift", check_numbers("shift", self.shift)[()])]
        find = self._state_finder(
            task, ansatz, partial(_cost, task), partial(self._variances, task)
        )

        def next_state(found: Solutions, shift: float) -> Solution:
            deflation = Deflation.up_to(found, -shift)
            deflation = replace(deflation, projectors=projectors_of(found), has_fixed_betas=True)
            solution, _ = find(deflation, self.optimizer)
            return _with_covariance_checked(task, solution, deflation, shift)

        ground = next_state((), 0.0)
        # Found states go this many energy scales above the ground state, the likeliest tried first.
        lifts = 2.0, 4.0, 1.0, 8.0, 0.5, 16.0, 64.0
        shifts = shifts or [-(ground.eigenvalue + task.energy_scale * lift) for lift in lifts]
        outcomes = []
        for shift in shifts:
            found: Solutions = (replace(ground, record=_Record(0.0, shift)),)
            yield found
            while len(found) < self.k:
                found = (*found, next_state(found, shift))
                yield found
            outcomes.append(found)
            if not found[-1].diagnostic:
                break
        yield min(outcomes, key=_extent_of_breakdown)

    def _search_blocks(
        self, task: Task, ansatz: BlockAnsatz, projectors_of: _Projectors
    ) -> Iterator[Solutions]:
        """The same within each symmetry block of a molecule, where the starts give the shift."""
        cost_of, review = partial(_cost, task), partial(_with_covariance_checked, task)

        def overlaps(solution: Solution, states: Sequence[State]) -> np.ndarray:
            if projector := projectors_of([solution]):
                return task.evaluator.expectations(states, projector).values[:, 0].real
            return task.evaluator.overlaps(solution.state, states).values

        def begin(target: Target) -> Iterator[Attempt]:
            for start in best_starts(task, target, overlaps):
                projectors = projectors_of(target.found)
                deflation = replace(Deflation.for_start(task, target, start), projectors=projectors)
                yield ansatz_attempt(
                    task, ansatz, target, start, deflation, cost_of, self.optimizer, review
                )

        return search(task, ansatz.space, self.k, begin)


class _Projectors:
    """Gives the states' truncated projectors, each measured only once; none without strings."""

    def __init__(self, evaluator: Evaluator, strings: PauliSum | None) -> None:
        self._evaluator, self._strings = evaluator, strings
        self._measured: dict[State, PauliSum] = {}

    def __call__(self, found: Sequence[Solution]) -> list[PauliSum]:
        if self._strings is None:
            return []
        for state in (each.state for each in found if each.state not in self._measured):
            self._measured[state] = truncated_projector(self._evaluator, state, self._strings)
        return [self._measured[each.state] for each in found]

    @property
    def are_exact(self) -> bool:
        return all(abs(_missed_share(each)) < _EXACT_PROJECTOR for each in self._measured.values())


def _missed_share(projector: PauliSum) -> float:
    return 1 - float(np.linalg.norm(projector.coeffs) ** 2 * 2**projector.num_qubits)


def _deflated_levels(task: Task, ansatz: Program, bounds: Bounds, found: Solutions) -> np.ndarray:
    """The found energies, and that of the lowest state that the ansatz has orthogonal to them."""
    energies = [solution.eigenvalue for solution in found]
    deflation = Deflation.up_to(found, max(energies) + task.energy_scale)
    other, _ = optimize_state(
        replace(task, progress=Progress()),
        ansatz,
        replace(deflation, has_fixed_betas=True),
        lambda each: deflated_cost(task.hamiltonian, each.states, each.betas),
        None,
        random_point(bounds, task.rng),
        bounds,
        restarts=2,  # one start may end in a local minimum above a skipped state
        is_start_given=False,
        variances=task.variances,
    )
    return np.sort(np.array([*energies, other.cost]))


def _cost(task: Task, deflation: Deflation) -> Cost:
    if not deflation.projectors:
        return deflated_cost(task.hamiltonian, deflation.states, deflation.betas, deflation.spin)
    effective = projected_hamiltonian(task.hamiltonian, deflation.projectors, -deflation.betas)
    return Cost.linear([(1.0, effective), *spin_terms(deflation.spin)])


def _projection_strings(task: Task, projection: Projection) -> PauliSum | None:
    """The strings that projectors are cut down to, each with coefficient 1; None for overlaps."""
    width = task.hamiltonian.num_qubits
    # These each come to 65,536 strings, which are all measured on every found state.
    if width > (limit := {"diagonal": 16, "full": 8}.get(projection, width)):
        if projection == "full":
            return None
        raise InputError(f"projection={projection!r} takes up to {limit} qubits, not {width}")
    # A string with a coefficient of 0 is one of the operator's too, so read them as given.
    given = as_sparse_pauli_op(task.given_operator, "operator").paulis
    own = task.read_operator(SparsePauliOp(given), "operator")
    masks = np.arange(1 if projection == "covariant" else 2**width, dtype=np.uint64)
    x, z = np.meshgrid(masks if projection == "full" else masks[:1], masks)
    x, z, _ = distinct_strings(np.append(x, own.x), np.append(z, own.z))
    return PauliSum(width, x, z, POWERS_OF_I[np.bitwise_count(x & z) % 4])


def _with_covariance_checked(
    task: Task, solution: Solution, deflation: Deflation, shift: float | None = None
) -> Solution:
    """The solution, flagged if covariance has broken down at it or before it."""
    found, projectors = deflation.found, deflation.projectors
    lift = noise = missed = 0.0
    if found:
        lifts = Estimates(deflation.overlaps(task, solution.state).rows @ deflation.betas)
        # One standard error more than usual, as the projector's own noise is not counted.
        lift, noise = float(lifts.values), 4 * float(lifts.stds + solution.energy.stds)
        missed = max(map(_missed_share, projectors), default=0.0)
    allowed = np.sqrt(task.tolerance) / 4 + noise
    is_out_of_order = any(earlier.eigenvalue > solution.eigenvalue + allowed for earlier in found)
    diagnostic = None
    if any(earlier.diagnostic for earlier in found):
        diagnostic = _BREAKDOWN(sign="a state found earlier is flagged")
    elif abs(lift) > allowed:
        diagnostic = _BREAKDOWN(sign=f"its effective energy is {lift:+.2g} from its true one")
    elif missed > _EXACT_PROJECTOR and is_out_of_order:
        diagnostic = _BREAKDOWN(sign="it lies below a state found before it")
    elif missed > MAX_STRAY_WEIGHT + noise / task.energy_scale:
        diagnostic = _BREAKDOWN(sign=f"the strings miss {missed:.0%} of a found projector")
    return replace(solution, record=_Record(lift, shift)).spurious(diagnostic)


def _extent_of_breakdown(solutions: Solutions) -> tuple[int, float]:
    flagged = [solution for solution in solutions if solution.diagnostic]
    return len(flagged), sum(abs(cast(_Record, each.record).lift) for each in flagged)
