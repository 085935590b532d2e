"""Run jobs on a local simulation of a backend and its noise."""

from functools import partial

from qiskit.providers import BackendV2

from qiskit_excited.core.errors import DeviceError, ExcitedStatesError
from qiskit_excited.runtime.compilation.chip import Chip
from qiskit_excited.runtime.fake.local import LocalJob
from qiskit_excited.runtime.fake.noise import WireNoise, noise_on
from qiskit_excited.runtime.jobs.executor import Executor, Ticket
from qiskit_excited.runtime.jobs.tallies import Tally
from qiskit_excited.runtime.messages import one_line
from qiskit_excited.runtime.options import Mode
from qiskit_excited.runtime.service import programs
from qiskit_excited.runtime.service.templates import Destination


class SimulatedExecutor(Executor):
    """Runs the programs that a real chip would get, on a simulator of the qubits in use."""

    def __init__(self, backend: BackendV2, chip: Chip, mode: Mode, decouples: bool) -> None:
        super().__init__(mode)
        self._backend, self._chip = backend, chip
        self._destination = Destination(self._chip, decouples, is_whole_chip=False)
        self._noise: dict[tuple[int, ...], WireNoise] = {}

    def send(self, ticket: Ticket) -> None:
        """Report the job's tag as its id. The job runs when it is collected."""
        ticket.job.check_runs_on(self._chip)
        ticket.on_sent(ticket.tag)

    def collect(self, ticket: Ticket) -> list[Tally]:
        """Simulate the job."""
        job = ticket.job
        try:
            if job.qubits not in self._noise:
                self._noise[job.qubits] = noise_on(self._backend, self._chip, job.qubits)
            run = partial(
                LocalJob,
                noise=self._noise[job.qubits],
                rng=ticket.rng,
                shares_twirls=job.request.is_planned and not self._chip.is_simulator,
            )
            handle = programs.submit(job, self._destination, run)
            return programs.count_bits(job, programs.fetch_bits(handle))
        except ExcitedStatesError:
            raise
        except Exception as error:
            raise DeviceError(
                f"Job {ticket.tag} on {self._chip.name} failed: {one_line(error)}"
            ) from error
