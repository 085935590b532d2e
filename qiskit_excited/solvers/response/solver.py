"""qEOM and QSE as solvers: their main loop, and qiskit-nature's interface to them."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement
from typing import Any, Self, TypeAlias, cast, get_args

from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit.quantum_info import SparsePauliOp
from qiskit.quantum_info.operators.base_operator import BaseOperator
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

from qiskit_excited.circuits.rotation import Rotation
from qiskit_excited.core.checks import check_choice, check_positive, warn_unused
from qiskit_excited.core.diagnostics import Code, report
from qiskit_excited.core.errors import STOPS, InputError, stop_reason
from qiskit_excited.evaluation.choice import Primitives
from qiskit_excited.fermions.nature import encoding_of
from qiskit_excited.fermions.system import ElectronicSystem, system_of
from qiskit_excited.search.optimization import optimization_error
from qiskit_excited.search.optimizers import OptimizerLike, check_optimizer
from qiskit_excited.search.task import Callback, Task
from qiskit_excited.solvers.base import AUX_NOT_MEASURED, Solver
from qiskit_excited.solvers.checks import report_diagnostics
from qiskit_excited.solvers.response.equations import GroundError, Variant, qeom_roots, qse_roots
from qiskit_excited.solvers.response.excitations import (
    Excitations,
    Manifold,
    excitation_manifold,
    vibrational_manifold,
)
from qiskit_excited.solvers.response.ground_state import (
    Ground,
    GroundAnsatzName,
    GroundStateSource,
    given_ground_state,
    is_solver,
    optimized_ground_state,
)
from qiskit_excited.solvers.response.roots import (
    Elements,
    Equations,
    QEOMResult,
    Snapshot,
    reported_roots,
    response_result,
)
from qiskit_excited.solvers.result import ExcitedStatesResult, states_of

AuxEvalRules: TypeAlias = EvaluationRule | dict[str, list[tuple[int, int]]]
AuxOperators: TypeAlias = dict[str, SparseLabelOp | SparsePauliOp]

_JORDAN_WIGNER = JordanWignerMapper()
_SINGULAR_METRIC = Code(
    "singular-metric",
    "the ground state has no leading determinant, so qEOM's metric is singular; these states "
    "come from the equations of QSE, with the same excitations",
)


class ResponseSolver(Solver, ExcitedStatesSolver):
    """A method whose states are excitations of one ground state. It writes `_find_roots`."""

    _k_is_optional = True

    def __init__(
        self,
        ground_state_solver: GroundStateSource | None,
        estimator: BaseEstimatorV2 | None,
        excitations: Excitations = "sd",
        aux_eval_rules: AuxEvalRules | None = None,
        *,
        tol: float = 1e-6,
        k: int | None = None,
        mapper: QubitMapper | None = None,
        ansatz: GroundAnsatzName | QuantumCircuit = "adaptive",
        optimizer: OptimizerLike | None = None,
        tolerance: float | None = None,
        seed: int | None = None,
        callback: Callback | None = None,
    ) -> None:
        super().__init__(estimator, k=k, tolerance=tolerance, seed=seed, callback=callback)
        self.ground_state_solver, self._mapper = ground_state_solver, mapper
        self.ansatz, self.optimizer = ansatz, optimizer
        self.excitations, self.aux_eval_rules, self.tol = excitations, aux_eval_rules, tol
        self._vibrations: VibrationalStructureProblem | None = None

    @property
    def qubit_mapper(self) -> QubitMapper:
        """The ground-state solver's mapper, or else the one given."""
        own = self._mapper or (self._system.mapper if self._system else _JORDAN_WIGNER)
        return getattr(self.ground_state_solver, "qubit_mapper", own)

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
            ``aux_eval_rules`` does not ask for reads as NaN.

        Raises:
            InputError: The problem, or a setting of the solver, cannot be used.
        """
        if isinstance(problem, VibrationalStructureProblem):
            operator, aux = self.get_qubit_operators(problem, aux_operators)
            self._system, self._vibrations = None, problem
        else:
            electronic = cast(ElectronicStructureProblem, problem)  # or it is refused there
            self._system, self._vibrations = ElectronicSystem(electronic, self.qubit_mapper), None
            operator = self._system.hamiltonian.to_qiskit()
            aux = {name: o for p in problem.properties for name, o in p.second_q_ops().items()}
            aux |= aux_operators or {}
        result = self._run(replace(self._prepare(operator), has_problem=True))
        report_diagnostics(result.diagnostics)
        table = _evaluated_rules(result, aux, self.aux_eval_rules)
        diagonal = [table.pop((i, i)) for i in range(len(result.eigenvalues))]
        result.aux_operators_evaluated = [{name: row[name] for name in aux} for row in diagonal]
        result.transition_amplitudes.update(table)  # type: ignore[attr-defined]
        return problem.interpret(EigenstateResult.from_result(result))

    @abstractmethod
    def _find_roots(self, task: Task, ground: Ground) -> Iterator[Snapshot]:
        """Measure the method's matrices on `_manifold`, solve them, and report the roots."""

    @classmethod
    def _create(
        cls, estimator: BaseEstimatorV2 | None, sampler: BaseSamplerV2 | None, **options: Any
    ) -> Self:
        return cls(options.pop("ground_state_solver", None), estimator, **options)

    def _system_of(
        self, problem: ElectronicStructureProblem | ElectronicSystem, mapper: QubitMapper | None
    ) -> ElectronicSystem:
        return system_of(problem, mapper or getattr(self.ground_state_solver, "qubit_mapper", None))

    def _searches_blocks(self) -> bool:
        return False

    def _prepare(self, operator: BaseOperator) -> Task:
        source, mapper, rules = self.ground_state_solver, self._mapper, self.aux_eval_rules
        if not (isinstance(source, QuantumCircuit | tuple | None) or is_solver(source)):
            raise InputError(
                "ground_state_solver must be a GroundStateSolver, a circuit or None, "
                f"not {type(source).__name__}"
            )
        if not isinstance(self.ansatz, QuantumCircuit):
            check_choice("ansatz", self.ansatz, get_args(GroundAnsatzName))
        if not isinstance(mapper, QubitMapper | None):
            raise InputError(f"mapper must be a QubitMapper, not {mapper!r}")
        if not (isinstance(rules, dict) or getattr(rules, "value", rules) in (None, "diag", "all")):
            raise InputError(
                f"aux_eval_rules must be an EvaluationRule, a dict or None, not {rules!r}"
            )
        check_optimizer(self.optimizer)
        check_positive("tol", self.tol)
        if source is not None:
            warn_unused(
                "when ground_state_solver gives the ground state",
                ansatz=not isinstance(self.ansatz, str) or self.ansatz != "adaptive",
                optimizer=self.optimizer is not None,
                callback=self.callback is not None,
            )
            is_other = mapper is not None and type(mapper) is not type(self.qubit_mapper)
            warn_unused("when ground_state_solver brings its own", mapper=is_other)
        # These methods are approximate by design. Above this variance, in hartree^2, errors pass
        # some 5 millihartree.
        return self._task(operator, Primitives(self.estimator), lambda *_: 0.005)

    def _solve(self, task: Task) -> QEOMResult:
        return response_result(self._main_loop(task))

    def _main_loop(self, task: Task) -> Iterator[Snapshot]:
        vibrations = self._vibrations if task.has_problem else None
        if self.ground_state_solver is not None:
            ground = given_ground_state(task, self.ground_state_solver, vibrations)
        else:
            for ground in optimized_ground_state(task, self.ansatz, self.optimizer):
                if ground.solution is not None:  # so that it survives an interruption
                    yield Snapshot(task, (ground.solution,))
        yield from self._find_roots(task, ground)

    def _manifold(self, task: Task, ground: Ground) -> tuple[Task, Manifold]:
        """The task on the qubits of the excitations, and those."""
        vibrations = self._vibrations if task.has_problem else None
        ucc = getattr(self.solver, "ansatz", None)  # it gives the orbitals, if nothing else does
        if vibrations is not None:
            modals, mapper = vibrations.num_modals, self.qubit_mapper
            manifold = vibrational_manifold(task, ground.state, modals, self.excitations, mapper)
        elif task.system is not None:
            task, manifold = excitation_manifold(task, ground, self.excitations)
        elif ucc is not None and (particles := getattr(ucc, "num_particles", None)) is not None:
            encoding = encoding_of(self.qubit_mapper, 2 * ucc.num_spatial_orbitals)
            task = replace(task, encoding=encoding)
            task, manifold = excitation_manifold(task, ground, self.excitations, particles)
        else:
            raise InputError("compute_eigenvalues needs the orbitals: use from_problem or solve")
        if (self.k or 0) > (reached := len(manifold.operators) + 1):
            raise InputError(
                f"k asks for {self.k} states, but the excitations reach only {reached}"
            )
        return task, manifold


