"""Run jobs on this computer: with a backend's noise, or without any for a dry run."""

from dataclasses import replace

import numpy as np
from qiskit.providers import BackendV2
from qiskit.quantum_info import Statevector

from qiskit_excited.core.bits import gather_bits
from qiskit_excited.core.errors import DeviceError, ExcitedStatesError, ProblemTooLargeError
from qiskit_excited.runtime.batching import Job
from qiskit_excited.runtime.compilation.chip import Chip
from qiskit_excited.runtime.compilation.compiler import Compiled
from qiskit_excited.runtime.executor import Executor, Ticket
from qiskit_excited.runtime.fake import local
from qiskit_excited.runtime.fake.lucj_noise import lucj_noise
from qiskit_excited.runtime.fake.noise import WireNoise, noise_on
from qiskit_excited.runtime.jobs.tallies import Tally
from qiskit_excited.runtime.options import DeviceOptions
from qiskit_excited.runtime.service import programs
from qiskit_excited.runtime.service.failures import one_line
from qiskit_excited.sampling.shots import noiseless_shots, noisy_shots

# The rows are the bras of the +1 and -1 eigenstates.
_TO_Z_BASIS = {
    "X": np.array([[1, 1], [1, -1]]) / np.sqrt(2),
    "Y": np.array([[1, -1j], [1, 1j]]) / np.sqrt(2),
}


class SimulatedExecutor(Executor):
    """Runs the programs that a real chip would get, on a simulator of the qubits in use."""

    def __init__(self, backend: BackendV2, chip: Chip, options: DeviceOptions) -> None:
        super().__init__(options.mode)
        self._backend, self._chip = backend, chip
        self._destination = programs.Destination(chip, options.dynamical_decoupling, False)
        self._noise: dict[tuple[int, ...], WireNoise] = {}

    def send(self, ticket: Ticket) -> None:
        """Report the job's tag as its id. The job runs when it is collected."""
        ticket.job.check_runs_on(self._chip)
        ticket.on_sent(ticket.tag)

    def collect(self, ticket: Ticket) -> list[Tally]:
        """Simulate the job."""
        try:
            return [t for part in _in_parts(ticket.job) for t in self._simulate(part, ticket.rng)]
        except ExcitedStatesError:
            raise
        except Exception as error:
            cause = one_line(error)
            raise DeviceError(f"Job {ticket.tag} on {self._chip.name} failed: {cause}") from error

    def _simulate(self, job: Job, rng: np.random.Generator) -> list[Tally]:
        compiled, chip, width = job.settings[0].compiled, self._chip, len(job.qubits)
        # An LUCJ circuit's exact noisy state takes under a second for four orbitals with their
        # ancilla, and over ten seconds with a fifth orbital.
        if (lucj := compiled.lucj) is not None and width > 9:
            if not chip.is_simulator:
                noise = lucj_noise(lucj, compiled, chip, self._destination.decouples)
                return [_lucj_tally(compiled, noisy_shots(lucj, noise, job.shots, rng))]
            if self._backend.options.noise_model is None:
                return [_lucj_tally(compiled, noiseless_shots(lucj, job.shots, rng))]
        work = job.shots * compiled.circuit.size() * 2**width  # of running it shot by shot
        if width > local.MAX_EXACT_QUBITS and work > 10**13 and not chip.is_simulator:
            raise ProblemTooLargeError(
                f"Simulating {job.shots:,} noisy shots of {width} qubits would take hours. Use "
                "fewer qubits or shots, or make a dry run to see the cost."
            )
        if job.qubits not in self._noise:
            self._noise[job.qubits] = noise_on(self._backend, chip, job.qubits)
        shares_twirls = job.request.is_planned and not chip.is_simulator
        simulator = local.LocalSimulator(self._noise[job.qubits], rng, shares_twirls)
        return programs.count_bits(job, programs.submit(job, self._destination, simulator.run))


class DryRunExecutor(Executor):
    """Sends nothing, and answers from the exact states."""

    def collect(self, ticket: Ticket) -> list[Tally]:
        """Simulate the job with shot noise only."""
        return [t for part in _in_parts(ticket.job) for t in _noiseless_tallies(part, ticket.rng)]


def _noiseless_tallies(job: Job, rng: np.random.Generator, max_qubits: int = 24) -> list[Tally]:
    """Draw the job's shots from state vectors, which at ``max_qubits`` take 270 MB."""
    compiled = job.settings[0].compiled
    if compiled.lucj is not None:
        # A dry run is for counting, so it spends at most about a second on the exact state.
        shots = noiseless_shots(compiled.lucj, job.shots, rng, max_work=10**9, warn=False)
        return [_lucj_tally(compiled, shots)]
    if len(job.qubits) > max_qubits:
        raise ProblemTooLargeError(
            f"A dry run simulates at most {max_qubits} qubits, not {len(job.qubits)}."
        )
    tallies = []
    # The errors of a planned request come from the scatter of its randomisations.
    rows = job.randomizations if job.request.is_planned else 1
    prepared, state = None, np.empty(0)
    for setting in job.settings:
        # The bases of one point follow each other, and share its state.
        if prepared != (point := (setting.compiled, setting.angles.tobytes())):
            prepared, state = point, Statevector(setting.bound()).data
        rotated = state
        for wire, letter in enumerate(reversed(setting.basis)):
            if letter in _TO_Z_BASIS:
                rotated = _TO_Z_BASIS[letter] @ rotated.reshape(-1, 2, 2**wire)
        probabilities = np.abs(rotated.ravel()) ** 2
        probabilities /= probabilities.sum()
        for _ in job.request.noise_factors:
            histograms = rng.multinomial(job.shots_per_circuit // rows, probabilities, rows)
            tallies.append(Tally.of_histograms(histograms))
    if job.request.calibrates:
        tallies.append(Tally.of_histograms(np.array([[job.shots_per_circuit]])))
    return tallies


def _in_parts(job: Job) -> list[Job]:
    """A job for each circuit if one is an LUCJ circuit, since that has its own qubits and model."""
    if all(setting.compiled.lucj is None for setting in job.settings):
        return [job]
    return [replace(job, indices=range(index, index + 1)) for index in job.indices]


def _lucj_tally(compiled: Compiled, shots: np.ndarray) -> Tally:
    """Count shots in which bit i is the abstract circuit's qubit i."""
    on_wires = gather_bits(shots, np.argsort(compiled.final_wires).tolist())
    outcomes, counts = np.unique(on_wires, return_counts=True)
    return Tally(outcomes, counts[None])
