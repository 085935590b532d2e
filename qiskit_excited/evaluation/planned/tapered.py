"""A state on only the qubits that it needs, in its own symmetry sector.

The basis states that a state has differ from its leading one by the masks of a small linear space.
Each qubit here stands for one mask of a basis of that space. This removes every Z2 symmetry, with
the state's own eigenvalues, and the largest excitations become flips of single qubits.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qiskit_excited.core.bits import extend_basis

# Smaller amplitudes are what an optimiser leaves of a zero, and move no energy by a microhartree.
_NEGLIGIBLE = 3e-4
# Amplitudes are rounded to this many decimals, so that rounding errors cannot change a choice.
_DECIMALS = 6
# The annealing of the basis takes this many steps for each pair of qubits, from this temperature.
_STEPS_PER_PAIR = 100
_TEMPERATURE = 0.08
# Gates serve several amplitudes at once, so the cost of a far one grows less than its distance.
_DISTANCE_POWER = 0.7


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
        """The same space, in a basis where the large amplitudes flip few, neighbouring qubits."""
        weights, indices = np.abs(self.vector(state)), np.arange(len(self.states))
        costs = np.array([_gates_on_a_line(int(index)) for index in indices]) ** _DISTANCE_POWER
        flips, cost = list(self.flips), weights @ costs
        best, best_cost = self, cost
        steps = _STEPS_PER_PAIR * self.width * (self.width - 1)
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
            allowed = _TEMPERATURE * best_cost * (1 - step / steps) * rng.exponential()
            if (new_cost := weights @ costs[moved]) < cost + allowed:
                flips, indices, cost = changed, moved, new_cost
                if cost < best_cost * (1 - 10.0**-_DECIMALS):
                    best, best_cost = Tapering(self.origin, tuple(flips)), cost
        return best


def _gates_on_a_line(mask: int) -> int:
    """The CX gates that spread a flip over a mask: one for each step, and two to pass a qubit."""
    span = mask.bit_length() - (mask & -mask).bit_length()
    return 2 * span - (mask.bit_count() - 1) if mask else 0
