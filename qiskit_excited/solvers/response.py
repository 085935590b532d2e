"""What qEOM and QSE share: one ground state, and excitation operators acting on it."""

from __future__ import annotations

import warnings
from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, Self

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit_nature.second_q.algorithms import ExcitedStatesSolver
from qiskit_nature.second_q.mappers import JordanWignerMapper, QubitMapper
from qiskit_nature.second_q.operators import FermionicOp, SparseLabelOp
from qiskit_nature.second_q.problems import EigenstateResult, VibrationalStructureProblem

from qiskit_excited.core.checks import check_count, check_positive, operator_on
from qiskit_excited.core.errors import ConvergenceWarning, ExcitedStatesWarning, InputError
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.core.paulis import PauliSum, as_sparse_pauli_op
from qiskit_excited.core.program import State
from qiskit_excited.evaluation.choice import choose_evaluator
from qiskit_excited.evaluation.protocol import Ket
from qiskit_excited.fermions.encoding import Encoding
from qiskit_excited.fermions.integrals import spin_squared
from qiskit_excited.fermions.space import Block
from qiskit_excited.fermions.system import ElectronicSystem, system_of
from qiskit_excited.solvers.aux_rules import evaluate_rules
from qiskit_excited.solvers.base import Setup, Solver
from qiskit_excited.solvers.ground_state import Ground, outside_ground, own_ground
from qiskit_excited.solvers.manifold import (
    Manifold,
    electronic_manifold,
    listed_excitations,
    untapered,
    vibrational_manifold,
)
from qiskit_excited.solvers.response_result import QEOMResult, Response
from qiskit_excited.solvers.run import Callback, Run, Solution

# These methods are approximate by design. Above this variance, errors pass some 5 mHa.
_BREAKDOWN_VARIANCE = 0.005


class Root(NamedTuple):
    """A state that is built only if it is reported."""

    energy: Estimates
    label: int
    ket: Callable[[], Ket]
    doubt: str | None = None


