"""A state on only the qubits that it needs, and circuits on a chip's couplings that approach it.

The basis states that a state has differ from its leading one by the masks of a small linear space.
Each tapered qubit stands for one mask of a basis of that space. This removes every Z2 symmetry,
with the state's own eigenvalues, and the largest excitations become flips of single qubits.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from qiskit_excited.core.bits import extend_basis
from qiskit_excited.evaluation.protocol import Applied, Ket
from qiskit_excited.simulator.dense import CX, RY, RZ, state_and_derivatives
from qiskit_excited.simulator.simulator import Simulator

Link = tuple[int, int]

# Smaller amplitudes are what an optimiser leaves of a zero, and move no energy by a microhartree.
_NEGLIGIBLE = 3e-4
# Amplitudes are rounded to this many decimals, so that rounding errors cannot change a choice.
_DECIMALS = 6
# An infidelity that moves no energy by a microhartree.
_EXACT = 1e-8


class Amplitudes(NamedTuple):
    """A normalised state: its basis states, largest amplitude first, which is positive."""

    states: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, states: np.ndarray, values: np.ndarray) -> Amplitudes:
        """From any multiple of a state."""
        values = values / np.linalg.norm(values)
        order = np.lexsort((states, -np.abs(values).round(_DECIMALS)))
        values = values[order] * np.sign(values[order[0]]).conj()
        is_real = np.abs(values.imag).max() < _NEGLIGIBLE
        return cls(states[order], values.real if is_real else values)

    @classmethod
    def simulated(cls, ket: Ket) -> Amplitudes:
        """From a ket's circuit, on our own simulator."""
        simulator = Simulator()
        vector = simulator.vector(ket.state if isinstance(ket, Applied) else ket)
        if isinstance(ket, Applied):
            vector = simulator.apply(ket.operator, vector, keep=False)
        return cls.of(vector.sector.states, vector.amplitudes)

    @property
    def significant(self) -> np.ndarray:
        """The basis states that a circuit must reach."""
        return self.states[np.abs(self.values) > min(_NEGLIGIBLE, abs(self.values[0]) / 2)]


@dataclass(frozen=True)
class Tapering:
    """Basis state ``i`` of the qubits stands for ``origin``, with ``flips[q]`` for each set bit."""

    origin: int
    flips: tuple[int, ...]

    @classmethod
    def of(cls, state: Amplitudes, max_qubits: int) -> Tapering:
        """With the flips of the largest amplitudes. Any beyond ``max_qubits`` are left out."""
        origin, *others = state.significant.tolist()
        basis: dict[int, int] = {}
        flips = [other ^ origin for other in others if extend_basis(basis, other ^ origin)]
        return cls(origin, tuple(flips[:max_qubits]))

    @property
    def width(self) -> int:
        """The number of qubits."""
        return len(self.flips)

    @cached_property
    def states(self) -> np.ndarray:
        """What each basis state of the qubits stands for."""
        states = np.array([self.origin], dtype=np.uint64)
        for flip in self.flips:
            states = np.append(states, states ^ np.uint64(flip))
        return states

    def vector(self, state: Amplitudes) -> np.ndarray:
        """The part of a state that the qubits hold, normalised."""
        vector = np.zeros(len(self.states), dtype=state.values.dtype)
        _, ours, theirs = np.intersect1d(self.states, state.states, return_indices=True)
        vector[ours] = state.values[theirs].round(_DECIMALS)
        return vector / np.linalg.norm(vector)

    def for_a_line(self, state: Amplitudes, rng: np.random.Generator) -> Tapering:
        """The same space, annealed so that the large amplitudes flip few, neighbouring qubits."""
        weights, indices = np.abs(self.vector(state)), np.arange(len(self.states))
        # Gates serve several amplitudes at once, so a far one costs less than its distance.
        costs = np.array([_gates_on_a_line(int(index)) for index in indices]) ** 0.7
        flips, cost = list(self.flips), weights @ costs
        best, best_cost = self, cost
        steps = 100 * self.width * (self.width - 1)
        for step in range(steps):
            i, j = rng.permutation(self.width)[:2]
            changed = list(flips)
            if rng.random() < 0.5:
                changed[i], changed[j] = flips[j], flips[i]
                differs = (indices >> i ^ indices >> j) & 1
                moved = indices ^ (differs << i | differs << j)
            else:
                changed[i] ^= flips[j]
                moved = indices ^ (indices >> i & 1) << j
            temperature = 0.08 * best_cost * (1 - step / steps)
            if (new_cost := weights @ costs[moved]) < cost + temperature * rng.exponential():
                flips, indices, cost = changed, moved, new_cost
                if cost < best_cost * (1 - 10.0**-_DECIMALS):
                    best, best_cost = Tapering(self.origin, tuple(flips)), cost
        return best


