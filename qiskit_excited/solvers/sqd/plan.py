"""What is settled before any shot is spent: the reference states, and the subspaces' sizes."""

from bisect import bisect_right
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import NamedTuple, cast

import numpy as np

from qiskit_excited.core.bits import mask_of
from qiskit_excited.core.errors import InputError, ProblemTooLargeError
from qiskit_excited.core.resources import memory_limit
from qiskit_excited.fermions.configurations import ENERGY_DECIMALS, Start, rounded_energy
from qiskit_excited.fermions.space import Block, Candidate
from qiskit_excited.numerics.pauli_matrices import diagonal
from qiskit_excited.solvers.sqd.qubits import QubitSpace
from qiskit_excited.solvers.sqd.roots import Wanted

# Growth starts from this many more of each symmetry than states are wanted.
_SPARE_SEEDS = 2
# Python with Qiskit, PySCF, numba and JAX loaded, and the samples.
_LIBRARY_BYTES = 0.9e9


class Plan(NamedTuple):
    """The settings of one run.

    Attributes:
        references: The circuits start from these basis states, and recovery from their occupations.
        seeds: The low basis states of every wanted symmetry, which growth adds first.
        sampled_sizes: The most strings in each list that come from the samples.
        sizes: The most strings in each list in the end.
        aim: The missing energy at which growth ends; 0 asks for the full size.
        tolerance: The residual of the final roots, as a share of the energy scale.
        batches: How many subspaces each round of recovery draws.
        is_control: Whether the samples are random, and so need no estimate of their error.
    """

    wanted: Wanted
    references: np.ndarray
    seeds: np.ndarray
    sampled_sizes: tuple[int, ...]
    sizes: tuple[int, ...]
    grows: bool
    aim: float
    tolerance: float
    batches: int
    executor: Executor | None
    is_control: bool = False


def low_determinants(blocks: Sequence[Block], k: int) -> tuple[np.ndarray, np.ndarray]:
    """References and seeds, from the lowest configuration state functions of each symmetry."""
    chosen: list[Candidate] = []
    for label in dict.fromkeys(block.label for block in blocks):
        own = [block for block in blocks if block.label == label]
        # Even and odd spins are searched apart, so each needs a start, however high that lies.
        firsts = {(block.multiplicity or 0) // 2 % 2: block.starts[0] for block in reversed(own)}
        lowest = sorted((start for block in own for start in block.starts), key=rounded_energy)
        chosen += [*firsts.values(), *lowest[: k + _SPARE_SEEDS]]
    starts = cast(list[Start], sorted(chosen, key=rounded_energy))
    references: dict[bytes, int] = {}
    for start in starts:
        references.setdefault(start.occupations.tobytes(), determinants_of(start)[0])
    seeds = dict.fromkeys(each for start in starts for each in determinants_of(start))
    return _first([*references.values()], k), np.array([*seeds], np.uint64)


def determinants_of(start: Candidate) -> list[int]:
    """The masks of a configuration state function's determinants, the largest first."""
    by_weight = sorted(cast(Start, start).determinants(), key=lambda d: -round(abs(d[1]), 6))
    return [mask_of(modes) for modes, _ in by_weight]


def low_bit_strings(
    space: QubitSpace, k: int, rng: np.random.Generator, width: int = 64
) -> tuple[np.ndarray, np.ndarray]:
    """References and seeds, by a beam search over single flips with this width in each sector."""
    width, ones = max(width, k + _SPARE_SEEDS), 2**space.num_bits - 1
    single = np.uint64(1) << np.arange(space.num_bits, dtype=np.uint64)
    drawn = rng.integers(ones, size=width, dtype=np.uint64, endpoint=True)
    kept = new = np.union1d(drawn, np.array([0, ones], np.uint64))
    for _ in range(2 * space.num_bits):
        states = np.union1d(kept, new[:, None] ^ single)
        energies = (diagonal(space.hamiltonian, states) / space.energy_scale).round(ENERGY_DECIMALS)
        order = np.lexsort((energies, labels := space.labels(states)))
        ranks = np.arange(len(order)) - np.searchsorted(labels[order], labels[order])
        chosen = order[ranks < width]
        new, kept = np.setdiff1d(states[chosen], kept), states[chosen]
        if not len(new):
            break
    # Among equal energies, each sector's first string comes before any sector's second.
    seeds = kept[np.lexsort((ranks[ranks < width], energies[chosen]))]
    return _first(seeds.tolist(), k), seeds


def _first(references: list[int], k: int, most: int = 16) -> np.ndarray:
    """Two for each state, since correlation reorders them. ``most`` take a minute on a device."""
    return np.array(references[: min(2 * k, most)], np.uint64)


def subspace_sizes(
    wanted: Wanted, max_strings: int | None, max_memory: float | None, *, grows: bool
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The most strings in each list from the samples, and in the end. Memory is in gigabytes."""
    space, machine = wanted.space, memory_limit()
    allowed = max(machine / 2, min(machine, 2 * _LIBRARY_BYTES))  # the rest is left to others
    if max_memory is not None:
        allowed = min(max_memory * 1e9, machine)

    def needed(size: int) -> float:
        return _LIBRARY_BYTES + space.memory(size, wanted.k)

    def fitting(memory: float) -> int:
        # No memory holds a string for each of its bytes.
        return bisect_right(range(1, min(max(space.totals), machine) + 1), memory, key=needed)

    def per_list(size: int) -> tuple[int, ...]:
        return tuple(min(size, total) for total in space.totals)

    if max_memory is not None:
        size = min(fitting(allowed), max_strings or machine)
    elif max_strings is None:
        size = min(fitting(allowed), space.sizes.largest if grows else space.sizes.sampled)
    elif needed(size := max_strings) > machine:
        raise ProblemTooLargeError(
            f"max_strings={size} would need about {needed(size) / 1e9:.0f} GB of memory, and "
            f"this machine has {machine / 1e9:.0f}; at most {fitting(machine)} fit"
        )
    if space.dimension(per_list(size)) < wanted.k:
        if size == max_strings:
            raise InputError(f"max_strings={size} is too few for {wanted.k} states")
        raise ProblemTooLargeError(
            f"max_memory of {allowed / 1e9:.2g} GB holds no subspace for {wanted.k} states; the "
            f"libraries alone take about {_LIBRARY_BYTES / 1e9:.1f} GB"
        )
    if not grows:
        return per_list(size), per_list(size)
    # Growth needs room, and so does the control: noise alone would give every string of a space.
    is_whole = wanted.is_small and size >= max(space.totals)
    room = size if is_whole else max(1, max(per_list(size)) // 3)
    return per_list(min(room, space.sizes.sampled)), per_list(size)
