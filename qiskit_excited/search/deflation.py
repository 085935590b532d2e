"""Keep a state out of the found ones and in its spin, by penalties that correct themselves.

This module sets the penalties' weights and checks how well they hold. The cost that a method makes
of them is written in that method's own module.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import State
from qiskit_excited.core.diagnostics import Code, Diagnostic, Severity
from qiskit_excited.core.estimates import SIGNIFICANCE, Estimates
from qiskit_excited.evaluation.protocol import Square, Term
from qiskit_excited.fermions.space import Candidate
from qiskit_excited.search.driver import SMALL_BLOCK, Attempt, Status, Target
from qiskit_excited.search.history import History, with_milestone
from qiskit_excited.search.starts import Probe
from qiskit_excited.search.task import Solution, Solutions, Task
from qiskit_excited.search.warm_start import Resumed

# A converged state has far less weight than this on found states or other spins, so more than
# this means that a penalty is too weak.
COLLAPSED = 0.02
# Conserved quantities, such as the electron count, differ by about 1 between symmetry sectors.
_MAX_CONSTRAINT_ERROR = 0.1
# Other spins are lifted this share of the energy scale above the start, and by at least the second
# share. Stronger penalties slow the optimiser.
_SPIN_MARGIN = 0.3
_MIN_SPIN_LIFT = 0.2
# Each one doubles the penalties, so this many make them 64 times as strong.
_MAX_STRENGTHENINGS = 6
# A step that changes the cost by less than this share of the energy scale has nearly converged.
_SETTLED = 1e-4
# A stray weight w at a gap g adds about w g^2 to the variance. This allows for gaps down to a
# third of the energy scale.
_STRAY_WEIGHT_FACTOR = 10
# How far a step is taken to have lowered the variance, in units of what is left. A steeper fall
# removes the far levels first, and says little of the close ones.
_VARIANCE_FALLS = (0.1, 4)
# The estimated error of a slow descent can be this many times too large.
_ERROR_MARGIN = 10
_NOT_ORTHOGONAL = Code(
    "not-orthogonal",
    "it overlaps the states found before it by {overlap:.2g}",
    Severity.UNCONVERGED,
)
SPIN_CONTAMINATED = Code("mixed-spin", "it mixes different total spins", Severity.UNCONVERGED)
_CONSTRAINT_MISSED = Code(
    "constraint-missed", "it misses the target of a penalty by {error:.2g}", Severity.UNCONVERGED
)
_SLOW_CONVERGENCE = Code(
    "slow-convergence",
    "its energy is still falling, and may be about {error:.2g} too high",
    Severity.UNCONVERGED,
)


class Constraint(NamedTuple):
    """Asks that ``<operator>`` equal ``target``, with this weight in the cost."""

    operator: PauliSum
    target: float
    weight: float


@dataclass(frozen=True)
class SpinPenalty:
    """Lifts every other total spin by at least ``height``.

    Attributes:
        offset: ``S^2 - s(s + 1)``.
        distances: Its values on the other spins.
    """

    offset: PauliSum
    distances: tuple[float, ...]
    height: float

    @classmethod
    def of(cls, target: Target, start_energy: float) -> SpinPenalty | None:
        """The weakest penalty that should keep a start of this energy in its block."""
        space, block, _, correlation_energy = target
        if not block.other_spins or space.spin_squared is None or block.multiplicity is None:
            return None
        own = (block.multiplicity**2 - 1) / 4
        distances = tuple((other**2 - 1) / 4 - own for other, _ in block.other_spins)
        above = start_energy + correlation_energy - min(energy for _, energy in block.other_spins)
        scale = space.energy_scale
        height = max(above + _SPIN_MARGIN * scale, _MIN_SPIN_LIFT * scale)
        return cls(_shifted(space.spin_squared, own), distances, height)

    @property
    def nearest(self) -> float:
        """The distance to the nearest other spin."""
        return min(self.distances, key=abs)

    @property
    def term(self) -> Term:
        """Linear where all other spins lie on one side, which keeps the cost well conditioned."""
        if min(self.distances) * max(self.distances) > 0:
            return self.height / self.nearest, self.offset
        return self.height / self.nearest**2, Square(self.offset)

    def doubled(self) -> SpinPenalty:
        """The penalty at twice the height."""
        return replace(self, height=2 * self.height)


def spin_terms(spin: SpinPenalty | None) -> list[Term]:
    """What a spin penalty adds to a cost, if there is one."""
    return [spin.term] if spin else []


class Assessment(NamedTuple):
    """How a state stands under a `Deflation`.

    Attributes:
        cost: The energy with all penalties.
        overlaps: The squared overlap with each found state.
        found_weight: Their sum, less what noise could account for.
        wrong_spin: Roughly the weight of other spins, less what noise could account for.
        constraint_error: The largest distance of a `Constraint` from its target.
    """

    energy: Estimates
    cost: float
    overlaps: np.ndarray
    found_weight: float
    wrong_spin: float
    constraint_error: float

    @property
    def diagnostic(self) -> Diagnostic | None:
        """Why the state is not to be trusted, if a penalty has failed."""
        if self.found_weight > COLLAPSED:
            return _NOT_ORTHOGONAL(overlap=float(self.overlaps.sum()))
        if self.wrong_spin > COLLAPSED:
            return SPIN_CONTAMINATED()
        if self.constraint_error > _MAX_CONSTRAINT_ERROR:
            return _CONSTRAINT_MISSED(error=float(self.constraint_error))
        return None


@dataclass(frozen=True, eq=False)
class Deflation:
    """The found states, and the weights of the penalties on the next one.

    Attributes:
        level: The energy that found states are lifted to; it must exceed the next eigenvalue.
        betas: The weight of the squared overlap with each found state.
        projectors: Operators that stand in for the found states, so that no overlap is measured.
        has_fixed_betas: Whether the betas must stay as they are.
    """

    found: Solutions
    level: float
    betas: np.ndarray
    spin: SpinPenalty | None = None
    constraints: Sequence[Constraint] = ()
    projectors: Sequence[PauliSum] = ()
    has_fixed_betas: bool = False

    @classmethod
    def up_to(cls, found: Solutions, level: float, spin: SpinPenalty | None = None) -> Deflation:
        """Lift every found state to one level: ``beta_i = level - E_i`` (VQD, section 3)."""
        return cls(found, level, level - np.array([each.eigenvalue for each in found]), spin)

    @classmethod
    def for_start(cls, task: Task, target: Target, start: Candidate) -> Deflation:
        """Penalties just strong enough for a descent from this start."""
        energies = [start.energy, *(solution.eigenvalue for solution in target.found)]
        highest = max(energies)
        margin = target.space.energy_scale + task.strategy.extra_lift(highest - min(energies))
        return cls.up_to(target.found, highest + margin, SpinPenalty.of(target, highest))

    @property
    def states(self) -> list[State]:
        """The found states, in the form in which overlap circuits undo them."""
        return [solution.inverse or solution.state for solution in self.found]

    @property
    def energies(self) -> np.ndarray:
        """The found states' energies."""
        return np.array([solution.eigenvalue for solution in self.found])

    def overlaps(self, task: Task, state: State) -> Estimates:
        """Measure the state's squared overlap with each found one."""
        if self.projectors:
            return task.evaluator.expectations([state], self.projectors)[0].real
        return task.evaluator.overlaps(state, self.states)

    def assess(self, task: Task, state: State) -> Assessment:
        """Measure the state's energy, and how well it obeys the penalties."""
        spin = self.spin if state.program.steps else None  # a start has the right spin
        operators = [task.hamiltonian, *(constraint.operator for constraint in self.constraints)]
        measured = task.evaluator.expectations([state], operators + ([spin.offset] if spin else []))
        energy, values = measured[0, 0].real, measured.values[0].real
        overlaps, found_weight = np.zeros(0), 0.0
        if self.found:
            estimated = self.overlaps(task, state)
            overlaps = np.clip(estimated.values, 0, 1)
            found_weight = float(np.maximum(overlaps - SIGNIFICANCE * estimated.stds, 0).sum())
        errors = [value - c.target for value, c in zip(values[1:], self.constraints, strict=False)]
        cost = values[0] + self.betas @ overlaps
        cost += sum(c.weight * error**2 for c, error in zip(self.constraints, errors, strict=True))
        wrong_spin = 0.0
        if spin is not None:
            offset = max(abs(values[-1]) - SIGNIFICANCE * measured.stds[0, -1], 0)
            wrong_spin = offset / abs(spin.nearest)
            cost += spin.height * wrong_spin
        largest_error = max(map(abs, errors), default=0.0)
        return Assessment(energy, float(cost), overlaps, found_weight, wrong_spin, largest_error)

    def strengthened(self, assessment: Assessment, min_lift: float) -> Deflation | None:
        """The same with each penalty that failed doubled; None if none failed."""
        stronger = self
        if assessment.found_weight > COLLAPSED and not self.has_fixed_betas:
            highest = self.energies.max()
            level = highest + max(2 * (self.level - highest), min_lift)
            betas = np.maximum(2 * self.betas, level - self.energies)
            stronger = replace(stronger, level=level, betas=betas)
        if self.spin is not None and assessment.wrong_spin > COLLAPSED:
            stronger = replace(stronger, spin=self.spin.doubled())
        return None if stronger is self else stronger


