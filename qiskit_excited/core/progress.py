"""Tells whoever listens which stage of a long run, and which job, is under way."""

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple


class JobNews(NamedTuple):
    """A primitive's job that is about to be sent, or has just ended.

    Attributes:
        seconds: How long it is expected to take from now.
        estimate: What the jobs so far suggest for the whole solve.
    """

    text: str
    seconds: float = 0.0
    estimate: str | None = None


# Called with what is being done, how many steps are finished, and of how many if that is known.
Listener = Callable[[str, int, int | None], None]
JobListener = Callable[[JobNews], None]

LOGGER = logging.getLogger("qiskit_excited.progress")
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)
_job_listener: ContextVar[JobListener | None] = ContextVar("job_listener", default=None)


def stage_text(activity: str, done: int = 0, total: int | None = None) -> str:
    """A stage and its count, as one line of a log."""
    return activity + (f" ({done} of {total})" if total else f" (step {done})" if done else "")


def search_stage(num_found: int, k: int | None) -> tuple[str, int, int | None]:
    """The stage of a search for k states that has found so many."""
    if k is not None and num_found >= k:
        return "Looking for lower states", 0, None
    return "Finding states", num_found, k


def report_stage(activity: str, done: int = 0, total: int | None = None) -> None:
    """Log the stage at level INFO, and pass it to this thread's listener."""
    LOGGER.info("%s", stage_text(activity, done, total))
    if (listener := _listener.get()) is not None:
        listener(activity, done, total)


def report_job(news: JobNews) -> None:
    """Log the news at level DEBUG, and pass it to this thread's listener for jobs."""
    LOGGER.debug("%s", news.text)
    if (listener := _job_listener.get()) is not None:
        listener(news)


def has_listener() -> bool:
    """Whether anyone follows this thread's stages."""
    return _listener.get() is not None


def stages_reported_to(listener: Listener) -> AbstractContextManager[None]:
    """Within this block, and in this thread alone, `report_stage` calls ``listener``."""
    return _set_within(_listener, listener)


def jobs_reported_to(listener: JobListener) -> AbstractContextManager[None]:
    """The same for `report_job`."""
    return _set_within(_job_listener, listener)


@contextmanager
def _set_within(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
