import numpy as np
import pytest
from pyscf import df, gto

from qiskit_excited.molecules.mean_field import low_rank_fitting
from test.helpers import WATER


@pytest.mark.parametrize("shape", [(), (1,), (3,)])
def test_it_gives_pyscfs_own_matrices(shape):
    molecule = gto.M(atom=WATER, basis="6-31g")
    left, right = np.random.default_rng(0).normal(size=(2, *shape, molecule.nao, 3))
    half = left @ right.swapaxes(-1, -2)
    for density, hermi in (half + half.swapaxes(-1, -2), 1), (half, 0), (0 * half, 1):
        fitting = low_rank_fitting(molecule)
        ours, own = (f.get_jk(density, hermi) for f in (fitting, df.DF(molecule, fitting.auxbasis)))
        assert np.array(ours) == pytest.approx(np.array(own), abs=1e-10)
