"""Where the attempts at a block's next state begin.

A molecule's block comes with its low-lying configuration state functions (CSFs) as starts, sorted
by energy; `ElectronicSystem.blocks` lists them. This module picks among them.

The lowest starts of a block may all miss its lowest state, through a symmetry that the labels do
not show or because bonds are stretched. So one attempt starts from a random mixture of many.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qiskit_excited.circuits.program import Program, State
from qiskit_excited.circuits.superposition import Superposition
from qiskit_excited.fermions.configurations import ENERGY_DECIMALS
from qiskit_excited.fermions.space import Candidate, SearchSpace, lowest_reach
from qiskit_excited.search.driver import Target
from qiskit_excited.search.task import Solution, Task
from qiskit_excited.search.warm_start import Resumed

Overlaps = Callable[[Solution, Sequence[State]], np.ndarray]


class RandomGuess(NamedTuple):
    """A random mixture of a block's starts, which overlaps states of every hidden symmetry.

    Attributes:
        energy: The lowest energy of any start, once the found states are projected out of it.
    """

    energy: float
    state: Superposition


def start_state(space: SearchSpace, start: Candidate) -> State:
    """A start as a circuit, which has no gates yet unless it is resumed."""
    if isinstance(start, Resumed):
        return start.circuit
    return State(Program.of_rotations(space.num_qubits, start.state), np.zeros(0))


def best_starts(
    task: Task, target: Target, overlaps: Overlaps | None = None, *, slack: float = 0.02
) -> list[Candidate]:
    """A circuit of the last solve if one serves, or else fresh starts.

    ``overlaps`` gives a found state's squared overlaps, for a method with no overlap circuit. The
    old circuit serves if it lies less than ``slack`` energy scales above a fresh start; after a
    jump in the orbitals or their signs, it is worse than none.
    """
    measure = overlaps or (lambda each, bras: task.evaluator.overlaps(each.state, bras).values)
    resumed = resumed_start(task, target, measure)
    if not task.warm.searches:
        return [resumed] if resumed else []
    fresh, lowest = _fresh_starts(task, target, measure)
    is_good = resumed and resumed.energy < lowest + slack * target.space.energy_scale
    return [resumed] if resumed and is_good else fresh


def resumed_start(task: Task, target: Target, measure: Overlaps | None = None) -> Resumed | None:
    """The block's lowest circuit of the last solve that has not mostly become a found state."""
    previous, found = task.warm.circuits(target.block), target.found
    if not previous or (len(found) >= len(previous) and not task.warm.searches):
        return None
    used = sum((measure(each, previous) for each in found if measure), np.zeros(len(previous)))
    index = int(np.argmin(np.maximum(used, 0.5)))
    if used[index] > 0.5 and len(found) >= len(previous):
        return None
    energy = float(task.energies([previous[index]]).values[0])
    return Resumed(max(energy, target.block.starts[0].energy), previous[index])


def _fresh_starts(
    task: Task, target: Target, measure: Overlaps, *, min_remaining: float = 0.05
) -> tuple[list[Candidate], float]:
    """The user's or else the lowest starts, and a random guess; and the first one's energy.

    The energies are those with the found states projected out. A start with less than
    ``min_remaining`` of its weight outside those is a last resort, however low.
    """
    space, block, found, _ = target
    # The lowest start alone often leads to a higher state, but on shots each costs jobs.
    count = min(1 if task.is_sampled else 3, block.dimension - len(found))
    starts = [*block.given_starts, *block.starts[: 2 * len(found) + 2 * count]]
    energies, remaining = np.array([*map(lowest_reach, starts)]), np.ones(len(starts))
    if found:
        states = [start_state(space, start) for start in starts]
        weights = np.array([measure(solution, states) for solution in found])
        remaining = np.maximum(1 - weights.sum(axis=0), 1e-9)
        projected_out = np.array([solution.eigenvalue for solution in found]) @ weights
        tie_break = 0.01 * space.energy_scale * (1 - remaining)  # favours the less used start
        energies = (energies - projected_out + tie_break) / remaining
    is_ours = np.arange(len(starts)) >= len(block.given_starts)
    used_up = np.maximum(min_remaining - remaining, 0)
    order = np.lexsort((energies.round(ENERGY_DECIMALS), is_ours, used_up))
    chosen: list[Candidate] = [starts[i] for i in order[:count]]
    if block.dimension > 2 and len(block.starts) > 1 and not task.is_sampled:
        chosen.append(_random_guess(target, float(energies[order[is_ours[order]][0]]), task.rng))
    return chosen, float(energies[order[0]])


def mixed_starts(target: Target, *, count: int = 32) -> Sequence[Candidate]:
    """The starts in a random guess: enough for the hidden symmetries, and few for its circuit."""
    return target.block.starts[: count + 2 * len(target.found)]


def _random_guess(
    target: Target, lowest: float, rng: np.random.Generator, *, cutoff: float = 0.02
) -> RandomGuess:
    """Amplitudes fall by ``exp(-2)`` for each energy scale, and are dropped below ``cutoff``."""
    starts = mixed_starts(target)
    energies = np.array([lowest_reach(start) for start in starts])
    above = np.maximum(energies - lowest, 0) / target.space.energy_scale
    # The random factors stay away from zero, so that no start is lost by chance.
    weights = rng.choice([-1, 1], len(starts)) * rng.uniform(0.4, 1, len(starts))
    weights *= np.exp(-2 * (above - above.min()))
    weights[np.abs(weights) < cutoff] = 0
    weights /= np.linalg.norm(weights)
    parts = ((weight, start.state) for weight, start in zip(weights, starts, strict=True) if weight)
    return RandomGuess(lowest, Superposition.mixture(parts))
