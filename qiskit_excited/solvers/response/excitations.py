"""The excitation operators of qEOM and QSE, sorted into symmetry blocks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from numbers import Integral
from operator import or_
from typing import TYPE_CHECKING, Any

import numpy as np

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import State
from qiskit_excited.core.bits import set_bits
from qiskit_excited.core.errors import InputError
from qiskit_excited.fermions.encoding import Encoding
from qiskit_excited.fermions.operators import qubit_operator
from qiskit_excited.fermions.symmetry import (
    Excitation,
    label_of,
    odd_modes,
    reference_excitations,
    spin_partners,
)
from qiskit_excited.search.task import Task
from qiskit_excited.solvers.response.ground_state import Ground
from qiskit_excited.solvers.states import known_encoding

if TYPE_CHECKING:
    from qiskit_nature.second_q.mappers import QubitMapper

Excitations = (
    str | int | Sequence[int] | Callable[..., list[tuple[tuple[int, ...], tuple[int, ...]]]]
)

_RANKS = {"s": 1, "d": 2, "t": 3, "q": 4}


@dataclass(frozen=True)
class Manifold:
    """A ground state and the excitation operators that act on it.

    Attributes:
        blocks: For each label, the indices of its operators. Label 0 keeps the state's symmetry.
        ground_label: The ground state's own label; None unless it keeps every symmetry.
        num_removed: How many excitations tapering took away.
        num_spare: How many more there are than one determinant has. Those of a CSF's several
            determinants may well depend on each other.
        is_open_shell: Whether its reference has unpaired electrons, in restricted orbitals.
    """

    ground: State
    operators: Sequence[PauliSum]
    blocks: dict[int, list[int]]
    ground_label: int | None = None
    num_removed: int = 0
    num_spare: int = 0
    is_open_shell: bool = False


def excitation_manifold(
    task: Task, ground: Ground, excitations: Excitations, particles: tuple[int, int] = (0, 0)
) -> tuple[Task, Manifold]:
    """The task on the manifold's qubits, which include any that tapering removed, and the manifold.

    The task must have an encoding. If it has no molecule, ``particles`` gives the electrons.
    """
    state, system, hamiltonian = ground.state, task.system, task.hamiltonian
    encoding = known_encoding(task.encoding)
    size = len(encoding.x) // 2
    particles, labels = (system.particles, system.labels) if system else (particles, (0,) * size)
    if system is not None and task.has_problem and encoding.num_removed:
        # The removed qubits come back as idle ones, so that excitations may flip them.
        encoding, bits = encoding.untapered(state.program.num_qubits)
        program = state.program.starting_from(state.program.start.flipped(bits))
        state = State(replace(program, num_qubits=encoding.num_qubits), state.point)
        hamiltonian = qubit_operator(system.integrals, encoding)
    read = partial(_read_operator, encoding, task.read_operator)
    task = replace(task, hamiltonian=hamiltonian, encoding=encoding, read_operator=read)
    references = ground.determinants or [[*range(particles[0]), *range(size, size + particles[1])]]
    has_spin = system is not None and system.has_restricted_orbitals
    first, *others = (
        _listed_excitations(excitations, size, particles, occupied, has_spin=has_spin)
        for occupied in references
    )
    spare = {e: None for listed in others for e in listed if e not in first}
    manifold = _electronic_manifold(task, state, encoding, labels, [*first, *spare])
    is_open = 2 * len({mode % size for mode in references[0]}) > len(references[0])
    return task, replace(manifold, num_spare=len(spare), is_open_shell=has_spin and is_open)


def vibrational_manifold(
    task: Task, ground: State, num_modals: list[int], excitations: Any, mapper: QubitMapper
) -> Manifold:
    """The excitations between a vibrational problem's modals, in one block."""
    from qiskit_nature.second_q.algorithms.excited_states_solvers import (
        qeom_vibrational_ops_builder,
    )

    hops = qeom_vibrational_ops_builder.build_vibrational_ops(num_modals, excitations, mapper)[0]
    raising = [task.read_operator(hops[f"Edag_{i}"], "mapper") for i in range(len(hops) // 2)]
    return Manifold(ground, raising, {0: list(range(len(raising)))})


def _listed_excitations(
    wanted: Excitations,
    size: int,
    particles: tuple[int, int],
    occupied: list[int],
    *,
    has_spin: bool,
) -> list[Excitation]:
    """Excitations in any form that qiskit-nature's ``UCC`` takes. Ranks are spin-complete."""
    if callable(wanted):
        listed = wanted(num_spatial_orbitals=size, num_particles=particles)
        excitations = [Excitation(tuple(emptied), tuple(filled)) for emptied, filled in listed]
        for emptied, filled in excitations:
            if len(emptied) != len(filled) or not all(0 <= m < 2 * size for m in emptied + filled):
                raise InputError(f"excitations holds {(emptied, filled)}, which fits no orbitals")
        return excitations
    given = wanted if isinstance(wanted, Iterable) else [wanted]
    ranks: list[Any] = [_RANKS.get(rank, rank) if isinstance(rank, str) else rank for rank in given]
    if not ranks or not all(isinstance(rank, Integral) and int(rank) > 0 for rank in ranks):
        raise InputError(f"excitations must be like 'sd', 2, [1, 2] or a function, not {wanted!r}")
    found = [e for rank in ranks for e in reference_excitations(occupied, size, int(rank))]
    return found + spin_partners(found, occupied, size) if has_spin else found


def _electronic_manifold(
    task: Task,
    ground: State,
    encoding: Encoding,
    labels: Sequence[int],
    excitations: Sequence[Excitation],
) -> Manifold:
    """The operators, in blocks by each symmetry that the ground state is found to keep."""
    bits = set_bits(reduce(or_, labels, 0))
    kept = ground_label = 0  # masks over the labels, each of whose bits is one symmetry
    for bit, character in zip(bits, _characters(task, ground, encoding, labels, bits), strict=True):
        if abs(character) > 1 - 1e-10:  # it splits the problem only if kept to within rounding
            kept |= 1 << bit
            ground_label |= int(character < 0) << bit
    operators: list[PauliSum] = []
    blocks: dict[int, list[int]] = {}
    for emptied, filled in excitations:
        operator = encoding.narrow(encoding.products([filled + emptied], [1]))  # a^+ ... a ...
        if len(operator):
            blocks.setdefault(label_of(emptied + filled, labels) & kept, []).append(len(operators))
            operators.append(operator)
    is_symmetric = len(set_bits(kept)) == len(bits)
    removed = len(excitations) - len(operators)
    return Manifold(ground, operators, blocks, ground_label if is_symmetric else None, removed)


def _read_operator(
    encoding: Encoding,
    read: Callable[[object, str], PauliSum],
    item: object,
    name: str,
) -> PauliSum:
    from qiskit_nature.second_q.operators import FermionicOp

    return encoding.operator(item) if isinstance(item, FermionicOp) else read(item, name)


def _characters(
    task: Task, ground: State, encoding: Encoding, labels: Sequence[int], bits: list[int]
) -> list[float]:
    """The ground state's expectation value of each symmetry, which is +-1 if it keeps it."""
    symmetries = [encoding.sign_operator(odd_modes(labels, bit)) for bit in bits]
    if not symmetries:
        return []
    masks = np.unique([symmetry.z[0] for symmetry in symmetries])
    strings = PauliSum.of(encoding.num_qubits, 0 * masks, masks, np.ones(len(masks)))
    values = dict(zip(masks.tolist(), task.evaluator.strings(ground, strings), strict=True))
    return [values[int(symmetry.z[0])] * symmetry.coeffs[0].real for symmetry in symmetries]
