"""The encoding of a mapper: one of ours by name, or any linear one of qiskit-nature's.

qiskit-nature is imported only when one of its mappers is given or asked for.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from qiskit_excited.circuits.paulis import PauliSum, as_sparse_pauli_op, check_width
from qiskit_excited.core.errors import InputError
from qiskit_excited.fermions.encoding import Encoding

if TYPE_CHECKING:
    from qiskit_nature.second_q.mappers import QubitMapper, TaperedQubitMapper
    from qiskit_nature.second_q.problems import ElectronicStructureProblem

# Each name, with the class of qiskit-nature that it stands for.
MAPPER_CLASSES = {
    "jordan-wigner": "JordanWignerMapper",
    "parity": "ParityMapper",
    "bravyi-kitaev": "BravyiKitaevMapper",
    "tapered": "TaperedQubitMapper",
}
# Each mode's two Majorana strings, and the bit of each qubit that the mapper removes.
_Table = tuple[list[tuple[PauliSum, PauliSum]], dict[int, int]]


def full_name(name: str) -> str:
    """A mapper's name as `MAPPER_CLASSES` has it."""
    key = name.lower().replace("_", "-")
    key = {"jw": "jordan-wigner", "bk": "bravyi-kitaev"}.get(key, key)
    if key not in MAPPER_CLASSES:
        raise InputError(
            f"mapper must be jordan-wigner, parity, bravyi-kitaev or tapered, not {name!r}"
        )
    return key


def named_mapper(name: str, problem: ElectronicStructureProblem) -> QubitMapper:
    """qiskit-nature's mapper of that name.

    ``"parity"`` comes with its two-qubit reduction, and ``"tapered"`` tapers Jordan-Wigner.
    """
    from qiskit_nature.second_q import mappers

    if (name := full_name(name)) == "tapered":
        return problem.get_tapered_mapper(mappers.JordanWignerMapper())
    kind = getattr(mappers, MAPPER_CLASSES[name])
    return kind(problem.num_particles) if name == "parity" else kind()


def encoding_of(
    mapper: QubitMapper | str, num_modes: int, particles: tuple[int, int] | None = None
) -> Encoding:
    """That of Jordan-Wigner, parity, Bravyi-Kitaev, or an interleaved or tapered form of one.

    The name ``"parity"`` removes two qubits if ``particles`` are given. Tapering needs the mapper.
    """
    check_width(num_modes)
    if isinstance(mapper, str):
        name, qubits = full_name(mapper), np.arange(num_modes)
        firsts = {
            "jordan-wigner": qubits,
            "parity": 0 * qubits,
            "bravyi-kitaev": qubits & qubits + 1,
        }
        encoding = Encoding.of_parities(firsts[name].tolist())
        return encoding.without(_fixed_parities(num_modes, particles) if name == "parity" else {})
    majoranas, removed = _read(mapper, num_modes)
    modes = []
    for first, second in majoranas:
        empty = first @ second * -1j
        if len(empty) != 1 or empty.x[0] or not np.isclose(empty.coeffs[0], 1):
            raise _unsupported(mapper)
        phase = complex(np.round(first.coeffs[0]))
        modes.append((int(first.x[0]), int(first.z[0]), phase, int(empty.z[0])))
    return Encoding(num_modes, *zip(*modes, strict=True)).without(removed)  # type: ignore[arg-type]


def _fixed_parities(num_modes: int, particles: tuple[int, int] | None) -> dict[int, int]:
    if particles is None or num_modes <= 2:
        return {}
    return {num_modes // 2 - 1: particles[0] % 2, num_modes - 1: sum(particles) % 2}


def _read(mapper: QubitMapper, num_modes: int) -> _Table:
    from qiskit_nature.second_q import mappers

    if isinstance(mapper, mappers.TaperedQubitMapper):
        return _tapered(_read(mapper.mapper, num_modes), mapper)
    if isinstance(mapper, mappers.InterleavedQubitMapper):
        majoranas, removed = _read(mapper.mapper, num_modes)
        return majoranas[0::2] + majoranas[1::2], removed
    try:
        table = [(_string(a), _string(b)) for a, b in mapper.pauli_table(num_modes)]
    except (AttributeError, TypeError, ValueError) as error:
        raise _unsupported(mapper) from error
    particles = mapper.num_particles if isinstance(mapper, mappers.ParityMapper) else None
    return table, _fixed_parities(num_modes, particles)


def _tapered(table: _Table, mapper: TaperedQubitMapper) -> _Table:
    (majoranas, removed), symmetries = table, mapper.z2symmetries
    if symmetries.is_empty():
        return table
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
    for each in reflections:
        majoranas = [(each @ a @ each * 0.5, each @ b @ each * 0.5) for a, b in majoranas]
    bits = (int(value < 0) for value in symmetries.tapering_values)
    return majoranas, removed | dict(zip(qubits, bits, strict=True))


def _string(pauli: object) -> PauliSum:
    return PauliSum.from_qiskit(as_sparse_pauli_op(pauli, "mapper"))


def _unsupported(mapper: QubitMapper) -> InputError:
    return InputError(
        f"mapper must send each determinant to one basis state, as Jordan-Wigner, parity and "
        f"Bravyi-Kitaev do; this {type(mapper).__name__} does not"
    )
