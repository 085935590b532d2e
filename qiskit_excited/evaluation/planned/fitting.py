"""Circuits on a chip's own couplings that come ever closer to a state, one CX at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit

from qiskit_excited.simulator.kernels.jacobian import CX, RY, RZ, state_and_derivatives

Link = tuple[int, int]

# Each new gate is tried in this many places, on the best few circuits so far. Wide circuits take
# fewer trials, to keep the work near the third number.
_MAX_TRIALS, _MIN_TRIALS, _TRIAL_WORK = 80, 6, 1.5e7
_KEPT = 4
# Levenberg-Marquardt steps for a trial, and for the circuits that are kept.
_TRIAL_STEPS, _FULL_STEPS = 12, 60
_FIRST_DAMPING = 1e-3
# A step that keeps more than this share of the infidelity has found the minimum.
_NO_PROGRESS = 0.995
# In radians. Trials start near the last circuit, or far enough from it to leave its minimum.
_KICKS = (0.02, 0.3)
# An infidelity that moves no energy by a microhartree.
_EXACT = 1e-8


@dataclass(frozen=True, eq=False)
class ShallowCircuit:
    """A rotation of each qubit, and then CX gates, each followed by rotations of its two qubits.

    A rotation is RY, and for a complex state also RZ.
    """

    width: int
    links: tuple[Link, ...]
    angles: np.ndarray
    is_real: bool

    @property
    def num_two_qubit_gates(self) -> int:
        """One for each link."""
        return len(self.links)

    @cached_property
    def gates(self) -> np.ndarray:
        """Each gate's kind, the qubit that it changes, and its control."""
        kinds = (RY,) if self.is_real else (RY, RZ)
        gates = [(kind, qubit, 0) for qubit in range(self.width) for kind in kinds]
        for control, target in self.links:
            gates += [(CX, target, control), *((k, q, 0) for q in (control, target) for k in kinds)]
        return np.array(gates, dtype=np.int64).reshape(-1, 3)

    @cached_property
    def vector(self) -> np.ndarray:
        """The state that it prepares."""
        parts = self.rows(self.angles)[0].reshape(-1, 2**self.width)
        return parts[0] if self.is_real else parts[0] + 1j * parts[1]

    @cached_property
    def circuit(self) -> QuantumCircuit:
        """The gates, with no free parameter."""
        circuit, angles = QuantumCircuit(self.width), iter(self.angles.tolist())
        for kind, qubit, control in self.gates.tolist():
            if kind == CX:
                circuit.cx(control, qubit)
            else:
                (circuit.ry if kind == RY else circuit.rz)(next(angles), qubit)
        return circuit

    def rows(self, angles: np.ndarray) -> np.ndarray:
        """The state and its derivatives, with any imaginary parts after the real ones."""
        return state_and_derivatives(self.gates, angles, self.width, not self.is_real)

    def with_link(self, position: int, link: Link) -> ShallowCircuit:
        """With one more CX. In the first position it leaves the state as it was."""
        each = 1 if self.is_real else 2
        start = each * (self.width + 2 * position)
        angles = np.insert(self.angles, start, np.zeros(2 * each))
        if position == 0:
            own = [each * qubit + i for qubit in link for i in range(each)]
            angles[start : start + 2 * each], angles[own] = angles[own], 0
        links = (*self.links[:position], link, *self.links[position:])
        return replace(self, links=links, angles=angles)


def closer_circuits(
    target: np.ndarray, couplings: Sequence[Link], rng: np.random.Generator
) -> Iterator[ShallowCircuit]:
    """The best circuit that is found with no CX, with one, and so on, until it is exact."""
    width, is_real = len(target).bit_length() - 1, np.isrealobj(target)
    # A state is right if it lies in the span of these rows, which leaves its phase free.
    span = target[None]
    if not is_real:
        span = np.block([[target.real, target.imag], [-target.imag, target.real]])
    links = [*couplings, *(link[::-1] for link in couplings)]
    start = rng.normal(0, _KICKS[0], width * (1 if is_real else 2))
    kept = [_fitted(ShallowCircuit(width, (), start, is_real), span, _FULL_STEPS)]
    yield kept[0][1]
    while kept[0][0] > _EXACT and links:
        work = len(kept[0][1].angles) ** 2 * span.shape[1]
        trials = []
        for index in range(int(np.clip(_TRIAL_WORK / work, _MIN_TRIALS, _MAX_TRIALS))):
            circuit = kept[index % len(kept)][1]
            position = int(rng.integers(len(circuit.links) + 1)) if index else 0
            circuit = circuit.with_link(position, links[rng.integers(len(links))])
            kick = rng.normal(0, _KICKS[rng.integers(2) if index else 0], len(circuit.angles))
            trials.append(
                _fitted(replace(circuit, angles=circuit.angles + kick), span, _TRIAL_STEPS)
            )
        trials.sort(key=_infidelity)
        best = trials[: min(_KEPT, len(trials) // 3)]
        kept = sorted((_fitted(circuit, span, _FULL_STEPS) for _, circuit in best), key=_infidelity)
        yield kept[0][1]


def _infidelity(fit: tuple[float, ShallowCircuit]) -> float:
    return fit[0]


def _fitted(circuit: ShallowCircuit, span: np.ndarray, steps: int) -> tuple[float, ShallowCircuit]:
    """Minimise the part of the state outside the span, by Levenberg-Marquardt."""

    def residuals(angles: np.ndarray) -> tuple[float, np.ndarray]:
        rows = circuit.rows(angles)
        rows -= rows @ span.T @ span
        return float(rows[0] @ rows[0]), rows

    angles, damping = circuit.angles, _FIRST_DAMPING
    infidelity, rows = residuals(angles)
    for _ in range(steps if len(angles) else 0):
        curvature = rows[1:] @ rows[1:].T + damping * np.eye(len(angles))
        moved = angles - np.linalg.solve(curvature, rows[1:] @ rows[0])
        new_infidelity, new_rows = residuals(moved)
        if new_infidelity >= infidelity:
            damping *= 6
            continue
        is_flat = new_infidelity > _NO_PROGRESS * infidelity
        angles, infidelity, rows = moved, new_infidelity, new_rows
        damping = max(damping / 5, _EXACT**1.5)
        if (is_flat and damping < infidelity) or infidelity < _EXACT**2:
            break
    return infidelity, replace(circuit, angles=angles)
