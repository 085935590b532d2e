"""Finds the point group and the axes of a geometry, or those that a series has in common."""

from collections.abc import Iterator, Sequence
from itertools import combinations, permutations

import numpy as np

from qiskit_excited.molecules.geometry import best_rotation
from qiskit_excited.molecules.symmetry.point_groups import GROUPS, Symmetry, centred, partners

# Enough for coordinates rounded to four decimals in angstrom. Anything less symmetric gets a
# smaller group, which costs time but never accuracy.
TOLERANCE_BOHR = 5e-4
# An atom counts as off an axis or plane only if it is well beyond that tolerance.
_OFF_ELEMENT_BOHR = 10 * TOLERANCE_BOHR
# A shorter vector is mostly the coordinates' rounding error, and gives no direction.
_SHORTEST_VECTOR_BOHR = 1e-3
# In bohr^2. Below this second moment, every atom lies within about 0.01 bohr of a line.
_LINEAR_MOMENT = 1e-4
# Directions within a quarter of a degree of each other are the same symmetry element.
_PARALLEL_COSINE = 1 - 1e-5
# Two elements are perpendicular to within the error that rounded coordinates give to directions.
_PERPENDICULAR_COSINE = 1e-3
# Values are compared at this many decimals, so that rounding error cannot decide a tie.
_TIE_DECIMALS = 6
# Lengths in bohr are compared more coarsely, since they carry the input's own rounding.
_LENGTH_DECIMALS = 2
# Operations that agree to this many decimals are the same one, and are tested only once.
_OPERATION_DECIMALS = 9


def find_symmetry(charges: np.ndarray, bohr: np.ndarray) -> Symmetry:
    """The largest subgroup of D2h that a geometry has."""
    return _best_symmetry(charges, [centred(charges, bohr)])


def shared_symmetry(charges: np.ndarray, series: Sequence[np.ndarray]) -> list[Symmetry]:
    """The largest group that all geometries of a series have, with axes that correspond."""
    frames = [centred(charges, bohr) for bohr in series]
    as_given = _best_symmetry(charges, frames)
    # Optimisers often rotate a molecule between frames; then the axes must rotate with it.
    reference = _least_linear(frames)
    rotations = [best_rotation(frame, reference) for frame in frames]
    rotated = [frame @ rotation.T for frame, rotation in zip(frames, rotations, strict=True)]
    aligned = _best_symmetry(charges, rotated)
    if len(aligned.generators) > len(as_given.generators):
        return [Symmetry(aligned.group, aligned.axes @ rotation) for rotation in rotations]
    return [as_given] * len(frames)


def _best_symmetry(charges: np.ndarray, frames: Sequence[np.ndarray]) -> Symmetry:
    known: dict[bytes, bool] = {}

    def holds(operation: np.ndarray) -> bool:
        key = (operation.round(_OPERATION_DECIMALS) + 0.0).tobytes()
        if key not in known:
            known[key] = all(partners(charges, f, operation)[1] < TOLERANCE_BOHR for f in frames)
        return known[key]

    # A symmetry element is a twofold axis or the normal of a mirror plane.
    elements: list[np.ndarray] = []
    for direction in _directions(charges, _least_linear(frames)):
        if all(abs(direction @ other) < _PARALLEL_COSINE for other in elements):
            twofold = 2 * np.outer(direction, direction) - np.eye(3)
            if holds(twofold) or holds(-twofold):
                elements.append(direction)
    orientations = [
        axes[list(order)] for axes in _candidate_axes(elements) for order in permutations(range(3))
    ]
    for group in GROUPS:
        options = (Symmetry(group, axes) for axes in orientations)
        fitting = [option for option in options if all(map(holds, option.generators))]
        if fitting:
            break
    return max(fitting, key=lambda option: _convention(option, np.array(frames)))


def _least_linear(frames: Sequence[np.ndarray]) -> np.ndarray:
    """The first frame that is not linear, since only such a frame fixes all three axes."""
    bent = (frame for frame in frames if np.linalg.eigvalsh(frame.T @ frame)[1] > _LINEAR_MOMENT)
    return next(bent, frames[0])


def _directions(charges: np.ndarray, atoms: np.ndarray) -> Iterator[np.ndarray]:
    """Unit vectors among which every symmetry element lies, the most exact ones first."""
    principal = np.linalg.eigh((charges * atoms.T) @ atoms)[1].T
    radii = np.linalg.norm(atoms, axis=1)
    # Take two atoms that are not in line with the centre. An element either exchanges one of them
    # with an equivalent atom, or is along or normal to them.
    first = int(radii.round(_TIE_DECIMALS).argmax())
    second = int(
        np.linalg.norm(np.cross(atoms, atoms[first]), axis=1).round(_TIE_DECIMALS).argmax()
    )
    vectors = [*np.eye(3)]
    if np.linalg.norm(np.cross(atoms[first], atoms[second])) < _OFF_ELEMENT_BOHR * radii[first]:
        vectors += [*_axes_from(principal[2])]
    vectors += [*principal, np.cross(atoms[first], atoms[second])]
    for anchor in (first, second):
        equivalent = (charges == charges[anchor]) & (np.abs(radii - radii[anchor]) < TOLERANCE_BOHR)
        vectors += [*(atoms[anchor] + atoms[equivalent]), *(atoms[anchor] - atoms[equivalent])]
    for vector in vectors:
        if (length := np.linalg.norm(vector)) > _SHORTEST_VECTOR_BOHR:
            yield vector / length


def _candidate_axes(elements: list[np.ndarray]) -> Iterator[np.ndarray]:
    yield np.eye(3)
    for direction in elements:
        yield _axes_from(direction)
    for direction, other in combinations(elements, 2):
        if abs(direction @ other) < _PERPENDICULAR_COSINE:
            yield _axes_from(direction, other)


def _axes_from(direction: np.ndarray, towards: np.ndarray | None = None) -> np.ndarray:
    """Orthonormal axes with the given first one, and the second close to ``towards``."""
    if towards is None:
        towards = np.eye(3)[np.abs(direction).round(_TIE_DECIMALS).argmin()]
    second = towards - (towards @ direction) * direction
    second /= np.linalg.norm(second)
    return np.array([direction, second, np.cross(direction, second)])


def _convention(symmetry: Symmetry, frames: np.ndarray) -> tuple[float, ...]:
    """Ranks a group's orientations by Mulliken's rules, then by closeness to the input's axes."""
    off_plane = np.abs(frames @ symmetry.axes.T).max(axis=0) > _OFF_ELEMENT_BOHR
    in_yz, in_xz, in_xy = (~off_plane).sum(axis=0)
    on_axis = [(~np.delete(off_plane, axis, axis=1).any(axis=1)).sum() for axis in range(3)]
    closeness = np.abs(np.diag(symmetry.axes)).round(_TIE_DECIMALS)
    tie_break = (round(closeness.sum(), _TIE_DECIMALS - 1), *closeness[::-1])
    if symmetry.group == "C2v":
        return (in_yz + in_xz, in_yz, *tie_break)
    if symmetry.group in ("D2h", "D2"):
        # A square is taken as a rectangle, not a rhombus: that has the lower Hartree-Fock energy.
        plane = in_yz if max(on_axis) else in_xy
        length = np.abs(frames @ symmetry.axes[2]).max() if max(on_axis) else 0.0
        return (-sum(on_axis), on_axis[2], plane, round(length, _LENGTH_DECIMALS), *tie_break)
    return tie_break
