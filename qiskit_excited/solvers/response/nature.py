"""qiskit-nature's interface to a solver: whole problems in, and ``aux_eval_rules``."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any, Self, TypeAlias, cast

import numpy as np
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit.quantum_info import SparsePauliOp
from qiskit_algorithms import MinimumEigensolver
from qiskit_nature.second_q.algorithms import EvaluationRule, ExcitedStatesSolver
from qiskit_nature.second_q.mappers import JordanWignerMapper, QubitMapper
from qiskit_nature.second_q.operators import SparseLabelOp
from qiskit_nature.second_q.problems import (
    BaseProblem,
    EigenstateResult,
    ElectronicStructureProblem,
    VibrationalStructureProblem,
)

from qiskit_excited.core.checks import check_count, check_positive
from qiskit_excited.core.diagnostics import report
from qiskit_excited.core.errors import STOPS, InputError, stop_reason
from qiskit_excited.evaluation.choice import check_sampler
from qiskit_excited.fermions.system import ElectronicSystem, system_of
from qiskit_excited.solvers.base import AUX_NOT_MEASURED
from qiskit_excited.solvers.response.ground_state import check_ground_settings
from qiskit_excited.solvers.result import ExcitedStatesResult, states_of

AuxEvalRules: TypeAlias = EvaluationRule | dict[str, list[tuple[int, int]]]
AuxOperators: TypeAlias = dict[str, SparseLabelOp | SparsePauliOp]

_JORDAN_WIGNER = JordanWignerMapper()


class NatureInterface(ExcitedStatesSolver):
    """The members that make a `Solver` a drop-in for qiskit-nature's ``QEOM``.

    They only adapt arguments and results. The solver gives the attributes that are declared here.
    """

    ground_state_solver: Any
    aux_eval_rules: AuxEvalRules | None
    ansatz: Any
    optimizer: Any
    tol: float
    callback: Any
    _mapper: QubitMapper | None
    _solve_problem: Callable[..., Any]
    _system: ElectronicSystem | None
    _multiplicity: int | None = None
    _irrep: str | None = None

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
        """Set up for a molecule, by default on the ground state of our adaptive solver.

        The other arguments, the result and the errors are those of `AdaptVQD.from_problem`.

        Args:
            k: How many states to report, the ground state included.
            sampler: Unused: no overlap is measured.
            options: Further arguments of the constructor, such as ``ansatz="compact"``.
        """
        check_sampler(sampler)
        ground = options.pop("ground_state_solver", None)
        system = system_of(problem, mapper or getattr(ground, "qubit_mapper", None))
        system.select(multiplicity, irrep)
        k = check_count("k", k)
        solver = cls(ground, estimator, k=k, mapper=system.mapper, seed=seed, **options)  # type: ignore[call-arg]
        solver._system, solver._multiplicity, solver._irrep = system, multiplicity, irrep
        return solver

    @classmethod
    def _create(
        cls, estimator: BaseEstimatorV2 | None, sampler: BaseSamplerV2 | None, **options: Any
    ) -> Self:
        return cls(options.pop("ground_state_solver", None), estimator, **options)  # type: ignore[call-arg]

    @property
    def qubit_mapper(self) -> QubitMapper:
        """The ground-state solver's mapper, or else the one given."""
        return getattr(self.ground_state_solver, "qubit_mapper", self._mapper or _JORDAN_WIGNER)

    @property
    def solver(self) -> MinimumEigensolver | None:
        """The ground-state solver's minimum eigensolver, if there is one."""
        return getattr(self.ground_state_solver, "solver", None)

    def get_qubit_operators(
        self, problem: BaseProblem, aux_operators: AuxOperators | None = None
    ) -> tuple[SparsePauliOp, dict[str, SparsePauliOp]]:
        """The problem's main and auxiliary operators under the mapper."""
        main, aux = problem.second_q_ops()
        mapped = {
            name: self.qubit_mapper.map(item) if isinstance(item, SparseLabelOp) else item
            for name, item in {**aux, **(aux_operators or {})}.items()
        }
        return self.qubit_mapper.map(main), mapped

    def solve(
        self, problem: BaseProblem, aux_operators: AuxOperators | None = None
    ) -> EigenstateResult:
        """Solve as qiskit-nature's ``QEOM`` does. A tapered mapper loses no symmetry here.

        Args:
            problem: An electronic or a vibrational structure problem.
            aux_operators: Further operators for ``aux_eval_rules``, by name.

        Returns:
            The problem's own kind of result, whose ``raw_result`` is a `QEOMResult`. What
            ``aux_eval_rules`` does not ask for is NaN.

        Raises:
            InputError: The problem, or a setting of the solver, cannot be used.
        """
        if isinstance(problem, VibrationalStructureProblem):
            self._system = None
            operator, aux = self.get_qubit_operators(problem, aux_operators)
        else:
            self._system = ElectronicSystem(
                cast(ElectronicStructureProblem, problem), self.qubit_mapper
            )
            operator = self._system.hamiltonian.to_qiskit()
            aux = {
                name: o for item in problem.properties for name, o in item.second_q_ops().items()
            }
            aux |= aux_operators or {}
        result = self._solve_problem(problem, operator)
        table = _evaluated_rules(result, aux, self.aux_eval_rules)
        size = len(result.eigenvalues)
        result.aux_operators_evaluated = [table.pop((i, i)) for i in range(size)]
        result.transition_amplitudes.update(table)
        return problem.interpret(EigenstateResult.from_result(result))

    def _check_settings(self) -> None:
        """Refuse a setting that cannot be used, before any job is sent."""
        check_positive("tol", self.tol)
        check_ground_settings(
            self.ground_state_solver, self.ansatz, self.optimizer, self._mapper, self.callback
        )
        rules = self.aux_eval_rules
        if not (isinstance(rules, dict) or getattr(rules, "value", rules) in (None, "diag", "all")):
            raise InputError(
                f"aux_eval_rules must be an EvaluationRule, a dict or None, not {rules!r}"
            )


