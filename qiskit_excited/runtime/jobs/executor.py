"""The interface of whatever runs jobs: IBM's service, a noisy simulator or a dry run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from qiskit_excited.runtime.jobs.batching import Job
from qiskit_excited.runtime.jobs.tallies import Tally


@dataclass(frozen=True, eq=False)
class Ticket:
    """A job, with what is needed to send it and to find it again.

    Attributes:
        job: The job.
        tag: A name that no other job of any run has.
        rng: The random generator for simulating it.
        on_sent: Called with the job's id, before its result is awaited.
        may_have_been_sent: Whether an interrupted run may have sent it.
        earlier_ids: The ids that such a run recorded, of which the last counts.
        seconds: The estimate of its device time.
        time_limit: The seconds after which the service is to cancel it.
        seconds_left: Those that the whole run has left, to which a new session is limited.
    """

    job: Job
    tag: str
    rng: np.random.Generator
    on_sent: Callable[[str], None]
    may_have_been_sent: bool
    earlier_ids: Sequence[str]
    seconds: float = 0.0
    time_limit: int | None = None
    seconds_left: float | None = None


class Executor:
    """Runs jobs. Only `collect` is required: a local executor has no queue and no bill."""

    def __init__(self, mode: str | None) -> None:
        self._mode = mode
        self._is_entered = self._is_training = False

    @property
    def is_in_session(self) -> bool:
        """Whether the time between jobs is billed, or would be on a real chip."""
        return self._mode_in_force == "session"

    @property
    def _mode_in_force(self) -> str:
        # Outside the device's ``with`` block nothing would close a session.
        if not self._is_entered:
            return "job"
        return self._mode or ("session" if self._is_training else "job")

    @property
    def billed_seconds(self) -> float | None:
        """What the service has billed for the jobs of this executor, if it has said."""
        return None

    def allowance_seconds(self) -> float | None:
        """The device time that the account has left; None if nothing limits it."""
        return None

    def enter(self) -> None:
        """Begin the device's ``with`` block."""
        self._is_entered = True

    def leave(self) -> None:
        """End the device's ``with`` block."""
        self._is_entered = False

    def set_training(self, is_training: bool) -> None:
        """Say whether rounds now follow each other closely, which alone makes a session pay."""
        self._is_training = is_training

    def pause(self) -> None:
        """Say that a round has ended, and that this computer works until the next."""

    def send(self, ticket: Ticket) -> None:
        """Start a job without waiting for it."""

    def collect(self, ticket: Ticket) -> list[Tally]:
        """Wait for a job that was sent, and return its result."""
        raise NotImplementedError

    def cancel(self) -> None:
        """Cancel the jobs that were sent and not yet collected."""
