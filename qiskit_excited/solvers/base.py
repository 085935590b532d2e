"""What all solvers share: checked input, a fresh last measurement, and plain warnings."""

from __future__ import annotations

import warnings
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Number
from typing import Any, ClassVar, NamedTuple

import numpy as np
from qiskit.primitives import BaseEstimatorV2
from qiskit_algorithms import Eigensolver

from qiskit_excited.core.checks import check_count, check_hermitian, check_positive
from qiskit_excited.core.errors import ConvergenceWarning, ShotBudgetError
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.core.paulis import PauliSum
from qiskit_excited.core.program import Program
from qiskit_excited.core.resources import single_threaded_blas
from qiskit_excited.evaluation.protocol import Evaluator
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.solvers.result import CircuitsResult, ExcitedStatesResult
from qiskit_excited.solvers.run import Callback, Run, Solution, energy_scale, tie

# Standard deviations of the energy, as shares of the operator's scale, that count as converged.
_DEFAULT_SPREAD = 0.01
_SAMPLED_SPREAD = 0.08


class Setup(NamedTuple):
    """What a solver makes of its settings: see `Run`."""

    evaluator: Evaluator
    operator_of: Callable[[Any, str], PauliSum]
    program: Program | None = None
    notes: dict[str, Any] | None = None


class Solver(Eigensolver):
    """The frame around a method. A subclass gives `_prepare` and `_solve`."""

    _result_type: ClassVar[type[ExcitedStatesResult]] = CircuitsResult
    _k_is_optional: ClassVar[bool] = False

    def __init__(
        self,
        estimator: BaseEstimatorV2 | None,
        k: Any,
        tolerance: float | None,
        seed: int | None,
        callback: Callback | None,
    ) -> None:
        self.estimator = estimator
        self.k = k
        self.tolerance = tolerance
        self.seed = seed
        self.callback = callback

    @classmethod
    def supports_aux_operators(cls) -> bool:
        """Always true."""
        return True

    def compute_eigenvalues(self, operator: Any, aux_operators: Any = None) -> Any:
        """Find the lowest states of an operator.

        Ctrl-C, or a device's shot budget, ends the run with the states found so far.

        Args:
            operator: A Hermitian qubit operator.
            aux_operators: A list or dict of operators to measure on each state. Each entry of
                ``aux_operators_evaluated`` is ``(value, {"std": standard error})``.

        Returns:
            An `ExcitedStatesResult`. A `ConvergenceWarning` names each state not to be trusted.
        """
        rng = self._generator()
        setup = self._prepare(operator, rng)
        operator_of = setup.operator_of
        hamiltonian = check_hermitian("operator", operator_of(operator, "operator"))
        listed = aux_operators.items() if isinstance(aux_operators, dict) else None
        aux = {
            key: hamiltonian * 0
            if item is None or (isinstance(item, Number) and item == 0)
            else operator_of(item, f"aux_operators[{key!r}]")
            for key, item in listed or enumerate(aux_operators or [])
        }
        result = self._execute(self._new_run(setup, hamiltonian, rng))
        if aux:
            rows = _aux_values(result, list(aux.values()))
            result.aux_operators_evaluated = [
                dict(zip(aux, row, strict=True)) if listed else row for row in rows
            ]
        return result

    def _solve_system(self, system: ElectronicSystem) -> Any:
        """The result for the molecule that ``from_problem`` was given."""
        return self.compute_eigenvalues(system.hamiltonian.to_qiskit())

    @abstractmethod
    def _prepare(self, operator: Any, rng: np.random.Generator) -> Setup:
        """Check the settings, and choose the evaluator and how operators are converted."""

    @abstractmethod
    def _solve(self, run: Run) -> None:
        """Add each state to ``run.solutions`` as it is finished."""

    def _generator(self) -> np.random.Generator:
        return np.random.default_rng(
            None if self.seed is None else check_count("seed", self.seed, 0)
        )

    def _default_tolerance(self, hamiltonian: PauliSum) -> float:
        return (_DEFAULT_SPREAD * energy_scale(hamiltonian)) ** 2

    def _variance_limit(self, run: Run) -> float:
        """The variance above which a noiseless state is flagged."""
        return run.tolerance

    def _new_run(self, setup: Setup, hamiltonian: PauliSum, rng: np.random.Generator) -> Run:
        evaluator, operator_of, program, notes = setup
        if self.k is not None or not self._k_is_optional:
            check_count("k", self.k)
        if self.tolerance is not None:
            tolerance = check_positive("tolerance", self.tolerance)
        elif evaluator.sampled:
            tolerance = (_SAMPLED_SPREAD * energy_scale(hamiltonian)) ** 2
        else:
            tolerance = self._default_tolerance(hamiltonian)
        return Run(
            evaluator,
            hamiltonian,
            operator_of,
            rng,
            tolerance,
            self.callback,
            program,
            notes=notes or {},
        )

    def _execute(self, run: Run) -> Any:
        stopped = variances = None
        with single_threaded_blas():
            try:
                self._solve(run)
            except (KeyboardInterrupt, ShotBudgetError) as stop:
                if not run.solutions:
                    raise
                stopped = str(stop) or "interrupted"
            solutions = _lowest(run, self.k)
            if not (stopped and run.evaluator.sampled):
                try:
                    solutions, variances = self._measure(run, solutions)
                except ShotBudgetError as stop:
                    stopped = str(stop)
        order = np.argsort([solution.energy.values for solution in solutions], kind="stable")
        result = self._result_type(
            run,
            [solutions[i] for i in order],
            None if variances is None else variances[order],
            stopped,
        )
        _warn(result, self.k)
        return result

    def _variances(self, run: Run, solutions: Sequence[Solution]) -> Estimates | None:
        return run.evaluator.variances([s.ket for s in solutions], run.hamiltonian, final=True)

    def _measure(
        self, run: Run, solutions: list[Solution]
    ) -> tuple[list[Solution], np.ndarray | None]:
        """The solutions with fresh energies, since the lowest value seen is biased by noise."""
        variances = self._variances(run, solutions)
        kets = [solution.ket for solution in solutions]
        energies = run.evaluator.expectations(kets, [run.hamiltonian], final=True).real
        solutions = [replace(s, energy=energies[i, 0]) for i, s in enumerate(solutions)]
        return self._judged(run, solutions, variances)

    def _judged(
        self, run: Run, solutions: list[Solution], variances: Estimates | None
    ) -> tuple[list[Solution], np.ndarray | None]:
        """The solutions, with those flagged whose variance is clearly too large."""
        if variances is None:
            return solutions, None
        limit = run.tolerance if run.evaluator.sampled else self._variance_limit(run)
        for i in np.flatnonzero(variances.values > limit + 3 * variances.stds):
            doubt = f"it is no eigenstate (variance {variances.values[i]:.2g}, above {limit:.2g})"
            solutions[i] = replace(solutions[i], doubt=solutions[i].doubt or doubt)
        return solutions, np.maximum(variances.values, 0)


