"""Compiled building blocks: counting bits, and a hash table from basis state to position."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar, cast

import numba
import numpy as np
from numba.extending import intrinsic

_Function = TypeVar("_Function", bound=Callable[..., object])
# The bits of a basis state. In a kernel it is always unsigned.
Mask = np.uint64 | int
# 2^64 over the golden ratio, the multiplier of Fibonacci hashing.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
# With at most a third of the slots filled, a look-up seldom tries more than two.
_SLOTS_PER_STATE = 3
# Sums may be reordered and fused, but infinities and NaN keep their meaning.
FAST_MATH = ("contract", "reassoc", "nsz")


def kernel(function: _Function) -> _Function:
    """Compile on first use, keep the result on disk, and run without the GIL."""
    jit = partial(numba.njit, nogil=True, fastmath=set(FAST_MATH), error_model="numpy")
    try:
        return cast(_Function, jit(cache=True)(function))
    except RuntimeError:  # nowhere to write the cache
        return cast(_Function, jit()(function))


@intrinsic
def _popcount(_context: object, value: numba.types.Type) -> tuple:
    return numba.int64(numba.uint64), lambda _target, builder, _types, args: builder.ctpop(args[0])


@kernel
def count_bits(mask: Mask) -> int:
    """The number of bits that are set."""
    return _popcount(mask)  # type: ignore[call-arg]


@kernel
def odd(mask: Mask) -> int:
    """1 if an odd number of bits is set, else 0."""
    return count_bits(mask) & 1


@kernel
def slot_of(table: np.ndarray, states: np.ndarray, state: np.uint64) -> np.int64:
    """The slot that holds ``state``, or the empty one where it belongs."""
    last = len(table) - 1
    slot = np.int64((state * _GOLDEN) >> np.uint64(33)) & last
    while table[slot] >= 0 and states[table[slot]] != state:
        slot = (slot + 1) & last
    return slot


@kernel
def position_of(table: np.ndarray, states: np.ndarray, state: np.uint64) -> np.int64:
    """The position of ``state``, or -1. An empty table stands for the full space."""
    if len(table) == 0:
        return np.int64(state)
    return np.int64(table[slot_of(table, states, state)])


@kernel
def build_table(states: np.ndarray, count: int) -> np.ndarray:
    """A table of the first ``count`` states, with room for all of ``states``."""
    size = 16
    while size < _SLOTS_PER_STATE * len(states):
        size *= 2
    table = np.full(size, -1, dtype=np.int32)
    for position in range(count):
        table[slot_of(table, states, states[position])] = position
    return table
