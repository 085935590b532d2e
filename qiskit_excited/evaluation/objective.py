"""Costs on primitives: each observable by the circuit that suits it, and gradients by shifts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache
from math import pi, sqrt

import numpy as np

from qiskit_excited.circuits.paulis import PauliSum, pauli_list
from qiskit_excited.circuits.program import Program, State
from qiskit_excited.circuits.rotation import Rotation
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.evaluation.circuits import across, measurable_part, with_ancilla
from qiskit_excited.evaluation.jobs import EstimatorJob, Link, OverlapJob, Pending
from qiskit_excited.evaluation.protocol import Cost, Deflated, Observable, Projector, Square
from qiskit_excited.sampling.estimation import shared_bases

# (shift, weight). A generator with eigenvalues +-1 gives one frequency in its angle; with 0 among
# them, as an excitation has, it gives two, and the usual two-term rule is wrong.
_TWO_TERMS = ((pi / 4, 1.0), (-pi / 4, -1.0))
FOUR_TERMS = (*_TWO_TERMS, (pi / 2, (1 - sqrt(2)) / 2), (-pi / 2, (sqrt(2) - 1) / 2))


class ShiftObjective:
    """Implements `Objective` with one round of jobs a call."""

    def __init__(
        self,
        terms: Sequence[tuple[Program, Cost]],
        new_round: Callable[[], Round],
        target_error: float | None,
    ) -> None:
        self.terms = terms
        self.latest_stds = np.zeros(1)
        self._new_round = new_round
        self._target_error = target_error

    def values(self, points: np.ndarray) -> np.ndarray:
        batches = [np.array([program.angles(p) for p in points]) for program, _ in self.terms]
        totals = np.zeros(len(points))
        for (_, cost), measured in zip(
            self.terms, self._measure(batches, len(points)), strict=True
        ):
            totals += [cost.combine(values)[0] for values in measured]
        return totals

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        rules = [_shifts(program) for program, _ in self.terms]
        batches = []
        for (program, _), (gates, shifts, _) in zip(self.terms, rules, strict=True):
            angles = np.tile(program.angles(point), (1 + len(gates), 1))
            angles[1 + np.arange(len(gates)), gates] += shifts
            batches.append(angles)
        total, gradient = 0.0, np.zeros(len(point))
        measured = self._measure(batches, 1)
        for (program, cost), (gates, _, weights), values in zip(
            self.terms, rules, measured, strict=True
        ):
            value, derivatives = cost.combine(values[0])
            by_angle = np.bincount(gates, weights * (values[1:] @ derivatives), len(program.steps))
            total += value
            gradient += program.angles.pull_back(point, by_angle)
        return total, gradient

    def _measure(self, batches: list[np.ndarray], num_reported: int) -> list[np.ndarray]:
        """Each term's observables at its angles. The first few points get standard errors."""
        jobs = self._new_round()
        pending = [
            jobs.cost_values(program, angles, cost, self._target_error)
            for (program, cost), angles in zip(self.terms, batches, strict=True)
        ]
        jobs.run("the optimiser", trains=True)
        measured = [Estimates(get()) for get in pending]
        stds = [
            [cost.std(estimates[i]) for i in range(num_reported)]
            for (_, cost), estimates in zip(self.terms, measured, strict=True)
        ]
        self.latest_stds = np.linalg.norm(stds, axis=0)
        return [estimates.values for estimates in measured]


