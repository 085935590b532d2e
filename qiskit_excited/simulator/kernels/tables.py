"""Compiled loops over rotations: which states they reach, and their pair tables.

Rotations arrive packed: ``masks[g]`` is (x, z), and rows ``bounds[g]`` to ``bounds[g + 1]`` of
``conditions`` are its (mask, parity) pairs.
``flip[g]`` is 1 where the coefficient of ``X^x Z^z`` is -1 or -i.

A row (i, j) of a pair table means, for a real gate, that ``-iG`` sends i to j. For any other gate
``G`` swaps i and j with sign + if i < j, else -. For a diagonal gate j is 1 where the sign is -.
"""

from typing import Any

import numpy as np

from qiskit_excited.numerics.compiled import build_table, kernel, odd, position_of, slot_of

REAL, COMPLEX, DIAGONAL = 0, 1, 2
# States are filtered in chunks of 16 KiB, which stay in the first-level cache.
_CHUNK = 2048
# A linear search this short reads only two or three cache lines of states.
_SEARCH_AHEAD = 12


@kernel
def acts_on(state: Any, conditions: np.ndarray, first: int, stop: int) -> bool:
    """Whether a state meets rows ``first`` to ``stop`` of the conditions."""
    for row in range(first, stop):
        if odd(state & conditions[row, 0]) != np.int64(conditions[row, 1]):
            return False
    return True


@kernel
def select(states: np.ndarray, conditions: np.ndarray, chosen: np.ndarray) -> int:
    """Fill ``chosen`` with the indices of the states that meet the conditions, and count them.

    With no branch on the data, this runs several times faster than `acts_on` in a loop.
    """
    for index in range(len(states)):
        chosen[index] = 0
    for row in range(len(conditions)):
        mask, wanted = conditions[row, 0], np.int64(conditions[row, 1])
        for index in range(len(states)):
            chosen[index] |= odd(states[index] & mask) ^ wanted
    count, one = np.uint64(0), np.uint64(1)
    for index in range(len(states)):
        fails = np.uint64(chosen[index])
        chosen[count] = index
        count += one - fails
    return np.int64(count)  # type: ignore[return-value]


@kernel
def closure(
    seeds: np.ndarray, masks: np.ndarray, bounds: np.ndarray, conditions: np.ndarray, limit: int
) -> np.ndarray:
    """Every state that the rotations reach from the seeds; empty if there are over ``limit``."""
    count = len(seeds)
    states = np.empty(2 * count + 16, dtype=np.uint64)
    for position in range(count):
        states[position] = seeds[position]
    table = build_table(states, count)
    visited = np.zeros(len(masks), dtype=np.int64)
    chosen = np.empty(_CHUNK, dtype=np.int64)
    before = -1
    while before < count:
        before = count
        for gate in range(len(masks)):
            gate_conditions, stop = conditions[bounds[gate] : bounds[gate + 1]], count
            for first in range(visited[gate], stop, _CHUNK):
                for hit in range(
                    select(states[first : min(first + _CHUNK, stop)], gate_conditions, chosen)
                ):
                    partner = states[first + chosen[hit]] ^ masks[gate, 0]
                    slot = slot_of(table, states, partner)
                    if table[slot] < 0:
                        table[slot], states[count] = count, partner
                        count += 1
                    if count > limit:
                        return states[:0]
                    if count == len(states):
                        states = np.concatenate((states, states))
                        table = build_table(states, count)
            visited[gate] = count
    return states[:count]


@kernel
def count_moved(states: np.ndarray, bounds: np.ndarray, conditions: np.ndarray) -> np.ndarray:
    """How many of the states each rotation acts on."""
    counts = np.zeros(len(bounds) - 1, dtype=np.int64)
    chosen = np.empty(_CHUNK, dtype=np.int64)
    for first in range(0, len(states), _CHUNK):
        for gate in range(len(counts)):
            gate_conditions = conditions[bounds[gate] : bounds[gate + 1]]
            counts[gate] += select(states[first : first + _CHUNK], gate_conditions, chosen)
    return counts


@kernel
def _position_near(table: np.ndarray, states: np.ndarray, state: Any, last: int) -> Any:
    """The position of ``state``, which is first sought just after position ``last``.

    Partners mostly come in order, and a short search is faster than a cache miss in the hash table.
    """
    for position in range(last, min(last + _SEARCH_AHEAD, len(states))):
        if states[position] == state:
            return position
    return position_of(table, states, state)


@kernel
def fill_pairs(
    states: np.ndarray,
    table: np.ndarray,
    masks: np.ndarray,
    bounds: np.ndarray,
    conditions: np.ndarray,
    flip: np.ndarray,
    offsets: np.ndarray,
    pairs: np.ndarray,
) -> bool:
    """Write each gate's rows from ``offsets[gate]`` on. False if a gate leaves the sector."""
    chosen = np.empty(_CHUNK, dtype=np.int64)
    for gate in range(len(masks)):
        x, z = masks[gate, 0], masks[gate, 1]
        gate_conditions, row, j = conditions[bounds[gate] : bounds[gate + 1]], offsets[gate], 0
        for first in range(0, len(states), _CHUNK):
            for hit in range(select(states[first : first + _CHUNK], gate_conditions, chosen)):
                i = first + chosen[hit]
                partner = states[i] ^ x
                if partner < states[i]:
                    continue
                j = _position_near(table, states, partner, j)
                if j < 0 or row == offsets[gate + 1]:
                    return False
                negative = odd(states[i] & z) ^ flip[gate]
                if x == 0:
                    pairs[row, 0], pairs[row, 1] = i, negative
                else:
                    pairs[row, negative], pairs[row, 1 - negative] = i, j
                row += 1
        if row != offsets[gate + 1]:
            return False
    return True
