"""Runs independent jobs, in this process or on an executor. One failure stops no other job."""

import asyncio
import logging
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from queue import SimpleQueue
from typing import TypeVar

from qiskit_excited.core.checks import require_extra
from qiskit_excited.core.diagnostics import Code, Diagnostic, collected, report
from qiskit_excited.core.errors import ExcitedStatesError, InputError
from qiskit_excited.core.resources import thread_count
from qiskit_excited.workers.local import LocalWorkers

T = TypeVar("T")
Outcomes = Generator[tuple[int, T | Exception], None, None]

_BROKEN = Code(
    "executor-broken", "the executor broke; {count} jobs continue in new local processes"
)
_NO_WORKER = Code("no-worker", "the cluster has no worker yet; the run waits for one")


def outcomes(jobs: Mapping[int, Callable[[], T]], executor: Executor | None) -> Outcomes[T]:
    """Each job's key, with its value or its exception, as the jobs finish.

    Closing the generator cancels the jobs that have not started.
    """
    if executor is None:
        yield from ((key, _outcome(job)) for key, job in jobs.items())
        return
    unfinished = dict(jobs)
    yield from _run_until_broken(unfinished, executor)
    if unfinished:
        report(_BROKEN(count=len(unfinished)))
        with LocalWorkers(min(getattr(executor, "_max_workers", 1), thread_count())) as workers:
            yield from _run_until_broken(unfinished, workers)


def results(jobs: Sequence[Callable[[], T]], executor: Executor | None) -> list[T]:
    """The values of jobs that are all needed, in their order. The first failure is raised.

    Their diagnostics are reported here, wherever they ran.
    """
    if executor is None:
        return [job() for job in jobs]
    values = {}
    collecting = {index: partial(_with_diagnostics, job) for index, job in enumerate(jobs)}
    with closing(outcomes(collecting, executor)) as finished:
        for index, outcome in finished:
            if isinstance(outcome, Exception):
                raise outcome
            values[index], found = outcome
            report(*found)
    return [values[index] for index in range(len(jobs))]


def _with_diagnostics(job: Callable[[], T]) -> tuple[T, list[Diagnostic]]:
    """A job's value and what it has reported, which a worker can send back together."""
    with collected() as found:
        return job(), found


def check_executor(executor: object) -> Executor | None:
    """An executor or None."""
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}; "
            "a Dask client gives one with get_executor()"
        )
    return executor


@contextmanager
def dask_executor(address: str, *, timeout: float = 10) -> Iterator[Executor]:
    """An executor for the Dask cluster whose scheduler answers at this address in some seconds."""
    require_extra("distributed", "a scheduler")
    from distributed import Client, Security, comm

    async def try_connection() -> None:
        security = Security().get_connection_args("client")
        await (await comm.connect(address, timeout, **security)).close()

    try:
        asyncio.run(try_connection())  # a Client that fails to connect would delay the exit
    except (ValueError, TypeError) as error:
        raise InputError(f"{address!r} is not a scheduler's address: {error}") from None
    except OSError:
        raise ExcitedStatesError(f"no Dask scheduler answers at {address}") from None
    with ExitStack() as stack:
        # A client that loses its scheduler logs tracebacks; the failed points already say so.
        logger = logging.getLogger("distributed.client")
        stack.callback(setattr, logger, "disabled", logger.disabled)
        logger.disabled = True
        client = stack.enter_context(Client(address, set_as_default=False))
        if not client.nthreads():
            report(_NO_WORKER())
        yield client.get_executor(pure=False)


def _run_until_broken(jobs: dict[int, Callable[[], T]], executor: Executor) -> Outcomes[T]:
    """Remove each job from ``jobs`` as it finishes. If the executor breaks, the rest remain."""
    futures: dict[Future[T], int] = {}
    finished: SimpleQueue[Future[T]] = SimpleQueue()
    try:
        with suppress(BrokenExecutor):
            for key, job in jobs.items():
                futures[future := executor.submit(job)] = key
                future.add_done_callback(finished.put)
        while futures:
            future = finished.get()
            key, outcome = futures.pop(future), _outcome(future.result)
            if not isinstance(outcome, BrokenExecutor):
                del jobs[key]
                yield key, outcome
    finally:
        for future in futures:
            future.cancel()


def _outcome(job: Callable[[], T]) -> T | Exception:
    try:
        return job()
    except CancelledError:
        return ExcitedStatesError("its job was cancelled, or the cluster was lost")
    except Exception as error:
        return error.with_traceback(None)  # a traceback would keep the job's arrays alive
