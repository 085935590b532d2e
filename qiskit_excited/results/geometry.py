"""`OptimizedGeometry`: where a search has led, and its files."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from qiskit_excited.reports.files import (
    FORMAT_VERSION,
    PathLike,
    check_not_input,
    json_text,
    read_document,
    typed_value,
    write_atomically,
)
from qiskit_excited.reports.geometry_tables import (
    Ends,
    cartesian_table,
    search_notes,
    search_table,
    search_title,
    xyz_text,
)
from qiskit_excited.reports.table import ShownAsTables, Table
from qiskit_excited.results.geometry_step import GeometryStep
from qiskit_excited.results.spectrum_state import per_atom

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ENERGIES = "vertical_energy", "adiabatic_energy", "emission_energy", "gap"


@dataclass(frozen=True)
class OptimizedGeometry(ShownAsTables):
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
        run: What is needed to repeat the search: input, options and versions; and notes.
    """

    symbols: tuple[str, ...]
    steps: tuple[GeometryStep, ...] = field(repr=False)
    converged: bool
    stopped: str | None = None
    run: Mapping[str, Any] = field(default_factory=dict, repr=False)
    _resume: Mapping[str, Any] | None = field(default=None, compare=False, repr=False)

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
        return tuple(map(str, self.run.get("doubts") or ()))

    def save(self, path: PathLike) -> None:
        """Write the JSON that the command's ``--json`` writes.

        Args:
            path: The file to write. It may replace a saved geometry search, and nothing else.

        Raises:
            InputError: The file cannot be written, or holds something else.
        """
        write_atomically(path, json_text(geometry_document(self)))

    @classmethod
    def load(cls, path: PathLike) -> OptimizedGeometry:
        """Read a search from JSON, be it finished or not.

        Args:
            path: A file written by `save`, or by ``qiskit-excited optimize --json``.

        Returns:
            The search as it was saved.

        Raises:
            InputError: The file is missing, damaged, or in the format of a later release.
        """
        return read_document(path, "geometry search", geometry_from)

    def save_xyz(self, path: PathLike, *, trajectory: bool = False) -> None:
        """Write the last geometry as an xyz file, with its charge and multiplicity.

        Args:
            path: The file to write.
            trajectory: Whether to write every step instead, one frame each.

        Raises:
            InputError: The file cannot be written, is the input, or is not one that this wrote.
        """
        # The readers are slow to import, and to open a saved search needs none.
        from qiskit_excited.io.source import named_files

        if source := self.run["input"].get("file"):
            check_not_input(path, source, *named_files(source))
        shown = range(0 if trajectory else len(self.steps) - 1, len(self.steps))
        text = xyz_text(self.symbols, self.steps, shown, self.run, is_converged=self.converged)
        write_atomically(path, text)

    def plot(self, path: PathLike | None = None) -> Figure:
        """Draw the states' energies, step by step.

        Args:
            path: A .png, .svg or .pdf file to write. Without one, the figure belongs to pyplot.

        Returns:
            The Matplotlib figure.

        Raises:
            InputError: The file's suffix is not valid, or the file cannot be written.
        """
        # Matplotlib is slow to import, and most runs draw nothing.
        from qiskit_excited.reports.geometry_plot import plot_steps

        return plot_steps(self.steps, self._title, path)

    @property
    def _title(self) -> str:
        added = self._is_corrected and {"name": self.run["options"].get("correction")}
        run = {**self.run, "correction": added}
        return search_title(self.steps[0], run, is_converged=self.converged)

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
        ground = min(energy for energy, own in states if own == spin)
        return self.steps[upper].followed_energy(is_corrected=is_corrected) - ground

    def _energies(self, is_corrected: bool) -> dict[str, Ends]:
        """The energy differences that this kind of search has, each at its own end."""
        vertical, adiabatic, emission = (
            self._above_ground(*ends, is_corrected) for ends in ((0, 0), (-1, 0), (-1, -1))
        )
        if self._is_crossing:
            start, end = (self.steps[i].gap_of_kind(is_corrected=is_corrected) for i in (0, -1))
            return {"Above the start": (vertical, adiabatic), "Gap": (start, end)}
        if not vertical:  # the ground state has neither a vertical nor an emission energy
            return {"Above the start": (0.0, adiabatic)}
        return {
            "Vertical": (vertical, None),
            "Adiabatic": (None, adiabatic),
            "Emission": (None, emission),
        }

    def _table(self, energies: Mapping[str, Ends]) -> Table:
        ends = self.steps[0], self.steps[-1]
        totals = [end.followed_energy(is_corrected=self._is_corrected) for end in ends]
        notes = search_notes(self.steps, self.run, self.stopped, self.doubts)
        return search_table(self.symbols, ends, self._title, totals, energies, self.run, notes)

    def _summary(self) -> list[Table]:
        energies = self._energies(self._is_corrected)
        if self._is_crossing and self._is_corrected:  # it is this gap that the search closes
            energies["Gap, uncorrected"] = self._energies(False)["Gap"]
        return [self._table(energies)]

    def _tables(self) -> list[Table]:
        energies = self._energies(self._is_corrected)
        if self._is_corrected:
            energies |= {f"{name}, uncorrected": e for name, e in self._energies(False).items()}
        return [self._table(energies), cartesian_table(self.symbols, self.steps[-1])]


def geometry_document(search: OptimizedGeometry) -> dict[str, Any]:
    """A search as a JSON object."""
    return {
        "format_version": FORMAT_VERSION,
        "converged": search.converged,
        "stopped": search.stopped,
        **{name: getattr(search, name) for name in _ENERGIES},
        "symbols": search.symbols,
        "positions": search.steps[-1].positions,
        "steps": [asdict(step) for step in search.steps],
        "run": dict(search.run),
        "resume": search._resume,
    }


def geometry_from(document: Mapping[str, Any]) -> OptimizedGeometry:
    """The inverse of `geometry_document`. Unknown keys are ignored."""
    symbols = tuple(map(str, typed_value(document, "symbols", list)))
    steps = tuple(map(_step_from, typed_value(document, "steps", list)))
    if not steps or any(len(step.positions) != len(symbols) for step in steps):
        raise ValueError("its steps do not fit its atoms")
    run = typed_value(document, "run", dict)
    typed_value(typed_value(run, "options", dict), "states", list)
    typed_value(typed_value(run, "input", dict), "spin", int)
    typed_value(run, "notes", list)
    typed_value(run, "doubts", list | None)
    return OptimizedGeometry(
        symbols,
        steps,
        typed_value(document, "converged", bool),
        typed_value(document, "stopped", str | None),
        run,
        typed_value(document, "resume", dict | None),
    )


def _step_from(document: Mapping[str, Any]) -> GeometryStep:
    energies = tuple(map(float, typed_value(document, "energies", list)))
    spins = tuple(spin and int(spin) for spin in typed_value(document, "multiplicities", list))
    followed = tuple(range(len(energies))[i] for i in typed_value(document, "followed", list))
    corrected = typed_value(document, "corrected_energies", list | None)
    if not followed or {len(spins), len(corrected or energies)} != {len(energies)}:
        raise ValueError("the states of a step do not fit each other")
    return GeometryStep(
        per_atom(typed_value(document, "positions", list)),
        energies,
        spins,
        followed,
        typed_value(document, "largest_gradient", float | None),
        tuple(np.nan if e is None else float(e) for e in corrected) if corrected else None,
    )