class QEOM(ResponseSolver):
    """Excitation energies from commutators measured on the ground state alone (Eq. 4).

    An ``Eigensolver``, and a drop-in for qiskit-nature's ``QEOM``. It is approximate unless the
    excitations span all states, so ``converged`` means that it has not broken down. Dropped,
    complex and negative roots are reported and flagged.

    Args:
        ground_state_solver: A ``GroundStateSolver``; a circuit, or ``(circuit, values)``,
            transpiled or not; or None, to optimise ``ansatz``.
        estimator: Any V2 estimator.
        excitations: As for qiskit-nature's ``UCC``: ``"sd"``, ranks, or a function.
        aux_eval_rules: For `solve`: an ``EvaluationRule``, or pairs of states for each operator.
        variant: ``"standard"``; ``"tda"``, without de-excitations; or ``"self-consistent"``, whose
            excitations are rotated by the ground state's circuit, so that the metric is 1.
        tol: Directions of the metric below this, or within three standard errors, are dropped.
        k: How many states to report, the ground state included. By default all.
        mapper: The mapper, where no ground-state solver brings one; Jordan-Wigner by default.
        ansatz: ``"adaptive"``; ``"uccsd"``; ``"compact"``, the largest MP2 double alone; or a
            circuit.
        optimizer: By default BFGS, or on sampled values a fit along each angle. With
            ``"adaptive"``, it refines the circuit once that has grown.
        tolerance: The variance above which a state is flagged.
        seed: Makes the run repeatable.
        callback: Called as ``callback(count, point, energy, metadata, step)`` for the ground state.

    Returns:
        From `compute_eigenvalues`, a `QEOMResult`; `solve` has it as its ``raw_result``.

    Raises:
        InputError: From those two, if the problem, the operator or a setting cannot be used.

    Example:
        >>> from qiskit_excited import load_problem
        >>> result = QEOM(None, None).solve(load_problem("H 0 0 0; H 0 0 0.75"))
        >>> result.raw_result.excitation_energies.round(6)
        array([0.594335, 0.957878, 1.596922])
    """

    def __init__(
        self,
        ground_state_solver: GroundStateSource | None,
        estimator: BaseEstimatorV2 | None,
        excitations: Excitations = "sd",
        aux_eval_rules: AuxEvalRules | None = None,
        *,
        tol: float = 1e-6,
        variant: Variant = "standard",
        mapper: QubitMapper | None = None,
        ansatz: GroundAnsatzName | QuantumCircuit = "adaptive",
        optimizer: OptimizerLike | None = None,
        **options: Any,
    ) -> None:
        options |= {"tol": tol, "mapper": mapper, "ansatz": ansatz, "optimizer": optimizer}
        super().__init__(ground_state_solver, estimator, excitations, aux_eval_rules, **options)
        self.variant = check_choice("variant", variant, get_args(Variant))

    def _find_roots(self, task: Task, ground: Ground) -> Iterator[Snapshot]:
        error = self._ground_error(task, ground)
        task, manifold = self._manifold(task, ground)
        report = partial(reported_roots, task, ground)
        if len(ground.determinants) <= 1:
            roots, response = qeom_roots(task, manifold, self.variant, self.tol, error)
            # On shots, lost roots are more likely a sign of noise, which QSE would share.
            if task.is_sampled or len(roots) > 1 or not response.num_dropped:
                return report(Equations(manifold, self.variant, self.tol), roots, response)
        roots, response = qse_roots(task, manifold, self.tol)
        return report(Equations(manifold, None, self.tol), roots, response, _SINGULAR_METRIC())

    def _ground_error(self, task: Task, ground: Ground) -> GroundError:
        """Measure the error of a ground state that was optimised on shots."""
        if ground.solution is None:
            is_fixed_circuit = ground.raw_result is None  # else a user's solver has optimised it
            return GroundError(None, frozenset() if is_fixed_circuit else None)
        is_compact = isinstance(self.ansatz, str) and self.ansatz == "compact"
        gates = cast(Sequence[Rotation], ground.state.program.steps)
        flips = frozenset(gate.x for gate in gates) if is_compact else None
        optimized = replace(ground.solution, ket=ground.state)
        energy = optimization_error(task, optimized, flips) if task.is_sampled else None
        return GroundError(energy, flips)


