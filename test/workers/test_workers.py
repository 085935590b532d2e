import multiprocessing
import os
import signal
import socket
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

from qiskit_excited import ExcitedStatesError, InputError, scan
from qiskit_excited.core.diagnostics import Code, report
from qiskit_excited.core.resources import thread_count
from qiskit_excited.molecules.frames import load_problems
from qiskit_excited.workers.dispatch import dask_executor, outcomes, results
from qiskit_excited.workers.local import LocalWorkers
from test.diagnostics import reports


@pytest.fixture(scope="module")
def lih():
    frames = load_problems("Li 0 0 0; H 0 0 1", stretch=(1, 2, 1.2, 2.6, 8), freeze_core=True)
    return frames, scan(frames, 5)


def assert_same(result, serial):
    assert not result.failures
    np.testing.assert_allclose(result.curves, serial.curves, rtol=0, atol=1e-10)


def test_a_slow_job_holds_up_no_other():
    release = threading.Event()
    with ThreadPoolExecutor(2) as threads:
        ended = outcomes({0: partial(release.wait, 30), 1: int, 2: float}, threads)
        assert [next(ended)[0], next(ended)[0]] == [1, 2]
        release.set()
        assert list(ended) == [(0, True)]


def test_a_job_that_kills_its_worker_stops_no_other():
    jobs = {
        0: partial(signal.raise_signal, signal.SIGKILL),
        1: partial(print, "noise"),
        2: partial(int, "x"),
        3: partial(os.getenv, "OMP_NUM_THREADS"),
    }
    with LocalWorkers(2) as workers:
        ended = dict(outcomes(jobs, workers))
    assert "worker died twice" in str(ended[0])
    assert ended[1] is None
    assert isinstance(ended[2], ExcitedStatesError)
    assert int(ended[3]) == max(1, thread_count() // 2)


def test_a_broken_pool_hands_its_jobs_on():
    jobs = {0: partial(os._exit, 1)} | {n: partial(abs, -n) for n in (1, 2, 3)}
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        reports("executor-broken"),
    ):
        ended = dict(outcomes(jobs, pool))
    assert "worker died" in str(ended.pop(0))
    assert ended == {1: 1, 2: 2, 3: 3}


def test_a_scheduler_needs_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"\[distributed\]"), dask_executor("unused"):
        pass


def test_a_scheduler_that_is_not_there():
    with pytest.raises(InputError, match="not a scheduler's"), dask_executor("nonsense://"):
        pass
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        with (
            pytest.raises(ExcitedStatesError, match="no Dask scheduler"),
            dask_executor(address, timeout=0.3),
        ):
            pass


@pytest.mark.slow
def test_a_process_pool_broken_mid_scan_gives_the_serial_result(lih):
    def kill_a_worker(done, total):
        if done == 1:
            next(iter(pool._processes.values())).kill()

    with (
        ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool,
        reports("executor-broken"),
    ):
        assert_same(scan(lih[0], 5, executor=pool, callback=kill_a_worker), lih[1])


@pytest.mark.slow
def test_a_dask_worker_killed_mid_scan_gives_the_serial_result(lih):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        workers, killed = client.run(os.getpid), []

        def kill_a_busy_worker(done, total):
            if done == 2:
                killed.append(
                    next(address for address, jobs in client.processing().items() if jobs)
                )
                os.kill(workers[killed[0]], signal.SIGKILL)

        with dask_executor(cluster.scheduler_address) as executor:
            result = scan(lih[0], 5, executor=executor, callback=kill_a_busy_worker)
        assert killed[0] not in client.nthreads()
    assert_same(result, lih[1])


def test_the_warnings_of_needed_jobs_reach_the_caller():
    job = partial(report, Code("care", "take care")())
    with LocalWorkers(1) as workers, reports("care"):
        assert results([job, partial(abs, -1)], workers) == [None, 1]


@pytest.mark.slow
def test_a_dask_workers_warnings_reach_the_caller(lih):
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster,
        dask_executor(cluster.scheduler_address) as executor,
        reports("unused-option"),
    ):
        scan(lih[0][:2], 1, executor=executor, target_error=0.01)
