"""The problems of a series of geometries, for scans."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from qiskit_nature.second_q.problems import ElectronicStructureProblem
from qiskit_nature.units import DistanceUnit

from qiskit_excited.core.errors import (
    ExcitedStatesError,
    InputError,
    ProblemTooLargeError,
    SCFError,
)
from qiskit_excited.core.orbitals import ActiveSpace as ActiveSpace_
from qiskit_excited.io.fcidump import Fcidump
from qiskit_excited.io.geometry import Geometry, Unit
from qiskit_excited.io.source import Source, read_source
from qiskit_excited.io.stated import DEFAULT_CHARGE, DEFAULT_UNIT, Given, messages, settled, warn_of
from qiskit_excited.io.validation import errors_naming
from qiskit_excited.molecules.basis import Basis
from qiskit_excited.molecules.chosen_frames import share_active_space
from qiskit_excited.molecules.driver import MoleculeDriver
from qiskit_excited.molecules.load import legacy
from qiskit_excited.molecules.nature import space_of
from qiskit_excited.molecules.options import MoleculeOptions
from qiskit_excited.molecules.orbitals.active_space import SizeCheck
from qiskit_excited.molecules.selection.named import ActiveOrbitalsOption
from qiskit_excited.molecules.selection.options import (
    DEFAULT_MAX_ORBITALS,
    DEFAULT_STATES,
    ActiveSpace,
    SpaceOptions,
)
from qiskit_excited.molecules.sources import driver_for, with_source
from qiskit_excited.molecules.stretch import Stretch, prepared_for, stretched
from qiskit_excited.molecules.symmetry.detection import shared_symmetry
from qiskit_excited.molecules.symmetry.options import SymmetryOptions
from qiskit_excited.molecules.symmetry.point_groups import Symmetry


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


class FrameChecks(NamedTuple):
    """Each raises an `InputError` for a molecule that a scan could solve at no geometry.

    Attributes:
        size: Takes the number of active orbitals and their electrons, if possible before an SCF.
        problem: Takes the first problem.
    """

    size: SizeCheck
    problem: Callable[[ElectronicStructureProblem], object]


def load_problems(
    source: Source,
    *,
    stretch: Stretch | None = None,
    basis: Basis = "sto-3g",
    charge: int = DEFAULT_CHARGE,
    spin: int | None = None,
    active_space: ActiveSpace | None = None,
    active_orbitals: ActiveOrbitalsOption | None = None,
    states: int = DEFAULT_STATES,
    max_orbitals: int = DEFAULT_MAX_ORBITALS,
    multiplicity: int | None = None,
    irrep: str | None = None,
    freeze_core: bool = False,
    unit: Unit | DistanceUnit = DEFAULT_UNIT,
    point_group: str | None = None,
    symmetry_tolerance: float | None = None,
    callback: Callable[[int, int], None] | None = None,
    _checks: FrameChecks | None = None,
) -> list[Frame]:
    """Build a problem for each frame of a file, or for each length of a stretched bond.

    Frames with the same atoms share the largest point group that they all have, and its axes.
    Each SCF starts from the one before, and the active orbitals keep their character.

    Args:
        source: A geometry string, or the path of a file in any format that ``load_problem``
            reads but FCIDUMP. The molecules of an SDF and the models of a PDB file are frames.
        stretch: (atom_i, atom_j, start, stop, points) for a single geometry, with atoms counted
            from 1. Atom j moves along the bond, with the fragment on its side.
        basis: The name of a basis that comes with PySCF, or one for each element, as in
            ``{"O": "cc-pvdz", "default": "sto-3g"}`` or ``"O=cc-pvdz, sto-3g"``; or ``"auto"``
            for the accurate recipe, as in ``load_problem``.
        charge: The total charge; by default what the file states, or else 0.
        spin: N_alpha - N_beta; by default what the file states, or else the lowest possible.
        active_space: (electrons, orbitals) around the highest occupied orbital, at the first
            frame where that splits no degenerate shell; or ``"auto"`` for the orbitals that the
            lowest states need anywhere, from a screening of up to four frames.
        active_orbitals: Indices, counts for each irrep or atomic labels, as in ``load_problem``.
            Indices and counts refer to the first frame.
        states: For ``"auto"``, how many states the orbitals are for, with the ground state.
        max_orbitals: For ``"auto"``, the most orbitals to take. By default 8, and up to 10 if
            the states' main orbitals need more.
        multiplicity: For ``"auto"``, 2S + 1 if only such states count.
        irrep: For ``"auto"``, the irrep if only such states count.
        freeze_core: Whether to freeze each atom's noble-gas core.
        unit: The unit of lengths, ``"angstrom"`` or ``"bohr"``. By default the file's lengths are
            in the unit that it states, and those of ``stretch`` in angstrom.
        point_group: The group whose irreps label the states, such as ``"C2v"``, or ``"C1"`` for
            none. By default the largest subgroup of D2h that all the frames have.
        symmetry_tolerance: How far, in angstrom, an atom's image may be from an equivalent atom;
            0.00026 by default. The atoms are moved so that the group holds exactly.
        callback: Called after each frame with the number done and the total.
        _checks: Private: what `scan` asks of a molecule before all its SCFs are run.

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
    given = Given.of(charge, spin, unit)
    space = SpaceOptions.of(
        active_space, active_orbitals, freeze_core, states, max_orbitals, multiplicity, irrep, basis
    )
    parsed = read_source(source)
    if isinstance(parsed.content, Fcidump):
        raise InputError("a scan needs geometries, and an FCIDUMP holds none")
    with errors_naming(parsed.file):
        geometries = [settled(geometry, given) for geometry in parsed.content]
    points: Sequence[tuple[float | None, Geometry]] = [(None, frame) for frame in geometries]
    if stretch is not None:
        if len(points) > 1:
            raise InputError(f"a stretch starts from one geometry, not {len(points)} frames")
        points = stretched(prepared_for(stretch, geometries[0], given.unit or "angstrom"), stretch)
    elif _checks and len(points) == 1:
        raise InputError(
            "the input has one geometry; give --stretch I,J,FROM,TO,N (stretch=), or use solve"
        )
    notes = messages((geometry for _, geometry in points), given)
    warn_of(notes, parsed.file)
    wanted = SymmetryOptions.of(point_group, symmetry_tolerance)
    symmetries = dict(_symmetries([geometry for _, geometry in points], wanted))

    def new_driver(index: int) -> MoleculeDriver:
        return driver_for(points[index][1], basis=basis, **space.given, **wanted.given)

    # One usable frame of each molecule.
    usable = ((index, points[index][1]) for index in symmetries)
    samples = {(each.symbols, each.charge, each.spin): index for index, each in usable}
    if _checks:
        _check_sizes(map(new_driver, samples.values()), _checks.size)
    unchecked = _checks if len(samples) == 1 else None
    anchor = _anchor(new_driver, symmetries) if space.size and not space.is_chosen else 0
    done: dict[int, Frame] = {}
    # The drivers of each molecule, if its active space waits for all the SCFs.
    runs: list[dict[int, MoleculeDriver]] = []

    def finished(index: int, driver: MoleculeDriver) -> Frame:
        about = {"file": parsed.file, "frame": index + 1, **space.recipe}
        problem = with_source(driver.to_problem(), notes, **about)
        return Frame(points[index][1].comment, points[index][0], problem)

    # Work outwards from the anchor. `latest` holds the last finished driver, keyed by molecule.
    latest: dict[Hashable, MoleculeDriver] = {}
    order = (*range(anchor, len(points)), *reversed(range(anchor)))
    for count, index in enumerate(order, 1):
        coordinate, geometry = points[index]
        driver = new_driver(index)
        molecule = (geometry.symbols, driver.charge, driver.spin)
        try:
            driver._run_scf(symmetry=symmetries.get(index), previous=latest.get(molecule))
            if not (space.screening or space.size_can_vary):
                done[index] = finished(index, driver)
            else:
                runs += [] if molecule in latest else [{}]
                runs[-1][index] = driver
                driver._forget_integrals()
        except (InputError, SCFError) as error:
            # The traceback would keep the failed SCF's integrals alive.
            done[index] = Frame(geometry.comment, coordinate, error=error.with_traceback(None))
        else:
            latest = {molecule: driver}
            if unchecked:
                _check_first(driver, done.get(index), unchecked)
                unchecked = None
        if index == anchor:
            at_anchor = latest
        if index == len(points) - 1:
            latest = at_anchor
        if callback is not None:
            callback(count, len(points))
    for run in runs:
        share_active_space(run, space)
        for index, driver in run.items():
            done[index] = finished(index, driver)
            driver._forget_integrals()
    frames = [done[index] for index in range(len(points))]
    first = frames[0].error
    if isinstance(first, InputError) and all(str(frame.error) == str(first) for frame in frames):
        raise first
    return frames


