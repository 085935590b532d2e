"""The excitation operators of qEOM and QSE, sorted into symmetry blocks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from numbers import Integral
from operator import or_
from typing import Any

import numpy as np
from qiskit_nature.second_q.algorithms.excited_states_solvers.qeom_vibrational_ops_builder import (
    build_vibrational_ops,
)

from qiskit_excited.core.bits import set_bits
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.paulis import PauliSum
from qiskit_excited.core.program import State
from qiskit_excited.fermions.encoding import Encoding
from qiskit_excited.fermions.excitations import Excitation, reference_excitations
from qiskit_excited.fermions.symmetry import label_of, odd_modes
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.solvers.run import Run

_RANKS = {"s": 1, "d": 2, "t": 3, "q": 4}


@dataclass(frozen=True)
class Manifold:
    """Excitation operators.

    Attributes:
        blocks: For each label, the places of its operators. Label 0 keeps the state's symmetry.
        ground_label: The ground state's own label; None unless it keeps every symmetry.
        num_removed: How many excitations tapering took away.
    """

    operators: Sequence[PauliSum]
    blocks: dict[int, list[int]]
    ground_label: int | None = None
    num_removed: int = 0


def listed_excitations(
    wanted: Any, size: int, particles: tuple[int, int], occupied: list[int] | None
) -> list[Excitation]:
    """Excitations in any form that qiskit-nature's ``UCC`` takes."""
    if callable(wanted):
        listed = wanted(num_spatial_orbitals=size, num_particles=particles)
        excitations = [Excitation(tuple(emptied), tuple(filled)) for emptied, filled in listed]
        for emptied, filled in excitations:
            if len(emptied) != len(filled) or not all(0 <= m < 2 * size for m in emptied + filled):
                raise InputError(f"excitations holds {(emptied, filled)}, which fits no orbitals")
        return excitations
    ranks = [wanted] if isinstance(wanted, Integral) else [_RANKS.get(r, r) for r in wanted]
    if not ranks or not all(isinstance(rank, Integral) and int(rank) > 0 for rank in ranks):
        raise InputError(f"excitations must be like 'sd', 2, [1, 2] or a function, not {wanted!r}")
    if occupied is None:
        occupied = [*range(particles[0]), *range(size, size + particles[1])]
    return [e for rank in ranks for e in reference_excitations(occupied, size, int(rank))]


def electronic_manifold(
    run: Run,
    ground: State,
    encoding: Encoding,
    labels: Sequence[int],
    excitations: Sequence[Excitation],
) -> Manifold:
    """The operators, in blocks by each symmetry that the ground state is found to keep."""
    bits = set_bits(reduce(or_, labels, 0))
    kept = ground_label = 0
    for bit, character in zip(bits, _characters(run, ground, encoding, labels, bits), strict=True):
        if abs(character) > 1 - 1e-10:
            kept |= 1 << bit
            ground_label |= int(character < 0) << bit
    operators: list[PauliSum] = []
    blocks: dict[int, list[int]] = {}
    for emptied, filled in excitations:
        operator = encoding.narrow(encoding.products([filled + emptied], [1]))
        if len(operator):
            blocks.setdefault(label_of(emptied + filled, labels) & kept, []).append(len(operators))
            operators.append(operator)
    is_symmetric = len(set_bits(kept)) == len(bits)
    removed = len(excitations) - len(operators)
    return Manifold(operators, blocks, ground_label if is_symmetric else None, removed)


def vibrational_manifold(run: Run, problem: Any, wanted: Any, mapper: Any) -> Manifold:
    """The excitations between a vibrational problem's modals, in one block."""
    hops = build_vibrational_ops(problem.num_modals, wanted, mapper)[0]
    raising = [run.operator_of(hops[f"Edag_{i}"], "mapper") for i in range(len(hops) // 2)]
    return Manifold(raising, {0: list(range(len(raising)))})


def untapered(run: Run, ground: State, system: ElectronicSystem) -> tuple[State, Encoding]:
    """Put the mapper's removed qubits back as idle ones, so that excitations may flip them."""
    encoding, bits = system.encoding.untapered(ground.program.num_qubits)
    program = ground.program.starting_from(ground.program.start.flipped(bits))
    run.hamiltonian, run.notes["encoding"] = system.integrals.operator(encoding), encoding
    return State(replace(program, num_qubits=encoding.num_qubits), ground.point), encoding


def _characters(
    run: Run, ground: State, encoding: Encoding, labels: Sequence[int], bits: list[int]
) -> list[float]:
    symmetries = [encoding.sign_operator(odd_modes(labels, bit)) for bit in bits]
    if not symmetries:
        return []
    masks = np.unique([symmetry.z[0] for symmetry in symmetries])
    strings = PauliSum.of(encoding.num_qubits, 0 * masks, masks, np.ones(len(masks)))
    values = dict(zip(masks.tolist(), run.evaluator.strings(ground, strings), strict=True))
    return [values[int(symmetry.z[0])] * symmetry.coeffs[0].real for symmetry in symmetries]
