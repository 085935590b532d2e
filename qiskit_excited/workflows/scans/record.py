"""A scan in progress: its finished points, their overlaps, and the file it resumes from."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from time import monotonic
from typing import Any

import numpy as np

from qiskit_excited.core.diagnostics import Code, report
from qiskit_excited.core.errors import InputError, stop_reason
from qiskit_excited.core.orbitals import OrbitalInfo
from qiskit_excited.molecules.frames import Frame
from qiskit_excited.reports.files import PathLike, has_content, read_document
from qiskit_excited.results.scan import Scan, scan_from
from qiskit_excited.results.spectrum import Spectrum
from qiskit_excited.workflows.scans.identity import (
    fingerprint,
    is_same_problem,
    option_difference,
    options_as_json,
    predates_averaging,
    predates_ground_state,
)
from qiskit_excited.workflows.scans.optimized_orbitals import OptimizedOrbitals, averaged_states
from qiskit_excited.workflows.scans.point import SolvedPoint, with_remarks
from qiskit_excited.workflows.scans.wavefunctions import Wavefunctions, squared_overlaps

# The file is saved after every point while that is too quick to notice.
_QUICK_SAVE_SECONDS = 0.25
# Slower saves are this many times their duration apart, so they take a tenth of the run at most.
_SAVE_INTERVAL_FACTOR = 10

_NOT_SAVED = Code("scan-not-saved", "the finished points could not be saved: {cause}")


@dataclass(frozen=True)
class _Entry:
    """A finished point. Its wavefunctions and orbitals are kept while its overlaps may change.

    Attributes:
        journal: The id of the journal that holds its jobs; empty if none does, and None if it was
            saved by a release that did not say.
    """

    spectrum: Spectrum
    fingerprint: Mapping[str, Any]
    wavefunctions: Wavefunctions | None
    overlaps: np.ndarray | None = None
    orbitals: OptimizedOrbitals | None = None
    journal: str | None = ""

    def in_its_orbitals(self, problem: Any) -> Any:
        """The point's problem, with the orbitals to which the wavefunctions refer."""
        return problem if self.orbitals is None else self.orbitals.within(problem)


