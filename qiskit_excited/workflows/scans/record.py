"""A scan in progress: its finished points, their overlaps, and the file that it resumes from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import pairwise
from operator import xor
from time import monotonic
from typing import Any, NamedTuple, cast

import numpy as np

from qiskit_excited.chemistry.roots import is_within
from qiskit_excited.core.diagnostics import Code, Diagnostic, report
from qiskit_excited.core.errors import DeviceError, ExcitedStatesError, InputError, stop_reason
from qiskit_excited.core.orbitals import ActiveSpace, Block, OrbitalInfo
from qiskit_excited.core.records import RunRecord
from qiskit_excited.molecules.frames import SpaceFrame
from qiskit_excited.reports.files import PathLike, has_content, read_document
from qiskit_excited.results.saved import array_from, array_text
from qiskit_excited.results.scan import Scan
from qiskit_excited.results.spectrum import Spectrum
from qiskit_excited.runtime.interface import runner_of
from qiskit_excited.solvers.options import SolveOptions
from qiskit_excited.workflows.scans import identity
from qiskit_excited.workflows.scans.point import (
    SolvedPoint,
    Wavefunctions,
    primitive_of,
    solve_point,
    squared_overlaps,
)

_NOT_SAVED = Code("scan-not-saved", "the finished points could not be saved: {cause}")
_FAILED = Code("point-failed", "point {point} failed: {cause}")
_STOPPED = Code("scan-stopped", "stopped early with {done} of {total} points: {reason}")
_NO_OVERLAPS = Code(
    "followed-by-labels",
    "states are followed by spin and irrep alone: overlaps need states that the default simulator "
    "found, and problems from load_problem with the same atoms and basis",
)
_KEPT = Code("point-kept", "it keeps its earlier result, as a second solve failed: {cause}")


class _Entry(NamedTuple):
    """A finished point, and its squared overlaps with the finished point before it.

    Attributes:
        journal: The id of the journal that holds its jobs; empty if none does, and None if unknown.
    """

    point: SolvedPoint
    fingerprint: identity.Fingerprint
    journal: str | None
    overlaps: np.ndarray | None


class ScanRecord:
    """Collects a scan's points in any order, starting with those that its file already holds.

    A finished point may be replaced, but is never dropped.

    Attributes:
        spaces: Those of the frames that have one, by their index.
        failures: The error of each point that could not be solved.
        stop: What ended the scan early.
        on_change: Called after each point.

    Raises:
        InputError: The file holds anything but this scan.
    """

    def __init__(
        self,
        frames: Sequence[SpaceFrame],
        coordinate_name: str = "",
        options: Mapping[str, object] | None = None,
        path: PathLike | None = None,
    ) -> None:
        self.frames = frames
        self.spaces = {index: frame.space for index, frame in enumerate(frames) if frame.space}
        self.failures: dict[int, Exception] = {i: f.error for i, f in enumerate(frames) if f.error}
        self.stop: BaseException | None = None
        self.on_change: Callable[[], None] = lambda: None
        self._run = cast(RunRecord, {"options": options})
        self._coordinate_name, self._path = coordinate_name, path
        self._entries: dict[int, _Entry] = {}
        self._next_save = 0.0
        self._journal: str | None = ""
        self._replayed: set[int] = set()
        if path is not None and has_content(path):
            try:
                read_document(path, "scan", self._resume)
            except InputError as error:
                raise InputError(f"{error}; remove it or name another file") from None

    @property
    def points(self) -> dict[int, SolvedPoint]:
        """The finished points in order, without those that a journal has yet to replay."""
        return {i: self._entries[i].point for i in sorted(self._entries.keys() - self._replayed)}

    @property
    def pending(self) -> list[int]:
        """The points that are still to be solved."""
        return sorted(self.spaces.keys() - self.points.keys() - self.failures.keys())

    def job(self, index: int, options: SolveOptions, exact: bool) -> Callable[..., SolvedPoint]:
        """What solves a point. It may be given `solve_point`'s last two arguments."""
        name = f"Point {index + 1} of {len(self.frames)}"
        return partial(solve_point, self.spaces[index], options, exact, name)

    def use_journal(self, options: SolveOptions) -> None:
        """Have the points of their device's journal solved again: it replays from its first job."""
        runner = runner_of(primitive_of(options))
        self._journal = journal = runner.journal_id if runner else ""
        if journal != "":
            self._replayed = {i for i, entry in self._entries.items() if entry.journal == journal}

    def add(self, index: int, outcome: SolvedPoint | Exception) -> None:
        """Take a point's result, and save; or why it failed, and then any earlier result stays."""
        if isinstance(outcome, DeviceError):
            raise outcome  # the remaining points would fail on the same device
        if isinstance(outcome, SolvedPoint):
            # Swapped in whole, so that Ctrl-C leaves the record either with the point or without.
            self._entries = self._entries_with(index, outcome)
        elif index in self._entries:
            self.remark(index, _KEPT(cause=_one_line(outcome)))
        else:
            self.failures[index] = outcome
        self._replayed.discard(index)
        if monotonic() >= self._next_save:
            self.save()
        self.on_change()

    def remark(self, index: int, diagnostic: Diagnostic) -> None:
        """Add a diagnostic to a finished point."""
        entry = self._entries[index]
        self._entries[index] = entry._replace(point=entry.point.with_diagnostics(diagnostic))

    def forget_orbitals(self) -> None:
        """Once every point is final, let go of what solving one again would need."""
        if not self.failures:
            entries = self._entries.items()
            self._entries = {i: e._replace(point=SolvedPoint(e.point.spectrum)) for i, e in entries}

    def save(self, *, quick_seconds: float = 0.25) -> None:
        """Write the file, once there is a point to keep. If that fails, the scan goes on.

        Saves that are not quick are spaced out, so that they take a tenth of the run at most.
        """
        if self._path is not None and self._entries:
            began = monotonic()
            try:
                self.result().save(self._path)
            except (OSError, InputError) as error:
                report(_NOT_SAVED(cause=str(error)))
            duration = monotonic() - began
            self._next_save = 0 if duration < quick_seconds else began + 10 * duration

    def result(self) -> Scan:
        """The scan so far."""
        entries = [self._entries.get(index) for index in range(len(self.frames))]
        scan = Scan(
            tuple(entry.point.spectrum if entry else None for entry in entries),
            np.array([frame.coordinate for frame in self.frames], dtype=float),
            self._coordinate_name,
            tuple(frame.label for frame in self.frames),
            tuple(entry.overlaps if entry else None for entry in entries),
            {index: _one_line(self.failures[index]) for index in sorted(self.failures)},
            None if self.stop is None else stop_reason(self.stop),
            self._run,
            {str(index): _stored(entry) for index, entry in enumerate(entries) if entry},
        )
        found = [_FAILED(point=index, cause=cause) for index, cause in scan.failures.items()]
        if scan.followed_by == "labels":
            found.append(_NO_OVERLAPS())
        if scan.stopped:
            found.append(_STOPPED(done=len(self._entries), total=len(entries), reason=scan.stopped))
        return replace(scan, diagnostics=tuple(found))

    def _entries_with(self, index: int, point: SolvedPoint) -> dict[int, _Entry]:
        """The entries with this point, and with its overlaps with its neighbours."""
        is_replayed = index in self._replayed
        kept = self._entries[index].overlaps if is_replayed else None
        new = _Entry(point, identity.fingerprint(self.spaces[index]), self._journal, kept)
        entries = self._entries | {index: new}
        for pair in filter(lambda pair: index in pair, pairwise(sorted(entries))):
            first, second = (entries[i].point for i in pair)
            spaces = [_in_orbitals(self.spaces[i], entries[i].point.orbitals) for i in pair]
            overlaps = squared_overlaps(first.wavefunctions, second.wavefunctions, *spaces)
            # A replayed point has the states that it had, and so their overlaps.
            if overlaps is not None or not is_replayed:
                entries[pair[1]] = entries[pair[1]]._replace(overlaps=overlaps)
        for near in entries.keys() & {index - 1, index, index + 1}:
            is_inner = all(i in entries for i in (near - 1, near + 1) if 0 <= i < len(self.frames))
            if is_inner and (point := entries[near].point).orbitals is None:
                entries[near] = entries[near]._replace(point=SolvedPoint(point.spectrum))
        return entries

    def _resume(self, document: Mapping[str, object]) -> None:
        """Take over the points of a saved scan, or raise an error that says how it differs."""
        saved = Scan.from_document(document)
        if difference := identity.option_difference(saved.run["options"], self._run["options"]):
            raise InputError(f"holds a scan with other options ({difference})")
        if len(saved.points) != len(self.frames):
            counts = f"{len(saved.points)} points, not {len(self.frames)}"
            raise InputError(f"holds a scan of another input ({counts})")
        self._run = saved.run | self._run  # with what the points cost on a device
        entries, splits_levels = {}, False
        for index, spectrum in saved._finished.items():
            stored, space = cast(dict[str, Any], saved._resume[str(index)]), self.spaces.get(index)
            there = stored["problem"]
            if space is not None and identity.lacks_averaging(there, space):
                splits_levels = True  # so all is solved again
                continue
            if space is None or not identity.is_same_space(there, space):
                cause = f"point {index} has another geometry or orbitals"
                raise InputError(f"holds a scan of another input ({cause})")
            if _lacks_ground_state(spectrum, space):
                raise InputError(
                    "holds a scan whose excitations do not count from the ground state"
                )
            point = _restored(spectrum, stored, space.orbital_info)
            entries[index] = _Entry(point, there, stored.get("journal"), saved.overlaps[index])
        self._entries = {} if splits_levels else entries


