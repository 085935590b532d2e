"""Tells whoever listens which stage of a long run, and which job, is under way."""

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from itertools import count
from threading import Event, Lock, Thread
from time import monotonic
from typing import NamedTuple

LOGGER = logging.getLogger("qiskit_excited.progress")
# A shorter run prints nothing, so that a script's standard error holds only its messages.
QUIET_SECONDS = 10.0


class Stage(NamedTuple):
    """What is being done, how many steps are finished, and of how many if that is known."""

    activity: str
    done: int = 0
    total: int | None = None

    def __str__(self) -> str:
        if self.total:
            return f"{self.activity} ({self.done} of {self.total})"
        return f"{self.activity} (step {self.done})" if self.done else self.activity


class JobNews(NamedTuple):
    """A primitive's job that is about to be sent, or has just ended.

    Attributes:
        seconds: How long it is expected to take from now.
        estimate: What the jobs so far suggest for the whole solve.
    """

    text: str
    seconds: float = 0.0
    estimate: str | None = None


Listener = Callable[[Stage | JobNews], None]
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)
_stage: ContextVar[Stage | None] = ContextVar("stage", default=None)


def report_stage(activity: str, done: int = 0, total: int | None = None) -> None:
    """Log the stage at level INFO, and pass it to this thread's listener."""
    stage = Stage(activity, done, total)
    LOGGER.info("%s", stage)
    if (listener := _listener.get()) is not None:
        _stage.set(stage)
        listener(stage)


def report_search(num_found: int, k: int | None) -> None:
    """The stage of a search for k states. Within a stage that counts its steps, that one stands."""
    listener, outer = _listener.get(), _stage.get()
    if listener is not None and not (outer and (outer.done or outer.total)):
        has_all = k is not None and num_found >= k
        listener(
            Stage("Looking for lower states") if has_all else Stage("Finding states", num_found, k)
        )


def report_job(news: JobNews) -> None:
    """Log the news at level DEBUG, and pass it to this thread's listener."""
    LOGGER.debug("%s", news.text)
    if (listener := _listener.get()) is not None:
        listener(news)


@contextmanager
def progress_to(listener: Listener) -> Iterator[None]:
    """Within this block, and in this thread alone, stages and jobs go to ``listener``."""
    outer, stage = _listener.set(listener), _stage.set(None)
    try:
        yield
    finally:
        _listener.reset(outer)
        _stage.reset(stage)


def stages_within(name: Callable[[], str]) -> AbstractContextManager[None]:
    """Within this block, each stage is shown as a part of the one that ``name`` gives."""
    if (outer := _listener.get()) is None:
        return nullcontext()

    def named(news: Stage | JobNews) -> None:
        outer(
            news._replace(activity=f"{name()}: {news.activity}")
            if isinstance(news, Stage)
            else news
        )

    return progress_to(named)


class ProgressLog:
    """A listener that writes each new stage as a line, once the run has become a long one.

    Args:
        write: Takes the kind of a line, ``"progress"`` or ``"estimate"``, and its text.
    """

    def __init__(self, write: Callable[[str, str], None]) -> None:
        self._write, self._lock = write, Lock()
        self._began = self._printed_at = monotonic()
        self._stage = Stage("Starting")
        self._job: JobNews | None = None
        self._printed_text = ""
        self._printed_activities: set[str] = set()
        self._has_estimated = False

    def __call__(self, news: Stage | JobNews | None = None) -> None:
        """Take any news, and print what has changed if it is time to."""
        with self._lock:
            if isinstance(news, JobNews):
                self._job = news
                if news.seconds >= QUIET_SECONDS:  # it may block every thread
                    self._print()
                return
            if news is not None:
                self._job = self._job if news.activity == self._stage.activity else None
                self._stage = news
            if self._is_due():
                self._print()

    def _is_due(self) -> bool:
        """A stage gets another line after a tenth of the run so far, and at least each minute."""
        now = monotonic()
        if now - self._began < QUIET_SECONDS and not self._printed_text:
            return False
        pause = min(max((now - self._began) / 10, 10), 60)
        is_new = self._stage.activity not in self._printed_activities
        return is_new or now - self._printed_at >= pause

    def _print(self) -> None:
        text = f"{self._stage}: {self._job.text}" if self._job else str(self._stage)
        if text == self._printed_text:
            return
        self._printed_at, self._printed_text = monotonic(), text
        self._printed_activities.add(self._stage.activity)
        self._write("progress", f"{self._printed_at - self._began:.0f} s: {text}")
        if self._job and self._job.estimate and not self._has_estimated:
            self._has_estimated = True
            self._write("estimate", self._job.estimate)


@contextmanager
def progress_lines(write: Callable[[str, str], None], tick_seconds: float = 1.0) -> Iterator[None]:
    """Progress goes to a `ProgressLog`. A thread ticks, since a stage may be silent for minutes."""
    log, has_ended = ProgressLog(write), Event()

    def tick() -> None:
        while not has_ended.wait(tick_seconds):
            log()

    thread = Thread(target=tick, name="qiskit-excited progress", daemon=True)
    thread.start()
    try:
        with progress_to(log):
            yield
    finally:
        has_ended.set()
        thread.join()


@contextmanager
def progress_if_long(*, is_wanted: bool = True) -> Iterator[None]:
    """Log this block's progress if it takes long, unless someone shows it already.

    It is logged at WARNING, which Python prints where logging is not configured. A warning of the
    ``warnings`` module would not do, since many programs turn those into errors.
    """
    if not is_wanted or _listener.get() is not None:
        yield
        return
    lines = count()

    def write(kind: str, text: str) -> None:
        if not next(lines):
            hint = f'logging.getLogger("{LOGGER.name}").setLevel(logging.ERROR)'
            LOGGER.warning("qiskit-excited: this is a long run; to hide these lines: %s", hint)
        LOGGER.warning("%s: %s", kind, text)

    with progress_lines(write):
        yield
