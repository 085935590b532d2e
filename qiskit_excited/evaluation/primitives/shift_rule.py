"""Objectives on primitives: gradients from values at shifted angles."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from math import pi, sqrt

import numpy as np

from qiskit_excited.circuits.program import Program
from qiskit_excited.circuits.rotation import Rotation
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.evaluation.primitives.job_clock import Purpose
from qiskit_excited.evaluation.primitives.round import Round
from qiskit_excited.evaluation.protocol import Cost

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
        jobs.run(Purpose.COST)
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
