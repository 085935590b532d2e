"""Check requests against the budget, replay what the journal has, and run the rest."""

from __future__ import annotations

import math
import signal
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from qiskit_excited.core.diagnostics import report
from qiskit_excited.core.errors import DeviceError, ProblemTooLargeError, ShotBudgetError
from qiskit_excited.core.resources import MAX_SHOTS, check_shots
from qiskit_excited.core.units import rough_duration
from qiskit_excited.runtime import batching, records
from qiskit_excited.runtime.batching import Job, Measurement, Request
from qiskit_excited.runtime.budget import Budget, Cost, Usage, check_allowance
from qiskit_excited.runtime.executor import Executor, Ticket
from qiskit_excited.runtime.rehearsal import Consent, RefusedError, Rehearsal, Work

if TYPE_CHECKING:
    from qiskit.providers import BackendV2

    from qiskit_excited.core.records import ReplayRecord
    from qiskit_excited.runtime.compilation.compiler import Compiler
    from qiskit_excited.runtime.device import RuntimeDevice
    from qiskit_excited.runtime.journal_file import JournalFile
    from qiskit_excited.runtime.options import DeviceOptions
    from qiskit_excited.sampling.counts import Tally

# A rough allowance for a session's time from one job's end to the next one's start: noticing the
# end, fetching the result, and building and sending the next job.
SESSION_SECONDS_PER_ROUND = 5.0
_ENDING_SIGNALS = ("SIGTERM", "SIGHUP")


