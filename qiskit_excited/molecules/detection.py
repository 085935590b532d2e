"""Finds the point group and the axes of a geometry, or those that a series has in common."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations, permutations

import numpy as np

from qiskit_excited.core.errors import InputError
from qiskit_excited.io.geometry import ANGSTROM_PER_BOHR, best_rotation
from qiskit_excited.molecules.canonical import TIE_DECIMALS
from qiskit_excited.molecules.full_groups import nearby_groups
from qiskit_excited.molecules.options import SCFOptions
from qiskit_excited.molecules.point_groups import (
    GROUPS,
    TOLERANCE_BOHR,
    Symmetry,
    centred,
    partners,
)

# An atom counts as off an axis or plane only if it is well beyond the default tolerance.
_OFF_ELEMENT_BOHR = 10 * TOLERANCE_BOHR


def find_symmetry(
    charges: np.ndarray, bohr: np.ndarray, options: SCFOptions | None = None
) -> Symmetry:
    """The group that is asked for, or else the largest subgroup of D2h that a geometry has.

    Raises:
        InputError: The geometry lacks the group that is asked for.
    """
    return shared_symmetry(charges, [bohr], options or SCFOptions())[0]


def shared_symmetry(
    charges: np.ndarray, series: Sequence[np.ndarray], options: SCFOptions
) -> list[Symmetry]:
    """The same for all geometries of a series, with axes that correspond.

    Raises:
        InputError: One of the geometries lacks the group that is asked for.
    """
    frames, tolerance = [centred(charges, bohr) for bohr in series], _tolerance(options)
    wanted = _abelian_group(charges, frames, options)
    choices = [(_placements(charges, frames, tolerance), [np.eye(3)] * len(frames))]
    if len(frames) > 1:
        # Optimisers often rotate a molecule between frames; then the axes must rotate with it.
        reference = _least_linear(frames)
        rotations = [best_rotation(frame, reference) for frame in frames]
        rotated = [frame @ rotation.T for frame, rotation in zip(frames, rotations, strict=True)]
        choices.append((_placements(charges, rotated, tolerance), rotations))
    best = [
        (found[0], rotations)
        for placements, rotations in choices
        if (found := next(filter(None, map(placements, [wanted] if wanted else GROUPS)), None))
    ]
    if not best:
        held = [group for group in GROUPS if any(placements(group) for placements, _ in choices)]
        subject = "the geometry does not" if len(frames) == 1 else "the geometries do not all"
        raise InputError(
            f"{subject} have the point group {options.point_group} to within "
            f"{tolerance * ANGSTROM_PER_BOHR:.2g} angstrom; choose from {', '.join(held)}, or "
            "raise symmetry_tolerance"
        )
    symmetry, rotations = max(best, key=lambda choice: len(choice[0].generators))
    return [Symmetry(symmetry.group, symmetry.axes @ rotation) for rotation in rotations]


def other_subgroups(charges: np.ndarray, bohr: np.ndarray, options: SCFOptions) -> list[Symmetry]:
    """The groups of the same order as `find_symmetry`'s that a geometry has, such as D2 for C2v."""
    allowed = options if options.point_group in GROUPS else replace(options, point_group=None)
    first, *others = every_symmetry(charges, bohr, allowed)
    return [other for other in others if len(other.generators) == len(first.generators)]


def every_symmetry(charges: np.ndarray, bohr: np.ndarray, options: SCFOptions) -> list[Symmetry]:
    """Each way in which a geometry has the group that is asked for, or else any, largest first.

    Raises:
        InputError: The geometry lacks the group that is asked for.
    """
    largest = find_symmetry(charges, bohr, options).group
    placements = _placements(charges, [centred(charges, bohr)], _tolerance(options))
    found: dict[tuple[str, frozenset[bytes]], Symmetry] = {}
    for group in [largest] if options.point_group else GROUPS:
        for symmetry in placements(group):
            operations = [np.eye(3)]
            for generator in symmetry.generators:
                operations += [generator @ each for each in operations]
            key = frozenset((each.round(TIE_DECIMALS) + 0.0).tobytes() for each in operations)
            found.setdefault((group, key), symmetry)
    return list(found.values())


def has_symmetry(charges: np.ndarray, bohr: np.ndarray, symmetry: Symmetry) -> bool:
    """Whether a geometry has this group with these axes, within the default tolerance."""
    holds = _symmetry_test(charges, [centred(charges, bohr)], TOLERANCE_BOHR)
    return all(map(holds, symmetry.generators))


