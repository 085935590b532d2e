"""The projected Hamiltonian (Jouzdani, Bringuier and Kostuk, arXiv:1908.05238)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2
from qiskit.quantum_info import SparsePauliOp

from qiskit_excited.core.checks import check_choice, check_count, check_numbers
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.core.paulis import POWERS_OF_I, PauliSum, as_sparse_pauli_op, distinct_strings
from qiskit_excited.core.program import Program, State
from qiskit_excited.evaluation.choice import choose_evaluator
from qiskit_excited.fermions.space import Block
from qiskit_excited.solvers.ansatz_attempt import AnsatzAttempt, BlockAnsatz
from qiskit_excited.solvers.attempt import block_deflation
from qiskit_excited.solvers.base import Setup
from qiskit_excited.solvers.deflation import Deflation
from qiskit_excited.solvers.fixed_ansatz import FixedAnsatzSolver
from qiskit_excited.solvers.next_state import next_state
from qiskit_excited.solvers.optimizing import bounds_of, initial_points
from qiskit_excited.solvers.result import CircuitsResult
from qiskit_excited.solvers.run import Callback, Run, Solution, energy_scale
from qiskit_excited.solvers.search import search
from qiskit_excited.solvers.starts import best_starts

QUBIT_LIMITS = {"covariant": 64, "diagonal": 16, "full": 8}
# Where found states are lifted to, in units of the operator's scale above the ground state.
_SWEPT_LEVELS = (2.0, 4.0, 1.0, 8.0, 0.5, 16.0, 64.0)


class ProjectedResult(CircuitsResult):
    """An `ExcitedStatesResult` whose ``eigenvalues`` are the states' true energies.

    Attributes:
        effective_eigenvalues: Each state's energy under its effective Hamiltonian, with the shift
            taken off. It equals the true one while covariance holds.
        shift: The constant that was added to the operator; None after a search by blocks.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.effective_eigenvalues = self.eigenvalues + self._detail("lift")
        self.shift = self._solutions[-1].details.get("shift")


class ProjectedVQE(FixedAnsatzSolver):
    """Finds each state as the ground state of ``H - E P``, with ``P`` the last state's projector.

    ``P`` is ``sum_j <h_j> h_j / 2^n`` over a chosen set of Pauli strings, so the method needs no
    overlap circuit. Where the set is too small to hold it, the state and all later ones are
    flagged.

    Args:
        estimator: Any V2 estimator.
        ansatz: A parameterised circuit.
        optimizer: An optimiser, or a function like SciPy's ``minimize``.
        k: How many states to find.
        projection: The strings: ``"covariant"``, the operator's own (Eq. 5-7); ``"diagonal"``,
            those and all of I and Z (up to 16 qubits); ``"full"``, all (exact, up to 8 qubits).
            `from_problem` takes the largest that fits. To add a string, list it in the operator
            with a coefficient of 0.
        shift: Added to the operator to bring the wanted states below 0, where found states go.
            By default a few are tried, until the states come in order (section S4).
        initial_point: One start, or one for each state. By default, random.
        restarts: Further runs for each state, of which the best is kept.
        tolerance: The variance above which a state is flagged.
        seed: Makes the run repeatable.
        callback: Called as ``callback(count, point, cost, metadata, step)``, ``step`` from 1.
    """

    _result_type = ProjectedResult

    def __init__(
        self,
        estimator: BaseEstimatorV2 | None,
        ansatz: QuantumCircuit,
        optimizer: Any,
        *,
        k: int = 2,
        projection: str = "covariant",
        shift: float | None = None,
        initial_point: Any = None,
        restarts: int | None = None,
        tolerance: float | None = None,
        seed: int | None = None,
        callback: Callback | None = None,
    ) -> None:
        super().__init__(estimator, k, tolerance, seed, callback)
        self.ansatz, self.optimizer = ansatz, optimizer
        self.projection, self.shift = projection, shift
        self.initial_point, self.restarts = initial_point, restarts

    @classmethod
    def _with(cls, system: Any, estimator: Any, sampler: Any, **options: Any) -> Self:
        fitting = [
            name for name, most in QUBIT_LIMITS.items() if system.encoding.num_qubits <= most
        ]
        return cls(estimator, **{"projection": fitting[-1], **options})

    def _prepare(self, operator: Any, rng: np.random.Generator) -> Setup:
        check_choice("projection", self.projection, QUBIT_LIMITS)
        evaluator = choose_evaluator(self.estimator, rng=rng)
        setup = self._read_ansatz(evaluator, operator)
        # A string with a coefficient of 0 is one of the operator's too.
        listed = SparsePauliOp(as_sparse_pauli_op(operator, "operator").paulis)
        return setup._replace(notes={"strings": setup.operator_of(listed, "operator")})

    def _variances(self, run: Run, solutions: Sequence[Solution]) -> Estimates | None:
        kets, if_free = [s.ket for s in solutions], self.projection != "full"
        return run.evaluator.variances(kets, run.hamiltonian, final=True, if_free=if_free)

    def _solve(self, run: Run) -> None:
        projectors = _Projectors(run, self.projection)
        if run.program is not None:
            self._sweep(run, run.program, projectors)
        elif self._blocks is not None:
            self._solve_by_block(run, self._blocks.for_run(run), projectors)

    def _sweep(self, run: Run, program: Program, projectors: _Projectors) -> None:
        """Try shifts until every state holds, and keep the one that holds longest."""
        bounds = bounds_of(self._ansatz)
        starts = initial_points(self.initial_point, bounds, self.k, run.rng)
        restarts = None if self.restarts is None else check_count("restarts", self.restarts, 0)

        def extend(level: float) -> None:
            deflation = projectors.deflation(Deflation.up_to(run, list(run.solutions), level))
            deflation.is_fixed = True
            solution = next_state(
                deflation,
                program,
                self.optimizer,
                starts[len(run.solutions)],
                bounds,
                restarts,
                is_given=self.initial_point is not None,
                variance_if_free=self.projection != "full",
            )
            solution = replace(solution, details={"shift": -level, **solution.details})
            run.solutions.append(projectors.judged(solution, deflation))

        extend(0.0)
        ground, scale = run.solutions[0], energy_scale(run.hamiltonian)
        if self.shift is None:
            levels = [float(ground.energy.values) + scale * level for level in _SWEPT_LEVELS]
        else:
            levels = [-float(check_numbers("shift", self.shift))]
        outcomes = []
        for level in levels:
            run.solutions = [replace(ground, details={**ground.details, "shift": -level})]
            while len(run.solutions) < self.k:
                extend(level)
            outcomes.append(run.solutions)
            if not run.solutions[-1].doubt:
                break
        run.solutions = min(outcomes, key=_badness)

    def _solve_by_block(self, run: Run, blocks: BlockAnsatz, projectors: _Projectors) -> None:
        for name in ("initial_point", "restarts", "shift"):
            if getattr(self, name) is not None:
                raise InputError(f"{name} needs an ansatz given as a circuit")

        class Judged(AnsatzAttempt):
            def solutions(self) -> list[Solution]:
                *found, newest = super().solutions()
                return [*found, projectors.judged(newest, self.deflation)]

        def begin(block: Block, found: Sequence[Solution]) -> list[AnsatzAttempt]:
            attempts: list[AnsatzAttempt] = []
            for start in best_starts(run, blocks.space, block, found, projectors.overlaps):
                deflation = block_deflation(run, blocks.space, block, start, found)
                projectors.deflation(deflation)
                attempts.append(Judged(run, blocks, block, start, deflation, self.optimizer))
            return attempts

        search(run, blocks.space, self.k, begin)


