"""An attempt at one state by deflation: the part that the one-at-a-time methods share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from qiskit_excited.fermions.space import Block, Candidate, SearchSpace
from qiskit_excited.solvers.deflation import Deflation, SpinPenalty, doubt_about
from qiskit_excited.solvers.run import Run, Solution
from qiskit_excited.solvers.search import SMALL_BLOCK, optimistic
from qiskit_excited.solvers.starts import Probe, bare_state, untried_bound

_MAX_STRENGTHENINGS = 6


class DeflatedAttempt(ABC):
    """Implements `Attempt`. A method gives `_step`."""

    def __init__(
        self, run: Run, space: SearchSpace, block: Block, start: Candidate, deflation: Deflation
    ) -> None:
        self.run, self.space, self.block, self.deflation = run, space, block, deflation
        self.start = start
        self.is_probe = isinstance(start, Probe)
        self._strengthenings = 0
        self._begin()

    @property
    def value(self) -> float:
        """The cost so far."""
        return self.assessment.cost

    @property
    def bound(self) -> float:
        """An optimistic guess of the final energy."""
        if self.finished:
            return self.value
        if self.is_probe and not self.steps_taken:
            return untried_bound(self.run, self.space, self.start.energy)
        return self._bound

    @property
    def is_eigenstate(self) -> bool:
        """Whether the state is, beyond doubt, an eigenstate that keeps its constraints."""
        strays = max(self.assessment.inside, self.assessment.wrong_spin)
        limit = self._target_variance()
        if self.variance is None or self.run.evaluator.sampled:
            return False
        return self.variance <= limit and strays <= 10 * limit / self.space.energy_scale**2

    @property
    def is_stalled_probe(self) -> bool:
        """Whether this is a probe that has finished, and is known to be no eigenstate."""
        can_tell = self.variance is not None and not self.run.evaluator.sampled
        return self.is_probe and self.finished and can_tell and not self.is_eigenstate

    def advance(self) -> None:
        """Take a step of the method, and strengthen the penalties if it ended by breaking them."""
        before = self.value
        is_exhausted = self._step()
        self.steps_taken += 1
        self._assess(before)
        self.finished = is_exhausted or self.is_eigenstate
        is_settled = is_exhausted or abs(before - self.value) < 1e-4 * self.space.energy_scale
        if (
            is_settled
            and self._strengthenings < _MAX_STRENGTHENINGS
            and self.deflation.strengthen(self.assessment, self.space.energy_scale)
        ):
            self._strengthenings += 1
            self._begin()  # it has settled on a wrong eigenstate, where no slope leads away

    def solutions(self) -> list[Solution]:
        """The block's found states and this one."""
        doubt = doubt_about(self.assessment)
        newest = Solution(self.state, self.assessment.energy, doubt, details=self._details())
        return [*self.deflation.found, newest]

    @abstractmethod
    def _step(self) -> bool:
        """Improve ``self.state``. True if the method can do no more."""

    def _details(self) -> dict[str, Any]:
        return {}

    def _target_variance(self) -> float:
        return self.run.tolerance

    def _begin(self) -> None:
        self.state = bare_state(self.space, self.start)
        self.steps_taken = 0
        self._assess(None)
        self.finished = self.block.dimension == 1 or self.is_eigenstate

    def _assess(self, before: float | None) -> None:
        evaluator = self.run.evaluator
        self.assessment = self.deflation.assess(self.state)
        measured = evaluator.variances(
            [self.state], self.run.hamiltonian, if_free=evaluator.sampled
        )
        self.variance = None if measured is None else float(measured.values[0])
        self.last_gain = None if before is None else abs(before - self.value)
        overlaps, variance = self.assessment.overlaps, self.variance
        if variance is not None:
            variance += self.deflation.betas**2 @ (overlaps * (1 - overlaps))
        wary = self.is_probe and self.block.num_basis_states <= SMALL_BLOCK
        gain = self.last_gain if self.steps_taken > 1 else None
        self._bound = optimistic(
            self.run, self.value, variance, gain, self.space.energy_scale, wary=wary
        )


def block_deflation(
    run: Run, space: SearchSpace, block: Block, start: Candidate, found: Sequence[Solution]
) -> Deflation:
    """Penalties just strong enough for a descent from this start."""
    highest = max([start.energy, *(float(solution.energy.values) for solution in found)])
    deflation = Deflation.up_to(run, found, highest + space.energy_scale)
    deflation.spin = SpinPenalty.of(space, block, highest + run.largest_gain)
    return deflation
