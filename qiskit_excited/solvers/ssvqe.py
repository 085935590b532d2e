"""Subspace-search VQE (Nakanishi, Mitarai and Fujii, Phys. Rev. Research 1, 033062, 2019)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, Literal, Self, get_args

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit.quantum_info.operators.base_operator import BaseOperator
from qiskit_nature.second_q.mappers import QubitMapper
from qiskit_nature.second_q.problems import ElectronicStructureProblem

from qiskit_excited.circuits.checks import check_numbers
from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import Program, State
from qiskit_excited.core.checks import check_choice, check_dimension, check_list, warn_unused
from qiskit_excited.core.diagnostics import Code, Severity
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.estimates import SIGNIFICANCE
from qiskit_excited.evaluation.choice import Primitives
from qiskit_excited.evaluation.objective import FOUR_TERMS
from qiskit_excited.evaluation.protocol import Cost, Evaluator, Objective, Term
from qiskit_excited.fermions.ansatz import unblocked_subspace
from qiskit_excited.fermions.system import system_of
from qiskit_excited.numerics.restarts import Bounds, Restarts, unbounded
from qiskit_excited.search.ansatz import (
    SMALL_ANGLE,
    Ansatz,
    AnsatzName,
    BlockAnsatz,
    bounds_of,
    checked_ansatz,
    checked_restarts,
    circuit_of,
    initial_points,
    molecular_ansatz,
    refuse_without_circuit,
)
from qiskit_excited.search.deflation import COLLAPSED, SPIN_CONTAMINATED, SpinPenalty, spin_terms
from qiskit_excited.search.driver import SMALL_BLOCK, Attempt, Status, Target, search
from qiskit_excited.search.holding import held, inputs_with_electrons
from qiskit_excited.search.inputs import InputState, combined, input_states
from qiskit_excited.search.optimization import (
    TOLERANCE_DIVISOR,
    small_angles,
    stages,
)
from qiskit_excited.search.optimizers import OptimizerLike, check_optimizer
from qiskit_excited.search.starts import start_state
from qiskit_excited.search.task import Callback, Solution, Solutions, Task
from qiskit_excited.solvers.base import Solver
from qiskit_excited.solvers.findings import findings_of
from qiskit_excited.solvers.result import CircuitsResult
from qiskit_excited.solvers.skipped_states import searched_levels

Variant = Literal["weighted", "diagonalize", "two-stage", "kth"]

# One run has to get all k states right at once, so it may restart once more than VQD does.
_MAX_RESTARTS = 4
# Section II B allows any last weight between 0 and 1, and the middle is safest.
_KTH_WEIGHT = 0.5
# The second stage starts well away from 0 and pi / 2, where its gradients vanish.
_SUBSPACE_ANGLES = (0.3, 1.2)
# In energy scales. A spin penalty this high exceeds every gap, so doubling it again cannot help.
_MAX_SPIN_LIFT = 16
_LOCAL_MINIMUM = Code(
    "local-minimum",
    "the energies do not rise as the weights fall, so this is a local minimum",
    Severity.UNCONVERGED,
)


def weighted_objective(
    evaluator: Evaluator,
    hamiltonian: PauliSum,
    programs: Sequence[Program],
    weights: np.ndarray,
    spin: SpinPenalty | None = None,
) -> Objective:
    """The cost of section II C, where ``programs[j]`` is the ansatz ``U`` on the input ``phi_j``::

        L_w(theta) = sum_j w_j <phi_j| U(theta)^+ H U(theta) |phi_j>

    Equal weights give ``L_1`` of section II A, and one smaller last weight the cost of II B.
    ``spin`` adds the penalty that keeps a search in its block.
    """
    terms: list[Term] = [(1.0, hamiltonian), *spin_terms(spin)]
    costs = [Cost.linear((weight * factor, part) for factor, part in terms) for weight in weights]
    return evaluator.objective(list(zip(programs, costs, strict=True)))


def extreme_state(
    task: Task, outputs: Sequence[State], optimizer: OptimizerLike | None, *, highest: bool
) -> State:
    """Step 4 of section II A: maximise, or else minimise, over the span of the inputs::

        L_2(phi) = <phi_s| V(phi)^+ U(theta*)^+ H U(theta*) V(phi) |phi_s>

    ``outputs`` are the states ``U(theta*) |phi_j>``.
    """
    rotation = _SubspaceRotation(task, outputs, -1.0 if highest else 1.0)
    start = task.rng.uniform(*_SUBSPACE_ANGLES, rotation.size)
    return rotation.state(task.minimize(rotation, start, optimizer).x)


def diagonalized(task: Task, outputs: Sequence[State]) -> list[State]:
    """The eigenstates of the measured matrix ``<phi_i| U^+ H U |phi_j>``. The paper lacks this."""
    matrix = task.evaluator.transitions(outputs, [task.hamiltonian]).values[0]
    matrix = (matrix + matrix.conj().T) / 2
    vectors = np.linalg.eigh(matrix if matrix.imag.any() else matrix.real).eigenvectors
    return [combined(outputs, vector) for vector in vectors.T]


class SSVQE(Solver):
    """Sends k orthogonal inputs through one ansatz, and minimises their weighted energies.

    The outputs stay orthogonal by themselves, so no overlap is measured, and transition amplitudes
    come from superposed inputs with no ancilla (section IV).

    Args:
        estimator: Any V2 estimator.
        ansatz: A parameterised circuit. It acts on the inputs, so it should prepare no reference.
        optimizer: An optimiser, a function like SciPy's ``minimize``, or None for our own.
        k: The number of inputs.
        variant: ``"weighted"`` (II C) gives the k lowest states, and so does ``"diagonalize"``,
            which takes equal weights and diagonalises the measured subspace. ``"two-stage"``
            (II A) and ``"kth"`` (II B) give the k-th lowest state alone.
        weights: For ``"weighted"``, k positive numbers that decrease; by default k, ..., 1. For
            ``"kth"``, k - 1 equal numbers and a smaller one; by default 1, ..., 1, 0.5.
        initial_states: k orthogonal inputs, as circuits or basis-state indices; by default
            0, ..., k - 1. Past half the space, ``"two-stage"`` then searches from the top.
            For a molecule and an ansatz that conserves electrons, the lowest CSFs.
        initial_point: The start. By default, random.
        restarts: Further runs, of which the best is kept. By default a noiseless run is repeated
            once, or up to four times while its states are no eigenstates.
        apply_layout: As for `VQD`.
        tolerance: The variance above which a state is flagged.
        seed: Makes the run repeatable.
        callback: Called as ``callback(count, point, cost, metadata, step)``.

    Returns:
        From `compute_eigenvalues`, an `ExcitedStatesResult` with ``circuits``.

    Raises:
        InputError: From `compute_eigenvalues`, if the operator or a setting cannot be used.

    Example:
        >>> from qiskit.circuit.library import real_amplitudes
        >>> from qiskit.quantum_info import SparsePauliOp
        >>> ssvqe = SSVQE(None, real_amplitudes(2), None, k=3, seed=1)
        >>> ssvqe.compute_eigenvalues(SparsePauliOp(["ZZ", "XI", "IX"])).eigenvalues.round(3)
        array([-2.236, -1.   ,  1.   ])
    """

    def __init__(
        self,
        estimator: BaseEstimatorV2 | None,
        ansatz: QuantumCircuit,
        optimizer: OptimizerLike | None,
        *,
        k: int = 2,
        variant: Variant = "weighted",
        weights: ArrayLike | None = None,
        initial_states: Sequence[InputState] | None = None,
        initial_point: ArrayLike | None = None,
        restarts: int | None = None,
        apply_layout: bool | None = None,
        tolerance: float | None = None,
        seed: int | None = None,
        callback: Callback | None = None,
    ) -> None:
        super().__init__(estimator, k=k, tolerance=tolerance, seed=seed, callback=callback)
        self.ansatz, self.optimizer = ansatz, optimizer
        self.variant, self.weights, self.initial_states = variant, weights, initial_states
        self.initial_point, self.restarts, self.apply_layout = initial_point, restarts, apply_layout

    @classmethod
    def from_problem(
        cls,
        problem: ElectronicStructureProblem,
        mapper: QubitMapper | None = None,
        *,
        k: int,
        estimator: BaseEstimatorV2 | None = None,
        sampler: BaseSamplerV2 | None = None,
        seed: int | None = None,
        ansatz: AnsatzName | QuantumCircuit = "uccgsd",
        optimizer: OptimizerLike | None = None,
        multiplicity: int | None = None,
        irrep: str | None = None,
        **options: Any,
    ) -> Self:
        """Set up for a molecule. The arguments are those of `VQD.from_problem`."""
        system, primitives = system_of(problem, mapper), Primitives(estimator, sampler)
        made = molecular_ansatz(ansatz, system, primitives, k, multiplicity, irrep)
        solver = cls(estimator, made, optimizer, k=k, seed=seed, **options)
        return solver._select(system, multiplicity, irrep)

    @classmethod
    def _create(
        cls, estimator: BaseEstimatorV2 | None, sampler: BaseSamplerV2 | None, **options: Any
    ) -> Self:
        return cls(
            estimator, options.pop("ansatz", None), options.pop("optimizer", None), **options
        )

    @property
    def ansatz(self) -> QuantumCircuit:
        """The parameterised circuit. After `from_problem`, that of the lowest block."""
        return circuit_of(self._ansatz)

    @ansatz.setter
    def ansatz(self, circuit: QuantumCircuit) -> None:
        self._ansatz: Ansatz = circuit

    def _prepare(self, operator: BaseOperator) -> Task:
        check_choice("variant", self.variant, get_args(Variant))
        check_optimizer(self.optimizer)
        checked_restarts(self.restarts)
        primitives, ansatz = Primitives(self.estimator), checked_ansatz(self._ansatz)
        return self._task(operator, primitives, ansatz=ansatz, apply_layout=self.apply_layout)

    def _solve(self, task: Task) -> CircuitsResult:
        weights = self._weights()
        if task.ansatz is None:
            ansatz = self._ansatz.for_operator(task.hamiltonian)
            progress = self._with_named_ansatz(task, ansatz, weights)
        else:
            progress = self._with_circuit(task, task.ansatz, weights)
        first = self.k - 1 if self.variant in ("two-stage", "kth") else 0
        count = self.k - first
        findings = findings_of(task, progress, count, levels=lambda t: searched_levels(t)[first:])
        return CircuitsResult(findings)

    def _optimize(
        self,
        task: Task,
        programs: Sequence[Program],
        weights: np.ndarray,
        start: np.ndarray,
        bounds: Bounds,
    ) -> Iterator[Solutions]:
        """The paper's algorithm: minimise the weighted energies, and take the states from that."""
        weights = weights / np.abs(weights).sum()
        objective = weighted_objective(task.evaluator, task.hamiltonian, programs, weights)
        restarts = checked_restarts(self.restarts)
        if (resumed := task.warm.point(0, len(start))) is not None:
            start, restarts = resumed, restarts if task.warm.searches else 0
        runs = Restarts(start, bounds, task.rng, limit=restarts or 0, where="alternate")
        best: Solutions = ()
        for first_point in runs:
            point = task.minimize(objective, first_point, self.optimizer, bounds).x
            if runs.offer(objective.values(point[None])[0], point):
                outputs = [State(program, point) for program in programs]
                best = self._states_from(task, outputs, is_from_top=weights[0] < 0)
            if restarts is None:
                runs.limit = task.strategy.default_restarts(partial(_needed_restarts, task, best))
        yield best

    def _states_from(self, task: Task, outputs: list[State], *, is_from_top: bool) -> Solutions:
        """The states that the variant makes of the optimised outputs."""
        if self.variant == "diagonalize":
            return _measured(task, diagonalized(task, outputs))
        if self.variant == "two-stage":
            state = extreme_state(task, outputs, self.optimizer, highest=not is_from_top)
            return _measured(task, [state])
        solutions = _measured(task, outputs)
        # At the true minimum, an input of smaller weight ends at a higher energy.
        pairs = [(s, solutions[-1]) for s in solutions] if self.variant == "kth" else None
        for lower, upper in pairs or pairwise(solutions):
            noise = SIGNIFICANCE * (lower.energy.stds + upper.energy.stds)
            if lower.eigenvalue > upper.eigenvalue + np.sqrt(task.tolerance) + noise:
                diagnostic = _LOCAL_MINIMUM()
                solutions = tuple(
                    replace(solution, diagnostic=diagnostic) for solution in solutions
                )
        return solutions[-1:] if self.variant == "kth" else solutions

    def _with_circuit(
        self, task: Task, ansatz: Program, weights: np.ndarray
    ) -> Iterator[Solutions]:
        width, given = task.hamiltonian.num_qubits, self.initial_states
        if given is not None and len(given := check_list("initial_states", given)) != self.k:
            raise InputError(f"initial_states must hold k = {self.k} states, not {len(given)}")
        is_high = self.k - 1 >= 2 ** (width - 1) and task.system is None
        if given is None and self.variant == "two-stage" and is_high:
            weights = -np.ones(2**width - self.k + 1)  # the k-th state is the lowest of the top few
        if len(ansatz.start.bits) > 1:
            raise InputError("ansatz must be a unitary on the inputs, but it prepares a state")
        qubits = _input_qubits(self._ansatz, ansatz)[:width]
        inputs = input_states(task, range(len(weights)) if given is None else given, ansatz, qubits)
        if given is None:
            inputs = inputs_with_electrons(task, ansatz, inputs)
        programs, bounds = [*map(ansatz.starting_from, inputs)], bounds_of(self._ansatz)
        start = initial_points(self.initial_point, bounds, 1, task.rng)[0]
        return self._optimize(held(task, programs), programs, weights, start, bounds)

    def _with_named_ansatz(
        self, task: Task, ansatz: BlockAnsatz, weights: np.ndarray
    ) -> Iterator[Solutions]:
        names = "initial_states", "initial_point"
        refuse_without_circuit({name: getattr(self, name) for name in names})
        if self.variant in ("two-stage", "kth"):
            check_dimension(self.k, ansatz.space.dimension)
            programs = unblocked_subspace(ansatz.system, ansatz.space, self.k)
            start = task.rng.normal(0, SMALL_ANGLE, programs[0].num_parameters)
            return self._optimize(task, programs, weights, start, unbounded(len(start)))

        warn_unused("in a search by symmetry blocks", restarts=self.restarts is not None)

        def begin(target: Target) -> list[Attempt]:
            count = len(target.found) + 1
            if count > self.k:
                return []
            last = weights[-count:] if self.variant == "weighted" else None
            attempt = partial(_subspace_attempt, task, ansatz, target, last, self.optimizer)
            resumed = task.warm.circuits(target.block, together=count)
            # Only fresh inputs can show that another state has come down among these.
            return [attempt(resumed)] * bool(resumed) + [attempt(())] * task.warm.searches

        return search(task, ansatz.space, self.k, begin)

    def _weights(self) -> np.ndarray:
        if self.weights is None:
            if self.variant == "weighted":
                return np.arange(self.k, 0, -1.0)
            return np.append(np.ones(self.k - 1), _KTH_WEIGHT if self.variant == "kth" else 1.0)
        weights = check_numbers("weights", self.weights)
        if weights.shape != (self.k,) or (weights <= 0).any():
            raise InputError(f"weights must be k = {self.k} positive numbers")
        steps = np.diff(weights)
        if self.variant == "weighted" and (steps >= 0).any():
            raise InputError("weights must decrease strictly, or the states may mix")
        if self.variant == "kth" and (steps[:-1].any() or (steps[-1:] >= 0).any()):
            raise InputError("weights must be equal but for a smaller last one with variant='kth'")
        if self.variant in ("two-stage", "diagonalize") and steps.any():
            raise InputError(f"weights must be equal with variant={self.variant!r}")
        return weights


