"""Open, reopen and close the session or batch that jobs run in."""

import logging
import threading
from collections.abc import Callable

from qiskit_ibm_runtime import Batch, IBMBackend, Session
from qiskit_ibm_runtime.exceptions import IBMError

from qiskit_excited.runtime.service.billing import Bill

# A session is billed by the clock. A step of training leaves it idle for less than this.
_MAX_IDLE_SECONDS = 20.0

_logger = logging.getLogger(__name__)


class Sessions:
    """Holds at most one session or batch, opened when the first job needs it."""

    def __init__(self, connect: Callable[[], IBMBackend], bill: Bill) -> None:
        self._connect = connect
        self._bill = bill
        self._session: Session | None = None
        self._timer: threading.Timer | None = None

    def current(self, mode: str, seconds_left: float) -> Session | None:
        """The session or batch for the next job; None for job mode."""
        if self._session is None and mode == "session":
            self._session = Session(self._connect(), max_time=max(1, int(seconds_left)))
        elif self._session is None and mode == "batch":
            # A batch's max_time runs by the clock, while only its jobs are billed.
            self._session = Batch(self._connect())
        return self._session

    def close_if_left_idle(self) -> None:
        """Close the open session soon, unless `keep_open` is called first."""
        self.keep_open()
        if self._session is not None:
            self._timer = threading.Timer(_MAX_IDLE_SECONDS, self.close, [self._session])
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
        if session is not self._session or session is None:
            return
        self._session = None
        try:
            session.close()
        except (IBMError, OSError) as error:
            _logger.warning("Session %s could not be closed: %s", session.session_id, error)
        self._add_to_bill(session)

    def update_bill(self) -> None:
        """Count the open session's time so far."""
        if self._session is not None:
            self._add_to_bill(self._session)

    def _add_to_bill(self, session: Session) -> None:
        if not isinstance(session, Batch):  # a batch is billed for its jobs alone
            self._bill.add_session(session)

    def close_current(self) -> None:
        """Close what is open."""
        self.keep_open()
        self.close(self._session)