def _evaluated_rules(
    result: ExcitedStatesResult, operators: AuxOperators, rules: AuxEvalRules | None
) -> dict[tuple[int, int], dict[str, Any]]:
    """For each pair of states, each operator's element. What was not asked for is NaN."""
    size, states = len(result.eigenvalues), states_of(result)
    wanted = _wanted_pairs(rules, list(operators), size)
    table: dict[tuple[int, int], dict[str, Any]] = {
        pair: {name: (np.nan, {}) for name in operators}
        for pair in combinations_with_replacement(range(size), 2)
    }
    for name, pairs in wanted.items() if not result.stopped else ():
        operator = states.read_operator(operators[name], f"aux_operators[{name!r}]")
        indices = sorted({index for pair in pairs for index in pair})
        row_of = {index: row for row, index in enumerate(indices)}
        is_diagonal = all(i == j for i, j in pairs)
        try:
            if is_diagonal:
                measured = states.expectations([operator], indices)
            else:
                measured = states.transitions([operator], indices)[0]
        except STOPS as stop:
            report(AUX_NOT_MEASURED(reason=stop_reason(stop)))
            break
        values, stds = measured.values, measured.stds
        for i, j in pairs:
            entry = row_of[i], 0 if is_diagonal else row_of[j]
            table.setdefault((i, j), {})[name] = values[entry], {"std": float(stds[entry])}
    return table


def _wanted_pairs(rules: Any, names: list[str], size: int) -> dict[str, list[tuple[int, int]]]:
    """For each operator, the pairs of states. The ground state's own value is always among them."""
    kind = getattr(rules, "value", rules)
    if isinstance(rules, dict):
        for name, pairs in rules.items():
            if name not in names:
                raise InputError(f"aux_eval_rules names {name!r}, which is no auxiliary operator")
            if not all(0 <= state < size for pair in pairs for state in pair):
                raise InputError(f"aux_eval_rules[{name!r}] names a state beyond the {size} found")
        return {name: [(0, 0), *map(tuple, rules.get(name, ()))] for name in names}
    if kind == "all":
        return {name: list(combinations_with_replacement(range(size), 2)) for name in names}
    return {name: [(i, i) for i in range(size if kind else 1)] for name in names}
