"""The roots of one set of orbitals that are to be reported, averaged or corrected.

Those are more than the k lowest where a multiplicity or an irrep leaves out the ground state, where
k cuts through a degenerate level, and where correlation will bring down a state that lies too high.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import or_

import numpy as np

from qiskit_excited.chemistry.screening import tda_states
from qiskit_excited.chemistry.series import raise_if_stopped
from qiskit_excited.core.orbitals import Block, OrbitalInfo, same_irrep
from qiskit_excited.core.units import SAME_LEVEL
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.solvers.options import SolveOptions
from qiskit_excited.solvers.result import (
    ExcitedStatesResult,
    joined_results,
    selected_result,
    states_of,
)
from qiskit_excited.solvers.run import find_states, primitives

# These hold a value for each of the states that were asked for, or count them.
_OPTIONS_FOR_EACH_STATE = "betas", "weights", "initial_states", "initial_point", "callback"


@dataclass(frozen=True)
class CASCIRoots:
    """The states of one system.

    Attributes:
        result: Any outside ground state, then the lowest states, and then any others.
        has_outside_ground: Whether the ground state has another multiplicity or irrep.
        num_lowest: How many are the lowest: k, or more to complete a level.
        by_block: Whether each state has its block, in which the method can be asked to search.
        lowest: How many of the lowest states each block has.
        expected: The same for the states that a screening or a scan says are to be included.
    """

    system: ElectronicSystem
    result: ExcitedStatesResult
    has_outside_ground: bool
    num_lowest: int
    by_block: bool = False
    lowest: Counter[Block] = field(default_factory=Counter)
    expected: Counter[Block] = field(default_factory=Counter)

    @property
    def blocks(self) -> list[Block]:
        """Each state's block."""
        return [Block(each.multiplicity, each.irrep) for each in states_of(self.result).summaries]

    def indices_in(self, block: Block) -> list[int]:
        """Those of one block's states."""
        return [index for index, own in enumerate(self.blocks) if own == block]

    def indices_within(self, wanted: Block) -> list[int]:
        """Those of the states that have the wanted multiplicity and irrep."""
        lowest = range(self.has_outside_ground, self.has_outside_ground + self.num_lowest)
        return [i for i, each in enumerate(self.blocks) if i in lowest or is_within(each, wanted)]

    def extended(self, options: SolveOptions, counts: Mapping[Block, int]) -> CASCIRoots:
        """The same, with at least this many states of each block, as far as they exist."""
        result = self.result
        for block, wanted in counts.items() if self.by_block else ():
            known, count = self.blocks.count(block), min(wanted, _dimension(self.system, block))
            if known < count and not result.stopped:
                more = find_states(self.system, replace(options, k=count, **block._asdict()))
                result = joined_results(result, more, range(known, len(more.eigenvalues)))
        return replace(self, result=result)


def is_within(block: Block, wanted: Block) -> bool:
    """Whether a block's states may be of the wanted multiplicity and irrep."""
    spins = block.multiplicity, wanted.multiplicity
    is_any_irrep = block.irrep is None or wanted.irrep is None
    has_irrep = is_any_irrep or same_irrep(block.irrep, str(wanted.irrep))
    return has_irrep and (None in spins or spins[0] == spins[1])


def outside_ground_state(
    system: ElectronicSystem, options: SolveOptions
) -> ExcitedStatesResult | None:
    """The ground state by the same method, if the multiplicity or the irrep excludes that.

    Its block is found on this computer, so a device is paid only for a state that is needed.
    """
    wanted = Block(options.multiplicity, options.irrep)
    if wanted == (None, None) or len(system.select(*wanted)) == len(system.blocks):
        return None
    own = options.without("multiplicity", "irrep", *_OPTIONS_FOR_EACH_STATE)
    if isinstance(optimizers := own.further.get("optimizer"), list | tuple):
        own = replace(own, further={**own.further, "optimizer": optimizers[0]})
    # With the same seed, its bootstrap replicas would move with those of the other states.
    own = replace(own, k=1, seed=(options.seed or 0) + 1)
    local = own.without("estimator", "sampler")
    if not own.entry.only_samples and own.method_name != "adapt-vqd":
        local = SolveOptions(k=1, method="adapt-vqd", seed=own.seed)
    found = find_states(system, local)
    raise_if_stopped(found.stopped)
    lowest = states_of(found).summaries[0]
    block = Block(lowest.multiplicity, lowest.irrep)
    if is_within(block, wanted):
        return None
    if local.method_name != own.method_name or own.estimator or own.sampler:
        found = find_states(system, replace(own, **block._asdict()))
        raise_if_stopped(found.stopped)
    return selected_result(found, [0], [states_of(found).summaries[0]._replace(**block._asdict())])