def _subspace_attempt(
    task: Task,
    ansatz: BlockAnsatz,
    target: Target,
    weights: np.ndarray | None,
    optimizer: OptimizerLike | None,
    resumed: Sequence[State],
) -> Attempt:
    """Solve for a block's found states and one more, all at once.

    Without ``weights`` they are equal, and the subspace is diagonalised. ``resumed`` are the
    outputs that the last solve ended with, or none.
    """
    space, block, found, _ = target
    count = len(found) + 1
    if count > len(block.starts):
        raise InputError(f"k needs {count} states of one symmetry; SSVQE has too few inputs")
    starts = block.starts[:count]
    if resumed:
        outputs, point = list(resumed), resumed[0].point
        programs = [state.program for state in resumed]
    else:
        program = ansatz.program(block, starts[0], count)
        outputs = [start_state(space, start) for start in starts]
        programs = [program.starting_from(start.state) for start in starts]
        point = small_angles(task, program.num_parameters)
    relative_weights = np.ones(count) if weights is None else weights / weights[-1]
    spin = SpinPenalty.of(target, starts[-1].energy)
    aim = task.warm.aim(task.tolerance / TOLERANCE_DIVISOR)
    is_rough = bool(resumed) and task.warm.rough_gain is not None

    def concluded(solutions: Solutions, outputs: Sequence[State]) -> Solutions:
        task.warm.keep(block, outputs, together=count)
        return solutions

    def status_of(states: Sequence[State], before: Status | None) -> Status:
        solutions = _measured(task, states)
        highest = max(solution.eigenvalue for solution in solutions)
        return Status(
            states[-1],
            highest,
            finished=block.dimension == 1,
            conclude=lambda: solutions,
            variance=task.guiding_variance(states),
            last_gain=abs(before.cost - highest) if before else None,
            start_energy=None if before or resumed else highest,
            is_cautious=block.num_basis_states <= SMALL_BLOCK,
        )

    def is_good() -> bool:
        return status.variance is None or status.variance <= task.tolerance

    status = status_of(outputs, None)
    yield replace(status, conclude=partial(concluded, status.conclude(), outputs))
    while True:
        objective = weighted_objective(
            task.evaluator, task.hamiltonian, programs, relative_weights, spin
        )
        for stage in stages(task, objective, point, optimizer, space.energy_scale, is_good):
            outputs = [State(each, stage.point) for each in programs]
            status = status_of(diagonalized(task, outputs) if weights is None else outputs, status)
            variance = np.inf if status.variance is None else status.variance
            if stage.is_last or variance < aim or is_rough:
                break
            yield status
        checked = _with_spin_checked(task, status.conclude(), spin)
        is_mixed = any(solution.diagnostic for solution in checked)
        retries = bool(is_mixed and spin and spin.height < _MAX_SPIN_LIFT * space.energy_scale)
        yield replace(status, finished=not retries, conclude=partial(concluded, checked, outputs))
        point, spin = stage.point, spin and spin.doubled()


