"""Finds the point group and the axes of a geometry, or those that a series has in common."""

from collections.abc import Iterator, Sequence
from itertools import combinations, permutations

import numpy as np

from qiskit_excited.molecules.geometry import best_rotation
from qiskit_excited.molecules.symmetry.point_groups import GROUPS, Symmetry, centred, partners

# Enough for coordinates rounded to four decimals in angstrom. Anything less symmetric gets a
# smaller group, which costs time but never accuracy.
TOLERANCE_BOHR = 5e-4


def find_symmetry(charges: np.ndarray, bohr: np.ndarray) -> Symmetry:
    """The largest subgroup of D2h that a geometry has."""
    return _best_symmetry(charges, [centred(charges, bohr)])


def shared_symmetry(charges: np.ndarray, series: Sequence[np.ndarray]) -> list[Symmetry]:
    """The largest group that all geometries of a series have, with axes that correspond."""
    frames = [centred(charges, bohr) for bohr in series]
    as_given = _best_symmetry(charges, frames)
    # Optimisers often turn a molecule between frames; then the axes must turn with it.
    reference = _least_linear(frames)
    rotations = [best_rotation(frame, reference) for frame in frames]
    turned = [frame @ rotation.T for frame, rotation in zip(frames, rotations, strict=True)]
    aligned = _best_symmetry(charges, turned)
    if len(aligned.generators) > len(as_given.generators):
        return [Symmetry(aligned.group, aligned.axes @ rotation) for rotation in rotations]
    return [as_given] * len(frames)


def _best_symmetry(charges: np.ndarray, frames: Sequence[np.ndarray]) -> Symmetry:
    known: dict[bytes, bool] = {}

    def holds(operation: np.ndarray) -> bool:
        key = (operation.round(9) + 0.0).tobytes()
        if key not in known:
            known[key] = all(partners(charges, f, operation)[1] < TOLERANCE_BOHR for f in frames)
        return known[key]

    # An element is a twofold axis or the normal of a mirror plane.
    elements: list[np.ndarray] = []
    for direction in _directions(charges, _least_linear(frames)):
        if all(abs(direction @ other) < 1 - 1e-5 for other in elements):
            half_turn = 2 * np.outer(direction, direction) - np.eye(3)
            if holds(half_turn) or holds(-half_turn):
                elements.append(direction)
    placements = [
        axes[list(order)] for axes in _triads(elements) for order in permutations(range(3))
    ]
    for group in GROUPS:
        options = (Symmetry(group, axes) for axes in placements)
        fitting = [option for option in options if all(map(holds, option.generators))]
        if fitting:
            break
    return max(fitting, key=lambda option: _convention(option, np.array(frames)))


def _least_linear(frames: Sequence[np.ndarray]) -> np.ndarray:
    """The first frame that is not linear, since only such a frame fixes all three axes."""
    bent = (frame for frame in frames if np.linalg.eigvalsh(frame.T @ frame)[1] > 1e-4)
    return next(bent, frames[0])


def _directions(charges: np.ndarray, atoms: np.ndarray) -> Iterator[np.ndarray]:
    """Unit vectors among which every symmetry element lies, the most exact ones first."""
    principal = np.linalg.eigh((charges * atoms.T) @ atoms)[1].T
    radii = np.linalg.norm(atoms, axis=1)
    # Two atoms off one line: an element swaps one of them with a like atom, or is normal to both.
    first = int(radii.round(6).argmax())
    second = int(np.linalg.norm(np.cross(atoms, atoms[first]), axis=1).round(6).argmax())
    vectors = [*np.eye(3)]
    if np.linalg.norm(np.cross(atoms[first], atoms[second])) < 10 * TOLERANCE_BOHR * radii[first]:
        vectors += [*_completed(principal[2])]
    vectors += [*principal, np.cross(atoms[first], atoms[second])]
    for anchor in (first, second):
        like = (charges == charges[anchor]) & (np.abs(radii - radii[anchor]) < TOLERANCE_BOHR)
        vectors += [*(atoms[anchor] + atoms[like]), *(atoms[anchor] - atoms[like])]
    for vector in vectors:
        if (length := np.linalg.norm(vector)) > 1e-3:
            yield vector / length


def _triads(elements: list[np.ndarray]) -> Iterator[np.ndarray]:
    yield np.eye(3)
    for direction in elements:
        yield _completed(direction)
    for direction, other in combinations(elements, 2):
        if abs(direction @ other) < 1e-3:
            yield _completed(direction, other)


def _completed(direction: np.ndarray, towards: np.ndarray | None = None) -> np.ndarray:
    """Orthonormal axes with the given first one, and the second close to ``towards``."""
    if towards is None:
        towards = np.eye(3)[np.abs(direction).round(6).argmin()]
    second = towards - (towards @ direction) * direction
    second /= np.linalg.norm(second)
    return np.array([direction, second, np.cross(direction, second)])


def _convention(symmetry: Symmetry, frames: np.ndarray) -> tuple[float, ...]:
    """Ranks placements of one group by Mulliken's rules, then by closeness to the input's axes."""
    off_plane = np.abs(frames @ symmetry.axes.T).max(axis=0) > 10 * TOLERANCE_BOHR
    in_yz, in_xz, in_xy = (~off_plane).sum(axis=0)
    on_axis = [(~np.delete(off_plane, axis, axis=1).any(axis=1)).sum() for axis in range(3)]
    closeness = np.abs(np.diag(symmetry.axes)).round(6)
    tie_break = (round(closeness.sum(), 5), *closeness[::-1])
    if symmetry.group == "C2v":
        return (in_yz + in_xz, in_yz, *tie_break)
    if symmetry.group in ("D2h", "D2"):
        # A square is taken as a rectangle, not a rhombus: its Hartree-Fock energy is lower so.
        plane = in_yz if max(on_axis) else in_xy
        length = np.abs(frames @ symmetry.axes[2]).max() if max(on_axis) else 0.0
        return (-sum(on_axis), on_axis[2], plane, round(length, 2), *tie_break)
    return tie_break
