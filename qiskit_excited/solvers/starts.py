"""Where the attempts at a block's next state begin."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np

from qiskit_excited.core.program import Program, State
from qiskit_excited.core.superposition import Superposition
from qiskit_excited.fermions.space import Block, Candidate, SearchSpace
from qiskit_excited.solvers.run import Run, Solution

_STARTS = 3
_MIXED_IN_PROBE = 32


class Probe(NamedTuple):
    """A random mixture of a block's starts, which overlaps states of every hidden symmetry.

    Attributes:
        energy: The lowest energy among what the found states have left of the starts.
    """

    energy: float
    state: Superposition


def bare_state(space: SearchSpace, start: Candidate) -> State:
    """A start with no gates yet."""
    return State(Program.of_rotations(space.num_qubits, start.state), np.zeros(0))


def untried_bound(run: Run, space: SearchSpace, energy: float) -> float:
    """How low a start of this energy might lead, going by how far others have."""
    return energy - max(1.5 * run.largest_gain, 0.25 * space.energy_scale)


def best_starts(
    run: Run,
    space: SearchSpace,
    block: Block,
    found: Sequence[Solution],
    overlaps: Callable[[Solution, Sequence[State]], np.ndarray] | None = None,
) -> list[Candidate]:
    """The lowest starts that the found states have not used up, and a probe.

    On shots, where each attempt is dear, only the lowest.
    """
    count = 1 if run.evaluator.sampled else min(_STARTS, block.dimension - len(found))
    starts = block.starts[: 2 * len(found) + 2 * count]
    energies, left = np.array([start.energy for start in starts]), np.ones(len(starts))
    if found:
        states = [bare_state(space, start) for start in starts]
        measure = overlaps or (
            lambda s, bras: run.evaluator.overlaps(cast(State, s.ket), bras).values
        )
        shares = np.array([measure(solution, states) for solution in found])
        left = np.maximum(1 - shares.sum(axis=0), 1e-9)
        taken = np.array([float(solution.energy.values) for solution in found]) @ shares
        # The energy of what is left of each; little left makes a poor start, however low.
        energies = (energies - taken + 0.01 * space.energy_scale * (1 - left)) / left
    order = np.lexsort((energies.round(9), np.maximum(0.05 - left, 0)))
    chosen: list[Candidate] = [starts[i] for i in order[:count]]
    if run.evaluator.sampled or block.dimension <= 2 or len(block.starts) == 1:
        return chosen
    return [*chosen, _probe(run, space, block, len(found), float(energies[order[0]]))]


def _probe(run: Run, space: SearchSpace, block: Block, num_found: int, lowest: float) -> Probe:
    starts = block.starts[: _MIXED_IN_PROBE + 2 * num_found]
    energies = np.array([start.energy for start in starts])
    above = np.maximum(energies - lowest, 0) / space.energy_scale
    weights = run.rng.choice([-1, 1], len(starts)) * run.rng.uniform(0.4, 1, len(starts))
    weights *= np.exp(-2 * (above - above.min()))
    weights[np.abs(weights) < 0.02] = 0
    weights /= np.linalg.norm(weights)
    mixed = ((weight, start.state) for weight, start in zip(weights, starts, strict=True) if weight)
    return Probe(lowest, Superposition.mixture(mixed))
