"""The cost whose minimum is the next state: energy, plus penalties that correct themselves."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, cast

import numpy as np

from qiskit_excited.core.estimates import Estimates
from qiskit_excited.core.paulis import PauliSum
from qiskit_excited.core.program import State
from qiskit_excited.evaluation.protocol import Cost, Deflated, Observable, Projector, Square
from qiskit_excited.fermions.space import Block, SearchSpace
from qiskit_excited.solvers.run import Run, Solution

# A state this much inside the found ones, or of the wrong spin, means a penalty is too weak.
COLLAPSED = 0.02


class MeanPenalty(NamedTuple):
    """``weight * (<operator> - target)^2`` (VQD, Eq. 28)."""

    operator: PauliSum
    target: float
    weight: float


@dataclass
class SpinPenalty:
    """Lifts every other total spin by at least ``height``.

    Attributes:
        offset: ``S^2 - s(s + 1)``.
        distances: Its values on the other spins.
    """

    offset: PauliSum
    distances: list[float]
    height: float

    @classmethod
    def of(cls, space: SearchSpace, block: Block, energy: float) -> SpinPenalty | None:
        """The weakest penalty that should keep a start of this energy in its block."""
        if not block.other_spins or space.spin_squared is None or block.multiplicity is None:
            return None
        own = (block.multiplicity**2 - 1) / 4
        distances = [(multiplicity**2 - 1) / 4 - own for multiplicity, _ in block.other_spins]
        above = energy - min(lowest for _, lowest in block.other_spins)
        height = max(above + 0.3 * space.energy_scale, 0.2 * space.energy_scale)
        return cls(_shifted(space.spin_squared, own), distances, height)

    @property
    def nearest(self) -> float:
        """The distance to the nearest other spin."""
        return min(self.distances, key=abs)

    @property
    def term(self) -> tuple[float, Observable]:
        """Linear where all other spins lie on one side, which keeps the cost well conditioned."""
        if min(self.distances) * max(self.distances) > 0:
            return self.height / self.nearest, self.offset
        return self.height / self.nearest**2, Square(self.offset)


class Assessment(NamedTuple):
    """How a state stands under a `Deflation`.

    Attributes:
        overlaps: The squared overlap with each found state.
        inside: Their sum, less what noise could account for.
        wrong_spin: Roughly the share of other spins, less what noise could account for.
        violation: The largest miss of a `MeanPenalty`.
    """

    energy: Estimates
    cost: float
    overlaps: np.ndarray
    inside: float
    wrong_spin: float
    violation: float


@dataclass
class Deflation:
    """``<H> + sum_i betas[i] |<i|psi>|^2``, with symmetry penalties (VQD, Eq. 2).

    Attributes:
        level: The energy that found states are lifted to; it must exceed the next eigenvalue.
        by_projection: Use ``A^+ (H - level) A`` in place of the betas (VQD, Eq. 6).
        projector_of: Stands in for a found state's projector, so that no overlap is measured.
        is_fixed: Whether the betas must stay as they are.
    """

    run: Run
    found: Sequence[Solution]
    level: float
    betas: np.ndarray
    spin: SpinPenalty | None = None
    penalties: Sequence[MeanPenalty] = ()
    by_projection: bool = False
    projector_of: Callable[[Solution], PauliSum] | None = None
    is_fixed: bool = False

    @classmethod
    def up_to(cls, run: Run, found: Sequence[Solution], level: float) -> Deflation:
        """Lift every found state to one level (VQD, section 3)."""
        return cls(run, found, level, level - _energies(found))

    @property
    def states(self) -> list[State]:
        """The found states, in the form in which overlap circuits undo them."""
        return [cast(State, s.details.get("inverse", s.ket)) for s in self.found]

    def cost(self) -> Cost:
        """The function to minimise."""
        hamiltonian = self.run.hamiltonian
        terms: list[tuple[float, Observable]] = [(1.0, hamiltonian)]
        constant = 0.0
        if self.by_projection and self.found:
            terms = [(1.0, Deflated(hamiltonian - self.level, tuple(self.states)))]
            constant = self.level
        elif self.projector_of is not None and self.found:
            lifts = (self.projector_of(s) * b for s, b in zip(self.found, self.betas, strict=True))
            terms = [(1.0, PauliSum.total([hamiltonian, *lifts]))]
        else:
            terms += zip(self.betas, map(Projector, self.states), strict=True)
        if self.spin is not None:
            terms.append(self.spin.term)
        linear = Cost.linear(terms)
        if not self.penalties and not constant:
            return linear
        targets, weights = (np.array([p[i] for p in self.penalties], dtype=float) for i in (1, 2))

        def combine(values: np.ndarray) -> tuple[float, np.ndarray]:
            value, slopes = linear.combine(values[: len(terms)])
            misses = values[len(terms) :] - targets
            return constant + value + weights @ misses**2, np.append(slopes, 2 * weights * misses)

        return Cost((*linear.observables, *(p.operator for p in self.penalties)), combine)

    def assess(self, state: State) -> Assessment:
        """Measure the state's energy, and how well it keeps the constraints."""
        evaluator = self.run.evaluator
        spin = self.spin if state.program.steps else None
        operators = [self.run.hamiltonian, *(p.operator for p in self.penalties)]
        measured = evaluator.expectations([state], operators + ([spin.offset] if spin else []))
        energy, values = measured[0, 0].real, measured.values[0].real
        overlaps, inside = np.zeros(0), 0.0
        if self.found:
            if self.projector_of is None:
                sampled = evaluator.overlaps(state, self.states)
            else:
                projectors = [self.projector_of(solution) for solution in self.found]
                sampled = evaluator.expectations([state], projectors)[0].real
            overlaps = np.clip(sampled.values, 0, 1)
            inside = float(np.maximum(overlaps - 3 * sampled.stds, 0).sum())
        misses = [value - p.target for value, p in zip(values[1:], self.penalties, strict=False)]
        cost = values[0] + self.betas @ overlaps
        cost += sum(p.weight * miss**2 for p, miss in zip(self.penalties, misses, strict=True))
        wrong_spin = 0.0
        if spin is not None:
            wrong_spin = max(abs(values[-1]) - 3 * measured.stds[0, -1], 0) / abs(spin.nearest)
            cost += spin.height * wrong_spin
        violation = max(map(abs, misses), default=0.0)
        return Assessment(energy, float(cost), overlaps, inside, wrong_spin, violation)

    def strengthen(self, assessment: Assessment, least_lift: float) -> bool:
        """Double the penalties that the state broke. False if it broke none."""
        has_collapsed = assessment.inside > COLLAPSED and not self.is_fixed
        if has_collapsed:
            energies = _energies(self.found)
            lift = max(2 * (self.level - energies.max()), least_lift)
            self.level = energies.max() + lift
            self.betas = np.maximum(2 * self.betas, self.level - energies)
        if self.spin is not None and assessment.wrong_spin > COLLAPSED:
            self.spin.height *= 2
        return has_collapsed or assessment.wrong_spin > COLLAPSED


def doubt_about(assessment: Assessment) -> str | None:
    """Why a state that breaks its constraints is not to be trusted."""
    if assessment.inside > COLLAPSED:
        return f"it overlaps the states found before it by {assessment.overlaps.sum():.2g}"
    if assessment.wrong_spin > COLLAPSED:
        return "it mixes different total spins"
    if assessment.violation > 0.1:
        return f"it misses the target of a penalty by {assessment.violation:.2g}"
    return None


def _energies(found: Sequence[Solution]) -> np.ndarray:
    return np.array([float(solution.energy.values) for solution in found])


@lru_cache(maxsize=32)
def _shifted(operator: PauliSum, value: float) -> PauliSum:
    """One object for each shift, so that evaluators compile it once."""
    return operator - value
