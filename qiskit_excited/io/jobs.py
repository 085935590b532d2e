"""An input file that holds several jobs, one after the other."""

from collections.abc import Iterable

import numpy as np

from qiskit_excited.io.geometry import Geometry, check_frame_count


def frames_of_jobs(jobs: Iterable[tuple[str, Geometry | None]]) -> list[Geometry]:
    """A frame for each job with a new molecule; the other jobs are named as unused.

    Args:
        jobs: Where each job starts, and its molecule if it gives one. The first job does.
    """
    frames: list[Geometry] = []
    for count, (location, geometry) in enumerate(jobs, 1):
        check_frame_count(count, location)
        if geometry is None or (frames and _is_same(geometry, frames[-1])):
            frames[-1] = frames[-1].with_unused(f"a later job ({location})")
        else:
            frames.append(geometry)
    return frames


def _is_same(first: Geometry, second: Geometry) -> bool:
    described = [(each.symbols, each.charge, each.spin) for each in (first, second)]
    return described[0] == described[1] and np.array_equal(first.bohr, second.bohr)
