"""A fermion-to-qubit mapping as bit masks, from which operators, states and gates are made."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import xor
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from qiskit_excited.circuits.paulis import PauliSum, check_width
from qiskit_excited.circuits.rotation import Rotation
from qiskit_excited.core.bits import gather, mask_of, masks_of, parity, signs
from qiskit_excited.core.errors import InputError

if TYPE_CHECKING:
    from qiskit_nature.second_q.operators import FermionicOp

# Each name, with the class of qiskit-nature that it stands for.
MAPPER_CLASSES = {
    "jordan-wigner": "JordanWignerMapper",
    "parity": "ParityMapper",
    "bravyi-kitaev": "BravyiKitaevMapper",
    "tapered": "TaperedQubitMapper",
}


@dataclass(frozen=True)
class Encoding:
    """A linear encoding: ``a_p^+ = phase[p] X^x[p] Z^z[p] (1 + Z^number[p]) / 2``.

    Modes are the spin-up orbitals, then the spin-down ones. The masks run over the mapper's
    ``num_qubits`` qubits and, above them, those that it removes, which hold ``removed_bits``.
    """

    num_qubits: int
    x: tuple[int, ...]
    z: tuple[int, ...]
    phase: tuple[complex, ...]
    number: tuple[int, ...]
    num_removed: int = 0
    removed_bits: int = 0

    @classmethod
    def named(cls, name: str, size: int, particles: tuple[int, int] | None = None) -> Encoding:
        """Jordan-Wigner, Bravyi-Kitaev or parity, which ``particles`` shorten by two qubits.

        In each of them, qubit q holds the parity of the modes from some ``first[q]`` to q.
        """
        check_width(size)
        name, q = mapper_name(name), np.arange(size)
        first = {"jordan-wigner": q, "parity": 0 * q, "bravyi-kitaev": q & (q + 1)}[name]
        x = tuple(mask_of(q[(first <= mode) & (mode <= q)]) for mode in range(size))
        z = [0]  # the qubits that give the parity of the modes below each mode
        for qubit in range(size):
            z.append(1 << qubit | z[first[qubit]])
        whole = cls(size, x, tuple(z[:-1]), (1 + 0j,) * size, tuple(map(xor, z, z[1:])))
        return whole.without(fixed_parities(size, particles)) if name == "parity" else whole

    def without(self, removed: Mapping[int, int]) -> Encoding:
        """The encoding with these qubits, which hold these bits, removed."""
        kept = [qubit for qubit in range(self.num_qubits) if qubit not in removed]
        order, masks = [*kept, *removed], (self.x, self.z, self.number)
        x, z, number = (tuple(gather(mask, order) for mask in each) for each in masks)
        bits = mask_of(index for index, qubit in enumerate(order) if removed.get(qubit))
        return Encoding(len(kept), x, z, self.phase, number, len(removed), bits)

    @property
    def width(self) -> int:
        """The number of qubits with the removed ones."""
        return self.num_qubits + self.num_removed

    def untapered(self, num_qubits: int) -> tuple[Encoding, int]:
        """The encoding with its removed qubits put back above ``num_qubits``, and their bits."""
        low = (1 << self.num_qubits) - 1

        def moved(mask: int) -> int:
            return mask & low | (mask & ~low) << (num_qubits - self.num_qubits)

        x, z, number = (tuple(map(moved, masks)) for masks in (self.x, self.z, self.number))
        wide = Encoding(num_qubits + self.num_removed, x, z, self.phase, number)
        return wide, moved(self.removed_bits)

    def narrow(self, operator: PauliSum) -> PauliSum:
        """An operator made by `products`, on the mapper's own qubits."""
        return operator.restricted(range(self.num_qubits), self.removed_bits)

    def products(self, modes: ArrayLike, coeffs: ArrayLike, kinds: str | None = None) -> PauliSum:
        """``sum_t coeffs[t] a^+ ... a ...`` on all qubits, the removed ones included.

        ``kinds`` has + (create) or - (annihilate) for each column of ``modes``. By default the
        first half of the columns create.
        """
        modes = np.asarray(modes, dtype=np.intp)
        kinds = kinds or "+" * (modes.shape[1] // 2) + "-" * (modes.shape[1] // 2)
        mode_x, mode_z, number = (np.array(m, np.uint64) for m in (self.x, self.z, self.number))
        x, z = np.zeros((len(modes), 1), np.uint64), np.zeros((len(modes), 1), np.uint64)
        terms = np.asarray(coeffs, dtype=complex).reshape(-1, 1)
        for index, mode in enumerate(modes.T[:, :, None]):
            terms = terms * (np.array(self.phase)[mode] / 2) * signs(z & mode_x[mode])
            x, z = x ^ mode_x[mode], z ^ mode_z[mode]
            z = np.hstack((z, z ^ number[mode]))
            terms = np.hstack((terms, terms if kinds[index] == "+" else -terms))
        return PauliSum.of(self.width, np.broadcast_to(x, z.shape), z, terms)

    def on_determinants(self, operator: PauliSum) -> PauliSum:
        """An operator on the mapper's qubits as one on determinants, with mode m as bit m.

        A determinant is a basis state times a phase. Flipping some modes changes that phase by a
        constant and by signs of single occupations, so each Pauli string stays one string.
        """
        size = len(self.x)
        x, z, number = (np.array(masks, np.uint64) for masks in (self.x, self.z, self.number))
        flipped = np.bitwise_count(operator.x[:, None] & number) & 1
        # The sign that creating mode m gets from each later mode.
        crossings = np.triu(np.bitwise_count(z[:, None] & x) & 1, 1)
        phases = np.array(self.phase)
        signed = np.bitwise_count(operator.z[:, None] & x) + flipped @ (crossings + crossings.T)
        signed += flipped * (phases.real == 0)
        crossed = ((flipped @ crossings) * flipped).sum(axis=1) & 1
        factors = np.where(flipped, phases, 1).prod(axis=1).conj() * (1.0 - 2.0 * crossed)
        return PauliSum.of(size, masks_of(flipped), masks_of(signed & 1), operator.coeffs * factors)

    def operator(self, fermionic: FermionicOp) -> PauliSum:
        """Any fermionic operator, on the mapper's own qubits."""
        by_kinds = defaultdict(list)
        for term, coeff in fermionic.terms():
            by_kinds["".join(kind for kind, _ in term)].append(([mode for _, mode in term], coeff))
        parts = []
        for kinds, terms in by_kinds.items():
            modes, coeffs = zip(*terms, strict=True)
            parts.append(self.products(modes, coeffs, kinds))
        zero = PauliSum.identity(self.width, 0)
        return self.narrow(PauliSum.total([zero, *parts]))

    def sign_operator(self, modes: Iterable[int]) -> PauliSum:
        """(-1) to the number of electrons in these modes, on the mapper's own qubits."""
        mask = reduce(xor, (self.number[mode] for mode in modes), 0)
        return self.narrow(PauliSum.of(self.width, [0], [mask], [1]))

    def determinant(self, modes: Sequence[int]) -> tuple[int, complex] | None:
        """The basis state and phase of ``a^+ a^+ ... |vacuum>``; None if tapering removed it."""
        bits, phase = 0, 1 + 0j
        for mode in reversed(modes):
            phase *= self.phase[mode] * (1 - 2 * parity(bits & self.z[mode]))
            bits ^= self.x[mode]
        low = (1 << self.num_qubits) - 1
        return (bits & low, phase) if bits & ~low == self.removed_bits else None

    def occupied(self, bits: int) -> int:
        """The mask of the modes that are occupied in a basis state."""
        bits |= self.removed_bits
        return sum(parity(bits & mask) << mode for mode, mask in enumerate(self.number))

    def excitation(self, created: Sequence[int], annihilated: Sequence[int]) -> Rotation | None:
        """The gate ``exp(angle (T - T^+))`` with ``T = a^+ ... a ...`` on these modes, in order.

        None if tapering forbids it, or it does nothing on the qubits that are left.
        """
        x = z = 0
        coefficient = 1j
        before: dict[int, int] = {}
        for mode, filled in [(m, 1) for m in annihilated[::-1]] + [(m, 0) for m in created[::-1]]:
            before.setdefault(mode, filled)
            coefficient *= self.phase[mode] * (1 - 2 * parity(self.z[mode] & x))
            x, z = x ^ self.x[mode], z ^ self.z[mode]
        moved = [mode for mode in before if (mode in created) != (mode in annihilated)]
        lead = moved[0]
        if (coefficient * (-1j) ** ((x & z).bit_count() % 4)).imag:
            # T^+ is the same string on the other half of each pair; it enters with a minus sign.
            z ^= self.number[lead]
            coefficient *= 1 - 2 * before[lead]
        conditions = [
            (self.number[mode] ^ self.number[lead], filled ^ before[lead])
            if mode in moved
            else (self.number[mode], filled)
            for mode, filled in before.items()
            if mode != lead
        ]
        rotation = Rotation.of(x, z, coefficient, conditions)
        if rotation is None or not self.num_removed:
            return rotation
        return rotation.restricted(range(self.num_qubits), self.removed_bits)


def mapper_name(name: str) -> str:
    """A mapper's name as `MAPPER_CLASSES` has it."""
    key = name.lower().replace("_", "-")
    key = {"jw": "jordan-wigner", "bk": "bravyi-kitaev"}.get(key, key)
    if key not in MAPPER_CLASSES:
        raise InputError(
            f"mapper must be jordan-wigner, parity, bravyi-kitaev or tapered, not {name!r}"
        )
    return key


def fixed_parities(num_modes: int, particles: tuple[int, int] | None) -> dict[int, int]:
    """The qubits that the parity mapping can do without, and their bits."""
    if particles is None or num_modes <= 2:
        return {}
    return {num_modes // 2 - 1: particles[0] % 2, num_modes - 1: sum(particles) % 2}
