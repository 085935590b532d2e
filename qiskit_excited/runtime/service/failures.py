"""Tell the service's passing failures from its lasting ones, and retry the former."""

import re
import time
from collections.abc import Callable
from typing import TypeVar

from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.exceptions import RuntimeJobFailureError

# The pauses between the tries of one request, in seconds.
PAUSES: tuple[float, ...] = (2, 10, 30, 90)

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
    """Whether a job failed through no fault of its own."""
    return isinstance(error, RuntimeJobFailureError) and (
        session_ended(error) or bool(_SERVICE_AT_FAULT.search(str(error)))
    )


def connection_failed(error: BaseException) -> bool:
    """Whether a request was lost, throttled or met a server error."""
    # Runtime raises its own errors "from None", which leaves the HTTP error as their context.
    for cause in (error, error.__context__):
        if isinstance(cause, RequestsApiError):
            return cause.status_code in (-1, 408, 429) or cause.status_code >= 500
    return isinstance(error, OSError)


def with_retries(
    request: Callable[[], _Value], is_passing: Callable[[Exception], bool] = connection_failed
) -> _Value:
    """Make a request, again after each of the pauses while its failure is a passing one."""
    for pause in PAUSES:
        try:
            return request()
        except Exception as error:
            if not is_passing(error):
                raise
        time.sleep(pause)
    return request()
