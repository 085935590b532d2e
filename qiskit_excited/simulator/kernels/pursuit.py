"""Choose gates of a pool one after another, allowing for what the earlier ones will gain."""

import numpy as np

from qiskit_excited.numerics.compiled import kernel
from qiskit_excited.simulator.kernels.sweeps import Tables, pair_at

# A gate whose score has kept this share since it was last worked out is as good as the best.
_STILL_BEST = 0.8
# As shares of the energy scale. The first ranks a gate that acts on little of the state by its
# gradient, since its curvature alone would promise a gain that only a large angle could give. The
# second keeps that gate's angle small.
_RANKING_CURVATURE = 0.2
_MIN_CURVATURE = 0.006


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
                    i, j = pair_at(pairs, blocks, block, row, entry)
                    gradient += 2 * (o_psi[j] * psi[i] - o_psi[i] * psi[j])
                    curvature += 2 * (heights[j] * psi[i] ** 2 + heights[i] * psi[j] ** 2)
        score = gradient**2 / (2 * (curvature + _RANKING_CURVATURE) + 4 * abs(gradient))
        if score < _STILL_BEST * scores[gate]:
            scores[gate] = score
            continue
        angle = -gradient / (curvature + 2 * abs(gradient))
        chosen[found], curvatures[found], gains[found] = gate, curvature, -angle * gradient / 2
        found, least, scores[gate] = found + 1, max(least, min_share * score), 0.0
        for block in range(spans[gate, 0], spans[gate, 1]):
            for row in range(blocks[block, 0], blocks[block, 1]):
                for entry in range(blocks[block, 2], blocks[block, 4]):
                    i, j = pair_at(pairs, blocks, block, row, entry)
                    o_psi[j] += angle * heights[j] * psi[i]
                    o_psi[i] -= angle * heights[i] * psi[j]
    return chosen[:found], curvatures[:found], gains[:found]
