"""A scan in progress: its finished points, their overlaps, and the file it resumes from."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from time import monotonic
from typing import Any

import numpy as np

from qiskit_excited.core.errors import InputError, stop_reason
from qiskit_excited.molecules.frames import Frame
from qiskit_excited.workflows.reports.files import (
    PathLike,
    check_writable,
    read_document,
    real_path,
)
from qiskit_excited.workflows.scans.identity import (
    fingerprint,
    is_same_problem,
    options_as_json,
    predates_averaging,
)
from qiskit_excited.workflows.scans.optimized_orbitals import OptimizedOrbitals, averaged_states
from qiskit_excited.workflows.scans.point import SolvedPoint
from qiskit_excited.workflows.scans.result import Scan, scan_from
from qiskit_excited.workflows.scans.wavefunctions import Wavefunctions, squared_overlaps
from qiskit_excited.workflows.spectrum import Spectrum

# The file is saved after every point while that is too quick to notice.
_QUICK_SAVE_SECONDS = 0.25
# Slower saves are this many times their duration apart, so they take a tenth of the run at most.
_SAVE_INTERVAL_FACTOR = 10


@dataclass(frozen=True)
class _Entry:
    """A finished point. Its wavefunctions and orbitals are kept until both neighbours are."""

    spectrum: Spectrum
    fingerprint: Mapping[str, Any]
    wavefunctions: Wavefunctions | None
    overlaps: np.ndarray | None = None
    orbitals: OptimizedOrbitals | None = None

    def in_its_orbitals(self, problem: Any) -> Any:
        """The point's problem, with the orbitals to which the wavefunctions refer."""
        return problem if self.orbitals is None else self.orbitals.within(problem)


class ScanRecord:
    """Collects a scan's points in any order, starting with those that its file already holds.

    Raises:
        InputError: The file cannot be written, or holds anything but this scan.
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
        if path is not None:
            check_writable(path)
            if real_path(path).is_file() and real_path(path).stat().st_size:
                self._resume(path)

    @property
    def num_finished(self) -> int:
        """How many points have a result."""
        return len(self._entries)

    @property
    def pending(self) -> list[int]:
        """The points with neither a result nor a failure."""
        attempted = self._entries.keys() | self.failures.keys()
        return [index for index in range(len(self.frames)) if index not in attempted]

    @property
    def optimized_points(self) -> dict[int, tuple[Spectrum, Any]]:
        """For each point that still has its optimised orbitals, its spectrum and problem."""
        return {
            index: (entry.spectrum, entry.in_its_orbitals(self.frames[index].problem))
            for index, entry in self._entries.items()
            if entry.orbitals is not None
        }

    def start_over(self) -> None:
        """Discard the finished points."""
        self._entries = {}

    def add(self, index: int, solved: SolvedPoint) -> None:
        """Add a finished point, compute its overlaps with its neighbours, and save."""
        problem = self.frames[index].problem
        assert problem is not None  # a frame without one is a failure, and is never solved
        entry = _Entry(
            solved.spectrum, fingerprint(problem), solved.wavefunctions, None, solved.orbitals
        )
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
                entries[second] = replace(entries[second], overlaps=overlaps)
        for near in entries.keys() & {index - 1, index, index + 1}:
            if all(i in entries for i in (near - 1, near + 1) if 0 <= i < len(self.frames)):
                entries[near] = replace(entries[near], wavefunctions=None, orbitals=None)
        self._entries = entries
        if monotonic() >= self._next_save:
            self.save()

    def save(self) -> None:
        """Write the file, once there is a point to keep."""
        if self._path is not None and self._entries:
            began = monotonic()
            self.result().save(self._path)
            duration = monotonic() - began
            is_quick = duration < _QUICK_SAVE_SECONDS
            self._next_save = 0 if is_quick else began + _SAVE_INTERVAL_FACTOR * duration

    def result(self) -> Scan:
        """The scan so far."""
        entries = [self._entries.get(index) for index in range(len(self.frames))]
        resume = {
            str(index): {
                "problem": entry.fingerprint,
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
        saved, options = scan_from(document), self.run["options"]
        for name in sorted(options.keys() | saved.run["options"].keys()):
            there, here = saved.run["options"].get(name), options.get(name)
            if there != here:
                return f"with other options ({name} is {there} there, {here} here)", {}
        if len(saved.points) != len(self.frames):
            return f"of another input ({len(saved.points)} points, not {len(self.frames)})", {}
        entries, is_outdated = {}, False
        for index, point in saved._finished.items():
            stored, problem = saved._resume[str(index)], self.frames[index].problem
            if problem is not None and predates_averaging(stored["problem"], problem):
                is_outdated = True
            elif problem is None or not is_same_problem(stored["problem"], problem):
                return f"of another input (point {index} has another geometry or orbitals)", {}
            states = stored["wavefunctions"]
            states = states and Wavefunctions.from_json(states, len(point.states))
            orbitals = stored.get("orbitals")
            orbitals = OptimizedOrbitals.from_json(orbitals, problem) if orbitals else None
            averaged_states(point)  # so that a damaged record of them is refused here
            entries[index] = _Entry(
                point, stored["problem"], states, saved.overlaps[index], orbitals
            )
        return None, {} if is_outdated else entries