class _SubspaceRotation:
    """``V(phi)``: a Givens rotation, and a phase if need be, from one input to each other."""

    terms: Sequence[tuple[Program, Cost]] = ()  # its angles are those of no program

    def __init__(self, task: Task, outputs: Sequence[State], sign: float) -> None:
        self._task, self._outputs, self._sign = task, outputs, sign
        self.latest_stds = np.zeros(1)
        is_real = task.hamiltonian.is_real and all(state.program.is_real for state in outputs)
        self.size = (len(outputs) - 1) * (1 if is_real else 2)

    def state(self, point: np.ndarray) -> State:
        angles, phases = np.split(point, [len(self._outputs) - 1])
        remaining = np.cumprod(np.append(1.0, np.cos(angles)))
        coefficients = remaining * np.append(np.sin(angles), 1.0)
        if len(phases):
            coefficients = coefficients * np.exp(1j * np.append(phases, 0.0))
        return combined(self._outputs, coefficients)

    def values(self, points: np.ndarray) -> np.ndarray:
        energies = self._task.energies([self.state(point) for point in points])
        self.latest_stds = energies.stds
        return self._sign * energies.values

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        shifts, weights = np.transpose(FOUR_TERMS)
        shifted = point + (shifts[:, None, None] * np.eye(self.size)).reshape(-1, self.size)
        values = self.values(np.vstack((point, shifted)))
        return float(values[0]), weights @ values[1:].reshape(len(shifts), -1)


