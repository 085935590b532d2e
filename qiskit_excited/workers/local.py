"""Local worker processes that do not depend on each other.

In the pools of ``concurrent.futures`` and loky, one worker that dies fails every unfinished job.
In those and in Pebble's, busy workers outlive a killed parent. These workers have neither fault.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from queue import SimpleQueue
from typing import IO, TypeVar, cast

from qiskit_excited.core.errors import ExcitedStatesError
from qiskit_excited.core.resources import thread_count

T = TypeVar("T")
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


class LocalWorkers(ThreadPoolExecutor):
    """An executor whose threads each hand their jobs to a process of their own.

    The processes share the cores. A job whose process dies is tried once more in a new one.
    """

    def __init__(self, count: int) -> None:
        super().__init__(count)
        self._environment = {
            **os.environ,
            **dict.fromkeys(_THREAD_LIMITS, str(max(1, thread_count() // count))),
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
        }
        self._processes: dict[int, subprocess.Popen[bytes]] = {}
        self._lock = threading.Lock()
        self._is_closed = False

    def submit(self, fn: Callable[..., T], /, *args: object, **kwargs: object) -> Future[T]:
        """Schedule a call. The function, its arguments and its result must be picklable."""
        return super().submit(self._run, partial(fn, *args, **kwargs))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """End the processes at once. A job that is not finished is lost."""
        with self._lock:
            self._is_closed = True
            for process in self._processes.values():
                process.kill()
        super().shutdown(cancel_futures=True)
        while self._processes:
            _close(self._processes.popitem()[1])

    def _run(self, job: Callable[[], T]) -> T:
        message = pickle.dumps(job)
        # A worker may have been killed from outside; if a second dies, the job is the likely cause.
        for _ in range(2):
            process = self._process_of_this_thread()
            jobs, answers = cast(tuple[IO[bytes], IO[bytes]], (process.stdin, process.stdout))
            try:
                pickle.dump(message, jobs)
                jobs.flush()
                answer = pickle.load(answers)
            except (OSError, EOFError, pickle.UnpicklingError):
                with self._lock:
                    del self._processes[threading.get_ident()]
                _close(process)
                continue
            value, error = pickle.loads(answer)
            if error is not None:
                raise error
            return cast(T, value)
        status = process.returncode
        raise ExcitedStatesError(f"its worker died twice (status {status}), perhaps out of memory")

    def _process_of_this_thread(self) -> subprocess.Popen[bytes]:
        with self._lock:
            if self._is_closed:
                raise ExcitedStatesError("the workers were shut down")
            if threading.get_ident() not in self._processes:
                self._processes[threading.get_ident()] = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env=self._environment,
                    start_new_session=True,  # only the parent should receive Ctrl-C
                )
            return self._processes[threading.get_ident()]


def _close(process: subprocess.Popen[bytes]) -> None:
    process.kill()
    process.wait()
    for pipe in filter(None, (process.stdin, process.stdout)):
        with suppress(OSError):
            pipe.close()


def _serve() -> None:
    """A worker's main loop: read jobs from standard input, write results to standard output."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must stay out of the answers
    jobs: SimpleQueue[bytes] = SimpleQueue()

    def listen() -> None:
        try:
            while True:
                jobs.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)  # the parent is gone

    threading.Thread(target=listen, daemon=True).start()
    while True:
        try:
            answer = pickle.dumps((pickle.loads(jobs.get())(), None))
        except Exception as error:
            if not isinstance(error, ExcitedStatesError):  # others may not be picklable
                error = ExcitedStatesError(f"{type(error).__name__}: {error}")
            answer = pickle.dumps((None, error))
        pickle.dump(answer, answers)
        answers.flush()


if __name__ == "__main__":
    _serve()
