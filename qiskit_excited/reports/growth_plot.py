"""Each state's error against the two-qubit gates of its growing circuit."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qiskit_excited.core.units import CHEMICAL_ACCURACY
from qiskit_excited.reports.figures import (
    COLOURS,
    LABEL_POINTS,
    LEGEND_ROWS,
    MARKERS,
    new_figure,
    open_frame,
    typeset_state,
)
from qiskit_excited.reports.files import PathLike
from qiskit_excited.results.spectrum_state import SpectrumState

# An error below this share of the energy is rounding.
_ROUNDING = 1e-12


def plot_growth(
    states: Sequence[SpectrumState], title: str, path: PathLike | None, energy_unit: str
) -> Figure:
    """Draw the figure of `Spectrum.plot_growth`, for those states that have a ``growth``."""
    grown = {index: state for index, state in enumerate(states) if state.growth}
    has_exact = all(state.exact_energy is not None for state in grown.values())
    errors = {index: _errors(state, has_exact=has_exact) for index, state in grown.items()}
    is_hartree = energy_unit == "hartree"
    size = max(abs(step.energy) for state in grown.values() for step in state.growth or ()) or 1.0
    visible = [error for each in errors.values() for error in each if error > _ROUNDING * size]
    # The bottom of the logarithmic axis, where an error of zero is drawn.
    floor = min([*visible, CHEMICAL_ACCURACY if is_hartree else size]) / 10
    with new_figure(path, (8, 5.2), title) as figure:
        axes = open_frame(figure.subplots())
        for index, state in grown.items():
            _draw_state(axes, index, state, errors[index], floor)
        if any((each <= floor).any() for each in errors.values()):
            axes.plot([], [], "v", color="0.4", label="below the axis")
        if is_hartree:
            label = "chemical accuracy"
            axes.axhline(CHEMICAL_ACCURACY, color="0.4", lw=0.9, ls="--", label=label, zorder=1)
        exact = "FCI" if is_hartree else "the exact energy"
        reference = exact if has_exact else "the state's final energy"
        axes.set(
            xlabel="Two-qubit gates, before routing",
            ylabel=f"Distance from {reference}" + " (Ha)" * is_hartree,
            yscale="log",
        )
        axes.set_ylim(bottom=floor)
        axes.set_xlim(0, max(axes.get_xlim()[1], 1))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        columns = -(-len(grown) // LEGEND_ROWS)
        figure.legend(
            loc="outside right center", frameon=False, fontsize=LABEL_POINTS, ncols=columns
        )
    return figure


def _errors(state: SpectrumState, *, has_exact: bool) -> np.ndarray:
    """The last step stands for the final energy, which may since have been corrected."""
    energies = np.array([step.energy for step in state.growth or ()])
    return np.abs(energies - (state.exact_energy if has_exact else energies[-1]))


def _draw_state(
    axes: Axes, index: int, state: SpectrumState, errors: np.ndarray, floor: float
) -> None:
    gates = np.array([step.num_two_qubit_gates for step in state.growth or ()])
    colour, is_shown = COLOURS[index % len(COLOURS)], errors > floor
    term = typeset_state(state) if state.multiplicity or state.irrep else ""
    axes.plot(
        gates, np.maximum(errors, floor), color=colour, lw=1.4, clip_on=False,
        ls="-" if state.converged else ":",
        marker=MARKERS[index % len(MARKERS)], markevery=is_shown.tolist(), ms=4.5, mfc="none",
        label=f"#{index} {term}".strip() + ", not converged" * (not state.converged),
    )  # fmt: skip
    hidden = gates[~is_shown]
    axes.plot(hidden, np.full(len(hidden), floor), "v", color=colour, clip_on=False, zorder=3)
