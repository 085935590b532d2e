"""What every method shares: checked input, the ways to be made and run, and auxiliary values."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Number
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit.quantum_info.operators.base_operator import BaseOperator
from qiskit_algorithms import Eigensolver
from qiskit_algorithms.list_or_dict import ListOrDict

from qiskit_excited.circuits.checks import check_circuit, check_hermitian, operator_on
from qiskit_excited.circuits.paulis import PauliSum, as_sparse_pauli_op
from qiskit_excited.circuits.program import Program, State
from qiskit_excited.core.checks import (
    check_callback,
    check_count,
    check_positive,
    check_state_count,
)
from qiskit_excited.core.diagnostics import Code, Severity, report
from qiskit_excited.core.errors import STOPS, InputError, stop_reason
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.core.progress import progress_if_long, report_search
from qiskit_excited.core.resources import single_threaded_blas
from qiskit_excited.evaluation.choice import (
    Primitives,
    check_sampler,
    choose_evaluator,
    sampler_if_needed,
)
from qiskit_excited.evaluation.protocol import Cost
from qiskit_excited.fermions.operators import ElectronCounts, gates_conserve
from qiskit_excited.fermions.space import SearchSpace
from qiskit_excited.fermions.system import ElectronicSystem, system_of
from qiskit_excited.search.ansatz import (
    BlockAnsatz,
    OperatorReader,
    bounds_of,
    initial_points,
    read_ansatz,
)
from qiskit_excited.search.deflation import Deflation
from qiskit_excited.search.optimization import optimize_state
from qiskit_excited.search.optimizers import OptimizerLike, check_optimizer
from qiskit_excited.search.scales import energy_scale, resolution_for_ansatz, resolution_of
from qiskit_excited.search.spaces import pool_tolerance
from qiskit_excited.search.task import SAMPLED_SPREAD, Callback, Progress, Selection, Solution, Task
from qiskit_excited.search.warm_start import WarmStart
from qiskit_excited.solvers.checks import report_diagnostics
from qiskit_excited.solvers.result import ExcitedStatesResult, states_of
from qiskit_excited.solvers.states import States

if TYPE_CHECKING:
    from qiskit_nature.second_q.mappers import QubitMapper
    from qiskit_nature.second_q.problems import ElectronicStructureProblem

AUX_NOT_MEASURED = Code(
    "aux-not-measured", "some aux_operators were not measured: {reason}", Severity.UNCONVERGED
)
_UNKNOWN_CHARGE = Code(
    "charge-unconstrained",
    "the states have {electrons} electrons, and may be of another charge than the problem's, "
    "which the solver was not told; make it with from_problem",
)
_NOT_CONSERVED = Code(
    "electrons-not-conserved",
    "operator does not conserve the problem's electrons under the solver's mapper, so the states "
    "may have other electron counts; give from_problem the mapper that made it",
)


def _default_tolerance(num_qubits: int, scale: float) -> float:
    """A standard deviation of 1% of the energy scale. The energy's error is about its square."""
    return (0.01 * scale) ** 2


