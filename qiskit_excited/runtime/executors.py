"""What runs a job: the interface, which serves a dry run, and the noisy simulator."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from qiskit.providers import BackendV2

from qiskit_excited.core.errors import DeviceError, ExcitedStatesError
from qiskit_excited.runtime import programs
from qiskit_excited.runtime.backends import Chip, one_line
from qiskit_excited.runtime.jobs import Job
from qiskit_excited.runtime.local import LocalSession
from qiskit_excited.runtime.noise import WireNoise, noise_on
from qiskit_excited.runtime.noiseless import noiseless_tallies
from qiskit_excited.runtime.tallies import Tally


@dataclass(frozen=True, eq=False)
class Ticket:
    """A job on its way.

    Attributes:
        job: The job.
        tag: A name that no other job of any run has.
        rng: The random numbers for simulating it.
        on_sent: Is told the job's id before any waiting.
        begun_before: Whether an interrupted run may have sent it.
        earlier_id: The id that such a run recorded.
    """

    job: Job
    tag: str
    rng: np.random.Generator
    on_sent: Callable[[str], None]
    begun_before: bool
    earlier_id: str | None


class Executor:
    """Runs jobs. This base sends nothing, and answers without noise."""

    def enter(self) -> None:
        """Begin the device's ``with`` block."""

    def leave(self) -> None:
        """End the device's ``with`` block."""

    def send(self, ticket: Ticket) -> None:
        """Start a job without waiting for it."""

    def collect(self, ticket: Ticket) -> list[Tally]:
        """Wait for a job that was sent, and return its result."""
        return noiseless_tallies(ticket.job, ticket.rng)

    def cancel(self) -> None:
        """Give up the jobs that were sent and not collected."""


class SimulatedExecutor(Executor):
    """Runs jobs through Runtime's primitives, on a simulator of the qubits in use."""

    def __init__(self, backend: BackendV2, chip: Chip) -> None:
        self._backend = backend
        self._chip = chip
        self._noise: dict[tuple[int, ...], WireNoise] = {}

    def send(self, ticket: Ticket) -> None:
        """Name the job. It runs when it is collected."""
        ticket.on_sent(ticket.tag)

    def collect(self, ticket: Ticket) -> list[Tally]:
        """Simulate the job."""
        job = ticket.job
        try:
            if job.qubits not in self._noise:
                self._noise[job.qubits] = noise_on(self._backend, self._chip, job.qubits)
            session = LocalSession(self._noise[job.qubits], ticket.rng)
            handle = programs.submit(job, session, ticket.tag, chip_size=None)
            return programs.count_bits(job, programs.fetch_bits(handle), chip_size=None)
        except ExcitedStatesError:
            raise
        except Exception as error:
            raise DeviceError(
                f"Job {ticket.tag} on {self._chip.name} failed: {one_line(error)}"
            ) from error
