"""What a run has cost."""

from dataclasses import dataclass, field, replace

from qiskit_excited.core.units import counted, minutes_text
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

_CUT_SHORT = "A cap cut the run short, and the whole run would cost more."
TRAIN_LOCALLY = (
    'With train="simulator" (--train simulator), solve trains the circuits on this computer and '
    "only measures on the device, which usually takes a few minutes. It takes a molecule, a "
    "lattice model or a qubit operator."
)
_AIM_LOWER = "A larger target_error (--target-error) costs less."
_CAP_LOWER = "So does a smaller max_minutes (--max-minutes)."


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
        advice: A cheaper way, if the run is dear or was cut short, and there is one.
        cut_short: Whether a cap or the account's allowance refused a job or held shots back.
        dry_run: Whether nothing was sent.
        jobs_replayed: As in `Usage`.
        replay_date: When the last of those ran, in words, such as ``"on 2027-01-31"``.
    """

    seconds: float = 0.0
    seconds_range: tuple[float, float] = (0.0, 0.0)
    billed_seconds: float | None = None
    advice: str | None = None
    cut_short: bool = False
    dry_run: bool = field(default=False, compare=False)
    jobs_replayed: int = field(default=0, compare=False)
    replay_date: str | None = field(default=None, compare=False)

    @property
    def remarks(self) -> list[str]:
        """That the run was cut short, and the advice, as far as they apply."""
        return list(filter(None, [_CUT_SHORT * self.cut_short, self.advice]))

    def range_text(self, what: str = "") -> str:
        """A dry run's estimate of ``what``, with its range if it has one."""
        low, high = map(minutes_text, self.seconds_range)
        about = f"about {minutes_text(self.seconds)} {what}".rstrip()
        return about if low == high else f"{about}, likely {low.removesuffix(' min')} to {high}"

    def __str__(self) -> str:
        text = f"About {minutes_text(self.seconds)} of device time"
        if self.dry_run:
            text = f"Dry run: {self.range_text('of device time')}"
        if self.billed_seconds is not None:
            text += f"; {minutes_text(self.billed_seconds)} billed"
        sentences = [f"{text}."]
        if self.jobs_replayed:
            jobs = counted(self.jobs_replayed, "job")
            sentences.append(f"That includes {jobs} from the journal, run {self.replay_date}.")
        return " ".join([*sentences, *self.remarks])


@dataclass(frozen=True)
class Rounds:
    """The estimated seconds of a run. A round is the jobs of one call, which are sent together.

    Attributes:
        first_seconds: Those of the first round, which depends on no result.
        is_planned: Whether every round has had its shots shared out by a plan.
        may_train: Whether a round was neither planned nor one of SQD, which trains nothing.
        is_cut_short: Whether the budget has refused a round, or held some of its shots back.
    """

    count: int = 0
    seconds: float = 0.0
    first_seconds: float = 0.0
    is_planned: bool = True
    may_train: bool = False
    is_cut_short: bool = False

    def asked_for(self, job: Job) -> "Rounds":
        """Knowing the kind of the next round, which the budget may yet refuse."""
        is_planned = self.is_planned and job.request.is_planned
        may_train = self.may_train or job.request.may_train
        return replace(self, is_planned=is_planned, may_train=may_train)

    def with_round(self, gap: float) -> "Rounds":
        """With another round begun, after ``gap`` billed seconds."""
        return replace(self, count=self.count + 1, seconds=self.seconds + gap)

    def with_job(self, seconds: float) -> "Rounds":
        """With another job in the latest round."""
        first = self.first_seconds + seconds * (self.count == 1)
        return replace(self, seconds=self.seconds + seconds, first_seconds=first)

    def cost(
        self, billed_seconds: float | None, max_minutes: float | None, *, dry_run: bool
    ) -> Cost:
        """The cost of a run that has this bill and this cap."""
        later = self.seconds - self.first_seconds
        shares = _PLANNED_RANGE if self.is_planned else _ADAPTIVE_RANGE
        low, high = (self.first_seconds + share * later for share in shares)
        if max_minutes is not None:
            high = max(min(high, 60 * max_minutes), self.seconds)
        most = high if dry_run else self.seconds
        is_dear = self.is_cut_short or (most > FREE_PLAN_SECONDS and self.count > 1)
        advice = self._advice() if is_dear else None
        return Cost(self.seconds, (low, high), billed_seconds, advice, self.is_cut_short, dry_run)

    def _advice(self) -> str | None:
        if self.is_planned:
            return _AIM_LOWER if self.is_cut_short else f"{_AIM_LOWER} {_CAP_LOWER}"
        return TRAIN_LOCALLY if self.may_train else None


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
