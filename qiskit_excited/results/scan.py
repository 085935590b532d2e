"""`Scan`: the spectra of a series of geometries."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Literal, Self

import numpy as np

from qiskit_excited.chemistry.following import follow
from qiskit_excited.core.diagnostics import Diagnostic
from qiskit_excited.core.records import RunRecord
from qiskit_excited.reports.csv_files import scan_csv
from qiskit_excited.reports.files import PathLike, write_atomically
from qiskit_excited.reports.notation import term_symbol, usual_term
from qiskit_excited.reports.scan_tables import scan_summary, total_energy_table
from qiskit_excited.reports.table import Table
from qiskit_excited.results.saved import SavedResult
from qiskit_excited.results.spectrum import Spectrum
from qiskit_excited.results.states import SpectrumState

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Scan(SavedResult):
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
        diagnostics: The notes and warnings of the scan as a whole. Each point has its own.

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
    run: RunRecord
    _resume: Mapping[str, object] = field(default_factory=dict, repr=False)
    diagnostics: tuple[Diagnostic, ...] = field(default=(), repr=False)

    _KIND = "scan"

    @property
    def curves(self) -> np.ndarray:
        """Total energies, of shape (points, curves); NaN where a curve is not among the states."""
        energies = np.full((len(self.points), len(self._curve_states)), np.nan)
        for curve, states in enumerate(self._curve_states):
            energies[list(states), curve] = [state.energy for state in states.values()]
        return energies

    @property
    def terms(self) -> tuple[str, ...]:
        """Each curve's term symbol, such as ``"3B1"``: the one it has at most of its points."""
        return tuple(term_symbol(*usual_term(states.values())) for states in self._curve_states)

    @cached_property
    def state_curves(self) -> tuple[tuple[int, ...], ...]:
        """For each point, the index of the curve on which each of its states lies."""
        return tuple(follow(self.points, self.overlaps))

    @property
    def followed_by(self) -> Literal["overlap", "labels"]:
        """``"overlap"``, or ``"labels"`` if any two points were joined by spin and irrep alone."""
        steps = list(self._finished)[1:]
        return "overlap" if all(self.overlaps[i] is not None for i in steps) else "labels"

    def to_document(self) -> dict[str, object]:
        # pydantic and Matplotlib are slow to import, and many runs neither save nor draw.
        from qiskit_excited.results.documents import PointEntry, ScanFile

        def place(index: int) -> dict[str, object]:
            coordinate, label = self.coordinates[index], self.labels[index]
            return {"index": index, "coordinate": coordinate, "label": label}

        points = [
            PointEntry.of(point, **place(index), overlaps=self.overlaps[index])
            for index, point in self._finished.items()
        ]
        failures = [place(i) | {"error": self.failures[i]} for i in sorted(self.failures)]
        document = ScanFile.of(
            self, points=points, failures=failures, resume=self._resume
        ).document()
        for point in document["points"]:
            for state, curve in zip(
                point["states"], self.state_curves[point["index"]], strict=True
            ):
                state["curve"] = curve
        return document

    @classmethod
    def from_document(cls, document: Mapping[str, object]) -> Self:
        from qiskit_excited.results.documents import ScanFile

        file = ScanFile.read(document)
        points = {each.index: Spectrum(**each.fields_of(Spectrum)) for each in file.points}
        overlaps = {each.index: np.array(each.overlaps) for each in file.points if each.overlaps}
        indices = range(len(file.coordinates))
        values = file.fields_of(cls)
        values |= {
            "points": tuple(map(points.get, indices)),
            "coordinates": np.array(file.coordinates),
            "overlaps": tuple(map(overlaps.get, indices)),
            "failures": {each.index: each.error for each in file.failures},
        }
        return cls(**values, _resume=file.resume or {})

    def to_csv(self) -> str:
        """The text that `save_csv` writes."""
        return scan_csv(self)

    def save_csv(self, path: PathLike) -> None:
        """Write CSV, with a row for each state of each point and one for each failed point.

        Args:
            path: The file to write. An existing one is replaced only if it is of the same kind.

        Raises:
            InputError: The file cannot be written, or holds something else.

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
        write_atomically(path, self.to_csv())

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
        from qiskit_excited.reports.curve_plots import plot_scan

        return plot_scan(self, path)

    @cached_property
    def _finished(self) -> dict[int, Spectrum]:
        return {index: point for index, point in enumerate(self.points) if point is not None}

    @cached_property
    def _curve_states(self) -> list[dict[int, SpectrumState]]:
        """For each curve, its states by the index of their points."""
        curves: dict[int, dict[int, SpectrumState]] = {}
        for index, point in self._finished.items():
            for curve, state in zip(self.state_curves[index], point.states, strict=True):
                curves.setdefault(curve, {})[index] = state
        return [curves[curve] for curve in sorted(curves)]

    @property
    def _ground_states(self) -> dict[int, SpectrumState]:
        """The state from which each finished point's excitations count."""
        return {index: point._with_ground[0] for index, point in self._finished.items()}

    @property
    def _zero(self) -> float:
        """The lowest energy of the ground state, from which relative energies count."""
        return min((state.energy for state in self._ground_states.values()), default=0.0)

    @property
    def _title(self) -> str:
        return next((point._title for point in self._finished.values()), "No point is finished")

    def _summary(self) -> list[Table]:
        return [scan_summary(self)]

    def _tables(self) -> list[Table]:
        return [scan_summary(self), total_energy_table(self)]
