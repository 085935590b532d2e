"""Subspace-search VQE (Nakanishi, Mitarai and Fujii, Phys. Rev. Research 1, 033062, 2019)."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2

from qiskit_excited.circuits.checks import check_numbers
from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import Program, State
from qiskit_excited.circuits.superposition import Superposition
from qiskit_excited.core.checks import check_choice, check_dimension, check_list, warn_unused
from qiskit_excited.core.diagnostics import Code, Severity
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.estimates import SIGNIFICANCE
from qiskit_excited.evaluation.objective import FOUR_TERMS
from qiskit_excited.evaluation.protocol import Cost, Evaluator, Objective, Term
from qiskit_excited.fermions.ansatz import unblocked_subspace
from qiskit_excited.numerics.restarts import Bounds, Restarts, unbounded
from qiskit_excited.search.ansatz import SMALL_ANGLE, BlockAnsatz, bounds_of, initial_points
from qiskit_excited.search.deflation import MIXED_SPIN, SpinPenalty, spin_terms
from qiskit_excited.search.driver import Attempt, Status, Target, search
from qiskit_excited.search.inputs import InputState, combined, input_states
from qiskit_excited.search.optimization import (
    EARLY_STOP,
    small_angles,
    stages,
)
from qiskit_excited.search.optimizers import OptimizerLike
from qiskit_excited.search.starts import start_state
from qiskit_excited.search.symmetry import lowest_csfs, with_symmetry_penalty
from qiskit_excited.search.task import MAX_STRAY_WEIGHT, Callback, Solution, Solutions, Task
from qiskit_excited.solvers.base import AnsatzSolver
from qiskit_excited.solvers.checks import collect_states, searched_levels
from qiskit_excited.solvers.result import CircuitsResult

Variant = Literal["weighted", "diagonalize", "two-stage", "kth"]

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
    start = task.rng.uniform(0.3, 1.2, rotation.size)  # the gradients vanish at 0 and pi / 2
    return rotation.state(task.minimize(rotation, start, optimizer).x)


def diagonalized(task: Task, outputs: Sequence[State]) -> list[State]:
    """The eigenstates of the measured matrix ``<phi_i| U^+ H U |phi_j>``. The paper lacks this."""
    matrix = task.evaluator.transitions(outputs, [task.hamiltonian]).values[0]
    matrix = (matrix + matrix.conj().T) / 2
    vectors = np.linalg.eigh(matrix if matrix.imag.any() else matrix.real).eigenvectors
    return [combined(outputs, vector) for vector in vectors.T]


class SSVQE(AnsatzSolver):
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
        shared = {"k": k, "tolerance": tolerance, "seed": seed, "callback": callback}
        super().__init__(
            estimator, ansatz, optimizer, initial_point, restarts, apply_layout, **shared
        )
        self.variant, self.weights, self.initial_states = variant, weights, initial_states

    def _solve(self, task: Task) -> CircuitsResult:
        check_choice("variant", self.variant, get_args(Variant))
        weights = self._weights()
        if task.ansatz is None:
            progress = self._with_named_ansatz(task, weights)
        else:
            progress = self._with_circuit(task, task.ansatz, weights)
        first = self.k - 1 if self.variant in ("two-stage", "kth") else 0
        count = self.k - first
        output = collect_states(task, progress, count, levels=lambda t: searched_levels(t)[first:])
        return CircuitsResult(output)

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
        restarts = self.restarts
        if (resumed := task.warm.point(0, len(start))) is not None:
            start, restarts = resumed, restarts if task.warm.searches else 0
        runs = Restarts(start, bounds, task.rng, limit=restarts or 0, where="alternate")
        best: Solutions = ()
        for first_point in runs:
            point = task.minimize(objective, first_point, self.optimizer, bounds).x
            if runs.offer(objective.values(point[None])[0], point):
                outputs = [State(program, point) for program in programs]
                best = self._states_from(task, outputs, is_from_top=weights[0] < 0)
            if restarts is None and not task.is_sampled:
                # Even eigenstates may not be the lowest. One run has to get all k states right, so
                # it may start again once more than VQD does.
                variance = task.guiding_variance([solution.ket for solution in best]) or 0
                is_poor = variance > task.tolerance or any(each.diagnostic for each in best)
                runs.limit = 4 if is_poor else 1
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
                solutions = tuple(each.flagged(_LOCAL_MINIMUM()) for each in solutions)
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
            inputs = _with_electrons(task, ansatz, inputs)
        programs, bounds = [*map(ansatz.starting_from, inputs)], bounds_of(self._ansatz)
        start = initial_points(self.initial_point, bounds, 1, task.rng)[0]
        return self._optimize(
            with_symmetry_penalty(task, programs), programs, weights, start, bounds
        )

    def _with_named_ansatz(self, task: Task, weights: np.ndarray) -> Iterator[Solutions]:
        ansatz = self._named_ansatz(task, initial_states=self.initial_states)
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
            # Section II B allows any last weight between 0 and 1, and the middle is safest.
            return np.append(np.ones(self.k - 1), 0.5 if self.variant == "kth" else 1.0)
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
    count, scale = len(found) + 1, space.energy_scale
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
    aim = task.warm.aim(EARLY_STOP * task.tolerance)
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
            is_cautious=True,
        )

    status = status_of(outputs, None)
    yield status._replace(conclude=partial(concluded, status.conclude(), outputs))
    while True:
        objective = weighted_objective(
            task.evaluator, task.hamiltonian, programs, relative_weights, spin
        )
        steps = stages(task, objective, point, optimizer, scale, lambda: status.variance)  # noqa: B023
        for point, _, is_last in steps:
            outputs = [State(each, point) for each in programs]
            status = status_of(diagonalized(task, outputs) if weights is None else outputs, status)
            if is_last or is_rough or (status.variance is not None and status.variance < aim):
                break
            yield status
        checked = _with_spin_checked(task, status.conclude(), spin)
        # A spin penalty of 16 energy scales exceeds every gap, so doubling it again cannot help.
        retries = any(s.diagnostic for s in checked) and spin and spin.height < 16 * scale
        yield status._replace(finished=not retries, conclude=partial(concluded, checked, outputs))
        spin = spin and spin.doubled()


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
    return tuple(Solution(state, energies[i]) for i, state in enumerate(states))


def _with_spin_checked(task: Task, solutions: Solutions, spin: SpinPenalty | None) -> Solutions:
    if spin is None:
        return solutions
    kets = [solution.ket for solution in solutions]
    offsets = task.evaluator.expectations(kets, [spin.offset])[:, 0].real
    is_mixed = np.abs(offsets.values) - SIGNIFICANCE * offsets.stds > MAX_STRAY_WEIGHT * abs(
        spin.nearest
    )
    return tuple(
        solution.spurious(MIXED_SPIN()) if mixed else solution
        for solution, mixed in zip(solutions, is_mixed, strict=True)
    )


def _with_electrons(
    task: Task, ansatz: Program, inputs: list[Superposition]
) -> list[Superposition]:
    """The lowest CSFs in place of default inputs that an ansatz could never give the electrons."""
    counts, (_, multiplicity, irrep) = task.counts, task.selection
    if task.system is None or counts is None or ansatz.placement:
        return inputs
    are_fit = all(counts.fit(bits) for state in inputs for bits in state.bits)
    lowest = [start.state for start in lowest_csfs(task, task.system, len(inputs))]
    if (are_fit and multiplicity is None and irrep is None) or len(lowest) < len(inputs):
        return inputs
    return lowest if counts.are_kept_by(ansatz.starting_from(lowest[0])) else inputs


def _input_qubits(circuit: QuantumCircuit, program: Program) -> list[int]:
    """The program's qubits in the order in which a transpiled circuit begins, before routing."""
    first = []
    if program.placement is not None and circuit.layout is not None:
        physical = circuit.layout.initial_index_layout(filter_ancillas=True)
        first = [program.placement.physical.index(qubit) for qubit in physical]
    return [*first, *(qubit for qubit in range(program.num_qubits) if qubit not in first)]
