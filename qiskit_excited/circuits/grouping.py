"""Group Pauli strings that commute qubit by qubit, and so can be measured in one basis."""

from collections.abc import Sequence

import numpy as np

# A Pauli string on up to 64 qubits, as the bit masks (x, z): X sets a qubit's bit in x, Z sets it
# in z, and Y in both.
String = tuple[int, int]


def shared_bases(strings: Sequence[String]) -> list[list[String]]:
    """Split Pauli strings into groups that can each be measured in one basis.

    The strings are taken by descending weight, and in the given order where weights are equal. Each
    joins the first group that it commutes with qubit by qubit. Journals record the resulting bases,
    so this order must not change.

    Example:
        >>> zi, iz, xx = (0, 0b10), (0, 0b01), (0b11, 0)
        >>> shared_bases([zi, xx, iz]) == [[xx], [zi, iz]]
        True
    """
    groups: list[list[String]] = []
    basis_x, basis_z = (np.zeros(len(strings), dtype=np.uint64) for _ in range(2))
    for x, z in sorted(strings, key=lambda string: -(string[0] | string[1]).bit_count()):
        # The basis after the last group's is still the identity, which accepts any string.
        xs, zs = basis_x[: len(groups) + 1], basis_z[: len(groups) + 1]
        conflicts = ((xs ^ np.uint64(x)) | (zs ^ np.uint64(z))) & (xs | zs) & np.uint64(x | z)
        index = int(np.argmax(conflicts == 0))
        if index == len(groups):
            groups.append([])
        groups[index].append((x, z))
        basis_x[index] |= np.uint64(x)
        basis_z[index] |= np.uint64(z)
    return groups
