"""The threads and memory that a run may use."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from functools import cache
from pathlib import Path
from threading import Thread
from typing import Any

import psutil
from threadpoolctl import ThreadpoolController


def thread_count() -> int:
    """The usable cores, capped by ``OMP_NUM_THREADS``."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cap = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores or 1, int(cap) if cap.isdigit() else 1024))


def memory_limit() -> int:
    """The machine's memory in bytes, or the container's if that is less."""
    limit = int(psutil.virtual_memory().total)
    with suppress(OSError, ValueError):
        limit = min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return limit


def single_threaded_blas() -> AbstractContextManager[Any]:
    """Stop BLAS from starting threads, which cost more than they save on small matrices."""
    return _controller().limit(limits=1, user_api="blas")  # type: ignore[no-any-return]


def in_parallel(work: Callable[[int, int], None], count: int) -> None:
    """Call ``work(first, stop)`` on even shares of ``range(count)``, one to a thread.

    The threads end with the call, so a later fork is safe.
    """
    shares = thread_count()
    bounds = [count * share // shares for share in range(shares + 1)]
    threads = [Thread(target=work, args=bounds[i : i + 2]) for i in range(1, shares)]
    with single_threaded_blas():
        for thread in threads:
            thread.start()
        work(bounds[0], bounds[1])
        for thread in threads:
            thread.join()


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  The controller sees only libraries that are loaded.

    return ThreadpoolController()
