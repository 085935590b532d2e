"""Local worker processes that do not depend on each other.

In the pools of ``concurrent.futures`` and loky, one worker that dies fails every unfinished job.
In those and in Pebble's, busy workers outlive a killed parent. These workers have neither fault.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

from qiskit_excited.core.errors import ExcitedStatesError
from qiskit_excited.core.resources import thread_count

# A worker may have been killed from outside; if a second one dies, the job is the likely cause.
_ATTEMPTS = 2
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

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        """Schedule a call. The function, its arguments and its result must be picklable."""
        return super().submit(self._run, (fn, args, kwargs))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """End the processes at once. A job that is not finished is lost."""
        with self._lock:
            self._is_closed = True
            for process in self._processes.values():
                process.kill()
        super().shutdown(cancel_futures=True)
        while self._processes:
            _close(self._processes.popitem()[1])

    def _run(self, job: tuple[Callable[..., Any], tuple[Any, ...], dict[str, Any]]) -> Any:
        message = pickle.dumps(job)
        for _ in range(_ATTEMPTS):
            process: Any = self._process_of_this_thread()
            try:
                pickle.dump(message, process.stdin)
                process.stdin.flush()
                answer = pickle.load(process.stdout)
            except (OSError, EOFError, pickle.UnpicklingError):
                with self._lock:
                    del self._processes[threading.get_ident()]
                _close(process)
                continue
            value, error = pickle.loads(answer)
            if error is not None:
                raise error
            return value
        raise ExcitedStatesError(
            f"its worker died {_ATTEMPTS} times (status {process.returncode}), "
            "perhaps out of memory"
        )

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
            function, args, kwargs = pickle.loads(jobs.get())
            answer = pickle.dumps((function(*args, **kwargs), None))
        except Exception as error:
            if not isinstance(error, ExcitedStatesError):  # others may not be picklable
                error = ExcitedStatesError(f"{type(error).__name__}: {error}")
            answer = pickle.dumps((None, error))
        pickle.dump(answer, answers)
        answers.flush()


if __name__ == "__main__":
    _serve()
