"""What ``Eigensolver`` asks of every method: checked input, auxiliary values, plain warnings."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Number
from typing import Any, ClassVar, Self, cast

import numpy as np
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit.quantum_info.operators.base_operator import BaseOperator
from qiskit_algorithms import Eigensolver
from qiskit_algorithms.list_or_dict import ListOrDict
from qiskit_nature.second_q.mappers import QubitMapper
from qiskit_nature.second_q.problems import BaseProblem, ElectronicStructureProblem

from qiskit_excited.circuits.checks import check_hermitian, operator_on
from qiskit_excited.circuits.paulis import PauliSum, as_sparse_pauli_op
from qiskit_excited.circuits.program import Program
from qiskit_excited.core.checks import (
    check_callback,
    check_count,
    check_positive,
    check_state_count,
)
from qiskit_excited.core.diagnostics import Code, Severity, report
from qiskit_excited.core.errors import (
    STOPS,
    are_doubts_withheld,
    stop_reason,
)
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.core.progress import progress_if_long, report_search, search_stage
from qiskit_excited.core.resources import single_threaded_blas
from qiskit_excited.evaluation.choice import (
    Primitives,
    choose_evaluator,
    runs_circuits,
    sampler_if_needed,
)
from qiskit_excited.fermions.operators import ElectronCounts
from qiskit_excited.fermions.space import SearchSpace
from qiskit_excited.fermions.system import ElectronicSystem, system_of
from qiskit_excited.search.ansatz import (
    NAMED_ANSATZ_TOLERANCE,
    Ansatz,
    BlockAnsatz,
    read_ansatz,
    refuse_without_circuit,
)
from qiskit_excited.search.holding import could_change_charge
from qiskit_excited.search.layout import OperatorReader
from qiskit_excited.search.pool import pool_tolerance
from qiskit_excited.search.scales import energy_scale, resolution_for_ansatz, resolution_of
from qiskit_excited.search.strategy import choose_strategy
from qiskit_excited.search.task import Callback, Progress, Selection, Task
from qiskit_excited.search.warm_start import WarmStart
from qiskit_excited.solvers.noise_doubts import report_diagnostics
from qiskit_excited.solvers.result import ExcitedStatesResult, states_of
from qiskit_excited.solvers.states import States

# By default a state has converged when the standard deviation of its energy is this share of the
# energy scale. The energy's own error is then about the square of it.
_DEFAULT_ENERGY_SPREAD = 0.01
# Imaginary Pauli coefficients below this are rounding, and the operator's value is real.
_REAL_COEFFICIENT = 1e-12
# qiskit-nature's name for the number operator among a problem's auxiliary operators.
_NUMBER = "ParticleNumber"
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
    "operator does not conserve the problem's electrons under the solver's mapper, so the "
    "states may have other electron counts; give from_problem the mapper that made it",
)


def _default_tolerance(num_qubits: int, scale: float) -> float:
    return (_DEFAULT_ENERGY_SPREAD * scale) ** 2


class Solver(Eigensolver):
    """The base of every method. A method writes `_solve`, and may replace `_prepare`."""

    _k_is_optional: ClassVar[bool] = False

    def __init__(
        self,
        estimator: BaseEstimatorV2 | None,
        *,
        k: int | None = None,
        tolerance: float | None = None,
        seed: int | None = None,
        callback: Callback | None = None,
    ) -> None:
        self.estimator = estimator
        self.k: Any = k
        self.tolerance = tolerance
        self.seed = seed
        self.callback = callback
        self._system: ElectronicSystem | None = None
        self._space: SearchSpace | None = None
        self._multiplicity: int | None = None
        self._irrep: str | None = None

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
        multiplicity: int | None = None,
        irrep: str | None = None,
        **options: Any,
    ) -> Self:
        """Set up for a molecule: its symmetry blocks, CSF starts, and singles and doubles.

        Args:
            problem: The molecule.
            mapper: The mapper that will make the operator; Jordan-Wigner by default.
            k: How many states to find.
            estimator: Any V2 estimator; a `SectorEstimator` by default.
            sampler: Measures overlaps when the estimator is sampled too.
            seed: Makes the run repeatable.
            multiplicity: Only states with this 2S + 1.
            irrep: Only states of this irrep.
            options: Further arguments of the constructor.

        Returns:
            A solver for the problem's Hamiltonian under that mapper.

        Raises:
            InputError: An argument cannot be used, or no state has this multiplicity and irrep.
            ProblemTooLargeError: The search would not fit in the memory.
        """
        solver = cls._create(estimator, sampler, k=k, seed=seed, **options)
        solver._set_molecule(system_of(problem, mapper), multiplicity, irrep)
        return solver

    @classmethod
    def find_states(
        cls,
        target: ElectronicSystem | BaseOperator,
        *,
        k: int,
        estimator: BaseEstimatorV2 | None = None,
        sampler: BaseSamplerV2 | None = None,
        seed: int | None = None,
        multiplicity: int | None = None,
        irrep: str | None = None,
        warm: WarmStart | None = None,
        **options: Any,
    ) -> ExcitedStatesResult:
        """Run the method on electrons or a qubit operator, and report none of its diagnostics.

        The arguments are those of `from_problem`. ``warm`` is what the last solve has left.
        """
        problem = None
        if isinstance(target, ElectronicSystem):
            options |= {"multiplicity": multiplicity, "irrep": irrep}
            solver = cls.from_problem(
                target, k=k, estimator=estimator, sampler=sampler, seed=seed, **options
            )
            problem, target = target.problem, target.hamiltonian.to_qiskit()
        else:
            solver = cls._create(estimator, sampler, k=k, seed=seed, **options)
        return solver._solve_problem(problem, target, warm, reports=False)

    @classmethod
    def _create(
        cls, estimator: BaseEstimatorV2 | None, sampler: BaseSamplerV2 | None, **options: Any
    ) -> Self:
        """Call the constructor. A method whose constructor takes other primitives replaces this."""
        if cls.__name__ == "SQD":  # BRIDGE
            return cls(sampler, **options)
        return cls(estimator, sampler=sampler, **options)  # type: ignore[call-arg]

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
                ``aux_operators_evaluated`` is ``(value, {"std": standard error})``.

        Returns:
            The states. A `ConvergenceWarning` names each one that is not to be trusted.

        Raises:
            InputError: An operator, or a setting of the solver, cannot be used.
            DeviceError: A job failed, or the shots ran out before the first state.
        """
        return self._run(self._prepare(operator), aux_operators)

    @abstractmethod
    def _solve(self, task: Task) -> ExcitedStatesResult:
        """The method itself."""

    def _prepare(self, operator: BaseOperator) -> Task:
        """Check the settings, and say what the method measures with.

        As it stands, this suits a method that builds its own circuits and may have a ``sampler``.
        """
        sampler = sampler_if_needed(self.estimator, getattr(self, "sampler", None))
        primitives = Primitives(self.estimator, sampler)
        tolerance = partial(pool_tolerance, self._space)
        return self._task(operator, primitives, default_tolerance=tolerance)

    def _set_molecule(
        self, system: ElectronicSystem, multiplicity: int | None, irrep: str | None
    ) -> None:
        self._select(system, multiplicity, irrep)
        self._space = system.space(check_count("k", self.k), multiplicity, irrep)

    def _select(
        self, system: ElectronicSystem, multiplicity: int | None, irrep: str | None
    ) -> Self:
        self._system, self._multiplicity, self._irrep = system, multiplicity, irrep
        return self

    def _solve_problem(
        self,
        problem: BaseProblem | None,
        operator: BaseOperator,
        warm: WarmStart | None = None,
        *,
        reports: bool = True,
    ) -> ExcitedStatesResult:
        """`compute_eigenvalues` for a caller who has the whole problem behind the operator."""
        task = replace(self._prepare(operator), problem=problem)
        if warm is not None:
            evaluator = warm.begin(task.system, task.evaluator)
            tolerance = max(task.tolerance, warm.min_variance)
            task = replace(task, warm=warm, evaluator=evaluator, tolerance=tolerance)
        return self._run(task, None, reports=reports)

    def _task(
        self,
        operator: BaseOperator,
        primitives: Primitives,
        *,
        ansatz: Ansatz | None = None,
        apply_layout: bool | None = None,
        default_tolerance: Callable[[int, float], float] = _default_tolerance,
        default_seed: int | None = None,
    ) -> Task:
        """The task for an operator. ``default_tolerance(qubits, scale)`` holds without noise."""
        check_callback(self.callback)
        seed = default_seed if self.seed is None else check_count("seed", self.seed, 0)
        rng = np.random.default_rng(seed)
        evaluator, strategy = choose_evaluator(primitives, rng), choose_strategy(primitives)
        system, program = self._system, None
        if ansatz is None or isinstance(ansatz, BlockAnsatz):
            refuse_without_circuit({"apply_layout": apply_layout})
            sized = system.encoding if system else as_sparse_pauli_op(operator, "operator")
            read_operator: Callable[[Any, str], PauliSum] = partial(operator_on, sized.num_qubits)
        else:
            program = read_ansatz(ansatz, evaluator, operator, self.k)
            read_operator = reader = OperatorReader(program, apply_layout)
            if system and program.placement:
                reader.learn_from(operator, system.hamiltonian)
        hamiltonian = check_hermitian("operator", read_operator(operator, "operator"))
        if system and not _fits(system, hamiltonian, program) and program:
            system = None
        if self.k is not None or not self._k_is_optional:
            check_state_count(check_count("k", self.k))
        resolution = energy_scale(hamiltonian)
        if system:
            resolution = min(resolution, energy_scale(system.hamiltonian))
        elif not primitives.is_sampled:  # shot noise follows the whole operator
            resolution = (resolution_for_ansatz if program else resolution_of)(hamiltonian)
        noiseless = default_tolerance(hamiltonian.num_qubits, resolution)
        noiseless = NAMED_ANSATZ_TOLERANCE if isinstance(ansatz, BlockAnsatz) else noiseless
        tolerance = default = strategy.default_tolerance(noiseless, energy_scale(hamiltonian))
        if self.tolerance is not None:
            tolerance = check_positive("tolerance", self.tolerance)
        return Task(
            hamiltonian,
            operator,
            read_operator,
            evaluator,
            strategy,
            rng,
            tolerance,
            Progress(self.callback),
            resolution,
            program,
            system,
            system.encoding if system else None,
            selection=Selection(self.k, self._multiplicity, self._irrep),
            is_rough=tolerance > default,
        )

    def _run(
        self, task: Task, aux_operators: ListOrDict[BaseOperator] | None, *, reports: bool = True
    ) -> ExcitedStatesResult:
        named = aux_operators.items() if isinstance(aux_operators, dict) else None
        aux = {
            key: task.hamiltonian * 0
            if item is None or (isinstance(item, Number) and item == 0)
            else task.read_operator(item, f"aux_operators[{key!r}]")
            for key, item in named or enumerate(aux_operators or [])
        }
        sampler = getattr(self, "sampler", None) or getattr(self, "fidelity", None)
        with progress_if_long(is_wanted=runs_circuits(self.estimator, sampler)):
            report_search(*search_stage(0, self.k))
            with single_threaded_blas():
                result = self._solve(task)
            if reports:
                is_withheld = are_doubts_withheld()  # BRIDGE
                report_diagnostics(
                    [
                        d
                        for d in result.diagnostics
                        if not is_withheld or (d.state is None and d.code != "stopped-early")
                    ]
                )
            rows = _aux_values(states_of(result), list(aux.values())) if aux else []
        if aux:
            result.aux_operators_evaluated = [
                dict(zip(aux, row, strict=True)) if named else row for row in rows
            ]
            if _NUMBER in aux and self._system is None and task.problem is None:
                self._report_charges(task, aux[_NUMBER], result)
        return result

    def _report_charges(self, task: Task, number: PauliSum, result: ExcitedStatesResult) -> None:
        """``ExcitedStatesEigensolver`` hands over the number operator, but not its right value."""
        rows = cast(list[dict[str, Any]], result.aux_operators_evaluated)
        result.num_electrons = counts = np.array([row[_NUMBER][0].real for row in rows])
        if could_change_charge(task, number, counts):
            listed = ", ".join(f"{count:.2f}" for count in counts)
            report(_UNKNOWN_CHARGE(electrons=listed))


