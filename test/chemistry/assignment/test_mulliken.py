"""The computed irreps, against the character tables of the textbooks."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from qiskit_excited.chemistry.assignment.mulliken import irrep_projectors
from qiskit_excited.molecules.full_groups import nearby_groups

INVERSION, HORIZONTAL = -np.eye(3), np.diag([1, 1, -1])
VERTICAL, TWOFOLD = np.diag([1, -1, 1]), np.diag([1, -1, -1])


def turn(order):
    return Rotation.from_euler("z", 2 * np.pi / order).as_matrix()


T, O_, I_ = (list(Rotation.create_group(name).as_matrix()) for name in "TOI")
# Generators; all the irreps; those of x, y and z; and those of the rotations about them.
TABLES = {
    "C3": ([turn(3)], "A E", "A E", "A E"),
    "C4": ([turn(4)], "A B E", "A E", "A E"),
    "S4": ([turn(4) @ HORIZONTAL], "A B E", "B E", "A E"),
    "S6": ([turn(3), INVERSION], "Ag Eg Au Eu", "Au Eu", "Ag Eg"),
    "C3h": ([turn(3), HORIZONTAL], "A' E' A\" E\"", "A\" E'", "A' E\""),
    "C4h": ([turn(4), HORIZONTAL], "Ag Bg Eg Au Bu Eu", "Au Eu", "Ag Eg"),
    "C3v": ([turn(3), VERTICAL], "A1 A2 E", "A1 E", "A2 E"),
    "C4v": ([turn(4), VERTICAL], "A1 A2 B1 B2 E", "A1 E", "A2 E"),
    "C5v": ([turn(5), VERTICAL], "A1 A2 E1 E2", "A1 E1", "A2 E1"),
    "D3": ([turn(3), TWOFOLD], "A1 A2 E", "A2 E", "A2 E"),
    "D2d": ([turn(4) @ HORIZONTAL, TWOFOLD], "A1 A2 B1 B2 E", "B2 E", "A2 E"),
    "D3d": ([turn(3), TWOFOLD, INVERSION], "A1g A2g Eg A1u A2u Eu", "A2u Eu", "A2g Eg"),
    "D4d": ([turn(8) @ HORIZONTAL, TWOFOLD], "A1 A2 B1 B2 E1 E2 E3", "B2 E1", "A2 E3"),
    "D5d": (
        [turn(5), TWOFOLD, INVERSION],
        "A1g A2g E1g E2g A1u A2u E1u E2u",
        "A2u E1u",
        "A2g E1g",
    ),
    "D3h": ([turn(3), TWOFOLD, HORIZONTAL], "A1' A2' E' A1\" A2\" E\"", "A2\" E'", "A2' E\""),
    "D5h": (
        [turn(5), TWOFOLD, HORIZONTAL],
        "A1' A2' E1' E2' A1\" A2\" E1\" E2\"",
        "A2\" E1'",
        "A2' E1\"",
    ),
    "D6h": (
        [turn(6), TWOFOLD, HORIZONTAL],
        "A1g A2g B1g B2g E1g E2g A1u A2u B1u B2u E1u E2u",
        "A2u E1u",
        "A2g E1g",
    ),
    "T": (T, "A E T", "T", "T"),
    "Th": ([*T, INVERSION], "Ag Eg Tg Au Eu Tu", "Tu", "Tg"),
    "Td": ([*T, turn(4) @ HORIZONTAL], "A1 A2 E T1 T2", "T2", "T1"),
    "O": (O_, "A1 A2 E T1 T2", "T1", "T1"),
    "Oh": ([*O_, INVERSION], "A1g A2g Eg T1g T2g A1u A2u Eu T1u T2u", "T1u", "T1g"),
    "I": (I_, "A T1 T2 G H", "T1", "T1"),
}


def orbit(generators, point):
    points = [np.array(point)]
    for each in points:
        for image in np.array(generators) @ each:
            if np.abs(points - image).max(axis=1).min() > 1e-6:
                points.append(image)
    return points


@pytest.mark.parametrize(("generators", "irreps", "polar", "axial"), TABLES.values(), ids=TABLES)
def test_character_tables(generators, irreps, polar, axial):
    seeds = [(1.9, 0.4, 3.1), (2.3, 5.2, -1.1)][: 1 if len(generators) > 20 else 2]
    orbits = [orbit(generators, seed) for seed in seeds]
    kinds = np.concatenate([[kind + 1.0] * len(each) for kind, each in enumerate(orbits)])
    positions = Rotation.from_rotvec([0.3, 1.1, -0.7]).apply(np.vstack(orbits))
    group = nearby_groups(kinds, positions, 1e-3, 1e-3)[-1]
    projectors = irrep_projectors(group, kinds)
    assert sorted(projectors) == sorted(irreps.split())
    matrices = np.array([operation.matrix for operation in group.factors[0]])
    traces = matrices.trace(axis1=1, axis2=2)
    for characters, expected in ((traces, polar), (traces * np.linalg.det(matrices), axial)):
        assert {name for name, p in projectors.items() if p @ characters > 0.5} == {
            *expected.split()
        }
