"""Work shared among threads, and the limit on BLAS threads."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from qiskit_excited.core import resources
from qiskit_excited.core.resources import in_parallel, single_threaded_blas


@pytest.fixture
def three_threads(monkeypatch):
    monkeypatch.setattr(resources, "thread_count", lambda: 3)


@pytest.mark.usefixtures("three_threads")
@pytest.mark.parametrize("count", [0, 2, 10])
def test_every_index_is_worked_on_once(count):
    done = []
    in_parallel(lambda first, stop: done.extend(range(first, stop)), count)
    assert sorted(done) == list(range(count))


@pytest.mark.usefixtures("three_threads")
@pytest.mark.parametrize("error", [MemoryError, KeyboardInterrupt])
@pytest.mark.parametrize("failing", range(3))
def test_an_error_in_any_thread_is_raised_once_all_have_ended(failing, error):
    finished, threads_before = [], set(threading.enumerate())

    def work(first, _stop):
        if first == failing:
            raise error
        time.sleep(0.05)
        finished.append(first)

    with pytest.raises(error):
        in_parallel(work, 3)
    assert len(finished) == 2
    assert set(threading.enumerate()) <= threads_before


def blas_threads():
    return max(info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas")


@pytest.fixture
def two_blas_threads():
    """Set from a thread that ends, since threadpoolctl obeys only one live thread at a time."""
    with single_threaded_blas():  # loads the libraries
        pass
    with ThreadPoolExecutor(1) as thread:
        limits = thread.submit(threadpool_limits, 2, "blas").result()
    try:
        if blas_threads() != 2:
            pytest.skip("this BLAS has no limit that threads share")
        yield
    finally:
        with ThreadPoolExecutor(1) as thread:
            thread.submit(limits.restore_original_limits).result()


@pytest.mark.usefixtures("two_blas_threads")
@pytest.mark.parametrize("leaving_order", [(0, 1), (1, 0)])
def test_blas_stays_limited_until_the_last_thread_leaves(leaving_order):
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        for threads in ((one, other), (other, one), (one, other)):
            stacks = [ExitStack(), ExitStack()]
            for thread, stack in zip(threads, stacks, strict=True):
                thread.submit(lambda s=stack: s.enter_context(single_threaded_blas())).result()
            seen = [blas_threads()]
            for index in leaving_order:
                threads[index].submit(stacks[index].close).result()
                seen.append(blas_threads())
            assert seen == [1, 1, 2]


@pytest.mark.usefixtures("two_blas_threads")
def test_the_blas_limit_nests_and_is_lifted_after_an_error():
    with single_threaded_blas():
        with pytest.raises(ZeroDivisionError), single_threaded_blas():
            _ = 1 / 0
        assert blas_threads() == 1
    assert blas_threads() == 2
