"""The command's output to the terminal (results, messages, progress) and its exit status."""

import sys
import textwrap
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, redirect_stdout
from contextvars import ContextVar
from enum import IntEnum
from typing import Any

from qiskit_excited.core.diagnostics import Diagnostic, handled_by
from qiskit_excited.core.errors import ExcitedStatesError
from qiskit_excited.core.progress import (
    QUIET_SECONDS,
    JobNews,
    Stage,
    progress_lines,
    progress_to,
    report_stage,
)
from qiskit_excited.reports.table import printable

# Called with what is being done, and optionally how many steps are finished, of how many.
Progress = Callable[..., None]
# The bar would draw over a question, and so has to be paused for one.
_live_bar: ContextVar[Any] = ContextVar("live_bar", default=None)
_MAX_CAUSE_LENGTH = 300  # some libraries put a whole array in their message


class Status(IntEnum):
    """The command's exit status."""

    DONE = 0
    FAILED = 1
    BAD_INPUT = 2
    NOT_CONVERGED = 3


def print_message(kind: str, message: str) -> None:
    """Print an error, a warning or a note as one line on standard error."""
    print(f"{kind}: {' '.join(printable(message).split())}", file=sys.stderr)


def cause_of(error: BaseException) -> str:
    """An error in a few words. One that is neither ours nor the system's is named by its class."""
    if isinstance(error, OSError) and error.strerror:
        return ": ".join(str(part) for part in (error.filename, error.strerror) if part)
    if isinstance(error, ExcitedStatesError):
        return str(error)
    if isinstance(error, MemoryError):
        return "out of memory; choose fewer orbitals with --active-space E,O"
    return textwrap.shorten(f"{type(error).__name__}: {error}", _MAX_CAUSE_LENGTH).rstrip(":")


def confirmed(question: str) -> bool:
    """Ask on the terminal. Anything but yes, the end of the input included, means no."""
    bar = _live_bar.get()
    if bar is not None:
        bar.stop()
    try:
        print(f"{question} [y/N] ", end="", file=sys.stderr, flush=True)
        return sys.stdin.readline().strip().lower() in ("y", "yes")
    finally:
        if bar is not None:
            bar.start()


def print_result(text: str) -> None:
    """Print to standard output, replacing any character that its encoding lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.rstrip("\n").encode(encoding, "replace").decode(encoding), flush=True)


def plain_warnings() -> AbstractContextManager[None]:
    """Show each warning once, as one line."""
    seen: set[str] = set()

    def show(diagnostic: Diagnostic) -> None:
        if diagnostic.is_warning and (text := str(diagnostic)) not in seen:
            seen.add(text)
            print_message("warning", text)

    return handled_by(show)


@contextmanager
def progress_bar() -> Iterator[Progress]:
    """Show progress on standard error: as a bar on a terminal, and else as lines for a log.

    Whatever libraries print meanwhile goes there too, so that it cannot corrupt JSON.
    """
    with redirect_stdout(sys.stderr), _bar() if sys.stderr.isatty() else progress_lines(_write):
        yield report_stage


def _write(kind: str, text: str) -> None:
    sys.stderr.write(f"{kind}: {text}\n")  # in one piece, since it comes from another thread
    sys.stderr.flush()


@contextmanager
def _bar() -> Iterator[None]:
    from rich import progress
    from rich.console import Console, RenderableType
    from rich.text import Text

    job: JobNews | None = None

    class BarAboveJob(progress.Progress):
        def get_renderables(self) -> Iterator[RenderableType]:
            yield from super().get_renderables()
            if (shown := job) is not None:
                yield Text("\n".join(filter(None, [shown.text, shown.estimate])), "dim")

    bar = BarAboveJob(
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TimeElapsedColumn(),
        console=Console(file=sys.stderr, soft_wrap=True),
        transient=True,
        refresh_per_second=5,
    )
    activity, task = "", bar.add_task("Starting", total=None)

    def show(news: Stage | JobNews) -> None:
        nonlocal activity, task, job
        if isinstance(news, JobNews):
            job = news
            if news.seconds >= QUIET_SECONDS:  # a long job may block the thread that redraws
                bar.refresh()
            return
        if news.activity != activity:
            bar.remove_task(task)
            activity, task, job = news.activity, bar.add_task(str(news), total=None), None
        bar.update(task, description=str(news), completed=news.done, total=news.total)

    token = _live_bar.set(bar)
    try:
        with bar, progress_to(show):
            yield
    finally:
        _live_bar.reset(token)
