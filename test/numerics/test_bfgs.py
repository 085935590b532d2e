import numpy as np
import pytest

from qiskit_excited.numerics.bfgs import LimitedInverseHessian


def positive_matrix(size, rng):
    factor = rng.normal(size=(size, size))
    return factor @ factor.T + size * np.eye(size)


def textbook_inverse(first, history):
    """Nocedal and Wright's Eq. 6.17, step by step."""
    for step, change in history:
        projector = np.eye(len(step)) - np.outer(step, change) / (step @ change)
        first = projector @ first @ projector.T + np.outer(step, step) / (step @ change)
    return first


@pytest.mark.parametrize("seed", range(4))
def test_the_compact_form_is_bfgs_on_the_last_steps_as_parameters_are_added(seed):
    rng, memory = np.random.default_rng(seed), 2 + seed
    hessian, curvatures = positive_matrix(12, rng), rng.uniform(1, 3, 12)
    inverse, history = LimitedInverseHessian(memory), []
    for size in (4, 8, 12):
        inverse.extend(curvatures[size - 4 : size])
        for _ in range(5):
            step = rng.normal(size=size)
            change = hessian[:size, :size] @ step
            inverse.update(step, change)
            history.append(np.pad([step, change], [(0, 0), (0, 12 - size)]))
            kept = [pair[:, :size] for pair in history[-memory:]]
            expected = textbook_inverse(np.diag(1 / curvatures[:size]), kept)
            np.testing.assert_allclose(
                [inverse.times(v) for v in np.eye(size)], expected, atol=1e-9
            )


def test_a_restart_takes_a_positive_matrix_and_refuses_another():
    rng, inverse = np.random.default_rng(0), LimitedInverseHessian()
    hessian, vector = positive_matrix(6, rng), rng.normal(size=6)
    inverse.extend(np.ones(6))
    inverse.update(vector, 2 * vector)
    assert inverse.restart(hessian.astype(np.float32))
    assert not inverse.restart(-hessian.astype(np.float32))
    np.testing.assert_allclose(inverse.times(vector), np.linalg.solve(hessian, vector), atol=1e-6)
