"""The threads, memory, temporary files and shots that a run may use.

HDF5 crashes the whole process if one of PySCF's temporary files runs out of room.
"""

import errno
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from tempfile import TemporaryFile
from threading import Lock, Thread
from typing import Any

import psutil
from threadpoolctl import ThreadpoolController

from qiskit_excited.core.errors import ExcitedStatesError, ProblemTooLargeError

# The most shots of a circuit, or of a planned measurement. They are seven hours of a device.
MAX_SHOTS = 10**8

_count_sharers: ContextVar[Callable[[], int] | None] = ContextVar("count_sharers", default=None)


def thread_count() -> int:
    """The number of usable cores, capped by ``OMP_NUM_THREADS``."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cap = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores or 1, int(cap))) if cap.isdigit() else cores or 1


def memory_limit() -> int:
    """The machine's memory in bytes, or the container's if that is less."""
    limit = int(psutil.virtual_memory().total)
    with suppress(OSError, ValueError):
        limit = min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return limit


def in_parallel(work: Callable[[int, int], None], count: int) -> None:
    """Call ``work(first, stop)`` on equal parts of ``range(count)``, one part in each thread.

    Every thread has ended when the call returns or raises, so a later fork is safe. An exception
    in any thread is raised in the caller.
    """
    parts = thread_count()
    bounds = [count * part // parts for part in range(parts + 1)]
    errors: list[BaseException] = []

    def run_part(first: int, stop: int) -> None:
        try:
            with single_threaded_blas():
                work(first, stop)
        except BaseException as error:
            errors.append(error)

    # Plain threads, because an executor refuses work once the main thread has finished.
    started = []
    with single_threaded_blas():
        try:
            for part in range(1, parts):
                thread = Thread(target=run_part, args=bounds[part : part + 2])
                thread.start()
                started.append(thread)
            work(bounds[0], bounds[1])
        finally:
            for thread in started:
                thread.join()
    if errors:
        raise errors[0]


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Stop BLAS from starting threads, which cost more than they save on small matrices.

    It may be nested, and entered by several threads at once.
    """
    # The inner limit serves the libraries that keep a separate limit for each thread.
    with _PROCESS_WIDE_LIMIT, _blas_libraries().limit(limits=1):
        yield


class _ProcessWideLimit:
    """Limits the libraries that have one setting for all threads, until the last user leaves.

    If each thread restored the setting that it found, the first to leave would lift the limit
    for the others, and the last would put it back for good.
    """

    def __init__(self) -> None:
        self._lock = Lock()
        self._users = 0
        self._limiter: AbstractContextManager[object] = nullcontext()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limiter = _process_wide_libraries().limit(limits=1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                # threadpoolctl obeys one thread at a time. Leaving a `with` block both restores
                # the setting and hands over control; a plain restore would keep control.
                with self._limiter:
                    pass


_PROCESS_WIDE_LIMIT = _ProcessWideLimit()


@cache
def _blas_libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  The controller sees only libraries that are loaded.

    return ThreadpoolController().select(user_api="blas")


@cache
def _process_wide_libraries() -> ThreadpoolController:
    """All but MKL and OpenBLAS on OpenMP, which threadpoolctl limits thread by thread."""
    paths = [
        info["filepath"]
        for info in _blas_libraries().info()
        if info["internal_api"] != "mkl"
        and (info["internal_api"], info.get("threading_layer")) != ("openblas", "openmp")
    ]
    return _blas_libraries().select(filepath=paths)


def scratch_in_memory() -> AbstractContextManager[Any]:
    """Within this block they stay in memory. That suits small ones that are not opened again."""
    from pyscf import lib

    in_memory = {"driver": "core", "backing_store": False}
    return lib.temporary_env(lib.param, H5F_WRITE_KWARGS=in_memory)  # type: ignore[no-any-return]


def check_scratch_room(size: int) -> None:
    """Raise an `ExcitedStatesError` unless this many bytes fit into PySCF's temporary files."""
    from pyscf import lib

    try:
        if shutil.disk_usage(lib.param.TMPDIR).free < size:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        with TemporaryFile(dir=lib.param.TMPDIR) as file:
            file.truncate(size)  # a limit on the size of files shows only so
    except OSError as error:
        raise ExcitedStatesError(
            f"PySCF needs about {size / 1e6:,.0f} MB for temporary files in {lib.param.TMPDIR} "
            f"({error.strerror}); set PYSCF_TMPDIR to a folder with more room"
        ) from None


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
