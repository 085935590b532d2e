"""What a run has cost, and what its caps and the account's allowance still permit."""

import math
from dataclasses import dataclass, field

from qiskit_excited.core.errors import ShotBudgetError
from qiskit_excited.core.units import counted, minutes_text
from qiskit_excited.runtime.batching import Job
from qiskit_excited.runtime.executor import Executor
from qiskit_excited.runtime.options import DEFAULT_MINUTES, DeviceOptions

TRAIN_LOCALLY = (
    'With train="simulator" (--train simulator), solve trains the circuits on this computer and '
    "only measures on the device, which usually takes a few minutes. It takes a molecule, a "
    "lattice model or a qubit operator."
)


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
        cut_short = "A cap cut the run short, and the whole run would cost more."
        return list(filter(None, [cut_short * self.cut_short, self.advice]))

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


@dataclass
class Budget:
    """The accounts of one run. A round is the jobs of one call, which are sent together.

    Attributes:
        seconds: The estimated device time, with the billed gaps between rounds.
        first_round_seconds: That of the first round, which depends on no result.
        is_planned: Whether every round has had its shots shared out by a plan.
        trains: Whether a round was neither planned nor one of SQD, which trains nothing.
        is_cut_short: Whether a round was refused, or some of its shots were held back.
        earlier_bills: What the journal says that each job was billed, by its position.
        assumed_allowance: In a rehearsal, the seconds that the account has for the whole run.
    """

    options: DeviceOptions
    executor: Executor
    usage: Usage
    seconds: float = 0.0
    first_round_seconds: float = 0.0
    num_rounds: int = 0
    is_planned: bool = True
    trains: bool = False
    is_cut_short: bool = False
    earlier_bills: dict[int, float] = field(default_factory=dict)
    replay_date: str | None = None
    assumed_allowance: float = math.inf

    @property
    def billed_seconds(self) -> float | None:
        """What the service has billed, in this run and those that it resumes."""
        return sum(self.earlier_bills.values()) + (self.executor.billed_seconds or 0) or None

    @property
    def seconds_left(self) -> float:
        """Under ``max_minutes``, going by the estimate or the bill, whichever is higher."""
        return 60 * (self.options.minutes or math.inf) - max(self.seconds, self.billed_seconds or 0)

    @property
    def shots_left(self) -> float:
        """Under ``max_shots``."""
        return (self.options.max_shots or math.inf) - self.usage.shots

    @property
    def cost(self) -> Cost:
        """The time so far, as estimated and as billed."""
        first, options = self.first_round_seconds, self.options
        # After its first round a noisy run goes another way than a dry one. A plan's main run grows
        # with the noise that its pilot finds, and an optimiser takes fewer steps or more.
        shares = (0.9, 2.5) if self.is_planned else (0.5, 2.0)
        low, high = (first + share * (self.seconds - first) for share in shares)
        if options.minutes is not None:
            high = max(min(high, 60 * options.minutes), self.seconds)
        most = high if options.dry_run else self.seconds
        is_dear = self.is_cut_short or (most > 60 * DEFAULT_MINUTES and self.num_rounds > 1)
        return Cost(
            self.seconds,
            (low, high),
            self.billed_seconds,
            self._advice() if is_dear else None,
            self.is_cut_short,
            options.dry_run,
            self.usage.jobs_replayed,
            self.replay_date,
        )

    def allowance_seconds(self) -> float:
        """The device time that the account has left. This asks the service."""
        return min(self.executor.allowance_seconds(), max(self.assumed_allowance - self.seconds, 0))

    def add_job(self, job: Job, seconds: float, *, is_replayed: bool) -> None:
        """Count a job of the latest round."""
        usage, circuits = self.usage, [setting.compiled for setting in job.settings]
        starts = (compiled.qubits[: compiled.template.num_qubits] for compiled in circuits)
        self.seconds += seconds
        self.first_round_seconds += seconds * (self.num_rounds == 1)
        self.usage = Usage(
            backend=usage.backend,
            physical_qubits=max(usage.physical_qubits, *starts, key=len),
            two_qubit_depth=max(usage.two_qubit_depth, *(c.two_qubit_depth for c in circuits)),
            jobs=usage.jobs + 1,
            circuits=usage.circuits + job.circuits,
            shots=usage.shots + job.shots,
            device_seconds=usage.device_seconds + seconds,
            jobs_replayed=usage.jobs_replayed + is_replayed,
        )

    def check(self, shots: int, seconds: float) -> None:
        """Raise a `ShotBudgetError` if a measurement of this size would exceed a cap."""
        if shots > self.shots_left:
            raise ShotBudgetError(
                f"The next measurement needs {shots:,} shots, but only {self.shots_left:,} of "
                f"max_shots={self.options.max_shots:,} are left."
            )
        if seconds > (left := self.seconds_left):
            raise ShotBudgetError(
                f"The next measurement needs about {minutes_text(seconds)}, but only "
                f"{minutes_text(max(left, 0))} of max_minutes={self.options.minutes:g} are left."
            )

    def affordable_shots(
        self, shot_seconds: float, overhead: float, *, share: float = 0.92, loading: float = 10.0
    ) -> float:
        """How many more shots fit, beside ``overhead`` seconds; infinite if nothing limits them.

        Args:
            shot_seconds: The estimated duration of one shot.
            overhead: The seconds that the jobs take apart from their shots.
            share: The part of the time left to aim at, since a job that overruns loses its shots.
            loading: Where the bill is above the estimate, up to this many seconds of that are put
                down to loading a job. The rest is taken to grow with the shots.

        Raises:
            ShotBudgetError: Not even one shot fits.
        """
        allowance = self.allowance_seconds()
        self.check(1, overhead)
        check_allowance(overhead, allowance)
        excess = max((self.billed_seconds or 0) - self.seconds, 0)
        if excess > loading and self.seconds:
            shot_seconds *= 1 + (excess - loading) / self.seconds
        seconds = share * min(self.seconds_left, allowance) - overhead - min(excess, loading)
        return min(self.shots_left, seconds / shot_seconds)

    def _advice(self) -> str | None:
        if not self.is_planned:
            return TRAIN_LOCALLY if self.trains else None
        cap = "" if self.is_cut_short else " So does a smaller max_minutes (--max-minutes)."
        return f"A larger target_error (--target-error) costs less.{cap}"


def check_allowance(seconds: float, allowance: float) -> None:
    """Raise a `ShotBudgetError` if the account has less time left. The job would only wait."""
    if seconds > allowance:
        raise ShotBudgetError(
            f"The next measurement needs about {minutes_text(seconds)}, but the account's "
            f"allowance has only {minutes_text(allowance)} left."
        )