def with_ground_first(
    ground: ExcitedStatesResult, others: ExcitedStatesResult
) -> ExcitedStatesResult:
    """A result with the ground state, and then those that another run found for the same system."""
    count = len(others.eigenvalues)
    return selected_result(joined_results(others, ground, [0]), [count, *range(count)])


def find_roots(system: ElectronicSystem, options: SolveOptions, *, has_levels: bool) -> CASCIRoots:
    """The lowest states in whole levels, and any others that a screening or a scan asks for."""
    info, wanted = system.active_space.orbital_info, Block(options.multiplicity, options.irrep)
    assert info is not None
    ground = outside_ground_state(system, options)
    lowest = _whole_levels(system, options) if has_levels else find_states(system, options)
    result = lowest if ground is None else with_ground_first(ground, lowest)
    roots = CASCIRoots(system, result, ground is not None, len(lowest.eigenvalues))
    # In orbitals that ignore the ground state, every excitation energy would be too low.
    expected = Counter(dict(info.averaged_states)) | Counter(roots.blocks[: ground is not None])
    # On shots, a search block by block would pay for a ground state many times.
    is_free = primitives(options).is_exact and not options.has_own_circuit
    if not is_free or any(None in block for block in (*roots.blocks, *expected)):
        return replace(roots, lowest=Counter({wanted: roots.num_lowest}), expected=expected)
    roots = _with_screened(
        replace(roots, by_block=True, lowest=Counter(roots.blocks)), options, info
    )
    return replace(roots.extended(options, expected), expected=roots.expected | expected)


def union(wanted: Block, *counts: Counter[Block]) -> Counter[Block]:
    """The states that are in any of them. If some have no block, as many of the lowest."""
    every, own = reduce(or_, counts), [within(wanted, each) for each in counts]
    if any(None in block for each in own for block in each):
        outside = every - within(wanted, every)
        return Counter({wanted: max(each.total() for each in own)}) + outside
    return every


def within(wanted: Block, counts: Counter[Block]) -> Counter[Block]:
    """Those that may be of the wanted multiplicity and irrep."""
    return Counter({block: n for block, n in counts.items() if is_within(block, wanted)})


def _whole_levels(system: ElectronicSystem, options: SolveOptions) -> ExcitedStatesResult:
    """The k lowest states and the rest of the k-th one's level, which takes a state above it."""
    k = count = options.k
    available = sum(each.dimension for each in system.select(options.multiplicity, options.irrep))
    while True:
        count = max(k, min(count + 2, available))
        result = find_states(system, replace(options, k=count))
        energies, kept = states_of(result).energies, min(k, len(result.eigenvalues))
        above = replace(energies, rows=energies.rows - energies.rows[:, [kept - 1]])
        kept += int(np.cumprod((above.values < SAME_LEVEL + 2 * above.stds)[kept:]).sum())
        if kept < count or count >= available:
            return selected_result(result, range(kept))


def _with_screened(
    roots: CASCIRoots, options: SolveOptions, info: OrbitalInfo, further: int = 2
) -> CASCIRoots:
    """The same with the screening's states, which are ``expected``.

    The active space alone puts Rydberg states too low and ionic ones too high, and the screening
    sees no double excitation. So a state may be a few roots ``further`` up in its block than there.
    """
    # Only a stable closed shell's states come in the right order.
    if info.averaged or not all(s.multiplicity and s.excitation_energy > 0 for s in info.screened):
        return roots
    wanted, ground = Block(options.multiplicity, options.irrep), roots.blocks[0]
    if not (screened := [s for s in tda_states(info, options.k, wanted) if s.is_in_space]):
        return roots
    has_ground = ground == Block(1, roots.system.irrep(0))
    counts = Counter([ground] * has_ground + [state.block for state in screened])
    counts &= Counter({block: _dimension(roots.system, block) for block in counts})
    roots = roots.extended(options, counts)
    for state in screened if has_ground else ():
        block, tried = state.block, roots
        if not state.roots_needed(states_of(roots.result), roots.indices_in(block)):
            tried = roots.extended(options, {block: counts[block] + further})
        indices = tried.indices_in(block)[: counts[block] + further]
        if needed := state.roots_needed(states_of(tried.result), indices):
            counts[block] = max(counts[block], needed)
            kept = sorted({*range(len(roots.blocks)), *indices[:needed]})
            roots = replace(roots, result=selected_result(tried.result, kept))
    return replace(roots, expected=counts)


def _dimension(system: ElectronicSystem, block: Block) -> int:
    own = (b for b in system.blocks if Block(b.multiplicity, system.irrep(b.label)) == block)
    return sum(each.dimension for each in own)
