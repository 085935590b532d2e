"""What a run has cost."""

from dataclasses import dataclass, replace

from qiskit_excited.core.units import minutes_text
from qiskit_excited.runtime.jobs.batching import Job

# A rough allowance for the time that the service takes to load a job.
SECONDS_PER_JOB = 2.0
# A rough allowance for a session's time from one job's end to the next one's start: noticing the
# end, fetching the result, and building and sending the next job.
SESSION_SECONDS_PER_ROUND = 5.0
# What IBM's free plan gives in a month.
FREE_PLAN_SECONDS = 600
# Noise leads a run along other steps than a dry run takes. These are the shares of a dry run's
# time, after its first round, between which a noisy run's usually lies.
_ADAPTIVE_RANGE = (0.5, 2.0)
# A planned run's second round grows with the noise that its first one finds.
_PLANNED_RANGE = (0.9, 2.5)


@dataclass(frozen=True)
class Usage:
    """The jobs of a run so far, replayed jobs included.

    Attributes:
        backend: The backend's name.
        physical_qubits: The physical qubit on which each qubit of a circuit starts.
        two_qubit_depth: The most layers of two-qubit gates in a circuit, before folding.
        jobs: The number of jobs.
        circuits: One for each point, basis and noise factor, and each calibration circuit.
        shots: The shots of all circuits.
        device_seconds: An estimate of the jobs' time on the device, without queueing.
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


@dataclass(frozen=True)
class Cost:
    """The device time of a run so far, replayed jobs included. It prints as a sentence.

    Attributes:
        seconds: Our estimate: that of the jobs, and in a session the time between them.
        seconds_range: After a dry run, the least and the most to expect of the real one. They
            differ where later jobs depend on the results of earlier ones.
        billed_seconds: What IBM has billed; None on a simulated backend, or if it has not said.
        advice: A cheaper way, if the run is dear and there is one.
    """

    seconds: float = 0.0
    seconds_range: tuple[float, float] = (0.0, 0.0)
    billed_seconds: float | None = None
    advice: str | None = None

    def __str__(self) -> str:
        text = f"About {minutes_text(self.seconds)} of device time"
        if self.billed_seconds is not None:
            text += f"; {minutes_text(self.billed_seconds)} billed"
        return " ".join(filter(None, [f"{text}.", self.advice]))


@dataclass(frozen=True)
class Rounds:
    """The estimated seconds of a run. A round is the jobs of one call, which are sent together.

    Attributes:
        first_seconds: Those of the first round, which depends on no result.
        is_planned: Whether every round has had its shots shared out by a plan.
    """

    count: int = 0
    seconds: float = 0.0
    first_seconds: float = 0.0
    is_planned: bool = True

    def with_round(self, gap: float, *, is_planned: bool) -> "Rounds":
        """With another round begun, after ``gap`` billed seconds."""
        planned = self.is_planned and is_planned
        return Rounds(self.count + 1, self.seconds + gap, self.first_seconds, planned)

    def with_job(self, seconds: float) -> "Rounds":
        """With another job in the latest round."""
        first = self.first_seconds + seconds * (self.count == 1)
        return replace(self, seconds=self.seconds + seconds, first_seconds=first)

    def cost(self, billed_seconds: float | None, max_minutes: float | None) -> Cost:
        """The cost of a run that has this bill and this cap."""
        later = self.seconds - self.first_seconds
        shares = _PLANNED_RANGE if self.is_planned else _ADAPTIVE_RANGE
        low, high = (self.first_seconds + share * later for share in shares)
        if max_minutes is not None:
            high = max(min(high, 60 * max_minutes), self.seconds)
        advice = None
        if high > FREE_PLAN_SECONDS and self.count > 1:
            advice = (
                "A larger target_error (--target-error) or max_minutes (--max-minutes) costs less."
                if self.is_planned
                else 'train="simulator" (--train simulator) trains the circuits on this computer '
                "and only measures on the device, which usually takes a few minutes."
            )
        return Cost(self.seconds, (low, high), billed_seconds, advice)


def job_seconds(job: Job, repetition_delay: float) -> float:
    """An estimate of a job's time on the device."""
    busy = sum(setting.compiled.seconds * setting.noise_factor for setting in job.settings)
    busy *= sum(job.request.noise_factors)
    return SECONDS_PER_JOB + job.shots_per_circuit * busy + job.shots * repetition_delay


def add_job(usage: Usage, job: Job, seconds: float, replayed: bool) -> Usage:
    """Return the usage with one more job."""
    circuits = [setting.compiled for setting in job.settings]
    starts = (compiled.qubits[: compiled.template.num_qubits] for compiled in circuits)
    return Usage(
        backend=usage.backend,
        physical_qubits=max(usage.physical_qubits, *starts, key=len),
        two_qubit_depth=max(usage.two_qubit_depth, *(c.two_qubit_depth for c in circuits)),
        jobs=usage.jobs + 1,
        circuits=usage.circuits + job.circuits,
        shots=usage.shots + job.shots,
        device_seconds=usage.device_seconds + seconds,
        jobs_replayed=usage.jobs_replayed + replayed,
    )
