"""Run jobs on IBM's service: send each once, find it again, resend it only if it is lost."""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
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
from qiskit_excited.runtime.service.waiting import wait_for

# Each submission may be billed, so a job that keeps failing gets only two more.
_MAX_SUBMISSIONS = 3

_FAILED_STATUSES = ("ERROR", "CANCELLED")
_JOB_ERRORS = (RuntimeJobFailureError, RuntimeJobMaxTimeoutError, RuntimeInvalidStateError)
_logger = logging.getLogger(__name__)


@dataclass
class _JobState:
    """What is known of a job that is being sent or awaited.

    Attributes:
        may_exist: Whether the service may already have the job.
        handle: Runtime's job object.
        session: The session that the job was sent in.
        sends: How often this run has sent it.
        billed_before: The bill when its ticket was made, with which its limits were set.
    """

    may_exist: bool
    billed_before: float
    handle: Any = None
    session: Session | None = None
    sends: int = 0


class CloudExecutor(Executor):
    """Runs jobs on a real backend.

    Args:
        connect: Gives the backend. It is not called while a journal answers for every job.
        mode: ``"session"``, ``"batch"`` or ``"job"``.
        keep_running: Whether to let a running job finish when the rest are cancelled. It is already
            paid for, and a journal can collect it later.
        decouples: Whether idle qubits get dynamical decoupling.
    """

    def __init__(
        self, connect: Callable[[], IBMBackend], mode: Mode, *, keep_running: bool, decouples: bool
    ) -> None:
        super().__init__(mode)
        self._connect = connect
        self._keep_running = keep_running
        self._decouples = decouples
        self._bill = Bill()
        self._sessions = Sessions(connect, mode, self._bill)
        self._states: dict[Ticket, _JobState] = {}

    @property
    def is_in_session(self) -> bool:
        """Whether the time between jobs is billed."""
        return self._sessions.allowed and self._sessions.mode == "session"

    @property
    def billed_seconds(self) -> float | None:
        """What the service has billed for this executor's jobs and sessions, if it has said."""
        return self._bill.seconds

    def allowance_seconds(self) -> float | None:
        """The device time that the account has left; None if nothing limits it."""
        try:
            return allowance_seconds(self._backend)
        except (IBMError, OSError) as error:
            raise DeviceError(f"Cannot learn the account's allowance: {one_line(error)}") from error

    def enter(self) -> None:
        """Allow a session from now on."""
        self._sessions.allowed = True

    def leave(self) -> None:
        """Cancel what another thread still waits for, and close the session."""
        try:
            self.cancel()
        finally:
            self._sessions.leave()
        self._bill.update()

    def send(self, ticket: Ticket) -> None:
        """Send a job, unless the service already has it."""
        check_runtime()
        state = _JobState(ticket.may_have_been_sent, self.billed_seconds or 0)
        self._states[ticket] = state
        with self._as_device_error(ticket, state):
            self._start(ticket, state)

    def collect(self, ticket: Ticket) -> list[Tally]:
        """Wait for a job, sending it again after a transient failure."""
        state = self._states[ticket]
        with self._as_device_error(ticket, state):
            while (result := self._result_unless_lost(state)) is None:
                self._start(ticket, state)
            self._states.pop(ticket, None)
            return programs.count_bits(ticket.job, result)

    def cancel(self) -> None:
        """Cancel our unfinished jobs, as far as the service can be reached."""
        states, self._states = self._states, {}
        kept = ["DONE", *_FAILED_STATUSES]
        if self._keep_running:
            kept.append("RUNNING")
        # Cancel the last job first. Otherwise cancelling one would let the next one start.
        for ticket, state in reversed(states.items()):
            try:
                handle = state.handle or (self._find(ticket) if state.may_exist else None)
                if handle is not None and (status := handle.status()) not in kept:
                    handle.cancel()
                elif handle is not None and status == "RUNNING":
                    _logger.warning("Job %s goes on; the journal will collect it.", handle.job_id())
            except (IBMError, OSError) as error:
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
        ticket.on_sent(state.handle.job_id())

    def _find_or_submit(self, ticket: Ticket, state: _JobState) -> Any:
        if state.may_exist and (handle := self._find(ticket)) is not None:
            state.sends += handle.job_id() != ticket.earlier_id
            return handle
        ticket.job.check_runs_on(self._destination.chip)
        limit, left = self._limits(ticket, state)
        session = state.session = self._sessions.current(left)
        options = {"environment": {"job_tags": [ticket.tag]}, "max_execution_time": limit}
        # From here on the service may have the job, even if its answer never reaches us.
        state.may_exist = True
        try:
            run = RuntimeExecutor(session or self._backend, options).run
            handle = programs.submit(ticket.job, self._destination, run)
        except IBMError as error:
            if session is not None and failures.forbids_sessions(error):
                self._sessions.fall_back()
                return self._find_or_submit(ticket, state)
            if failures.session_ended(error):
                self._sessions.close(session)
            raise
        state.sends += 1
        return handle

    def _limits(self, ticket: Ticket, state: _JobState) -> tuple[int | None, float | None]:
        """The job's limit, and the run's seconds left. Failed tries may have used some of them."""
        if state.may_exist:
            check_allowance(ticket.seconds, allowance_seconds(self._backend))
        if ticket.seconds_left is None or ticket.time_limit is None:
            return None, None
        left = ticket.seconds_left - ((self.billed_seconds or 0) - state.billed_before)
        if left < ticket.seconds:
            raise ShotBudgetError(
                f"Job {ticket.tag} is not sent again, because max_minutes has too little left."
            )
        return min(ticket.time_limit, math.ceil(left)), left

    def _find(self, ticket: Ticket) -> Any:
        """The finished or unfinished job that the service holds for a ticket, or None."""
        service = self._backend.service
        if ticket.earlier_id is not None:
            try:
                handle = service.job(ticket.earlier_id)
                if handle.status() not in _FAILED_STATUSES:
                    return handle
            except RuntimeJobNotFound:
                _logger.info("The service no longer has job %s.", ticket.earlier_id)
        tagged = service.jobs(job_tags=[ticket.tag])
        return next((handle for handle in tagged if handle.status() not in _FAILED_STATUSES), None)

    def _result_unless_lost(self, state: _JobState) -> Any:
        is_in_session = state.session is not None and not isinstance(state.session, Batch)
        wait_for(state.handle, self._backend, is_in_session=is_in_session)
        try:
            result = failures.with_retries(state.handle.result)
        except _JOB_ERRORS as error:
            self._add_to_bill(state.handle, is_in_session)
            if not failures.worth_resending(error) or state.sends >= _MAX_SUBMISSIONS:
                raise
            if failures.session_ended(error):
                self._sessions.close(state.session)
            _logger.warning("Sending job %s again: %s", state.handle.job_id(), one_line(error))
            return None
        except Exception as error:  # the job is done, and only its result was not received
            raise failures.Unreachable(one_line(error)) from error
        self._add_to_bill(state.handle, is_in_session)
        if result is None:
            raise ValueError("the service has no result for it")
        return result

    def _add_to_bill(self, handle: Any, is_in_session: bool) -> None:
        self._bill.add_job(handle, is_in_session=is_in_session)
        self._sessions.update_bill()

    @contextmanager
    def _as_device_error(self, ticket: Ticket, state: _JobState) -> Iterator[None]:
        try:
            yield
        except (ExcitedStatesError, ExcitedStatesWarning):
            raise
        except Exception as error:
            if isinstance(error, failures.Unreachable) or failures.connection_failed(error):
                raise self._abandoned(ticket, state, error) from error
            if isinstance(error, RuntimeJobMaxTimeoutError):
                limit = "max_minutes" if ticket.time_limit else "the service"
                outcome = f"ran longer than {limit} allows"
                outcome += ", and needs a larger cap" * bool(ticket.time_limit)
            elif isinstance(error, RuntimeInvalidStateError):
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
        message = f"Job {_name(ticket, state)} on {self._backend.name} {outcome}: {one_line(error)}"
        if sent := [each.handle.job_id() for each in states.values() if each.handle is not None]:
            resume = "; run again with the same journal to collect" if self._keep_running else ""
            message += f". Nothing was cancelled{resume}: {', '.join(sent)}."
        return DeviceError(message)


def _name(ticket: Ticket, state: _JobState) -> str:
    return ticket.tag if state.handle is None else state.handle.job_id()
