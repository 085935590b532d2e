import numpy as np
import pytest

from qiskit_excited.numerics.restarts import Restarts

BOUNDS = [(-100, 100)] * 3


def restarts(**options):
    return Restarts(np.zeros(3), BOUNDS, np.random.default_rng(0), **options)


@pytest.mark.parametrize(
    ("where", "near"), [("random", []), ("nearby", [1, 2, 3]), ("alternate", [1, 3])]
)
def test_where_the_later_runs_start(where, near):
    runs, starts = restarts(limit=3, where=where), []
    for cost, start in enumerate(runs):
        starts.append(start)
        runs.offer(cost, start)
    assert len(starts) == 4
    assert [i for i in (1, 2, 3) if np.linalg.norm(starts[i]) < 5] == near
    assert (runs.best_cost, runs.best_point.any()) == (0, False)


def test_a_run_is_better_only_beyond_the_margin():
    runs = restarts(limit=0, where="random", margin=0.1)
    assert [runs.offer(cost, np.zeros(3)) for cost in (1, 0.95, 0.8)] == [True, False, True]


def test_a_forgotten_run_is_not_counted():
    runs, count = restarts(limit=1, where="random"), 0
    for count, start in enumerate(runs, 1):
        runs.offer(count, start)
        if count == 1:
            runs.forget()
    assert (count, runs.best_cost) == (3, 2)