def in_full_group(charges: np.ndarray, bohr: np.ndarray, options: SCFOptions) -> np.ndarray:
    """The positions, moved onto the full group if that is named, so that its terms do not split."""
    if options.point_group is None or options.point_group in GROUPS:
        return bohr
    groups = nearby_groups(charges, bohr, _tolerance(options), _tolerance(options))
    return groups[-1].positions if groups else bohr


def _tolerance(options: SCFOptions) -> float:
    """In bohr. Even a tolerance of 0 has to allow for the rounding of a rotation."""
    given = options.symmetry_tolerance
    return TOLERANCE_BOHR if given is None else max(given / ANGSTROM_PER_BOHR, 1e-10)


def _abelian_group(
    charges: np.ndarray, frames: Sequence[np.ndarray], options: SCFOptions
) -> str | None:
    """The group to work in. A molecule's full group stands for its largest abelian subgroup."""
    name, tolerance = options.point_group, _tolerance(options)
    if name is None or name in GROUPS:
        return name
    from pyscf.data.elements import ELEMENTS
    from pyscf.symm import detect_symm

    for frame in frames:
        exact = [frame, *_idealised(charges, frame, tolerance)][-1]
        # PySCF tells atoms apart by their symbols, so any distinct elements will do.
        symbols = [ELEMENTS[kind + 1] for kind in np.unique(charges, return_inverse=True)[1]]
        own = detect_symm(list(zip(symbols, exact, strict=True)))[0]
        if own != name and (name, own) != ("Coov", "Dooh"):
            advice = f"name the full group, {own}, or a subgroup of D2h"
            raise InputError(f"point_group {name} is not the group of the geometry; {advice}")
    return "C2v" if name == "Coov" else None


def _idealised(charges: np.ndarray, frame: np.ndarray, tolerance: float) -> list[np.ndarray]:
    """Ever more symmetric geometries within the tolerance of one."""
    groups = nearby_groups(charges, frame, tolerance, tolerance)
    return [centred(charges, group.positions) for group in groups]


def _placements(
    charges: np.ndarray, frames: Sequence[np.ndarray], tolerance: float
) -> Callable[[str], list[Symmetry]]:
    """A function from a group to the ways in which all frames have it, the usual one first."""
    reference, holds = _least_linear(frames), _symmetry_test(charges, frames, tolerance)
    searches = [(reference, _symmetry_test(charges, frames, min(tolerance, TOLERANCE_BOHR)))]
    if tolerance > TOLERANCE_BOHR:
        # Rough coordinates give only rough directions, so take those of symmetrised ones.
        for ideal in _idealised(charges, reference, tolerance):
            searches.append((ideal, _symmetry_test(charges, [ideal], TOLERANCE_BOHR)))
    orientations = [_orientations(charges, *search) for search in searches]

    def convention(option: Symmetry) -> tuple[float, ...]:
        if tolerance <= TOLERANCE_BOHR:
            return _convention(option, np.array(frames))
        return _convention(option, np.array([option.symmetrised(charges, f) for f in frames]))

    def placements(group: str) -> list[Symmetry]:
        for (_, holds_exactly), candidates in zip(searches, orientations, strict=True):
            fitting = [
                option
                for option in (Symmetry(group, axes) for axes in candidates)
                if all(holds_exactly(each) and holds(each) for each in option.generators)
            ]
            if fitting:
                return sorted(fitting, key=convention, reverse=True)
        return []

    return placements


def _symmetry_test(
    charges: np.ndarray, frames: Sequence[np.ndarray], tolerance: float
) -> Callable[[np.ndarray], bool]:
    """A function that tells whether a twofold operation is a symmetry of every frame."""
    known: dict[bytes, bool] = {}

    def holds(operation: np.ndarray) -> bool:
        key = (operation.round(9) + 0.0).tobytes()
        if key not in known:
            known[key] = all(
                distance < tolerance and (targets[targets] == np.arange(len(targets))).all()
                for targets, distance in (partners(charges, f, operation) for f in frames)
            )
        return known[key]

    return holds


def _orientations(
    charges: np.ndarray, atoms: np.ndarray, holds: Callable[[np.ndarray], bool]
) -> list[np.ndarray]:
    """Every set of axes that lies along the symmetry elements: twofold axes and mirror normals."""
    parallel = 1 - 1e-5  # the cosine of a quarter of a degree, within which two elements are one
    elements: list[np.ndarray] = []
    for direction in _directions(charges, atoms):
        if all(abs(direction @ other) < parallel for other in elements):
            twofold = 2 * np.outer(direction, direction) - np.eye(3)
            if holds(twofold) or holds(-twofold):
                elements.append(direction)
    return [
        axes[list(order)] for axes in _candidate_axes(elements) for order in permutations(range(3))
    ]


