"""States with a short classical description, from which circuits start."""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.rotation import Condition, Rotation, Step
from qiskit_excited.core.bits import gather, parity, signs

# Amplitudes below this are what rounding leaves of a zero.
_NEGLIGIBLE = 1e-13
# Up to this many basis states, one rotation for each is shorter than a general state preparation.
SPARSE_LIMIT = 64


class Recipe(NamedTuple):
    """A way to prepare a state: prepare ``seed``, then apply each gate at its angle."""

    seed: Superposition
    gates: tuple[tuple[Step, float], ...]


class Superposition(NamedTuple):
    """``sum_i amplitudes[i] |bits[i]>``.

    Attributes:
        recipes: For a user's input, ways to prepare it that need no synthesis from its amplitudes.
            Circuits follow the first. The last has gates in common with the user's other inputs,
            so it also serves their linear combinations.
    """

    bits: tuple[int, ...]
    amplitudes: tuple[complex, ...]
    recipes: tuple[Recipe, ...] = ()

    @classmethod
    def basis_state(cls, bits: int) -> Superposition:
        """One basis state."""
        return cls((bits,), (1.0,))

    @classmethod
    def of(cls, amplitudes: Mapping[int, complex]) -> Superposition:
        """From a mapping, without its negligible entries."""
        kept = {int(b): complex(a) for b, a in amplitudes.items() if abs(a) > _NEGLIGIBLE}
        return cls(tuple(kept), tuple(kept.values()))

    @classmethod
    def from_vector(cls, vector: np.ndarray) -> Superposition:
        """From all 2^n amplitudes."""
        return cls.of({int(i): vector[i] for i in np.flatnonzero(np.abs(vector) > _NEGLIGIBLE)})

    @classmethod
    def mixture(cls, parts: Iterable[tuple[complex, Superposition]]) -> Superposition:
        """A linear combination, not normalised."""
        listed = list(parts)
        total: dict[int, complex] = {}
        for weight, part in listed:
            for bits, amplitude in part.items():
                total[bits] = total.get(bits, 0) + weight * amplitude
        shared = [(weight, part.recipes[-1]) for weight, part in listed if part.recipes]
        if len(shared) < len(listed) or len({id(recipe.gates) for _, recipe in shared}) != 1:
            return cls.of(total)
        seed = cls.mixture((weight, recipe.seed) for weight, recipe in shared)
        return cls.of(total)._replace(recipes=(Recipe(seed, shared[0][1].gates),))

    @property
    def recipe(self) -> Recipe:
        """How circuits prepare this state."""
        return self.recipes[0] if self.recipes else Recipe(self, ())

    @property
    def superposes_cheaply(self) -> bool:
        """False for a user's input whose linear combinations need a general state preparation."""
        return not self.recipes or len(self.recipes[-1].seed.bits) <= SPARSE_LIMIT

    def items(self) -> Iterator[tuple[int, complex]]:
        """Each basis state with its amplitude."""
        return zip(self.bits, self.amplitudes, strict=True)

    def to_vector(self, num_qubits: int) -> np.ndarray:
        """All 2^n amplitudes."""
        vector = np.zeros(2**num_qubits, dtype=complex)
        vector[list(self.bits)] = self.amplitudes
        return vector

    @property
    def is_real(self) -> bool:
        """Whether every amplitude is real."""
        return all(abs(amplitude.imag) < _NEGLIGIBLE for amplitude in self.amplitudes)

    def inner(self, other: Superposition) -> complex:
        """``<self|other>``."""
        theirs = dict(other.items())
        return sum(a.conjugate() * theirs.get(b, 0) for b, a in self.items())

    def scaled(self, factor: complex) -> Superposition:
        """Every amplitude times ``factor``."""
        recipes = tuple(Recipe(seed.scaled(factor), gates) for seed, gates in self.recipes)
        return Superposition(self.bits, tuple(factor * a for a in self.amplitudes), recipes)

    def after(self, operator: PauliSum) -> Superposition:
        """The operator times this state, not normalised."""
        total: dict[int, complex] = {}
        for bits, amplitude in self.items():
            terms = amplitude * operator.coeffs * signs(operator.z & np.uint64(bits))
            for flip, term in zip(operator.x.tolist(), terms.tolist(), strict=True):
                total[bits ^ flip] = total.get(bits ^ flip, 0) + term
        return Superposition.of(total)

    def flipped(self, mask: int) -> Superposition:
        """After an X on each qubit of ``mask``."""
        return Superposition(tuple(bits ^ mask for bits in self.bits), self.amplitudes)

    def restricted(self, qubits: Sequence[int]) -> Superposition:
        """On ``qubits`` alone; the others must not vary."""
        return Superposition(tuple(gather(bits, qubits) for bits in self.bits), self.amplitudes)

    def preparation(self) -> tuple[list[tuple[Rotation, float]], float]:
        """The rotations that make this state from ``bits[0]``, and the global phase left over.

        Each moves amplitude from ``bits[0]`` to one more basis state, under just enough
        conditions to leave alone those already filled.
        """
        origin = self.bits[0]
        phase = cmath.phase(self.amplitudes[0])
        amplitudes = [amplitude * cmath.exp(-1j * phase) for amplitude in self.amplitudes]
        moves, phases = [], []
        left = sum(abs(amplitude) ** 2 for amplitude in amplitudes)
        for filled, (bits, amplitude) in enumerate(zip(self.bits, amplitudes, strict=True)):
            if not filled:
                continue
            is_real = abs(amplitude.imag) < _NEGLIGIBLE
            size = amplitude.real if is_real else abs(amplitude)
            left = max(left - size**2, 0.0)
            x = origin ^ bits
            z = x & -x
            conditions = _separating(origin, self.bits[1:filled], x)
            move = Rotation.of(x, z, 1j * (1 - 2 * parity(origin & z)), conditions)
            moves.append((move, math.atan2(size, math.sqrt(left))))
            if not is_real:
                others = [other for other in self.bits if other != bits]
                shift = Rotation.of(0, 0, 1, _separating(bits, others, 0))
                phases.append((shift, -cmath.phase(amplitude)))
        return [(gate, angle) for gate, angle in moves + phases if gate is not None], phase


def _separating(chosen: int, others: Iterable[int], x: int) -> list[Condition]:
    """Conditions that hold for ``chosen`` and ``chosen ^ x``, and for none of ``others``."""
    masks: list[int] = []
    for other in others:
        difference = chosen ^ other
        if any(parity(difference & mask) for mask in masks):
            continue
        outside, inside = difference & ~x, x & ~difference
        masks.append(outside & -outside or (difference & -difference) | (inside & -inside))
    return [(mask, parity(chosen & mask)) for mask in masks]
