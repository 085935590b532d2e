"""What a run may still spend: its own caps on shots and minutes, and the account's allowance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from qiskit_excited.core.errors import ShotBudgetError
from qiskit_excited.core.units import minutes_text
from qiskit_excited.runtime.usage import Cost

# A job that reaches its time limit is cancelled, and its shots are lost. So a plan that is to fill
# the time left aims at this share of it.
_PLANNED_SHARE = 0.92
# Where the bill is above the estimate, this many seconds of that are put down to loading a job. The
# rest is taken to grow with the shots.
_LOADING_SECONDS = 10.0


@dataclass(frozen=True)
class Budget:
    """The caps of a run, and what it has used of them.

    Attributes:
        allowance: The seconds that the account has left, if that is limited.
    """

    max_shots: int | None
    max_minutes: float | None
    shots: int
    cost: Cost
    allowance: float | None = None

    @property
    def seconds_left(self) -> float | None:
        """Under ``max_minutes``, going by the estimate or the bill, whichever is higher."""
        if self.max_minutes is None:
            return None
        return 60 * self.max_minutes - max(self.cost.seconds, self.cost.billed_seconds or 0)

    def check(self, shots: int, seconds: float) -> None:
        """Raise a `ShotBudgetError` if a measurement of this size would exceed a cap."""
        if self.max_shots is not None and self.shots + shots > self.max_shots:
            raise ShotBudgetError(
                f"The next measurement needs {shots:,} shots, but only "
                f"{self.max_shots - self.shots:,} of max_shots={self.max_shots:,} are left."
            )
        if (left := self.seconds_left) is not None and seconds > left:
            raise ShotBudgetError(
                f"The next measurement needs about {minutes_text(seconds)}, but only "
                f"{minutes_text(max(left, 0))} of max_minutes={self.max_minutes:g} are left."
            )

    def time_limits(self, seconds: Sequence[float], reserved: float) -> list[int | None]:
        """A limit for each of several jobs of these lengths, such that together they keep the cap.

        ``reserved`` seconds go to something else.
        """
        if (left := self.seconds_left) is None:
            return [None] * len(seconds)
        return [max(1, int((left - reserved) * each / sum(seconds))) for each in seconds]

    def affordable_shots(self, seconds_per_shot: float, overhead: float) -> float:
        """How many more shots fit, beside ``overhead`` seconds; infinite if nothing limits them.

        Raises:
            ShotBudgetError: Not even one does.
        """
        self.check(1, overhead)
        check_allowance(overhead, self.allowance)
        seconds = min(
            (s for s in (self.seconds_left, self.allowance) if s is not None), default=None
        )
        shots = math.inf if self.max_shots is None else self.max_shots - self.shots
        if seconds is None:
            return shots
        excess = max((self.cost.billed_seconds or 0) - self.cost.seconds, 0)
        loading = min(excess, _LOADING_SECONDS)
        if excess > loading and self.cost.seconds:
            seconds_per_shot *= 1 + (excess - loading) / self.cost.seconds
        return min(shots, (_PLANNED_SHARE * seconds - overhead - loading) / seconds_per_shot)


def check_allowance(seconds: float, allowance: float | None) -> None:
    """Raise a `ShotBudgetError` if the account has less time left. The job would only wait."""
    if allowance is not None and seconds > allowance:
        raise ShotBudgetError(
            f"The next measurement needs about {minutes_text(seconds)}, but the account's "
            f"allowance has only {minutes_text(allowance)} left."
        )
