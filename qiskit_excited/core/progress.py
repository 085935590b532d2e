"""Tells whoever listens which stage of a long run is under way."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Called with what is being done, how many steps are finished, and of how many if that is known.
Listener = Callable[[str, int, int | None], None]

_LOGGER = logging.getLogger("qiskit_excited.progress")
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def stage_text(activity: str, done: int = 0, total: int | None = None) -> str:
    """A stage and its count, as one line of a log."""
    return activity + (f" ({done} of {total})" if total else f" (step {done})" if done else "")


def report_stage(activity: str, done: int = 0, total: int | None = None) -> None:
    """Log the stage at level INFO, and pass it to this thread's listener."""
    _LOGGER.info("%s", stage_text(activity, done, total))
    if (listener := _listener.get()) is not None:
        listener(activity, done, total)


@contextmanager
def stages_reported_to(listener: Listener) -> Iterator[None]:
    """Within this block, and in this thread alone, `report_stage` calls ``listener``."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