class Solver(Eigensolver):
    """The base of every method. A method writes `_solve`, and may replace `_prepare`."""

    _k_is_optional: ClassVar[bool] = False

    def __init__(
        self,
        estimator: BaseEstimatorV2 | None = None,
        sampler: BaseSamplerV2 | None = None,
        *,
        k: int | None = None,
        tolerance: float | None = None,
        seed: int | None = None,
        callback: Callback | None = None,
    ) -> None:
        self.estimator, self.sampler = estimator, sampler
        self.k: Any = k
        self.tolerance, self.seed, self.callback = tolerance, seed, callback
        self._system: ElectronicSystem | None = None
        self._space: SearchSpace | None = None
        self._multiplicity: int | None = None
        self._irrep: str | None = None

    @classmethod
    def from_problem(
        cls,
        problem: ElectronicStructureProblem | ElectronicSystem,
        mapper: QubitMapper | None = None,
        *,
        k: int,
        estimator: BaseEstimatorV2 | None = None,
        sampler: BaseSamplerV2 | None = None,
        seed: int | None = None,
        multiplicity: int | None = None,
        irrep: str | None = None,
        **options: Any,
    ) -> Self:
        """Set up for a molecule: its symmetry blocks, CSF starts, and singles and doubles.

        Args:
            problem: The molecule.
            mapper: The mapper that will make the operator; Jordan-Wigner by default.
            k: How many states to find, the ground state included.
            estimator: Any V2 estimator; a `SectorEstimator` by default.
            sampler: Measures overlaps, if the method has any, when the estimator is sampled too.
            seed: Makes the run repeatable.
            multiplicity: Only states with this 2S + 1.
            irrep: Only states of this irrep.
            options: Further arguments of the constructor. For `VQD`, `SSVQE` and `ProjectedVQE`,
                ``optimizer`` is by default our own, and ``ansatz`` is ``"uccgsd"``, or may be
                ``"uccsd"`` or a circuit. A circuit is not split into blocks; a penalty holds it to
                the problem's electrons, and to ``multiplicity`` and ``irrep``.

        Returns:
            A solver for the problem's Hamiltonian under that mapper.

        Raises:
            InputError: An argument cannot be used, or no state has this multiplicity and irrep.
            ProblemTooLargeError: The search would not fit in the memory.
        """
        check_sampler(sampler)
        solver = cls._create(estimator, sampler, k=check_count("k", k), seed=seed, **options)
        solver._set_molecule(solver._system_of(problem, mapper), multiplicity, irrep)
        return solver

    @classmethod
    def find_states(
        cls,
        target: ElectronicSystem | BaseOperator,
        *,
        estimator: BaseEstimatorV2 | None = None,
        sampler: BaseSamplerV2 | None = None,
        multiplicity: int | None = None,
        irrep: str | None = None,
        warm: WarmStart | None = None,
        **options: Any,
    ) -> ExcitedStatesResult:
        """Run the method on electrons or a qubit operator, and report none of its diagnostics.

        The arguments are those of `from_problem`. ``warm`` is what the last solve has left.
        """
        if not isinstance(target, ElectronicSystem):
            solver = cls._create(estimator, sampler, **options)
            return solver._run(solver._prepare(target))
        options |= {"multiplicity": multiplicity, "irrep": irrep}
        solver = cls.from_problem(target, estimator=estimator, sampler=sampler, **options)
        task = replace(solver._prepare(target.hamiltonian.to_qiskit()), has_problem=True)
        if warm is not None:
            evaluator = warm.begin(task.system, task.evaluator)
            tolerance = max(task.tolerance, warm.min_variance)
            task = replace(task, warm=warm, evaluator=evaluator, tolerance=tolerance)
        return solver._run(task)

    @classmethod
    def supports_aux_operators(cls) -> bool:
        """Always true."""
        return True

    def compute_eigenvalues(
        self, operator: BaseOperator, aux_operators: ListOrDict[BaseOperator] | None = None
    ) -> ExcitedStatesResult:
        """Find the lowest states of an operator.

        Ctrl-C, or a device's shot budget, ends the run with the states found so far.

        Args:
            operator: A Hermitian qubit operator.
            aux_operators: A list or dict of operators to measure on each state. Each entry of
                ``aux_operators_evaluated`` is ``(value, {"std": standard error})``. None counts
                as zero in a list, and is left out of a dict.

        Returns:
            The states. A `ConvergenceWarning` names each one that is not to be trusted.

        Raises:
            InputError: An operator, or a setting of the solver, cannot be used.
            DeviceError: A job failed, or the shots ran out before the first state.
        """
        task, given = self._prepare(operator), aux_operators or []
        is_named = isinstance(given, dict)
        aux = {
            key: task.hamiltonian * 0
            if item is None or (isinstance(item, Number) and item == 0)
            else task.read_operator(item, f"aux_operators[{key!r}]")
            for key, item in (given.items() if isinstance(given, dict) else enumerate(given))
            if not (is_named and item is None)
        }
        with progress_if_long(is_wanted=self._sends_jobs(task)):
            result = self._run(task)
            report_diagnostics(result.diagnostics)
            if not aux:
                return result
            rows = _aux_values(states_of(result), list(aux.values()))
        named = [dict(zip(aux, row, strict=True)) for row in rows]
        result.aux_operators_evaluated = named if is_named else rows
        # ExcitedStatesEigensolver hands over the number operator, but not its right value.
        if "ParticleNumber" in aux and self._system is None:
            result.num_electrons = np.array([row["ParticleNumber"][0].real for row in named])
            _check_charges(task, aux["ParticleNumber"], result.num_electrons)
        return result

    @abstractmethod
    def _solve(self, task: Task) -> ExcitedStatesResult:
        """The method itself."""

    @classmethod
    def _create(
        cls, estimator: BaseEstimatorV2 | None, sampler: BaseSamplerV2 | None, **options: Any
    ) -> Self:
        """Call the constructor. A method whose constructor begins otherwise replaces this."""
        return cls(estimator, sampler=sampler, **options)

    def _system_of(
        self, problem: ElectronicStructureProblem | ElectronicSystem, mapper: QubitMapper | None
    ) -> ElectronicSystem:
        return system_of(problem, mapper)

    def _set_molecule(
        self, system: ElectronicSystem, multiplicity: int | None, irrep: str | None
    ) -> None:
        self._select(system, multiplicity, irrep)
        if self._searches_blocks():
            self._space = system.space(self.k, multiplicity, irrep)
        elif multiplicity is not None or irrep is not None:
            system.select(multiplicity, irrep)

    def _searches_blocks(self) -> bool:
        return True

    def _select(
        self, system: ElectronicSystem, multiplicity: int | None, irrep: str | None
    ) -> Self:
        self._system, self._multiplicity, self._irrep = system, multiplicity, irrep
        return self

    def _prepare(self, operator: BaseOperator) -> Task:
        """Check the settings, and say what the method measures with.

        As it stands, this suits a method that builds its own circuits.
        """
        primitives = Primitives(self.estimator, sampler_if_needed(self.estimator, self.sampler))
        return self._task(operator, primitives, partial(pool_tolerance, self._space))

    def _task(
        self,
        operator: BaseOperator,
        primitives: Primitives,
        default_tolerance: Callable[[int, float], float] = _default_tolerance,
        *,
        circuit: QuantumCircuit | None = None,
        apply_layout: bool | None = None,
        default_seed: int | None = None,
    ) -> Task:
        """The task for an operator. ``default_tolerance(qubits, scale)`` holds without noise."""
        check_callback(self.callback)
        if self.k is not None or not self._k_is_optional:
            check_count("k", self.k)
        seed = default_seed if self.seed is None else check_count("seed", self.seed, 0)
        rng = np.random.default_rng(seed)
        evaluator, system, ansatz = choose_evaluator(primitives, rng), self._system, None
        if circuit is None:
            check_state_count(self.k or 1)
            sized = system.encoding if system else as_sparse_pauli_op(operator, "operator")
            read: Callable[[object, str], PauliSum] = partial(operator_on, sized.num_qubits)
        else:
            ansatz = read_ansatz(circuit, evaluator, operator, self.k)
            read = reader = OperatorReader(ansatz, apply_layout)
            if system and ansatz.placement:
                reader.learn_from(operator, system.hamiltonian)
        hamiltonian = check_hermitian("operator", read(operator, "operator"))
        if system and not _conserves_electrons(system, hamiltonian, ansatz):
            report(_NOT_CONSERVED())
            system = None if ansatz else system
        resolution = scale = energy_scale(hamiltonian)
        if system:
            resolution = min(scale, energy_scale(system.hamiltonian))
        elif not primitives.is_sampled:  # shot noise follows the whole operator
            resolution = (resolution_for_ansatz if ansatz else resolution_of)(hamiltonian)
        default = (SAMPLED_SPREAD * scale) ** 2
        if not primitives.is_sampled:
            default = default_tolerance(hamiltonian.num_qubits, resolution)
        given = None if self.tolerance is None else check_positive("tolerance", self.tolerance)
        return Task(
            hamiltonian,
            operator,
            read,
            evaluator,
            rng,
            given or default,
            resolution,
            Progress(self.callback),
            is_sampled=primitives.is_sampled,
            estimates_bias=primitives.is_our_device,
            ansatz=ansatz,
            system=system,
            encoding=system.encoding if system else None,
            selection=Selection(self.k, self._multiplicity, self._irrep),
            is_rough=(given or default) > default,
        )

    def _sends_jobs(self, task: Task) -> bool:
        return self.sampler is not None or not task.is_simulated

    def _run(self, task: Task) -> ExcitedStatesResult:
        with progress_if_long(is_wanted=self._sends_jobs(task)), single_threaded_blas():
            report_search(0, self.k)
            return self._solve(task)