class Runner:
    """Runs the requests of a device's two primitives, and numbers their jobs in one sequence.

    Attributes:
        lock: Held by a primitive for the whole of a call, since algorithms call from threads.
        open_device: Makes another device from a backend and options, for a rehearsal.
        was_interrupted: Whether Ctrl-C or a signal to end has come, which a solver may survive.
    """

    def __init__(
        self,
        options: DeviceOptions,
        connect: Callable[[], BackendV2],
        compiler: Compiler,
        executor: Executor,
        journal: JournalFile,
        open_device: Callable[..., RuntimeDevice],
    ) -> None:
        self.options, self.compiler, self.journal = options, compiler, journal
        self.open_device, self._connect, self._executor = open_device, connect, executor
        self.budget = Budget(options, executor, Usage(compiler.chip.name))
        self.lock = threading.Lock()
        self.was_interrupted = self._must_end = self._has_reported_depth = False
        self._rehearsal: Rehearsal | None = None
        self._plan: records.Plan | None = None
        self._planned_caps: Sequence[float | None] = ()
        self._recorded_bill = 0.0
        self._job_ids: dict[int, str] = {}
        self._last_round_may_train = False
        self._usage_before_solve = self.usage

    @property
    def backend(self) -> BackendV2:
        """The backend. A real one is looked up now, if no job has needed it."""
        return self._connect()

    @property
    def usage(self) -> Usage:
        """The jobs and shots so far."""
        return self.budget.usage

    @property
    def cost(self) -> Cost:
        """The time so far."""
        return self.budget.cost

    @property
    def journal_id(self) -> str | None:
        """What tells its journal from any other: empty without one, None if it can only be read."""
        if self.journal.path is None:
            return ""
        return None if self.journal.contents.read_only else self.journal.header.run

    @property
    def is_cap_raised(self) -> bool:
        """Whether a cap is larger now, or gone, than when the latest plan was made."""
        pairs = zip(self._planned_caps, self._caps, strict=False)
        return any((now or math.inf) > (then or math.inf) for then, now in pairs)

    @contextmanager
    def opened(self) -> Iterator[None]:
        """The device's ``with`` block, which may hold a session."""
        with self.journal.locked(), self._catching_signals():
            self._executor.is_entered = True
            try:
                yield
            finally:
                self._executor.leave()

    @contextmanager
    def rehearsed(self, work: Work, consent: Consent | None = None) -> Iterator[None]:
        """Under a cap on time, do a `Rehearsal` of this block's work before its first new job.

        One that is still due for a block around this one covers both.

        Raises:
            ShotBudgetError: The rehearsal has refused the work.
        """
        outer, budget = self._rehearsal, self.budget
        has_room = 0 < budget.seconds_left < math.inf and budget.shots_left > 0
        if outer is not None or self.options.dry_run or not has_room:
            yield
            return
        self._rehearsal = Rehearsal(self, work, consent)
        try:
            yield
        except RefusedError as refusal:
            raise ShotBudgetError(str(refusal)) from None
        finally:
            self._rehearsal = None

    def note_cut_short(self) -> None:
        """Have the cost say that the budget did not allow all that was wanted."""
        self.budget.is_cut_short = True

    def affordable_shots(self, shot_seconds: float, num_calls: int) -> float:
        """How many shots of this duration the budget allows, in so many further calls."""
        gap = SESSION_SECONDS_PER_ROUND * (self._executor.mode == "session")
        overhead = num_calls * (batching.LOADING_SECONDS + gap)
        with self._noting_refusal():
            return self.budget.affordable_shots(shot_seconds, overhead)

    def safe_shots(self, shot_seconds: float, share: float = 0.5) -> float:
        """How many shots of this duration may be sent at once, in this share of the time left.

        A real job that outlasts that time loses its shots. The bill for these tells how many fit.
        """
        return share * self.budget.seconds_left / shot_seconds if self.options.spends else math.inf

    def check_shots(self, shots: float) -> None:
        """Refuse a circuit with too many shots. A cap does so first, since solvers survive that."""
        if shots > MAX_SHOTS and self.usage.jobs:
            with self._noting_refusal():
                self.budget.check(MAX_SHOTS, MAX_SHOTS * self.compiler.chip.repetition_delay)
        check_shots(shots)

    def random_generator(self, position: int, stream: int = 0) -> np.random.Generator:
        """A generator that depends only on the seed, a job's position and the stream's number."""
        seed = self.journal.header.seed
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(position, stream)))

    def planned(self, key: Sequence[float], decide: Callable[[], object]) -> Any:
        """The decisions behind the next job: those in the journal, or else new ones to record.

        They rest on the calibration and the budget, which may both differ when a run is resumed.
        ``key`` tells one problem from another, and ``decide`` returns a JSON value.
        """
        self._set_training(False)
        recorded = self.journal.plan_for(self.usage.jobs, key)
        self._plan = recorded or records.Plan(key=list(key), decisions=decide(), caps=self._caps)
        self._planned_caps = self._plan.caps or ()
        return self._plan.decisions

    def next_decisions(self) -> Any:
        """Those of the journal's next job: None if there is no job, and empty if it has none."""
        if (entry := self.journal.contents.entries.get(self.usage.jobs)) is None:
            return None
        return {} if entry.planned.plan is None else entry.planned.plan.decisions

    def end_solve(self, document: Mapping[str, object] | None) -> ReplayRecord | None:
        """Record the spectrum that the latest jobs gave, and end a session that was for training.

        Returns:
            Which of those jobs came from the journal, if any did.
        """
        with self.lock:
            self._set_training(False)
            before, self._usage_before_solve = self._usage_before_solve, self.usage
            jobs = self.usage.jobs - before.jobs
            if jobs and document is not None:
                self.journal.add_spectrum(before.jobs, self.usage.jobs, document)
            if not (replayed := self.usage.jobs_replayed - before.jobs_replayed):
                return None
            return {"jobs": jobs, "jobs_replayed": replayed, "date": self.budget.replay_date}

    def measure(self, requests: Sequence[Request]) -> list[list[Measurement]]:
        """Return the measurement of each setting of each request.

        Raises:
            ShotBudgetError: The requests would exceed the budget; none of their jobs was sent.
            InputError: The journal records other jobs in their place.
            DeviceError: A job failed, and sending it again cannot help.
        """
        if self._must_end:  # a solver survives an interruption, but this program must spend no more
            raise KeyboardInterrupt
        self._check_size(requests)
        if not (jobs := batching.split_into_jobs(requests, self.compiler.chip)):
            return batching.gather(requests, {})
        first, was_in_session = jobs[0].request, self._executor.mode == "session"
        self._set_training(first.may_train)
        is_gap_billed = self.usage.jobs > 0 and was_in_session and self._executor.mode == "session"
        tickets = [self._ticket(*numbered) for numbered in enumerate(jobs, start=self.usage.jobs)]
        self.budget.is_planned &= first.is_planned
        self.budget.trains |= first.may_train
        with self._noting_refusal(), self.journal.locked(), self._catching_signals():
            try:
                results = self._run_round(tickets, SESSION_SECONDS_PER_ROUND * is_gap_billed)
            finally:
                self._executor.pause()
        return batching.gather(requests, {job: results[job] for job in jobs})

    def _check_size(self, requests: Sequence[Request], max_shots: int = 10**9) -> None:
        """Refuse a call whose jobs would be too many even to list."""
        shots = sum(r.shots * len(r.settings) * len(r.noise_factors) for r in requests)
        if shots > max_shots:
            seconds = shots * self.compiler.chip.repetition_delay
            with self._noting_refusal():
                self.budget.check(shots, seconds)
            raise ProblemTooLargeError(
                f"One call may take at most {max_shots:,} shots, not {shots:,}, "
                f"which are {rough_duration(seconds)} of a device. Ask for fewer shots."
            )

    def _ticket(self, position: int, job: Job) -> Ticket:
        return Ticket(
            job,
            position,
            tag=f"qiskit-excited-{self.journal.header.run}-{position}",
            seconds=job.seconds_on(self.compiler.chip),
            rng=self.random_generator(position),
            recorded=self.journal.entry_for(position, job),
            on_sent=partial(self._record_id, position),
        )

    def _run_round(self, tickets: list[Ticket], gap: float) -> dict[Job, list[Tally]]:
        """Replay, collect or send each job, after ``gap`` seconds that a session is billed."""
        budget, results, reserved = self.budget, {}, gap
        for ticket in tickets:
            if (entry := ticket.recorded) is None:
                continue
            budget.earlier_bills[ticket.position] = entry.billed_seconds
            if entry.tallies is not None:
                results[ticket.job] = entry.tallies
                budget.replay_date = self.journal.contents.date_of(entry)
                reserved += 0 if entry.billed_seconds else ticket.seconds
        # What was sent already is never held back by a cap on time, which the bill may have passed.
        unsent = [ticket.seconds for ticket in tickets if not ticket.earlier_ids]
        budget.check(sum(t.job.shots for t in tickets), gap + sum(unsent) if unsent else -math.inf)
        if unfinished := [ticket for ticket in tickets if ticket.job not in results]:
            self._prepare_to_spend(unfinished)
        # The jobs share the time left, so that together they keep the cap.
        left, total = budget.seconds_left, sum(ticket.seconds for ticket in unfinished)
        for ticket in unfinished:
            ticket.time_limit = (left - reserved) * ticket.seconds / total
        budget.num_rounds += 1
        budget.seconds += gap
        left = budget.seconds_left
        try:
            # All are sent before any is awaited, so that they wait in the queue together.
            for ticket in tickets:
                if ticket.job not in results:
                    ticket.seconds_left = left
                    self._send(ticket)
                budget.add_job(ticket.job, ticket.seconds, is_replayed=ticket.job in results)
                self._plan = None
            for ticket in unfinished:
                results[ticket.job] = tallies = self._executor.collect(ticket)
                self.journal.add_result(ticket.position, tallies, self._newly_billed())
        except BaseException:
            self._executor.cancel()
            # What failed or was cancelled may have been billed, which a resumed run must count.
            lost = [t.position for t in unfinished if t.job not in results]
            if (lost := [p for p in lost if p in self._job_ids]) and (bill := self._newly_billed()):
                with suppress(DeviceError):
                    self._record_id(lost[0], self._job_ids[lost[0]], bill)
            raise
        return results

    def _prepare_to_spend(self, tickets: list[Ticket]) -> None:
        self.journal.claim()
        if self._rehearsal is not None:
            self._rehearsal.check(sum(ticket.seconds for ticket in tickets if ticket.earlier_ids))
            self._rehearsal = None
        for job in (ticket.job for ticket in tickets):
            for compiled in dict.fromkeys(s.compiled for s in job.settings if not s.for_sqd):
                too_deep = self.compiler.check_depth(compiled, max(job.request.noise_factors))
                if too_deep and not self._has_reported_depth:
                    self._has_reported_depth = True
                    report(too_deep)
        if new := [ticket.seconds for ticket in tickets if ticket.recorded is None]:
            check_allowance(sum(new), self.budget.allowance_seconds())

    def _send(self, ticket: Ticket) -> None:
        if ticket.recorded is None:
            self.journal.add_job(ticket.position, ticket.job, self._plan, self.compiler.chip)
        self._executor.send(ticket)

    def _record_id(self, position: int, job_id: str, bill: float | None = None) -> None:
        self._job_ids[position] = job_id
        self.journal.append(records.Sent(job=position, id=job_id, billed_seconds=bill))

    def _newly_billed(self) -> float | None:
        if (billed := self._executor.billed_seconds) is None:
            return None
        before, self._recorded_bill = self._recorded_bill, billed
        return billed - before

    def _set_training(self, may_train: bool) -> None:
        # One round alone gains nothing from a session, so training shows in the second.
        self._executor.set_training(may_train and self._last_round_may_train)
        self._last_round_may_train = may_train

    @property
    def _caps(self) -> list[float | None]:
        return [self.options.max_shots, self.options.minutes]

    @contextmanager
    def _noting_refusal(self) -> Iterator[None]:
        try:
            yield
        except ShotBudgetError:
            self.note_cut_short()
            self._plan = None  # or it would be recorded with whichever job comes next
            raise

    @contextmanager
    def _catching_signals(self) -> Iterator[None]:
        """Notice Ctrl-C, and let SIGTERM and SIGHUP act like it, so that jobs are cleaned up.

        A program's own handlers, and nohup, are kept.
        """
        usual = {getattr(signal, n): signal.SIG_DFL for n in _ENDING_SIGNALS if hasattr(signal, n)}
        usual[signal.SIGINT] = signal.default_int_handler  # type: ignore[assignment]
        is_main = threading.current_thread() is threading.main_thread()
        taken = [n for n, handler in usual.items() if is_main and signal.getsignal(n) == handler]
        for number in taken:
            signal.signal(number, self._interrupt)
        try:
            yield
        finally:
            for number in taken:
                if signal.getsignal(number) == self._interrupt:
                    signal.signal(number, usual[number])

    def _interrupt(self, number: int, _: object) -> None:
        self.was_interrupted = True
        if number != signal.SIGINT:
            # A closing terminal sends several signals, and a second would cut the clean-up short.
            if self._must_end:
                return
            self._must_end = True
        raise KeyboardInterrupt
