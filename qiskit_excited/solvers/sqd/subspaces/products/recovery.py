"""Configuration recovery: noisy strings get their electrons back, guided by mean occupations."""

import numpy as np

from qiskit_excited.solvers.sqd.subspaces.kernels.recovery import repair

# The weight of flipping a bit whose orbital is as full as the average orbital. This is the value of
# Robledo-Moreno and co-workers, which qiskit-addon-sqd uses too.
_CORNER_WEIGHT = 0.01
# Even an orbital that no state uses must be able to take an electron that has nowhere else to go.
_LEAST_WEIGHT = 1e-9


def repaired_strings(
    strings: np.ndarray, electrons: int, occupations: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The strings of one spin, each with as few bits flipped as give it this many electrons.

    A bit is picked with a weight that grows with its distance from the orbital's occupation:
    slowly up to the distance that an average orbital would have, and steeply beyond.
    """
    filling = np.clip(electrons / len(occupations), _LEAST_WEIGHT, 1 - _LEAST_WEIGHT)
    levels = [_LEAST_WEIGHT, _CORNER_WEIGHT, 1]
    weights = np.array([
        np.interp(occupations, [0, filling, 1], levels),
        np.interp(1 - occupations, [0, 1 - filling, 1], levels),
    ])  # fmt: skip
    flips = int(np.abs(np.bitwise_count(strings).astype(int) - electrons).sum())
    return repair(np.ascontiguousarray(strings), electrons, weights, rng.random(flips))
