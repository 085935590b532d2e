"""The excited-state contracted quantum eigensolver (Smart, Welakuh and Narang, 2023)."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import count
from math import ceil
from typing import Literal, NamedTuple, get_args

import numpy as np
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit.quantum_info.operators.base_operator import BaseOperator

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import State
from qiskit_excited.circuits.rotation import Rotation
from qiskit_excited.core.checks import (
    check_choice,
    check_count,
    check_flag,
    check_number,
    check_positive,
    warn_unused,
)
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.evaluation.choice import Primitives, sampler_if_needed
from qiskit_excited.evaluation.circuits import count_two_qubit_gates
from qiskit_excited.evaluation.protocol import (
    Cost,
    Evaluator,
    Projector,
    Residuals,
    Term,
)
from qiskit_excited.fermions.space import Candidate
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.numerics.bfgs import (
    MAX_SHORTENING,
    SUFFICIENT_DECREASE,
    AnyInverseHessian,
    InverseHessian,
    LimitedInverseHessian,
)
from qiskit_excited.numerics.generalized_eigh import generalized_eigh
from qiskit_excited.search.deflation import (
    Deflation,
    Descent,
    Iterate,
    SpinPenalty,
    Step,
    deflated_attempt,
    spin_terms,
)
from qiskit_excited.search.driver import Attempt, Target, search
from qiskit_excited.search.growth import (
    energy_gradients,
    estimated_curvatures,
    fitted,
    random_gates,
    significant_gradients,
)
from qiskit_excited.search.inputs import InputState, combined
from qiskit_excited.search.spaces import growth_space, pool_tolerance, pool_variance_limit
from qiskit_excited.search.starts import best_starts, start_state
from qiskit_excited.search.task import Callback, Task
from qiskit_excited.search.warm_start import Resumed
from qiskit_excited.solvers.base import Solver
from qiskit_excited.solvers.checks import collect_states
from qiskit_excited.solvers.result import CircuitsResult, output_of
from qiskit_excited.solvers.vqd import deflated_cost

ConstraintKind = Literal["augmented", "lagrangian", "penalty", "deflation"]
QuasiNewton = Literal["l-bfgs", "bfgs"]
StartKind = Literal["csf", "determinant"]

# A state that is still stuck after this many rescues is flagged.
MAX_RESCUES = 6


def projected_cost(
    hamiltonian: PauliSum,
    found: Sequence[State],
    energies: np.ndarray,
    multipliers: np.ndarray,
    penalty: float,
    spin: SpinPenalty | None = None,
) -> Cost:
    """The projected energy, and the augmented Lagrangian that holds each overlap at zero::

        E = (<psi|H|psi> - sum_a E_a o_a) / (1 - sum_a o_a),    o_a = |<a|psi>|^2
        L = E + sum_a (lambda_a o_a + mu o_a^2 / 2)

    ``multipliers`` are the lambdas and ``penalty`` is mu. ``spin`` adds to ``H`` the penalty that
    keeps a search in its block.
    """
    terms: list[Term] = [(1.0, hamiltonian), *spin_terms(spin)]
    weights = np.array([weight for weight, _ in terms])

    def combine(values: np.ndarray) -> tuple[float, np.ndarray]:
        expectations, overlaps = np.split(values, [len(terms)])
        norm = max(1 - overlaps.sum(), 1e-6)  # finite, even wholly inside the found states
        energy = (weights @ expectations - energies @ overlaps) / norm
        value = energy + (multipliers + penalty * overlaps / 2) @ overlaps
        by_overlap = (energy - energies) / norm + multipliers + penalty * overlaps
        return float(value), np.append(weights / norm, by_overlap)

    return Cost((*(observable for _, observable in terms), *map(Projector, found)), combine)


class Residual(NamedTuple):
    """A state, the cost there, and the cost's gradient over the pool."""

    state: State
    cost: float
    measured: Residuals


def contracted_residual(
    evaluator: Evaluator, state: State, cost: Cost, rotations: Sequence[Rotation]
) -> Residual:
    """Eq. 14: the gradient of the projected energy over the two-body rotations ``exp(t A)``::

        dE/dt = (<psi|[H, A]|psi> + sum_a (E - E_a) 2 Re <psi|a><a|A|psi>) / (1 - sum_a o_a)

    with ``A = i^+ k^+ l j - h.c.``, at ``t = 0``. The constraint terms of `projected_cost` add
    their own gradients. With VQD's cost in its place this is the deflated residual of Eq. 16. The
    signs follow from the energy, since the printed ones disagree with it.
    """
    measured = evaluator.residuals(state, cost, rotations)
    return Residual(state, cost.combine(measured.values.values)[0], measured)


