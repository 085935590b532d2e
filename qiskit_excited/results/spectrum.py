"""`Spectrum`: the states of one molecule or model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, Literal, NamedTuple, Self

import numpy as np

# `result` is annotated through the lazy exports, so that reading a file imports no solver.
import qiskit_excited
from qiskit_excited.core.assignment import ActiveOrbital
from qiskit_excited.core.diagnostics import Diagnostic, Severity
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.records import RunRecord
from qiskit_excited.reports.csv_files import spectrum_csv
from qiskit_excited.reports.files import (
    PathLike,
    check_molden_paths,
    write_atomically,
    write_molden,
)
from qiskit_excited.reports.notation import report_title
from qiskit_excited.reports.spectrum_tables import spectrum_summary, spectrum_tables
from qiskit_excited.reports.table import Table
from qiskit_excited.results.saved import SavedResult
from qiskit_excited.results.states import Coupling, Energy, SpectrumState
from qiskit_excited.solvers.registry import check_grows_circuits

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from qiskit_excited.core.orbitals import ActiveSpace
    from qiskit_excited.solvers.states import States


class Solved(NamedTuple):
    """What lies behind a molecule's spectrum. It is neither saved nor pickled.

    Attributes:
        space: The active space in the orbitals that were used in the end.
        states: The solver's ``States``, in the spectrum's order.
        with_ground: The same, after the ground state if that is none of them.
    """

    space: ActiveSpace
    states: States
    with_ground: States


@dataclass(frozen=True)
class Spectrum(SavedResult):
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
        diagnostics: The run's notes and warnings, each with its ``code``, ``state``, ``severity``,
            ``values`` and ``text``.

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
    nuclear_repulsion_energy: Energy | None = None
    core_energy: Energy = 0.0
    stopped: str | None = None
    run: RunRecord = field(default_factory=RunRecord)
    result: qiskit_excited.ExcitedStatesResult | None = field(
        default=None, compare=False, repr=False
    )
    energy_unit: str = "hartree"
    orbitals: tuple[ActiveOrbital, ...] | None = None
    couplings: tuple[Coupling, ...] | None = field(default=None, repr=False)
    ground_state: SpectrumState | None = field(default=None, repr=False)
    diagnostics: tuple[Diagnostic, ...] = field(default=(), repr=False)
    _solved: Solved | None = field(default=None, compare=False, repr=False)

    _KIND = "spectrum"
    _SENTENCES: ClassVar = {
        "notes": (Severity.NOTE, Severity.CAUTION),
        "cautions": (Severity.CAUTION,),
        "warnings": (Severity.WARNING, Severity.UNCONVERGED),
    }

    @property
    def energies(self) -> np.ndarray:
        """The total energies in `energy_unit`, lowest first."""
        return np.array([state.energy for state in self.states])

    def to_document(self) -> dict[str, object]:
        # pydantic and Matplotlib are slow to import, and many runs neither save nor draw.
        from qiskit_excited.results.documents import SpectrumFile

        return SpectrumFile.of(self).document()

    @classmethod
    def from_document(cls, document: Mapping[str, object]) -> Self:
        from qiskit_excited.results.documents import SpectrumFile

        return cls(**SpectrumFile.read(document).fields_of(cls))

    def to_csv(self) -> str:
        """The text that `save_csv` writes."""
        return spectrum_csv(self)

    def save_csv(self, path: PathLike) -> None:
        """Write CSV, with a row for each state, and its energy in eV and nm too.

        Args:
            path: The file to write. An existing one is replaced only if it is of the same kind.

        Raises:
            InputError: The file cannot be written, or holds something else.
        """
        write_atomically(path, self.to_csv())

    def plot(
        self,
        path: PathLike | None = None,
        *,
        unit: Literal["eV", "nm"] = "eV",
        width: float = 0.3,
        absorptivity: bool = False,
    ) -> Figure:
        """Draw the levels by spin and symmetry, and the absorption spectrum if it is known.

        Args:
            path: A .png, .svg or .pdf file to write. Without one, the figure belongs to pyplot.
            unit: The horizontal axis of the absorption spectrum: ``"eV"`` or ``"nm"``.
            width: The full width at half maximum of each Gaussian line, in eV.
            absorptivity: Whether the curve is the molar absorptivity, in L/(mol cm). The sticks'
                oscillator strengths then have their axis on the right.

        Returns:
            The Matplotlib figure.

        Raises:
            InputError: The unit, the width or the file's suffix is not valid, the file cannot
                be written, or there are no oscillator strengths for an absorptivity.

        Example:
            >>> import tempfile
            >>> from qiskit_excited import load_problem, solve
            >>> spectrum = solve(load_problem("H 0 0 0; H 0 0 0.735"), k=3)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     figure = spectrum.plot(f"{folder}/h2.svg", unit="nm")
            >>> figure.axes[1].get_xlabel()
            'Wavelength (nm)'
        """
        from qiskit_excited.reports.spectrum_plot import plot_spectrum

        return plot_spectrum(self, path, unit, width, absorptivity)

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
        from qiskit_excited.reports.curve_plots import plot_growth

        if not any(state.growth for state in self.states):
            check_grows_circuits(self.method)
            raise InputError("this spectrum does not record how its circuits grew; solve again")
        return plot_growth(self, path)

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
        checked_info(self._solved and self._solved.space)
        if self.orbitals is None or self._solved is None:
            raise InputError("the run was stopped before its orbitals were described")
        skipped = int(self.ground_state is not None)
        space, _, states = self._solved
        texts = molden_texts(space, states, self.orbitals)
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
        return spectrum_summary(self)

    def _tables(self) -> list[Table]:
        return spectrum_tables(self)
