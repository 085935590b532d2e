"""Tell the service's transient failures from permanent ones, and retry the transient ones."""

import logging
import re
import time
from collections.abc import Callable
from http import HTTPStatus
from typing import TypeVar

from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.exceptions import IBMError, RuntimeJobFailureError

from qiskit_excited.core.progress import report_stage
from qiskit_excited.runtime.messages import one_line

# Seconds between the attempts at one request. They wait out an outage of a day, since a job that
# is queued or running is not lost by waiting.
PAUSES: tuple[float, ...] = (2, 10, 30, *[60] * (24 * 60))
# The attempt after which an outage is logged as a warning.
_LASTING = 2

# No response (Runtime's -1), a timeout, or throttling. Any server error is transient too.
_TRANSIENT_STATUS_CODES = (-1, HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)

_NO_SESSIONS = re.compile(r"code\W+1352\b|not authorized to run a session", re.IGNORECASE)
_SESSION_ENDED = re.compile(r"code\W+1217\b|session\b.{0,40}\b(closed|expired)", re.IGNORECASE)
_SERVICE_AT_FAULT = re.compile(r"internal (server )?error|temporar|try again", re.IGNORECASE)

_Value = TypeVar("_Value")
_logger = logging.getLogger(__name__)


class Unreachable(Exception):
    """The state of a job cannot be learnt, which says nothing against the job."""


def forbids_sessions(error: BaseException) -> bool:
    """Whether the account's plan refuses sessions."""
    return bool(_NO_SESSIONS.search(str(error)))


def session_ended(error: BaseException) -> bool:
    """Whether a job was refused, or failed, because its session had ended."""
    return bool(_SESSION_ENDED.search(str(error)))


def worth_resending(error: BaseException) -> bool:
    """Whether a job failed because of the service or its session, and so may succeed if resent."""
    return isinstance(error, RuntimeJobFailureError) and (
        session_ended(error) or bool(_SERVICE_AT_FAULT.search(str(error)))
    )


def connection_failed(error: BaseException) -> bool:
    """Whether a request was lost, throttled or met a server error."""
    # Runtime raises its own errors "from None", which leaves the HTTP error as their context.
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, RequestsApiError):
            code = cause.status_code
            return code in _TRANSIENT_STATUS_CODES or code >= HTTPStatus.INTERNAL_SERVER_ERROR
        if isinstance(cause, OSError):
            return True
        is_wrapper = isinstance(cause, IBMError) and not isinstance(cause, RuntimeJobFailureError)
        cause = cause.__context__ if is_wrapper else None
    return False


def with_retries(
    request: Callable[[], _Value], is_transient: Callable[[Exception], bool] = connection_failed
) -> _Value:
    """Make a request, and repeat it after each of the pauses while it fails transiently."""
    for attempt, pause in enumerate(PAUSES):
        try:
            return request()
        except Exception as error:
            if not is_transient(error):
                raise
            if attempt == _LASTING:
                _logger.warning("IBM's service cannot be reached; waiting: %s", one_line(error))
        report_stage("Waiting for IBM's service to answer", attempt + 1)
        time.sleep(pause)
    return request()


def patiently(request: Callable[[], _Value]) -> _Value:
    """`with_retries` for a question about a job, where any failure means `Unreachable`."""
    try:
        return with_retries(request)
    except Exception as error:
        raise Unreachable(one_line(error)) from error


def if_available(request: Callable[[], _Value]) -> _Value | None:
    """Ask once for something that the run can do without."""
    try:
        return request()
    except Exception as error:
        _logger.info("A request to IBM's service failed: %s", one_line(error))
        return None