class CQEResult(CircuitsResult):
    """An `ExcitedStatesResult` with the cost of each state."""

    @cached_property
    def iterations(self) -> np.ndarray:
        """The quasi-Newton steps that each state took."""
        return np.array([solution.record for solution in output_of(self).solutions])

    @cached_property
    def two_qubit_gates(self) -> np.ndarray:
        """The CX and CZ gates that a primitive is sent for each state, before any routing.

        Those circuits skip work on qubits whose values are known, so these counts are lower than
        ``num_two_qubit_gates``.
        """
        programs = (solution.state.program for solution in output_of(self).solutions)
        return np.array([count_two_qubit_gates(program) for program in programs])


class CQE(Solver):
    """Drives each state's contracted, projected residual to zero by two-body rotations.

    Every step appends one first-order product of rotations, and earlier steps are not optimised
    again. A state whose residual vanishes while its variance does not is rescued, or else flagged.
    Use `from_problem` for a molecule.

    Args:
        estimator: Any V2 estimator; a `SectorEstimator` by default.
        sampler: Measures plain overlaps when the estimator is sampled too. Residuals take their
            overlaps and transition elements from the one-ancilla circuit (Eq. 18-21).
        k: How many states to find.
        constraint: What keeps a state out of the found ones. ``"lagrangian"``, ``"penalty"`` and
            ``"augmented"`` (both) add to the projected energy (Eq. 14); ``"deflation"`` is Eq. 16.
        multiplier: The weight of each squared overlap: lambda, or with deflation the least beta.
        penalty: The weight of half the square of each squared overlap: mu.
        optimizer: ``"l-bfgs"`` or ``"bfgs"``, parameterised at the present state.
        cutoff: Terms of a step below this share of its largest get no gate of their own.
        merge: Add such terms to the angle of an earlier gate of theirs, rather than drop them.
        starts: For a molecule, ``"csf"``, or ``"determinant"``, which leaves the spin free.
        prescreen: Give several starts a few steps, and go on with the best (CQE+).
        pool: As for `AdaptVQD`.
        initial_states: As for `AdaptVQD`.
        tolerance: As for `AdaptVQD`.
        max_iterations: The most steps for one state.
        seed: Makes the run repeatable.
        callback: Called as ``callback(count, angles, cost, metadata, step)``, ``step`` from 1.

    Returns:
        From `compute_eigenvalues`, a `CQEResult`.

    Raises:
        InputError: From `compute_eigenvalues`, if the operator or a setting cannot be used.

    Example:
        >>> from qiskit.quantum_info import SparsePauliOp
        >>> chain = SparsePauliOp(["ZZI", "IZZ", "XII", "IXI", "IIX"])
        >>> CQE(k=3, seed=1).compute_eigenvalues(chain).eigenvalues.round(3)
        array([-3.494, -2.604, -1.   ])
    """

    def __init__(
        self,
        estimator: BaseEstimatorV2 | None = None,
        sampler: BaseSamplerV2 | None = None,
        *,
        k: int = 2,
        constraint: ConstraintKind = "augmented",
        multiplier: float = 1.0,
        penalty: float = 1.0,
        optimizer: QuasiNewton = "l-bfgs",
        cutoff: float = 0.1,
        merge: bool = False,
        starts: StartKind = "csf",
        prescreen: bool = True,
        pool: Sequence[BaseOperator] | None = None,
        initial_states: Sequence[InputState] | None = None,
        tolerance: float | None = None,
        max_iterations: int = 1000,
        seed: int | None = None,
        callback: Callback | None = None,
    ) -> None:
        super().__init__(estimator, sampler, k=k, tolerance=tolerance, seed=seed, callback=callback)
        self.pool, self.initial_states = pool, initial_states
        self.constraint, self.multiplier, self.penalty = constraint, multiplier, penalty
        self.optimizer, self.cutoff, self.merge = optimizer, cutoff, merge
        self.starts, self.prescreen, self.max_iterations = starts, prescreen, max_iterations

    def _set_molecule(
        self, system: ElectronicSystem, multiplicity: int | None, irrep: str | None
    ) -> None:
        if check_choice("starts", self.starts, get_args(StartKind)) == "determinant":
            system = system.with_determinant_starts()
        super()._set_molecule(system, multiplicity, irrep)

    def _prepare(self, operator: BaseOperator) -> Task:
        primitives = Primitives(self.estimator, sampler_if_needed(self.estimator, self.sampler))
        # Earlier gates are never optimised again, so only tiny blocks can afford tight variances.
        tolerance = partial(pool_tolerance, self._space, tight_up_to=20)
        return self._task(operator, primitives, tolerance)

    def _solve(self, task: Task) -> CQEResult:
        self._check_options(task)
        penalised, space = growth_space(task, self._space, self.pool, self.initial_states)

        def begin(target: Target) -> Iterator[Attempt]:
            for start in best_starts(penalised, target)[: None if self.prescreen else 1]:
                deflation = Deflation.for_start(task, target, start)
                if self.constraint == "deflation":
                    extra = (self.multiplier - 1) * space.energy_scale
                    deflation = replace(deflation, betas=deflation.betas + extra)
                iteration = _Iteration(self, penalised, target, start)
                descend = iteration.fit if task.is_sampled else iteration.quasi_newton
                yield deflated_attempt(
                    penalised, target, start, deflation, descend, tolerance=task.tolerance
                )

        progress, limit = search(penalised, space, self.k, begin), pool_variance_limit(task, space)
        return CQEResult(collect_states(task, progress, self.k, variance_limit=limit))

    def _check_options(self, task: Task) -> None:
        if not 0 <= check_number("cutoff", self.cutoff) <= 1:
            raise InputError(f"cutoff must lie from 0 to 1, not {self.cutoff!r}")
        check_choice("starts", self.starts, get_args(StartKind))
        check_flag("prescreen", self.prescreen)
        check_choice("constraint", self.constraint, get_args(ConstraintKind))
        check_positive("multiplier", self.multiplier)
        check_positive("penalty", self.penalty)
        check_choice("optimizer", self.optimizer, get_args(QuasiNewton))
        check_flag("merge", self.merge)
        check_count("max_iterations", self.max_iterations)
        warn_unused(
            f"with constraint={self.constraint!r}",
            multiplier=self.multiplier != 1 and self.constraint == "penalty",
            penalty=self.penalty != 1 and self.constraint in ("lagrangian", "deflation"),
        )
        if task.is_sampled:
            reason = "on sampled values, where a fit sets each angle"
            warn_unused(reason, optimizer=self.optimizer != "l-bfgs", merge=self.merge)


