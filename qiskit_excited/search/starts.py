"""Where the attempts at a block's next state begin.

A molecule's block comes with its low-lying configuration state functions (CSFs) as starts, sorted
by energy; `ElectronicSystem.blocks` lists them. This module picks among them.

The lowest starts of a block may all miss its lowest state, through a symmetry that the labels do
not show or because bonds are stretched. So one attempt, the probe, starts from a mixture of many.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from qiskit_excited.circuits.program import Program, State
from qiskit_excited.circuits.superposition import Superposition
from qiskit_excited.fermions.configurations import ENERGY_DECIMALS
from qiskit_excited.fermions.space import Candidate, SearchSpace, lowest_reach
from qiskit_excited.search.driver import Target
from qiskit_excited.search.task import Solution, Task
from qiskit_excited.search.warm_start import Resumed

Overlaps = Callable[[Solution[Any], Sequence[State]], np.ndarray]

# With less than this weight outside the found states, a start is a last resort, however low.
_USED_UP = 0.05
# Of two starts with equal energy, this share of the energy scale favours the less used one.
_USE_PENALTY = 0.01
# Keeps the energy of a start that is wholly used up from dividing by zero.
_MIN_WEIGHT = 1e-9
# A circuit of the last solve with more weight than this on the found states has become one of them.
_MOSTLY_USED = 0.5
# Such a circuit serves if it lies less than this share of the energy scale above a fresh start.
_RESUMED_SLACK = 0.02
# A probe mixes this many starts, which reaches the hidden symmetries and keeps its circuit short.
_STARTS_IN_PROBE = 32
# Its random amplitudes stay away from zero, so that no start is lost by chance.
_PROBE_AMPLITUDES = (0.4, 1)
# They fall off by exp(-2) for each energy scale above the lowest, and negligible ones are dropped.
_PROBE_DECAY = 2
_PROBE_CUTOFF = 0.02


class Probe(NamedTuple):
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


def best_starts(task: Task, target: Target, overlaps: Overlaps | None = None) -> list[Candidate]:
    """A circuit of the last solve if one serves, or else fresh starts.

    ``overlaps`` gives a found state's squared overlaps, for a method with no overlap circuit.
    """
    measure = overlaps or (lambda each, bras: task.evaluator.overlaps(each.state, bras).values)
    resumed = resumed_start(task, target, measure)
    if not task.warm.searches:
        return [resumed] if resumed else []
    fresh, lowest = _fresh_starts(task, target, measure)
    # After a jump in the orbitals or their signs, the old circuit is worse than none.
    is_good = resumed and resumed.energy < lowest + _RESUMED_SLACK * target.space.energy_scale
    return [resumed] if resumed and is_good else fresh


def resumed_start(task: Task, target: Target, measure: Overlaps | None = None) -> Resumed | None:
    """The block's lowest circuit of the last solve that the found states have not used up."""
    previous, found = task.warm.circuits(target.block), target.found
    if not previous or (len(found) >= len(previous) and not task.warm.searches):
        return None
    used = sum((measure(each, previous) for each in found if measure), np.zeros(len(previous)))
    index = int(np.argmin(np.maximum(used, _MOSTLY_USED)))
    if used[index] > _MOSTLY_USED and len(found) >= len(previous):
        return None
    energy = float(task.energies([previous[index]]).values[0])
    return Resumed(max(energy, target.block.starts[0].energy), previous[index])


def _fresh_starts(task: Task, target: Target, measure: Overlaps) -> tuple[list[Candidate], float]:
    """The user's or else the lowest starts that found states have not used up, and any probes.

    The number is the first one's energy, once the found states are projected out of it.
    """
    space, block, found, _ = target
    count = min(task.strategy.num_starts, block.dimension - len(found))
    starts = [*block.given_starts, *block.starts[: 2 * len(found) + 2 * count]]
    energies, remaining = np.array([*map(lowest_reach, starts)]), np.ones(len(starts))
    if found:
        states = [start_state(space, start) for start in starts]
        weights = np.array([measure(solution, states) for solution in found])
        remaining = np.maximum(1 - weights.sum(axis=0), _MIN_WEIGHT)
        projected_out = np.array([solution.eigenvalue for solution in found]) @ weights
        penalty = _USE_PENALTY * space.energy_scale * (1 - remaining)
        energies = (energies - projected_out + penalty) / remaining
    is_ours = np.arange(len(starts)) >= len(block.given_starts)
    used_up = np.maximum(_USED_UP - remaining, 0)
    order = np.lexsort((energies.round(ENERGY_DECIMALS), is_ours, used_up))
    chosen: list[Candidate] = [starts[i] for i in order[:count]]
    if block.dimension > 2 and len(block.starts) > 1:
        lowest = float(energies[order[is_ours[order]][0]])
        chosen += [_probe(target, lowest, task.rng) for _ in range(task.strategy.num_probes)]
    return chosen, float(energies[order[0]])


def starts_in_probe(target: Target) -> Sequence[Candidate]:
    """The starts that a probe mixes."""
    return target.block.starts[: _STARTS_IN_PROBE + 2 * len(target.found)]


def _probe(target: Target, lowest: float, rng: np.random.Generator) -> Probe:
    starts = starts_in_probe(target)
    energies = np.array([lowest_reach(start) for start in starts])
    above = np.maximum(energies - lowest, 0) / target.space.energy_scale
    weights = rng.choice([-1, 1], len(starts)) * rng.uniform(*_PROBE_AMPLITUDES, len(starts))
    weights *= np.exp(-_PROBE_DECAY * (above - above.min()))
    weights[np.abs(weights) < _PROBE_CUTOFF] = 0
    weights /= np.linalg.norm(weights)
    parts = ((weight, start.state) for weight, start in zip(weights, starts, strict=True) if weight)
    return Probe(lowest, Superposition.mixture(parts))