class QSE(ResponseSolver):
    """Diagonalises the Hamiltonian in the span of the ground state and its excitations.

    Its energies are upper bounds, and the ground state's improves too. Unlike qEOM's, its gaps are
    not size-intensive.

    Args:
        ground_state_solver: As for `QEOM`, like every argument below.
        estimator: Any V2 estimator.
        excitations: The operators that, with the identity, span the subspace.
        aux_eval_rules: Which properties of which states `solve` measures.
        tol: Directions of the overlap matrix below this, or zero within error, are dropped.
        k: How many states to report. By default all.
        mapper: The mapper, where no ground-state solver brings one.
        ansatz: The ground state's ansatz, where there is no ground-state solver.
        optimizer: Optimises that ansatz.
        tolerance: The variance above which a state is flagged.
        seed: Makes the run repeatable.
        callback: Follows the optimisation of the ground state.

    Returns:
        From `compute_eigenvalues`, a `QEOMResult`; `solve` has it as its ``raw_result``.

    Raises:
        InputError: From those two, if the problem, the operator or a setting cannot be used.

    Example:
        >>> from qiskit_excited import load_problem
        >>> result = QSE(None, None).solve(load_problem("H 0 0 0; H 0 0 0.735"))
        >>> result.total_energies.round(5)
        array([-1.13731, -0.52462, -0.16275,  0.49506])
    """

    def _find_roots(self, task: Task, ground: Ground) -> Iterator[Snapshot]:
        task, manifold = self._manifold(task, ground)
        equations = Equations(manifold, None, self.tol)
        return reported_roots(task, ground, equations, *qse_roots(task, manifold, self.tol))


