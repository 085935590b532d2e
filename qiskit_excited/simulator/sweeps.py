"""Compiled sweeps through gate tables: forward to the state, and backward to the gradient.

``tables`` is ``(pairs, blocks)`` and ``spans`` lists the gates; `gate_tables.py` has their layout.
"""

import numpy as np

from qiskit_excited.numerics.compiled import kernel
from qiskit_excited.simulator.gate_tables import DIAGONAL, REAL, Tables
from qiskit_excited.simulator.lanes import alternating_sum, repeated, undo_rotation

# As shares of the energy scale. The first ranks a gate that acts on little of the state by its
# gradient, since its curvature alone would promise a gain that only a large angle could give. The
# second keeps that gate's angle small.
_RANKING_CURVATURE = 0.2
_MIN_CURVATURE = 0.006


@kernel
def forward_real(psi: np.ndarray, tables: Tables, spans: np.ndarray, angles: np.ndarray) -> None:
    """Apply real gates in order."""
    pairs, blocks = tables
    for gate in range(len(spans)):
        if angles[gate] == 0.0:
            continue
        cos, gate_sin = np.cos(angles[gate]), np.sin(angles[gate])
        for block in range(spans[gate, 0], spans[gate, 1]):
            first, middle, stop = blocks[block, 2], blocks[block, 3], blocks[block, 4]
            sin = -gate_sin if blocks[block, 5] else gate_sin
            for row in range(blocks[block, 0], blocks[block, 1]):
                low, high = pairs[row, 0], pairs[row, 1]
                if blocks[block, 6]:
                    for column in range(np.uint64(stop - first)):
                        _rotate(psi, low + column, high + column, cos, sin)
                    continue
                for entry in range(first, middle):
                    _rotate(psi, low + pairs[entry, 0], high + pairs[entry, 1], cos, sin)
                for entry in range(middle, stop):
                    _rotate(psi, low + pairs[entry, 0], high + pairs[entry, 1], cos, -sin)


@kernel
def _rotate(psi: np.ndarray, i: int, j: int, cos: float, sin: float) -> None:
    a, b = psi[np.uint64(i)], psi[np.uint64(j)]
    psi[np.uint64(i)], psi[np.uint64(j)] = cos * a - sin * b, sin * a + cos * b


@kernel
def backward_real(
    interleaved: np.ndarray, tables: Tables, spans: np.ndarray, angles: np.ndarray
) -> np.ndarray:
    """The derivative by each angle. Row i holds ``psi[i]`` and ``(O psi)[i]``, to share cache."""
    pairs, blocks = tables
    gradient = np.empty(len(spans))
    for gate in range(len(spans) - 1, -1, -1):
        cos, gate_sin, total = np.cos(angles[gate]), np.sin(angles[gate]), 0.0
        for block in range(spans[gate, 0], spans[gate, 1]):
            first, middle, stop = blocks[block, 2], blocks[block, 3], blocks[block, 4]
            sign = -1.0 if blocks[block, 5] else 1.0
            sin = sign * gate_sin
            for row in range(blocks[block, 0], blocks[block, 1]):
                rows = pairs[row, 0], pairs[row, 1]
                if blocks[block, 6]:
                    total += sign * _undo_whole(interleaved, rows, stop - first, cos, sin)
                    continue
                total += sign * _undo(interleaved, rows, pairs, first, middle, cos, sin)
                total -= sign * _undo(interleaved, rows, pairs, middle, stop, cos, -sin)
        gradient[gate] = 2 * total
    return gradient


@kernel
def _undo(
    both: np.ndarray, rows: tuple, pairs: np.ndarray, first: int, stop: int, cos: float, sin: float
) -> float:
    """For ``pairs[first:stop]``, shifted by ``rows``: rotate back, and sum ``q a - p b``.

    Here ``(a, p)`` and ``(b, q)`` are a pair's two rows of ``both``. Each is kept in one
    vector register, which halves the work.
    """
    c, s, total = repeated(cos, 2), repeated(sin, 2), repeated(0.0, 2)
    for entry in range(first, stop):
        i, j = rows[0] + pairs[entry, 0], rows[1] + pairs[entry, 1]
        total = total + undo_rotation(both, 2 * i, 2 * j, c, s)
    return float(alternating_sum(total))


