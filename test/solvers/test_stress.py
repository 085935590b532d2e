"""The default solver with its default options, on molecules that make a search go wrong."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from qiskit_excited import load_problem, solve
from test.helpers import WATER, chain, full_ci_of, rectangle

pytestmark = pytest.mark.slow

# In hartree: up to 250 determinants of one symmetry, where the tolerance is 1e-8, and beyond.
TIGHT, LOOSE = 1e-6, 1e-4
# Where k cuts a level, any of its states will do, so the reference has further roots.
SPARE_ROOTS = 6


class Case(NamedTuple):
    geometry: str
    options: dict
    k: int
    limit: float = TIGHT
    seeds: tuple = (0, 1)


def ring(count, radius):
    angles = 2 * np.pi * np.arange(count) / count
    return "; ".join(f"H {radius * np.cos(a):.12f} {radius * np.sin(a):.12f} 0" for a in angles)


def diatomic(first, second, distance):
    return f"{first} 0 0 0; {second} 0 0 {distance}"


MANY_SEEDS = (0, 1, 2, 3)
VALENCE = {"freeze_core": True}
SKEW_H4 = "H 0 0 0; H 1.1 0.1 0; H 0.2 1.3 0.3; H 1.4 1.0 -0.6"
SKEW_H5 = f"{SKEW_H4}; H -0.7 0.6 1.2"
SKEW_AMMONIA = "N 0 0 0; H 1.05 0 -0.3; H -0.45 0.85 -0.4; H -0.6 -1.1 -0.35"
NEAR_AMMONIA = "N 0 0 0; H 0.9405 0 -0.38; H -0.47 0.8141 -0.3803; H -0.4697 -0.8135 -0.38"
METHYL = "C 0 0 0; H 1.08 0 0; H -0.54 0.935307436 0; H -0.54 -0.935307436 0"

CASES = {
    # Stretched bonds, where the spins' levels close up.
    "h4-stretched": Case(chain(4, 2.5), {}, 8, seeds=MANY_SEEDS),
    "h6-stretched": Case(chain(6, 2.0), {}, 5, seeds=(0,)),
    "lih-stretched": Case(diatomic("Li", "H", 4.0), {}, 6),
    "water-stretched": Case("O; H 1 2.0; H 1 2.0 2 104.5", VALENCE, 8),
    "n2-stretched": Case(diatomic("N", "N", 2.2), {"active_space": (6, 6)}, 6),
    "hf-stretched": Case(diatomic("F", "H", 2.8), {}, 6),
    # Degenerate and nearly degenerate levels.
    "h4-square": Case(rectangle(1.0), {}, 8, seeds=MANY_SEEDS),
    "h4-nearly-square": Case(rectangle(1.002), {}, 8, seeds=MANY_SEEDS),
    "h6-ring": Case(ring(6, 1.3), {}, 7),
    "n2-degenerate-in-one-block": Case(
        diatomic("N", "N", 1.1), {"active_space": (6, 6), "point_group": "C2h"}, 8
    ),
    "beh2-crossing": Case("Be 0 0 0; H 0 0.69 1.5; H 0 -0.69 1.5", VALENCE, 6),
    "ammonia-nearly-symmetric": Case(NEAR_AMMONIA, VALENCE, 3, LOOSE, (0,)),
    "carbon": Case("C 0 0 0", {"spin": 0}, 9, seeds=MANY_SEEDS),
    # Radicals.
    "oh": Case(diatomic("O", "H", 0.97), {}, 6),
    "ch": Case(diatomic("C", "H", 1.12), {}, 7),
    "h5-stretched": Case(chain(5, 1.8), {}, 6),
    "water-cation": Case(WATER, {"charge": 1}, 5, seeds=(0,)),
    "methyl": Case(METHYL, VALENCE, 4, LOOSE),
    # High-spin ground states, set up with the lowest Ms.
    "o2": Case(diatomic("O", "O", 1.21), {"spin": 0, "active_space": (8, 6)}, 6),
    "nh": Case(diatomic("N", "H", 1.04), {"spin": 0}, 6),
    "methylene": Case("C; H 1 1.08; H 1 1.08 2 134", {"spin": 0}, 5),
    "nitrogen": Case("N 0 0 0", {"spin": 1}, 9),
    # Low double excitations.
    "beryllium": Case("Be 0 0 0", {}, 10),
    "bh": Case(diatomic("B", "H", 1.23), {}, 9),
    "beh2-stretched": Case("Be 0 0 0; H 0 0 2.4; H 0 0 -2.4", VALENCE, 8),
    # No symmetry.
    "h4-skew": Case(SKEW_H4, {}, 8, seeds=MANY_SEEDS),
    "h5-skew": Case(SKEW_H5, {}, 6),
    "water-unlabelled": Case(WATER, VALENCE | {"point_group": "C1"}, 6),
    "ammonia-skew": Case(SKEW_AMMONIA, {"active_space": (6, 6)}, 4, LOOSE),
    # 16 qubits.
    "o2-valence": Case(diatomic("O", "O", 1.21), VALENCE | {"spin": 0}, 4),
    "n2-valence": Case(diatomic("N", "N", 1.1), VALENCE, 4, LOOSE, (0,)),
    "o2-cation": Case(diatomic("O", "O", 1.12), VALENCE | {"charge": 1}, 3, TIGHT, (0,)),
}


@cache
def problem_and_roots(name):
    case = CASES[name]
    problem = load_problem(case.geometry, **case.options)
    return problem, *full_ci_of(problem, case.k + SPARE_ROOTS)


@pytest.mark.parametrize(
    ("name", "seed"), [(name, seed) for name, case in CASES.items() for seed in case.seeds]
)
def test_the_lowest_states_are_those_of_full_ci(name, seed):
    case = CASES[name]
    problem, energies, multiplicities = problem_and_roots(name)
    spectrum = solve(problem, case.k, seed=seed)
    assert [state.doubt for state in spectrum.states] == [None] * case.k
    np.testing.assert_allclose(spectrum.energies, energies[: case.k], rtol=0, atol=case.limit)

    # Roots within the limit of each other may come in either order.
    found = [state.multiplicity for state in spectrum.states]
    matches = np.equal.outer(found, multiplicities)
    matches &= np.abs(np.subtract.outer(spectrum.energies, energies)) <= case.limit
    pairing = linear_sum_assignment(matches, maximize=True)
    assert matches[pairing].all(), f"multiplicities {found}, but FCI has {multiplicities}"
