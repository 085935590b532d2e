"""The interface of whatever runs jobs: IBM's service, a noisy simulator or a dry run."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qiskit_excited.runtime.batching import Job
from qiskit_excited.runtime.options import Mode
from qiskit_excited.runtime.records import Entry
from qiskit_excited.sampling.counts import Tally


@dataclass(eq=False)
class Ticket:
    """A job, with what is needed to send it and to find it again.

    Attributes:
        position: Its index among the jobs of the run.
        tag: A name that no other job of any run has.
        seconds: The estimate of its device time.
        rng: The random generator for simulating it.
        recorded: What the journal held of it when the run began.
        on_sent: Called with the job's id, before its result is awaited.
        time_limit: The seconds after which the service is to cancel it.
        seconds_left: Those that the whole run has left, to which a new session is limited.
    """

    job: Job
    position: int
    tag: str
    seconds: float
    rng: np.random.Generator
    recorded: Entry | None
    on_sent: Callable[[str], None]
    time_limit: float = np.inf
    seconds_left: float = np.inf

    @property
    def earlier_ids(self) -> list[str]:
        """The ids under which an earlier run sent it, of which the last counts."""
        return [] if self.recorded is None else self.recorded.ids


class Executor:
    """Runs jobs. Only `collect` is required: a local executor has no queue and no bill.

    Attributes:
        is_entered: Whether the device's ``with`` block is open, whose end can close a session.
    """

    def __init__(self, mode: Mode | None) -> None:
        self._mode = mode
        self.is_entered = self._is_training = False

    @property
    def mode(self) -> Mode:
        """That of the next job. In a session the time between jobs is billed too."""
        if not self.is_entered:
            return "job"
        return self._mode or ("session" if self._is_training else "job")

    @property
    def billed_seconds(self) -> float | None:
        """What the service has billed for the jobs of this executor, if it has said."""
        return None

    def allowance_seconds(self) -> float:
        """The device time that the account has left; infinite if nothing limits it."""
        return np.inf

    def set_training(self, is_training: bool) -> None:
        """Say whether rounds now follow each other closely, which alone makes a session pay."""
        self._is_training = is_training

    def send(self, ticket: Ticket) -> None:
        """Start a job without waiting for it."""

    def collect(self, ticket: Ticket) -> list[Tally]:
        """Wait for a job that was sent, and return its result."""
        raise NotImplementedError

    def cancel(self) -> None:
        """Cancel the jobs that were sent and not yet collected."""

    def pause(self) -> None:
        """Say that a round has ended, and that this computer works until the next."""

    def leave(self) -> None:
        """End the device's ``with`` block."""
        self.is_entered = False