class ScanRecord:
    """Collects a scan's points in any order, starting with those that its file already holds.

    A finished point may be replaced, but is never dropped.

    Raises:
        InputError: The file holds anything but this scan.
    """

    def __init__(
        self,
        frames: Sequence[Frame],
        coordinate_name: str,
        options: Mapping[str, Any],
        path: PathLike | None,
    ) -> None:
        self.frames = frames
        self.failures = {i: str(frame.error) for i, frame in enumerate(frames) if frame.error}
        self.stop: BaseException | None = None
        self.run: dict[str, Any] = {"options": options_as_json(options)}
        self._coordinate_name, self._path = coordinate_name, path
        self._entries: dict[int, _Entry] = {}
        self._next_save = 0.0
        self._journal: str | None = ""
        self._replayed: set[int] = set()
        if path is not None and has_content(path):
            self._resume(path)

    @property
    def spectra(self) -> dict[int, Spectrum]:
        """The finished points in order, without those that a journal has yet to replay."""
        return {i: self._entries[i].spectrum for i in sorted(self._entries.keys() - self._replayed)}

    @property
    def pending(self) -> list[int]:
        """The points that are still to be solved."""
        attempted = self.spectra.keys() | self.failures.keys()
        return [index for index in range(len(self.frames)) if index not in attempted]

    @property
    def orbitals(self) -> dict[int, OrbitalInfo]:
        """The optimised orbitals of the finished points that still have them, in order."""
        return {
            index: self._entries[index].in_its_orbitals(self.frames[index].problem).orbital_info
            for index in self.spectra
            if self._entries[index].orbitals is not None
        }

    def use_journal(self, journal: str | None) -> None:
        """Have a journal's own points solved again, since it replays from its first job."""
        self._journal = journal
        if journal != "":
            self._replayed = {i for i, entry in self._entries.items() if entry.journal == journal}

    def fail(self, index: int, cause: str) -> None:
        """Note why a point was not solved. If it had a result before, that stays."""
        if index in self._entries:
            self.remark(index, f"it keeps its earlier result, as a second solve failed: {cause}")
            self._replayed.discard(index)
        else:
            self.failures[index] = cause

    def remark(self, index: int, message: str) -> None:
        """Add a warning to a finished point."""
        entry = self._entries[index]
        self._entries[index] = replace(entry, spectrum=with_remarks(entry.spectrum, message))

    def forget_orbitals(self) -> None:
        """Once every point is final, let go of what solving one again would need."""
        if not self.failures:
            self._entries = {
                index: replace(entry, wavefunctions=None, orbitals=None)
                for index, entry in self._entries.items()
            }

    def add(self, index: int, solved: SolvedPoint) -> None:
        """Add a finished point, compute its overlaps with its neighbours, and save."""
        problem = self.frames[index].problem
        assert problem is not None  # a frame without one is a failure, and is never solved
        kept = self._entries[index].overlaps if index in self._replayed else None
        entry = _Entry(
            solved.spectrum, fingerprint(problem), solved.wavefunctions, kept, solved.orbitals,
            self._journal,
        )  # fmt: skip
        # A copy, so that Ctrl-C leaves the record either with the point or without it.
        entries = self._entries | {index: entry}
        before = max((other for other in entries if other < index), default=None)
        after = min((other for other in entries if other > index), default=None)
        for first, second in ((before, index), (index, after)):
            if first is not None and second is not None:
                left, right = (
                    entries[i].in_its_orbitals(self.frames[i].problem) for i in (first, second)
                )
                overlaps = squared_overlaps(
                    entries[first].wavefunctions, entries[second].wavefunctions, (left, right)
                )
                # A replayed point has the states that it had, and so their overlaps.
                if overlaps is not None or index not in self._replayed:
                    entries[second] = replace(entries[second], overlaps=overlaps)
        for near in entries.keys() & {index - 1, index, index + 1}:
            is_inner = all(i in entries for i in (near - 1, near + 1) if 0 <= i < len(self.frames))
            if is_inner and entries[near].orbitals is None:
                entries[near] = replace(entries[near], wavefunctions=None)
        self._entries = entries
        self._replayed.discard(index)
        if monotonic() >= self._next_save:
            self.save()

    def save(self) -> None:
        """Write the file, once there is a point to keep. If that fails, the scan goes on."""
        if self._path is not None and self._entries:
            began = monotonic()
            try:
                self.result().save(self._path)
            except (OSError, InputError) as error:
                report(_NOT_SAVED(cause=str(error)))
            duration = monotonic() - began
            is_quick = duration < _QUICK_SAVE_SECONDS
            self._next_save = 0 if is_quick else began + _SAVE_INTERVAL_FACTOR * duration

    def result(self) -> Scan:
        """The scan so far."""
        entries = [self._entries.get(index) for index in range(len(self.frames))]
        resume = {
            str(index): {
                "problem": entry.fingerprint,
                "journal": entry.journal,
                "wavefunctions": entry.wavefunctions and entry.wavefunctions.to_json(),
            }
            | ({"orbitals": entry.orbitals.to_json()} if entry.orbitals else {})
            for index, entry in sorted(self._entries.items())
        }
        return Scan(
            tuple(entry.spectrum if entry else None for entry in entries),
            np.array([frame.coordinate for frame in self.frames], dtype=float),
            self._coordinate_name,
            tuple(frame.label for frame in self.frames),
            tuple(entry.overlaps if entry else None for entry in entries),
            dict(sorted(self.failures.items())),
            None if self.stop is None else stop_reason(self.stop),
            dict(self.run),
            resume,
        )

    def _resume(self, path: PathLike) -> None:
        try:
            difference, self._entries = read_document(path, "scan", self._compare)
            if difference:
                raise InputError(f"{os.fspath(path)}: holds a scan {difference}")
        except InputError as error:
            raise InputError(f"{error}; remove it or name another file") from None

    def _compare(self, document: Mapping[str, Any]) -> tuple[str | None, dict[int, _Entry]]:
        """How a saved scan differs from this one; if it does not, None and its points.

        Points whose orbitals split degenerate states are not taken over, but solved again.
        """
        saved = scan_from(document)
        if difference := option_difference(saved.run["options"], self.run["options"]):
            return f"with other options ({difference})", {}
        self.run = {**saved.run, **self.run}  # with what the points cost on a device
        if len(saved.points) != len(self.frames):
            return f"of another input ({len(saved.points)} points, not {len(self.frames)})", {}
        entries, is_outdated = {}, False
        for index, point in saved._finished.items():
            stored, problem = saved._resume[str(index)], self.frames[index].problem
            if problem is not None and predates_averaging(stored["problem"], problem):
                is_outdated = True
            elif problem is None or not is_same_problem(stored["problem"], problem):
                return f"of another input (point {index} has another geometry or orbitals)", {}
            if predates_ground_state(point, problem):
                return "of an earlier release, which did not count from the ground state", {}
            states = stored["wavefunctions"]
            states = states and Wavefunctions.from_json(states, len(point.states))
            orbitals = stored.get("orbitals")
            orbitals = OptimizedOrbitals.from_json(orbitals, problem) if orbitals else None
            averaged_states(point)  # so that a damaged record of them is refused here
            entries[index] = _Entry(
                point, stored["problem"], states, saved.overlaps[index], orbitals,
                stored.get("journal"),
            )  # fmt: skip
        return None, {} if is_outdated else entries