class ResponseSolver(Solver, ExcitedStatesSolver):
    """The frame around qEOM and QSE. A subclass gives `_respond`."""

    _result_type = QEOMResult
    _k_is_optional = True

    def __init__(
        self,
        ground_state_solver: Any,
        estimator: BaseEstimatorV2 | None,
        excitations: Any = "sd",
        aux_eval_rules: Any = None,
        *,
        tol: float = 1e-6,
        k: int | None = None,
        mapper: QubitMapper | None = None,
        ansatz: str | QuantumCircuit = "adaptive",
        optimizer: Any = None,
        tolerance: float | None = None,
        seed: int | None = None,
        callback: Callback | None = None,
    ) -> None:
        super().__init__(estimator, k, tolerance, seed, callback)
        self.ground_state_solver = ground_state_solver
        self.ansatz, self.optimizer = ansatz, optimizer
        self.excitations, self.aux_eval_rules, self.tol = excitations, aux_eval_rules, tol
        self._mapper = mapper or JordanWignerMapper()
        self._system: ElectronicSystem | None = None
        self._problem: Any = None  # set while the solver has a whole problem, not just an operator
        self._multiplicity: int | None = None
        self._irrep: str | None = None

    @classmethod
    def from_problem(
        cls,
        problem: Any,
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

        The arguments not listed are those of `AdaptVQD.from_problem`.

        Args:
            k: How many states to report, the ground state included.
            sampler: Unused: no overlap is measured.
            options: Further arguments of the constructor, such as ``ansatz="compact"``.
        """
        ground = options.pop("ground_state_solver", None)
        system = system_of(problem, mapper or getattr(ground, "qubit_mapper", None))
        system.select(multiplicity, irrep)
        k = check_count("k", k)
        solver = cls(ground, estimator, k=k, mapper=system.mapper, seed=seed, **options)
        solver._system, solver._multiplicity, solver._irrep = system, multiplicity, irrep
        return solver

    @property
    def qubit_mapper(self) -> QubitMapper:
        """The ground-state solver's mapper, or else the one given."""
        return getattr(self.ground_state_solver, "qubit_mapper", self._mapper)

    @property
    def solver(self) -> Any:
        """The ground-state solver's minimum eigensolver, if there is one."""
        return getattr(self.ground_state_solver, "solver", None)

    def get_qubit_operators(self, problem: Any, aux_operators: Any = None) -> tuple[Any, Any]:
        """The problem's main and auxiliary operators under the mapper."""
        main, aux = problem.second_q_ops()
        mapped = {
            name: self.qubit_mapper.map(item) if isinstance(item, SparseLabelOp) else item
            for name, item in {**aux, **(aux_operators or {})}.items()
        }
        return self.qubit_mapper.map(main), mapped

    def solve(self, problem: Any, aux_operators: dict[str, Any] | None = None) -> EigenstateResult:
        """Solve as qiskit-nature's ``QEOM`` does; ``raw_result`` is a `QEOMResult`.

        Under a tapered mapper this reaches the states of every symmetry. What ``aux_eval_rules``
        does not ask for is NaN.
        """
        if isinstance(problem, VibrationalStructureProblem):
            self._system = None
            operator, aux = self.get_qubit_operators(problem, aux_operators)
            result = self._solve_whole(problem, operator)
        else:
            self._system = ElectronicSystem(problem, self.qubit_mapper)
            result = self._solve_system(self._system)
            aux = {
                name: o for item in problem.properties for name, o in item.second_q_ops().items()
            }
            aux |= aux_operators or {}
        evaluate_rules(result, aux, self.aux_eval_rules)
        return problem.interpret(EigenstateResult.from_result(result))

    @abstractmethod
    def _respond(self, run: Run, ground: State, manifold: Manifold) -> tuple[list[Root], Response]:
        """Measure the matrices, and solve them. The roots include the ground state."""

    def _solve_system(self, system: ElectronicSystem) -> Any:
        return self._solve_whole(system.problem, system.hamiltonian.to_qiskit())

    def _solve_whole(self, problem: Any, operator: Any) -> Any:
        self._problem = problem
        try:
            return self.compute_eigenvalues(operator)
        finally:
            self._problem = None

    def _prepare(self, operator: Any, rng: np.random.Generator) -> Setup:
        check_positive("tol", self.tol)
        width = self._system.encoding if self._system else as_sparse_pauli_op(operator, "operator")
        return Setup(
            choose_evaluator(self.estimator, rng=rng), partial(operator_on, width.num_qubits)
        )

    def _default_tolerance(self, hamiltonian: PauliSum) -> float:
        return _BREAKDOWN_VARIANCE

    def _solve(self, run: Run) -> None:
        ground = self._ground(run)
        state, manifold = self._manifold(run, ground)
        if self.k is not None and self.k > len(manifold.operators) + 1:
            raise InputError(
                f"k asks for {self.k} states, but the excitations reach only "
                f"{len(manifold.operators) + 1}"
            )
        roots, response = self._respond(run, state, manifold)
        response.ground_raw_result, response.system = ground.raw_result, self._system
        run.notes["response"] = response
        roots.sort(key=lambda root: float(root.energy.values))
        run.solutions = list(islice(self._solutions(run, roots, manifold, ground), self.k))
        if not run.solutions:
            raise InputError("the excitations reach no state of this multiplicity and irrep")
        _warn_of_losses(response, manifold, len(run.solutions), self.k)

    def _measure(
        self, run: Run, solutions: list[Solution]
    ) -> tuple[list[Solution], np.ndarray | None]:
        kets = [solution.ket for solution in solutions]
        return self._judged(
            run, solutions, run.evaluator.variances(kets, run.hamiltonian, if_free=True)
        )

    def _ground(self, run: Run) -> Ground:
        if self.ground_state_solver is not None:
            return outside_ground(run, self.ground_state_solver, self._problem)
        if self._system is None:
            raise InputError("ground_state_solver=None needs from_problem or solve(problem)")
        return own_ground(run, self._system, self.ansatz, self.optimizer)

    def _manifold(self, run: Run, ground: Ground) -> tuple[State, Manifold]:
        state, system, mapper = ground.state, self._system, self.qubit_mapper
        if isinstance(self._problem, VibrationalStructureProblem):
            return state, vibrational_manifold(run, self._problem, self.excitations, mapper)
        shape: Any = getattr(self.solver, "ansatz", None)
        if system is not None:
            size, particles, labels = system.num_orbitals, system.particles, system.labels
        elif getattr(shape, "num_particles", None) is not None:
            size, particles = shape.num_spatial_orbitals, shape.num_particles
            labels = (0,) * size
        else:
            raise InputError("compute_eigenvalues needs the orbitals: use from_problem or solve")
        encoding = system.encoding if system else Encoding.of(mapper, 2 * size)
        narrow = run.operator_of
        if system is not None and self._problem is not None and encoding.num_removed:
            state, encoding = untapered(run, state, system)
        run.operator_of = lambda item, name: (
            encoding.operator(item) if isinstance(item, FermionicOp) else narrow(item, name)
        )
        excitations = listed_excitations(self.excitations, size, particles, ground.occupied)
        return state, electronic_manifold(run, state, encoding, labels, excitations)

    def _solutions(
        self, run: Run, roots: list[Root], manifold: Manifold, ground: Ground
    ) -> Iterator[Solution]:
        system: Any = self._system
        if self._multiplicity is not None:
            encoding = run.notes.get("encoding") or system.encoding
            spin = encoding.narrow(spin_squared(encoding, system.spin_overlap))
        if self._irrep is not None and manifold.ground_label is None:
            raise InputError("irrep cannot be chosen: the ground state has no definite symmetry")
        for root in roots:
            block = None
            if manifold.ground_label is not None:
                block = Block(1, 1, (), root.label ^ manifold.ground_label)
                if self._irrep and system.irrep(block.label).lower() != self._irrep.lower():
                    continue
            ket = root.ket()
            if self._multiplicity is not None:
                value = run.evaluator.expectations([ket], [spin], final=True).values[0, 0].real
                if abs(np.sqrt(max(1 + 4 * value, 0)) - self._multiplicity) > 1:
                    continue
            yield Solution(ket, root.energy, ground.doubt or root.doubt, block)


def _warn_of_losses(response: Response, manifold: Manifold, found: int, k: int | None) -> None:
    if manifold.num_removed:
        message = f"tapering removes {manifold.num_removed} excitations, and their states with them"
        warnings.warn(message, ExcitedStatesWarning, stacklevel=5)
    if response.num_dropped or len(response.complex_roots) or found < (k or 0):
        warnings.warn(
            f"{found} states are reported; {response.num_dropped} roots were dropped for want of "
            f"a metric, and {len(response.complex_roots)} are complex",
            ConvergenceWarning,
            stacklevel=5,
        )
