"""Keep a state out of the found ones and in its spin, by penalties that correct themselves."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import State
from qiskit_excited.core.diagnostics import Code, Diagnostic, Severity
from qiskit_excited.core.estimates import SIGNIFICANCE, Estimates
from qiskit_excited.evaluation.protocol import Square, Term
from qiskit_excited.fermions.space import Candidate
from qiskit_excited.search.driver import Attempt, Status, Target
from qiskit_excited.search.starts import RandomGuess
from qiskit_excited.search.task import (
    MAX_STRAY_WEIGHT,
    History,
    Milestone,
    Solution,
    Solutions,
    Task,
)
from qiskit_excited.search.warm_start import Resumed

MIXED_SPIN = Code("mixed-spin", "it mixes different total spins", Severity.UNCONVERGED)
_NOT_ORTHOGONAL = Code(
    "not-orthogonal",
    "it overlaps the states found before it by {overlap:.2g}",
    Severity.UNCONVERGED,
)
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
    def of(
        cls, target: Target, start_energy: float, *, margin: float = 0.3, min_lift: float = 0.2
    ) -> SpinPenalty | None:
        """The weakest penalty that should keep a start of this energy in its block.

        Other spins are lifted ``margin`` energy scales above it, and by at least ``min_lift``.
        Stronger penalties slow the optimiser.
        """
        space, block, _, correlation_energy = target
        if not block.other_spins or space.spin_squared is None or block.multiplicity is None:
            return None
        own = (block.multiplicity**2 - 1) / 4
        distances = tuple((other**2 - 1) / 4 - own for other, _ in block.other_spins)
        above = start_energy + correlation_energy - min(energy for _, energy in block.other_spins)
        height = max(above + margin * space.energy_scale, min_lift * space.energy_scale)
        return cls(_shifted(space.spin_squared, own), distances, height)

    @property
    def nearest(self) -> float:
        """The distance to the nearest other spin."""
        return min(self.distances, key=abs)

    def doubled(self) -> SpinPenalty:
        """The penalty at twice the height."""
        return replace(self, height=2 * self.height)


def spin_terms(spin: SpinPenalty | None) -> list[Term]:
    """What a spin penalty adds to a cost, if there is one.

    It is linear where all other spins lie on one side, which keeps the cost well conditioned.
    """
    if spin is None:
        return []
    if min(spin.distances) * max(spin.distances) > 0:
        return [(spin.height / spin.nearest, spin.offset)]
    return [(spin.height / spin.nearest**2, Square(spin.offset))]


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
        if self.found_weight > MAX_STRAY_WEIGHT:
            return _NOT_ORTHOGONAL(overlap=float(self.overlaps.sum()))
        if self.wrong_spin > MAX_STRAY_WEIGHT:
            return MIXED_SPIN()
        if self.constraint_error > 0.1:  # conserved quantities differ by about 1 between sectors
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
        """Penalties just strong enough for a descent from this start.

        A beta that barely exceeds its gap leaves a cost so flat that shot noise hides its minimum.
        """
        energies = [start.energy, *(solution.eigenvalue for solution in target.found)]
        highest = max(energies)
        margin = target.space.energy_scale + task.is_sampled * (highest - min(energies))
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
        overlaps, found_weight, wrong_spin = np.zeros(0), 0.0, 0.0
        if self.found:
            estimated = self.overlaps(task, state)
            overlaps = np.clip(estimated.values, 0, 1)
            found_weight = float(np.maximum(overlaps - SIGNIFICANCE * estimated.stds, 0).sum())
        errors = [value - c.target for value, c in zip(values[1:], self.constraints, strict=False)]
        cost = values[0] + self.betas @ overlaps
        cost += sum(c.weight * error**2 for c, error in zip(self.constraints, errors, strict=True))
        if spin is not None:
            offset = max(abs(values[-1]) - SIGNIFICANCE * measured.stds[0, -1], 0)
            wrong_spin = offset / abs(spin.nearest)
            cost += spin.height * wrong_spin
        largest_error = max(map(abs, errors), default=0.0)
        return Assessment(energy, float(cost), overlaps, found_weight, wrong_spin, largest_error)

    def strengthened(self, assessment: Assessment, min_lift: float) -> Deflation | None:
        """The same with each penalty that failed doubled; None if none failed."""
        stronger = self
        if assessment.found_weight > MAX_STRAY_WEIGHT and not self.has_fixed_betas:
            highest = self.energies.max()
            level = highest + max(2 * (self.level - highest), min_lift)
            betas = np.maximum(2 * self.betas, level - self.energies)
            stronger = replace(stronger, level=level, betas=betas)
        if self.spin is not None and assessment.wrong_spin > MAX_STRAY_WEIGHT:
            stronger = replace(stronger, spin=self.spin.doubled())
        return None if stronger is self else stronger


class Step(NamedTuple):
    """A state that a method proposes, with the `Solution.record` that would go with it.

    A circuit that did not grow from the last one brings its own ``history``.
    """

    state: State
    record: object = None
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
            # A steep fall removes the far levels first, and says little of the close ones.
            error = min(error, gain / np.clip(before.variance / variance - 1, 0.1, 4))
        return cls(state, assessment, variance, gain, float(error))

    def is_eigenstate(self, tolerance: float, energy_scale: float) -> bool:
        """Whether the state is known to be an eigenstate that obeys the penalties.

        A stray weight w at a gap g adds about ``w g^2`` to the variance. This allows for gaps down
        to a third of the energy scale.
        """
        if self.variance is None or self.variance > tolerance:
            return False
        stray_weight = max(self.assessment.found_weight, self.assessment.wrong_spin)
        return stray_weight <= 10 * tolerance / energy_scale**2

    def added_to(self, history: History) -> History:
        """The history up to this state, which replaces the last one if only its angles differ."""
        program = self.state.program
        if history and (history[-1].start, history[-1].steps) == (program.start, program.steps):
            history = history[:-1]
        circuit = program.num_qubits, program.start, program.steps, program.num_parameters
        return *history, Milestone(*circuit, float(self.assessment.energy.values))


# A method's loop for one state. It yields its start and then each improved state, and gets each
# back, measured, as an `Iterate`. It is not resumed once that is an eigenstate. If it can do no
# more before then, it returns its last step.
Descent = Generator[Step, Iterate, Step]
Review = Callable[[Solution, Deflation], Solution]


def deflated_attempt(
    task: Task,
    target: Target,
    start: Candidate,
    deflation: Deflation,
    descend: Callable[[Deflation], Descent],
    *,
    tolerance: float,
    review: Review | None = None,
    grows: bool = True,
    settled_gain: float = 1e-4,
    max_doublings: int = 6,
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
        settled_gain: A step that gains less than this share of the energy scale has settled.
        max_doublings: How often the penalties may be doubled.
    """
    scale, is_random = target.space.energy_scale, isinstance(start, RandomGuess)
    is_resumed, tolerance = isinstance(start, Resumed), task.warm.aim(tolerance)
    is_rough = is_resumed and task.warm.rough_gain is not None
    min_lift = scale if task.system else task.energy_scale  # the next state may be a penalised one

    def conclude(step: Step, current: Iterate, deflation: Deflation, history: History) -> Solutions:
        seen = current.assessment
        newest = Solution(step.state, seen.energy, step.record, cost=seen.cost, history=history)
        hides_error = (current.variance or 0) <= task.variance_margin * tolerance
        has_moved = current.last_gain is not None and len(step.state.point) and not is_rough
        # The estimated error of a slow descent can be ten times too large.
        if grows and hides_error and has_moved and current.error > 10 * task.error_aim:
            newest = newest.flagged(_SLOW_CONVERGENCE(error=current.error))
        newest = newest.spurious(seen.diagnostic)
        return *deflation.found, review(newest, deflation) if review else newest

    def status_of(step: Step, current: Iterate, steps_taken: int, is_last: bool) -> Status:
        aim, variance, overlaps = tolerance, current.variance, current.assessment.overlaps
        if current.last_gain is not None and current.last_gain < task.rounding:
            aim = max(aim, task.rounding * task.energy_scale)  # a penalty magnifies what is left
        # Orbital gradients feel old angles to first order, so those are always optimised again.
        is_within = current.is_eigenstate(aim, scale) and not (is_resumed and not steps_taken)
        is_eigenstate = is_within and current.error <= task.error_aim
        if variance is not None:  # each overlap penalty has a variance of its own
            variance += float(deflation.betas**2 @ (overlaps * (1 - overlaps)))
        return Status(
            step.state,
            current.assessment.cost,
            finished=is_last or is_eigenstate,
            conclude=partial(conclude, step, current, deflation, history),
            variance=variance,
            last_gain=current.last_gain if steps_taken > 1 else None,
            start_energy=start.energy if is_random and not steps_taken else None,
            is_cautious=is_random,
            is_random=is_random,
            is_stalled=is_random and is_last and variance is not None and not is_eigenstate,
            error=current.error if is_within else None,
        )

    for doublings_left in reversed(range(max_doublings + 1)):
        steps = measured_steps(task, deflation, descend(deflation))
        history: History = ()
        for steps_taken, (step, current, has_ended) in enumerate(steps):
            if grows:
                history = step.history or current.added_to(history)
            is_last = has_ended or (is_rough and steps_taken > 0)
            gain = np.inf if current.last_gain is None else current.last_gain
            stronger = deflation.strengthened(current.assessment, min_lift)
            if stronger and doublings_left and (is_last or gain < settled_gain * scale):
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


@lru_cache(maxsize=32)
def _shifted(operator: PauliSum, value: float) -> PauliSum:
    """One object for each shift, so that evaluators compile it once."""
    return operator - value
