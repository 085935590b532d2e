"""The interface of whatever runs jobs: IBM's service, a noisy simulator or a dry run."""

from collections.abc import Callable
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
        earlier_id: The id that such a run recorded.
    """

    job: Job
    tag: str
    rng: np.random.Generator
    on_sent: Callable[[str], None]
    may_have_been_sent: bool
    earlier_id: str | None


class Executor:
    """Runs jobs. Only `collect` is required: a local executor has no queue and no session."""

    def enter(self) -> None:
        """Begin the device's ``with`` block."""

    def leave(self) -> None:
        """End the device's ``with`` block."""

    def send(self, ticket: Ticket) -> None:
        """Start a job without waiting for it."""

    def collect(self, ticket: Ticket) -> list[Tally]:
        """Wait for a job that was sent, and return its result."""
        raise NotImplementedError

    def cancel(self) -> None:
        """Cancel the jobs that were sent and not yet collected."""