def _lowest(run: Run, k: int | None) -> list[Solution]:
    """The k lowest. Where k cuts a level, labels decide, so that every run cuts it alike."""
    solutions = sorted(run.solutions, key=lambda solution: float(solution.energy.values))
    if k is None or len(solutions) <= k:
        return solutions
    cut = solutions[k - 1].energy.values
    level = [s for s in solutions if abs(s.energy.values - cut) <= tie(run)]
    level.sort(key=lambda solution: solution.block.label if solution.block else 0)
    return [*(s for s in solutions if s.energy.values < cut - tie(run)), *level][:k]


def _aux_values(result: ExcitedStatesResult, operators: list[PauliSum]) -> list[list[Any]]:
    shape = 1, len(result.eigenvalues), len(operators)
    measured = Estimates(np.full(shape, np.nan))
    if not (result.stopped and result._live_run.evaluator.sampled):
        try:
            measured = result._expectations(operators)
        except ShotBudgetError as stop:
            warnings.warn(f"aux_operators not measured: {stop}", ConvergenceWarning, stacklevel=3)
    is_hermitian = [np.allclose(o.string_coeffs.imag, 0, atol=1e-12) for o in operators]
    return [
        [
            (float(value.real) if real else complex(value), {"std": float(std)})
            for value, std, real in zip(values, stds, is_hermitian, strict=True)
        ]
        for values, stds in zip(measured.values, measured.stds, strict=True)
    ]


def _warn(result: ExcitedStatesResult, k: int) -> None:
    messages = [
        f"state {place} did not converge: {doubt}"
        for place, doubt in enumerate(result.doubts)
        if doubt is not None
    ]
    if result.stopped:
        messages.append(
            f"stopped early with {len(result.doubts)} of {k or 'all'} states, "
            f"and a lower one may be missing: {result.stopped}"
        )
    for message in messages:
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
