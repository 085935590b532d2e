"""Compiled building blocks: counting bits, and a hash table from basis state to position."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numba.extending import intrinsic

_Function = TypeVar("_Function", bound=Callable[..., Any])
# 2^64 over the golden ratio, the multiplier of Fibonacci hashing.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
# With at most a third of the slots filled, a look-up seldom tries more than two.
_SLOTS_PER_STATE = 3
# Sums may be reordered and fused, but infinities and NaN keep their meaning.
FAST_MATH = ("contract", "reassoc", "nsz")


def kernel(function: _Function) -> _Function:
    """Compile on first use, keep the result on disk, and run without the GIL."""
    options = {"nogil": True, "fastmath": set(FAST_MATH), "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)  # type: ignore[call-overload]
    except RuntimeError:  # nowhere to write the cache
        return numba.njit(**options)(function)  # type: ignore[call-overload]


@intrinsic
def _popcount(_context: Any, value: Any) -> Any:
    def generate(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return numba.int64(numba.uint64), generate


@kernel
def count_bits(mask: Any) -> Any:
    """The number of bits that are set."""
    return _popcount(mask)  # type: ignore[call-arg]


@kernel
def odd(mask: Any) -> Any:
    """1 if an odd number of bits is set, else 0."""
    return count_bits(mask) & 1


@kernel
def slot_of(table: np.ndarray, states: np.ndarray, state: Any) -> Any:
    """The slot that holds ``state``, or the empty one where it belongs."""
    last = len(table) - 1
    slot = np.int64((state * _GOLDEN) >> np.uint64(33)) & last
    while table[slot] >= 0 and states[table[slot]] != state:
        slot = (slot + 1) & last
    return slot


@kernel
def position_of(table: np.ndarray, states: np.ndarray, state: Any) -> Any:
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
