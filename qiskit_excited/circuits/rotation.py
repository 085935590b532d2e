"""A program's gates, and what their structure alone says of the state that they prepare.

The one parameterised kind is a Pauli rotation under parity conditions.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import or_
from typing import NamedTuple

import numpy as np
from qiskit.circuit import Gate, ParameterExpression
from qiskit.quantum_info import Operator

from qiskit_excited.circuits.paulis import MAX_QUBITS, POWERS_OF_I, PauliSum
from qiskit_excited.core.bits import (
    echelon_basis,
    extend_basis,
    gather,
    mask_of,
    parity,
    remainders,
    signs,
)

Condition = tuple[int, int]
Angle = ParameterExpression | float
# Above every qubit, so that a condition's mask and parity reduce together as one integer.
_PARITY_BIT = 1 << MAX_QUBITS
# Relative to their size, coefficients that agree this well differ only by rounding error.
_SAME_COEFFICIENT = 1e-12


class Rotation(NamedTuple):
    """The gate ``exp(-i angle G)`` with ``G = sign * P * Pi``.

    ``P`` is the Pauli string with masks ``x`` and ``z``. ``Pi`` projects on the basis states ``b``
    in which ``b & mask`` has the given parity, for each ``(mask, parity)`` of ``conditions``, and
    commutes with ``P``. The eigenvalues of ``G`` are 0 and +-1, and the gate is a Givens
    rotation of each pair of basis states ``(b, b ^ x)``. A fermionic excitation has this form under
    every linear encoding.
    """

    x: int
    z: int
    conditions: tuple[Condition, ...] = ()
    sign: int = 1

    @classmethod
    def of(
        cls, x: int, z: int, coefficient: complex, conditions: Iterable[Condition] = ()
    ) -> Rotation | None:
        """The normal form of ``G = coefficient X^x Z^z Pi``; None where ``Pi`` is zero."""
        basis = echelon_basis(mask | _PARITY_BIT * odd for mask, odd in conditions)
        if _PARITY_BIT in basis:
            return None
        reduced = []
        for pivot, vector in sorted(basis.items()):
            mask, odd = vector & ~_PARITY_BIT, vector >> MAX_QUBITS
            reduced.append((mask, odd))
            if z & pivot:
                z ^= mask
                coefficient *= 1 - 2 * odd
        sign = (coefficient * (-1j) ** ((x & z).bit_count() % 4)).real
        return cls(x, z, tuple(reduced), 1 if sign > 0 else -1)

    @property
    def coefficient(self) -> complex:
        """The factor in ``G = coefficient X^x Z^z Pi``."""
        return self.sign * complex(POWERS_OF_I[(self.x & self.z).bit_count() % 4])

    @property
    def is_real(self) -> bool:
        """Whether the gate keeps real vectors real."""
        return bool(parity(self.x & self.z))

    @property
    def qubits(self) -> int:
        """The mask of the qubits that the gate reads or flips."""
        touched = self.x | self.z
        for mask, _ in self.conditions:
            touched |= mask
        return touched

    def generator(self, num_qubits: int) -> PauliSum:
        """``G`` as a sum of commuting Pauli strings."""
        z, coeffs = [self.z], [self.coefficient]
        for mask, odd in self.conditions:
            z += [term ^ mask for term in z]
            coeffs = [c / 2 for c in coeffs] + [c * (0.5 - odd) for c in coeffs]
        return PauliSum.of(num_qubits, [self.x] * len(z), z, coeffs)

    def amplitude(self, bits: int) -> complex:
        """The element of ``G`` from basis state ``bits`` to ``bits ^ x``."""
        if any(parity(bits & mask) != odd for mask, odd in self.conditions):
            return 0
        return self.coefficient * (1 - 2 * parity(bits & self.z))

    def controlled(self, qubit: int, value: int) -> Rotation:
        """The same gate, acting only where ``qubit`` holds ``value``."""
        return self._replace(conditions=(*self.conditions, (1 << qubit, value)))

    def restricted(self, qubits: Sequence[int], rest: int) -> Rotation | None:
        """The gate on ``qubits`` when the other qubits are in the basis state ``rest``.

        None if it does nothing there, or would flip one of the others.
        """
        others = ~mask_of(qubits)
        if self.x & others:
            return None
        rest &= others
        return Rotation.of(
            gather(self.x, qubits),
            gather(self.z, qubits),
            self.coefficient * (1 - 2 * parity(self.z & rest)),
            [(gather(mask, qubits), odd ^ parity(mask & rest)) for mask, odd in self.conditions],
        )


def split_generator(generator: PauliSum) -> list[tuple[Rotation, float]]:
    """Write a Hermitian sum of Pauli strings as ``sum weight * G``, with few rotations."""
    parts = []
    for x in np.unique(generator.x):
        terms = generator.select(generator.x == x)
        if combined := _as_one_rotation(terms):
            parts.append(combined)
            continue
        for z, weight in zip(terms.z.tolist(), terms.string_coeffs.real.tolist(), strict=True):
            parts.append((Rotation(int(x), z), weight))
    return parts


def _as_one_rotation(terms: PauliSum) -> tuple[Rotation, float] | None:
    """Terms with one X mask as ``weight * G``; None unless they are a string times a projector."""
    x, first = int(terms.x[0]), int(terms.z[0])
    coeffs = {z ^ first: c for z, c in zip(terms.z.tolist(), terms.coeffs.tolist(), strict=True)}
    masks = list(echelon_basis(coeffs).values())
    if len(coeffs) != 1 << len(masks) or any(parity(mask & x) for mask in masks):
        return None
    leading = coeffs[0]
    conditions = [(mask, int((coeffs[mask] / leading).real < 0)) for mask in masks]
    expected = {0: leading}
    for mask, odd in conditions:
        expected |= {z ^ mask: c * (1 - 2 * odd) for z, c in expected.items()}
    if any(abs(coeffs[z] - c) > _SAME_COEFFICIENT * abs(leading) for z, c in expected.items()):
        return None
    rotation = Rotation.of(x, first, leading / abs(leading), conditions)
    return None if rotation is None else (rotation, abs(leading) * len(coeffs))


@dataclass(frozen=True, eq=False)
class FixedGate:
    """A gate with no parameter. Its entry among a program's angles is unused."""

    gate: Gate
    qubits: tuple[int, ...]

    @cached_property
    def matrix(self) -> np.ndarray:
        """The gate's unitary."""
        return np.ascontiguousarray(Operator(self.gate).data, dtype=complex)


