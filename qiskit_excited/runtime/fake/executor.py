"""Run jobs on a local simulation of a backend and its noise."""

from qiskit.providers import BackendV2

from qiskit_excited.core.errors import DeviceError, ExcitedStatesError
from qiskit_excited.runtime.compilation.chip import Chip
from qiskit_excited.runtime.fake.local import LocalSession
from qiskit_excited.runtime.fake.noise import WireNoise, noise_on
from qiskit_excited.runtime.jobs.executor import Executor, Ticket
from qiskit_excited.runtime.jobs.tallies import Tally
from qiskit_excited.runtime.messages import one_line
from qiskit_excited.runtime.service import programs


class SimulatedExecutor(Executor):
    """Runs jobs through Runtime's primitives, on a simulator of the qubits in use."""

    def __init__(self, backend: BackendV2, chip: Chip) -> None:
        self._backend = backend
        self._chip = chip
        self._noise: dict[tuple[int, ...], WireNoise] = {}

    def send(self, ticket: Ticket) -> None:
        """Report the job's tag as its id. The job runs when it is collected."""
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
