"""What a circuit's structure alone says about the state it prepares."""

from collections.abc import Iterable
from functools import reduce
from operator import or_

import numpy as np

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.rotation import Rotation
from qiskit_excited.core.bits import echelon_basis, extend_basis, parity, remainders, signs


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