@kernel
def _undo_whole(interleaved: np.ndarray, rows: tuple, width: int, cos: float, sin: float) -> float:
    """`_undo` for two whole rows, two columns at a time."""
    i, j, end = 2 * rows[0], 2 * rows[1], 2 * np.int64(width)
    c, s, total = repeated(cos, 4), repeated(sin, 4), repeated(0.0, 4)
    for offset in range(0, end - 2, 4):
        total = total + undo_rotation(interleaved, i + offset, j + offset, c, s)
    if width % 2 == 0:
        return float(alternating_sum(total))
    last = undo_rotation(interleaved, i + end - 2, j + end - 2, repeated(cos, 2), repeated(sin, 2))
    return float(alternating_sum(total) + alternating_sum(last))


@kernel
def _rotate_complex(psi: np.ndarray, tables: Tables, span: np.ndarray, angle: float) -> None:
    """Apply one gate of any kind to a complex vector."""
    pairs, blocks = tables
    cos, sin = np.cos(angle), np.sin(angle)
    for block in range(span[0], span[1]):
        for row in range(blocks[block, 0], blocks[block, 1]):
            for entry in range(blocks[block, 2], blocks[block, 4]):
                i, j = _pair_at(pairs, blocks, block, row, entry)
                if span[2] == DIAGONAL:
                    psi[i] *= complex(cos, sin if j else -sin)
                    continue
                down = complex(sin, 0) if span[2] == REAL else complex(0, -sin if i < j else sin)
                a, b = psi[i], psi[j]
                psi[i], psi[j] = cos * a - np.conj(down) * b, down * a + cos * b


@kernel
def _pair_at(pairs: np.ndarray, blocks: np.ndarray, block: int, row: int, entry: int) -> tuple:
    """One of a block's pairs of positions, swapped where its sign is negative."""
    i, j = np.uint64(pairs[row, 0] + pairs[entry, 0]), np.uint64(pairs[row, 1] + pairs[entry, 1])
    return (j, i) if (entry >= blocks[block, 3]) != (blocks[block, 5] != 0) else (i, j)


@kernel
def tangents_real(
    psi: np.ndarray, tables: Tables, spans: np.ndarray, angles: np.ndarray
) -> np.ndarray:
    """As `forward_real`. Column g of the result is the state's derivative by angle g.

    Single precision is enough for a preconditioner, and fills the vector units twice as well.
    """
    pairs, blocks = tables
    tangents = np.zeros((len(psi), len(spans)), dtype=np.float32)
    for gate in range(len(spans)):
        cos, sin = np.cos(angles[gate]), np.sin(angles[gate])
        short_cos, short_sin = np.float32(cos), np.float32(sin)
        for block in range(spans[gate, 0], spans[gate, 1]):
            for row in range(blocks[block, 0], blocks[block, 1]):
                for entry in range(blocks[block, 2], blocks[block, 4]):
                    i, j = _pair_at(pairs, blocks, block, row, entry)
                    _rotate(psi, i, j, cos, sin)
                    for earlier in range(np.uint64(gate)):
                        a, b = tangents[i, earlier], tangents[j, earlier]
                        tangents[i, earlier] = short_cos * a - short_sin * b
                        tangents[j, earlier] = short_sin * a + short_cos * b
                    tangents[i, gate], tangents[j, gate] = -psi[j], psi[i]
    return tangents


@kernel
def derivatives_at_zero(
    psi: np.ndarray, o_psi: np.ndarray, tables: Tables, spans: np.ndarray
) -> np.ndarray:
    """For each gate at angle 0: the derivative ``2 Re <O psi| -iG |psi>``, and ``<G^2>``."""
    pairs, blocks = tables
    result = np.zeros((2, len(spans)))
    for gate in range(len(spans)):
        kind = spans[gate, 2]
        derivative = weight = 0.0
        for block in range(spans[gate, 0], spans[gate, 1]):
            for row in range(blocks[block, 0], blocks[block, 1]):
                for entry in range(blocks[block, 2], blocks[block, 4]):
                    i, j = _pair_at(pairs, blocks, block, row, entry)
                    weight += (np.conj(psi[i]) * psi[i]).real
                    if kind == DIAGONAL:
                        derivative += (np.conj(o_psi[i]) * psi[i]).imag * (-1.0 if j else 1.0)
                        continue
                    weight += (np.conj(psi[j]) * psi[j]).real
                    down, up = np.conj(o_psi[j]) * psi[i], np.conj(o_psi[i]) * psi[j]
                    if kind == REAL:
                        derivative += (down - up).real
                    else:
                        derivative += (down + up).imag * (1.0 if i < j else -1.0)
        result[0, gate], result[1, gate] = 2 * derivative, weight
    return result