def _least_linear(frames: Sequence[np.ndarray], moment: float = 1e-4) -> np.ndarray:
    """The first frame that fixes all three axes. Below the ``moment``, in bohr^2, one is linear."""
    bent = (frame for frame in frames if np.linalg.eigvalsh(frame.T @ frame)[1] > moment)
    return next(bent, frames[0])


def _directions(
    charges: np.ndarray, atoms: np.ndarray, least: float = 1e-3
) -> Iterator[np.ndarray]:
    """Unit vectors among which every symmetry element lies, the most exact ones first.

    A vector shorter than ``least`` bohr is mostly the coordinates' rounding error.
    """
    principal = np.linalg.eigh((charges * atoms.T) @ atoms)[1].T
    radii = np.linalg.norm(atoms, axis=1)
    # Take two atoms that are not in line with the centre. An element either exchanges one of them
    # with an equivalent atom, or is along or normal to them.
    first = int(radii.round(TIE_DECIMALS).argmax())
    second = int(np.linalg.norm(np.cross(atoms, atoms[first]), axis=1).round(TIE_DECIMALS).argmax())
    vectors = [*np.eye(3)]
    if np.linalg.norm(np.cross(atoms[first], atoms[second])) < _OFF_ELEMENT_BOHR * radii[first]:
        vectors += [*_axes_from(principal[2])]
    vectors += [*principal, np.cross(atoms[first], atoms[second])]
    for anchor in (first, second):
        equivalent = (charges == charges[anchor]) & (np.abs(radii - radii[anchor]) < TOLERANCE_BOHR)
        vectors += [*(atoms[anchor] + atoms[equivalent]), *(atoms[anchor] - atoms[equivalent])]
    for vector in vectors:
        if (length := np.linalg.norm(vector)) > least:
            yield vector / length


def _candidate_axes(elements: list[np.ndarray], cosine: float = 1e-3) -> Iterator[np.ndarray]:
    """Two elements are perpendicular to within the ``cosine`` that rounded coordinates leave."""
    yield np.eye(3)
    for direction in elements:
        yield _axes_from(direction)
    for direction, other in combinations(elements, 2):
        if abs(direction @ other) < cosine:
            yield _axes_from(direction, other)


def _axes_from(direction: np.ndarray, towards: np.ndarray | None = None) -> np.ndarray:
    """Orthonormal axes with the given first one, and the second close to ``towards``."""
    if towards is None:
        towards = np.eye(3)[np.abs(direction).round(TIE_DECIMALS).argmin()]
    second = towards - (towards @ direction) * direction
    second /= np.linalg.norm(second)
    return np.array([direction, second, np.cross(direction, second)])


def _convention(symmetry: Symmetry, frames: np.ndarray) -> tuple[float, ...]:
    """Ranks a group's orientations by Mulliken's rules, then by closeness to the input's axes."""
    off_plane = np.abs(frames @ symmetry.axes.T).max(axis=0) > _OFF_ELEMENT_BOHR
    in_yz, in_xz, in_xy = (~off_plane).sum(axis=0)
    on_axis = [(~np.delete(off_plane, axis, axis=1).any(axis=1)).sum() for axis in range(3)]
    closeness = np.abs(np.diag(symmetry.axes)).round(TIE_DECIMALS)
    tie_break = (round(closeness.sum(), TIE_DECIMALS - 1), *closeness[::-1])
    if symmetry.group == "C2v":
        return (in_yz + in_xz, in_yz, *tie_break)
    if symmetry.group in ("D2h", "D2"):
        # A square is taken as a rectangle, not a rhombus: that has the lower Hartree-Fock energy.
        plane = in_yz if max(on_axis) else in_xy
        length = np.abs(frames @ symmetry.axes[2]).max() if max(on_axis) else 0.0
        # The length is compared coarsely, since it carries the input's own rounding.
        return (-sum(on_axis), on_axis[2], plane, round(length, 2), *tie_break)
    if symmetry.group == "Cs":
        return (in_xy, *tie_break)
    return (on_axis[2], *tie_break) if symmetry.group in ("C2h", "C2") else tie_break
