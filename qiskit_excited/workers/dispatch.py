"""Runs independent jobs, in this process or on an executor. One failure stops no other job."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import closing, contextmanager, suppress
from functools import partial
from queue import SimpleQueue
from typing import Any

from qiskit_excited.core.diagnostics import Code, Diagnostic, collected, report
from qiskit_excited.core.errors import ExcitedStatesError, InputError
from qiskit_excited.core.extras import require_extra
from qiskit_excited.core.resources import thread_count
from qiskit_excited.workers.local import LocalWorkers

Jobs = Mapping[int, Callable[[], Any]]
Outcomes = Generator[tuple[int, Any], None, None]

# Ample for a scheduler that is running, and short enough to report a wrong address promptly.
_CONNECT_SECONDS = 10
_BROKEN = Code(
    "executor-broken", "the executor broke; {count} jobs continue in new local processes"
)
_NO_WORKER = Code("no-worker", "the cluster has no worker yet; the run waits for one")


def outcomes(jobs: Jobs, executor: Executor | None) -> Outcomes:
    """Each job's key, with its value or its exception, as the jobs finish.

    Closing the generator cancels the jobs that have not started.
    """
    if executor is None:
        for key, job in jobs.items():
            yield key, _outcome(job)
        return
    unfinished = dict(jobs)
    yield from _run_until_broken(unfinished, executor)
    if unfinished:
        report(_BROKEN(count=len(unfinished)))
        num_workers = min(getattr(executor, "_max_workers", 1), thread_count())
        with LocalWorkers(num_workers) as workers:
            yield from _run_until_broken(unfinished, workers)


def results(jobs: Sequence[Callable[[], Any]], executor: Executor | None) -> list[Any]:
    """The values of jobs that are all needed, in their order. The first failure is raised.

    Their warnings are given here, wherever they ran.
    """
    if executor is None:
        return [job() for job in jobs]
    values = {}
    relayed = {index: partial(_with_diagnostics, job) for index, job in enumerate(jobs)}
    with closing(outcomes(relayed, executor)) as finished:
        for index, outcome in finished:
            if isinstance(outcome, Exception):
                raise outcome
            values[index], held = outcome
            report(*held)
    return [values[index] for index in range(len(jobs))]


def check_executor(executor: Any) -> Executor | None:
    """An executor or None."""
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}; "
            "a Dask client gives one with get_executor()"
        )
    return executor


@contextmanager
def dask_executor(address: str) -> Iterator[Executor]:
    """An executor for the Dask cluster whose scheduler listens at this address."""
    require_extra("distributed", "a scheduler")
    from distributed import Client, Security, comm

    async def try_connection() -> None:
        security = Security().get_connection_args("client")
        await (await comm.connect(address, _CONNECT_SECONDS, **security)).close()

    try:
        asyncio.run(try_connection())  # a Client that fails to connect would delay the exit
    except (ValueError, TypeError) as error:
        raise InputError(f"{address!r} is not a scheduler's address: {error}") from None
    except OSError:
        raise ExcitedStatesError(f"no Dask scheduler answers at {address}") from None
    with _silenced("distributed.client"), Client(address, set_as_default=False) as client:
        if not client.nthreads():
            report(_NO_WORKER())
        yield client.get_executor(pure=False)


@contextmanager
def _silenced(name: str) -> Iterator[None]:
    """A client that loses its scheduler logs tracebacks; the failed points already say so."""
    logger = logging.getLogger(name)
    was_disabled, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = was_disabled


def _run_until_broken(jobs: dict[int, Callable[[], Any]], executor: Executor) -> Outcomes:
    """Remove each job from ``jobs`` as it finishes. If the executor breaks, the rest remain."""
    futures: dict[Future[Any], int] = {}
    finished: SimpleQueue[Future[Any]] = SimpleQueue()
    try:
        with suppress(BrokenExecutor):
            for key, job in jobs.items():
                future = executor.submit(job)
                futures[future] = key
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


def _with_diagnostics(job: Callable[[], Any]) -> tuple[Any, list[Diagnostic]]:
    with collected() as found:
        return job(), found


def _outcome(job: Callable[[], Any]) -> Any:
    try:
        return job()
    except CancelledError:
        return ExcitedStatesError("its job was cancelled, or the cluster was lost")
    except Exception as error:
        return error.with_traceback(None)  # a traceback would keep the job's arrays alive
