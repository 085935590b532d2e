"""`Spectrum`: the states of one molecule or model, and its JSON file."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, get_type_hints

import numpy as np

# `result` is annotated through the lazy exports, so that reading a file imports no solver.
import qiskit_excited
from qiskit_excited.core.assignment import ActiveOrbital
from qiskit_excited.core.errors import InputError
from qiskit_excited.reports.assignment_json import character_from, orbital_document, orbital_from
from qiskit_excited.reports.assignment_tables import assignment_tables
from qiskit_excited.reports.circuit_table import circuit_tables
from qiskit_excited.reports.csv_files import spectrum_csv
from qiskit_excited.reports.files import (
    FORMAT_VERSION,
    PathLike,
    json_text,
    read_document,
    typed_value,
    write_atomically,
)
from qiskit_excited.reports.force_tables import force_tables
from qiskit_excited.reports.molden_files import check_molden_paths, write_molden
from qiskit_excited.reports.notation import report_title
from qiskit_excited.reports.spectrum_table import spectrum_table
from qiskit_excited.reports.summary_table import summary_table
from qiskit_excited.reports.table import ShownAsTables, Table
from qiskit_excited.results.spectrum_state import (
    Coupling,
    GrowthStep,
    SpectrumState,
    per_atom,
    with_later_keys,
)
from qiskit_excited.solvers.registry import check_grows_circuits

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Pickles written by release 0.1.0 look for `SpectrumState` in this module too.
__all__ = ["Spectrum", "SpectrumState", "spectrum_document", "spectrum_from"]


class Solved(NamedTuple):
    """What lies behind a molecule's spectrum. It is neither saved nor pickled.

    Attributes:
        problem: The problem in the orbitals that were used in the end.
        states: The solver's ``States``, in the spectrum's order.
        with_ground: The same, after the ground state if that is none of them.
    """

    problem: Any
    states: Any
    with_ground: Any


@dataclass(frozen=True)
class Spectrum(ShownAsTables):
    """What `solve` returns. It prints as a table, and shows as one in a notebook.

    Attributes:
        method: The name of the method, such as ``"adapt-vqd"``.
        states: The states, lowest first.
        point_group: The point group to which the irreps belong, if it is known.
        nuclear_repulsion_energy: The nuclear repulsion, which every total energy includes.
        core_energy: The energy of the frozen orbitals, or an FCIDUMP file's constant. Every total
            energy includes it.
        stopped: Why the run ended early, or None.
        run: What is needed to repeat the run: input, options, seed, versions and cost.
        result: The solver's own result, with the states' circuits. It is neither saved nor pickled.
        energy_unit: ``"hartree"``, or ``"model"`` for a lattice model, which has its own unit.
        orbitals: The active orbitals, with their irreps, occupations and main atoms.
        couplings: With ``nuclear_gradients``, the nonadiabatic coupling of each pair of states of
            one spin. Each has the ``states`` i and j, ``derivative``, which is ``<i|d j/dR>`` in
            1/bohr, and ``interstate``, which is that times ``E_j - E_i``.
        ground_state: The state from which excitations count, where ``multiplicity`` or ``irrep``
            leaves it out of ``states``. Otherwise None, and they count from the first state.

    Example:
        >>> from qiskit_excited import load_problem, solve
        >>> spectrum = solve(load_problem("H 0 0 0; H 0 0 0.735"), k=3)
        >>> spectrum.energies.round(5)
        array([-1.13731, -0.52462, -0.16275])
        >>> spectrum.states[2].irrep, round(spectrum.states[2].oscillator_strength, 2)
        ('B1u', 0.87)
    """

    method: str
    states: tuple[SpectrumState, ...]
    point_group: str | None = None
    nuclear_repulsion_energy: float | None = None
    core_energy: float = 0.0
    stopped: str | None = None
    run: Mapping[str, Any] = field(default_factory=dict)
    result: qiskit_excited.ExcitedStatesResult | None = field(
        default=None, compare=False, repr=False
    )
    energy_unit: str = "hartree"
    orbitals: tuple[ActiveOrbital, ...] | None = None
    couplings: tuple[Coupling, ...] | None = field(default=None, repr=False)
    ground_state: SpectrumState | None = field(default=None, repr=False)
    _solved: Solved | None = field(default=None, compare=False, repr=False)

    @property
    def energies(self) -> np.ndarray:
        """The total energies in `energy_unit`, lowest first."""
        return np.array([state.energy for state in self.states])

    def save(self, path: PathLike) -> None:
        """Write the JSON that the command's ``--json`` writes.

        Args:
            path: The file to write. An existing one is replaced only if it is of the same kind.

        Raises:
            InputError: The path is a directory, its directory is missing, or it is read-only.

        Example:
            >>> import json, pathlib, tempfile
            >>> from qiskit_excited import load_problem, solve
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     path = pathlib.Path(folder, "h2.json")
            ...     solve(load_problem("H 0 0 0; H 0 0 0.735"), k=2).save(path)
            ...     [state["irrep"] for state in json.loads(path.read_text())["states"]]
            ['Ag', 'B1u']
        """
        write_atomically(path, json_text(spectrum_document(self)))

    def save_csv(self, path: PathLike) -> None:
        """Write CSV, with a row for each state, and its energy in eV and nm too.

        Args:
            path: The file to write. An existing one is replaced only if it is of the same kind.

        Raises:
            InputError: The path is a directory, its directory is missing, or it is read-only.
        """
        write_atomically(path, spectrum_csv(self.states, self.energy_unit, self.ground_state))

    @classmethod
    def load(cls, path: PathLike) -> Spectrum:
        """Read a spectrum from JSON.

        Args:
            path: A file written by `save`, or by ``qiskit-excited solve --json``.

        Returns:
            The spectrum, whose ``result`` is None.

        Raises:
            InputError: The file is missing, damaged, or in the format of a later release.

        Example:
            >>> import tempfile
            >>> from qiskit_excited import Spectrum, load_problem, solve
            >>> spectrum = solve(load_problem("H 0 0 0; H 0 0 0.735"), k=2)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     spectrum.save(f"{folder}/h2.json")
            ...     Spectrum.load(f"{folder}/h2.json") == spectrum
            True
        """
        return read_document(path, "spectrum", spectrum_from)

    def plot(
        self, path: PathLike | None = None, *, unit: Literal["eV", "nm"] = "eV", width: float = 0.3
    ) -> Figure:
        """Draw the levels by spin and symmetry, and the absorption spectrum if it is known.

        Args:
            path: A .png, .svg or .pdf file to write. Without one, the figure belongs to pyplot.
            unit: The horizontal axis of the absorption spectrum: ``"eV"`` or ``"nm"``.
            width: The full width at half maximum of each Gaussian line, in eV.

        Returns:
            The Matplotlib figure.

        Raises:
            InputError: The unit, the width or the file's suffix is not valid, or the file cannot
                be written.

        Example:
            >>> import tempfile
            >>> from qiskit_excited import load_problem, solve
            >>> spectrum = solve(load_problem("H 0 0 0; H 0 0 0.735"), k=3)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     figure = spectrum.plot(f"{folder}/h2.svg", unit="nm")
            >>> figure.axes[1].get_xlabel()
            'Wavelength (nm)'
        """
        # Matplotlib is slow to import, and most runs draw nothing.
        from qiskit_excited.reports.spectrum_plot import plot_spectrum

        return plot_spectrum(self._with_ground, self._title, path, unit, width, self.energy_unit)

    def plot_growth(self, path: PathLike | None = None) -> Figure:
        """Draw each state's error against the two-qubit gates of its circuit as that grew.

        The error is the distance from FCI if the states have an ``exact_energy``, and else from
        each state's final energy. It shows what a shallower circuit would lose.

        Args:
            path: A .png, .svg or .pdf file to write. Without one, the figure belongs to pyplot.

        Returns:
            The Matplotlib figure.

        Raises:
            InputError: The method grows no circuits, or the file cannot be written.

        Example:
            >>> import tempfile
            >>> from qiskit_excited import load_problem, solve
            >>> spectrum = solve(load_problem("H 0 0 0; H 0 0 0.735"), k=2)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     figure = spectrum.plot_growth(f"{folder}/growth.svg")
            >>> figure.axes[0].get_ylabel()
            "Distance from the state's final energy (Ha)"
        """
        from qiskit_excited.reports.growth_plot import plot_growth

        if not any(state.growth for state in self.states):
            check_grows_circuits(self.method)
            raise InputError("this spectrum does not record how its circuits grew; solve again")
        return plot_growth(self.states, self._title, path, self.energy_unit)

    def save_molden(self, path: PathLike) -> list[Path]:
        """Write the orbitals, and each state's natural transition orbitals, as Molden files.

        On outside primitives this measures density matrices, which costs further jobs.

        Args:
            path: The file for all orbitals: frozen, active and empty. Beside ``water.molden``,
                the transition orbitals of state 1 go to ``water.nto1.molden``.

        Returns:
            The files that were written, with ``path`` first.

        Raises:
            InputError: The problem has no atoms, the spectrum was loaded or unpickled, or a file
                cannot be written.

        Example:
            >>> import tempfile
            >>> from qiskit_excited import load_problem, solve
            >>> spectrum = solve(load_problem("H 0 0 0; H 0 0 0.735"), k=3)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     [path.name for path in spectrum.save_molden(f"{folder}/h2.molden")]
            ['h2.molden', 'h2.nto1.molden', 'h2.nto2.molden']
        """
        check_molden_paths(path, len(self.states), (self.run.get("input") or {}).get("file"))
        return write_molden(path, self._molden_texts())

    def _molden_texts(self) -> dict[int | None, str]:
        from qiskit_excited.chemistry.assignment.molden import checked_info, molden_texts

        if self._solved is None and self.energy_unit == "hartree":
            raise InputError(
                "a Molden file needs the orbitals themselves, which a spectrum does not keep once "
                "it is saved, pickled or part of a scan; call solve again"
            )
        checked_info(self._solved and self._solved.problem)
        if self.orbitals is None or self._solved is None:
            raise InputError("the run was stopped before its orbitals were described")
        character, skipped = self.states[0].character, int(self.ground_state is not None)
        reference = 0 if character is None or skipped else character.reference_state
        problem, _, states = self._solved
        texts = molden_texts(problem, states, self.orbitals, reference)
        return {index and index - skipped: text for index, text in texts.items()}

    @property
    def _with_ground(self) -> tuple[SpectrumState, ...]:
        """The states, beginning with the one from which excitations count."""
        return self.states if self.ground_state is None else (self.ground_state, *self.states)

    @property
    def _is_complete(self) -> bool:
        """Whether every state that was asked for was found, checked and converged."""
        has_all = len(self.states) >= self.run.get("options", {}).get("k", 0)
        is_sound = all(state.converged and state.checked for state in self._with_ground)
        return has_all and is_sound and not self.stopped

    @property
    def _title(self) -> str:
        return report_title(self.method, self.point_group, self.run)

    def _summary(self) -> list[Table]:
        main = summary_table(
            self.states, self.ground_state, self._title, self.energy_unit, self.run, self.stopped
        )
        return [main, *force_tables(self.states, self.couplings, self.run)]

    def _tables(self) -> list[Table]:
        energies = spectrum_table(
            self.states,
            self.ground_state,
            self._title,
            energy_unit=self.energy_unit,
            nuclear_repulsion_energy=self.nuclear_repulsion_energy,
            core_energy=self.core_energy,
            run=self.run,
            stopped=self.stopped,
        )
        return [
            energies,
            *assignment_tables(self.states, self.ground_state, self.orbitals, self.run),
            *force_tables(self.states, self.couplings, self.run),
            *circuit_tables(self.states, self.run),
        ]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "result": None, "_solved": None}


def spectrum_document(spectrum: Spectrum) -> dict[str, Any]:
    """A spectrum as a JSON object."""
    return {
        "format_version": FORMAT_VERSION,
        "method": spectrum.method,
        "energy_unit": spectrum.energy_unit,
        "states": [_state_document(state) for state in spectrum.states],
        "ground_state": spectrum.ground_state and _state_document(spectrum.ground_state),
        "orbitals": spectrum.orbitals and [orbital_document(o) for o in spectrum.orbitals],
        "couplings": None if spectrum.couplings is None else [*map(asdict, spectrum.couplings)],
        "point_group": spectrum.point_group,
        "nuclear_repulsion_energy": spectrum.nuclear_repulsion_energy,
        "core_energy": spectrum.core_energy,
        "stopped": spectrum.stopped,
        "run": dict(spectrum.run),
    }


def _state_document(state: SpectrumState) -> dict[str, Any]:
    return asdict(state) | {"error": state.error}


def spectrum_from(document: Mapping[str, Any]) -> Spectrum:
    """The inverse of `spectrum_document`. Unknown keys are ignored."""
    states = tuple(_state_from(state) for state in typed_value(document, "states", list))
    if not states:
        raise ValueError("it has no states")
    unit = typed_value(document, "energy_unit", str | None) or "hartree"
    if unit not in ("hartree", "model"):
        raise ValueError(f"'energy_unit' must be 'hartree' or 'model', not {unit!r:.40}")
    couplings = typed_value(document, "couplings", list | None)
    ground = typed_value(document, "ground_state", dict | None)
    return Spectrum(
        typed_value(document, "method", str),
        states,
        typed_value(document, "point_group", str | None),
        typed_value(document, "nuclear_repulsion_energy", float | None),
        typed_value(document, "core_energy", float | None) or 0.0,
        typed_value(document, "stopped", str | None),
        typed_value(document, "run", dict | None) or {},
        energy_unit=unit,
        orbitals=tuple(map(orbital_from, typed_value(document, "orbitals", list | None) or ()))
        or None,
        couplings=None if couplings is None else tuple(map(_coupling_from, couplings)),
        ground_state=None if ground is None else _state_from(ground),
    )


def _coupling_from(document: Mapping[str, Any]) -> Coupling:
    first, second = map(int, typed_value(document, "states", list))
    derivative = per_atom(typed_value(document, "derivative", list | None) or ()) or None
    return Coupling(
        (first, second), derivative, per_atom(typed_value(document, "interstate", list))
    )


_STATE_TYPES = get_type_hints(SpectrumState)
_STEP_TYPES = get_type_hints(GrowthStep)


def _growth_step_from(document: Mapping[str, Any]) -> GrowthStep:
    return GrowthStep(*(typed_value(document, name, kind) for name, kind in _STEP_TYPES.items()))


def _state_from(document: Mapping[str, Any]) -> SpectrumState:
    document = with_later_keys({**document})
    values: dict[str, Any] = {}
    for name, kind in _STATE_TYPES.items():
        if "dipole" in name:
            if (vector := typed_value(document, name, list | None)) is not None:
                x, y, z = map(float, vector)
                values[name] = x, y, z
        elif name == "character":
            if (character := typed_value(document, name, dict | None)) is not None:
                values[name] = character_from(character)
        elif name == "simulated":
            values[name] = tuple(map(str, typed_value(document, name, list | None) or ()))
        elif name == "nuclear_gradient":
            values[name] = per_atom(typed_value(document, name, list | None) or ()) or None
        elif name == "growth":
            steps = typed_value(document, name, list | None) or ()
            values[name] = tuple(map(_growth_step_from, steps)) or None
        elif kind is float and document[name] is None:
            values[name] = np.nan  # JSON has no NaN, so it was written as null
        else:
            values[name] = typed_value(document, name, kind)
    return SpectrumState(**values)
