"""The full point groups, abelian or not, that a geometry has or comes close to."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from qiskit_excited.io.geometry import distance_matrix
from qiskit_excited.molecules.point_groups import TOLERANCE_BOHR, partners

# An operation before its matrix is fitted: where it takes each atom, and its determinant.
_Permutation = tuple[tuple[int, ...], int]

# In bohr: this close to a symmetric geometry, orbitals still count as the shells they have there.
# That takes in coordinates rounded to two decimals in angstrom.
SHELL_REACH = 0.05
# In bohr. Atoms this close to a line no longer fix the angle of a rotation about it.
_ON_A_LINE = 0.01


class Operation(NamedTuple):
    """An orthogonal matrix, and the atom to which it takes each atom."""

    matrix: np.ndarray
    targets: np.ndarray


@dataclass(frozen=True, eq=False)
class FullGroup:
    """A point group, and the nearest geometry that has it.

    Attributes:
        positions: That geometry, in bohr and in the input's frame.
        distance: How far the atom that moves most is from its place in it, in bohr.
        factors: Sets of operations. Averaging over each in turn averages over the group.
        is_continuous: Whether it is the group of an atom or of a linear molecule.
        rounds: How often to go through the factors.
    """

    positions: np.ndarray
    distance: float
    factors: tuple[tuple[Operation, ...], ...]
    is_continuous: bool = False
    rounds: int = 1

    @property
    def has_degenerate_irreps(self) -> bool:
        """Whether it is more than a subgroup of D2h, so that orbitals and states come in shells."""
        return not self.has_order(2)

    def has_order(self, order: int) -> bool:
        """Whether every operation, done so many times, is the identity."""
        powers = (np.linalg.matrix_power(op.matrix, order) for ops in self.factors for op in ops)
        return all(np.allclose(power, np.eye(3), atol=TOLERANCE_BOHR) for power in powers)


def nearby_groups(
    kinds: np.ndarray, bohr: np.ndarray, reach: float, linear_reach: float
) -> list[FullGroup]:
    """Ever larger groups that a geometry has, or would have after a small move of its atoms.

    Args:
        kinds: A number for each atom, equal for atoms that a symmetry may exchange.
        bohr: The positions.
        reach: How far an atom may move to reach a finite group, in bohr.
        linear_reach: The same for the groups of a linear molecule.
    """
    if len(bohr) == 1:
        about_z, about_x = (_rotations_about(axis, 1) for axis in np.eye(3)[[2, 0]])
        inversion = _with_identity(-np.eye(3), np.arange(1))
        # Each average about two perpendicular axes leaves at most a quarter of the anisotropy.
        return [FullGroup(bohr, 0.0, (inversion, *about_z, *about_x), True, rounds=20)]
    linear = list(_linear_groups(kinds, bohr))
    finite = list(_finite_groups(kinds, bohr, reach)) if linear[0].distance > _ON_A_LINE else []
    # A group is left out where a larger one is no further away.
    return [
        group
        for series in (finite, [group for group in linear if group.distance < linear_reach])
        for group, larger in pairwise([*series, None])
        if group and (larger is None or larger.distance > group.distance + TOLERANCE_BOHR)
    ]


def _linear_groups(kinds: np.ndarray, bohr: np.ndarray) -> Iterator[FullGroup]:
    """The group of the best straight line, and then the one with a centre of inversion."""
    centre = bohr.mean(axis=0)
    _, normal, axis = np.linalg.eigh((bohr - centre).T @ (bohr - centre))[1].T
    on_line = np.outer((bohr - centre) @ axis, axis)
    if np.diff(np.sort(on_line @ axis)).min() < _ON_A_LINE:
        yield FullGroup(bohr, np.inf, ())  # atoms would coincide
        return
    mirror = _with_identity(np.eye(3) - 2 * np.outer(normal, normal), np.arange(len(bohr)))
    factors = (*_rotations_about(axis, len(bohr)), mirror)
    yield FullGroup(centre + on_line, _furthest(centre + on_line - bohr), factors, True)
    order = np.argsort(on_line @ axis)
    opposite = order[::-1][np.argsort(order)]
    if (kinds == kinds[opposite]).all():
        positions = centre + (on_line - on_line[opposite]) / 2
        factors = (*factors, _with_identity(-np.eye(3), opposite))
        yield FullGroup(positions, _furthest(positions - bohr), factors, True)


def _finite_groups(kinds: np.ndarray, bohr: np.ndarray, reach: float) -> Iterator[FullGroup]:
    """The groups that arise as the best-fitting operations are added one by one."""
    centre = bohr.mean(axis=0)
    atoms = bohr - centre
    generators: list[_Permutation] = []
    members = {(tuple(range(len(atoms))), 1)}
    for candidate in _approximate_operations(kinds, atoms, 2 * reach):
        if candidate in members or not (larger := _generated([*generators, candidate])):
            continue
        if (fit := _symmetrised(atoms, sorted(larger))) is None:
            continue
        positions, operations = fit
        if (distance := _furthest(positions - atoms)) < reach:
            generators, members = [*generators, candidate], larger
            yield FullGroup(centre + positions, distance, (operations,))


def _approximate_operations(
    kinds: np.ndarray, atoms: np.ndarray, mismatch: float
) -> list[_Permutation]:
    """The operations that take each atom to within ``mismatch`` of its like, the best first.

    The images of two atoms that are not in line with the centre fix an operation up to its sign.
    """
    radii, distances = np.linalg.norm(atoms, axis=1), distance_matrix(atoms)
    first = int(radii.argmax())
    second = int(np.linalg.norm(np.cross(atoms, atoms[first]), axis=1).argmax())
    of_first, of_second = (
        np.flatnonzero((kinds == kinds[anchor]) & (np.abs(radii - radii[anchor]) < mismatch))
        for anchor in (first, second)
    )
    found: dict[_Permutation, float] = {}
    for i, j, sign in product(of_first, of_second, (1, -1)):
        if i == j or abs(distances[i, j] - distances[first, second]) > 2 * mismatch:
            continue
        targets = partners(kinds, atoms, _fitted(atoms[[first, second]], atoms[[i, j]], sign))[0]
        if len(set(targets)) == len(atoms):
            moved = atoms @ _fitted(atoms, atoms[targets], sign).T
            found[tuple(targets.tolist()), sign] = _furthest(moved - atoms[targets])
    return sorted((key for key in found if found[key] < mismatch), key=found.__getitem__)


def _generated(generators: list[_Permutation], max_order: int = 120) -> set[_Permutation]:
    """All products of the generators; empty if they are more than the icosahedral group has."""
    members, newest = set(generators), set(generators)
    while newest and len(members) <= max_order:
        newest = {
            (tuple(first[atom] for atom in second), first_sign * second_sign)
            for (first, first_sign), (second, second_sign) in product(newest, generators)
        } - members
        members |= newest
    return set() if newest else members


def _symmetrised(
    atoms: np.ndarray, members: list[_Permutation], rounds: int = 30, rounding: float = 1e-12
) -> tuple[np.ndarray, tuple[Operation, ...]] | None:
    """The nearest positions with these operations; None if they are linear or do not exist.

    Fitting the operations and averaging the positions converge together, in a few rounds.
    """
    for _ in range(rounds):
        operations = tuple(
            Operation(_fitted(atoms, atoms[list(targets)], sign), np.array(targets))
            for targets, sign in members
        )
        images = np.array([atoms[targets] @ matrix for matrix, targets in operations])
        atoms = images.mean(axis=0)
        if np.linalg.svd(atoms, compute_uv=False)[1] < _ON_A_LINE:
            return None
        if np.abs(images - atoms).max() < rounding:
            return atoms, operations
    return None


def _fitted(before: np.ndarray, after: np.ndarray, sign: int) -> np.ndarray:
    """The orthogonal matrix of this determinant that takes ``before`` closest to ``after``."""
    left, _, right = np.linalg.svd(after.T @ before)
    return left @ np.diag([1, 1, sign * np.sign(np.linalg.det(left @ right))]) @ right


def _rotations_about(axis: np.ndarray, num_atoms: int) -> tuple[tuple[Operation, ...], ...]:
    """Averaging over each in turn equals the average over all angles, for shells up to l = 7."""
    matrices = (expm(np.cross(np.eye(3), axis) * np.pi / 2**n) for n in range(4))
    return tuple(_with_identity(matrix, np.arange(num_atoms)) for matrix in matrices)


def _with_identity(matrix: np.ndarray, targets: np.ndarray) -> tuple[Operation, ...]:
    return Operation(np.eye(3), np.arange(len(targets))), Operation(matrix, targets)


def _furthest(moves: np.ndarray) -> float:
    return float(np.linalg.norm(moves, axis=1).max())