class _Iteration:
    """The iteration from one start. Its counts and multipliers outlast a restart of the descent."""

    def __init__(self, settings: CQE, task: Task, target: Target, start: Candidate) -> None:
        # A state that the last solve could not converge gets few iterations and no rescue, or each
        # step of an orbital optimisation would lengthen its circuit as much as the first.
        is_stalled = isinstance(start, Resumed) and task.warm.has_failed
        self._max_iterations = ceil(settings.max_iterations / (50 if is_stalled else 1))
        self._task, self._settings, self._start = task, settings, start
        self._space, self._block = target.space, target.block
        self._scale = scale = target.space.energy_scale
        self._iterations, self._rescues = 0, MAX_RESCUES if is_stalled else 0
        multiplier = 0.0 if settings.constraint == "penalty" else settings.multiplier
        self._multipliers = np.full(len(target.found), multiplier * scale)
        self._penalty = 0.0 if settings.constraint == "lagrangian" else settings.penalty * scale

    def quasi_newton(self, deflation: Deflation) -> Descent:
        """The paper's algorithm: measure the residual, append the rotations it gives, repeat."""
        state, inverse_hessian = start_state(self._space, self._start), self._new_inverse_hessian()
        current = yield self._step(state)
        for checks in count() if self._space.pool else ():
            # Progress is slow if the last gain is under a fifth of the error that is left. Every
            # third check then takes other starts, if they gain what four more such steps would.
            is_slow = (current.last_gain or 1) * self._scale < (current.variance or 0) / 5
            if is_slow and checks % 3 == 0:
                min_gain = 4 * (current.last_gain or 0)
                if better := self._recombined(current, deflation, min_gain):
                    state, inverse_hessian = better, self._new_inverse_hessian()
            cost = self._cost(current, deflation)
            residual = self._residual(state, cost)
            for _ in range(4 + self._iterations // 8):  # checks stay a small share of a long run
                if self._iterations >= self._max_iterations:
                    return self._step(state)
                if lower := self._line_search(residual, cost, inverse_hessian, current.variance):
                    residual, state = lower, lower.state
                    self._iterations += 1
                    continue
                if not (rescued := self._rescued(residual, deflation)):
                    return self._step(state)
                state, inverse_hessian = rescued, self._new_inverse_hessian()
                break
            current = yield self._step(state)
        return self._step(state)

    def fit(self, deflation: Deflation) -> Descent:
        """On shots, the residual picks the significant terms, and a fit sets each one's angle."""
        task, settings, state = self._task, self._settings, start_state(self._space, self._start)
        max_iterations = min(self._max_iterations, self._block.num_basis_states - 1)
        current = yield self._step(state)
        if is_resumed := bool(len(state.point)):  # so that the circuit does not deepen each solve
            state = fitted(task, state, self._deflated(deflation), range(len(state.point)))
        while self._space.pool:
            residual = self._residual(state, self._cost(current, deflation))
            significant = significant_gradients(residual.measured)
            if deflation.found and significant.max() <= 0:
                hidden = energy_gradients(task, state, self._space.pool)
                significant = hidden if hidden.any() else significant
            chosen = np.flatnonzero(significant > max(settings.cutoff * significant.max(), 0))
            if not len(chosen) and (self._iterations or is_resumed):
                break
            gates = [self._space.pool[i] for i in chosen.tolist() or [significant.argmax().item()]]
            longer = state.then(gates, np.zeros(len(gates)))
            new = range(len(state.point), len(longer.point))
            state = fitted(task, longer, self._deflated(deflation), new)
            self._iterations += 1
            if self._iterations >= max_iterations:
                break
            current = yield self._step(state)
        return self._step(state)

    def _step(self, state: State) -> Step:
        return Step(state, self._iterations)

    def _new_inverse_hessian(self) -> AnyInverseHessian:
        return LimitedInverseHessian() if self._settings.optimizer == "l-bfgs" else InverseHessian()

    def _cost(self, current: Iterate, deflation: Deflation) -> Cost:
        # The projected energy then nears 0 / 0, and deflation leads out.
        is_inside_found = current.assessment.overlaps.sum() > 0.9
        if self._settings.constraint == "deflation" or is_inside_found:
            return self._deflated(deflation)
        return projected_cost(
            self._task.hamiltonian,
            deflation.states,
            deflation.energies,
            self._multipliers,
            self._penalty,
            deflation.spin,
        )

    def _deflated(self, deflation: Deflation) -> Cost:
        hamiltonian = self._task.hamiltonian
        return deflated_cost(hamiltonian, deflation.states, deflation.betas, deflation.spin)

    def _residual(self, state: State, cost: Cost) -> Residual:
        residual = contracted_residual(self._task.evaluator, state, cost, self._space.pool)
        self._task.progress.report(state.point, residual.cost, cost.std(residual.measured.values))
        return residual

    def _line_search(
        self,
        here: Residual,
        cost: Cost,
        inverse_hessian: AnyInverseHessian,
        variance: float | None,
        *,
        longest_step: float = 0.5,
    ) -> Residual | None:
        """One quasi-Newton step, shortened until it lowers the cost; None if no step does.

        A product of rotations follows their sum only up to about ``longest_step`` radians.
        """
        gradient, scale = here.measured.gradients.values, self._scale
        curvatures = estimated_curvatures(self._space.gaps, scale, here.measured, min_weight=0.01)
        inverse_hessian.precondition(curvatures)
        direction = -inverse_hessian.times(gradient)
        variance = self._task.tolerance if variance is None else variance
        # The residual has vanished if a step would gain a trace of the error left, or rounding.
        if -gradient @ direction < max(1e-5 * variance / scale, 1e-15 * scale):
            return None
        is_large = np.abs(direction) >= self._settings.cutoff * np.abs(direction).max()
        if gradient[is_large] @ direction[is_large] > gradient @ direction / 2:
            is_large = direction != 0  # the small terms carry most of the descent
        length = min(1.0, longest_step / np.abs(direction).max())
        for trial in range(8):
            merge = self._settings.merge and trial < 2  # merging can spoil a step
            state, step = _rotated(
                here.state, self._space.pool, length * direction, is_large, merge
            )
            there = self._residual(state, cost)
            change = there.cost - here.cost
            if change <= SUFFICIENT_DECREASE * (gradient @ step):
                inverse_hessian.update(step, there.measured.gradients.values - gradient)
                return there
            slope = min(gradient @ step, -np.finfo(float).tiny)
            to_parabola_minimum = slope / (2 * (slope - change))
            length *= float(np.clip(to_parabola_minimum, MAX_SHORTENING, 0.5))
        return None

    def _rescued(self, stuck: Residual, deflation: Deflation) -> State | None:
        """Leave a state whose residual is zero, though it is no eigenstate (section III).

        None if it is an eigenstate after all, or if it is time to give up.
        """
        self._rescues += 1
        current = Iterate.of(self._task, deflation, stuck.state, None)
        is_done = current.is_eigenstate(self._task.tolerance, self._scale)
        if is_done or current.variance is None or self._rescues > MAX_RESCUES:
            return None
        if self._settings.constraint == "augmented":
            self._multipliers = self._multipliers + self._penalty * current.assessment.overlaps
            self._penalty *= 2
        min_gain = 0.01 * current.variance / self._scale  # of the error that is left
        if better := self._recombined(current, deflation, min_gain):
            return better
        chosen, angles = random_gates(stuck.measured, 4 * self._rescues, self._task.rng)
        return stuck.state.then([self._space.pool[i] for i in chosen], angles)

    def _recombined(
        self, current: Iterate, deflation: Deflation, min_gain: float, *, num_starts: int = 6
    ) -> State | None:
        """The best combination of this circuit's outputs for a few starts, if it gains enough.

        This mixes spin couplings that no two-body rotation connects. The result is still a
        circuit: the same gates, on the combined start. ``num_starts`` cover the couplings of one
        configuration, and are few enough to measure all pairs.
        """
        task, spin, program = self._task, deflation.spin, current.state.program
        nearest = sorted(self._block.starts, key=lambda s: abs(s.energy - current.assessment.cost))
        others = [program.starting_from(start.state) for start in nearest[:num_starts]]
        outputs = [State(each, current.state.point) for each in (program, *others)]
        operators = [task.hamiltonian, PauliSum.identity(program.num_qubits)]
        if spin is not None:
            operators.append(spin.offset @ spin.offset)
        size = len(outputs)
        measured = task.evaluator.transitions([*outputs, *deflation.states], operators).values
        matrix, with_found = measured[0, :size, :size], measured[1, :size, size:]
        matrix = matrix + (with_found * deflation.betas) @ with_found.conj().T
        if spin is not None:
            matrix += measured[2, :size, :size] * spin.height / spin.nearest**2
        metric = Estimates(measured[1:2, :size, :size])
        roots = generalized_eigh(Estimates(matrix[None]), metric, 1e-8)  # they may be dependent
        if roots.values.values[0] > matrix[0, 0].real - min_gain:
            return None
        return combined(outputs, roots.vectors[0])


def _rotated(
    state: State, rotations: Sequence[Rotation], step: np.ndarray, is_large: np.ndarray, merge: bool
) -> tuple[State, np.ndarray]:
    """The state after a first-order product of the step's rotations, and the step as taken.

    Only the large terms get new gates. With ``merge``, small ones join an earlier gate of theirs.
    """
    gates = state.program.steps
    appended, taken = np.flatnonzero(is_large), step * is_large
    merged = {}
    if merge:
        latest = {gate: index for index, gate in enumerate(gates)}
        small = np.flatnonzero(~is_large & (step != 0)).tolist()
        merged = {latest[rotations[i]]: i for i in small if rotations[i] in latest}
    if gates and len(appended) == 1 and rotations[appended[0]] == gates[-1]:
        merged[len(gates) - 1], appended = appended[0], appended[:0]
    if merged:
        angles, terms = state.angles.copy(), list(merged.values())
        angles[list(merged)] += step[terms]
        state, taken[terms] = State(state.program, angles), step[terms]
    return state.then([rotations[i] for i in appended.tolist()], step[appended]), taken
