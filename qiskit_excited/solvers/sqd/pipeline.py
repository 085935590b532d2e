"""From samples to states, and the same again from uninformed samples."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from qiskit_excited.solvers.sqd.growth import Goal, grown, judged_without_growth
from qiskit_excited.solvers.sqd.recovery import Batches, recovered
from qiskit_excited.solvers.sqd.samples import Samples
from qiskit_excited.solvers.sqd.screening import Screened
from qiskit_excited.solvers.sqd.stage import Stage
from qiskit_excited.solvers.sqd.subspaces.protocol import filled_up
from qiskit_excited.solvers.sqd.subspaces.roots import Wanted

# More uninformed shots than this add no string that a batch would draw.
_MAX_CONTROL_SHOTS = 1_000_000
# Up to this many basis states, the samples must beat the best of so many controls.
_SMALL_DIMENSION, _SMALL_TRIES = 10_000, 5


@dataclass
class Trace:
    """How far one set of samples has come. It keeps the best states if the run is interrupted.

    Attributes:
        sampled: The best subspace of the samples alone.
        latest: The best subspace of all.
        report: Called with each new one.
    """

    sampled: Stage | None = None
    latest: Stage | None = None
    report: Callable[[Stage], None] = field(default=lambda _: None)

    def follow(self, stages: Iterator[Stage], *, is_sampled: bool = False) -> None:
        """Note each stage as it comes."""
        for stage in stages:
            self.latest = stage
            if is_sampled:
                self.sampled = stage
            self.report(stage)


@dataclass(frozen=True)
class Pipeline:
    """Recovery, and then growth if that is asked for.

    Attributes:
        goal: Where growth ends, and how far the final roots are converged.
        prefix: Put before the name of each stage.
    """

    wanted: Wanted
    screened: Screened
    batches: Batches
    goal: Goal
    grows: bool
    prefix: str = ""

    def run(self, samples: Samples, rng: np.random.Generator, trace: Trace) -> None:
        """Find the states."""
        trace.follow(self._recovered(samples, rng), is_sampled=True)
        self.finish(cast(Stage, trace.sampled), trace)

    def finish(self, start: Stage, trace: Trace) -> None:
        """Go on from a subspace: grow it, or only say what it lacks."""
        seeds = self.wanted.space.split(self.screened.seeds)
        lists = list(zip(start.strings, seeds, self.goal.sizes, strict=True))
        if self.grows:
            strings = tuple(filled_up(*each) for each in lists)
            activity = f"{self.prefix}Growing the subspace"
            trace.follow(grown(self.wanted, strings, start.roots, self.goal, activity))
        elif self.goal.is_judged:
            seeded = tuple(np.union1d(own, more) for own, more, _ in lists)
            trace.follow(judged_without_growth(self.wanted, start, seeded, self.goal))

    def control(self, samples: Samples, trace: Trace, rng: np.random.Generator) -> Trace:
        """The same work at the same sizes, on as many bit strings drawn uniformly at random.

        Small subspaces differ much by chance, so there the control gets several tries.
        """
        space = self.wanted.space
        sampled, latest = cast(Stage, trace.sampled), cast(Stage, trace.latest)
        shots = min(samples.shots or len(samples.counts), _MAX_CONTROL_SHOTS)
        goal = Goal(latest.sizes, 0.0, self.goal.residual, is_judged=False)
        batches = self.batches._replace(sizes=sampled.sizes)
        same = replace(self, batches=batches, goal=goal, prefix="Control: ")
        tries: list[Stage] = []
        for _ in range(_SMALL_TRIES if space.dimension(sampled.sizes) <= _SMALL_DIMENSION else 1):
            uniform = rng.integers(
                2**space.num_bits - 1, size=shots, dtype=np.uint64, endpoint=True
            )
            last = list(same._recovered(Samples.of(uniform), rng))[-1]
            tries.append(last)
            if last.quality <= sampled.quality or last.sizes == space.totals:
                break
        best = min(tries, key=lambda stage: stage.quality)
        same.finish(best, control := Trace(best, best))
        return control

    def _recovered(self, samples: Samples, rng: np.random.Generator) -> Iterator[Stage]:
        activity = f"{self.prefix}Diagonalising among the samples"
        return recovered(
            self.wanted, samples, self.screened.references, self.batches, rng, activity
        )
