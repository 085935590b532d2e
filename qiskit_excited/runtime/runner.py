"""Check requests against the budget, replay what the journal has, and run the rest."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from qiskit_excited.core.errors import DeviceError, ProblemTooLargeError, ShotBudgetError
from qiskit_excited.core.meter import MAX_SHOTS, check_shots
from qiskit_excited.core.units import rough_duration
from qiskit_excited.runtime.budget import Budget, check_allowance
from qiskit_excited.runtime.compilation.compiler import Compiler
from qiskit_excited.runtime.jobs.batching import (
    Job,
    Measurement,
    Request,
    gather,
    merge_by_shots,
    split_into_jobs,
)
from qiskit_excited.runtime.jobs.executor import Executor, Ticket
from qiskit_excited.runtime.jobs.tallies import Tally
from qiskit_excited.runtime.journal import records
from qiskit_excited.runtime.journal.file import JournalFile
from qiskit_excited.runtime.journal.records import Entry, Plan, StoredSpectrum
from qiskit_excited.runtime.options import DeviceOptions
from qiskit_excited.runtime.signals import Termination
from qiskit_excited.runtime.usage import (
    SECONDS_PER_JOB,
    SESSION_SECONDS_PER_ROUND,
    Cost,
    Rounds,
    Usage,
    add_job,
    job_seconds,
)

# The most shots of one call, which are three days of a device.
_MAX_CALL_SHOTS = 10**9
# A real job that outlasts the time left loses its shots. So a plan first takes at most this share
# of that time, and the bill for it tells how many more shots fit.
_SAFE_SHARE = 0.5


class Runner:
    """Runs the requests of a device's two primitives, and numbers their jobs in one sequence.

    Attributes:
        compiler: Compiles the circuits of this run.
        usage: The jobs and shots so far.
        lock: Held by a primitive for the whole of a call, since algorithms call from threads.
        termination: Catches the signals that are to end the run.
        before_spending: Called once, before the first job that the journal lacks. It may raise.
        forecast: The same, for one `solve` alone.
    """

    def __init__(
        self, compiler: Compiler, executor: Executor, journal: JournalFile, options: DeviceOptions
    ) -> None:
        self.compiler = compiler
        self.usage = Usage(compiler.chip.name)
        self.lock = threading.Lock()
        self.termination = Termination()
        self.before_spending: Callable[[], None] | None = None
        self.forecast: Callable[[], None] | None = None
        self._executor = executor
        self._journal = journal
        self.options = options
        self._rounds = Rounds()
        self._earlier_bills: dict[int, float] = {}
        self._recorded_bill = 0.0
        self._job_ids: dict[int, str] = {}
        self._plan: Plan | None = None
        self._planned_caps: list[float | None] | None = None
        self._replay_date: str | None = None
        self._last_round_may_train = False
        self._usage_before_solve = self.usage

    @property
    def journal_id(self) -> str | None:
        """See `DevicePrimitive`."""
        header = self._journal.header
        if self._journal.path is None:
            return ""
        return header.run if header.format_version == records.VERSION else None

    @property
    def cost(self) -> Cost:
        """The time so far, as estimated and as billed."""
        known = [
            s
            for s in (*self._earlier_bills.values(), self._executor.billed_seconds)
            if s is not None
        ]
        billed, options = sum(known) if known else None, self.options
        cost = self._rounds.cost(billed, options.minutes, dry_run=options.dry_run)
        return replace(cost, jobs_replayed=self.usage.jobs_replayed, replay_date=self._replay_date)

    @property
    def is_cap_raised(self) -> bool:
        """Whether a cap is larger now, or gone, than when the latest plan was made."""
        pairs = zip(self._planned_caps or (), self._caps, strict=False)
        return any((now or np.inf) > (then or np.inf) for then, now in pairs)

    def note_cut_short(self) -> None:
        """Have the cost say that the budget did not allow all that was wanted."""
        self._rounds = replace(self._rounds, is_cut_short=True)

    def allowance_seconds(self) -> float | None:
        """The device time that the account has left; None if nothing limits it."""
        return self._executor.allowance_seconds()

    def affordable_shots(self, shot_seconds: float, num_calls: int) -> float:
        """How many shots of this duration the budget allows, in so many further calls."""
        gap = SESSION_SECONDS_PER_ROUND * self._executor.is_in_session
        with self._noting_refusal():
            budget = replace(self._budget, allowance=self.allowance_seconds())
            return budget.affordable_shots(shot_seconds, num_calls * (SECONDS_PER_JOB + gap))

    def safe_shots(self, shot_seconds: float) -> float:
        """How many shots of this duration may be sent at once, with room to overrun."""
        if not self.options.spends:
            return np.inf
        return _SAFE_SHARE * (self._budget.seconds_left or 0) / shot_seconds

    def check_shots(self, shots: float) -> None:
        """Refuse a circuit with too many shots. A cap does so first, since solvers survive that."""
        if shots > MAX_SHOTS and self.usage.jobs:
            with self._noting_refusal():
                self._budget.check(MAX_SHOTS, MAX_SHOTS * self.compiler.chip.repetition_delay)
        check_shots(shots)

    def end_solve(self, document: dict[str, Any] | None) -> dict[str, Any] | None:
        """Record the spectrum that the latest jobs gave, and tell which of them were replayed."""
        with self.lock:
            self._end_training()
            before, self._usage_before_solve = self._usage_before_solve, self.usage
            jobs = self.usage.jobs - before.jobs
            if jobs and document is not None:
                self._journal.add_spectrum(before.jobs, StoredSpectrum(document, self.usage.jobs))
            if not (replayed := self.usage.jobs_replayed - before.jobs_replayed):
                return None
            return {"jobs": jobs, "jobs_replayed": replayed, "date": self._replay_date}

    def random_generator(self, position: int, stream: int = 0) -> np.random.Generator:
        """A generator that depends only on the seed, a job's position and the stream's number."""
        seed = self._journal.header.seed
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(position, stream)))

    def planned(self, key: Sequence[float], decide: Callable[[], Any]) -> Any:
        """The decisions behind the next job: those in the journal, or else new ones to record.

        They rest on the calibration and the budget, which may both differ when a run is resumed.
        ``key`` tells one problem from another, and ``decide`` returns a JSON value.
        """
        self._end_training()
        recorded = self._journal.plan_for(self.usage.jobs, key)
        self._plan = recorded or Plan(list(key), decide(), self._caps)
        self._planned_caps = self._plan.caps
        return self._plan.decisions

    def next_decisions(self) -> Any:
        """Those of the journal's next job: None if there is no job, and empty if it has none."""
        if (entry := self._journal.entries.get(self.usage.jobs)) is None:
            return None
        return {} if entry.plan is None else entry.plan.decisions

    def measure(self, requests: Sequence[Request]) -> list[list[Measurement]]:
        """Return the measurement of each setting of each request.

        Requests that ask for the same number of shots share their jobs.

        Raises:
            ShotBudgetError: The requests would exceed the budget; none of their jobs was sent.
            InputError: The journal records other jobs in their place.
            DeviceError: A job failed, and sending it again cannot help.
        """
        self.termination.raise_if_signalled()
        chip = self.compiler.chip
        self._check_size(requests)
        jobs = [job for merged in merge_by_shots(requests) for job in split_into_jobs(merged, chip)]
        seconds = {job: job_seconds(job, chip.repetition_delay) for job in jobs}
        if not jobs:
            return gather(requests, {})
        # One round alone gains nothing from a session, so training shows in the second.
        was_in_session, may_train = self._executor.is_in_session, jobs[0].request.may_train
        self._executor.set_training(may_train and self._last_round_may_train)
        self._last_round_may_train = may_train
        is_gap_billed = self.usage.jobs > 0 and was_in_session and self._executor.is_in_session
        gap = SESSION_SECONDS_PER_ROUND * is_gap_billed
        entries = {
            job: self._journal.entry_for(self.usage.jobs + i, job) for i, job in enumerate(jobs)
        }
        results = {job: e.tallies for job, e in entries.items() if e and e.tallies is not None}
        for position, entry in enumerate(entries.values(), start=self.usage.jobs):
            if entry is not None and entry.billed_seconds is not None:
                self._earlier_bills[position] = entry.billed_seconds
            if entry is not None and entry.tallies is not None:
                self._replay_date = self._journal.date_of(position)
        # What was sent already is never held back by a cap on time, which the bill may have passed.
        unsent = [seconds[job] for job, e in entries.items() if e is None or not e.ids]
        self._rounds = self._rounds.asked_for(jobs[0])
        with self._noting_refusal(), self._journal.locked(), self.termination.as_interrupt():
            try:
                new_seconds = gap + sum(unsent) if unsent else -np.inf
                self._budget.check(sum(job.shots for job in jobs), new_seconds)
                unfinished = {job: seconds[job] for job in jobs if job not in results}
                if unfinished:
                    self._prepare_to_spend(unfinished, entries)
                unbilled = [
                    j for j, e in entries.items() if j in results and e and not e.billed_seconds
                ]
                reserved = gap + sum(seconds[job] for job in unbilled)
                limits = self._budget.time_limits(list(unfinished.values()), reserved)
                self._rounds = self._rounds.with_round(gap)
                results |= self._run(entries, seconds, dict(zip(unfinished, limits, strict=True)))
            finally:
                self._executor.pause()
        return gather(requests, {job: results[job] for job in jobs})

    def _check_size(self, requests: Sequence[Request]) -> None:
        """Refuse a call whose jobs would be too many even to list."""
        shots = sum(r.shots * len(r.settings) * len(r.noise_factors) for r in requests)
        if shots > _MAX_CALL_SHOTS:
            seconds = shots * self.compiler.chip.repetition_delay
            with self._noting_refusal():
                self._budget.check(shots, seconds)
            raise ProblemTooLargeError(
                f"One call may take at most {_MAX_CALL_SHOTS:,} shots, not {shots:,}, "
                f"which are {rough_duration(seconds)} of a device. Ask for fewer shots."
            )

    def _end_training(self) -> None:
        self._last_round_may_train = False
        self._executor.set_training(False)

    @contextmanager
    def _noting_refusal(self) -> Iterator[None]:
        try:
            yield
        except ShotBudgetError:
            self.note_cut_short()
            self._plan = None  # or it would be recorded with whichever job comes next
            raise

    @property
    def _caps(self) -> list[float | None]:
        return [self.options.max_shots, self.options.minutes]

    @property
    def _budget(self) -> Budget:
        options = self.options
        return Budget(options.max_shots, options.minutes, self.usage.shots, self.cost)

    def _prepare_to_spend(
        self, seconds: dict[Job, float], entries: dict[Job, Entry | None]
    ) -> None:
        if self.forecast is not None:
            self.forecast()
            self.forecast = None
        self._journal.claim()
        for job in seconds:
            for compiled in dict.fromkeys(s.compiled for s in job.settings if not s.for_sqd):
                self.compiler.warn_if_too_deep(compiled, max(job.request.noise_factors))
        if self.before_spending is not None:
            self.before_spending()
            self.before_spending = None
        if unsent := [time for job, time in seconds.items() if entries[job] is None]:
            check_allowance(sum(unsent), self.allowance_seconds())

    def _run(
        self,
        entries: dict[Job, Entry | None],
        seconds: dict[Job, float],
        limits: dict[Job, int | None],
    ) -> dict[Job, list[Tally]]:
        results: dict[Job, list[Tally]] = {}
        waiting: dict[int, Ticket] = {}
        left = self._budget.seconds_left
        try:
            # All are sent before any is awaited, so that they wait in the queue together.
            for job, entry in entries.items():
                position, is_replayed = self.usage.jobs, bool(entry and entry.tallies is not None)
                if not is_replayed:
                    ticket = self._ticket(position, job, entry)
                    waiting[position] = replace(
                        ticket, seconds=seconds[job], time_limit=limits[job], seconds_left=left
                    )
                    self._executor.send(waiting[position])
                self.usage = add_job(self.usage, job, seconds[job], is_replayed)
                self._rounds = self._rounds.with_job(seconds[job])
                self._plan = None
            for position, ticket in waiting.items():
                results[ticket.job] = tallies = self._executor.collect(ticket)
                self._journal.append(records.result_record(position, tallies, self._newly_billed()))
        except BaseException:
            self._executor.cancel()
            # What failed or was cancelled may have been billed, which a resumed run must count.
            lost = [p for p, t in waiting.items() if t.job not in results and p in self._job_ids]
            if lost and (billed := self._newly_billed()):
                with suppress(DeviceError):
                    self._journal.append(
                        records.sent_record(lost[0], self._job_ids[lost[0]], billed)
                    )
            raise
        return results

    def _on_sent(self, position: int, job_id: str) -> None:
        self._job_ids[position] = job_id
        self._journal.append(records.sent_record(position, job_id))

    def _newly_billed(self) -> float | None:
        if (billed := self._executor.billed_seconds) is None:
            return None
        before, self._recorded_bill = self._recorded_bill, billed
        return billed - before

    def _ticket(self, position: int, job: Job, entry: Entry | None) -> Ticket:
        if entry is None and self._journal.path is not None:
            chip = self.compiler.chip if position == 0 else None
            self._journal.append(records.planned_record(position, job, self._plan, chip))
        return Ticket(
            job=job,
            tag=f"qiskit-excited-{self._journal.header.run}-{position}",
            rng=self.random_generator(position),
            on_sent=partial(self._on_sent, position),
            may_have_been_sent=entry is not None,
            earlier_ids=() if entry is None else entry.ids,
        )