class Step(NamedTuple):
    """A state that a method proposes, with the `Solution.record` that would go with it.

    A circuit that did not grow from the last one brings its own ``history``.
    """

    state: State
    record: Any = None
    history: History = ()


class Iterate(NamedTuple):
    """A proposed state, once it has been measured.

    Attributes:
        variance: None where the search has to do without it.
        last_gain: How much the cost changed in the step that led here; None at the start.
        error: How far the cost may still fall; 0 where the variance is unknown.
    """

    state: State
    assessment: Assessment
    variance: float | None
    last_gain: float | None
    error: float

    @classmethod
    def of(cls, task: Task, deflation: Deflation, state: State, before: Iterate | None) -> Iterate:
        """Measure a state, given the iterate before it.

        A state is at most its standard deviation above the level that has most of its weight, and
        comes near that only by a close neighbour. A closer estimate of the error extrapolates the
        last step to a variance of zero.
        """
        assessment, variance = deflation.assess(task, state), task.guiding_variance([state])
        gain = None if before is None else abs(before.assessment.cost - assessment.cost)
        error = np.sqrt(max(variance or 0, 0)) / 2
        if before is not None and state is before.state:
            error = before.error
        elif before is not None and gain is not None and before.variance and variance:
            error = min(error, gain / np.clip(before.variance / variance - 1, *_VARIANCE_FALLS))
        return cls(state, assessment, variance, gain, float(error))

    @property
    def energy(self) -> float:
        """The energy without its error."""
        return float(self.assessment.energy.values)

    def is_eigenstate(self, tolerance: float, energy_scale: float) -> bool:
        """Whether the state is known to be an eigenstate that obeys the penalties."""
        if self.variance is None or self.variance > tolerance:
            return False
        stray_weight = max(self.assessment.found_weight, self.assessment.wrong_spin)
        return stray_weight <= _STRAY_WEIGHT_FACTOR * tolerance / energy_scale**2