def _shifts(program: Program) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The gate, shift and weight of each point. Gates that share a parameter shift one by one."""
    entries = []
    for gate in program.angles.varying:
        step = program.steps[gate]
        if isinstance(step, Rotation) and step.qubits:
            entries += [(gate, *term) for term in (FOUR_TERMS if step.conditions else _TWO_TERMS)]
    gates, shifts, weights = np.array(entries).reshape(-1, 3).T
    return gates.astype(np.intp), shifts, weights


class Round:
    """At most one job for each primitive. Requests return functions to call after `run`."""

    def __init__(
        self, estimator: Link, overlaps: Link | None, rng: np.random.Generator | None
    ) -> None:
        self._estimator = EstimatorJob(estimator, rng)
        self._overlaps = overlaps and OverlapJob(overlaps, rng)

    def run(self, purpose: str, *, trains: bool = False) -> None:
        """Send the jobs."""
        self._estimator.run(purpose, trains=trains)
        if self._overlaps:
            self._overlaps.run(purpose)

    def cost_values(
        self, program: Program, angles: np.ndarray, cost: Cost, target_error: float | None = None
    ) -> Pending:
        """A cost's observables at each row of ``angles``: (rows, points, observables).

        With ``target_error``, shots are shared out so that the cost has at most that standard
        error: each term gets them in proportion to its largest spread (VQD, Eq. 14-15).
        """
        shots_per_spread = np.zeros(len(cost.observables))
        if target_error:
            derivatives = np.abs(cost.combine(shots_per_spread)[1])
            total = derivatives @ [_largest_spread(program, o) for o in cost.observables]
            shots_per_spread = derivatives * total / target_error**2
        pending = [
            self.observable(program, angles, observable, shots)
            for observable, shots in zip(cost.observables, shots_per_spread, strict=True)
        ]
        return lambda: np.stack([get().real for get in pending], axis=-1)

    def observable(
        self,
        program: Program,
        angles: np.ndarray,
        observable: Observable,
        shots_per_spread: float = 0.0,
    ) -> Pending:
        """One observable at each row of ``angles``: (rows, points)."""
        if isinstance(observable, Projector):
            if self._overlaps:
                return self._overlaps.overlap(
                    program, angles, observable.state, shots_per_spread / 2
                )
            identity = PauliSum.identity(program.num_qubits)
            amplitude = self._elements(observable.state, program, angles, [identity])
            return lambda: np.abs(amplitude()[..., 0]) ** 2
        if isinstance(observable, Deflated):
            return self._deflated(program, angles, observable)
        operator = expanded(observable)
        parts = _by_basis(program, operator) if shots_per_spread else [operator]
        pending = [
            self._estimator.sums(
                program, angles, [part], shots_per_spread * _largest_spread(program, part)
            )
            for part in parts
        ]
        return lambda: np.sum([get()[..., 0] for get in pending], axis=0)

    def _elements(
        self, bra: State, ket: Program, angles: np.ndarray, operators: Sequence[PauliSum]
    ) -> Pending:
        """``<bra|O|ket>`` at each row of the ket's angles, with one ancilla."""
        joint = with_ancilla(bra.program, ket)
        both = np.hstack((np.tile(bra.angles, (len(angles), 1)), angles))
        return self._estimator.sums(joint, both, [across(joint, o) for o in operators])

    def _deflated(self, program: Program, angles: np.ndarray, observable: Deflated) -> Pending:
        operator, states = observable
        pair = [PauliSum.identity(operator.num_qubits), operator]
        own = self.observable(program, angles, operator)
        with_found = [self._elements(state, program, angles, pair) for state in states]
        among = [
            [self._elements(a, b.program, b.angles[None], pair) for b in states] for a in states
        ]

        def value() -> np.ndarray:
            matrices = np.array([[get()[0, 0] for get in row] for row in among])
            columns = np.stack([get() for get in with_found], axis=-1)
            removed = columns[..., 0, :] @ Deflated.removal(matrices[..., 0]).T
            back = removed @ matrices[..., 1].T - 2 * columns[..., 1, :]
            return own() + (removed.conj() * back).sum(axis=-1).real

        return value


@lru_cache(maxsize=64)
def expanded(observable: PauliSum | Square) -> PauliSum:
    """The observable as a sum of Pauli strings."""
    if isinstance(observable, Square):
        return observable.operator @ observable.operator
    return observable


def _largest_spread(program: Program, observable: Observable) -> float:
    if isinstance(observable, Projector):
        return 0.5  # the largest standard deviation of an outcome that is 0 or 1
    operator = observable.operator if isinstance(observable, Deflated) else expanded(observable)
    part = measurable_part(program, operator)
    return float(np.abs(part.coeffs).sum() - abs(part.constant))


def _by_basis(program: Program, operator: PauliSum) -> list[PauliSum]:
    reduced = program.support.reduce_operator(operator)
    groups = shared_bases(pauli_list(reduced.num_qubits, reduced.x, reduced.z))
    return [reduced.select(sorted(group)) for group in groups] or [reduced]
