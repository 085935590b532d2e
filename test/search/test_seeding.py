"""Qiskit's stochastic optimisers draw from one global generator, which solves must not share."""

from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
import pytest
from qiskit.circuit.library import real_amplitudes
from qiskit.quantum_info import SparsePauliOp
from qiskit_algorithms.optimizers import SPSA
from qiskit_algorithms.utils import algorithm_globals

from qiskit_excited import VQD


def final_point(seed, callback=None):
    spsa = SPSA(maxiter=10, learning_rate=0.1, perturbation=0.1)
    options = {"k": 1, "restarts": 0, "tolerance": 9, "seed": seed, "callback": callback}
    solver = VQD(None, None, real_amplitudes(2, reps=1), spsa, **options)
    return solver.compute_eigenvalues(SparsePauliOp(["ZZ", "XI"])).optimal_points[0]


@pytest.fixture
def global_seed():
    algorithm_globals.random_seed = 5
    yield 5
    algorithm_globals.random_seed = None


def test_two_solves_in_lockstep_each_follow_their_own_seed(global_seed):
    alone, barrier = [final_point(seed) for seed in (1, 2)], Barrier(2, timeout=30)
    with ThreadPoolExecutor(2) as threads:
        together = list(threads.map(final_point, (1, 2), [lambda *_: barrier.wait()] * 2))
    np.testing.assert_array_equal(together, alone)
    assert algorithm_globals.random.random() == np.random.default_rng(global_seed).random()


def test_another_thread_keeps_the_global_generator_during_a_solve(global_seed):
    alone, draws = final_point(1), []
    with ThreadPoolExecutor(1) as other:

        def draw(*_):
            draws.append(other.submit(lambda: algorithm_globals.random.random()).result())

        np.testing.assert_array_equal(final_point(1, draw), alone)
    np.testing.assert_array_equal(draws, np.random.default_rng(global_seed).random(len(draws)))
