"""The strings of one spin: which ones a few moved electrons lead to, and their energies."""

from typing import Any

import numpy as np

from qiskit_excited.numerics.compiled import count_bits, kernel, odd, position_of

_ONE = np.uint64(1)


@kernel
def list_moves(
    strings: np.ndarray,
    table: np.ndarray,
    groups: np.ndarray,
    below: np.ndarray,
    strengths: np.ndarray,
    thresholds: np.ndarray,
    places: tuple[bool, bool],
    targets: np.ndarray,
    moves: np.ndarray,
) -> int:
    """Count the ways to move one group of electrons into another, and list as many as fit.

    Args:
        strings: The sources.
        table: Their hash table.
        groups: The masks of all single orbitals, or of all pairs.
        below: For each group, the XOR of the masks of all orbitals below each of its members.
        strengths: A move counts if ``strengths[emptied, filled]`` exceeds its source's threshold.
        thresholds: One for each source.
        places: Whether to take targets that are among the strings, and those that are not.
        targets: Gets each move's target.
        moves: Gets the source's index, the filled group, the emptied group, and the sign.
    """
    count = 0
    for source in range(len(strings)):
        for emptied in range(len(groups)):
            if strings[source] & groups[emptied] != groups[emptied]:
                continue
            rest = strings[source] ^ groups[emptied]
            for filled in range(len(groups)):
                if rest & groups[filled] or strengths[emptied, filled] <= thresholds[source]:
                    continue
                target = rest | groups[filled]
                if not places[int(position_of(table, strings, target) < 0)]:
                    continue
                if count < len(targets):
                    targets[count] = target
                    moves[0, count], moves[1, count], moves[2, count] = source, filled, emptied
                    moves[3, count] = 1 - 2 * odd(rest & (below[filled] ^ below[emptied]))
                count += 1
    return count


@kernel
def sum_over_bits(mask: Any, values: np.ndarray) -> float:
    """The sum of the values whose bit is set."""
    total = 0.0
    while mask:
        rest = mask & (mask - _ONE)
        total += values[count_bits((mask ^ rest) - _ONE)]
        mask = rest
    return total


@kernel
def string_energies(strings: np.ndarray, repulsion: np.ndarray) -> np.ndarray:
    """``sum_pq repulsion[p, q] n_p n_q`` for each string."""
    energies = np.zeros(len(strings))
    for index in range(len(strings)):
        for p in range(len(repulsion)):
            if strings[index] >> np.uint64(p) & _ONE:
                energies[index] += sum_over_bits(strings[index], repulsion[p])
    return energies