@dataclass(frozen=True, eq=False)
class Evolution:
    """``exp(-i angle generator)`` for terms that do not commute; only a simulator runs it."""

    generator: PauliSum


Step = Rotation | FixedGate | Evolution


def flips_of(step: Step) -> list[int]:
    """Masks that span the bit flips a step can make."""
    if isinstance(step, Rotation):
        return [step.x]
    if isinstance(step, Evolution):
        return np.unique(step.generator.x).tolist()
    return [1 << qubit for qubit in step.qubits]


class Support:
    """The basis states ``origin ^ v``, for ``v`` in the span of the masks that gates flip.

    A Z string that commutes with every such flip has a known value. Two Pauli strings that differ
    by such a Z string need only one measurement, and a string whose flip lies outside the span
    has the expectation value zero.
    """

    def __init__(self, origin: int, flips: Iterable[int] = ()) -> None:
        self.origin = origin
        self.basis = echelon_basis(flips)

    def add(self, flip: int) -> None:
        """Extend the support by a gate that flips these bits."""
        extend_basis(self.basis, flip)

    @property
    def live(self) -> int:
        """The mask of the qubits that are not in a known basis state."""
        return reduce(or_, self.basis.values(), 0)

    def holds_flips(self, flips: np.ndarray) -> np.ndarray:
        """For each mask, whether flipping it stays in the support."""
        return remainders(flips, self.basis) == 0

    def reduce_operator(self, operator: PauliSum) -> PauliSum:
        """The normal form of an operator: equal to it on the support, with fewer terms."""
        z = np.zeros_like(operator.z)
        for pivot, vector in self.basis.items():
            z[(np.bitwise_count(operator.z & np.uint64(vector)) & 1) == 1] |= np.uint64(pivot)
        known = signs((operator.z ^ z) & np.uint64(self.origin))
        return PauliSum.of(operator.num_qubits, operator.x, z, operator.coeffs * known)

    def reduce_rotation(self, rotation: Rotation) -> Rotation | None:
        """A simpler rotation that is equal on the support, which must include its flip."""
        z, flipped = self._reduce(rotation.z)
        conditions = []
        for mask, odd in rotation.conditions:
            reduced, known = self._reduce(mask)
            conditions.append((reduced, odd ^ known))
        return Rotation.of(rotation.x, z, rotation.coefficient * (1 - 2 * flipped), conditions)

    def _reduce(self, mask: int) -> tuple[int, int]:
        reduced = sum(pivot for pivot, vector in self.basis.items() if parity(mask & vector))
        return reduced, parity((mask ^ reduced) & self.origin)
