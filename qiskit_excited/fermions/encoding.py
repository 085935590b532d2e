"""A qiskit-nature mapper as bit masks, from which operators, states and gates are made quickly."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import xor

import numpy as np
from numpy.typing import ArrayLike
from qiskit_nature.second_q.mappers import (
    InterleavedQubitMapper,
    ParityMapper,
    QubitMapper,
    TaperedQubitMapper,
)
from qiskit_nature.second_q.mappers.mode_based_mapper import ModeBasedMapper
from qiskit_nature.second_q.operators import FermionicOp

from qiskit_excited.circuits.paulis import PauliSum, as_sparse_pauli_op, check_width
from qiskit_excited.circuits.rotation import Rotation
from qiskit_excited.core.bits import gather_bits, mask_of, masks_of, parity, signs
from qiskit_excited.core.errors import InputError

_Majoranas = list[tuple[PauliSum, PauliSum]]


@dataclass(frozen=True, eq=False)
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
    def of(cls, mapper: QubitMapper, num_modes: int) -> Encoding:
        """Read Jordan-Wigner, parity, Bravyi-Kitaev, or an interleaved or tapered form of one."""
        check_width(num_modes)
        majoranas, removed = _read(mapper, num_modes)
        order = [qubit for qubit in range(num_modes) if qubit not in removed] + list(removed)
        modes = []
        for first, second in majoranas:
            empty = first @ second * -1j
            if len(empty) != 1 or empty.x[0] or not np.isclose(empty.coeffs[0], 1):
                raise _unsupported(mapper)
            x, z, number = (int(gather_bits(m, order)[0]) for m in (first.x, first.z, empty.z))
            modes.append((x, z, complex(np.round(first.coeffs[0])), number))
        bits = mask_of(index for index, qubit in enumerate(order) if removed.get(qubit))
        return cls(num_modes - len(removed), *zip(*modes, strict=True), len(removed), bits)  # type: ignore[call-arg,arg-type]

    def is_that_of(self, mapper: QubitMapper) -> bool:
        """Whether a mapper lays the electrons on the qubits in just this way."""
        return vars(Encoding.of(mapper, len(self.x))) == vars(self)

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
        width = self.num_qubits + self.num_removed
        return PauliSum.of(width, np.broadcast_to(x, z.shape), z, terms)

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
        zero = PauliSum.identity(self.num_qubits + self.num_removed, 0)
        return self.narrow(PauliSum.total([zero, *parts]))

    def sign_operator(self, modes: Iterable[int]) -> PauliSum:
        """(-1) to the number of electrons in these modes, on the mapper's own qubits."""
        mask = reduce(xor, (self.number[mode] for mode in modes), 0)
        return self.narrow(PauliSum.of(self.num_qubits + self.num_removed, [0], [mask], [1]))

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


def _read(mapper: QubitMapper, num_modes: int) -> tuple[_Majoranas, dict[int, int]]:
    """Each mode's two Majorana strings, and the bit of each qubit that the mapper removes."""
    if isinstance(mapper, TaperedQubitMapper):
        return _tapered(*_read(mapper.mapper, num_modes), mapper)
    if isinstance(mapper, InterleavedQubitMapper):
        majoranas, removed = _read(mapper.mapper, num_modes)
        return majoranas[0::2] + majoranas[1::2], removed
    if not isinstance(mapper, ModeBasedMapper):
        raise _unsupported(mapper)
    try:
        table = [(_string(a), _string(b)) for a, b in mapper.pauli_table(num_modes)]
    except (TypeError, ValueError) as error:
        raise _unsupported(mapper) from error
    if isinstance(mapper, ParityMapper) and mapper.num_particles is not None and num_modes > 2:
        up, down = mapper.num_particles
        return table, {num_modes // 2 - 1: up % 2, num_modes - 1: (up + down) % 2}
    return table, {}


def _tapered(
    majoranas: _Majoranas, removed: dict[int, int], mapper: TaperedQubitMapper
) -> tuple[_Majoranas, dict[int, int]]:
    symmetries = mapper.z2symmetries
    if symmetries.is_empty():
        return majoranas, removed
    if symmetries.tapering_values is None:
        raise InputError("the tapered mapper has no tapering values; use get_tapered_mapper")
    width = len(majoranas)
    kept = [qubit for qubit in range(width) if qubit not in removed]
    if symmetries.symmetries[0].num_qubits != len(kept):
        raise InputError("the tapered mapper was made for a problem of another size")
    # Each symmetry becomes X on its qubit, as in the mapper, and then Z, so that it is a bit.
    generators = list(zip(symmetries.symmetries, symmetries.sq_paulis, strict=True))
    strings = [[_string(pauli.apply_layout(kept, width)) for pauli in pair] for pair in generators]
    qubits = [kept[index] for index in symmetries.sq_list]
    reflections = [a + b for a, b in strings] + [
        single + PauliSum.of(width, [0], [1 << qubit], [1])
        for (_, single), qubit in zip(strings, qubits, strict=True)
    ]
    for reflection in reflections:
        majoranas = [
            (reflection @ a @ reflection * 0.5, reflection @ b @ reflection * 0.5)
            for a, b in majoranas
        ]
    bits = (int(value < 0) for value in symmetries.tapering_values)
    return majoranas, removed | dict(zip(qubits, bits, strict=True))


def _string(pauli: object) -> PauliSum:
    return PauliSum.from_qiskit(as_sparse_pauli_op(pauli, "mapper"))


def _unsupported(mapper: QubitMapper) -> InputError:
    return InputError(
        f"mapper must send each determinant to one basis state, as Jordan-Wigner, parity and "
        f"Bravyi-Kitaev do; this {type(mapper).__name__} does not"
    )
