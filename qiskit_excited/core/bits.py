"""Integers as bit masks and as indices: linear algebra over GF(2), tables of bits, and look-ups."""

from collections.abc import Iterable, Sequence
from functools import cache

import numpy as np


def parity(mask: int) -> int:
    """1 if an odd number of bits is set, else 0."""
    return mask.bit_count() & 1


def signs(masks: np.ndarray) -> np.ndarray:
    """(-1) to the number of set bits, for each mask."""
    return 1.0 - 2.0 * (np.bitwise_count(masks) & 1)


def set_bits(mask: int) -> list[int]:
    """The positions of the set bits, ascending."""
    positions = []
    while mask:
        lowest = mask & -mask
        positions.append(lowest.bit_length() - 1)
        mask ^= lowest
    return positions


def mask_of(positions: Iterable[int]) -> int:
    """The mask with these distinct bits set."""
    return sum(1 << int(position) for position in positions)


def gather_bits(masks: np.ndarray, positions: Sequence[int]) -> np.ndarray:
    """Masks whose bit i is bit ``positions[i]`` of the given ones."""
    gathered = np.zeros_like(masks)
    for target, source in enumerate(positions):
        gathered |= ((masks >> np.uint64(source)) & np.uint64(1)) << np.uint64(target)
    return gathered


def gather(mask: int, positions: Sequence[int]) -> int:
    """`gather_bits` for one mask."""
    return sum((mask >> source & 1) << target for target, source in enumerate(positions))


def extend_basis(basis: dict[int, int], mask: int) -> bool:
    """Add a mask to a reduced echelon basis, keyed by pivot bit. Return whether the span grew."""
    for pivot, vector in basis.items():
        if mask & pivot:
            mask ^= vector
    if not mask:
        return False
    new_pivot = mask & -mask
    for pivot, vector in basis.items():
        if vector & new_pivot:
            basis[pivot] = vector ^ mask
    basis[new_pivot] = mask
    return True


def echelon_basis(masks: Iterable[int]) -> dict[int, int]:
    """A basis of the span, in which no other vector has a vector's pivot bit set."""
    basis: dict[int, int] = {}
    for mask in masks:
        extend_basis(basis, mask)
    return basis


def remainders(masks: np.ndarray, basis: dict[int, int]) -> np.ndarray:
    """Each mask modulo the span of the basis: zero for a mask that lies in the span."""
    reduced = masks.copy()
    for pivot, vector in basis.items():
        reduced[(reduced & np.uint64(pivot)) != 0] ^= np.uint64(vector)
    return reduced


def null_space(masks: Iterable[int], width: int) -> list[int]:
    """A basis of the masks that overlap every given one in an even number of bits."""
    basis = echelon_basis(masks)
    free = (1 << position for position in range(width) if 1 << position not in basis)
    return [bit + sum(pivot for pivot, vector in basis.items() if vector & bit) for bit in free]


def bit_table(masks: np.ndarray, width: int) -> np.ndarray:
    """Each mask as a row of zeros and ones, lowest bit first."""
    octets = np.ascontiguousarray(masks, "<u8").view(np.uint8).reshape(-1, 8)
    return np.unpackbits(octets, axis=1, count=width, bitorder="little")


def masks_of(table: np.ndarray) -> np.ndarray:
    """The inverse of `bit_table`."""
    weights = np.uint64(1) << np.arange(table.shape[1], dtype=np.uint64)
    return np.asarray(table.astype(np.uint8) @ weights)


def find_sorted(ascending: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """The index of each mask among some that are sorted, or -1."""
    places = np.minimum(np.searchsorted(ascending, masks), len(ascending) - 1)
    return np.where(ascending[places] == masks, places, -1)


def pair_index(i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """The index of element (i, j), or equally (j, i), in a packed lower triangle as PySCF's."""
    high = np.maximum(i, j)
    return high * (high + 1) // 2 + np.minimum(i, j)


def walsh(values: np.ndarray) -> np.ndarray:
    """``sum_i (-1)^(i . j) values[..., i]`` for each ``j``. Twice, it multiplies by the length.

    >>> walsh(np.array([0.5, 0, 0, 0.5]))
    array([1., 0., 0., 1.])
    """
    size = values.shape[-1]
    return (values.reshape(-1, size) @ _hadamard(size)).reshape(values.shape)


@cache
def _hadamard(size: int) -> np.ndarray:
    return signs(np.arange(size)[:, None] & np.arange(size))