# A method's loop for one state. It yields its start and then each improved state, and gets each
# back, measured, as an `Iterate`. It is not resumed once that is an eigenstate. If it can do no
# more before then, it returns its last step.
Descent = Generator[Step, Iterate, Step]
Review = Callable[[Solution[Any], Deflation], Solution[Any]]


def unreviewed(solution: Solution[Any], deflation: Deflation) -> Solution[Any]:
    """The `Review` of a method that has no check of its own."""
    return solution


def deflated_attempt(
    task: Task,
    target: Target,
    start: Candidate,
    deflation: Deflation,
    descend: Callable[[Deflation], Descent],
    *,
    tolerance: float,
    review: Review = unreviewed,
    grows: bool = True,
) -> Attempt:
    """Run a method's descent until its state is an eigenstate, or it can do no more.

    A descent that settles on a found state or on another spin has no gradient that leads away. It
    is begun again with stronger penalties.

    Args:
        task: The call of the solver.
        target: The state to find.
        start: Where the descent begins.
        deflation: The penalties to begin with.
        descend: Begins a descent under given penalties.
        tolerance: The variance at which to stop.
        review: A last check of the state, made only if the search takes it.
        grows: Whether the descent grows its circuit, and so has a history worth keeping.
    """
    scale, is_probe = target.space.energy_scale, isinstance(start, Probe)
    is_resumed, tolerance = isinstance(start, Resumed), task.warm.aim(tolerance)
    is_rough = is_resumed and task.warm.rough_gain is not None
    min_lift = scale if task.system else task.energy_scale  # the next state may be a penalised one

    def conclude(step: Step, current: Iterate, deflation: Deflation, history: History) -> Solutions:
        assessment, diagnostic = current.assessment, None
        hides_error = (current.variance or 0) <= task.strategy.variance_margin * tolerance
        has_moved = current.last_gain is not None and len(step.state.point) and not is_rough
        if grows and hides_error and has_moved and current.error > _ERROR_MARGIN * task.error_aim:
            diagnostic = _SLOW_CONVERGENCE(error=current.error)
        newest = Solution(
            step.state,
            assessment.energy,
            step.record,
            diagnostic,
            cost=assessment.cost,
            history=history,
        )
        return *deflation.found, review(newest.spurious(assessment.diagnostic), deflation)

    def status_of(step: Step, current: Iterate, steps_taken: int, is_last: bool) -> Status:
        # Orbital gradients feel old angles to first order, so those are always optimised again.
        is_stale = is_resumed and not steps_taken
        aim = tolerance
        if current.last_gain is not None and current.last_gain < task.rounding:
            aim = max(aim, task.rounding * task.energy_scale)  # a penalty magnifies what is left
        is_within = current.is_eigenstate(aim, scale) and not is_stale
        is_eigenstate = is_within and current.error <= task.error_aim
        is_stalled = is_last and current.variance is not None and not is_eigenstate
        return Status(
            step.state,
            current.assessment.cost,
            finished=is_last or is_eigenstate,
            conclude=partial(conclude, step, current, deflation, history),
            variance=_deflated_variance(current, deflation.betas),
            last_gain=current.last_gain if steps_taken > 1 else None,
            start_energy=start.energy if is_probe and not steps_taken else None,
            is_cautious=is_probe and target.block.num_basis_states <= SMALL_BLOCK,
            is_probe=is_probe,
            error=current.error if is_within else None,
            is_stalled_probe=is_probe and is_stalled,
        )

    for strengthenings_left in reversed(range(_MAX_STRENGTHENINGS + 1)):
        steps = measured_steps(task, deflation, descend(deflation))
        history: History = ()
        for steps_taken, (step, current, is_last) in enumerate(steps):
            if grows:
                history = step.history or with_milestone(history, step.state, current.energy)
            is_last = is_last or (is_rough and steps_taken > 0)
            gain = np.inf if current.last_gain is None else current.last_gain
            is_settled = is_last or gain < _SETTLED * scale
            stronger = deflation.strengthened(current.assessment, min_lift)
            if is_settled and stronger and strengthenings_left:
                deflation = stronger
                break  # and begin again from the start
            status = status_of(step, current, steps_taken, is_last or target.block.dimension == 1)
            yield status
            if status.finished:
                return


def measured_steps(
    task: Task, deflation: Deflation, descent: Descent
) -> Iterator[tuple[Step, Iterate, bool]]:
    """Each step of a descent with its measurements, and whether it is the last."""
    step, current = next(descent), None
    while True:
        current = Iterate.of(task, deflation, step.state, current)
        yield step, current, False
        try:
            step = descent.send(current)
        except StopIteration as end:
            yield end.value, Iterate.of(task, deflation, end.value.state, current), True
            return


def _deflated_variance(current: Iterate, betas: np.ndarray) -> float | None:
    """The Hamiltonian's variance plus that of each overlap penalty."""
    if current.variance is None:
        return None
    overlaps = current.assessment.overlaps
    return float(current.variance + betas**2 @ (overlaps * (1 - overlaps)))


@lru_cache(maxsize=32)
def _shifted(operator: PauliSum, value: float) -> PauliSum:
    """One object for each shift, so that evaluators compile it once."""
    return operator - value
