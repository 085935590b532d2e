"""Run jobs on IBM's service: send each once, find it again, resend it only if it is lost."""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from qiskit_ibm_runtime import Batch, IBMBackend, Session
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
from qiskit_excited.runtime.budget import check_allowance
from qiskit_excited.runtime.compilation.chip import Chip
from qiskit_excited.runtime.jobs.executor import Executor, Ticket
from qiskit_excited.runtime.jobs.tallies import Tally
from qiskit_excited.runtime.messages import one_line
from qiskit_excited.runtime.options import Mode
from qiskit_excited.runtime.service import failures, programs
from qiskit_excited.runtime.service.billing import Bill, allowance_seconds
from qiskit_excited.runtime.service.self_check import check_runtime
from qiskit_excited.runtime.service.sessions import Sessions
from qiskit_excited.runtime.service.templates import Destination
from qiskit_excited.runtime.service.waiting import FINAL_STATUSES, wait_for

_NO_SESSIONS = Code(
    "no-sessions",
    "The account's plan allows no {mode} on {backend}, so jobs run in job mode, where each one "
    "queues separately.",
)
# Each submission may be billed, so a job that keeps failing gets only two more.
_MAX_SUBMISSIONS = 3

_FAILED_STATUSES = ("ERROR", "CANCELLED")
# Of a job's duplicates, the one that has come furthest is kept.
_PROGRESS = {"DONE": 2, "RUNNING": 1, "ERROR": -1, "CANCELLED": -1}
_JOB_ERRORS = (RuntimeJobFailureError, RuntimeJobMaxTimeoutError, RuntimeInvalidStateError)
_logger = logging.getLogger(__name__)


@dataclass
class _JobState:
    """What is known of a job that is being sent or awaited.

    Attributes:
        may_exist: Whether the service may already have the job.
        handle: Runtime's job object.
        session: The session that the job was sent in.
        ids: Those under which the service is known to have it, duplicates included.
        duplicates: Those that were cancelled, and are not yet in the bill.
        sends: How often this run has sent it.
        billed_before: The bill when its ticket was made, with which its limits were set.
    """

    may_exist: bool
    billed_before: float
    handle: Any = None
    session: Session | None = None
    ids: set[str] = field(default_factory=set)
    duplicates: list[Any] = field(default_factory=list)
    sends: int = 0

    @property
    def is_in_session(self) -> bool:
        return self.session is not None and not isinstance(self.session, Batch)