def _one_line(error: Exception) -> str:
    kind = "" if isinstance(error, ExcitedStatesError) else f"{type(error).__name__}: "
    return " ".join(f"{kind}{error}".split())


def _in_orbitals(space: ActiveSpace, orbitals: OrbitalInfo | None) -> ActiveSpace:
    """The space with the orbitals to which a point's states refer. Its integrals stay the old."""
    return replace(space, orbital_info=orbitals or space.orbital_info)


def _stored(entry: _Entry) -> Mapping[str, object]:
    """What a rerun needs beside a point's spectrum, with every digit."""
    states, info = entry.point.wavefunctions, entry.point.orbitals
    arrays = states and {name: array_text(a, a.dtype.str) for name, a in vars(states).items()}
    stored = {"problem": entry.fingerprint, "journal": entry.journal, "wavefunctions": arrays}
    if info is None:
        return stored
    coefficients = array_text(info.all_coefficients[:, : info.active.stop])
    irreps = [*info.core_irreps, *info.irreps]
    return stored | {"orbitals": {"irreps": irreps, "coefficients": coefficients}}


def _restored(
    spectrum: Spectrum, stored: Mapping[str, Any], own: OrbitalInfo | None
) -> SolvedPoint:
    """The inverse of `_stored`, given the orbitals of the point's SCF."""
    states = orbitals = None
    if arrays := stored["wavefunctions"]:
        masks = array_from(arrays["determinants"], "determinants", "<u8")
        amplitudes = array_from(arrays["amplitudes"], "amplitudes", "<c8")
        states = Wavefunctions(masks, amplitudes.reshape(len(spectrum.states), len(masks)))
    if own and (saved := stored.get("orbitals")):
        coefficients, split, count = own.all_coefficients, own.active.start, own.active.stop
        values = array_from(saved["coefficients"], "orbitals")
        coefficients[:, :count] = values.reshape(len(coefficients), count)
        irreps = tuple(np.array(saved["irreps"], dtype=int).reshape(count).tolist())
        orbitals = own.with_coefficients(coefficients)
        orbitals = replace(orbitals, core_irreps=irreps[:split], irreps=irreps[split:])
    return SolvedPoint(spectrum, states, orbitals)


def _lacks_ground_state(point: Spectrum, space: ActiveSpace) -> bool:
    """Whether a point that records no spin counts from a state that cannot be the SCF's own."""
    options, info, (up, down) = point.run.get("options", {}), space.orbital_info, space.particles
    if "spin" in point.run or info is None:
        return False
    own = Block(up - down + 1, info.irrep_names.get(reduce(xor, info.irreps[down:up], 0)))
    return not is_within(own, Block(options.get("multiplicity"), cast(str, options.get("irrep"))))
