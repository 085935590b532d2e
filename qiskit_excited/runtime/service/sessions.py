"""Open, reopen and close the session or batch that jobs run in."""

import logging
import warnings
from collections.abc import Callable

from qiskit_ibm_runtime import Batch, IBMBackend, Session
from qiskit_ibm_runtime.exceptions import IBMError

from qiskit_excited.core.errors import ExcitedStatesWarning
from qiskit_excited.runtime.options import Mode
from qiskit_excited.runtime.service.billing import Bill
from qiskit_excited.runtime.service.failures import forbids_sessions

_logger = logging.getLogger(__name__)


class Sessions:
    """Holds at most one session or batch, opened when the first job needs it.

    Attributes:
        allowed: Whether one may be opened. Outside the device's ``with`` block nothing would
            close it, and an open session is billed for as long as it lasts.
        mode: The mode in force, which is job mode once the plan has refused another.
    """

    def __init__(self, connect: Callable[[], IBMBackend], mode: Mode, bill: Bill) -> None:
        self.allowed = False
        self.mode = mode
        self._connect = connect
        self._bill = bill
        self._session: Session | None = None

    def current(self, seconds_left: float | None) -> Session | None:
        """The session or batch for the next job; None for job mode. A new one gets a time limit."""
        if self._session is None and self.allowed and self.mode != "job":
            max_time = None if seconds_left is None else max(1, int(seconds_left))
            try:
                kind = Session if self.mode == "session" else Batch
                self._session = kind(self._connect(), max_time=max_time)
            except IBMError as error:
                if not forbids_sessions(error):
                    raise
                self.fall_back()
        return self._session

    def fall_back(self) -> None:
        """Switch to job mode, with a warning."""
        refused, self.mode = self.mode, "job"
        self.close(self._session)
        warnings.warn(
            f"The account's plan allows no {refused} on {self._connect().name}, so jobs run in job "
            "mode, where each one queues separately.",
            ExcitedStatesWarning,
            stacklevel=2,
        )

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

    def leave(self) -> None:
        """Close what is open, and open no more."""
        self.allowed = False
        self.close(self._session)
