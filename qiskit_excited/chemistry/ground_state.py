"""The true ground state, for a run whose multiplicity or irrep may leave it out."""

from __future__ import annotations

from dataclasses import dataclass, replace

from qiskit_excited.core.errors import ShotBudgetError, doubts_withheld
from qiskit_excited.core.irreps import same_irrep
from qiskit_excited.core.orbitals import Block
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.solvers.adapt_vqd import AdaptVQD
from qiskit_excited.solvers.request import MethodRequest
from qiskit_excited.solvers.result import ExcitedStatesResult, states_of
from qiskit_excited.solvers.selection import joined_results, selected_result

# These hold a value for each of the states that were asked for, or count them.
_OPTIONS_FOR_EACH_STATE = ("betas", "weights", "initial_states", "initial_point", "callback")


@dataclass(frozen=True)
class GroundState:
    """A result that holds the ground state alone, and that state's multiplicity and irrep."""

    result: ExcitedStatesResult
    block: Block

    def followed_by(self, others: ExcitedStatesResult) -> ExcitedStatesResult:
        """A result with this state, and then those that another run found for the same system."""
        joined = joined_results(others, self.result, [0])
        *summaries, own = states_of(joined).summaries
        count, own = len(summaries), own._replace(**self.block._asdict())
        return selected_result(joined, [count, *range(count)], [*summaries, own])


def is_within(block: Block, wanted: Block) -> bool:
    """Whether a block's states may be of the wanted multiplicity and irrep."""
    spins = block.multiplicity, wanted.multiplicity
    is_any_irrep = block.irrep is None or wanted.irrep is None
    has_irrep = is_any_irrep or same_irrep(block.irrep, str(wanted.irrep))
    return has_irrep and (None in spins or spins[0] == spins[1])


def outside_ground_state(request: MethodRequest, system: ElectronicSystem) -> GroundState | None:
    """The ground state by the request's method, if its multiplicity or irrep excludes that.

    Its block is found on this computer, so a device is paid only for a state that is needed.
    """
    wanted = Block(request.multiplicity, request.irrep)
    if wanted == (None, None) or len(system.select(*wanted)) == len(system.blocks):
        return None
    options = {n: v for n, v in request.options.items() if n not in _OPTIONS_FOR_EACH_STATE}
    if isinstance(options.get("optimizer"), list | tuple):
        options["optimizer"] = options["optimizer"][0]
    # With the same seed, its bootstrap replicas would move with those of the other states.
    own = replace(
        request, k=1, multiplicity=None, irrep=None, options=options, seed=request.seed + 1
    )
    local = replace(own, estimator=None, sampler=None)
    if not request.only_samples and request.solver_type is not AdaptVQD:
        local = replace(
            local, method="adapt-vqd", solver_type=AdaptVQD, options={}, adds_excitations=False
        )
    with doubts_withheld():
        found = _finished(local.solve_system(system))
        lowest = states_of(found).summaries[0]
        block = Block(lowest.multiplicity, lowest.irrep)
        if is_within(block, wanted):
            return None
        if local != own:
            found = _finished(replace(own, **block._asdict()).solve_system(system))
    return GroundState(found, block)


def _finished(result: ExcitedStatesResult) -> ExcitedStatesResult:
    """A stop ends the run, which has none of the wanted states yet."""
    if result.stopped:
        is_interrupted = result.stopped == "interrupted"
        raise KeyboardInterrupt if is_interrupted else ShotBudgetError(result.stopped)
    return result
