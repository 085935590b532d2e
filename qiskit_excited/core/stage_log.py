"""Progress as plain lines, once a run has become a long one."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Event, Lock, Thread
from time import monotonic

from qiskit_excited.core.progress import JobNews, stage_text

# A shorter run prints nothing, so that a script's standard error holds only its messages.
QUIET_SECONDS = 10.0
# A stage that was already printed gets another line after this share of the run so far, but
# within these bounds in seconds.
_REPEAT_SHARE = 0.1
_REPEAT_SECONDS = (10.0, 60.0)
_TICK_SECONDS = 1.0


class StageLog:
    """Writes each new stage, and now and then how far it has come and which job is running.

    Args:
        write: Takes the kind of a line, ``"progress"`` or ``"estimate"``, and its text.
    """

    def __init__(self, write: Callable[[str, str], None]) -> None:
        self._write, self._lock = write, Lock()
        self._began = self._printed_at = monotonic()
        self._activity = self._text = "Starting"
        self._job: JobNews | None = None
        self._printed_text = ""
        self._printed_activities: set[str] = set()
        self._has_estimated = False

    def update(self, activity: str, done: int = 0, total: int | None = None) -> None:
        """Take the stage under way."""
        with self._lock:
            if activity != self._activity:
                self._job = None
            self._activity, self._text = activity, stage_text(activity, done, total)
            self._print_if_due()

    def job(self, news: JobNews) -> None:
        """Take the job under way. A long one is printed now, since it may block every thread."""
        with self._lock:
            self._job = news
            if news.seconds >= QUIET_SECONDS:
                self._print()

    def tick(self) -> None:
        """Print what has changed, if it is time to."""
        with self._lock:
            self._print_if_due()

    def _print_if_due(self) -> None:
        now = monotonic()
        if now - self._began < QUIET_SECONDS and not self._printed_text:
            return
        shortest, longest = _REPEAT_SECONDS
        pause = min(max(_REPEAT_SHARE * (now - self._began), shortest), longest)
        if self._activity not in self._printed_activities or now - self._printed_at >= pause:
            self._print()

    def _print(self) -> None:
        text = f"{self._text}: {self._job.text}" if self._job else self._text
        if text == self._printed_text:
            return
        self._printed_at, self._printed_text = monotonic(), text
        self._printed_activities.add(self._activity)
        self._write("progress", f"{self._printed_at - self._began:.0f} s: {text}")
        if self._job and self._job.estimate and not self._has_estimated:
            self._has_estimated = True
            self._write("estimate", self._job.estimate)


@contextmanager
def stage_log(write: Callable[[str, str], None]) -> Iterator[StageLog]:
    """A log with a thread that ticks, since a stage may report nothing more for minutes."""
    log, has_ended = StageLog(write), Event()

    def tick() -> None:
        while not has_ended.wait(_TICK_SECONDS):
            log.tick()

    thread = Thread(target=tick, name="qiskit-excited progress", daemon=True)
    thread.start()
    try:
        yield log
    finally:
        has_ended.set()
        thread.join()
