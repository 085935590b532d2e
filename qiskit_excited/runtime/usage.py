"""What a run has cost."""

from dataclasses import dataclass

from qiskit_excited.runtime.jobs.batching import Job

# A rough allowance for the time that the service takes to load a job.
_SECONDS_PER_JOB = 2.0


@dataclass(frozen=True)
class Usage:
    """The cost of a run so far, replayed jobs included.

    Attributes:
        backend: The backend's name.
        physical_qubits: The physical qubit on which each qubit of a circuit starts.
        two_qubit_depth: The most layers of two-qubit gates in a circuit, before folding.
        jobs: The number of jobs.
        circuits: One for each point, basis and noise factor, and each calibration circuit.
        shots: The shots of all circuits.
        device_seconds: An estimate of the time on the device, without queueing.
        jobs_replayed: The jobs whose results came from the journal.
    """

    backend: str
    physical_qubits: tuple[int, ...] = ()
    two_qubit_depth: int = 0
    jobs: int = 0
    circuits: int = 0
    shots: int = 0
    device_seconds: float = 0.0
    jobs_replayed: int = 0


def add_job(usage: Usage, job: Job, repetition_delay: float, replayed: bool) -> Usage:
    """Return the usage with one more job."""
    circuits = [setting.compiled for setting in job.settings]
    busy = sum(circuit.seconds for circuit in circuits) * sum(job.request.noise_factors)
    seconds = _SECONDS_PER_JOB + job.shots_per_circuit * busy + job.shots * repetition_delay
    return Usage(
        backend=usage.backend,
        physical_qubits=max(usage.physical_qubits, job.qubits, key=len),
        two_qubit_depth=max(usage.two_qubit_depth, *(c.two_qubit_depth for c in circuits)),
        jobs=usage.jobs + 1,
        circuits=usage.circuits + job.circuits,
        shots=usage.shots + job.shots,
        device_seconds=usage.device_seconds + seconds,
        jobs_replayed=usage.jobs_replayed + replayed,
    )
