"""Gives bit strings the right number of electrons."""

import numpy as np

from qiskit_excited.numerics.compiled import count_bits, kernel

_ONE = np.uint64(1)


@kernel
def repair(
    strings: np.ndarray, electrons: int, weights: np.ndarray, uniform: np.ndarray
) -> np.ndarray:
    """Flip bits, one at a time, until each string has this many electrons.

    Args:
        strings: The strings of one spin.
        electrons: How many each must have.
        weights: ``weights[bit, p]`` is the relative chance that orbital p loses the value ``bit``.
        uniform: A random number from 0 to 1 for each flip.
    """
    repaired, used, size = np.empty_like(strings), 0, weights.shape[1]
    cumulative = np.empty(size)
    for index in range(len(strings)):
        string = strings[index]
        excess = count_bits(string) - electrons
        bit = int(excess > 0)
        for _ in range(abs(excess)):
            candidates, total = string if bit else ~string, 0.0
            for p in range(size):
                total += weights[bit, p] * np.int64(candidates >> np.uint64(p) & _ONE)
                cumulative[p] = total
            drawn, orbital = uniform[used] * total, 0
            for p in range(size - 1):
                orbital += cumulative[p] <= drawn
            string ^= _ONE << np.uint64(orbital)
            used += 1
        repaired[index] = string
    return repaired
