"""Run jobs on IBM's service: send each once, find it again, resend it only if it is lost."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from qiskit_ibm_runtime import IBMBackend, Session
from qiskit_ibm_runtime.exceptions import (
    IBMError,
    RuntimeInvalidStateError,
    RuntimeJobFailureError,
    RuntimeJobMaxTimeoutError,
    RuntimeJobNotFound,
)

from qiskit_excited.core.errors import DeviceError, ExcitedStatesError, ExcitedStatesWarning
from qiskit_excited.runtime.jobs.executor import Executor, Ticket
from qiskit_excited.runtime.jobs.tallies import Tally
from qiskit_excited.runtime.messages import one_line
from qiskit_excited.runtime.options import Mode
from qiskit_excited.runtime.service import failures, programs
from qiskit_excited.runtime.service.sessions import Sessions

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
    """

    may_exist: bool
    handle: Any = None
    session: Session | None = None
    sends: int = 0


class CloudExecutor(Executor):
    """Runs jobs on a real backend.

    Args:
        backend: The backend.
        mode: ``"session"``, ``"batch"`` or ``"job"``.
        keep_running: Whether to let a running job finish when the rest are cancelled. It is already
            paid for, and a journal can collect it later.
    """

    def __init__(self, backend: IBMBackend, mode: Mode, keep_running: bool) -> None:
        self._backend = backend
        self._sessions = Sessions(backend, mode)
        self._keep_running = keep_running
        self._states: dict[Ticket, _JobState] = {}

    def enter(self) -> None:
        """Allow a session from now on."""
        self._sessions.allowed = True

    def leave(self) -> None:
        """Cancel what another thread still waits for, and close the session."""
        try:
            self.cancel()
        finally:
            self._sessions.leave()

    def send(self, ticket: Ticket) -> None:
        """Send a job, unless the service already has it."""
        state = self._states[ticket] = _JobState(may_exist=ticket.may_have_been_sent)
        with self._as_device_error(ticket, state):
            self._start(ticket, state)

    def collect(self, ticket: Ticket) -> list[Tally]:
        """Wait for a job, sending it again after a transient failure."""
        state = self._states[ticket]
        with self._as_device_error(ticket, state):
            while (result := self._result_unless_lost(state)) is None:
                self._start(ticket, state)
            self._states.pop(ticket, None)
            return programs.count_bits(ticket.job, result, self._backend.num_qubits)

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
                if handle is not None and handle.status() not in kept:
                    handle.cancel()
            except (IBMError, OSError) as error:
                _logger.warning("Job %s could not be cancelled: %s", _name(ticket, state), error)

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
        session = state.session = self._sessions.current()
        # From here on the service may have the job, even if its answer never reaches us.
        state.may_exist = True
        try:
            mode = session or self._backend
            handle = programs.submit(ticket.job, mode, ticket.tag, self._backend.num_qubits)
        except IBMError as error:
            if session is not None and failures.forbids_sessions(error):
                self._sessions.fall_back()
                return self._find_or_submit(ticket, state)
            if failures.session_ended(error):
                self._sessions.close(session)
            raise
        state.sends += 1
        return handle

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
        try:
            result = failures.with_retries(lambda: programs.fetch_bits(state.handle))
        except _JOB_ERRORS as error:
            if not failures.worth_resending(error) or state.sends >= _MAX_SUBMISSIONS:
                raise
            if failures.session_ended(error):
                self._sessions.close(state.session)
            _logger.warning("Sending job %s again: %s", state.handle.job_id(), one_line(error))
            return None
        if result is None:
            raise ValueError("the service has no result for it")
        return result

    @contextmanager
    def _as_device_error(self, ticket: Ticket, state: _JobState) -> Iterator[None]:
        try:
            yield
        except (ExcitedStatesError, ExcitedStatesWarning):
            raise
        except Exception as error:
            if isinstance(error, RuntimeJobMaxTimeoutError):
                outcome = "ran longer than the service allows"
            elif isinstance(error, RuntimeInvalidStateError):
                outcome = "was cancelled"
            elif state.handle is None:
                outcome = "could not be sent"
            else:
                outcome = f"failed (sent {state.sends} times)" if state.sends > 1 else "failed"
            raise DeviceError(
                f"Job {_name(ticket, state)} on {self._backend.name} {outcome}: {one_line(error)}"
            ) from error


def _name(ticket: Ticket, state: _JobState) -> str:
    return ticket.tag if state.handle is None else state.handle.job_id()
