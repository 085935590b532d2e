import numpy as np
import pytest

from qiskit_excited.numerics.davidson import Davidson, run_together


@pytest.mark.parametrize("seed", range(6))
def test_searches_that_share_their_applications_find_the_dense_roots(seed):
    rng, matrices, searches = np.random.default_rng(seed), {}, {}
    for count, size, coupling in (1, 150, 0.3), (4, 90, 0.2j + 0.1), (3, 3, 1.0), (2, 40, 0.0):
        noise = rng.normal(size=(size, size)) * coupling
        matrices[count] = matrix = np.diag(np.arange(size) // 2) + noise + noise.conj().T
        starts = (np.eye(count, size) + 0.1 * rng.normal(size=(count, size))).astype(matrix.dtype)
        searches[count] = Davidson(matrix.diagonal().real, starts, count, 1e-8, free_numbers=0)

    run_together(searches, lambda vectors: {key: matrices[key] @ v for key, v in vectors.items()})

    for count, search in searches.items():
        assert search.has_converged
        np.testing.assert_allclose(
            search.values, np.linalg.eigvalsh(matrices[count])[:count], atol=1e-12
        )
        np.testing.assert_allclose(
            search.vectors @ matrices[count].T, search.values[:, None] * search.vectors, atol=1e-8
        )
