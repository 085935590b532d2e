"""Solves the points of a scan one after another, each from its neighbour's optimised orbitals.

Orbitals jump where the set of averaged states changes, and the curves jump with them. So every
point averages the same states: all that are among the lowest anywhere. When a further state turns
up, or an active orbital gives way to another, the points before it are solved again.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from qiskit_excited.core.orbitals import OrbitalInfo, orbital_info
from qiskit_excited.molecules.orbitals.overlap import orbital_overlap
from qiskit_excited.workers.dispatch import Outcomes, outcomes
from qiskit_excited.workflows.scans.optimized_orbitals import averaged_states
from qiskit_excited.workflows.scans.point import SolvedPoint
from qiskit_excited.workflows.scans.record import ScanRecord

# A step of 0.25 angstrom leaves the cosine above 0.9, and a replaced orbital takes it near 0.
_SAME_CHARACTER = 0.7


def is_one_molecule(record: ScanRecord) -> bool:
    """Whether all points share their atoms, basis, point group and the size of the active space."""
    kinds = set()
    for problem in (frame.problem for frame in record.frames if frame.problem is not None):
        if (info := orbital_info(problem)) is None or info.virtual_coefficients is None:
            return False
        sizes = len(info.core_irreps), len(info.irreps), problem.num_particles
        kinds.add((tuple(symbol for symbol, _ in info.atoms), info.basis, info.point_group, sizes))
    return len(kinds) == 1


def chained_outcomes(
    record: ScanRecord, solve_point: Callable[..., SolvedPoint], executor: Executor | None
) -> Outcomes:
    """Each pending point's outcome. The caller puts it into the record before the next is begun."""
    while pending := record.pending:
        neighbours = record.optimized_points
        index, start = pending[0], None
        if neighbours:
            _, index, near = min((abs(i - j), i, j) for i in pending for j in neighbours)
            spectrum, problem = neighbours[near]
            start = problem.orbital_info, averaged_states(spectrum)
        job: Any = partial(solve_point, record.frames[index].problem, start=start)
        with closing(outcomes({index: job}, executor)) as finished:
            _, outcome = next(finished)
        if start and isinstance(outcome, SolvedPoint) and outcome.orbitals is not None:
            ended = outcome.orbitals.within(record.frames[index].problem).orbital_info
            has_jumped = _resemblance(start[0], ended) < _SAME_CHARACTER
            has_grown = averaged_states(outcome.spectrum).total() > start[1].total()
            # The new character often holds all the way back. Going back too would never end.
            if has_grown or (has_jumped and index > near):
                record.start_over()
            elif has_jumped:
                remark = (
                    f"the optimised active orbitals change character between points {index} and "
                    f"{near}, so the curves may jump; take smaller steps or a larger active space"
                )
                outcome = replace(outcome, remarks=(*outcome.remarks, remark))
        yield index, outcome


def _resemblance(first: OrbitalInfo, second: OrbitalInfo) -> float:
    """The cosine of the largest angle between two active spaces."""
    overlap, size = orbital_overlap(first, second), len(first.irreps)
    return (
        1.0 if overlap is None else np.linalg.svd(overlap[-size:, -size:], compute_uv=False).min()
    )
