"""Decides which states to average, and optimises the orbitals until those are the lowest."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import or_

import numpy as np
from qiskit_nature.second_q.problems import ElectronicStructureProblem

from qiskit_excited.chemistry.ground_state import is_within
from qiskit_excited.chemistry.refinement.foreseen import foreseen_states
from qiskit_excited.chemistry.refinement.orbital_optimization import Optimized, optimized
from qiskit_excited.chemistry.refinement.survey import (
    Survey,
    lowest_states,
    with_blocks,
    with_foreseen,
)
from qiskit_excited.core.errors import STOPS, stop_reason
from qiskit_excited.core.orbitals import Block, OrbitalInfo, ScreenedState
from qiskit_excited.core.progress import report_stage
from qiskit_excited.molecules.mean_field import MeanField
from qiskit_excited.solvers.request import MethodRequest
from qiskit_excited.solvers.result import states_of

# Each round lowers the mean energy or adds a state, so a third is rare.
_MAX_ROUNDS = 4


@dataclass(frozen=True)
class Found:
    """The states of one set of orbitals.

    Attributes:
        lowest: How many of the lowest states each block has.
        expected: The same for the states that a screening or a scan says are to be included.
    """

    survey: Survey
    lowest: Counter[Block]
    expected: Counter[Block]


def find_states(
    request: MethodRequest, mean_field: MeanField, problem: ElectronicStructureProblem
) -> Found:
    """The lowest states in whole levels, and any others that a screening or a scan asks for."""
    report_stage("Finding states")
    info: OrbitalInfo = vars(problem)["orbital_info"]
    wanted = Block(request.multiplicity, request.irrep)
    survey = lowest_states(request, request.system(problem), has_levels=mean_field.has_levels)
    # In orbitals that ignore the ground state, every excitation energy would be too low.
    ground = Counter(survey.blocks[: survey.has_outside_ground])
    expected = Counter(dict(info.averaged_states)) | ground
    if not survey.can_choose or any(None in block for block in expected):
        return Found(survey, Counter({wanted: survey.num_lowest}), expected)
    lowest = Counter(survey.blocks)
    foreseen = foreseen_states(info, request.k, wanted, _if_reliable(info))
    if foreseen := [state for state in foreseen if state.is_in_space]:
        survey, counts = with_foreseen(request, survey, foreseen)
        expected |= counts
    return Found(with_blocks(request, survey, expected), lowest, expected)


def with_optimized_orbitals(
    request: MethodRequest, mean_field: MeanField, problem: ElectronicStructureProblem
) -> tuple[Survey, Optimized]:
    """The states in orbitals that are optimised for them, and how that went.

    The orbitals change the states' order. Where other states end up lowest than were averaged, the
    optimisation goes on with those.
    """
    found = find_states(request, mean_field, problem)
    wanted = Block(request.multiplicity, request.irrep)
    # The order in unoptimised orbitals is a poorer guide than a screening or a neighbouring point.
    is_enough = _within(wanted, found.expected).total() >= request.k
    averaged = found.expected if is_enough else _union(wanted, found.expected, found.lowest)
    outcome = Optimized(problem, {}, 0, False, found.survey.result.stopped)
    for _ in range(0 if outcome.stopped else _MAX_ROUNDS):
        noise = float(np.std(states_of(found.survey.result).energies.draws.mean(axis=1)))
        latest = optimized(request, mean_field, outcome.problem, averaged, noise=noise)
        latest = replace(latest, steps=outcome.steps + latest.steps)
        # After a stop, a device is to get no further job. Our own simulator needs only moments.
        if latest.stopped and not request.primitives.is_exact:
            return found.survey, replace(outcome, converged=False, stopped=latest.stopped)
        try:
            after = find_states(request, mean_field, latest.problem)
        except STOPS as stop:
            return found.survey, replace(outcome, converged=False, stopped=stop_reason(stop))
        found, outcome = after, latest
        is_stopped = outcome.stopped or found.survey.result.stopped
        needed = _union(wanted, found.lowest, found.expected)
        if is_stopped or not outcome.converged or _union(wanted, needed, averaged) == averaged:
            return found.survey, outcome
        averaged = _union(wanted, needed, averaged) if found.expected else needed
    return found.survey, replace(outcome, converged=False)


def _union(wanted: Block, *counts: Counter[Block]) -> Counter[Block]:
    """The states that are in any of them. If some have no block, as many of the lowest."""
    every, within = reduce(or_, counts), [_within(wanted, each) for each in counts]
    if any(None in block for each in within for block in each):
        outside = every - _within(wanted, every)
        return Counter({wanted: max(each.total() for each in within)}) + outside
    return every


def _within(wanted: Block, counts: Counter[Block]) -> Counter[Block]:
    return Counter({block: n for block, n in counts.items() if is_within(block, wanted)})


def _if_reliable(info: OrbitalInfo) -> Sequence[ScreenedState]:
    """The screened states if they are those of a stable closed shell, whose order then holds."""
    is_closed = not info.averaged and all(state.multiplicity for state in info.screened)
    is_stable = all(state.excitation_energy > 0 for state in info.screened)
    return info.screened if is_closed and is_stable else ()