class _Projectors:
    """The found states' projectors, cut down to one set of Pauli strings."""

    def __init__(self, run: Run, projection: str) -> None:
        listed, width = run.notes["strings"], run.hamiltonian.num_qubits
        if width > QUBIT_LIMITS[projection]:
            raise InputError(
                f"projection={projection!r} takes up to {QUBIT_LIMITS[projection]} qubits, "
                f"not {width}"
            )
        every = np.arange(1 if projection == "covariant" else 2**width, dtype=np.uint64)
        x, z = np.meshgrid(every if projection == "full" else every[:1], every)
        x, z, _ = distinct_strings(np.append(x, listed.x), np.append(z, listed.z))
        self._strings = PauliSum(width, x, z, POWERS_OF_I[np.bitwise_count(x & z) % 4])
        self._run = run
        self._made: dict[Any, PauliSum] = {}

    def of(self, solution: Solution) -> PauliSum:
        """``sum_j <h_j> h_j / 2^n`` (Eq. 7, with the factor that the paper leaves out)."""
        if solution.ket not in self._made:
            strings = self._strings
            values = self._run.evaluator.strings(cast(State, solution.ket), strings)
            coeffs = strings.coeffs * values / 2**strings.num_qubits
            self._made[solution.ket] = PauliSum.of(strings.num_qubits, strings.x, strings.z, coeffs)
        return self._made[solution.ket]

    def overlaps(self, solution: Solution, states: Sequence[State]) -> np.ndarray:
        """What stands in for the states' overlaps with a found one."""
        return self._run.evaluator.expectations(states, [self.of(solution)]).values[:, 0].real

    def deflation(self, deflation: Deflation) -> Deflation:
        """The same deflation, by these projectors."""
        deflation.projector_of = self.of
        return deflation

    def judged(self, solution: Solution, deflation: Deflation) -> Solution:
        """The solution, flagged if covariance has broken down at it or before it."""
        run, found = self._run, deflation.found
        scale, lift, noise, lost = energy_scale(run.hamiltonian), 0.0, 0.0, 0.0
        if found:
            projectors = [self.of(earlier) for earlier in found]
            measured = run.evaluator.expectations([solution.ket], projectors)[0].real
            lifts = Estimates(measured.rows @ deflation.betas)
            lift, noise = float(lifts.values), 4 * float(lifts.stds + solution.energy.stds)
            kept = [np.linalg.norm(p.coeffs) ** 2 * 2**p.num_qubits for p in projectors]
            lost = 1 - float(min(kept))
        allowed = np.sqrt(run.tolerance) / 4 + noise
        doubt = None
        if any(earlier.doubt for earlier in found):
            doubt = "covariance broke down at a state found earlier"
        elif abs(lift) > allowed:
            doubt = f"covariance breaks down: its effective energy is {lift:+.2g} from its true one"
        elif lost > 1e-6 and any(s.energy.values > solution.energy.values + allowed for s in found):
            doubt = "covariance breaks down: it lies below a state found before it"
        elif lost > 0.02 + noise / scale:
            doubt = f"covariance breaks down: the strings miss {lost:.0%} of a found projector"
        details = {**solution.details, "lift": lift}
        return replace(solution, doubt=doubt or solution.doubt, details=details)


def _badness(solutions: list[Solution]) -> tuple[int, float]:
    doubted = [solution for solution in solutions if solution.doubt]
    return len(doubted), sum(abs(solution.details["lift"]) for solution in doubted)
