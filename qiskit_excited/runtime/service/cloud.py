"""Run jobs on IBM's service: send each once, find it again, resend it only if it is lost."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property

from qiskit_ibm_runtime import Batch, IBMBackend, RuntimeJobV2, Session
from qiskit_ibm_runtime import Executor as RuntimeExecutor
from qiskit_ibm_runtime.exceptions import (
    IBMError,
    RuntimeInvalidStateError,
    RuntimeJobFailureError,
    RuntimeJobMaxTimeoutError,
    RuntimeJobNotFound,
)

from qiskit_excited.core.diagnostics import Code, report
from qiskit_excited.core.errors import (
    DeviceError,
    ExcitedStatesError,
    ExcitedStatesWarning,
    ShotBudgetError,
)
from qiskit_excited.core.progress import report_stage
from qiskit_excited.runtime.budget import check_allowance
from qiskit_excited.runtime.executor import Executor, Ticket
from qiskit_excited.runtime.options import DeviceOptions
from qiskit_excited.runtime.service import billing, failures, programs
from qiskit_excited.runtime.service.backends import chip_of
from qiskit_excited.runtime.service.failures import one_line
from qiskit_excited.sampling.counts import Tally

_NO_SESSIONS = Code(
    "no-sessions",
    "The account's plan allows no {mode} on {backend}, so jobs run in job mode, where each one "
    "queues separately.",
)
_FAILED = ("ERROR", "CANCELLED")
_FINAL = ("DONE", *_FAILED)
# Of a job's duplicates, the one that has come furthest is kept.
_PROGRESS = {"DONE": 2, "RUNNING": 1, "ERROR": -1, "CANCELLED": -1}
_logger = logging.getLogger(__name__)


class _RemoteJob:
    """A ticket's job on the service, under whichever ids it has there.

    Attributes:
        may_exist: Whether the service may already have it.
        handle: Runtime's job object.
        session: The session that it was sent in.
        known_ids: Those under which the service is known to have it, duplicates included.
        sends: How often this run has sent it.
        billed_before: The bill when its ticket was made, with which its limits were set.
    """

    def __init__(self, ticket: Ticket, backend: IBMBackend, bill: billing.Bill) -> None:
        self.ticket, self._backend, self._bill = ticket, backend, bill
        self.may_exist, self.billed_before = ticket.recorded is not None, bill.seconds or 0
        self.handle: RuntimeJobV2 = None
        self.session: Session | None = None
        self.sends = 0
        self.known_ids = set(ticket.earlier_ids)
        self._unbilled_duplicates: list[RuntimeJobV2] = []

    def __str__(self) -> str:
        name = self.ticket.tag if self.handle is None else self.handle.job_id()
        return f"Job {name} on {self._backend.name}"

    def find(self) -> RuntimeJobV2 | None:
        """The finished or unfinished job that the service holds for the ticket, if any."""
        if not self.may_exist:
            return None
        if ids := self.ticket.earlier_ids:
            with suppress(RuntimeJobNotFound):
                if (handle := self._backend.service.job(ids[-1])).status() not in _FAILED:
                    return handle
        return next((handle for handle in self._tagged() if handle.status() not in _FAILED), None)

    def drop_duplicates(self, *, may_switch: bool = False) -> None:
        """Runtime's client repeats a submission after a server error, and each may make a job."""
        self.known_ids.add(self.handle.job_id())
        if not (others := [h for h in self._tagged() if h.job_id() not in self.known_ids]):
            return
        ranked = [self.handle, *others]
        if may_switch:
            ranked.sort(key=lambda handle: -_PROGRESS.get(handle.status(), 0))
        for extra in ranked[1:]:
            if extra.status() not in _FINAL:
                with suppress(RuntimeInvalidStateError):  # it has ended meanwhile
                    extra.cancel()
        self.handle, *extras = ranked
        self.known_ids.update(handle.job_id() for handle in others)
        self._unbilled_duplicates += extras
        for handle in (*extras, self.handle):
            self.ticket.on_sent(handle.job_id())
        names = ", ".join(handle.job_id() for handle in extras)
        _logger.warning("%s has duplicates, now cancelled or over: %s", self, names)

    def add_to_bill(self, *handles: RuntimeJobV2) -> None:
        """Count these tries, which have ended, and the duplicates that are not yet counted."""
        ended, self._unbilled_duplicates = [*handles, *self._unbilled_duplicates], []
        for handle in ended:
            self._bill.add_job(handle, is_in_session=billing.is_billed_by_clock(self.session))

    def wait(self, longest_pause: float = 30.0, longest_billed_pause: float = 3.0) -> None:
        """Return once it has ended, in whatever way. The pauses between polls grow from a second.

        An active session is billed by the clock, so there a finished job must be noticed sooner.
        """
        pause, last = 1.0, None
        while (status := failures.patiently(self.handle.status)) not in _FINAL:
            if status != last:
                pause, last = 1.0, status
            state = "running"
            if status != "RUNNING":
                queue = failures.if_available(lambda: self._backend.status().pending_jobs)
                state = "queued" if queue is None else f"queued, in a queue of {queue}"
            report_stage(f"{self} is {state}")
            time.sleep(pause)
            is_billed = status == "RUNNING" and billing.is_billed_by_clock(self.session)
            pause = min(1.5 * pause, longest_billed_pause if is_billed else longest_pause)

    def cancel(self) -> None:
        """Cancel it if it is queued. A running one is paid for, and the journal will collect it."""
        try:
            self.handle = self.handle or self.find()
            if self.handle is not None:
                if (status := self.handle.status()) == "RUNNING":
                    _logger.warning("%s goes on; the journal will collect it.", self)
                elif status not in _FINAL:
                    self.handle.cancel()
                self.drop_duplicates()
            self.add_to_bill()
        except (IBMError, OSError, DeviceError) as error:
            _logger.warning("%s could not be cancelled: %s", self, error)

    def _tagged(self) -> list[RuntimeJobV2]:
        return list(self._backend.service.jobs(job_tags=[self.ticket.tag], limit=None))