class CloudExecutor(Executor):
    """Runs jobs on a real backend.

    Args:
        connect: Gives the backend. It is not called while a journal answers for every job.
        mode: ``"session"``, ``"batch"`` or ``"job"``; None uses a session only for training.
        decouples: Whether idle qubits get dynamical decoupling.
    """

    def __init__(
        self, connect: Callable[[], IBMBackend], mode: Mode | None, *, decouples: bool
    ) -> None:
        super().__init__(mode)
        self._connect = connect
        self._decouples = decouples
        self._bill = Bill()
        self._sessions = Sessions(connect, self._bill)
        self._states: dict[Ticket, _JobState] = {}

    @property
    def billed_seconds(self) -> float | None:
        """What the service has billed for this executor's jobs and sessions, if it has said."""
        return self._bill.seconds

    def allowance_seconds(self) -> float | None:
        """The device time that the account has left; None if nothing limits it."""
        try:
            return allowance_seconds(self._backend)
        except (IBMError, OSError) as error:
            raise DeviceError(
                f"Cannot learn the account's allowance: {failures.root_cause(error)}"
            ) from error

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
        check_runtime()
        state = _JobState(ticket.may_have_been_sent, self.billed_seconds or 0)
        state.ids.update(ticket.earlier_ids)
        self._states[ticket] = state
        with self._as_device_error(ticket, state):
            self._start(ticket, state)

    def collect(self, ticket: Ticket) -> list[Tally]:
        """Wait for a job, sending it again after a transient failure."""
        state = self._states[ticket]
        with self._as_device_error(ticket, state):
            while (result := self._result_unless_lost(state)) is None:
                self._start(ticket, state)
            # The service may list a duplicate only some time after it has made it.
            failures.if_available(lambda: self._drop_duplicates(ticket, state, may_switch=False))
            self._bill_duplicates(state)
            self._states.pop(ticket, None)
            return programs.count_bits(ticket.job, result)

    def cancel(self) -> None:
        """Cancel our queued jobs. A running one is paid for, and the journal will collect it."""
        states, self._states = self._states, {}
        # Cancel the last job first. Otherwise cancelling one would let the next one start.
        for ticket, state in reversed(states.items()):
            try:
                state.handle = state.handle or (self._find(ticket) if state.may_exist else None)
                status = None if state.handle is None else state.handle.status()
                if status == "RUNNING":
                    _logger.warning(
                        "Job %s goes on; the journal will collect it.", _name(ticket, state)
                    )
                elif status not in (None, *FINAL_STATUSES):
                    state.handle.cancel()
                if state.handle is not None:
                    self._drop_duplicates(ticket, state, may_switch=False)
                self._bill_duplicates(state)
            except (IBMError, OSError, DeviceError) as error:
                _logger.warning("Job %s could not be cancelled: %s", _name(ticket, state), error)

    @property
    def _backend(self) -> IBMBackend:
        return self._connect()

    @cached_property
    def _destination(self) -> Destination:
        return Destination(Chip.of(self._backend), self._decouples, is_whole_chip=True)

    def _start(self, ticket: Ticket, state: _JobState) -> None:
        state.handle = None
        state.handle = failures.with_retries(
            lambda: self._find_or_submit(ticket, state),
            lambda error: failures.connection_failed(error) or failures.session_ended(error),
        )
        state.ids.add(state.handle.job_id())
        ticket.on_sent(state.handle.job_id())
        failures.patiently(lambda: self._drop_duplicates(ticket, state, may_switch=True))

    def _drop_duplicates(self, ticket: Ticket, state: _JobState, *, may_switch: bool) -> None:
        """Runtime's client repeats a submission after a server error, and each may make a job."""
        state.ids.add(state.handle.job_id())
        tagged = self._backend.service.jobs(job_tags=[ticket.tag], limit=None)
        if not (others := [handle for handle in tagged if handle.job_id() not in state.ids]):
            return
        ranked = [state.handle, *others]
        if may_switch:
            ranked.sort(key=lambda handle: -_PROGRESS.get(handle.status(), 0))
        for extra in ranked[1:]:
            if extra.status() not in FINAL_STATUSES:
                with suppress(RuntimeInvalidStateError):  # it has ended meanwhile
                    extra.cancel()
        state.handle, *extras = ranked
        state.ids.update(handle.job_id() for handle in others)
        state.duplicates += extras
        for handle in (*extras, state.handle):
            ticket.on_sent(handle.job_id())
        names = ", ".join(handle.job_id() for handle in extras)
        _logger.warning(
            "Job %s has duplicates, now cancelled or over: %s", _name(ticket, state), names
        )

    def _bill_duplicates(self, state: _JobState) -> None:
        while state.duplicates:
            self._bill.add_job(state.duplicates.pop(), is_in_session=state.is_in_session)

    def _find_or_submit(self, ticket: Ticket, state: _JobState) -> Any:
        if state.may_exist and (handle := self._find(ticket)) is not None:
            state.sends += handle.job_id() not in ticket.earlier_ids
            return handle
        ticket.job.check_runs_on(self._destination.chip)
        limit, left = self._limits(ticket, state)
        options = {"environment": {"job_tags": [ticket.tag]}, "max_execution_time": limit}
        try:
            state.session = self._sessions.current(self._mode_in_force, left)
            # From here on the service may have the job, even if its answer never reaches us.
            state.may_exist = True
            # Given a bare backend, Runtime looks it up again by its name, in whichever instance
            # comes first, and takes any failure for its absence. A batch with no id is job mode.
            mode = state.session or Batch(self._backend, create_new=False)
            handle = programs.submit(
                ticket.job, self._destination, RuntimeExecutor(mode, options).run
            )
        except IBMError as error:
            if self._mode_in_force != "job" and failures.forbids_sessions(error):
                self._use_job_mode()
                return self._find_or_submit(ticket, state)
            if failures.session_ended(error):
                self._sessions.close(state.session)
            raise
        state.sends += 1
        return handle

    def _use_job_mode(self) -> None:
        asked, self._mode = self._mode, "job"
        self._sessions.close_current()
        if asked is not None:
            report(_NO_SESSIONS(mode=asked, backend=self._backend.name))

    def _limits(self, ticket: Ticket, state: _JobState) -> tuple[int, float]:
        """The job's limit, and the run's seconds left. Failed tries may have used some of them."""
        if state.may_exist:
            check_allowance(ticket.seconds, allowance_seconds(self._backend))
        assert ticket.seconds_left is not None  # a real run always has a cap
        assert ticket.time_limit is not None
        left = ticket.seconds_left - ((self.billed_seconds or 0) - state.billed_before)
        if left < ticket.seconds:
            raise ShotBudgetError(
                f"Job {ticket.tag} is not sent again, because max_minutes has too little left."
            )
        return min(ticket.time_limit, math.ceil(left)), left

    def _find(self, ticket: Ticket) -> Any:
        """The finished or unfinished job that the service holds for a ticket, or None."""
        service = self._backend.service
        if ticket.earlier_ids:
            try:
                handle = service.job(ticket.earlier_ids[-1])
                if handle.status() not in _FAILED_STATUSES:
                    return handle
            except RuntimeJobNotFound:
                _logger.info("The service no longer has job %s.", ticket.earlier_ids[-1])
        tagged = service.jobs(job_tags=[ticket.tag], limit=None)
        return next((handle for handle in tagged if handle.status() not in _FAILED_STATUSES), None)

    def _result_unless_lost(self, state: _JobState) -> Any:
        wait_for(state.handle, self._backend, is_in_session=state.is_in_session)
        try:
            result = failures.with_retries(state.handle.result)
        except _JOB_ERRORS as error:
            self._add_to_bill(state)
            if not failures.worth_resending(error) or state.sends >= _MAX_SUBMISSIONS:
                raise
            if failures.session_ended(error):
                self._sessions.close(state.session)
            _logger.warning("Sending job %s again: %s", state.handle.job_id(), one_line(error))
            return None
        except Exception as error:  # the job is done, and only its result was not received
            raise failures.Unreachable(one_line(error)) from error
        self._add_to_bill(state)
        if result is None:
            raise ValueError("the service has no result for it")
        return result

    def _add_to_bill(self, state: _JobState) -> None:
        self._bill.add_job(state.handle, is_in_session=state.is_in_session)
        self._bill_duplicates(state)
        self._sessions.update_bill()

    @contextmanager
    def _as_device_error(self, ticket: Ticket, state: _JobState) -> Iterator[None]:
        try:
            yield
        except (ExcitedStatesError, ExcitedStatesWarning):
            raise
        except Exception as error:
            is_cut_off = failures.connection_failed(error) or failures.key_refused(error)
            if is_cut_off or isinstance(error, failures.Unreachable):
                raise self._abandoned(ticket, state, error) from error
            if isinstance(error, RuntimeJobMaxTimeoutError):
                raise ShotBudgetError(
                    f"Job {_name(ticket, state)} on {self._backend.name} ran longer than "
                    f"max_minutes allows, and needs a larger cap: {one_line(error)}"
                ) from error
            if isinstance(error, RuntimeInvalidStateError):
                outcome = "was cancelled"
            elif state.handle is None:
                outcome = "could not be sent"
            else:
                outcome = f"failed (sent {state.sends} times)" if state.sends > 1 else "failed"
            raise DeviceError(
                f"Job {_name(ticket, state)} on {self._backend.name} {outcome}: {one_line(error)}"
            ) from error

    def _abandoned(self, ticket: Ticket, state: _JobState, error: Exception) -> DeviceError:
        """Let go of our jobs without cancelling them. They may be running, and paid for."""
        states, self._states = self._states, {}
        outcome = "could not be sent" if state.handle is None else "cannot be reached"
        message = f"Job {_name(ticket, state)} on {self._backend.name} {outcome}: "
        message += failures.root_cause(error)
        if sent := [each.handle.job_id() for each in states.values() if each.handle is not None]:
            message += ". Nothing was cancelled; run again with the same journal to collect: "
            message += f"{', '.join(sent)}."
        return DeviceError(message)


def _name(ticket: Ticket, state: _JobState) -> str:
    return ticket.tag if state.handle is None else state.handle.job_id()
