"""The blocks, starts and pool of gates of the methods that build their own circuits."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import combinations, product

import numpy as np
from qiskit.quantum_info.operators.base_operator import BaseOperator

from qiskit_excited.circuits.checks import check_hermitian
from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import Program, State
from qiskit_excited.circuits.rotation import Rotation, split_generator
from qiskit_excited.circuits.superposition import Superposition
from qiskit_excited.core.bits import extend_basis, parity, set_bits
from qiskit_excited.core.checks import check_dimension, check_list, check_state_count
from qiskit_excited.core.errors import InputError
from qiskit_excited.fermions.operators import ElectronCounts
from qiskit_excited.fermions.size import check_operator_size
from qiskit_excited.fermions.space import Block, PlainStart, SearchSpace, lowest_reach
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.search.inputs import InputState, input_states
from qiskit_excited.search.scales import (
    couplings,
    diagonal_energies,
    low_energy_scale,
    lowest_basis_states,
)
from qiskit_excited.search.symmetry import with_penalty
from qiskit_excited.search.task import Task


def growth_space(
    task: Task,
    molecule: SearchSpace | None,
    pool: Sequence[BaseOperator] | None = None,
    initial_states: Sequence[InputState] | None = None,
) -> tuple[Task, SearchSpace]:
    """The task with any penalty that the user's pool needs, and where to search.

    Args:
        task: The call of the solver.
        molecule: Its blocks, CSFs and singles and doubles, or None for a bare operator.
        pool: Generators that replace the default ones.
        initial_states: Starts. For a molecule, each block tries its part of them before its CSFs.
    """
    system, counts = task.system, task.counts
    gates = None if pool is None else _given_pool(task, pool)
    states = None if initial_states is None else input_states(task, initial_states)
    if states == []:
        raise InputError("initial_states is empty")
    if molecule is None or system is None or counts is None:
        return task, _qubit_space(task, gates, states)
    space = molecule.for_operator(task.hamiltonian)
    if states:
        space = replace(space, blocks=_with_starts(task, system, counts, space.blocks, states))
    if gates is None:
        return task, space
    if not (gates := [gate for gate in gates if not system.label(gate.x, flip=True)]):
        raise InputError("pool has no generator that keeps the molecule's symmetry")
    gaps = [system.pool.get(gate._replace(sign=1), space.energy_scale) for gate in gates]
    program = Program.of_rotations(space.num_qubits, space.blocks[0].starts[0].state, gates)
    penalised = with_penalty(task, [] if counts.are_kept_by(program) else [counts.mismatch])
    return penalised, replace(space, pool=tuple(gates), gaps=np.array(gaps))


def pool_tolerance(
    molecule: SearchSpace | None, num_qubits: int, scale: float, *, tight_up_to: int = 250
) -> float:
    """The variance to aim at by default: in hartree^2 by a molecule's largest block, or by width.

    Levels closer than its square root may mix, and small blocks can afford to separate them. In
    large ones each tenfold reduction doubles the circuit.
    """
    if molecule is None:
        return (1e-8 if num_qubits < 8 else 1e-6) * scale**2
    largest = max(block.num_basis_states for block in molecule.blocks)
    ladder = (tight_up_to, 1e-8), (500, 1e-6), (2000, 1e-5), (16_000, 1e-4), (np.inf, 6e-4)
    return next(tolerance for size, tolerance in ladder if largest <= size)


def pool_variance_limit(task: Task, space: SearchSpace, *, max_excess: float = 1e-4) -> float:
    """The variance above which a state that aimed at the tolerance is flagged.

    It is at most ``max_excess`` squared energy scales more, so that a loose one is not loosened.
    """
    ceiling = task.tolerance + max_excess * space.energy_scale**2
    limit = min(task.variance_margin * task.tolerance, ceiling)
    return max(limit, task.rounding * task.energy_scale)


def default_pool(hamiltonian: PauliSum) -> list[Rotation]:
    """Each flip of one or two qubits, or that the operator makes, with up to one more Z.

    For a real operator only the real gates are kept.
    """
    qubits = [1 << qubit for qubit in range(hamiltonian.num_qubits)]
    flips = {*qubits, *(a | b for a, b in combinations(qubits, 2)), *hamiltonian.x.tolist()} - {0}
    terms = zip(hamiltonian.x.tolist(), hamiltonian.z.tolist(), strict=True)
    strings = {(x, z ^ 1 << y) for x, z in terms for y in set_bits(x)}
    for x in flips:
        strings |= {(x, 1 << y ^ z) for y in set_bits(x) for z in (0, *qubits)}
    if not hamiltonian.is_real:
        strings |= {(0, z) for z in qubits}
    return [Rotation(x, z) for x, z in sorted(strings) if parity(x & z) or not hamiltonian.is_real]


def _qubit_space(
    task: Task,
    pool: list[Rotation] | None,
    states: list[Superposition] | None,
    *,
    spare_starts: int = 16,
    stiffness: float = 10,
) -> SearchSpace:
    """One block of all states, for a qubit operator with no molecule behind it.

    The ``spare_starts`` give a random guess enough to mix. An operator is stiff, as a penalty makes
    it, if its whole spectrum has gaps ``stiffness`` times its lowest ones.
    """
    hamiltonian, width, k = task.hamiltonian, task.hamiltonian.num_qubits, task.selection.k or 1
    check_dimension(k, 2**width)
    check_state_count(k, 2**width)
    if pool is None and not task.is_sampled:
        # The pool has about n^3 gates, and only real ones can do without a table.
        check_operator_size(width, width**3 if task.is_simulated and not hamiltonian.is_real else 0)
    if states is None:
        lowest = lowest_basis_states(hamiltonian, 2 * k + spare_starts)
        states = [Superposition.basis_state(bits) for bits in lowest]
    starts = _measured_starts(task, states)
    gates = default_pool(hamiltonian) if pool is None else pool
    scale = max(task.resolution, low_energy_scale(hamiltonian))
    gaps = np.full(len(gates), scale)
    if task.energy_scale > stiffness * scale:
        starts = [s._replace(spread=couplings(hamiltonian, s.state.bits[0]).spread) for s in starts]
        starts.sort(key=lowest_reach)
        if pool is None:
            own = _own_excitations(hamiltonian)
            flips = {gate.x for gate in own}
            gates = own + [gate for gate in gates if gate.x not in flips]
        gaps = scale + _diagonal_gaps(hamiltonian, gates, starts)
    return SearchSpace(width, (Block(2**width, 2**width, starts),), tuple(gates), gaps, scale)


def _own_excitations(hamiltonian: PauliSum, *, max_conditions: int = 3) -> list[Rotation]:
    """Each flip that the operator makes, split by the parities on which its amplitude depends.

    For electrons these are singles and doubles, under any mapper, and a double has three such
    conditions. Unlike a Pauli rotation, they need not lead into states that a penalty has lifted.
    """
    gates: list[Rotation | None] = []
    for x in np.unique(hamiltonian.x[hamiltonian.x != 0]).tolist():
        terms = hamiltonian.select(hamiltonian.x == x)
        first, *others = terms.z[np.argsort(-np.abs(terms.coeffs), kind="stable")].tolist()
        masks: dict[int, int] = {}
        for z in others:
            if len(masks) < max_conditions and not parity((first ^ z) & x):
                extend_basis(masks, first ^ z)
        for odd in product((0, 1), repeat=len(masks)) if masks else ():
            z = first ^ (x & -x)
            conditions = zip(masks.values(), odd, strict=True)
            gates.append(Rotation.of(x, z, 1j ** parity(x & z), conditions))
    return [gate._replace(sign=1) for gate in gates if gate]


def _diagonal_gaps(
    hamiltonian: PauliSum, gates: Sequence[Rotation], starts: Sequence[PlainStart]
) -> np.ndarray:
    """The most by which each gate changes the energy of a start's first basis state."""
    bits = np.array([start.state.bits[0] for start in starts], dtype=np.uint64)
    energies = cache(lambda flip: diagonal_energies(hamiltonian, bits ^ np.uint64(flip)))

    def gap(gate: Rotation) -> float:
        changes = np.abs(energies(gate.x) - energies(0))
        for mask, odd in gate.conditions:
            changes *= np.bitwise_count(bits & np.uint64(mask)) % 2 == odd
        return float(changes.max())

    return np.array([gap(gate) for gate in gates])


