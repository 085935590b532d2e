"""Open, reopen and close the session or batch that jobs run in."""

import logging
import warnings

from qiskit_ibm_runtime import Batch, IBMBackend, Session
from qiskit_ibm_runtime.exceptions import IBMError

from qiskit_excited.core.errors import ExcitedStatesWarning
from qiskit_excited.runtime.options import Mode
from qiskit_excited.runtime.service.failures import forbids_sessions

_logger = logging.getLogger(__name__)


class Sessions:
    """Holds at most one session or batch, opened when the first job needs it.

    Attributes:
        allowed: Whether one may be opened. Outside the device's ``with`` block nothing would
            close it, and an open session is billed for as long as it lasts.
    """

    def __init__(self, backend: IBMBackend, mode: Mode) -> None:
        self.allowed = False
        self._backend = backend
        self._mode = mode
        self._session: Session | None = None

    def current(self) -> Session | None:
        """The session or batch for the next job; None for job mode."""
        if self._session is None and self.allowed and self._mode != "job":
            try:
                self._session = (Session if self._mode == "session" else Batch)(self._backend)
            except IBMError as error:
                if not forbids_sessions(error):
                    raise
                self.fall_back()
        return self._session

    def fall_back(self) -> None:
        """Switch to job mode, with a warning."""
        refused, self._mode = self._mode, "job"
        self.close(self._session)
        warnings.warn(
            f"The account's plan allows no {refused} on {self._backend.name}, so jobs run in job "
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

    def leave(self) -> None:
        """Close what is open, and open no more."""
        self.allowed = False
        self.close(self._session)