class AnsatzSolver(Solver):
    """A method that trains a fixed ansatz: a user's circuit, or one named for a molecule."""

    def __init__(
        self,
        estimator: BaseEstimatorV2 | None,
        ansatz: QuantumCircuit,
        optimizer: OptimizerLike | None,
        initial_point: ArrayLike | None,
        restarts: int | None,
        apply_layout: bool | None,
        **options: Any,
    ) -> None:
        super().__init__(estimator, **options)
        self.ansatz, self.optimizer = ansatz, optimizer
        self.initial_point, self.restarts, self.apply_layout = initial_point, restarts, apply_layout

    @property
    def ansatz(self) -> QuantumCircuit:
        """The parameterised circuit. For a named ansatz, that of the lowest block."""
        return self._ansatz.circuit if isinstance(self._ansatz, BlockAnsatz) else self._ansatz

    @ansatz.setter
    def ansatz(self, circuit: QuantumCircuit) -> None:
        self._ansatz = circuit

    @classmethod
    def _create(
        cls, estimator: BaseEstimatorV2 | None, sampler: BaseSamplerV2 | None, **options: Any
    ) -> Self:
        solver = cls(estimator, **{"ansatz": "uccgsd", "optimizer": None, **options})
        solver.sampler = sampler
        return solver

    def _searches_blocks(self) -> bool:
        return isinstance(self._ansatz, str)

    def _set_molecule(
        self, system: ElectronicSystem, multiplicity: int | None, irrep: str | None
    ) -> None:
        super()._set_molecule(system, multiplicity, irrep)
        if self._space is not None:
            is_shallow = Primitives(self.estimator, self.sampler).is_sampled
            self._ansatz = BlockAnsatz(system, self._space, self._ansatz, is_shallow)

    def _prepare(self, operator: BaseOperator) -> Task:
        check_optimizer(self.optimizer)
        return self._ansatz_task(operator, Primitives(self.estimator))

    def _ansatz_task(
        self, operator: BaseOperator, primitives: Primitives, seed: int | None = None
    ) -> Task:
        if self.restarts is not None:
            check_count("restarts", self.restarts, 0)
        if isinstance(self._ansatz, BlockAnsatz):
            # It cannot grow, so it gets a looser limit than the adaptive methods, in hartree^2.
            # Across a gap of 0.1 hartree that means an error of a millihartree.
            return self._task(operator, primitives, lambda *_: 1e-4, default_seed=seed)
        circuit = check_circuit("ansatz", self._ansatz)
        return self._task(
            operator, primitives, circuit=circuit, apply_layout=self.apply_layout, default_seed=seed
        )

    def _named_ansatz(self, task: Task, **unusable: object) -> BlockAnsatz:
        """The named ansatz for this task. The options that mean nothing for it are refused."""
        shared = {"apply_layout": self.apply_layout, "initial_point": self.initial_point}
        for name, value in (shared | unusable).items():
            if value is not None:
                raise InputError(f"{name} needs an ansatz given as a circuit")
        return replace(self._ansatz, space=self._ansatz.space.for_operator(task.hamiltonian))

    def _state_finder(
        self,
        task: Task,
        ansatz: Program,
        cost_of: Callable[[Deflation], Cost],
        variances: Callable[[list[State]], Estimates | None],
    ) -> Callable[[Deflation, OptimizerLike | None], tuple[Solution, float]]:
        """`optimize_state` on the user's circuit, with their starts, bounds and restarts."""
        bounds = bounds_of(self._ansatz)
        starts = initial_points(self.initial_point, bounds, self.k, task.rng)
        return lambda deflation, optimizer: optimize_state(
            task,
            ansatz,
            deflation,
            cost_of,
            optimizer,
            starts[len(deflation.found)],
            bounds,
            restarts=self.restarts,
            is_start_given=self.initial_point is not None,
            variances=variances,
        )


