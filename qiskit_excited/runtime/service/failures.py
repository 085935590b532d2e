"""Tell the service's transient failures from permanent ones, and retry the transient ones."""

import logging
import re
import time
from collections.abc import Callable, Iterator
from http import HTTPStatus
from typing import TypeVar

from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.exceptions import IBMError, IBMNotAuthorizedError, RuntimeJobFailureError

from qiskit_excited.core.progress import report_stage

# Seconds between the attempts at one request. They wait out an outage of a day, since a job that
# is queued or running is not lost by waiting.
PAUSES: tuple[float, ...] = (2, 10, 30, *[60] * (24 * 60))

# Runtime's status code for no response.
_LOST = -1
# That, a timeout, or throttling. Any server error is transient too.
_TRANSIENT_STATUS_CODES = (_LOST, HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)

_NO_SESSIONS = re.compile(r"code\W+1352\b|not authorized to run a session", re.IGNORECASE)
_SESSION_ENDED = re.compile(r"code\W+1217\b|session\b.{0,40}\b(closed|expired)", re.IGNORECASE)
_SERVICE_AT_FAULT = re.compile(r"internal (server )?error|temporar|try again", re.IGNORECASE)

_Value = TypeVar("_Value")
_logger = logging.getLogger(__name__)


class Unreachable(Exception):
    """The state of a job cannot be learnt, which says nothing against the job."""


class Busy(Exception):
    """The service has left out something that it is known to have."""


def one_line(error: BaseException) -> str:
    """The message of an error, without line breaks or the quotes that Qiskit puts around it."""
    return " ".join(str(getattr(error, "message", error)).split()) or type(error).__name__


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


def key_refused(error: BaseException) -> bool:
    """Whether the service does not accept the account's API key, which no waiting mends."""
    return any(isinstance(cause, IBMNotAuthorizedError) for cause in _causes(error))


def connection_failed(error: BaseException) -> bool:
    """Whether a request was lost, throttled or met a server error."""
    code = _status_code(error)
    return code is not None and (
        code in _TRANSIENT_STATUS_CODES or code >= HTTPStatus.INTERNAL_SERVER_ERROR
    )


def is_busy(error: BaseException) -> bool:
    """Whether the service has answered, but asks for patience."""
    return isinstance(error, Busy) or (connection_failed(error) and _status_code(error) != _LOST)


def root_cause(error: BaseException) -> str:
    """What lies behind Runtime's error, whose own message may blame something else."""
    *_, cause = _causes(error)
    refusal = "IBM's service refused the account's API key: " * key_refused(error)
    return refusal + one_line(cause)


def _status_code(error: BaseException) -> int | None:
    """The HTTP status behind an error, if a request is behind it at all."""
    for cause in _causes(error):
        if isinstance(cause, IBMNotAuthorizedError):
            return HTTPStatus.UNAUTHORIZED
        if isinstance(code := getattr(cause, "status_code", None), int):
            return code
        if isinstance(cause, OSError):
            return _LOST
    return None


def _causes(error: BaseException) -> Iterator[BaseException]:
    """An error, and those that it wraps. Runtime raises "from None", which keeps the context."""
    yield error
    is_final = isinstance(error, RuntimeJobFailureError | RequestsApiError | IBMNotAuthorizedError)
    if isinstance(error, IBMError | Unreachable) and not is_final and error.__context__:
        yield from _causes(error.__context__)


def with_retries(
    request: Callable[[], _Value],
    is_transient: Callable[[Exception], bool] = connection_failed,
    retries: int | None = None,
) -> _Value:
    """Make a request, and repeat it after each of the pauses while it fails transiently."""
    for attempt, pause in enumerate(PAUSES[:retries]):
        try:
            return request()
        except Exception as error:
            if not is_transient(error):
                raise
            if attempt == 2:  # no mere hiccup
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
