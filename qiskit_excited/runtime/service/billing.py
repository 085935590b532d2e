"""What the account has left, and what the service has billed this run."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from qiskit_ibm_runtime import IBMBackend, Session

from qiskit_excited.runtime.service import failures

# A job that failed before it ran may never get a figure, so only this many are asked for again.
_MAX_PENDING = 3
# The free plan's ten minutes are ten resource units. This serves where no seconds are given.
_SECONDS_PER_UNIT = 60.0


def allowance_seconds(backend: IBMBackend) -> float | None:
    """The device time that the backend's instance has left; None if it has no limit."""
    usage = failures.with_retries(backend.service.usage)
    if usage.get("usage_limit_reached"):
        return 0.0
    # Runtime's own "remaining" may count from the fair-share allocation, which limits nothing.
    for unit, seconds in (("seconds", 1.0), ("ru", _SECONDS_PER_UNIT)):
        if limit := usage.get(f"usage_limit_{unit}"):
            return float(seconds * max(limit - (usage.get(f"usage_consumed_{unit}") or 0), 0))
    return None


def _billed_seconds(usage: Callable[..., float | None]) -> float:
    """What a job's or a session's ``usage`` gives, in either unit; 0 if there is no figure."""
    if (seconds := failures.if_available(usage)) is None:
        units = failures.if_available(partial(usage, resource_units=True))
        return _SECONDS_PER_UNIT * (units or 0)
    return float(seconds)


@dataclass
class _JobBill:
    handle: Any
    is_in_session: bool
    seconds: float = 0.0


class Bill:
    """Adds up the service's own figures. One that cannot be had never stops a run."""

    def __init__(self) -> None:
        self._jobs: list[_JobBill] = []
        self._pending: list[_JobBill] = []
        self._session_seconds: dict[Session, float] = {}

    @property
    def seconds(self) -> float | None:
        """The total so far; None while the service has given no figure."""
        alone, inside = (
            sum(job.seconds for job in self._jobs if job.is_in_session == is_in_session)
            for is_in_session in (False, True)
        )
        return alone + max(inside, sum(self._session_seconds.values())) or None

    def add_job(self, handle: Any, *, is_in_session: bool) -> None:
        """Count a job that has ended."""
        self._jobs.append(_JobBill(handle, is_in_session))
        self._pending.append(self._jobs[-1])
        self.update()

    def add_session(self, session: Session) -> None:
        """Count a session's time so far, which includes that of its jobs."""
        if seconds := _billed_seconds(session.usage):
            self._session_seconds[session] = seconds

    def update(self) -> None:
        """Ask again for the last few jobs whose usage was not final. The service says 0 for it."""
        asked, self._pending = self._pending[-_MAX_PENDING:], []
        for job in asked:
            if not (seconds := _billed_seconds(job.handle.usage)):
                self._pending.append(job)
                seconds = _billed_seconds(partial(job.handle.usage, partial=True))
            job.seconds = seconds or job.seconds
