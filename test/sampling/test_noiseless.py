"""Noiseless shots, against Qiskit's state vector."""

import numpy as np
import pytest

from qiskit_excited import ProblemTooLargeError
from qiskit_excited.core import resources
from qiskit_excited.sampling.exact import shots_of_matrix, shots_of_products
from qiskit_excited.sampling.lucj import read_lucj
from qiskit_excited.sampling.shots import LucjNoise, noiseless_shots, noisy_shots
from test.diagnostics import reports
from test.sampling.examples import (
    assert_drawn_from,
    electron_counts,
    lucj_circuit,
    probabilities_of,
)


@pytest.mark.parametrize("draw", [shots_of_products, shots_of_matrix])
@pytest.mark.parametrize(
    "circuit",
    [
        lucj_circuit(5, (2, 3), (0, 2, 4)),
        lucj_circuit(4, (2, 1), (0, 3), layers=2),
        lucj_circuit(4, (2, 2), (0, 1, 3), depth=1),
        lucj_circuit(3, (0, 2)),
        lucj_circuit(3, (1, 3)),
        lucj_circuit(1, (1, 0)),
    ],
)
def test_shots_follow_the_state_vector(circuit, draw):
    shots = draw(read_lucj(circuit), 40_000, np.random.default_rng(0))
    assert (shots.dtype, shots.shape) == (np.uint64, (40_000,))
    assert_drawn_from(shots, probabilities_of(circuit))
    assert_drawn_from(shots[:4000], probabilities_of(circuit))


def test_the_widest_circuits_are_exact_with_few_electrons():
    lucj = read_lucj(lucj_circuit(32, (1, 31), (0, 31), depth=2))
    up, down = electron_counts(noiseless_shots(lucj, 100, np.random.default_rng(0)), 32)
    assert (set(up), set(down)) == ({1}, {31})
    with pytest.raises(ProblemTooLargeError, match="limit is 64"):
        noiseless_shots(read_lucj(lucj_circuit(33, (1, 1), depth=0)), 1, np.random.default_rng(0))


def test_a_state_that_is_too_large_is_approximated_with_a_warning():
    lucj = read_lucj(lucj_circuit(26, (13, 12), (0, 4), depth=3))
    with reports("approximate-sampling"):
        shots = noiseless_shots(lucj, 200, np.random.default_rng(0))
    up, down = electron_counts(shots, 26)
    assert (set(up), set(down)) == ({13}, {12})


def test_threads_do_not_change_the_shots(monkeypatch):
    lucj = read_lucj(lucj_circuit(7, (3, 4), (0, 4)))
    noise = LucjNoise(np.full((len(lucj.gates), 3), 0.004), np.full(14, 0.01))
    runs = []
    for count in (1, 2):
        monkeypatch.setattr(resources, "thread_count", lambda count=count: count)
        runs.append(noisy_shots(lucj, noise, 7001, np.random.default_rng(0)))
    np.testing.assert_array_equal(*runs)
