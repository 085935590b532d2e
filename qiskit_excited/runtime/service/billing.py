"""What the account has left, the session that jobs run in, and what the service has billed."""

import logging
import math
import threading
from collections.abc import Callable
from functools import partial

from qiskit_ibm_runtime import Batch, IBMBackend, RuntimeJobV2, Session
from qiskit_ibm_runtime.exceptions import IBMError

from qiskit_excited.runtime.options import Mode
from qiskit_excited.runtime.service import failures

# A session is billed by the clock. A step of training leaves it idle for less than this.
MAX_IDLE_SECONDS = 20.0
# The free plan's ten minutes are ten resource units. This serves where no seconds are given.
_SECONDS_PER_UNIT = 60.0

_logger = logging.getLogger(__name__)


def allowance_seconds(backend: IBMBackend) -> float:
    """The device time that the backend's instance has left; infinite if it has no limit."""
    usage = failures.with_retries(backend.service.usage)
    if usage.get("usage_limit_reached"):
        return 0.0
    # Runtime's own "remaining" may count from the fair-share allocation, which limits nothing.
    for unit, seconds in (("seconds", 1.0), ("ru", _SECONDS_PER_UNIT)):
        if limit := usage.get(f"usage_limit_{unit}"):
            return float(seconds * max(limit - (usage.get(f"usage_consumed_{unit}") or 0), 0))
    return math.inf


class Bill:
    """Adds up the service's own figures. One that cannot be had never stops a run."""

    def __init__(self) -> None:
        # The seconds of each job, and whether it ran in a session, whose own time includes them.
        self._jobs: dict[RuntimeJobV2, tuple[float, bool]] = {}
        self._sessions: dict[Session, float] = {}
        self._pending: list[RuntimeJobV2] = []

    @property
    def seconds(self) -> float | None:
        """The total so far; None while the service has given no figure."""
        alone = sum(seconds for seconds, is_in_session in self._jobs.values() if not is_in_session)
        inside = sum(seconds for seconds, is_in_session in self._jobs.values() if is_in_session)
        return alone + max(inside, sum(self._sessions.values())) or None

    def add_job(self, handle: RuntimeJobV2, *, is_in_session: bool) -> None:
        """Count a job that has ended."""
        self._jobs[handle] = 0.0, is_in_session
        self._pending.append(handle)
        self.update()

    def add_session(self, session: Session | None) -> None:
        """Count a session's time so far. A batch is billed for its jobs alone."""
        if session and is_billed_by_clock(session) and (seconds := _billed_seconds(session.usage)):
            self._sessions[session] = seconds

    def update(self, last: int = 3) -> None:
        """Ask again for the ``last`` jobs whose usage was not final, which for some it never is."""
        asked, self._pending = self._pending[-last:], []
        for handle in asked:
            if not (seconds := _billed_seconds(handle.usage)):
                self._pending.append(handle)
                seconds = _billed_seconds(partial(handle.usage, partial=True))
            if seconds:
                self._jobs[handle] = seconds, self._jobs[handle][1]


class Sessions:
    """Holds at most one session or batch, opened when the first job needs it."""

    def __init__(self, bill: Bill) -> None:
        self._bill = bill
        self.current: Session | None = None
        self._timer: threading.Timer | None = None

    def open(self, backend: IBMBackend, mode: Mode, seconds_left: float) -> Session | None:
        """The session or batch for the next job; None for job mode."""
        if self.current is None and mode == "session":
            self.current = Session(backend, max_time=max(1, int(seconds_left)))
        elif self.current is None and mode == "batch":
            # A batch's max_time runs by the clock, while only its jobs are billed.
            self.current = Batch(backend)
        return self.current

    def close_if_left_idle(self) -> None:
        """Close the open session soon, unless `keep_open` is called first."""
        self.keep_open()
        if self.current is not None:
            self._timer = threading.Timer(MAX_IDLE_SECONDS, self.close, [self.current])
            self._timer.daemon = True
            self._timer.start()

    def keep_open(self) -> None:
        """Undo `close_if_left_idle`. Once this returns, no other thread touches the session."""
        if (timer := self._timer) is not None:
            timer.cancel()
            timer.join()
            self._timer = None

    def close(self, session: Session | None) -> None:
        """Close a session, unless a newer one has already replaced it."""
        if session is not self.current or session is None:
            return
        self.current = None
        try:
            session.close()
        except (IBMError, OSError) as error:
            _logger.warning("Session %s could not be closed: %s", session.session_id, error)
        self._bill.add_session(session)

    def close_current(self) -> None:
        """Close what is open."""
        self.keep_open()
        self.close(self.current)


def is_billed_by_clock(session: Session | None) -> bool:
    """Whether this is a session proper, and not a batch or job mode."""
    return session is not None and not isinstance(session, Batch)


def _billed_seconds(usage: Callable[..., float | None]) -> float:
    """What a job's or a session's ``usage`` gives, in either unit; 0 if it has no final figure."""
    if (seconds := failures.if_available(usage)) is None:
        units = failures.if_available(partial(usage, resource_units=True))
        return _SECONDS_PER_UNIT * (units or 0)
    return float(seconds)