def _given_pool(task: Task, pool: Sequence[BaseOperator]) -> list[Rotation]:
    gates = []
    for index, generator in enumerate(check_list("pool", pool)):
        name = f"pool[{index}]"
        parts = split_generator(check_hermitian(name, task.read_operator(generator, name)))
        if len(parts) != 1:
            raise InputError(f"{name} must be one Pauli string or one mapped excitation")
        gates.append(parts[0][0])
    return gates


def _measured_starts(task: Task, states: Sequence[Superposition]) -> list[PlainStart]:
    """The states with their energies, lowest first."""
    width = task.hamiltonian.num_qubits
    kets = [State(Program.of_rotations(width, state), np.zeros(0)) for state in states]
    energies = task.energies(kets).values if kets else np.zeros(0)
    return [PlainStart(float(energies[i]), states[i]) for i in np.argsort(energies, kind="stable")]


def _with_starts(
    task: Task,
    system: ElectronicSystem,
    counts: ElectronCounts,
    blocks: Sequence[Block],
    states: Sequence[Superposition],
) -> tuple[Block, ...]:
    """The blocks, each with its parts of a user's starts."""
    parts: dict[Block, list[Superposition]] = {block: [] for block in blocks}
    for index, state in enumerate(states):
        name, (up, down) = f"initial_states[{index}]", counts.particles
        if not all(map(counts.fit, state.bits)):
            raise InputError(f"{name} must have the problem's {up} up and {down} down electrons")
        found = {block: part for block in blocks if (part := _part_in(system, block, state))}
        if not found:
            raise InputError(f"{name} has another multiplicity or irrep than asked")
        for block, part in found.items():
            parts[block].append(part)
    return tuple(replace(b, given_starts=_measured_starts(task, parts[b])) for b in blocks)


def _part_in(
    system: ElectronicSystem, block: Block, state: Superposition, *, min_weight: float = 1e-6
) -> Superposition | None:
    """The normalised part of a state that has a block's label and, by Löwdin's projector, spin."""
    part = Superposition.of({b: a for b, a in state.items() if system.label(b) == block.label})
    own = ((block.multiplicity or 0) ** 2 - 1) / 4
    for multiplicity, _ in block.other_spins if block.multiplicity else ():
        other = (multiplicity**2 - 1) / 4
        part = part.after((system.spin_squared - other) * (1 / (own - other)))
    weight = part.inner(part).real
    if weight < min_weight:
        return None
    return state if weight > 1 - min_weight**2 else part.scaled(weight**-0.5)
