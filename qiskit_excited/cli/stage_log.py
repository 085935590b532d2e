"""Progress as plain lines, for a batch job's log."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Lock, Timer
from time import monotonic

from qiskit_excited.core.progress import stage_text

# A shorter run prints nothing, so that a script's standard error holds only its messages.
QUIET_SECONDS = 10.0
# A stage that was already printed gets another line no sooner than this.
REPEAT_SECONDS = 10.0


class _StageLog:
    """Prints each new stage, and now and then how far it has come."""

    def __init__(self) -> None:
        self._began = self._printed_at = monotonic()
        self._lock = Lock()
        self._is_quiet = True
        self._activity = self._text = "Starting"
        self._printed_text = ""
        self._printed_activities: set[str] = set()

    def update(self, activity: str, done: int = 0, total: int | None = None) -> None:
        with self._lock:
            self._activity, self._text = activity, stage_text(activity, done, total)
            is_due = monotonic() - self._printed_at >= REPEAT_SECONDS
            is_new = activity not in self._printed_activities
            if not self._is_quiet and (is_new or is_due) and self._text != self._printed_text:
                self._print()

    def end_quiet(self) -> None:
        with self._lock:
            self._is_quiet = False
            self._print()

    def _print(self) -> None:
        self._printed_at, self._printed_text = monotonic(), self._text
        self._printed_activities.add(self._activity)
        sys.stderr.write(f"progress: {self._printed_at - self._began:.0f} s: {self._text}\n")
        sys.stderr.flush()


@contextmanager
def stage_log() -> Iterator[Callable[..., None]]:
    """A function that takes each stage, and prints it once the run has become a long one."""
    log = _StageLog()
    # A timer, since the stage under way may report nothing more for minutes.
    timer = Timer(QUIET_SECONDS, log.end_quiet)
    timer.daemon = True
    timer.start()
    try:
        yield log.update
    finally:
        timer.cancel()
        timer.join()
