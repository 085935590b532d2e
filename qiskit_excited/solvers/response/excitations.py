"""The excitation operators of qEOM and QSE, sorted into symmetry blocks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from numbers import Integral
from operator import or_
from typing import Any

import numpy as np
from qiskit_nature.second_q.algorithms.excited_states_solvers.qeom_vibrational_ops_builder import (
    build_vibrational_ops,
)
from qiskit_nature.second_q.mappers import QubitMapper
from qiskit_nature.second_q.operators import FermionicOp
from qiskit_nature.second_q.problems import VibrationalStructureProblem

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import State
from qiskit_excited.core.bits import set_bits
from qiskit_excited.core.errors import InputError
from qiskit_excited.fermions.encoding import Encoding
from qiskit_excited.fermions.symmetry import (
    Excitation,
    label_of,
    odd_modes,
    reference_excitations,
    spin_partners,
)
from qiskit_excited.search.task import Task
from qiskit_excited.solvers.response.ground_state import Ground

Excitations = (
    str | int | Sequence[int] | Callable[..., list[tuple[tuple[int, ...], tuple[int, ...]]]]
)

# A symmetry splits the problem into blocks only if the state keeps it to within rounding.
_SYMMETRY_TOLERANCE = 1e-10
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
    task: Task,
    ground: Ground,
    excitations: Excitations,
    mapper: QubitMapper,
    ucc: Any,
    k: int | None,
) -> tuple[Task, Manifold]:
    """The manifold, and the task on its qubits, which include any that tapering had removed.

    Args:
        task: The call of the solver.
        ground: The state to excite.
        excitations: As for qiskit-nature's ``UCC``.
        mapper: The mapper of the Hamiltonian.
        ucc: The ground state's ``UCC``, which gives the orbitals if the task has no molecule.
        k: How many states the excitations must reach, if that matters.
    """
    if isinstance(task.problem, VibrationalStructureProblem):
        manifold = _vibrational_manifold(task, ground.state, excitations, mapper)
    else:
        state, system = ground.state, task.system
        if system is not None:
            size, particles, labels = system.num_orbitals, system.particles, system.labels
        elif getattr(ucc, "num_particles", None) is not None:
            size, particles = ucc.num_spatial_orbitals, ucc.num_particles
            labels = (0,) * size
        else:
            raise InputError("compute_eigenvalues needs the orbitals: use from_problem or solve")
        hamiltonian, encoding = task.hamiltonian, task.encoding or Encoding.of(mapper, 2 * size)
        if system is not None and task.problem is not None and encoding.num_removed:
            state, encoding = _untapered(state, encoding)
            hamiltonian = system.integrals.operator(encoding)
        read = partial(_read_operator, encoding, task.read_operator)
        task = replace(task, hamiltonian=hamiltonian, encoding=encoding, read_operator=read)
        lowest = [*range(particles[0]), *range(size, size + particles[1])]
        has_spin = system is not None and system.has_restricted_orbitals
        references = ground.determinants or [lowest]
        first, *others = (
            _listed_excitations(excitations, size, particles, occupied, has_spin=has_spin)
            for occupied in references
        )
        spare = {e: None for listed in others for e in listed if e not in first}
        manifold = _electronic_manifold(task, state, encoding, labels, [*first, *spare])
        is_open = 2 * len({mode % size for mode in references[0]}) > len(references[0])
        manifold = replace(manifold, num_spare=len(spare), is_open_shell=has_spin and is_open)
    if k is not None and k > (reached := len(manifold.operators) + 1):
        raise InputError(f"k asks for {k} states, but the excitations reach only {reached}")
    return task, manifold


def _listed_excitations(
    wanted: Any, size: int, particles: tuple[int, int], occupied: list[int], *, has_spin: bool
) -> list[Excitation]:
    """Excitations in any form that qiskit-nature's ``UCC`` takes. Ranks are spin-complete."""
    if callable(wanted):
        listed = wanted(num_spatial_orbitals=size, num_particles=particles)
        excitations = [Excitation(tuple(emptied), tuple(filled)) for emptied, filled in listed]
        for emptied, filled in excitations:
            if len(emptied) != len(filled) or not all(0 <= m < 2 * size for m in emptied + filled):
                raise InputError(f"excitations holds {(emptied, filled)}, which fits no orbitals")
        return excitations
    listed = wanted if isinstance(wanted, Iterable) else [wanted]
    ranks: list[Any] = [_RANKS.get(rank, rank) for rank in listed]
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
        if abs(character) > 1 - _SYMMETRY_TOLERANCE:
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


def _vibrational_manifold(task: Task, ground: State, wanted: Any, mapper: Any) -> Manifold:
    """The excitations between a vibrational problem's modals, in one block."""
    problem: Any = task.problem
    hops = build_vibrational_ops(problem.num_modals, wanted, mapper)[0]
    raising = [task.read_operator(hops[f"Edag_{i}"], "mapper") for i in range(len(hops) // 2)]
    return Manifold(ground, raising, {0: list(range(len(raising)))})


def _untapered(ground: State, encoding: Encoding) -> tuple[State, Encoding]:
    """Put the mapper's removed qubits back as idle ones, so that excitations may flip them."""
    encoding, bits = encoding.untapered(ground.program.num_qubits)
    program = ground.program.starting_from(ground.program.start.flipped(bits))
    return State(replace(program, num_qubits=encoding.num_qubits), ground.point), encoding


def _read_operator(
    encoding: Encoding, read_qubit_operator: Callable[[Any, str], PauliSum], item: Any, name: str
) -> PauliSum:
    is_fermionic = isinstance(item, FermionicOp)
    return encoding.operator(item) if is_fermionic else read_qubit_operator(item, name)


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
