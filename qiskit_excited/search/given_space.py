"""The search space of a method that grows its circuits, with the user's own pool and starts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qiskit_excited.circuits.program import Program
from qiskit_excited.circuits.superposition import Superposition
from qiskit_excited.core.errors import InputError
from qiskit_excited.fermions.operators import ElectronCounts
from qiskit_excited.fermions.space import Block, SearchSpace
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.search.holding import with_penalty
from qiskit_excited.search.inputs import InputState
from qiskit_excited.search.pool import given_pool, given_starts, measured_starts, qubit_space
from qiskit_excited.search.task import Task

# A start with less than this share of its weight in a block is no start for that block.
_MIN_WEIGHT = 1e-6


def growth_space(
    task: Task,
    molecule: SearchSpace | None,
    pool: Sequence[Any] | None,
    initial_states: Sequence[InputState] | None,
) -> tuple[Task, SearchSpace]:
    """Where to search, and the task with any penalty that the user's pool needs.

    Args:
        task: The call of the solver.
        molecule: Its blocks, CSFs and singles and doubles, or None for a bare operator.
        pool: Generators that replace the default ones.
        initial_states: Starts. For a molecule, each block tries its part of them before its CSFs.
    """
    system, counts = task.system, task.counts
    if molecule is None or system is None or counts is None:
        return task, qubit_space(task, task.selection.k or 1, pool, initial_states)
    space = molecule.for_operator(task.hamiltonian)
    if initial_states is not None:
        states = given_starts(task, initial_states)
        space = replace(space, blocks=_with_starts(task, system, counts, space.blocks, states))
    if pool is None:
        return task, space
    gates = tuple(gate for gate in given_pool(task, pool) if not system.label(gate.x, flip=True))
    if not gates:
        raise InputError("pool has no generator that keeps the molecule's symmetry")
    gaps = [system.pool.get(gate._replace(sign=1), space.energy_scale) for gate in gates]
    program = Program.of_rotations(space.num_qubits, space.blocks[0].starts[0].state, gates)
    held = with_penalty(task, [] if counts.are_kept_by(program) else [counts.mismatch])
    return held, replace(space, pool=gates, gaps=np.array(gaps))


def _with_starts(
    task: Task,
    system: ElectronicSystem,
    counts: ElectronCounts,
    blocks: Sequence[Block],
    states: Sequence[Superposition],
) -> tuple[Block, ...]:
    parts: dict[Block, list[Superposition]] = {block: [] for block in blocks}
    for index, state in enumerate(states):
        if not all(map(counts.fit, state.bits)):
            up, down = counts.particles
            raise InputError(
                f"initial_states[{index}] must have the problem's {up} up and {down} down electrons"
            )
        found = {block: part for block in blocks if (part := _part_in(system, block, state))}
        if not found:
            raise InputError(
                f"initial_states[{index}] has another multiplicity or irrep than asked"
            )
        for block, part in found.items():
            parts[block].append(part)
    return tuple(replace(b, given_starts=measured_starts(task, parts[b])) for b in blocks)


def _part_in(system: ElectronicSystem, block: Block, state: Superposition) -> Superposition | None:
    """The normalised part of a state that has a block's label and, by Löwdin's projector, spin."""
    part = Superposition.of({b: a for b, a in state.items() if system.label(b) == block.label})
    own = ((block.multiplicity or 0) ** 2 - 1) / 4
    for multiplicity, _ in block.other_spins if block.multiplicity else ():
        other = (multiplicity**2 - 1) / 4
        part = part.after((system.spin_squared - other) * (1 / (own - other)))
    weight = part.inner(part).real
    if weight < _MIN_WEIGHT:
        return None
    return state if weight > 1 - _MIN_WEIGHT**2 else part.scaled(weight**-0.5)
