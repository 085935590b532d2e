"""The limit on shots, and a budget that several measurements share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from qiskit_excited.core.errors import ProblemTooLargeError

# The most shots of a circuit, or of a planned measurement. They are seven hours of a device.
MAX_SHOTS = 10**8

_count_sharers: ContextVar[Callable[[], int] | None] = ContextVar("count_sharers", default=None)


def check_shots(shots: float) -> None:
    """Raise a `ProblemTooLargeError` for more shots of one circuit than could ever be taken."""
    if shots > MAX_SHOTS:
        raise ProblemTooLargeError(
            f"A circuit may get at most {MAX_SHOTS:,} shots, which are seven hours of a device. "
            "Ask for fewer shots, or a larger precision or target_error."
        )


@contextmanager
def budget_shared(count: Callable[[], int]) -> Iterator[None]:
    """Within this block a measurement takes only its share of a budget, as one of ``count()``."""
    token = _count_sharers.set(count)
    try:
        yield
    finally:
        _count_sharers.reset(token)


def num_sharers() -> int:
    """How many measurements the rest of the budget must serve, this one included."""
    count = _count_sharers.get()
    return 1 if count is None else max(count(), 1)


def is_in_series() -> bool:
    """Whether this measurement is one of a scan's, whose total energies will be compared."""
    return _count_sharers.get() is not None
