"""What the account has left, and what the service has billed this run."""

from typing import Any

from qiskit_ibm_runtime import IBMBackend, Session

from qiskit_excited.runtime.service import failures


def allowance_seconds(backend: IBMBackend) -> float | None:
    """The device time that the backend's instance has left; None if it has no limit."""
    usage = failures.with_retries(backend.service.usage)
    return 0.0 if usage.get("usage_limit_reached") else usage.get("usage_remaining_seconds")


class Bill:
    """Adds up the service's own figures. One that cannot be had never stops a run."""

    def __init__(self) -> None:
        self._pending: list[tuple[Any, bool]] = []
        self._job_seconds: list[float] = []
        self._session_job_seconds: list[float] = []
        self._session_seconds: dict[Session, float] = {}

    @property
    def seconds(self) -> float | None:
        """The total so far; None while the service has given no figure."""
        if not (self._job_seconds or self._session_job_seconds or self._session_seconds):
            return None
        in_sessions = max(sum(self._session_job_seconds), sum(self._session_seconds.values()))
        return sum(self._job_seconds) + in_sessions

    def add_job(self, handle: Any, *, is_in_session: bool) -> None:
        """Count a job that has ended."""
        self._pending.append((handle, is_in_session))
        self.update()

    def add_session(self, session: Session) -> None:
        """Count a session's time so far, which includes that of its jobs."""
        if seconds := failures.if_available(session.usage):
            self._session_seconds[session] = float(seconds)

    def update(self) -> None:
        """Ask again for the jobs whose usage was not yet worked out. The service says 0 for it."""
        while self._pending:
            handle, is_in_session = self._pending[0]
            if not (seconds := failures.if_available(handle.usage)):
                # A job that failed before it ran stays at 0, and must not hold up the others.
                self._pending.append(self._pending.pop(0))
                return
            self._pending.pop(0)
            (self._session_job_seconds if is_in_session else self._job_seconds).append(seconds)