def _fits(system: ElectronicSystem, hamiltonian: PauliSum, ansatz: Program | None) -> bool:
    """Whether the operator can be one of the molecule under the solver's mapper; warn if not."""
    if ansatz is None or ansatz.num_logical == system.encoding.num_qubits:
        counts = ElectronCounts(system.encoding, system.particles)
        is_own = hamiltonian.offset_from(system.hamiltonian) is not None
        if is_own or counts.commute_with(hamiltonian):
            return True
    report(_NOT_CONSERVED())
    return False


def _aux_values(states: States, operators: list[PauliSum]) -> list[list[Any]]:
    measured = Estimates(np.full((1, len(states.summaries), len(operators)), np.nan))
    if states.can_measure:
        try:
            measured = states.expectations(operators)
        except STOPS as stop:
            report(AUX_NOT_MEASURED(reason=stop_reason(stop)))
    is_real = [np.allclose(o.string_coeffs.imag, 0, atol=_REAL_COEFFICIENT) for o in operators]
    return [
        [
            (float(value.real) if real else complex(value), {"std": float(std)})
            for value, std, real in zip(values, stds, is_real, strict=True)
        ]
        for values, stds in zip(measured.values, measured.stds, strict=True)
    ]


def warn_of_doubts(result: ExcitedStatesResult, k: int | None) -> None:  # BRIDGE
    report_diagnostics(
        [d for d in result.diagnostics if d.state is not None or d.code == "stopped-early"]
    )
