"""The spectra of a series of geometries, and the curves that their states trace."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from qiskit_excited.workflows.reports.files import (
    FORMAT_VERSION,
    PathLike,
    json_text,
    read_document,
    typed,
    write_atomically,
)
from qiskit_excited.workflows.reports.notation import term_symbol
from qiskit_excited.workflows.reports.scan_table import csv_text, scan_table
from qiskit_excited.workflows.scans.following import follow
from qiskit_excited.workflows.spectrum import (
    Spectrum,
    SpectrumState,
    spectrum_document,
    spectrum_from,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Scan:
    """What `scan` returns. It prints as a table, and shows as one in a notebook.

    Attributes:
        points: A `Spectrum` for each geometry; None where it failed or was not reached.
        coordinates: Each point's place on the horizontal axis.
        coordinate_name: That axis's name.
        labels: Each point's comment line, which may be empty.
        overlaps: For each point, ``|<i|j>|^2`` between the states i of the last finished point
            before it and its own states j; None where unknown.
        failures: Why each failed point failed, under its index.
        stopped: Why the scan ended early, or None.
        run: The options, and the cost on a device.
    """

    points: tuple[Spectrum | None, ...] = field(repr=False)
    coordinates: np.ndarray
    coordinate_name: str
    labels: tuple[str, ...] = field(repr=False)
    overlaps: tuple[np.ndarray | None, ...] = field(repr=False)
    failures: Mapping[int, str]
    stopped: str | None
    run: Mapping[str, Any]
    _resume: Mapping[str, Any] = field(default_factory=dict, repr=False)

    @property
    def curves(self) -> np.ndarray:
        """Total energies, points by curves. NaN where a curve is not among a point's states."""
        curves = np.full((len(self.points), len(self.terms)), np.nan)
        for index, _, curve, state in self._states():
            curves[index, curve] = state.energy
        return curves

    @property
    def terms(self) -> tuple[str, ...]:
        """Each curve's term symbol, such as ``"3B1"``: the one it has at most points."""
        return tuple(term_symbol(*labels) for labels in self._curve_labels)

    @cached_property
    def state_curves(self) -> tuple[tuple[int, ...], ...]:
        """For each point, the curve on which each of its states lies."""
        return tuple(follow(self.points, self.overlaps))

    @property
    def followed_by(self) -> str:
        """``"overlap"``, or ``"labels"`` if any step had to go by spin and irrep alone."""
        steps = list(self._finished)[1:]
        return "overlap" if all(self.overlaps[i] is not None for i in steps) else "labels"

    def save(self, path: PathLike) -> None:
        """Write the JSON that the command's ``--json`` writes, atomically."""
        write_atomically(path, json_text(scan_document(self)))

    def save_csv(self, path: PathLike) -> None:
        """Write a row for each state of each point, atomically."""
        write_atomically(path, csv_text(self))

    @classmethod
    def load(cls, path: PathLike) -> Scan:
        """Read what `save`, or a running scan, wrote.

        Raises:
            InputError: The file is missing, damaged, or in the format of a later release.
        """
        return read_document(path, "scan", scan_from)

    def plot(self, path: PathLike | None = None) -> Figure:
        """Draw the curves.

        Args:
            path: A .png, .svg or .pdf file to write. Without one, the figure belongs to pyplot.
        """
        from qiskit_excited.workflows.reports.scan_plot import plot_scan

        return plot_scan(self, path)

    def __str__(self) -> str:
        return scan_table(self).text()

    def _repr_html_(self) -> str:
        return scan_table(self).html()

    @cached_property
    def _finished(self) -> dict[int, Spectrum]:
        return {index: point for index, point in enumerate(self.points) if point is not None}

    @cached_property
    def _curve_labels(self) -> list[tuple[int | None, str | None]]:
        seen: dict[int, Counter[tuple[int | None, str | None]]] = {}
        for _, _, curve, state in self._states():
            seen.setdefault(curve, Counter())[state.multiplicity, state.irrep] += 1
        return [seen[curve].most_common(1)[0][0] for curve in range(len(seen))]

    def _states(self) -> Iterator[tuple[int, int, int, SpectrumState]]:
        """Every state, after its point's index, its place in that point, and its curve."""
        for index, point in self._finished.items():
            for place, state in enumerate(point.states):
                yield index, place, self.state_curves[index][place], state


def scan_document(scan: Scan) -> dict[str, Any]:
    """A scan as a JSON object."""

    def whereabouts(index: int) -> dict[str, Any]:
        return {"index": index, "coordinate": scan.coordinates[index], "label": scan.labels[index]}

    points = []
    for index, point in scan._finished.items():
        document = whereabouts(index) | spectrum_document(point)
        for state, curve in zip(document["states"], scan.state_curves[index], strict=True):
            state["curve"] = curve
        points.append(document | {"overlaps": scan.overlaps[index]})
    return {
        "format_version": FORMAT_VERSION,
        "coordinate_name": scan.coordinate_name,
        "coordinates": scan.coordinates,
        "terms": scan.terms,
        "followed_by": scan.followed_by,
        "stopped": scan.stopped,
        "failures": [whereabouts(i) | {"error": scan.failures[i]} for i in sorted(scan.failures)],
        "run": scan.run,
        "points": points,
        "resume": scan._resume,
    }


def scan_from(document: Mapping[str, Any]) -> Scan:
    """The inverse of `scan_document`."""
    entries, failed = typed(document, "points", list), typed(document, "failures", list)
    coordinates = np.array([float(x) for x in typed(document, "coordinates", list)])
    indices = [typed(entry, "index", int) for entry in (*entries, *failed)]
    if len(set(indices)) < len(indices) or not all(0 <= i < len(coordinates) for i in indices):
        raise ValueError("a point's index is repeated or out of range")
    labels = {entry["index"]: typed(entry, "label", str) for entry in (*entries, *failed)}
    points: dict[int, Spectrum] = {}
    overlaps, num_before = {}, 0
    for entry in sorted(entries, key=lambda entry: entry["index"]):
        point = points[entry["index"]] = spectrum_from(entry)
        if (rows := typed(entry, "overlaps", list | None)) is not None:
            weights = np.array([[float(weight) for weight in row] for row in rows])
            if weights.shape != (num_before, len(point.states)):
                raise ValueError("a point's overlaps do not fit its states")
            overlaps[entry["index"]] = weights
        num_before = len(point.states)
    places = range(len(coordinates))
    return Scan(
        tuple(map(points.get, places)),
        coordinates,
        typed(document, "coordinate_name", str),
        tuple(labels.get(index, "") for index in places),
        tuple(map(overlaps.get, places)),
        {entry["index"]: typed(entry, "error", str) for entry in failed},
        typed(document, "stopped", str | None),
        typed(document, "run", dict),
        typed(document, "resume", dict | None) or {},
    )
