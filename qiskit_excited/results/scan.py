"""`Scan`: the spectra of a series of geometries, and its JSON file."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from qiskit_excited.reports.csv_files import scan_csv
from qiskit_excited.reports.curves import Curves, StateOnCurve
from qiskit_excited.reports.files import (
    FORMAT_VERSION,
    PathLike,
    json_text,
    read_document,
    typed_value,
    write_atomically,
)
from qiskit_excited.reports.scan_table import scan_summary, scan_table
from qiskit_excited.reports.table import ShownAsTables, Table
from qiskit_excited.results.spectrum import Spectrum, spectrum_document, spectrum_from
from qiskit_excited.workflows.scans.following import follow

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Scan(ShownAsTables):
    """What `scan` returns. It prints as a table, and shows as one in a notebook.

    Attributes:
        points: A `Spectrum` for each geometry; None where it failed or was not reached.
        coordinates: The value of the scan coordinate at each point.
        coordinate_name: The name of that coordinate, which labels the plot's horizontal axis.
        labels: The comment line of each point's xyz frame, which may be empty.
        overlaps: For each point, ``|<i|j>|^2`` between the states i of the previous finished
            point and its own states j; None where unknown.
        failures: The error message of each failed point, by its index.
        stopped: Why the scan ended early, or None.
        run: The options, and the cost on a device.

    Example:
        >>> from qiskit_excited import load_problems, scan
        >>> frames = load_problems("H 0 0 0; H 0 0 1", stretch=(1, 2, 0.5, 1.0, 3))
        >>> result = scan(frames, k=2)
        >>> result.coordinates, result.curves.shape, result.terms
        (array([0.5 , 0.75, 1.  ]), (3, 2), ('1Ag', '3B1u'))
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
        """Total energies, of shape (points, curves); NaN where a curve is not among the states."""
        return self._as_curves().energies

    @property
    def terms(self) -> tuple[str, ...]:
        """Each curve's term symbol, such as ``"3B1"``: the one it has at most of its points."""
        return self._as_curves().term_symbols

    @cached_property
    def state_curves(self) -> tuple[tuple[int, ...], ...]:
        """For each point, the index of the curve on which each of its states lies."""
        return tuple(follow(self.points, self.overlaps))

    @property
    def followed_by(self) -> Literal["overlap", "labels"]:
        """``"overlap"``, or ``"labels"`` if any two points were joined by spin and irrep alone."""
        steps = list(self._finished)[1:]
        return "overlap" if all(self.overlaps[i] is not None for i in steps) else "labels"

    def save(self, path: PathLike) -> None:
        """Write the JSON that the command's ``--json`` writes.

        Args:
            path: The file to write. An existing one is replaced atomically.

        Raises:
            InputError: The path is a directory, its directory is missing, or it is read-only.

        Example:
            >>> import json, pathlib, tempfile
            >>> from qiskit_excited import load_problems, scan
            >>> frames = load_problems("H 0 0 0; H 0 0 1", stretch=(1, 2, 0.7, 0.8, 2))
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     path = pathlib.Path(folder, "h2.json")
            ...     scan(frames, k=2).save(path)
            ...     json.loads(path.read_text())["terms"]
            ['1Ag', '3B1u']
        """
        write_atomically(path, json_text(scan_document(self)))

    def save_csv(self, path: PathLike) -> None:
        """Write CSV, with a row for each state of each point and one for each failed point.

        Args:
            path: The file to write. An existing one is replaced atomically.

        Raises:
            InputError: The path is a directory, its directory is missing, or it is read-only.

        Example:
            >>> import csv, pathlib, tempfile
            >>> from qiskit_excited import load_problems, scan
            >>> frames = load_problems("H 0 0 0; H 0 0 1", stretch=(1, 2, 0.7, 0.8, 2))
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     path = pathlib.Path(folder, "h2.csv")
            ...     scan(frames, k=2).save_csv(path)
            ...     rows = list(csv.DictReader(path.read_text().splitlines()))
            >>> [(row["coordinate"], row["multiplicity"]) for row in rows]
            [('0.7', '1'), ('0.7', '3'), ('0.8', '1'), ('0.8', '3')]
        """
        write_atomically(path, scan_csv(self._as_curves()))

    @classmethod
    def load(cls, path: PathLike) -> Scan:
        """Read a scan from JSON.

        Args:
            path: A file written by `save`, or by a scan, which may still be running.

        Returns:
            The scan, with None for each point that the file lacks.

        Raises:
            InputError: The file is missing, damaged, or in the format of a later release.

        Example:
            >>> import tempfile
            >>> from qiskit_excited import Scan, load_problems, scan
            >>> frames = load_problems("H 0 0 0; H 0 0 1", stretch=(1, 2, 0.7, 0.8, 2))
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     result = scan(frames, k=2, path=f"{folder}/h2.json")
            ...     Scan.load(f"{folder}/h2.json").points == result.points
            True
        """
        return read_document(path, "scan", scan_from)

    def plot(self, path: PathLike | None = None) -> Figure:
        """Draw the potential energy curves.

        Args:
            path: A .png, .svg or .pdf file to write. Without one, the figure belongs to pyplot.

        Returns:
            The Matplotlib figure.

        Raises:
            InputError: The file has another suffix, or cannot be written.

        Example:
            >>> import tempfile
            >>> from qiskit_excited import load_problems, scan
            >>> frames = load_problems("H 0 0 0; H 0 0 1", stretch=(1, 2, 0.7, 0.8, 2))
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     figure = scan(frames, k=2).plot(f"{folder}/h2.svg")
            >>> len(figure.axes[0].lines)
            2
        """
        # Matplotlib is slow to import, and most runs draw nothing.
        from qiskit_excited.reports.scan_plot import plot_scan

        return plot_scan(self._as_curves(), self._title, path)

    @cached_property
    def _finished(self) -> dict[int, Spectrum]:
        return {index: point for index, point in enumerate(self.points) if point is not None}

    @property
    def _title(self) -> str:
        return next((point._title for point in self._finished.values()), "No point is finished")

    def _as_curves(self) -> Curves:
        states = [
            StateOnCurve(index, rank, self.state_curves[index][rank], state)
            for index, point in self._finished.items()
            for rank, state in enumerate(point.states)
        ]
        grounds = {index: point._with_ground[0] for index, point in self._finished.items()}
        return Curves(
            states, self.coordinates, self.coordinate_name, self.labels, self.failures, grounds
        )

    def _summary(self) -> list[Table]:
        runs = {index: point.run for index, point in self._finished.items()}
        return [scan_summary(self._as_curves(), self._title, runs, self.run, self.stopped)]

    def _tables(self) -> list[Table]:
        runs = {index: point.run for index, point in self._finished.items()}
        return [*self._summary(), scan_table(self._as_curves(), runs, self.followed_by)]


