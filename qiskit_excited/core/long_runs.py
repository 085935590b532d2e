"""The progress that a Python user sees without asking, once a solve turns out to be long.

It is logged at WARNING, which Python prints to standard error where logging is not configured.
A warning of the ``warnings`` module would not do, since many programs turn those into errors.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import count

from qiskit_excited.core.progress import LOGGER, has_listener, jobs_reported_to, stages_reported_to
from qiskit_excited.core.stage_log import StageLog, stage_log

_HINT = f'to hide these lines: logging.getLogger("{LOGGER.name}").setLevel(logging.ERROR)'
_log: ContextVar[StageLog | None] = ContextVar("log", default=None)


@contextmanager
def progress_if_long(*, is_wanted: bool, has_many_solves: bool = False) -> Iterator[None]:
    """Log this block's stages and jobs if it takes long, unless someone shows them already.

    With ``has_many_solves``, the stages within each solve are left out.
    """
    if not is_wanted or has_listener():
        yield
        return
    lines = count()

    def write(kind: str, text: str) -> None:
        if not next(lines):
            LOGGER.warning("qiskit-excited: this is a long run; %s", _HINT)
        LOGGER.warning("%s: %s", kind, text)

    with stage_log(write) as log, stages_reported_to(log.update), jobs_reported_to(log.job):
        token = _log.set(None if has_many_solves else log)
        try:
            yield
        finally:
            _log.reset(token)


def report_solver_stage(activity: str, done: int = 0, total: int | None = None) -> None:
    """A stage for `progress_if_long` alone. Other callers follow a solver by its callback."""
    if (log := _log.get()) is not None:
        log.update(activity, done, total)
