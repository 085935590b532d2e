"""How many strings a run may use, which is settled before any shot is spent."""

from __future__ import annotations

from bisect import bisect_right
from typing import Any, NamedTuple

from qiskit_excited.core.checks import check_count, check_positive
from qiskit_excited.core.errors import InputError, ProblemTooLargeError
from qiskit_excited.core.resources import memory_limit
from qiskit_excited.solvers.sqd.stage import is_small
from qiskit_excited.solvers.sqd.subspaces.roots import Wanted

# Python with Qiskit, PySCF, numba and JAX loaded, and the samples.
_LIBRARY_BYTES = 0.9e9
# By default a run leaves half the machine's memory to others.
_DEFAULT_SHARE = 0.5
# The samples fill at most one part in so many of the strings that there is room for.
_ROOM = 3


class Limits(NamedTuple):
    """The most strings in each list: from the samples, and in the end."""

    sampled: tuple[int, ...]
    final: tuple[int, ...]


def limits_for(wanted: Wanted, max_strings: Any, max_memory: Any, *, grows: bool) -> Limits:
    """The limits that the options, or else the defaults and the machine, give."""
    space, machine = wanted.space, memory_limit()
    asked = None if max_strings is None else check_count("max_strings", max_strings)
    allowed = max(_DEFAULT_SHARE * machine, min(machine, 2 * _LIBRARY_BYTES))
    if max_memory is not None:
        allowed = min(check_positive("max_memory", max_memory) * 1e9, machine)

    def needed(size: int) -> float:
        return _LIBRARY_BYTES + space.memory(size, wanted.k)

    def per_list(size: int) -> tuple[int, ...]:
        return tuple(min(size, total) for total in space.totals)

    # No memory holds a string for each of its bytes.
    every = range(1, min(max(space.totals), machine) + 1)
    fitting = bisect_right(every, allowed, key=needed)
    if asked is None:
        default = space.sizes.largest if grows else space.sizes.sampled
        size = fitting if max_memory is not None else min(fitting, default)
    elif max_memory is not None:
        size = min(asked, fitting)
    elif needed(size := asked) > machine:
        most = bisect_right(every, float(machine), key=needed)
        raise ProblemTooLargeError(
            f"max_strings={asked} would need about {needed(asked) / 1e9:.0f} GB of memory, and "
            f"this machine has {machine / 1e9:.0f}; at most {most} fit"
        )
    if space.dimension(per_list(size)) < wanted.k:
        if size == asked:
            raise InputError(f"max_strings={asked} is too few for {wanted.k} states")
        raise ProblemTooLargeError(
            f"max_memory of {allowed / 1e9:.2g} GB holds no subspace for {wanted.k} states; the "
            f"libraries alone take about {_LIBRARY_BYTES / 1e9:.1f} GB"
        )
    if not grows:
        return Limits(per_list(size), per_list(size))
    # Growth needs room, and so does the control: noise alone would give every string of a space.
    room = (
        size
        if is_small(wanted) and size >= max(space.totals)
        else max(1, min(size, max(space.totals)) // _ROOM)
    )
    return Limits(per_list(min(room, space.sizes.sampled)), per_list(size))
