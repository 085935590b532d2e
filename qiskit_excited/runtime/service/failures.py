"""Tell the service's transient failures from permanent ones, and retry the transient ones."""

import re
import time
from collections.abc import Callable
from http import HTTPStatus
from typing import TypeVar

from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.exceptions import RuntimeJobFailureError

# Seconds between the attempts at one request. They grow, to wait out an outage of two minutes.
PAUSES: tuple[float, ...] = (2, 10, 30, 90)

# No response (Runtime's -1), a timeout, or throttling. Any server error is transient too.
_TRANSIENT_STATUS_CODES = (-1, HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)

_NO_SESSIONS = re.compile(r"code\W+1352\b|not authorized to run a session", re.IGNORECASE)
_SESSION_ENDED = re.compile(r"code\W+1217\b|session\b.{0,40}\b(closed|expired)", re.IGNORECASE)
_SERVICE_AT_FAULT = re.compile(r"internal (server )?error|temporar|try again", re.IGNORECASE)

_Value = TypeVar("_Value")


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
    for cause in (error, error.__context__):
        if isinstance(cause, RequestsApiError):
            code = cause.status_code
            return code in _TRANSIENT_STATUS_CODES or code >= HTTPStatus.INTERNAL_SERVER_ERROR
    return isinstance(error, OSError)


def with_retries(
    request: Callable[[], _Value], is_transient: Callable[[Exception], bool] = connection_failed
) -> _Value:
    """Make a request, and repeat it after each of the pauses while it fails transiently."""
    for pause in PAUSES:
        try:
            return request()
        except Exception as error:
            if not is_transient(error):
                raise
        time.sleep(pause)
    return request()
