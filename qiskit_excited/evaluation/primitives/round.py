"""One round trip to the primitives: any observable, by the circuit that suits it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from qiskit_excited.circuits.paulis import PauliSum, shared_bases
from qiskit_excited.circuits.program import Program, State
from qiskit_excited.evaluation.primitives.circuits import with_ancilla
from qiskit_excited.evaluation.primitives.estimator_job import (
    EstimatorJob,
    EstimatorLink,
    Pending,
    measurable_part,
)
from qiskit_excited.evaluation.primitives.job_clock import Purpose
from qiskit_excited.evaluation.primitives.overlap_job import OverlapJob, OverlapLink
from qiskit_excited.evaluation.protocol import Cost, Deflated, Observable, Projector, Square


class Round:
    """At most one job for each primitive. Requests return functions to call after `run`."""

    def __init__(
        self,
        estimator: EstimatorLink,
        overlaps: OverlapLink | None,
        *,
        with_errors: bool,
        final: bool = False,
    ) -> None:
        self.estimator = EstimatorJob(estimator, with_errors=with_errors, final=final)
        self._overlaps = overlaps and OverlapJob(overlaps, estimator.rng if with_errors else None)

    def run(self, purpose: Purpose) -> None:
        """Send the jobs. Their purpose is for the user who is waiting."""
        self.estimator.run(purpose)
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
            amplitude = self.elements(observable.state, program, angles, [identity])
            return lambda: np.abs(amplitude()[..., 0]) ** 2
        if isinstance(observable, Deflated):
            return self._deflated(program, angles, observable)
        operator = expanded(observable)
        parts = _by_basis(program, operator) if shots_per_spread else [operator]
        pending = [
            self.estimator.sums(
                program, angles, [part], shots_per_spread * _largest_spread(program, part)
            )
            for part in parts
        ]
        return lambda: np.sum([get()[..., 0] for get in pending], axis=0)

    def elements(
        self, bra: State, ket: Program, angles: np.ndarray, operators: Sequence[PauliSum]
    ) -> Pending:
        """``<bra|O|ket>`` at each row of the ket's angles, with one ancilla."""
        joint = with_ancilla(bra.program, ket)
        both = np.hstack((np.tile(bra.angles, (len(angles), 1)), angles))
        return self.estimator.sums(joint, both, [across(joint, o) for o in operators])

    def _deflated(self, program: Program, angles: np.ndarray, observable: Deflated) -> Pending:
        operator, states = observable
        pair = [PauliSum.identity(operator.num_qubits), operator]
        own = self.observable(program, angles, operator)
        with_found = [self.elements(state, program, angles, pair) for state in states]
        among = [
            [self.elements(a, b.program, b.angles[None], pair) for b in states] for a in states
        ]

        def value() -> np.ndarray:
            matrices = np.array([[get()[0, 0] for get in row] for row in among])
            columns = np.stack([get() for get in with_found], axis=-1)
            removed = columns[..., 0, :] @ Deflated.removal(matrices[..., 0]).T
            back = removed @ matrices[..., 1].T - 2 * columns[..., 1, :]
            return own() + (removed.conj() * back).sum(axis=-1).real

        return value


def across(joint: Program, operator: PauliSum, *, reverse: bool = False) -> PauliSum:
    """The observable of `with_ancilla` for ``<bra|O|ket>``, or for ``<ket|O|bra>``."""
    ancilla = 1 << (joint.num_qubits - 1)
    coeffs = [1, 1 if reverse else -1]
    return PauliSum.of(joint.num_qubits, [ancilla, ancilla], [0, ancilla], coeffs) @ operator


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
    strings = list(zip(reduced.x.tolist(), reduced.z.tolist(), strict=True))
    index = {string: i for i, string in enumerate(strings)}
    groups = shared_bases(strings)
    return [reduced.select(np.sort([index[s] for s in group])) for group in groups] or [reduced]
