"""Let SIGTERM and SIGHUP end a run as Ctrl-C does, so that its jobs and session are cleaned up."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_NAMES = ("SIGTERM", "SIGHUP")


class Termination:
    """Turns the first of those signals into a ``KeyboardInterrupt``, and remembers it."""

    def __init__(self) -> None:
        self.was_signalled = False

    @contextmanager
    def as_interrupt(self) -> Iterator[None]:
        """Catch the signals within this block. A program's own handlers, and nohup, are kept."""
        is_main = threading.current_thread() is threading.main_thread()
        known = [getattr(signal, name) for name in _NAMES if is_main and hasattr(signal, name)]
        taken = [number for number in known if signal.getsignal(number) == signal.SIG_DFL]
        for number in taken:
            signal.signal(number, self._interrupt)
        try:
            yield
        finally:
            for number in taken:
                if signal.getsignal(number) == self._interrupt:
                    signal.signal(number, signal.SIG_DFL)

    def raise_if_signalled(self) -> None:
        """A solver survives an interruption, but a program told to end must spend no more."""
        if self.was_signalled:
            raise KeyboardInterrupt

    def _interrupt(self, *_: object) -> None:
        # A closing terminal sends several signals, and a second one would cut the clean-up short.
        if not self.was_signalled:
            self.was_signalled = True
            raise KeyboardInterrupt