def scan_document(scan: Scan) -> dict[str, Any]:
    """A scan as a JSON object."""

    def point_keys(index: int) -> dict[str, Any]:
        return {"index": index, "coordinate": scan.coordinates[index], "label": scan.labels[index]}

    points = []
    for index, point in scan._finished.items():
        document = point_keys(index) | spectrum_document(point)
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
        "failures": [point_keys(i) | {"error": scan.failures[i]} for i in sorted(scan.failures)],
        "run": scan.run,
        "points": points,
        "resume": scan._resume,
    }


def scan_from(document: Mapping[str, Any]) -> Scan:
    """The inverse of `scan_document`."""
    entries, failed = typed_value(document, "points", list), typed_value(document, "failures", list)
    coordinates = np.array([float(x) for x in typed_value(document, "coordinates", list)])
    indices = [typed_value(entry, "index", int) for entry in (*entries, *failed)]
    if len(set(indices)) < len(indices) or not all(0 <= i < len(coordinates) for i in indices):
        raise ValueError("a point's index is repeated or out of range")
    labels = {entry["index"]: typed_value(entry, "label", str) for entry in (*entries, *failed)}
    points: dict[int, Spectrum] = {}
    overlaps, num_previous_states = {}, 0
    for entry in sorted(entries, key=lambda entry: entry["index"]):
        point = points[entry["index"]] = spectrum_from(entry)
        if (rows := typed_value(entry, "overlaps", list | None)) is not None:
            weights = np.array([[float(weight) for weight in row] for row in rows])
            if weights.shape != (num_previous_states, len(point.states)):
                raise ValueError("a point's overlaps do not match its number of states")
            overlaps[entry["index"]] = weights
        num_previous_states = len(point.states)
    all_indices = range(len(coordinates))
    return Scan(
        tuple(map(points.get, all_indices)),
        coordinates,
        typed_value(document, "coordinate_name", str),
        tuple(labels.get(index, "") for index in all_indices),
        tuple(map(overlaps.get, all_indices)),
        {entry["index"]: typed_value(entry, "error", str) for entry in failed},
        typed_value(document, "stopped", str | None),
        typed_value(document, "run", dict),
        typed_value(document, "resume", dict | None) or {},
    )
