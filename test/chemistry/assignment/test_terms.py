"""The terms that Hund's rules and the known spectra give."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from qiskit_excited import ExcitedStatesWarning, load_problem, solve
from qiskit_excited.chemistry.assignment.terms import FiniteSymmetry, TermSymmetry
from qiskit_excited.fermions.ci_vector import CIVector
from qiskit_excited.molecules.basis import molecule_of
from qiskit_excited.reports.figures import typeset_true_term
from test.helpers import WATER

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


def test_no_term_for_a_cut_shell():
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


def ring(symbol, count, radius, height=0.0, start=0.0):
    angles = 2 * np.pi * (np.arange(count) + start) / count
    return [(symbol, (radius * np.cos(a), radius * np.sin(a), height)) for a in angles]


def placed(atoms, seed=0, decimals=8):
    """In a random orientation, place and order."""
    rng = np.random.default_rng(seed)
    rotation, shift = Rotation.from_rotvec(rng.normal(size=3)), rng.normal(size=3)
    moved = [(symbol, (rotation.apply(at) + shift).round(decimals)) for symbol, at in atoms]
    return "; ".join(
        f"{s} {x} {y} {z}" for s, (x, y, z) in rng.permutation(np.array(moved, object))
    )


AMMONIA = [("N", (0, 0, 0.38)), *ring("H", 3, 0.94)]
BENZENE = [*ring("C", 6, 1.39), *ring("H", 6, 2.47)]
METHYL = [("C", (0, 0, 0)), *ring("H", 3, 1.08)]
METHANE = [("C", (0, 0, 0)), *ring("H", 2, 0.89, 0.89 / 2**0.5)]
METHANE += ring("H", 2, 0.89, -0.89 / 2**0.5, 0.5)
ALLENE = [("C", (0, 0, z)) for z in (-1.31, 0, 1.31)]
ALLENE += [*ring("H", 2, 0.93, 1.87), *ring("H", 2, 0.93, -1.87, 0.5)]
OCTAHEDRON = [*ring("H", 4, 1.0), ("H", (0, 0, 1.0)), ("H", (0, 0, -1.0))]


@pytest.mark.parametrize(
    ("atoms", "options", "terms"),
    [
        (AMMONIA, {"active_space": (2, 4)}, "1A1 3A1 3E"),  # which cuts the level
        (AMMONIA, {"active_space": (2, 4), "point_group": "C1"}, "1A1 3A1 3E 3E 1A1 1E"),
        (METHYL, {"active_space": (5, 3)}, "2A2\" 2E' 2E'"),
        (METHANE, {"active_space": (7, 4), "charge": 1}, "2T2 2T2 2T2 2A1"),
        (ALLENE, {"active_space": (3, 2), "charge": 1}, "2E"),
        (BENZENE, {"active_orbitals": [16, 19, 20, 21, 22, 23]}, "1A1g 3B1u 1B2u 3E1u"),
        # One electron has the terms of Hückel's orbitals.
        (ring("H", 4, 1.0), {"charge": 3}, "2A1g 2Eu 2Eu 2B1g"),
        (ring("H", 5, 1.0), {"charge": 4}, "2A1' 2E1' 2E1' 2E2'"),
        (ring("H", 6, 1.2), {"charge": 5}, "2A1g 2E1u 2E1u 2E2g 2E2g 2B1u"),
        ([*ring("H", 4, 1.0), ("H", (0, 0, 0.9))], {"charge": 4}, "2A1 2E 2E 2A1 2B1"),
        (OCTAHEDRON, {"charge": 5}, "2A1g 2T1u 2T1u 2T1u 2Eg"),
    ],
)
def test_terms_of_the_full_group(atoms, options, terms):
    spectrum = solve(load_problem(placed(atoms), **options), len(terms.split()))
    assert [state.term for state in spectrum.states] == terms.split()
    assert terms.split()[-1] in str(spectrum)


def test_allenes_pi_to_pi_star_states():
    spectrum = solve(load_problem(placed(ALLENE), active_space=(4, 4)), 3, multiplicity=1)
    assert [state.term for state in spectrum.states] == ["1A1", "1A2", "1B1"]


@pytest.mark.parametrize("seed", [1, 2])
def test_rounded_coordinates_keep_their_terms(seed):
    spectrum = solve(load_problem(placed(AMMONIA, seed, 3), active_space=(2, 4)), 3)
    assert [state.term for state in spectrum.states] == ["1A1", "3A1", "3E"]


@pytest.mark.parametrize(("group", "terms"), [("C1", ["1A1", "3B1"]), ("C2v", [None, None])])
def test_an_abelian_group_gives_terms_only_beyond_the_irreps(group, terms):
    spectrum = solve(load_problem(WATER, active_space=(2, 2), point_group=group), 2)
    assert [state.term for state in spectrum.states] == terms


@pytest.mark.filterwarnings("ignore::qiskit_excited.ExcitedStatesWarning")
@pytest.mark.parametrize("space", [(2, 3), (4, 3)])
def test_no_term_if_half_of_an_e_shell_is_empty_or_frozen(space):
    spectrum = solve(load_problem(placed(AMMONIA), active_space=space), 2)
    assert [state.term for state in spectrum.states] == [None, None]


def test_no_term_for_a_mixture_of_two_irreps():
    info = load_problem(placed(ring("H", 3, 0.6)), charge=1).orbital_info
    symmetry = FiniteSymmetry.of(molecule_of(info), info.core_coefficients, info.coefficients, 4)

    def symbol(*amplitudes):  # of one electron in the a orbital, and in each of the e orbitals
        determinants = np.array([1, 2, 4], dtype=np.uint64)
        vector = CIVector(3, determinants, np.array(amplitudes) / np.linalg.norm(amplitudes))
        return symmetry.symbol(vector, (1, 0))

    assert [symbol(1, 0.1, 0), symbol(0, 1, 2j), symbol(3, 1, 0)] == ["A1'", "E'", None]


def test_a_term_is_typeset_with_its_index_and_primes():
    assert typeset_true_term("1E1u") == r"$^{1}\mathrm{E}_{\mathrm{1u}}$"
    assert typeset_true_term('2A2"') == r"$^{2}\mathrm{A}_{\mathrm{2}}^{\prime\prime}$"
