"""The states of one set of orbitals that are to be averaged or corrected.

Those are more than the k lowest where k cuts through a degenerate level, and where the active
space alone puts a state too high that correlation will bring down.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qiskit_excited.chemistry.ground_state import (
    is_within,
    outside_ground_state,
)
from qiskit_excited.chemistry.refinement.foreseen import Foreseen
from qiskit_excited.core.errors import doubts_withheld
from qiskit_excited.core.orbitals import Block
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.solvers.request import MethodRequest
from qiskit_excited.solvers.result import ExcitedStatesResult, states_of
from qiskit_excited.solvers.selection import joined_results, selected_result

# In hartree, 0.0014 eV: states this close are one level. The methods' own errors are smaller.
DEGENERACY_TOLERANCE = 5e-5
# On shots, so are states that lie within this many standard errors of each other.
_NOISE_FACTOR = 2
# How many states beyond the k-th are found at a time, to see where its level ends.
_STATES_BEYOND = 2
# How many more roots of its block are tried for a foreseen state.
_MAX_FURTHER_ROOTS = 2


@dataclass(frozen=True)
class Survey:
    """The states of one system.

    Attributes:
        result: The lowest states, and after them any others that were asked for.
        num_lowest: How many are the lowest: k, or more to complete a level.
        has_outside_ground: Whether a ground state of another multiplicity or irrep precedes those.
        can_choose: Whether each state has its block, in which the method can be asked to search.
    """

    system: ElectronicSystem
    result: ExcitedStatesResult
    num_lowest: int
    can_choose: bool
    has_outside_ground: bool = False

    @property
    def blocks(self) -> list[Block]:
        """Each state's block."""
        return [Block(each.multiplicity, each.irrep) for each in states_of(self.result).summaries]

    def indices_within(self, wanted: Block) -> list[int]:
        """Those of the states that have the wanted multiplicity and irrep."""
        lowest = range(self.has_outside_ground, self.has_outside_ground + self.num_lowest)
        return [i for i, each in enumerate(self.blocks) if i in lowest or is_within(each, wanted)]


def can_choose_blocks(request: MethodRequest) -> bool:
    """Whether to search block by block. On shots that would pay for a ground state many times."""
    is_users = request.has_own_circuit or request.ground_state_mapper is not None
    return request.primitives.is_exact and not is_users


def lowest_states(request: MethodRequest, system: ElectronicSystem, *, has_levels: bool) -> Survey:
    """The k lowest states; with ``has_levels``, also the rest of the k-th one's level."""
    k = count = request.k
    ground = outside_ground_state(request, system)
    if has_levels:
        available = sum(b.dimension for b in system.select(request.multiplicity, request.irrep))
    while True:
        count = max(k, min(count + _STATES_BEYOND, available)) if has_levels else k
        with doubts_withheld():
            result = replace(request, k=count).solve_system(system)
        energies, kept = states_of(result).energies, min(k, len(result.eigenvalues))
        above = energies.rows - energies.rows[:, [kept - 1]]
        tolerance = DEGENERACY_TOLERANCE + _NOISE_FACTOR * replace(energies, rows=above).stds
        kept += int(np.cumprod(above[0, kept:] < tolerance[kept:]).sum())
        if not has_levels or kept < count or count >= available:
            break
    result = selected_result(result, range(kept))
    if ground is not None:
        result = ground.followed_by(result)
    found = Survey(system, result, kept, False, ground is not None)
    has_blocks = all(None not in block for block in found.blocks)
    return replace(found, can_choose=has_blocks and can_choose_blocks(request))


def with_blocks(request: MethodRequest, survey: Survey, counts: Mapping[Block, int]) -> Survey:
    """The same, with at least this many states of each block, as far as they exist."""
    for block, count in counts.items():
        known, count = survey.blocks.count(block), min(count, dimension(survey.system, block))
        if known < count and survey.can_choose and not survey.result.stopped:
            with doubts_withheld():
                more = replace(request, k=count, **block._asdict()).solve_system(survey.system)
            further = range(known, len(more.eigenvalues))
            survey = replace(survey, result=joined_results(survey.result, more, further))
    return survey


def with_foreseen(
    request: MethodRequest, survey: Survey, foreseen: Sequence[Foreseen]
) -> tuple[Survey, Counter[Block]]:
    """The same with the foreseen states, and how many roots of each block it takes to hold them.

    The active space alone puts Rydberg states too low and ionic ones too high, so a foreseen state
    may be a higher root of its block than in the screening.
    """
    ground = survey.blocks[0]
    has_ground = ground == Block(1, survey.system.irrep(0))
    counts = Counter([ground] * has_ground + [state.block for state in foreseen])
    counts = Counter({b: min(n, dimension(survey.system, b)) for b, n in counts.items()})
    survey = with_blocks(request, survey, counts)
    for state in foreseen if has_ground else ():
        tried, block = survey, state.block
        for count in range(counts[block], counts[block] + _MAX_FURTHER_ROOTS + 1):
            tried = with_blocks(request, tried, {block: count})
            roots = [i for i, each in enumerate(tried.blocks) if each == block][:count]
            if state.is_among(states_of(tried.result), [root for root in roots if root]):
                survey, counts[block] = tried, len(roots)
                break
    return survey, +counts


def dimension(system: ElectronicSystem, block: Block) -> int:
    """How many states a block has."""
    return sum(
        each.dimension
        for each in system.blocks
        if Block(each.multiplicity, system.irrep(each.label)) == block
    )
