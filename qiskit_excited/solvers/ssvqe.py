"""Subspace-search VQE (Nakanishi, Mitarai and Fujii, Phys. Rev. Research 1, 033062, 2019)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, cast

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2

from qiskit_excited.core.checks import check_choice, check_count, check_dimension, check_numbers
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.program import Program, State
from qiskit_excited.core.superposition import Superposition
from qiskit_excited.evaluation.choice import choose_evaluator
from qiskit_excited.evaluation.protocol import Cost
from qiskit_excited.fermions.ansatz import unblocked_subspace
from qiskit_excited.fermions.space import Block
from qiskit_excited.solvers.ansatz_attempt import BlockAnsatz
from qiskit_excited.solvers.base import Setup
from qiskit_excited.solvers.fixed_ansatz import FixedAnsatzSolver
from qiskit_excited.solvers.inputs import input_states
from qiskit_excited.solvers.optimizing import (
    Bounds,
    bounds_of,
    initial_points,
    minimise,
    nudged,
    random_point,
)
from qiskit_excited.solvers.run import Callback, Run, Solution
from qiskit_excited.solvers.search import search
from qiskit_excited.solvers.subspace import SubspaceAttempt, diagonalised, extreme_state, measured

_VARIANTS = ("weighted", "diagonalize", "two-stage", "kth")
_MAX_RESTARTS = 4


class SSVQE(FixedAnsatzSolver):
    """Sends k orthogonal inputs through one ansatz, and minimises their weighted energies.

    The outputs stay orthogonal by themselves, so no overlap is measured, and transition amplitudes
    come from superposed inputs with no ancilla (section IV).

    Args:
        estimator: Any V2 estimator.
        ansatz: A parameterised circuit. It acts on the inputs, so it should prepare no reference.
        optimizer: An optimiser, or a function like SciPy's ``minimize``.
        k: The number of inputs.
        variant: ``"weighted"`` (II C) gives the k lowest states, and so does ``"diagonalize"``,
            which takes equal weights and diagonalises the measured subspace. ``"two-stage"``
            (II A) and ``"kth"`` (II B) give the k-th lowest state alone.
        weights: For ``"weighted"``, k positive numbers that decrease; by default k, ..., 1. For
            ``"kth"``, k - 1 equal numbers and a smaller one; by default 1, ..., 1, 0.5.
        initial_states: k orthogonal inputs, as circuits or basis-state indices; by default
            0, ..., k - 1. Past half the space, ``"two-stage"`` then searches from the top.
        initial_point: The start. By default, random.
        restarts: Further runs, of which the best is kept. By default a noiseless run is repeated
            once, or up to four times while its states are no eigenstates.
        tolerance: The variance above which a state is flagged.
        seed: Makes the run repeatable.
        callback: Called as ``callback(count, point, cost, metadata, step)``.
    """

    def __init__(
        self,
        estimator: BaseEstimatorV2 | None,
        ansatz: QuantumCircuit,
        optimizer: Any,
        *,
        k: int = 2,
        variant: str = "weighted",
        weights: Sequence[float] | np.ndarray | None = None,
        initial_states: Sequence[QuantumCircuit | int] | None = None,
        initial_point: Any = None,
        restarts: int | None = None,
        tolerance: float | None = None,
        seed: int | None = None,
        callback: Callback | None = None,
    ) -> None:
        super().__init__(estimator, k, tolerance, seed, callback)
        self.ansatz, self.optimizer = ansatz, optimizer
        self.variant, self.weights, self.initial_states = variant, weights, initial_states
        self.initial_point, self.restarts = initial_point, restarts

    def _prepare(self, operator: Any, rng: np.random.Generator) -> Setup:
        check_choice("variant", self.variant, _VARIANTS)
        evaluator = choose_evaluator(self.estimator, rng=rng)
        return self._read_ansatz(evaluator, operator)

    def _solve(self, run: Run) -> None:
        weights = self._weights()
        if self._blocks is not None:
            self._solve_molecule(run, self._blocks.for_run(run), weights)
            return
        width, given = run.hamiltonian.num_qubits, self.initial_states
        if given is not None and len(given) != self.k:
            raise InputError(f"initial_states must hold k = {self.k} states, not {len(given)}")
        if given is None and self.variant == "two-stage" and self.k - 1 >= 2 ** (width - 1):
            weights = -np.ones(2**width - self.k + 1)  # the k-th state is the lowest of the top few
        inputs = input_states(range(len(weights)) if given is None else given, width)
        program = cast(Program, run.program)
        if len(program.start.bits) > 1:
            raise InputError("ansatz must be a unitary on the inputs, but it prepares a state")
        programs = [program.starting_from(_laid_out(self._ansatz, program, s)) for s in inputs]
        bounds = bounds_of(self._ansatz)
        start = initial_points(self.initial_point, bounds, 1, run.rng)[0]
        self._optimise(run, programs, weights, start, bounds)

    def _solve_molecule(self, run: Run, blocks: BlockAnsatz, weights: np.ndarray) -> None:
        for name in ("initial_states", "initial_point"):
            if getattr(self, name) is not None:
                raise InputError(f"{name} needs an ansatz given as a circuit")
        if self.variant in ("two-stage", "kth"):
            check_dimension(self.k, blocks.space.dimension)
            programs = unblocked_subspace(blocks.system, blocks.space, self.k)
            size = programs[0].num_parameters
            start = run.rng.normal(0, 0.05, size)
            self._optimise(run, programs, weights, start, [(None, None)] * size)
            return

        def begin(block: Block, found: Sequence[Solution]) -> list[SubspaceAttempt]:
            if len(found) == self.k:
                return []
            shares = weights[-len(found) - 1 :] if self.variant == "weighted" else None
            return [SubspaceAttempt(run, blocks, block, found, shares, self.optimizer)]

        search(run, blocks.space, self.k, begin)

    def _optimise(
        self,
        run: Run,
        programs: list[Program],
        weights: np.ndarray,
        start: np.ndarray,
        bounds: Bounds,
    ) -> None:
        evaluator, hamiltonian = run.evaluator, run.hamiltonian
        shares = weights / np.abs(weights).sum()
        objective = evaluator.objective(
            [(p, Cost.linear([(w, hamiltonian)])) for p, w in zip(programs, shares, strict=True)]
        )
        restarts = None if self.restarts is None else check_count("restarts", self.restarts, 0)
        point, best, runs = start, None, 0
        while True:
            point = minimise(run, self.optimizer, objective, point, bounds).x
            value = objective.values(point[None])[0]
            if best is None or value < best[0]:
                best = (
                    value,
                    point,
                    self._read_off(run, [State(p, point) for p in programs], shares),
                )
            runs += 1
            wanted = restarts or 0
            if restarts is None and not evaluator.sampled:
                variances = evaluator.variances([s.ket for s in best[2]], hamiltonian)
                is_poor = variances is not None and variances.values.max() > run.tolerance
                is_poor = is_poor or any(solution.doubt for solution in best[2])
                wanted = _MAX_RESTARTS if is_poor else 1
            if runs > wanted:
                break
            point = nudged(best[1], bounds, run.rng) if runs % 2 else random_point(bounds, run.rng)
        run.solutions = best[2]

    def _read_off(self, run: Run, states: list[State], shares: np.ndarray) -> list[Solution]:
        """The states that the variant yields from the optimised outputs."""
        if self.variant == "diagonalize":
            return diagonalised(run, states)
        if self.variant == "two-stage":
            return [extreme_state(run, states, self.optimizer, highest=shares[0] > 0)]
        solutions = measured(run, states)
        # At the true minimum, an input of smaller weight ends at a higher energy.
        pairs = [(s, solutions[-1]) for s in solutions] if self.variant == "kth" else None
        for lower, upper in pairs or pairwise(solutions):
            allowed = np.sqrt(run.tolerance) + 3 * (lower.energy.stds + upper.energy.stds)
            if lower.energy.values > upper.energy.values + allowed:
                doubt = "the energies do not rise as the weights fall, so this is a local minimum"
                solutions = [replace(solution, doubt=doubt) for solution in solutions]
        return solutions[-1:] if self.variant == "kth" else solutions

    def _weights(self) -> np.ndarray:
        if self.weights is None:
            if self.variant == "weighted":
                return np.arange(self.k, 0, -1.0)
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


def _laid_out(circuit: QuantumCircuit, program: Program, state: Superposition) -> Superposition:
    """An input on the qubits where a transpiled circuit begins, which routing may since move."""
    if program.placement is not None and circuit.layout is not None:
        first = circuit.layout.initial_index_layout(filter_ancillas=True)
        places = [program.placement.physical.index(qubit) for qubit in first]
        bits = (sum((b >> i & 1) << place for i, place in enumerate(places)) for b in state.bits)
        state = state._replace(bits=tuple(bits))
    return state.flipped(program.start.bits[0]).scaled(program.start.amplitudes[0])
