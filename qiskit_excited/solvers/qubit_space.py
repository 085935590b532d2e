"""A search space for any qubit operator, such as a spin chain, with no chemistry to lean on."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from qiskit_excited.core.bits import parity, set_bits, signs
from qiskit_excited.core.checks import check_hermitian
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.paulis import PauliSum
from qiskit_excited.core.program import Program, State
from qiskit_excited.core.rotation import Rotation, split_generator
from qiskit_excited.core.superposition import Superposition
from qiskit_excited.fermions.space import Block, PlainStart, SearchSpace
from qiskit_excited.solvers.inputs import input_states
from qiskit_excited.solvers.run import Run, energy_scale


def qubit_space(
    run: Run, k: int, pool: Sequence[Any] | None, initial_states: Sequence[Any] | None
) -> SearchSpace:
    """One block of all states.

    Args:
        run: Gives the operator.
        k: How many states are wanted.
        pool: Generators; by default those of `_default_pool`.
        initial_states: Starts; by default the basis states of lowest energy.
    """
    hamiltonian, width = run.hamiltonian, run.hamiltonian.num_qubits
    if initial_states is None:
        states = [Superposition.basis_state(b) for b in _lowest_bits(hamiltonian, 2 * k + 16)]
    elif not (states := input_states(initial_states, width)):
        raise InputError("initial_states is empty")
    kets = [State(Program.of_rotations(width, state), np.zeros(0)) for state in states]
    energies = run.evaluator.expectations(kets, [hamiltonian]).values[:, 0].real
    starts = [
        PlainStart(float(energies[i]), states[i]) for i in np.argsort(energies, kind="stable")
    ]
    rotations = _default_pool(hamiltonian) if pool is None else _given_pool(run, pool)
    unit = energy_scale(hamiltonian)
    blocks = (Block(2**width, 2**width, starts),)
    return SearchSpace(width, blocks, tuple(rotations), np.full(len(rotations), unit), unit)


def _default_pool(hamiltonian: PauliSum) -> list[Rotation]:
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


def _given_pool(run: Run, pool: Sequence[Any]) -> list[Rotation]:
    rotations = []
    for place, generator in enumerate(pool):
        name = f"pool[{place}]"
        parts = split_generator(check_hermitian(name, run.operator_of(generator, name)))
        if len(parts) != 1:
            raise InputError(f"{name} must be one Pauli string or one mapped excitation")
        rotations.append(parts[0][0])
    return rotations


def _lowest_bits(hamiltonian: PauliSum, count: int) -> list[int]:
    """Basis states of low energy, by a beam search over flips of one and two qubits."""
    diagonal = hamiltonian.select(hamiltonian.x == 0)
    qubits = [0, *(1 << qubit for qubit in range(hamiltonian.num_qubits))]
    moves = np.array([0, *(a | b for a, b in combinations(qubits, 2))], dtype=np.uint64)
    kept, before = np.zeros(1, dtype=np.uint64), None
    while before is None or not np.array_equal(kept, before):
        nearby = np.unique(kept[:, None] ^ moves)
        energies = signs(nearby[:, None] & diagonal.z) @ diagonal.coeffs.real
        kept, before = nearby[np.argsort(energies.round(12), kind="stable")[:count]], kept
    return [int(bits) for bits in kept]
