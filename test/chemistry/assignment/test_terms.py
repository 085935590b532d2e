"""The terms that Hund's rules and the known spectra give."""

import numpy as np
import pytest

from qiskit_excited import ExcitedStatesWarning, load_problem, solve
from qiskit_excited.chemistry.assignment.terms import TermSymmetry
from qiskit_excited.fermions.ci_vector import CIVector
from qiskit_excited.molecules.basis import molecule_of
from test.helpers import molecule

OXYGEN = ["3Σg-", "1Δg", "1Δg", "1Σg+"]


@pytest.mark.parametrize(
    ("geometry", "options", "terms"),
    [
        ("C 1 2 3", {"active_space": (2, 3)}, ["3P"] * 3 + ["1D"] * 5 + ["1S"]),
        ("N 0 0 0", {"active_space": (3, 3)}, ["4S°"] + ["2D°"] * 5 + ["2P°"] * 3),
        ("O 0 0 0; O 0 0 1.21", {"active_space": (2, 2)}, OXYGEN),
        ("O 1 0 0; O 1.7 0.7 0.7", {"active_space": (2, 2), "point_group": "C1"}, OXYGEN),
        ("O 0 0 0; H 0.97 0 0", {"active_space": (5, 3)}, ["2Π", "2Π", "2Σ+"]),
        ("H 0 0 0; H 0 0 0.74", {}, ["1Σg+", "3Σu+", "1Σu+", "1Σg+"]),
        ("H 0 0 0; H 0 0 0.8; H 0 0 2", {}, ["2Σ+"]),
    ],
)
def test_terms(geometry, options, terms):
    spectrum = solve(load_problem(geometry, **options), len(terms))
    assert [state.term for state in spectrum.states] == terms
    assert all(state.irrep.isascii() for state in spectrum.states)
    assert len(terms) == 1 or terms[-1] in str(spectrum)


def test_sigma_minus_is_told_from_a_delta_of_the_same_irrep():
    pi_orbitals = {"B2u": 1, "B3u": 1, "B2g": 1, "B3g": 1}
    problem = load_problem("N 0 0 0; N 0 0 1.1", active_orbitals=pi_orbitals)
    spectrum = solve(problem, 2, multiplicity=1, irrep="Au")
    assert [state.term for state in spectrum.states] == ["1Σu-", "1Δu"]


def test_no_term_for_a_bent_molecule_or_a_cut_shell():
    assert solve(molecule("h3+"), 1).states[0].term is None
    with pytest.warns(ExcitedStatesWarning):
        problem = load_problem("N 0 0 0; N 0 0 1.1", active_space=(2, 2))
    assert [state.term for state in solve(problem, 2).states] == [None, None]


def test_no_term_for_a_mixture():
    info = load_problem("O 0 0 0; O 0 0 1.21", active_space=(2, 2)).orbital_info
    symmetry = TermSymmetry.of(molecule_of(info), info.core_coefficients, info.coefficients)

    def symbol(*amplitudes):  # of both electrons in one pi* orbital, and both in the other
        determinants = np.array([0b0101, 0b1010], dtype=np.uint64)
        vector = CIVector(2, determinants, np.array(amplitudes) / np.linalg.norm(amplitudes))
        return symmetry.symbol(vector, (1, 1))

    assert [symbol(1, 1), symbol(1j, -1j), symbol(1, 0), symbol(1, 1j)] == ["Σg+", "Δg", None, None]
