"""Irreps are accepted as people spell them."""

import itertools

import pytest
from pyscf import gto, mcscf, scf

from qiskit_excited import load_problem, solve
from qiskit_excited.core.orbitals import same_irrep
from qiskit_excited.molecules.point_groups import GROUPS
from qiskit_excited.workflows.reference import exact_energies

SPELLINGS = {
    'A"': ["A''", "a''", "A″", "A′′", "A’’", "A”", "App", r"$A^{\prime\prime}$", "A double prime"],
    "A'": ["a'", "A′", "A’", "A´", "Ap", r"A^\prime", "A-prime"],
    "B1u": ["b1u", "B1U", "B₁ᵤ", "B_1u", "B_{1u}", r"$\mathrm{B}_{1u}$", " B 1u "],
    "2": [2, " 2"],
}
BENT_WATER = "O 0 0 0; H 0.96 0 0; H -0.3 1.0 0"


@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_means_one_irrep(name):
    names = {name for _, irreps in GROUPS.values() for name in irreps} | {"2", "-2", None}
    for spelling in SPELLINGS[name]:
        assert {other for other in names if same_irrep(other, spelling)} == {name}


def test_the_irreps_of_a_group_stay_distinct():
    for _, irreps in GROUPS.values():
        assert not any(same_irrep(*pair) for pair in itertools.combinations(irreps, 2))


@pytest.mark.parametrize("method", ["adapt-vqd", "qeom", "qse"])
def test_two_apostrophes_select_the_states_of_the_double_prime(method):
    molecule = gto.M(atom=BENT_WATER, basis="sto3g", symmetry=True, verbose=0)
    casci = mcscf.CASCI(scf.RHF(molecule).run(conv_tol=1e-12), 2, 2)
    casci.fcisolver.wfnsym = 'A"'
    expected = casci.kernel()[0]

    problem = load_problem(BENT_WATER, active_space=(2, 2))
    spectrum = solve(problem, k=2, method=method, irrep="A''")
    lowest = next(state for state in spectrum.states if state.irrep == 'A"')
    assert lowest.energy == pytest.approx(expected, abs=1e-6)
    assert exact_energies(problem, 1, irrep="a″") == pytest.approx([expected], abs=1e-6)
