"""A series of geometries, from a file or a stretched bond, and their active spaces."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from qiskit_excited.core.diagnostics import Code, Diagnostic, report
from qiskit_excited.core.errors import ExcitedStatesError, InputError, SCFError
from qiskit_excited.core.options import takes
from qiskit_excited.core.orbitals import ActiveSpace, MoleculeSpec
from qiskit_excited.core.pickling import reduced
from qiskit_excited.io.fcidump import Fcidump
from qiskit_excited.io.geometry import (
    COINCIDENT,
    MAX_COORDINATE,
    MAX_FRAMES,
    Geometry,
    Unit,
    bonded,
)
from qiskit_excited.io.lines import quoted
from qiskit_excited.io.source import Source, read_source
from qiskit_excited.molecules.basis import molecule_spec
from qiskit_excited.molecules.canonical import Choice
from qiskit_excited.molecules.choosing import SizeCheck, check_size_early
from qiskit_excited.molecules.detection import shared_symmetry
from qiskit_excited.molecules.hartree_fock import hartree_fock, symmetry_weights
from qiskit_excited.molecules.nature import problem_of
from qiskit_excited.molecules.options import MoleculeOptions, whole_number
from qiskit_excited.molecules.point_groups import Symmetry
from qiskit_excited.molecules.reference import Reference
from qiskit_excited.molecules.shared_space import shared_choices

if TYPE_CHECKING:
    from qiskit_nature.second_q.problems import ElectronicStructureProblem

Stretch = tuple[int, int, float, float, int]

_STRETCH_UNIT = Code(
    "stretch-unit", "the lengths of the stretch are in angstrom, though the file's are in bohr"
)
_STRETCH_DUMMIES = Code(
    "stretch-dummy-atoms", "dummy atoms are not counted, so the stretch is from {first} to {second}"
)


@dataclass(frozen=True)
class Frame:
    """One point of a series. Exactly one of ``problem`` and ``error`` is set.

    Attributes:
        label: The comment or title of its frame, which may be empty.
        coordinate: The length of the stretched bond, in the option's unit; else None.
        problem: The problem at this geometry.
        error: The reason why no problem could be built.
    """

    label: str
    coordinate: float | None
    problem: ElectronicStructureProblem | None = None
    error: ExcitedStatesError | None = None

    @classmethod
    def from_document(cls, document: Mapping[str, Any]) -> Frame:
        """The inverse of pickling one."""
        return cls(**document["fields"])

    def __reduce__(self) -> tuple[object, ...]:
        return reduced("frame", {"format_version": 1, "fields": vars(self)})


class SpaceFrame(NamedTuple):
    """A `Frame` with an active space in place of a problem."""

    label: str
    coordinate: float | None
    space: ActiveSpace | None = None
    error: ExcitedStatesError | None = None


@takes(MoleculeOptions)
def load_problems(
    source: Source,
    *,
    stretch: Stretch | None = None,
    callback: Callable[[int, int], None] | None = None,
    **options: object,
) -> list[Frame]:
    """Build a problem for each frame of a file, or for each length of a stretched bond.

    Frames with the same atoms share the largest point group that they all have, and its axes.
    Each SCF starts from the one before, and the active orbitals keep their character.

    Args:
        source: A geometry string, or the path of a file in any format that ``load_problem``
            reads but FCIDUMP. The molecules of an SDF and the models of a PDB file are frames.
        stretch: (atom_i, atom_j, start, stop, points) for a single geometry, with atoms counted
            from 1, and lengths in ``unit`` or else in angstrom. Atom j moves along the bond, with
            the fragment on its side; in a ring it moves alone.
        callback: Called after each frame with the number done and the total.
        options: Those above. Indices and counts refer to the first frame, and a size to the first
            at which it splits no degenerate shell. ``"auto"`` screens up to four frames.

    Returns:
        The frames in order, each with a ``label``, a ``coordinate`` and a ``problem``. A frame
        that fails has an ``error`` in place of its problem, and does not stop the others.

    Raises:
        InputError: The source cannot be read, or every frame fails for the same reason.
        ProblemTooLargeError: The input exceeds a limit.

    Example:
        >>> frames = load_problems("H 0 0 0; H 0 0 0.7", stretch=(1, 2, 0.5, 1.5, 3))
        >>> [(frame.coordinate, round(frame.problem.reference_energy, 4)) for frame in frames]
        [(0.5, -1.043), (1.0, -1.0661), (1.5, -0.9109)]
    """
    frames = load_frames(source, MoleculeOptions.of(options), stretch, callback)
    return [
        Frame(label, coordinate, problem_of(space) if space else None, error)
        for label, coordinate, space, error in frames
    ]


def load_frames(
    source: Source,
    options: MoleculeOptions,
    stretch: Stretch | None = None,
    callback: Callable[[int, int], None] | None = None,
    *,
    check_size: SizeCheck | None = None,
    check_space: Callable[[ActiveSpace], object] | None = None,
) -> list[SpaceFrame]:
    """`load_problems`, with active spaces.

    For a scan, ``check_size`` takes a molecule's number of active orbitals and their electrons, if
    possible before any SCF, and ``check_space`` the first space. Each raises an `InputError` if no
    geometry could be solved.
    """
    file, geometries, _, notes = read_source(
        source, charge=options.charge, spin=options.spin, unit=options.unit
    )
    if isinstance(geometries, Fcidump):
        raise InputError("a scan needs geometries, and an FCIDUMP holds none")
    lengths: Sequence[float | None] = [None] * len(geometries)
    if stretch is not None:
        if len(geometries) > 1:
            raise InputError(f"a stretch starts from one geometry, not {len(geometries)} frames")
        lengths, geometries, more = stretched(geometries[0], stretch, options.unit)
        notes = (*notes, *more)
    elif check_size and len(geometries) == 1:
        raise InputError(
            "the input has one geometry; give --stretch I,J,FROM,TO,N (stretch=), or use solve"
        )
    report(*notes)
    frames = [SpaceFrame(g.comment, length) for g, length in zip(geometries, lengths, strict=True)]
    specs = {}
    for index, geometry in enumerate(geometries):
        try:
            specs[index] = molecule_spec(geometry, options.basis)
        except InputError as error:
            frames[index] = frames[index]._replace(error=error)
    molecules = {index: (spec.symbols, spec.charge, spec.spin) for index, spec in specs.items()}
    # Of several molecules, one that cannot be solved fails alone.
    is_unchecked, symmetries = len(set(molecules.values())) == 1, _symmetries(specs, options)
    if is_unchecked and check_size:
        check_size_early(specs[min(specs)], options, check_size)

    def finish(index: int, reference: Reference, choice: Choice) -> ActiveSpace:
        report(*reference.diagnostics(choice))
        space = reference.recorded(geometries[index], file, notes, frame=index + 1).space(choice)
        frames[index] = frames[index]._replace(space=space)
        reference.method._eri = None  # PySCF computes the integrals again if they are needed
        return space

    # Such a space waits for all the SCFs of its molecule, since any frame may enlarge it.
    is_shared = options.is_screened or bool(options.labels and not options.size)
    series: list[dict[int, Reference]] = []
    # Work outwards from the anchor. `latest` holds the last finished frame, keyed by its molecule.
    anchor = _anchor(specs, symmetries, options)
    latest: dict[object, Reference] = {}
    for count, index in enumerate([*range(anchor, len(frames)), *reversed(range(anchor))], 1):
        if index in specs:
            previous = latest.get(molecules[index])
            try:
                reference = hartree_fock(specs[index], options, symmetries[index], previous)
                reference = replace(reference, choice=(choice := reference.chosen()))
            except (InputError, SCFError) as error:
                # The traceback would keep the failed SCF's integrals alive.
                frames[index] = frames[index]._replace(error=error.with_traceback(None))
        if frames[index].error is None:
            if is_shared:
                if previous is None:
                    series.append({})
                series[-1][index + 1], reference.method._eri = reference, None
                if is_unchecked and check_size:  # this is the least that there will be
                    empty, single, filled = choice.counts
                    check_size(empty + single + filled, (single + filled, filled))
            else:
                space = finish(index, reference, choice)
                if is_unchecked and check_space:
                    check_space(space)
            latest, is_unchecked = {molecules[index]: reference}, False
        if index == anchor:
            at_anchor = latest
        if index == len(frames) - 1:
            latest = at_anchor
        if callback is not None:
            callback(count, len(frames))
    for numbered in series:
        choices, diagnostics = shared_choices(numbered)
        report(*diagnostics)
        for (number, reference), choice in zip(numbered.items(), choices, strict=True):
            finish(number - 1, reference, choice)
    first = frames[0].error
    if isinstance(first, InputError) and all(str(frame.error) == str(first) for frame in frames):
        raise first
    return frames


def stretched(
    geometry: Geometry, stretch: Stretch, unit: Unit | None = None
) -> tuple[list[float], list[Geometry], list[Diagnostic]]:
    """The bond lengths, their geometries, and notes on what a user could mean otherwise."""
    if not isinstance(stretch, tuple | list) or len(stretch) != 5:
        raise InputError(
            f"stretch must be (atom_i, atom_j, start, stop, points), not {quoted(stretch)}"
        )
    atoms = len(geometry.symbols)
    i, j = (whole_number(atom, "each atom of a stretch") for atom in stretch[:2])
    if i == j or not (1 <= i <= atoms and 1 <= j <= atoms):
        raise InputError(f"a stretch needs two different atoms from 1 to {atoms}, not {i} and {j}")
    if not all(isinstance(end, Real) and 0 <= end <= MAX_COORDINATE for end in stretch[2:4]):
        raise InputError(f"a stretch needs two bond lengths, not {quoted(stretch[2:4])}")
    if not 1 <= (points := whole_number(stretch[4], "the number of points")) <= MAX_FRAMES:
        raise InputError(f"a stretch has from 1 to {MAX_FRAMES} points, not {points}")
    notes = [_STRETCH_UNIT()] if unit is None and geometry.unit == "bohr" else []
    fixed, moving, geometry = i - 1, j - 1, geometry.in_unit(unit or "angstrom")
    if geometry.first_dummy is not None and max(fixed, moving) >= geometry.first_dummy:
        ends = [f"{geometry.symbols[n]} ({geometry.locations[n]})" for n in (fixed, moving)]
        notes.append(_STRETCH_DUMMIES(first=ends[0], second=ends[1]))
    bond = geometry.positions[moving] - geometry.positions[fixed]
    if not (start := np.linalg.norm(bond)) > COINCIDENT:
        raise InputError(f"atoms {i} and {j} are on top of each other")
    bonds = bonded(geometry)
    bonds[fixed, moving] = bonds[moving, fixed] = False
    fragments = connected_components(bonds, directed=False)[1]
    is_ring = fragments[fixed] == fragments[moving]
    moves = np.arange(atoms) == moving if is_ring else fragments == fragments[moving]
    step = np.outer(moves, bond / start)
    # They are rounded so that 0.3 is not reported as 0.30000000000000004.
    lengths = np.linspace(stretch[2], stretch[3], points).round(12).tolist()
    moved = [replace(geometry, positions=geometry.positions + (r - start) * step) for r in lengths]
    return lengths, moved, notes


def _anchor(
    specs: Mapping[int, MoleculeSpec], symmetries: Mapping[int, Symmetry], options: MoleculeOptions
) -> int:
    """The frame that sets the character of a space of a given size: the first to split no shell.

    Orbital energies cross at short bonds, and half a pi shell chosen there would spoil the curve.
    """
    for index in specs if options.size and options.is_by_energy else ():
        with suppress(InputError, SCFError):
            reference = hartree_fock(specs[index], options, symmetries[index])
            if not reference.split_shell(reference.chosen()):
                return index
    return 0


def _symmetries(specs: Mapping[int, MoleculeSpec], options: MoleculeOptions) -> dict[int, Symmetry]:
    """For each frame, the group and the axes that all frames of the same atoms share."""
    series, found = defaultdict(list), dict[int, Symmetry]()
    for index, spec in specs.items():
        series[spec.symbols].append(index)
    for indices in series.values():
        weights, frames = symmetry_weights(specs[indices[0]]), [specs[n].bohr for n in indices]
        found.update(zip(indices, shared_symmetry(weights, frames, options), strict=True))
    return found