def _evaluated_rules(
    result: ExcitedStatesResult, operators: AuxOperators, rules: AuxEvalRules | None
) -> dict[tuple[int, int], Elements]:
    """For each pair of states, the element of each operator that was asked for."""
    size, states = len(result.eigenvalues), states_of(result)
    wanted = _wanted_pairs(rules, list(operators), size)
    table = {pair: Elements() for pair in combinations_with_replacement(range(size), 2)}
    for name, pairs in wanted.items() if not result.stopped else ():
        operator = states.read_operator(operators[name], f"aux_operators[{name!r}]")
        indices = sorted({index for pair in pairs for index in pair})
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
            entry = indices.index(i), 0 if is_diagonal else indices.index(j)
            table.setdefault((i, j), Elements())[name] = values[entry], {"std": float(stds[entry])}
    return table


def _wanted_pairs(
    rules: AuxEvalRules | None, names: list[str], size: int
) -> dict[str, list[tuple[int, int]]]:
    """For each operator, the pairs of states. The ground state's own value is always among them."""
    if isinstance(rules, dict):
        for name, pairs in rules.items():
            if name not in names:
                raise InputError(f"aux_eval_rules names {name!r}, which is no auxiliary operator")
            if not all(0 <= state < size for pair in pairs for state in pair):
                raise InputError(f"aux_eval_rules[{name!r}] names a state beyond the {size} found")
        return {name: [(0, 0), *rules.get(name, ())] for name in names}
    if getattr(rules, "value", rules) == "all":
        return {name: list(combinations_with_replacement(range(size), 2)) for name in names}
    return {name: [(i, i) for i in range(size if rules else 1)] for name in names}
