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
from qiskit_excited.runtime.service import failures, programs
from qiskit_excited.runtime.service.sessions import Sessions

MAX_SENDS = 3

_DEAD = ("ERROR", "CANCELLED")
_JOB_ERRORS = (RuntimeJobFailureError, RuntimeJobMaxTimeoutError, RuntimeInvalidStateError)
_logger = logging.getLogger(__name__)


@dataclass
class _Flight:
    """What is known of a job: Runtime's handle, its session, and how often this run sent it."""

    may_exist: bool
    handle: Any = None
    session: Session | None = None
    sends: int = 0


class CloudExecutor(Executor):
    """Runs jobs on a real backend.

    Args:
        backend: The backend.
        mode: ``"session"``, ``"batch"`` or ``"job"``.
        spare_running: Whether to let a running job finish when the rest are cancelled. It is being
            paid for, and a journal can collect it later.
    """

    def __init__(self, backend: IBMBackend, mode: str, spare_running: bool) -> None:
        self._backend = backend
        self._sessions = Sessions(backend, mode)
        self._spare_running = spare_running
        self._flights: dict[Ticket, _Flight] = {}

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
        flight = self._flights[ticket] = _Flight(may_exist=ticket.begun_before)
        with self._naming_failures(ticket, flight):
            self._start(ticket, flight)

    def collect(self, ticket: Ticket) -> list[Tally]:
        """Wait for a job, sending it again after a passing failure."""
        flight = self._flights[ticket]
        with self._naming_failures(ticket, flight):
            while (result := self._result_unless_lost(flight)) is None:
                self._start(ticket, flight)
            self._flights.pop(ticket, None)
            return programs.count_bits(ticket.job, result, self._backend.num_qubits)

    def cancel(self) -> None:
        """Cancel our unfinished jobs, as far as the service can be reached."""
        flights, self._flights = self._flights, {}
        spared = ("DONE", *_DEAD, "RUNNING") if self._spare_running else ("DONE", *_DEAD)
        # The last job first, or cancelling one would let the next start.
        for ticket, flight in reversed(flights.items()):
            try:
                handle = flight.handle or (self._find(ticket) if flight.may_exist else None)
                if handle is not None and handle.status() not in spared:
                    handle.cancel()
            except (IBMError, OSError) as error:
                _logger.warning("Job %s could not be cancelled: %s", _name(ticket, flight), error)

    def _start(self, ticket: Ticket, flight: _Flight) -> None:
        flight.handle = None
        flight.handle = failures.with_retries(
            lambda: self._find_or_submit(ticket, flight),
            lambda error: failures.connection_failed(error) or failures.session_ended(error),
        )
        ticket.on_sent(flight.handle.job_id())

    def _find_or_submit(self, ticket: Ticket, flight: _Flight) -> Any:
        if flight.may_exist and (handle := self._find(ticket)) is not None:
            flight.sends += handle.job_id() != ticket.earlier_id
            return handle
        session = flight.session = self._sessions.current()
        # From here on the service may have the job, even if its answer never reaches us.
        flight.may_exist = True
        try:
            mode = session or self._backend
            handle = programs.submit(ticket.job, mode, ticket.tag, self._backend.num_qubits)
        except IBMError as error:
            if session is not None and failures.forbids_sessions(error):
                self._sessions.fall_back()
                return self._find_or_submit(ticket, flight)
            if failures.session_ended(error):
                self._sessions.close(session)
            raise
        flight.sends += 1
        return handle

    def _find(self, ticket: Ticket) -> Any:
        """The finished or unfinished job that the service holds for a ticket, or None."""
        service = self._backend.service
        if ticket.earlier_id is not None:
            try:
                handle = service.job(ticket.earlier_id)
                if handle.status() not in _DEAD:
                    return handle
            except RuntimeJobNotFound:
                _logger.info("The service no longer has job %s.", ticket.earlier_id)
        tagged = service.jobs(job_tags=[ticket.tag])
        return next((handle for handle in tagged if handle.status() not in _DEAD), None)

    def _result_unless_lost(self, flight: _Flight) -> Any:
        try:
            result = failures.with_retries(lambda: programs.fetch_bits(flight.handle))
        except _JOB_ERRORS as error:
            if not failures.worth_resending(error) or flight.sends >= MAX_SENDS:
                raise
            if failures.session_ended(error):
                self._sessions.close(flight.session)
            _logger.warning("Sending job %s again: %s", flight.handle.job_id(), one_line(error))
            return None
        if result is None:
            raise ValueError("the service holds no result for it")
        return result

    @contextmanager
    def _naming_failures(self, ticket: Ticket, flight: _Flight) -> Iterator[None]:
        try:
            yield
        except (ExcitedStatesError, ExcitedStatesWarning):
            raise
        except Exception as error:
            if isinstance(error, RuntimeJobMaxTimeoutError):
                outcome = "ran longer than the service allows"
            elif isinstance(error, RuntimeInvalidStateError):
                outcome = "was cancelled"
            elif flight.handle is None:
                outcome = "could not be sent"
            else:
                outcome = f"failed (sent {flight.sends} times)" if flight.sends > 1 else "failed"
            raise DeviceError(
                f"Job {_name(ticket, flight)} on {self._backend.name} {outcome}: {one_line(error)}"
            ) from error


def _name(ticket: Ticket, flight: _Flight) -> str:
    return ticket.tag if flight.handle is None else flight.handle.job_id()
