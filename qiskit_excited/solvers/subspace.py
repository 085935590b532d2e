"""Several inputs under one unitary: read their states off, or search a block with them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qiskit_excited.core.errors import InputError
from qiskit_excited.core.program import State
from qiskit_excited.core.superposition import Superposition
from qiskit_excited.evaluation.primitives.shift_rule import FOUR_TERMS
from qiskit_excited.evaluation.protocol import Cost, Observable
from qiskit_excited.fermions.space import Block
from qiskit_excited.solvers.ansatz_attempt import BlockAnsatz, Restarting
from qiskit_excited.solvers.deflation import COLLAPSED, SpinPenalty
from qiskit_excited.solvers.optimizing import minimise
from qiskit_excited.solvers.run import Run, Solution
from qiskit_excited.solvers.search import SMALL_BLOCK, optimistic
from qiskit_excited.solvers.starts import bare_state, untried_bound


def combined(states: Sequence[State], coefficients: np.ndarray) -> State:
    """A combination of outputs of one unitary: the output of that combination of inputs."""
    start = Superposition.mixture(zip(coefficients, (s.program.start for s in states), strict=True))
    return State(states[0].program.starting_from(start), states[0].point)


def eigenvectors(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues, and eigenvectors as rows, which are real if the matrix is."""
    matrix = (matrix + matrix.conj().T) / 2
    values, vectors = np.linalg.eigh(matrix if matrix.imag.any() else matrix.real)
    return values, vectors.T


def measured(run: Run, states: Sequence[State]) -> list[Solution]:
    """The states with their energies."""
    energies = run.evaluator.expectations(states, [run.hamiltonian]).real
    return [Solution(state, energies[i, 0]) for i, state in enumerate(states)]


def diagonalised(run: Run, states: Sequence[State]) -> list[Solution]:
    """The eigenstates of the Hamiltonian as measured in the states' span."""
    matrix = run.evaluator.transitions(states, [run.hamiltonian]).values[0]
    return measured(run, [combined(states, vector) for vector in eigenvectors(matrix)[1]])


def extreme_state(run: Run, states: list[State], optimizer: Any, *, highest: bool) -> Solution:
    """The second stage of SSVQE II A: turn the input within the inputs' span."""
    turning = _Turning(run, states, -1.0 if highest else 1.0)
    start = run.rng.uniform(0.3, 1.2, turning.size)
    point = minimise(run, optimizer, turning, start).x
    return measured(run, [turning.state(point)])[0]


class _Turning:
    """``V(phi)``: a Givens rotation, and a phase if need be, from one input to each other."""

    def __init__(self, run: Run, states: list[State], sign: float) -> None:
        self._run, self._states, self._sign = run, states, sign
        is_real = run.hamiltonian.is_real and all(state.program.is_real for state in states)
        self.size = (len(states) - 1) * (1 if is_real else 2)

    def state(self, point: np.ndarray) -> State:
        turns, phases = np.split(point, [len(self._states) - 1])
        left = np.cumprod(np.append(1.0, np.cos(turns)))
        coefficients = left * np.append(np.sin(turns), 1.0)
        if len(phases):
            coefficients = coefficients * np.exp(1j * np.append(phases, 0.0))
        return combined(self._states, coefficients)

    def values(self, points: np.ndarray) -> np.ndarray:
        kets = [self.state(point) for point in points]
        energies = self._run.evaluator.expectations(kets, [self._run.hamiltonian])
        return self._sign * energies.values[:, 0].real

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        shifts, weights = np.transpose(FOUR_TERMS)
        shifted = point + (shifts[:, None, None] * np.eye(self.size)).reshape(-1, self.size)
        values = self.values(np.vstack((point, shifted)))
        return float(values[0]), weights @ values[1:].reshape(len(shifts), -1)


class SubspaceAttempt:
    """Implements `Attempt`: a block's found states and one more, all solved again at once.

    Args:
        weights: One for each state; None for equal ones, with the subspace diagonalised.
    """

    is_probe = is_stalled_probe = False

    def __init__(
        self,
        run: Run,
        blocks: BlockAnsatz,
        block: Block,
        found: Sequence[Solution],
        weights: np.ndarray | None,
        optimizer: Any,
    ) -> None:
        self._run, self._space, self._weights = run, blocks.space, weights
        count = len(found) + 1
        if count > len(block.starts):
            raise InputError(f"k needs {count} states of one symmetry; SSVQE has too few inputs")
        starts = block.starts[:count]
        program = blocks.program(block, starts[0], count)
        self._programs = [program.starting_from(start.state) for start in starts]
        self._spin = SpinPenalty.of(blocks.space, block, starts[-1].energy + run.largest_gain)
        self._descent = Restarting(run, blocks.space, program.num_parameters, optimizer)
        self._steps, self._last_gain = 0, 0.0
        self._is_small = block.num_basis_states <= SMALL_BLOCK
        self._assess(measured(run, [bare_state(blocks.space, start) for start in starts]))
        self.finished = block.dimension == 1

    @property
    def value(self) -> float:
        return max(float(solution.energy.values) for solution in self._solutions)

    @property
    def state(self) -> State:
        return self._solutions[-1].ket  # type: ignore[return-value]

    @property
    def bound(self) -> float:
        if self.finished:
            return self.value
        if not self._steps:
            return untried_bound(self._run, self._space, self.value)
        return optimistic(
            self._run,
            self.value,
            self._variance,
            self._last_gain,
            self._space.energy_scale,
            wary=self._is_small,
        )

    def solutions(self) -> list[Solution]:
        return self._solutions

    def advance(self) -> None:
        run, before = self._run, self.value
        terms: list[tuple[float, Observable]] = [(1.0, run.hamiltonian)]
        terms += [self._spin.term] if self._spin else []
        weights = np.ones(len(self._programs)) if self._weights is None else self._weights
        costs = [Cost.linear((w / weights[-1] * c, o) for c, o in terms) for w in weights]
        objective = run.evaluator.objective(list(zip(self._programs, costs, strict=True)))
        is_good = self._variance is None or self._variance <= run.tolerance
        self.finished = self._descent.advance(objective, is_good)
        states = [State(program, self._descent.point) for program in self._programs]
        self._assess((diagonalised if self._weights is None else measured)(run, states))
        self._steps, self._last_gain = self._steps + 1, abs(before - self.value)
        if self._variance is not None and self._variance < run.tolerance / 100:
            self.finished = True
        if self.finished and self._spin is not None:
            self._check_spin(self._spin)

    def _assess(self, solutions: list[Solution]) -> None:
        evaluator, kets = self._run.evaluator, [solution.ket for solution in solutions]
        variances = evaluator.variances(kets, self._run.hamiltonian, if_free=evaluator.sampled)
        self._solutions = solutions
        self._variance = None if variances is None else float(variances.values.max())

    def _check_spin(self, spin: SpinPenalty) -> None:
        kets = [solution.ket for solution in self._solutions]
        offsets = self._run.evaluator.expectations(kets, [spin.offset])[:, 0].real
        strays = np.abs(offsets.values) - 3 * offsets.stds > COLLAPSED * abs(spin.nearest)
        if strays.any() and spin.height < 16 * self._space.energy_scale:
            spin.height *= 2
            self.finished = False
        for place in np.flatnonzero(strays):
            self._solutions[place] = replace(self._solutions[place], doubt="it mixes total spins")
