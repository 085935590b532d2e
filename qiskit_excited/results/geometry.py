"""`OptimizedGeometry`: where a geometry search has led."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from qiskit_excited.core.diagnostics import Diagnostic, Severity
from qiskit_excited.core.records import RunRecord
from qiskit_excited.reports.files import PathLike, check_not_input, write_atomically
from qiskit_excited.reports.geometry_tables import cartesian_table, search_table, xyz_text
from qiskit_excited.reports.table import Table
from qiskit_excited.results.saved import SavedResult
from qiskit_excited.results.states import GeometryStep

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class OptimizedGeometry(SavedResult):
    """What `optimize_geometry` returns. It prints as a table, and shows as one in a notebook.

    Energies are in hartree. The three excitation energies have the correction, if one was asked for
    and both ends have it. They count from the ground state, with the spin that it has at the start.

    Attributes:
        symbols: The atoms, in the order of the input.
        steps: Each geometry on the way, with the input first. A step has ``positions``, and its
            states' ``energies`` and ``multiplicities``, lowest first. ``followed`` has the indices
            of the one or two that are followed. The two ends may have ``corrected_energies``.
        converged: Whether the last geometry is a minimum, or a lowest point of the crossing.
        stopped: Why the search ended before that, or None.
        run: What is needed to repeat the search: input, options and versions.
        diagnostics: The search's notes and warnings.
    """

    symbols: tuple[str, ...]
    steps: tuple[GeometryStep, ...] = field(repr=False)
    converged: bool
    stopped: str | None = None
    run: RunRecord = field(default_factory=RunRecord, repr=False)
    _resume: Mapping[str, object] | None = field(default=None, compare=False, repr=False)
    diagnostics: tuple[Diagnostic, ...] = field(default=(), repr=False)

    _KIND = "geometry search"
    _SENTENCES: ClassVar = {
        "notes": (Severity.NOTE, Severity.CAUTION),
        "doubts": (Severity.UNCONVERGED,),
    }

    @property
    def positions(self) -> np.ndarray:
        """The last geometry, in angstrom: an x, y and z for each atom."""
        return np.array(self.steps[-1].positions)

    @property
    def vertical_energy(self) -> float | None:
        """The state above the ground state, both at the start. None for a crossing."""
        return None if self._is_crossing else self._above_ground(0, 0, self._is_corrected)

    @property
    def adiabatic_energy(self) -> float:
        """The state, or the mean of the two, at the end, above the ground state at the start."""
        return self._above_ground(-1, 0, self._is_corrected)

    @property
    def emission_energy(self) -> float | None:
        """The state above the ground state, both at the end. None for a crossing."""
        return None if self._is_crossing else self._above_ground(-1, -1, self._is_corrected)

    @property
    def gap(self) -> float | None:
        """For a crossing, how far apart the two states end, without any correction."""
        return self.steps[-1].gap if self._is_crossing else None

    @property
    def doubts(self) -> tuple[str, ...]:
        """Why energies of the two ends are not to be trusted, even if the geometry converged."""
        return tuple(self.run["doubts"])

    def to_document(self) -> dict[str, object]:
        # pydantic, Matplotlib and the readers are slow to import, and many runs need none.
        from qiskit_excited.results.documents import GeometryFile

        return GeometryFile.of(self, resume=self._resume).document()

    @classmethod
    def from_document(cls, document: Mapping[str, object]) -> Self:
        from qiskit_excited.results.documents import GeometryFile

        file = GeometryFile.read(document)
        return cls(**file.fields_of(cls), _resume=file.resume)

    def save_xyz(self, path: PathLike, *, trajectory: bool = False) -> None:
        """Write the last geometry as an xyz file, with its charge and multiplicity.

        Args:
            path: The file to write.
            trajectory: Whether to write every step instead, one frame each.

        Raises:
            InputError: The file cannot be written, is the input, or is not one that this wrote.
        """
        from qiskit_excited.io.source import named_files

        if source := (self.run.get("input") or {}).get("file"):
            check_not_input(path, source, *named_files(source))
        write_atomically(path, xyz_text(self, trajectory=trajectory))

    def plot(self, path: PathLike | None = None) -> Figure:
        """Draw the states' energies, step by step.

        Args:
            path: A .png, .svg or .pdf file to write. Without one, the figure belongs to pyplot.

        Returns:
            The Matplotlib figure.

        Raises:
            InputError: The file's suffix is not valid, or the file cannot be written.
        """
        from qiskit_excited.reports.curve_plots import plot_search

        return plot_search(self, path)

    @property
    def _is_crossing(self) -> bool:
        return len(self.steps[0].followed) > 1

    @property
    def _is_corrected(self) -> bool:
        return all(self.steps[end].corrected_energies for end in (0, -1))

    def _above_ground(self, upper: int, lower: int, is_corrected: bool) -> float:
        """The followed energy at one step, above the ground state at another."""
        first, below = self.steps[0], self.steps[lower]
        spin = first.multiplicities[np.argmin(first.of_kind(is_corrected=is_corrected))]
        states = zip(below.of_kind(is_corrected=is_corrected), below.multiplicities, strict=True)
        ground = min((energy for energy, own in states if own == spin), default=np.nan)
        return self.steps[upper].followed_energy(is_corrected=is_corrected) - ground

    def _summary(self) -> list[Table]:
        return [search_table(self, verbose=False)]

    def _tables(self) -> list[Table]:
        return [search_table(self, verbose=True), cartesian_table(self)]
