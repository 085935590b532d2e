"""Notice Ctrl-C, even where a solver catches it to return the states that it has."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType


@contextmanager
def watching_interrupts() -> Iterator[Callable[[], bool]]:
    """Gives a function that says whether the block has been interrupted."""
    was_pressed = False

    def on_signal(number: int, frame: FrameType | None) -> None:
        nonlocal was_pressed
        was_pressed = True
        signal.default_int_handler(number, frame)

    is_main = threading.current_thread() is threading.main_thread()
    can_watch = is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if can_watch:
        signal.signal(signal.SIGINT, on_signal)
    try:
        yield lambda: was_pressed or isinstance(sys.exception(), KeyboardInterrupt)
    finally:
        if can_watch:
            signal.signal(signal.SIGINT, signal.default_int_handler)
