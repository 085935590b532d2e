"""The states of qEOM and QSE have pure spins on open shells too."""

from functools import cache

import numpy as np
import pytest

from qiskit_excited import load_problem, solve
from test.helpers import full_ci_of


@cache
def methylene_cation():
    return load_problem("C; H 1 1.108; H 1 1.108 2 93", charge=1, freeze_core=True)


@pytest.mark.filterwarnings("ignore::qiskit_excited.ConvergenceWarning")
@pytest.mark.parametrize(
    ("method", "options"), [("qse", {}), ("qeom", {}), ("qeom", {"variant": "tda"})]
)
def test_a_doublet_does_not_mix_with_a_close_quartet(method, options):
    spectrum = solve(methylene_cation(), 6, method=method, irrep="B2", excitations="sd", **options)
    spins = np.sort(spectrum.result.s_squared())
    np.testing.assert_allclose(spins, [0.75] * 4 + [3.75] * 2, atol=0.02)


@pytest.mark.slow
def test_flagged_states_get_higher_excitations():
    energies, multiplicities = full_ci_of(methylene_cation(), 6)
    spectrum = solve(methylene_cation(), 6, method="qeom")
    np.testing.assert_allclose(spectrum.energies, energies, atol=1e-4)
    expected = (np.array(multiplicities) ** 2 - 1) / 4
    np.testing.assert_allclose(spectrum.result.s_squared(), expected, atol=1e-3)


def test_a_quartet_of_three_unpaired_electrons_is_reached():
    problem = load_problem("O 0 0 0; H 0 0 0.97", freeze_core=True)
    spectrum = solve(problem, 6, method="qse", excitations="sd")
    np.testing.assert_allclose(spectrum.energies, full_ci_of(problem, 6)[0], atol=5e-4)