def _measured(task: Task, states: Sequence[State]) -> Solutions:
    energies = task.energies(states)
    return tuple(Solution(state, energies[i], None) for i, state in enumerate(states))


def _needed_restarts(task: Task, solutions: Solutions) -> int:
    """One, since even eigenstates may not be the lowest; more while they are no eigenstates."""
    variance = task.guiding_variance([solution.ket for solution in solutions])
    is_poor = variance is not None and variance > task.tolerance
    return _MAX_RESTARTS if is_poor or any(solution.diagnostic for solution in solutions) else 1


def _with_spin_checked(task: Task, solutions: Solutions, spin: SpinPenalty | None) -> Solutions:
    if spin is None:
        return solutions
    kets = [solution.ket for solution in solutions]
    offsets = task.evaluator.expectations(kets, [spin.offset])[:, 0].real
    is_mixed = np.abs(offsets.values) - SIGNIFICANCE * offsets.stds > COLLAPSED * abs(spin.nearest)
    return tuple(
        solution.spurious(SPIN_CONTAMINATED()) if mixed else solution
        for solution, mixed in zip(solutions, is_mixed, strict=True)
    )


def _input_qubits(circuit: QuantumCircuit, program: Program) -> list[int]:
    """The program's qubits in the order in which a transpiled circuit begins, before routing."""
    first = []
    if program.placement is not None and circuit.layout is not None:
        physical = circuit.layout.initial_index_layout(filter_ancillas=True)
        first = [program.placement.physical.index(qubit) for qubit in physical]
    return [*first, *(qubit for qubit in range(program.num_qubits) if qubit not in first)]
