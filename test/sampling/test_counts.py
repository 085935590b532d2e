"""Readout unfolding, against the full assignment matrix."""

from functools import reduce

import numpy as np
import pytest

from qiskit_excited.sampling.counts import unfold_readout


@pytest.mark.parametrize("bits", [1, 2, 5])
def test_the_unfolded_observable_has_the_true_mean_on_misread_outcomes(bits):
    rng = np.random.default_rng(bits)
    matrices = [[[1 - up, down], [up, 1 - down]] for up, down in rng.uniform(0, 0.2, (bits, 2))]
    true, observable = rng.dirichlet(np.ones(2**bits)), rng.normal(size=2**bits)
    read = reduce(np.kron, matrices[::-1]) @ true
    assert unfold_readout(observable, matrices) @ read == pytest.approx(
        observable @ true, abs=1e-12
    )