def _check_sizes(drivers: Iterable[MoleculeDriver], check: SizeCheck) -> None:
    """Raise an error if each driver's active space is too large. None of them runs."""
    refusal = None
    for driver in drivers:
        try:
            driver._check_size(check)
            return
        except ProblemTooLargeError as error:
            refusal = refusal or error
        except InputError:
            continue  # its frames report it
    if refusal:
        raise refusal


def _check_first(driver: MoleculeDriver, frame: Frame | None, checks: FrameChecks) -> None:
    """Without a frame yet, the driver's own active space is the least that there will be."""
    if frame is not None and frame.problem is not None:
        checks.problem(frame.problem)
    elif driver._reference is not None:
        empty, single, filled = driver._reference.choice.counts
        checks.size(empty + single + filled, (single + filled, filled))


def _anchor(new_driver: Callable[[int], MoleculeDriver], symmetries: dict[int, Symmetry]) -> int:
    """The frame that sets the active orbitals' character: the first that splits no shell.

    Orbital energies cross at short bonds, and half a pi shell chosen there would spoil the curve.
    """
    for index in sorted(symmetries):
        driver = new_driver(index)
        with suppress(InputError, SCFError):
            driver._run_scf(symmetry=symmetries[index])
            if not driver._splits_shell:
                return index
    return 0


