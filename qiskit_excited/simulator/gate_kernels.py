"""Compiled loops over rotations: which states they reach, their pair tables, and sweeps.

Rotations arrive packed: ``masks[g]`` is (x, z), ``real[g]`` says whether the gate is real, and
rows ``bounds[g]`` to ``bounds[g + 1]`` of ``conditions`` are its (mask, parity) pairs. ``flip[g]``
is 1 where the coefficient of ``X^x Z^z`` is -1 or -i.

A row (i, j) of a pair table means, for a real gate, that ``-iG`` sends i to j. For any other gate
``G`` swaps i and j with sign + if i < j, else -. For a diagonal gate j is 1 where the sign is -.
"""

from typing import Any

import numpy as np

from .bit_kernels import build_table, kernel, odd, position_of, slot_of

REAL, COMPLEX, DIAGONAL = 0, 1, 2


@kernel
def acts_on(state: Any, conditions: np.ndarray, first: int, stop: int) -> bool:
    """Whether a state meets rows ``first`` to ``stop`` of the conditions."""
    for row in range(first, stop):
        if odd(state & conditions[row, 0]) != np.int64(conditions[row, 1]):
            return False
    return True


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
    before = -1
    while before < count:
        before = count
        for gate in range(len(masks)):
            stop = count
            for position in range(visited[gate], stop):
                if not acts_on(states[position], conditions, bounds[gate], bounds[gate + 1]):
                    continue
                partner = states[position] ^ masks[gate, 0]
                slot = slot_of(table, states, partner)
                if table[slot] >= 0:
                    continue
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
    for gate in range(len(counts)):
        for state in states:
            counts[gate] += acts_on(state, conditions, bounds[gate], bounds[gate + 1])
    return counts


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
    """Write each gate's rows from ``offsets[gate]`` on. False if a gate leaves the states."""
    for gate in range(len(masks)):
        x, z = masks[gate, 0], masks[gate, 1]
        row = offsets[gate]
        for i in range(len(states)):
            state = states[i]
            if state ^ x < state or not acts_on(state, conditions, bounds[gate], bounds[gate + 1]):
                continue
            j = position_of(table, states, state ^ x)
            if j < 0 or row == offsets[gate + 1]:
                return False
            negative = odd(state & z) ^ flip[gate]
            if x == 0:
                pairs[row, 0], pairs[row, 1] = i, negative
            elif negative:
                pairs[row, 0], pairs[row, 1] = j, i
            else:
                pairs[row, 0], pairs[row, 1] = i, j
            row += 1
        if row != offsets[gate + 1]:
            return False
    return True


@kernel
def forward_real(psi: np.ndarray, pairs: np.ndarray, spans: np.ndarray, angles: np.ndarray) -> None:
    """Apply real gates in order. ``spans[g]`` is (first row, stop row, kind)."""
    for gate in range(len(spans)):
        if angles[gate] == 0.0:
            continue
        cos, sin = np.cos(angles[gate]), np.sin(angles[gate])
        for row in range(spans[gate, 0], spans[gate, 1]):
            i, j = pairs[row, 0], pairs[row, 1]
            a, b = psi[i], psi[j]
            psi[i], psi[j] = cos * a - sin * b, sin * a + cos * b


@kernel
def backward_real(
    both: np.ndarray, pairs: np.ndarray, spans: np.ndarray, angles: np.ndarray
) -> np.ndarray:
    """The gradient by angle. ``both[i]`` is (psi, O psi), side by side to share cache lines."""
    gradient = np.empty(len(spans))
    flat = both.reshape(-1)
    one = np.uint64(1)
    for gate in range(len(spans) - 1, -1, -1):
        cos, sin = np.cos(angles[gate]), np.sin(angles[gate])
        total = 0.0
        for row in range(spans[gate, 0], spans[gate, 1]):
            i, j = np.uint64(pairs[row, 0]) << one, np.uint64(pairs[row, 1]) << one
            a, p, b, q = flat[i], flat[i + one], flat[j], flat[j + one]
            total += q * a - p * b
            flat[i], flat[i + one] = cos * a + sin * b, cos * p + sin * q
            flat[j], flat[j + one] = cos * b - sin * a, cos * q - sin * p
        gradient[gate] = 2 * total
    return gradient


@kernel
def turn_complex(psi: np.ndarray, pairs: np.ndarray, span: np.ndarray, angle: float) -> None:
    """Apply one gate of any kind to a complex vector."""
    cos, sin = np.cos(angle), np.sin(angle)
    for row in range(span[0], span[1]):
        i, j = pairs[row, 0], pairs[row, 1]
        if span[2] == DIAGONAL:
            psi[i] *= complex(cos, sin if j else -sin)
            continue
        down = complex(sin, 0) if span[2] == REAL else complex(0, -sin if i < j else sin)
        a, b = psi[i], psi[j]
        psi[i], psi[j] = cos * a - np.conj(down) * b, down * a + cos * b


@kernel
def slopes(psi: np.ndarray, image: np.ndarray, pairs: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """For each gate at angle 0: the slope ``2 Re <image| -iG |psi>``, and ``<G^2>``."""
    result = np.zeros((2, len(spans)))
    for gate in range(len(spans)):
        kind = spans[gate, 2]
        slope = weight = 0.0
        for row in range(spans[gate, 0], spans[gate, 1]):
            i, j = pairs[row, 0], pairs[row, 1]
            weight += (np.conj(psi[i]) * psi[i]).real
            if kind == DIAGONAL:
                slope += (np.conj(image[i]) * psi[i]).imag * (-1.0 if j else 1.0)
                continue
            weight += (np.conj(psi[j]) * psi[j]).real
            down, up = np.conj(image[j]) * psi[i], np.conj(image[i]) * psi[j]
            if kind == REAL:
                slope += (down - up).real
            else:
                slope += (down + up).imag * (1.0 if i < j else -1.0)
        result[0, gate], result[1, gate] = 2 * slope, weight
    return result


@kernel
def forward_complex(
    psi: np.ndarray, pairs: np.ndarray, spans: np.ndarray, angles: np.ndarray
) -> None:
    """Apply gates of any kind in order."""
    for gate in range(len(spans)):
        turn_complex(psi, pairs, spans[gate], angles[gate])


@kernel
def backward_complex(
    psi: np.ndarray, image: np.ndarray, pairs: np.ndarray, spans: np.ndarray, angles: np.ndarray
) -> np.ndarray:
    """The gradient by angle, from the final ``psi`` and ``image = O psi``; both are undone."""
    gradient = np.empty(len(spans))
    for gate in range(len(spans) - 1, -1, -1):
        gradient[gate] = slopes(psi, image, pairs, spans[gate : gate + 1])[0, 0]
        turn_complex(psi, pairs, spans[gate], -angles[gate])
        turn_complex(image, pairs, spans[gate], -angles[gate])
    return gradient
