"""Run jobs on a local simulation of a backend and its noise."""

from functools import partial

import numpy as np
from qiskit.providers import BackendV2

from qiskit_excited.core.errors import DeviceError, ExcitedStatesError, ProblemTooLargeError
from qiskit_excited.runtime.compilation.chip import Chip
from qiskit_excited.runtime.fake.local import LocalJob, runs_shot_by_shot
from qiskit_excited.runtime.fake.lucj_jobs import in_parts, lucj_tally
from qiskit_excited.runtime.fake.lucj_noise import lucj_noise
from qiskit_excited.runtime.fake.noise import WireNoise, noise_on
from qiskit_excited.runtime.jobs.batching import Job
from qiskit_excited.runtime.jobs.executor import Executor, Ticket
from qiskit_excited.runtime.jobs.tallies import Tally
from qiskit_excited.runtime.messages import one_line
from qiskit_excited.runtime.options import Mode
from qiskit_excited.runtime.service import programs
from qiskit_excited.runtime.service.templates import Destination
from qiskit_excited.sampling.shots import noiseless_shots, noisy_shots

# An LUCJ circuit's exact noisy state takes under a second up to this many wires, which is four
# orbitals with their ancilla, and over ten seconds with a fifth orbital.
_MAX_EXACT_LUCJ_WIRES = 9
# Shots times gates times amplitudes, for circuits that run shot by shot. This takes hours.
_MAX_TRAJECTORY_WORK = 10**13


class SimulatedExecutor(Executor):
    """Runs the programs that a real chip would get, on a simulator of the qubits in use."""

    def __init__(self, backend: BackendV2, chip: Chip, mode: Mode | None, decouples: bool) -> None:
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
        try:
            return [t for part in in_parts(ticket.job) for t in self._simulate(part, ticket.rng)]
        except ExcitedStatesError:
            raise
        except Exception as error:
            raise DeviceError(
                f"Job {ticket.tag} on {self._chip.name} failed: {one_line(error)}"
            ) from error

    def _simulate(self, job: Job, rng: np.random.Generator) -> list[Tally]:
        compiled = job.settings[0].compiled
        if (lucj := compiled.lucj) is not None and len(job.qubits) > _MAX_EXACT_LUCJ_WIRES:
            if not self._chip.is_simulator:
                noise = lucj_noise(lucj, compiled, self._chip, self._destination.decouples)
                return [lucj_tally(compiled, noisy_shots(lucj, noise, job.shots, rng))]
            if self._backend.options.noise_model is None:
                return [lucj_tally(compiled, noiseless_shots(lucj, job.shots, rng))]
        width = len(job.qubits)
        work = job.shots * compiled.circuit.size() * 2**width if runs_shot_by_shot(width) else 0
        if work > _MAX_TRAJECTORY_WORK and not self._chip.is_simulator:
            raise ProblemTooLargeError(
                f"Simulating {job.shots:,} noisy shots of {width} qubits would take hours. Use "
                "fewer qubits or shots, or make a dry run to see the cost."
            )
        if job.qubits not in self._noise:
            self._noise[job.qubits] = noise_on(self._backend, self._chip, job.qubits)
        run = partial(
            LocalJob,
            noise=self._noise[job.qubits],
            rng=rng,
            shares_twirls=job.request.is_planned and not self._chip.is_simulator,
        )
        handle = programs.submit(job, self._destination, run)
        return programs.count_bits(job, handle.result())
