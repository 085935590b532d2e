"""Variational quantum deflation (Higgott, Wang and Brierley, Quantum 3, 156, 2019)."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import Any, ClassVar, Literal, Self, cast, get_args

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit.quantum_info.operators.base_operator import BaseOperator
from qiskit_algorithms import AlgorithmError, VariationalAlgorithm
from qiskit_algorithms import VQDResult as StockVQDResult
from qiskit_algorithms.custom_types import Transpiler
from qiskit_algorithms.list_or_dict import ListOrDict
from qiskit_algorithms.state_fidelities import BaseStateFidelity
from qiskit_algorithms.utils import algorithm_globals

from qiskit_excited.circuits.checks import check_hermitian, check_numbers
from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import Program, State
from qiskit_excited.core.checks import (
    check_choice,
    check_count,
    check_flag,
    check_list,
    check_number,
    check_positive,
    warn_unused,
)
from qiskit_excited.core.errors import InputError
from qiskit_excited.evaluation.choice import Primitives, choose_evaluator, sampler_if_needed
from qiskit_excited.evaluation.protocol import Cost, Deflated, Evaluator, Projector
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.search.ansatz import BlockAnsatz
from qiskit_excited.search.deflation import Constraint, Deflation, SpinPenalty, spin_terms
from qiskit_excited.search.driver import Attempt, Target, search
from qiskit_excited.search.optimization import (
    Optimization,
    ansatz_attempt,
)
from qiskit_excited.search.optimizers import OptimizerLike, check_optimizer
from qiskit_excited.search.scales import diagonal_energies
from qiskit_excited.search.starts import best_starts
from qiskit_excited.search.symmetry import with_symmetry_penalty
from qiskit_excited.search.task import (
    Callback,
    Progress,
    Solution,
    Solutions,
    Task,
)
from qiskit_excited.solvers.base import AnsatzSolver
from qiskit_excited.solvers.checks import collect_states, searched_levels
from qiskit_excited.solvers.result import CircuitsResult, SolverOutput

OverlapCircuit = Literal["compute-uncompute", "swap"]
DeflationKind = Literal["hotelling", "projection"]

_logger = logging.getLogger(__name__)
_stock_logger = logging.getLogger(StockVQDResult.__module__)


def deflated_cost(
    hamiltonian: PauliSum,
    found: Sequence[State],
    betas: np.ndarray,
    spin: SpinPenalty | None = None,
) -> Cost:
    """Eq. 2, whose minimum is the next state if each ``beta_i`` exceeds its gap to state i::

        F(psi) = <psi|H|psi> + sum_i beta_i |<psi_i|psi>|^2

    ``spin`` adds the penalty that keeps a search in its block.
    """
    overlaps = zip(betas, map(Projector, found), strict=True)
    return Cost.linear([(1.0, hamiltonian), *overlaps, *spin_terms(spin)])


def projection_cost(
    hamiltonian: PauliSum, found: Sequence[State], level: float, spin: SpinPenalty | None = None
) -> Cost:
    """Eq. 6 and 7, with ``E'`` added back so that the minimum is the next state's energy::

        F(psi) = <psi| A^+ (H - E') A |psi> + E',    A = prod_i (1 - |psi_i><psi_i|)

    ``level`` is ``E'``, which must lie above that energy. The product is exact, where the paper
    takes the found states to be orthogonal.
    """
    deflated = Deflated(hamiltonian - level, tuple(found))
    return Cost.linear([(1.0, deflated), *spin_terms(spin)], constant=level)


def constrained_cost(cost: Cost, constraints: Sequence[Constraint]) -> Cost:
    """Eq. 28, which holds each symmetry operator ``C_i`` to its value ``c_i``::

    F_C(psi) = F(psi) + sum_i mu_i (<psi|C_i|psi> - c_i)^2
    """
    if not constraints:
        return cost
    operators, *numbers = zip(*constraints, strict=True)
    targets, weights = np.array(numbers, dtype=float)
    size = len(cost.observables)

    def combine(values: np.ndarray) -> tuple[float, np.ndarray]:
        value, derivatives = cost.combine(values[:size])
        errors = values[size:] - targets
        return value + weights @ errors**2, np.append(derivatives, 2 * weights * errors)

    return Cost((*cost.observables, *operators), combine, degree=2)


def with_inverse(task: Task, solution: Solution, optimizer: OptimizerLike | None) -> Solution:
    """Section 4: tune the circuit that undoes a found state, against the device's control errors::

    lambda* = argmax over lambda of |<0| R(lambda)^+ R(lambda_i) |0>|^2
    """
    if solution.inverse is not None:
        return solution
    state, zero = solution.state, task.hamiltonian * 0  # an overlap has no unit of energy
    unreported = replace(task, hamiltonian=zero, resolution=1.0, progress=Progress())
    best = unreported.minimize(_InverseObjective(task.evaluator, state), state.point, optimizer)
    return replace(solution, inverse=State(state.program, best.x))


class _InverseObjective:
    """Minus the overlap of a state with its own ansatz at another point, which is undone."""

    latest_stds = np.zeros(1)  # its values go to no callback

    def __init__(self, evaluator: Evaluator, state: State) -> None:
        self.terms = [(state.program, Cost.linear([(-1.0, Projector(state))]))]
        self._evaluator, self._state = evaluator, state

    def values(self, points: np.ndarray) -> np.ndarray:
        bras = [State(self._state.program, point) for point in points]
        return -self._evaluator.overlaps(self._state, bras).values

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        width = 0.2  # in radians: a finite difference must stand out of the shot noise
        steps = width * np.eye(len(point))
        values = self.values(np.vstack((point, point + steps, point - steps)))
        return float(values[0]), np.subtract(*np.split(values[1:], 2)) / (2 * width)


def _asks_for_other_electrons(system: ElectronicSystem, constraints: Sequence[Constraint]) -> bool:
    """Whether a penalty has a target that no state of the problem's electrons can meet.

    A diagonal operator that has one value on the lowest CSFs of every block counts electrons.
    """
    for operator, target, _ in constraints:
        starts = (start for block in system.blocks for start in block.starts[:8])
        bits = np.array([each for start in starts for each in start.state.bits], np.uint64)
        values = diagonal_energies(operator, bits)
        is_fixed = not operator.x.any() and np.allclose(values, values[0])
        if is_fixed and not np.isclose(values[0], target):
            return True
    return False


def _log_beta(beta: float) -> None:
    """Log it once: on our logger, or on the stock class's if a program listens only to that."""
    logger = _logger if _logger.isEnabledFor(logging.INFO) else _stock_logger
    logger.info("beta autoevaluated to %s", beta)


def _transpile_with(
    transpiler: Transpiler | None, options: dict[str, object] | None
) -> Callable[[QuantumCircuit], QuantumCircuit] | None:
    if not isinstance(options, Mapping | None):
        raise InputError(f"transpiler_options must be a dict, not {options!r}")
    if transpiler is None:
        warn_unused("without a transpiler", transpiler_options=bool(options))
        return None
    if not hasattr(transpiler, "run"):
        raise InputError(f"transpiler must have a run method, like a PassManager: {transpiler!r}")
    return partial(transpiler.run, **(options or {}))


class VQDResult(CircuitsResult, StockVQDResult):
    """An `ExcitedStatesResult` with every field of ``qiskit_algorithms.VQDResult``.

    ``optimal_values`` are the costs, penalties included.
    """

    _ENERGIES: ClassVar[Mapping[str, int]] = {"optimal_values": 1}

    def __init__(self, output: SolverOutput) -> None:
        super().__init__(output)
        records = [cast(Optimization, solution.record) for solution in output.solutions]
        self.optimal_values = np.array([solution.cost for solution in output.solutions])
        self.cost_function_evals = np.array([record.evaluations for record in records])
        self.optimizer_times = np.array([record.seconds for record in records])
        self.optimizer_results = [record.result for record in records]

    @cached_property
    def optimal_parameters(self) -> list[dict[Parameter, float]]:
        """For each state, the value of each parameter."""
        pairs = zip(self.optimal_circuits, self.optimal_points, strict=True)
        return [dict(zip(circuit.parameters, point, strict=True)) for circuit, point in pairs]


class VQD(AnsatzSolver, VariationalAlgorithm):
    """Finds states one by one, each minimising ``<H> + sum_i beta_i |<i|psi>|^2`` (Eq. 2).

    A drop-in for ``qiskit_algorithms.VQD``. A state that falls back onto a found one is tried
    again with larger betas, and one that is no eigenstate is flagged.

    Args:
        estimator: Any V2 estimator.
        fidelity: A state fidelity or a Sampler. None gives exact overlaps on a `SectorEstimator`.
        ansatz: A parameterised circuit, transpiled or not.
        optimizer: An optimiser or a function like SciPy's ``minimize``, or one for each state.
        k: How many states to find.
        betas: At least ``k - 1`` weights. By default they correct themselves (section 3), and
            the largest is logged at INFO.
        initial_point: One start, or one for each state. By default, random.
        callback: Called as ``callback(count, point, cost, metadata, step)``, ``step`` from 1.
            ``metadata["std"]`` is the cost's standard error.
        convergence_threshold: Raise ``AlgorithmError`` if a state's mean overlap with those before
            it, weighted by the betas, exceeds this. Given betas are then never raised.
        transpiler: Has ``run(circuit, **transpiler_options)``; it gets each composed circuit.
        transpiler_options: See ``transpiler``.
        overlap: With a Sampler, ``"compute-uncompute"`` or ``"swap"`` (Appendix B).
        postselect: With a Sampler, diagonal operators that the ansatz conserves, such as the
            particle number. Overlap shots that break one are dropped (Appendix F).
        reoptimize_inverse: Tune each found state's inverse against control errors (section 4).
        deflation: ``"hotelling"`` (the betas), or ``"projection"`` (section 7; needs an ancilla).
        penalties: ``(operator, target, weight)`` for each symmetry constraint (Appendix E).
        restarts: Further runs for each state, of which the best is kept. By default a run on exact
            energies that converges is repeated once, or up to three times if uncertain.
        target_error: Share out shots so that each cost has this standard error (Appendix A).
        apply_layout: For a transpiled ansatz, False if the operators have its layout already, and
            True if not. By default their width decides; where it cannot, the layout is applied,
            with a warning.
        tolerance: The variance above which a state is flagged. By default it scales with the
            operator.
        seed: Makes the run repeatable.

    Returns:
        From `compute_eigenvalues`, a `VQDResult`. As in qiskit-algorithms its ``eigenvalues`` are
        of complex type, unless the solver was made by `from_problem`.

    Raises:
        InputError: From `compute_eigenvalues`, if the operator or a setting cannot be used.
        AlgorithmError: From `compute_eigenvalues`, if ``convergence_threshold`` is exceeded.

    Example:
        >>> from qiskit.circuit.library import real_amplitudes
        >>> from qiskit.quantum_info import SparsePauliOp
        >>> from qiskit_algorithms.optimizers import SLSQP
        >>> from qiskit_excited import SectorEstimator
        >>> vqd = VQD(SectorEstimator(), None, real_amplitudes(2), SLSQP(), k=3, seed=1)
        >>> vqd.compute_eigenvalues(SparsePauliOp("ZZ")).eigenvalues.real.round(3)
        array([-1., -1.,  1.])
    """

    def __init__(
        self,
        estimator: BaseEstimatorV2 | None,
        fidelity: BaseStateFidelity | BaseSamplerV2 | None,
        ansatz: QuantumCircuit,
        optimizer: OptimizerLike | Sequence[OptimizerLike] | None,
        *,
        k: int = 2,
        betas: ArrayLike | None = None,
        initial_point: ArrayLike | None = None,
        callback: Callback | None = None,
        convergence_threshold: float | None = None,
        transpiler: Transpiler | None = None,
        transpiler_options: dict[str, object] | None = None,
        overlap: OverlapCircuit = "compute-uncompute",
        postselect: Sequence[BaseOperator] = (),
        reoptimize_inverse: bool = False,
        deflation: DeflationKind = "hotelling",
        penalties: Sequence[tuple[BaseOperator, float, float]] = (),
        restarts: int | None = None,
        target_error: float | None = None,
        apply_layout: bool | None = None,
        tolerance: float | None = None,
        seed: int | None = None,
    ) -> None:
        self._transpile = _transpile_with(transpiler, transpiler_options)
        shared = {"k": k, "tolerance": tolerance, "seed": seed, "callback": callback}
        super().__init__(
            estimator, ansatz, optimizer, initial_point, restarts, apply_layout, **shared
        )
        self.fidelity, self.betas, self.penalties = fidelity, betas, penalties
        self.convergence_threshold, self.target_error = convergence_threshold, target_error
        self.overlap, self.postselect, self.deflation = overlap, postselect, deflation
        self.reoptimize_inverse = reoptimize_inverse

    initial_point: ArrayLike | None = None  # abstract in VariationalAlgorithm

    @property
    def ansatz(self) -> QuantumCircuit:
        """The ansatz, as transpiled if it was. For a named one, that of the lowest block."""
        return super().ansatz if self._transpiled is None else self._transpiled

    @ansatz.setter
    def ansatz(self, circuit: QuantumCircuit) -> None:
        self._ansatz, self._transpiled = circuit, None
        if self._transpile is not None and isinstance(circuit, QuantumCircuit):
            self._transpiled = self._transpile(circuit)

    def compute_eigenvalues(
        self, operator: BaseOperator, aux_operators: ListOrDict[BaseOperator] | None = None
    ) -> VQDResult:
        result = cast(VQDResult, super().compute_eigenvalues(operator, aux_operators))
        if self._system is None:
            result.eigenvalues = result.eigenvalues.astype(complex)
        return result

    compute_eigenvalues.__doc__ = AnsatzSolver.compute_eigenvalues.__doc__

    @classmethod
    def _create(
        cls, estimator: BaseEstimatorV2 | None, sampler: BaseSamplerV2 | None, **options: Any
    ) -> Self:
        is_needed = estimator is not None or options.keys() & {"overlap", "postselect"}
        solver = super()._create(
            estimator, sampler, **{"fidelity": sampler if is_needed else None, **options}
        )
        solver._may_drop_fidelity = not options.keys() & {"fidelity", "overlap", "postselect"}
        return solver

    def _set_molecule(
        self, system: ElectronicSystem, multiplicity: int | None, irrep: str | None
    ) -> None:
        super()._set_molecule(system, multiplicity, irrep)
        if self._may_drop_fidelity:  # a molecule's overlaps may take an ancilla instead
            self.fidelity = sampler_if_needed(self.estimator, self.fidelity)

    def _prepare(self, operator: BaseOperator) -> Task:
        self._check_options()
        use_swap_test = check_choice("overlap", self.overlap, get_args(OverlapCircuit)) == "swap"
        if (use_swap_test or self.postselect) and not isinstance(self.fidelity, BaseSamplerV2):
            raise InputError("overlap='swap' and postselect need a Sampler as fidelity")
        if use_swap_test and self.postselect:
            raise InputError("postselect works with overlap='compute-uncompute' only")
        target_error = self.target_error and check_positive("target_error", self.target_error)
        primitives = Primitives(
            self.estimator,
            self.fidelity,
            self._transpile,
            use_swap_test,
            target_error=target_error or None,
            allow_ancilla=self._system is not None or self.k == 1,
        )
        if primitives.is_exact and isinstance(self._ansatz, BlockAnsatz):
            reason = "with a named ansatz on the simulator, where no circuit is sent"
            warn_unused(reason, transpiler=self._transpile is not None)
        # Programs written for qiskit-algorithms fix their seed in its globals.
        task = self._ansatz_task(operator, primitives, algorithm_globals.random_seed)
        if conserved := [task.read_operator(item, "postselect") for item in self.postselect]:
            if any(item.x.any() for item in conserved):
                raise InputError("postselect takes operators made of I and Z alone")
            evaluator = choose_evaluator(replace(primitives, conserved=conserved), task.rng)
            task = replace(task, evaluator=evaluator)
        return task

    def _check_options(self) -> None:
        check_choice("deflation", self.deflation, get_args(DeflationKind))
        check_flag("reoptimize_inverse", self.reoptimize_inverse)
        check_list("postselect", self.postselect or ())
        for optimizer in self._optimizers():
            check_optimizer(optimizer)
        if self.convergence_threshold is not None:
            check_number("convergence_threshold", self.convergence_threshold)
        if self.apply_layout is False and self._transpile is not None:
            raise InputError("apply_layout=False needs a transpiled ansatz, and no transpiler")
        uses_betas = self.deflation == "hotelling" or self.convergence_threshold is not None
        warn_unused("with deflation='projection'", betas=self.betas is not None and not uses_betas)

    def _solve(self, task: Task) -> VQDResult:
        constraints = self._constraints(task)
        if task.ansatz and task.system and _asks_for_other_electrons(task.system, constraints):
            task = replace(task, system=None)
        with_settings = self._deflation_settings(constraints)
        if task.ansatz is None:
            progress = self._search_blocks(task, with_settings)
        else:
            source = task.ansatz.source if self._transpiled is None else self._transpiled
            progress = self._deflate(task, replace(task.ansatz, source=source), with_settings)
        # The lowest states under a user's own penalties need not be the molecule's lowest.
        levels = (lambda _: np.zeros(0)) if self.penalties else searched_levels
        return VQDResult(collect_states(task, progress, self.k, levels=levels))

    def _deflate(
        self, task: Task, ansatz: Program, with_settings: Callable[[Deflation], Deflation]
    ) -> Iterator[Solutions]:
        """The paper's algorithm: minimise the cost for one state after another."""
        task = with_symmetry_penalty(task, [ansatz])
        next_state = self._state_finder(task, ansatz, self._cost_function(task), task.variances)
        # Two energy scales clear most gaps, and shot noise needs twice that to see the minimum.
        lift = (4 if task.is_sampled else 2) * task.energy_scale
        found: Solutions = ()
        for optimizer in self._optimizers():
            highest = max((solution.eigenvalue for solution in found), default=0.0)
            deflation = with_settings(Deflation.up_to(found, highest + lift))
            solution, penalty = next_state(deflation, optimizer)
            self._check_threshold(penalty / max(len(found), 1), len(found) + 1)
            if self.reoptimize_inverse:
                solution = with_inverse(task, solution, optimizer)
            yield (found := (*found, solution))

    def _search_blocks(
        self, task: Task, with_settings: Callable[[Deflation], Deflation]
    ) -> Iterator[Solutions]:
        """The same within each symmetry block of a molecule."""
        if isinstance(optimizer := self.optimizer, Sequence):
            raise InputError("an optimizer for each state needs an ansatz given as a circuit")
        threshold, cost_of = self.convergence_threshold, self._cost_function(task)
        ansatz = self._named_ansatz(task, restarts=self.restarts, convergence_threshold=threshold)

        def begin(target: Target) -> Iterator[Attempt]:
            if self.reoptimize_inverse:
                found = tuple(with_inverse(task, each, optimizer) for each in target.found)
                target = target._replace(found=found)
            for start in best_starts(task, target):
                deflation = with_settings(Deflation.for_start(task, target, start))
                yield ansatz_attempt(task, ansatz, target, start, deflation, cost_of, optimizer)

        return search(task, ansatz.space, self.k, begin)

    def _cost_function(self, task: Task) -> Callable[[Deflation], Cost]:
        log_if_changed = lru_cache(maxsize=1)(_log_beta)

        def cost_of(deflation: Deflation) -> Cost:
            hamiltonian, found, spin = task.hamiltonian, deflation.states, deflation.spin
            if self.deflation == "projection" and found:
                cost = projection_cost(hamiltonian, found, deflation.level, spin)
            else:
                cost = deflated_cost(hamiltonian, found, deflation.betas, spin)
                if found and self.betas is None:
                    log_if_changed(float(deflation.betas.max()))
            return constrained_cost(cost, deflation.constraints)

        return cost_of

    def _deflation_settings(
        self, constraints: list[Constraint]
    ) -> Callable[[Deflation], Deflation]:
        """Check the user's betas. The function returned puts them in, with the constraints."""
        betas = None if self.betas is None else check_numbers("betas", self.betas).ravel()
        if betas is not None and (len(betas) < self.k - 1 or (betas < 0).any()):
            raise InputError(f"betas must be at least k - 1 = {self.k - 1} numbers, none negative")

        def with_settings(deflation: Deflation) -> Deflation:
            return replace(
                deflation,
                betas=deflation.betas if betas is None else betas[: len(deflation.found)],
                constraints=constraints,
                has_fixed_betas=betas is not None and self.convergence_threshold is not None,
            )

        return with_settings

    def _constraints(self, task: Task) -> list[Constraint]:
        constraints = []
        for penalty in check_list("penalties", self.penalties):
            if len(parts := check_list("each of penalties", penalty)) != len(Constraint._fields):
                raise InputError("each of penalties must be (operator, target, weight)")
            operator = check_hermitian("penalties", task.read_operator(parts[0], "penalties"))
            constraints.append(Constraint(operator, *check_numbers("penalties", parts[1:])))
        return constraints

    def _optimizers(self) -> Sequence[OptimizerLike | None]:
        if isinstance(self.optimizer, str) or not isinstance(self.optimizer, Sequence):
            return [self.optimizer] * check_count("k", self.k)
        if (count := len(self.optimizer)) < check_count("k", self.k):
            raise InputError(f"optimizer must be one optimiser or {self.k}, not {count}")
        return list(self.optimizer)[: self.k]

    def _check_threshold(self, mean: float, step: int) -> None:
        if self.convergence_threshold is not None and mean > self.convergence_threshold:
            raise AlgorithmError(
                f"state {step} has a mean overlap of {mean:.5f} with those before it, weighted by "
                f"the betas, and convergence_threshold is {self.convergence_threshold}"
            )