def _symmetries(
    geometries: Sequence[Geometry], wanted: SymmetryOptions
) -> Iterator[tuple[int, Symmetry]]:
    """The index and the symmetry of each usable geometry."""
    series = defaultdict(list)
    for index, geometry in enumerate(geometries):
        try:
            geometry.check()
        except InputError:
            continue  # its driver reports it
        series[geometry.symbols].append(index)
    for indices in series.values():
        charges = geometries[indices[0]].symmetry_weights
        shared = shared_symmetry(charges, [geometries[index].bohr for index in indices], wanted)
        yield from zip(indices, shared, strict=True)


class SpaceFrame(NamedTuple):
    """A `Frame` with an active space in place of a problem."""

    label: str
    coordinate: float | None
    space: ActiveSpace_ | None = None
    error: ExcitedStatesError | None = None


def load_frames(
    source: Source,
    options: MoleculeOptions,
    stretch: Stretch | None = None,
    callback: Callable[[int, int], None] | None = None,
    *,
    check_size: SizeCheck | None = None,
    check_space: Callable[[ActiveSpace_], object] = lambda space: None,
) -> list[SpaceFrame]:
    """The active space of each frame."""
    checks = check_size and FrameChecks(check_size, lambda each: check_space(space_of(each)))
    frames = load_problems(
        source, stretch=stretch, callback=callback, _checks=checks, **legacy(options)
    )
    return [
        SpaceFrame(f.label, f.coordinate, f.problem and space_of(f.problem), f.error)
        for f in frames
    ]
