"""The states of one molecule, with all that a chemist reads off them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any, get_type_hints

import numpy as np

from qiskit_excited.workflows.reports.files import (
    FORMAT_VERSION,
    PathLike,
    json_text,
    read_document,
    typed,
    write_atomically,
)
from qiskit_excited.workflows.reports.spectrum_table import spectrum_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Vector3 = tuple[float, float, float]


@dataclass(frozen=True)
class SpectrumState:
    """One state. Energies are in hartree and dipoles in atomic units; what is unknown is None.

    Attributes:
        energy: Total, with the nuclear and core energies.
        excitation_energy: Above the spectrum's first state.
        oscillator_strength: Of the transition from the spectrum's first state.
        transition_dipole: Of that transition. Its overall sign has no meaning.
        dipole: The state's own, nuclei included.
        doubt: Why the state is not converged.
        unmitigated_energy: The same measurement without error mitigation.
        exact_energy: The FCI root in the same place, if the run was compared with FCI.
    """

    energy: float
    energy_std: float
    excitation_energy: float
    excitation_energy_std: float
    multiplicity: int | None
    s_squared: float | None
    irrep: str | None
    oscillator_strength: float | None
    variance: float | None
    converged: bool
    oscillator_strength_std: float | None = None
    transition_dipole: Vector3 | None = None
    dipole: Vector3 | None = None
    unmitigated_energy: float | None = None
    doubt: str | None = None
    exact_energy: float | None = None

    @property
    def error(self) -> float | None:
        """``energy - exact_energy``."""
        return None if self.exact_energy is None else self.energy - self.exact_energy


@dataclass(frozen=True)
class Spectrum:
    """What `solve` returns. It prints as a table, and shows as one in a notebook.

    Attributes:
        method: The method's name.
        states: Lowest first.
        nuclear_repulsion_energy: The part of each energy that the nuclei make.
        core_energy: The part that frozen orbitals make, or an FCIDUMP file's constant.
        stopped: Why the run ended early, or None.
        run: What is needed to repeat the run: input, options, seed, versions and cost.
        result: The solver's own result, with the states' circuits. It is neither saved nor pickled.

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
    result: Any = field(default=None, compare=False, repr=False)

    @property
    def energies(self) -> np.ndarray:
        """The total energies."""
        return np.array([state.energy for state in self.states])

    def save(self, path: PathLike) -> None:
        """Write the JSON that the command's ``--json`` writes, atomically."""
        write_atomically(path, json_text(spectrum_document(self)))

    @classmethod
    def load(cls, path: PathLike) -> Spectrum:
        """Read what `save` wrote.

        Raises:
            InputError: The file is missing, damaged, or in the format of a later release.
        """
        return read_document(path, "spectrum", spectrum_from)

    def plot(self, path: PathLike | None = None, *, unit: str = "eV", width: float = 0.3) -> Figure:
        """Draw the levels by spin and symmetry, and the absorption spectrum if it is known.

        Args:
            path: A .png, .svg or .pdf file to write. Without one, the figure belongs to pyplot.
            unit: ``"eV"`` or ``"nm"``, for the absorption spectrum.
            width: The full width at half maximum of each Gaussian line, in eV.
        """
        from qiskit_excited.workflows.reports.spectrum_plot import plot_spectrum

        return plot_spectrum(self, path, unit, width)

    @property
    def _is_complete(self) -> bool:
        """Whether every state that was asked for is there, and converged."""
        asked = self.run.get("options", {}).get("k", 0)
        return not self.stopped and sum(s.converged for s in self.states) >= max(
            asked, len(self.states)
        )

    def __str__(self) -> str:
        return spectrum_table(self).text()

    def _repr_pretty_(self, printer: Any, _cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return spectrum_table(self).html()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "result": None}


def spectrum_document(spectrum: Spectrum) -> dict[str, Any]:
    """A spectrum as a JSON object."""
    return {
        "format_version": FORMAT_VERSION,
        "method": spectrum.method,
        "states": [asdict(state) | {"error": state.error} for state in spectrum.states],
        "point_group": spectrum.point_group,
        "nuclear_repulsion_energy": spectrum.nuclear_repulsion_energy,
        "core_energy": spectrum.core_energy,
        "stopped": spectrum.stopped,
        "run": dict(spectrum.run),
    }


def spectrum_from(document: Mapping[str, Any]) -> Spectrum:
    """The inverse of `spectrum_document`. Keys that it does not know are passed over."""
    states = tuple(_state_from(state) for state in typed(document, "states", list))
    if not states:
        raise ValueError("it has no states")
    return Spectrum(
        typed(document, "method", str),
        states,
        typed(document, "point_group", str | None),
        typed(document, "nuclear_repulsion_energy", float | None),
        typed(document, "core_energy", float | None) or 0.0,
        typed(document, "stopped", str | None),
        typed(document, "run", dict | None) or {},
    )


_STATE_TYPES = get_type_hints(SpectrumState)


def _state_from(document: Mapping[str, Any]) -> SpectrumState:
    values: dict[str, Any] = {}
    for name, kind in _STATE_TYPES.items():
        if name.endswith("dipole"):
            if (vector := typed(document, name, list | None)) is not None:
                x, y, z = map(float, vector)
                values[name] = x, y, z
        elif kind is float and document[name] is None:
            values[name] = np.nan  # JSON has no NaN, so it was written as null
        else:
            values[name] = typed(document, name, kind)
    return SpectrumState(**values)