class CloudExecutor(Executor):
    """Runs jobs on a real backend, which ``connect`` gives once a job needs it."""

    def __init__(self, connect: Callable[[], IBMBackend], options: DeviceOptions) -> None:
        super().__init__(options.mode)
        self._connect, self._decouples = connect, options.dynamical_decoupling
        self._bill = billing.Bill()
        self._sessions = billing.Sessions(self._bill)
        self._jobs: dict[Ticket, _RemoteJob] = {}

    @property
    def billed_seconds(self) -> float | None:
        """What the service has billed for this executor's jobs and sessions, if it has said."""
        return self._bill.seconds

    def allowance_seconds(self) -> float:
        """The device time that the account has left; infinite if nothing limits it."""
        try:
            return billing.allowance_seconds(self._connect())
        except (IBMError, OSError) as error:
            cause = failures.root_cause(error)
            raise DeviceError(f"Cannot learn the account's allowance: {cause}") from error

    def set_training(self, is_training: bool) -> None:
        """Keep a session that was opened for training only while that goes on."""
        super().set_training(is_training)
        self._sessions.keep_open()
        if self._mode is None and not is_training:
            self._sessions.close_current()

    def pause(self) -> None:
        """Have such a session closed if this computer's work takes long."""
        if self._mode is None:
            self._sessions.close_if_left_idle()

    def leave(self) -> None:
        """Cancel what another thread still waits for, and close the session."""
        try:
            self.cancel()
        finally:
            super().leave()
            self._sessions.close_current()
        self._bill.update()

    def send(self, ticket: Ticket) -> None:
        """Send a job, unless the service already has it."""
        programs.check_runtime()
        job = self._jobs[ticket] = _RemoteJob(ticket, self._connect(), self._bill)
        with self._as_device_error(job):
            self._start(job)

    def collect(self, ticket: Ticket) -> list[Tally]:
        """Wait for a job, sending it again after a transient failure."""
        job = self._jobs[ticket]
        with self._as_device_error(job):
            while (result := self._result_unless_lost(job)) is None:
                self._start(job)
            # The service may list a duplicate only some time after it has made it.
            failures.if_available(job.drop_duplicates)
            job.add_to_bill()
            self._jobs.pop(ticket, None)
            return programs.count_bits(ticket.job, result)

    def cancel(self) -> None:
        """Cancel our queued jobs: the last first, or cancelling one would let the next start."""
        jobs, self._jobs = self._jobs, {}
        for job in reversed(jobs.values()):
            job.cancel()

    @cached_property
    def _destination(self) -> programs.Destination:
        return programs.Destination(chip_of(self._connect()), self._decouples, is_whole_chip=True)

    def _start(self, job: _RemoteJob) -> None:
        job.handle = None
        job.handle = failures.with_retries(
            lambda: job.find() or self._submit(job),
            lambda error: failures.connection_failed(error) or failures.session_ended(error),
        )
        job.sends += job.handle.job_id() not in job.ticket.earlier_ids
        job.known_ids.add(job.handle.job_id())
        job.ticket.on_sent(job.handle.job_id())
        failures.patiently(lambda: job.drop_duplicates(may_switch=True))

    def _submit(self, job: _RemoteJob) -> RuntimeJobV2:
        ticket, backend = job.ticket, self._connect()
        ticket.job.check_runs_on(self._destination.chip)
        # Failed tries may have used up some of the allowance, and of the run's time.
        if job.may_exist:
            check_allowance(ticket.seconds, billing.allowance_seconds(backend))
        left = ticket.seconds_left - ((self.billed_seconds or 0) - job.billed_before)
        if left < ticket.seconds:
            raise ShotBudgetError(
                f"{job} is not sent again, since max_minutes has too little left."
            )
        limit = min(max(1, int(ticket.time_limit)), math.ceil(left))
        options = {"environment": {"job_tags": [ticket.tag]}, "max_execution_time": limit}
        try:
            job.session = self._sessions.open(backend, self.mode, left)
            # From here on the service may have the job, even if its answer never reaches us.
            job.may_exist = True
            # Given a bare backend, Runtime looks it up again by its name, in whichever instance
            # comes first, and takes any failure for its absence. A batch with no id is job mode.
            run = RuntimeExecutor(job.session or Batch(backend, create_new=False), options).run
            return programs.submit(ticket.job, self._destination, run)
        except IBMError as error:
            if self.mode != "job" and failures.forbids_sessions(error):
                asked, self._mode = self._mode, "job"
                self._sessions.close_current()
                if asked is not None:
                    report(_NO_SESSIONS(mode=asked, backend=backend.name))
                return job.find() or self._submit(job)
            if failures.session_ended(error):
                self._sessions.close(job.session)
            raise

    def _result_unless_lost(
        self, job: _RemoteJob, max_sends: int = 3
    ) -> programs.ProgramResult | None:
        """None if the job should be sent again. Each of its ``max_sends`` tries may be billed."""
        job.wait()
        failure = None
        try:
            result = failures.with_retries(job.handle.result)
        except (RuntimeJobFailureError, RuntimeJobMaxTimeoutError, RuntimeInvalidStateError) as e:
            failure = e
        except Exception as error:  # the job is done, and only its result was not received
            raise failures.Unreachable(one_line(error)) from error
        job.add_to_bill(job.handle)
        self._bill.add_session(self._sessions.current)
        if failure is None and result is not None:
            return result  # type: ignore[no-any-return]
        if failure is None or not failures.worth_resending(failure) or job.sends >= max_sends:
            raise failure or ValueError("the service has no result for it")
        if failures.session_ended(failure):
            self._sessions.close(job.session)
        _logger.warning("%s is sent again: %s", job, one_line(failure))
        return None

    @contextmanager
    def _as_device_error(self, job: _RemoteJob) -> Iterator[None]:
        try:
            yield
        except (ExcitedStatesError, ExcitedStatesWarning):
            raise
        except RuntimeJobMaxTimeoutError as error:
            raise ShotBudgetError(
                f"{job} ran longer than max_minutes allows, and needs a larger cap: "
                f"{one_line(error)}"
            ) from error
        except Exception as error:
            is_cut_off = failures.connection_failed(error) or failures.key_refused(error)
            if is_cut_off or isinstance(error, failures.Unreachable):
                raise self._abandoned(job, error) from error
            if isinstance(error, RuntimeInvalidStateError):
                outcome = "was cancelled"
            elif job.handle is None:
                outcome = "could not be sent"
            else:
                outcome = f"failed (sent {job.sends} times)" if job.sends > 1 else "failed"
            raise DeviceError(f"{job} {outcome}: {one_line(error)}") from error

    def _abandoned(self, job: _RemoteJob, error: Exception) -> DeviceError:
        """Let go of our jobs without cancelling them. They may be running, and paid for."""
        jobs, self._jobs = self._jobs, {}
        outcome = "could not be sent" if job.handle is None else "cannot be reached"
        message = f"{job} {outcome}: {failures.root_cause(error)}"
        if sent := [each.handle.job_id() for each in jobs.values() if each.handle is not None]:
            message += ". Nothing was cancelled; run again with the same journal to collect: "
            message += f"{', '.join(sent)}."
        return DeviceError(message)
