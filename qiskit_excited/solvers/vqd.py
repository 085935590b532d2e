"""Variational quantum deflation (Higgott, Wang and Brierley, Quantum 3, 156, 2019)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit_algorithms import AlgorithmError, VariationalAlgorithm
from qiskit_algorithms.utils import algorithm_globals

from qiskit_excited.core.checks import (
    check_choice,
    check_count,
    check_hermitian,
    check_numbers,
    check_positive,
)
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.paulis import PauliSum
from qiskit_excited.core.program import Program
from qiskit_excited.evaluation.choice import choose_evaluator, is_sampled, is_simulated
from qiskit_excited.fermions.space import Block
from qiskit_excited.solvers.ansatz_attempt import AnsatzAttempt, BlockAnsatz
from qiskit_excited.solvers.attempt import block_deflation
from qiskit_excited.solvers.base import Setup
from qiskit_excited.solvers.deflation import Deflation, MeanPenalty
from qiskit_excited.solvers.fixed_ansatz import FixedAnsatzSolver
from qiskit_excited.solvers.inverse import with_inverse
from qiskit_excited.solvers.next_state import next_state
from qiskit_excited.solvers.optimizing import bounds_of, initial_points
from qiskit_excited.solvers.run import Callback, Run, Solution, energy_scale
from qiskit_excited.solvers.search import search
from qiskit_excited.solvers.starts import best_starts
from qiskit_excited.solvers.vqd_result import VQDResult


class VQD(FixedAnsatzSolver, VariationalAlgorithm):
    """Finds states one by one, each minimising ``<H> + sum_i beta_i |<i|psi>|^2`` (Eq. 2).

    A drop-in for ``qiskit_algorithms.VQD``. A state that falls back onto a found one is tried
    again with larger betas, and one that is no eigenstate is flagged.

    Args:
        estimator: Any V2 estimator.
        fidelity: A state fidelity or a Sampler. None gives exact overlaps on a `SectorEstimator`.
        ansatz: A parameterised circuit, transpiled or not.
        optimizer: An optimiser or a function like SciPy's ``minimize``, or one for each state.
        k: How many states to find.
        betas: At least ``k - 1`` weights. By default they correct themselves (section 3).
        initial_point: One start, or one for each state. By default, random.
        callback: Called as ``callback(count, point, cost, metadata, step)``, ``step`` from 1.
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
            energies that settles is repeated once, or up to three times if in doubt.
        target_error: Share out shots so that each cost has this standard error (Appendix A).
        tolerance: The variance above which a state is flagged. By default it scales with the
            operator.
        seed: Makes the run repeatable.

    Example:
        >>> from qiskit.circuit.library import real_amplitudes
        >>> from qiskit.quantum_info import SparsePauliOp
        >>> from qiskit_algorithms.optimizers import SLSQP
        >>> from qiskit_excited import SectorEstimator
        >>> vqd = VQD(SectorEstimator(), None, real_amplitudes(2), SLSQP(), k=3, seed=1)
        >>> vqd.compute_eigenvalues(SparsePauliOp("ZZ")).eigenvalues.round(3)
        array([-1., -1.,  1.])
    """

    _result_type = VQDResult
    _may_use_ancilla = False

    def __init__(
        self,
        estimator: BaseEstimatorV2 | None,
        fidelity: Any,
        ansatz: QuantumCircuit,
        optimizer: Any,
        *,
        k: int = 2,
        betas: Sequence[float] | np.ndarray | None = None,
        initial_point: Any = None,
        callback: Callback | None = None,
        convergence_threshold: float | None = None,
        transpiler: Any = None,
        transpiler_options: dict[str, Any] | None = None,
        overlap: str = "compute-uncompute",
        postselect: Sequence[Any] = (),
        reoptimize_inverse: bool = False,
        deflation: str = "hotelling",
        penalties: Sequence[tuple[Any, float, float]] = (),
        restarts: int | None = None,
        target_error: float | None = None,
        tolerance: float | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(estimator, k, tolerance, seed, callback)
        self.fidelity, self.optimizer, self.betas = fidelity, optimizer, betas
        self.convergence_threshold = convergence_threshold
        self.overlap, self.postselect, self.deflation = overlap, postselect, deflation
        self.reoptimize_inverse, self.penalties = reoptimize_inverse, penalties
        self.restarts, self.target_error = restarts, target_error
        self._transpiler, self._transpiler_options = transpiler, transpiler_options or {}
        self._initial_point = initial_point
        self.ansatz = ansatz

    @property
    def initial_point(self) -> Any:
        """One start, or one for each state."""
        return self._initial_point

    @initial_point.setter
    def initial_point(self, initial_point: Any) -> None:
        self._initial_point = initial_point

    @property
    def ansatz(self) -> QuantumCircuit:
        """The ansatz; with a ``transpiler``, as transpiled."""
        return super().ansatz if self._transpiled is None else self._transpiled

    @ansatz.setter
    def ansatz(self, circuit: QuantumCircuit) -> None:
        self._ansatz, self._blocks = circuit, None
        has_both = self._transpiler is not None and circuit is not None
        self._transpiled = self._transpile(circuit) if has_both else None

    @classmethod
    def _with(cls, system: Any, estimator: Any, sampler: Any, **options: Any) -> Self:
        # On a noiseless estimator an ancilla gives overlaps exactly; shots could only blur them.
        needs_shots = is_sampled(estimator) or options.keys() & {"overlap", "postselect"}
        solver = cls(
            estimator, options.pop("fidelity", sampler if needs_shots else None), **options
        )
        solver._may_use_ancilla = True
        return solver

    def _transpile(self, circuit: QuantumCircuit) -> QuantumCircuit:
        return self._transpiler.run(circuit, **self._transpiler_options)

    def _generator(self) -> np.random.Generator:
        if self.seed is None:  # programs written for qiskit-algorithms fix their seed there
            return np.random.default_rng(algorithm_globals.random_seed)
        return super()._generator()

    def _prepare(self, operator: Any, rng: np.random.Generator) -> Setup:
        check_choice("deflation", self.deflation, ("hotelling", "projection"))
        use_swap_test = (
            check_choice("overlap", self.overlap, ("compute-uncompute", "swap")) == "swap"
        )
        has_overlaps = is_simulated(self.estimator) or self._may_use_ancilla or self.k == 1
        if self.fidelity is None and not has_overlaps:
            raise InputError(
                "fidelity=None needs a SectorEstimator; with another estimator, pass a Sampler or "
                "ComputeUncompute(sampler) as fidelity"
            )
        if (use_swap_test or self.postselect) and not isinstance(self.fidelity, BaseSamplerV2):
            raise InputError("overlap='swap' and postselect need a Sampler as fidelity")
        if use_swap_test and self.postselect:
            raise InputError("postselect works with overlap='compute-uncompute' only")
        conserved: list[PauliSum] = []
        evaluator = choose_evaluator(
            self.estimator,
            self.fidelity,
            rng=rng,
            transpile=self._transpile if self._transpiler is not None else None,
            use_swap_test=use_swap_test,
            conserved=conserved,
            target_error=self.target_error and check_positive("target_error", self.target_error),
        )
        setup = self._read_ansatz(evaluator, operator)
        conserved += [setup.operator_of(item, "postselect") for item in self.postselect]
        if any(item.x.any() for item in conserved):
            raise InputError("postselect takes operators made of I and Z alone")
        if setup.program is not None and self._transpiled is not None:
            return setup._replace(program=replace(setup.program, source=self._transpiled))
        return setup

    def _solve(self, run: Run) -> None:
        betas = None if self.betas is None else check_numbers("betas", self.betas).ravel()
        if betas is not None and (len(betas) < self.k - 1 or (betas < 0).any()):
            raise InputError(f"betas must be at least k - 1 = {self.k - 1} numbers, none negative")
        penalties = [
            MeanPenalty(check_hermitian("penalties", run.operator_of(item, "penalties")), *numbers)
            for item, *numbers in self.penalties
        ]

        def configured(deflation: Deflation) -> Deflation:
            deflation.penalties = penalties
            deflation.by_projection = self.deflation == "projection"
            if betas is not None:
                deflation.betas = betas[: len(deflation.found)].copy()
                deflation.is_fixed = self.convergence_threshold is not None
            return deflation

        if run.program is not None:
            self._solve_in_order(run, run.program, configured)
        elif self._blocks is not None:
            self._solve_by_block(run, self._blocks.for_run(run), configured)

    def _solve_in_order(self, run: Run, program: Program, configured: Any) -> None:
        bounds, is_given = bounds_of(self._ansatz), self.initial_point is not None
        starts = initial_points(self.initial_point, bounds, self.k, run.rng)
        optimizers = self.optimizer if isinstance(self.optimizer, Sequence) else None
        if optimizers is not None and len(optimizers) < self.k:
            raise InputError(f"optimizer must be one optimiser or {self.k}, not {len(optimizers)}")
        restarts = None if self.restarts is None else check_count("restarts", self.restarts, 0)
        lift = 2 * energy_scale(run.hamiltonian)
        for place in range(self.k):
            optimizer = optimizers[place] if optimizers else self.optimizer
            top = max((float(s.energy.values) for s in run.solutions), default=0.0)
            deflation = configured(Deflation.up_to(run, list(run.solutions), top + lift))
            solution = next_state(
                deflation, program, optimizer, starts[place], bounds, restarts, is_given=is_given
            )
            self._check_threshold(solution.details["penalty"] / max(place, 1), place + 1)
            run.solutions.append(self._with_inverse(run, solution, optimizer))

    def _solve_by_block(self, run: Run, blocks: BlockAnsatz, configured: Any) -> None:
        for name in ("initial_point", "restarts", "convergence_threshold"):
            if getattr(self, name) is not None:
                raise InputError(f"{name} needs an ansatz given as a circuit")

        def begin(block: Block, found: Sequence[Solution]) -> list[AnsatzAttempt]:
            found = [self._with_inverse(run, solution, self.optimizer) for solution in found]
            attempts = []
            for start in best_starts(run, blocks.space, block, found):
                deflation = configured(block_deflation(run, blocks.space, block, start, found))
                attempts.append(AnsatzAttempt(run, blocks, block, start, deflation, self.optimizer))
            return attempts

        search(run, blocks.space, self.k, begin)

    def _check_threshold(self, mean: float, step: int) -> None:
        if self.convergence_threshold is not None and mean > self.convergence_threshold:
            raise AlgorithmError(
                f"state {step} has a mean overlap of {mean:.5f} with those before it, weighted by "
                f"the betas, and convergence_threshold is {self.convergence_threshold}"
            )

    def _with_inverse(self, run: Run, solution: Solution, optimizer: Any) -> Solution:
        return with_inverse(run, solution, optimizer) if self.reoptimize_inverse else solution
