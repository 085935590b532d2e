"""States with a short classical description, from which circuits start."""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qiskit_excited.core.bits import gather, parity
from qiskit_excited.core.rotation import Condition, Rotation

_NEGLIGIBLE = 1e-13


class Superposition(NamedTuple):
    """``sum_i amplitudes[i] |bits[i]>``."""

    bits: tuple[int, ...]
    amplitudes: tuple[complex, ...]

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
        total: dict[int, complex] = {}
        for weight, part in parts:
            for bits, amplitude in zip(*part, strict=True):
                total[bits] = total.get(bits, 0) + weight * amplitude
        return cls.of(total)

    @property
    def is_real(self) -> bool:
        """Whether every amplitude is real."""
        return all(abs(amplitude.imag) < _NEGLIGIBLE for amplitude in self.amplitudes)

    def inner(self, other: Superposition) -> complex:
        """``<self|other>``."""
        theirs = dict(zip(*other, strict=True))
        return sum(a.conjugate() * theirs.get(b, 0) for b, a in zip(*self, strict=True))

    def scaled(self, factor: complex) -> Superposition:
        """Every amplitude times ``factor``."""
        return self._replace(amplitudes=tuple(factor * a for a in self.amplitudes))

    def flipped(self, mask: int) -> Superposition:
        """After an X on each qubit of ``mask``."""
        return self._replace(bits=tuple(bits ^ mask for bits in self.bits))

    def restricted(self, qubits: Sequence[int]) -> Superposition:
        """On ``qubits`` alone; the others must not vary."""
        return self._replace(bits=tuple(gather(bits, qubits) for bits in self.bits))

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
                turn = Rotation.of(0, 0, 1, _separating(bits, others, 0))
                phases.append((turn, -cmath.phase(amplitude)))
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