def _gates_on_a_line(mask: int) -> int:
    """The CX gates that spread a flip over a mask: one for each step, and two to pass a qubit."""
    span = mask.bit_length() - (mask & -mask).bit_length()
    return 2 * span - (mask.bit_count() - 1) if mask else 0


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
    target: np.ndarray, couplings: Sequence[Link], rng: np.random.Generator, beam: int = 4
) -> Iterator[ShallowCircuit]:
    """The best circuit that is found with no CX, with one, and so on, until it is exact.

    Each new gate is tried in many places, on the ``beam`` best circuits so far.
    """
    # In radians. Trials start near the last circuit, or far enough from it to leave its minimum.
    kicks = 0.02, 0.3
    width, is_real = len(target).bit_length() - 1, np.isrealobj(target)
    # A state is right if it lies in the span of these rows, which leaves its phase free.
    span = target[None]
    if not is_real:
        span = np.block([[target.real, target.imag], [-target.imag, target.real]])
    links = [*couplings, *(link[::-1] for link in couplings)]
    start = rng.normal(0, kicks[0], width * (1 if is_real else 2))
    kept = [_fitted(ShallowCircuit(width, (), start, is_real), span)]
    yield kept[0][1]
    while kept[0][0] > _EXACT and links:
        work = len(kept[0][1].angles) ** 2 * span.shape[1]
        trials = []
        for index in range(int(np.clip(1.5e7 / work, 6, 80))):  # wide circuits get fewer trials
            circuit = kept[index % len(kept)][1]
            position = int(rng.integers(len(circuit.links) + 1)) if index else 0
            circuit = circuit.with_link(position, links[rng.integers(len(links))])
            kick = rng.normal(0, kicks[rng.integers(2) if index else 0], len(circuit.angles))
            trials.append(_fitted(replace(circuit, angles=circuit.angles + kick), span, steps=12))
        trials.sort(key=itemgetter(0))
        best = trials[: min(beam, len(trials) // 3)]
        kept = sorted((_fitted(circuit, span) for _, circuit in best), key=itemgetter(0))
        yield kept[0][1]


def _fitted(
    circuit: ShallowCircuit, span: np.ndarray, steps: int = 60
) -> tuple[float, ShallowCircuit]:
    """Minimise the part of the state outside the span, by Levenberg-Marquardt."""

    def residuals(angles: np.ndarray) -> tuple[float, np.ndarray]:
        rows = circuit.rows(angles)
        rows -= rows @ span.T @ span
        return float(rows[0] @ rows[0]), rows

    angles, damping = circuit.angles, 1e-3
    infidelity, rows = residuals(angles)
    for _ in range(steps if len(angles) else 0):
        curvature = rows[1:] @ rows[1:].T + damping * np.eye(len(angles))
        moved = angles - np.linalg.solve(curvature, rows[1:] @ rows[0])
        new_infidelity, new_rows = residuals(moved)
        if new_infidelity >= infidelity:
            damping *= 6
            continue
        is_flat = new_infidelity > 0.995 * infidelity
        angles, infidelity, rows = moved, new_infidelity, new_rows
        damping = max(damping / 5, _EXACT**1.5)
        if (is_flat and damping < infidelity) or infidelity < _EXACT**2:
            break
    return infidelity, replace(circuit, angles=angles)
