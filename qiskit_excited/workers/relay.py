"""Collects the package's warnings in a job, so that whoever waits for it can show them."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from threading import Lock
from typing import Any

from qiskit_excited.core.errors import ExcitedStatesWarning

_held: ContextVar[list[Warning] | None] = ContextVar("held", default=None)


@contextmanager
def held_warnings() -> Iterator[list[Warning]]:
    """The package's warnings from this block and this thread, which are then not shown."""
    held: list[Warning] = []
    token = _held.set(held)
    try:
        with _ROUTER:
            yield held
    finally:
        _held.reset(token)


def with_warnings(job: Callable[[], Any]) -> tuple[Any, list[Warning]]:
    """A job's value, and its warnings."""
    with held_warnings() as held:
        return job(), held


class _Router:
    """Hands each warning to its thread's list, until the last user leaves.

    All threads share Python's filters, so they cannot each swap them with ``catch_warnings``.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._restore = Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._restore.enter_context(warnings.catch_warnings())
                warnings.simplefilter("always", ExcitedStatesWarning)
                self._show, warnings.showwarning = warnings.showwarning, self._route
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._restore.close()

    def _route(self, message: Any, *details: Any, **named: Any) -> None:
        if (held := _held.get()) is not None and isinstance(message, ExcitedStatesWarning):
            held.append(message)
        else:
            self._show(message, *details, **named)


_ROUTER = _Router()