def _conserves_electrons(
    system: ElectronicSystem, hamiltonian: PauliSum, ansatz: Program | None
) -> bool:
    """Whether the operator can be one of the molecule under the solver's mapper."""
    if ansatz is not None and ansatz.num_logical != system.encoding.num_qubits:
        return False
    is_own = hamiltonian.offset_from(system.hamiltonian) is not None
    return is_own or ElectronCounts(system.encoding, system.particles).commute_with(hamiltonian)


def _check_charges(task: Task, number: PauliSum, counts: np.ndarray) -> None:
    """Say so if a solver that knows no problem was free to reach states of several charges."""
    ansatz, is_held = task.ansatz, not number.spread
    if not is_held and ansatz is not None and np.ptp(counts) <= task.max_stray_weight:
        is_fixed = not ansatz.support.reduce_operator(number).spread
        is_held = is_fixed or gates_conserve(ansatz, number)
    if not is_held:
        report(_UNKNOWN_CHARGE(electrons=", ".join(f"{count:.2f}" for count in counts)))


def _aux_values(
    states: States, operators: list[PauliSum]
) -> list[list[tuple[complex, dict[str, float]]]]:
    measured = Estimates(np.full((1, len(states.summaries), len(operators)), np.nan))
    if states.can_measure:
        try:
            measured = states.expectations(operators)
        except STOPS as stop:
            report(AUX_NOT_MEASURED(reason=stop_reason(stop)))
    is_real = [np.allclose(each.string_coeffs.imag, 0, atol=1e-12) for each in operators]
    return [
        [
            (float(value.real) if real else complex(value), {"std": float(std)})
            for value, std, real in zip(values, stds, is_real, strict=True)
        ]
        for values, stds in zip(measured.values, measured.stds, strict=True)
    ]