@kernel
def forward_complex(psi: np.ndarray, tables: Tables, spans: np.ndarray, angles: np.ndarray) -> None:
    """Apply gates of any kind in order."""
    for gate in range(len(spans)):
        _rotate_complex(psi, tables, spans[gate], angles[gate])


@kernel
def backward_complex(
    psi: np.ndarray, o_psi: np.ndarray, tables: Tables, spans: np.ndarray, angles: np.ndarray
) -> np.ndarray:
    """The derivative by each angle, from the final ``psi`` and ``O psi``, which are overwritten."""
    gradient = np.empty(len(spans))
    for gate in range(len(spans) - 1, -1, -1):
        gradient[gate] = derivatives_at_zero(psi, o_psi, tables, spans[gate : gate + 1])[0, 0]
        _rotate_complex(psi, tables, spans[gate], -angles[gate])
        _rotate_complex(o_psi, tables, spans[gate], -angles[gate])
    return gradient


@kernel
def matching_pursuit(
    psi: np.ndarray,
    tables: Tables,
    spans: np.ndarray,
    o_psi: np.ndarray,
    heights: np.ndarray,
    gradients: np.ndarray,
    count: int,
    min_share: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Up to ``count`` real gates, with each one's curvature and predicted gain.

    A gate at angle 0 moves the state along ``t = -iG psi``. The model takes the observable to be
    ``diag(heights)`` for such moves, so the curvature is ``2 t.(heights t)``. Once a gate is
    chosen, ``o_psi`` is overwritten with what it would be at that gate's best angle. Gates that
    move the state in much the same way then lose their gradient, and are passed over.

    The choice ends when a score falls below ``min_share`` of the first. The unit of energy is the
    energy scale.
    """
    pairs, blocks = tables
    scores = gradients**2 / (2 * _RANKING_CURVATURE + 4 * np.abs(gradients))
    chosen, curvatures, gains = np.empty(count, np.int64), np.empty(count), np.empty(count)
    found, least = 0, 0.0
    while found < count:
        gate = np.argmax(scores)
        if not scores[gate] > least:
            break
        gradient, curvature = 0.0, _MIN_CURVATURE
        for block in range(spans[gate, 0], spans[gate, 1]):
            for row in range(blocks[block, 0], blocks[block, 1]):
                for entry in range(blocks[block, 2], blocks[block, 4]):
                    i, j = _pair_at(pairs, blocks, block, row, entry)
                    gradient += 2 * (o_psi[j] * psi[i] - o_psi[i] * psi[j])
                    curvature += 2 * (heights[j] * psi[i] ** 2 + heights[i] * psi[j] ** 2)
        score = gradient**2 / (2 * (curvature + _RANKING_CURVATURE) + 4 * abs(gradient))
        if score < 0.8 * scores[gate]:  # else it is still as good as the best
            scores[gate] = score
            continue
        angle = -gradient / (curvature + 2 * abs(gradient))
        chosen[found], curvatures[found], gains[found] = gate, curvature, -angle * gradient / 2
        found, least, scores[gate] = found + 1, max(least, min_share * score), 0.0
        for block in range(spans[gate, 0], spans[gate, 1]):
            for row in range(blocks[block, 0], blocks[block, 1]):
                for entry in range(blocks[block, 2], blocks[block, 4]):
                    i, j = _pair_at(pairs, blocks, block, row, entry)
                    o_psi[j] += angle * heights[j] * psi[i]
                    o_psi[i] -= angle * heights[i] * psi[j]
    return chosen[:found], curvatures[:found], gains[:found]
