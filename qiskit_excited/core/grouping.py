"""Pauli strings that one measurement basis serves."""

from collections.abc import Sequence

import numpy as np

String = tuple[int, int]


def shared_bases(strings: Sequence[String]) -> list[list[String]]:
    """Split ``(x, z)`` strings into groups that one measurement basis serves."""
    groups: list[list[String]] = []
    basis_x, basis_z = (np.zeros(len(strings), dtype=np.uint64) for _ in range(2))
    for x, z in sorted(strings, key=lambda string: -(string[0] | string[1]).bit_count()):
        xs, zs = basis_x[: len(groups) + 1], basis_z[: len(groups) + 1]
        clashes = ((xs ^ np.uint64(x)) | (zs ^ np.uint64(z))) & (xs | zs) & np.uint64(x | z)
        place = int(np.argmax(clashes == 0))
        if place == len(groups):
            groups.append([])
        groups[place].append((x, z))
        basis_x[place] |= np.uint64(x)
        basis_z[place] |= np.uint64(z)
    return groups
