"""Energies as curves: along a scan, along a geometry search, and as circuits grow."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qiskit_excited.core.units import CHEMICAL_ACCURACY, EV_PER_HARTREE
from qiskit_excited.reports.figures import (
    COLOURS,
    LABEL_POINTS,
    MARKERS,
    escaped,
    new_figure,
    open_frame,
    typeset_state,
    typeset_term,
    typeset_true_term,
)
from qiskit_excited.reports.files import PathLike
from qiskit_excited.reports.geometry_tables import search_title
from qiskit_excited.reports.notation import shared_true_term, usual_term

if TYPE_CHECKING:
    from qiskit_excited.results.geometry import OptimizedGeometry
    from qiskit_excited.results.scan import Scan
    from qiskit_excited.results.spectrum import Spectrum
    from qiskit_excited.results.states import SpectrumState

_DASHES = ("-", "--", "-.", ":")
_SPIN_LETTERS = {1: "S", 2: "D", 3: "T", 4: "Q"}


@contextmanager
def _one_panel(path: PathLike | None, title: str, rows: int = 16) -> Iterator[tuple[Figure, Axes]]:
    """Axes to draw on, which then get a legend of at most ``rows`` rows, so that it fits."""
    with new_figure(path, (8, 5.2), title) as figure:
        axes = open_frame(figure.subplots())
        yield figure, axes
        if count := len(axes.get_legend_handles_labels()[0]):
            style = {"frameon": False, "fontsize": LABEL_POINTS + 1, "handlelength": 3}
            figure.legend(loc="outside right center", ncols=math.ceil(count / rows), **style)


def plot_scan(scan: Scan, path: PathLike | None) -> Figure:
    """Draw the curves, with a colour and a marker for each term and a line style for each spin."""
    x, zero = scan.coordinates, scan._zero
    with _one_panel(path, scan._title) as (figure, axes):
        _draw_curves(axes, scan)
        if any(point.ground_state for point in scan._finished.values()):
            ground = [state.energy for state in scan._ground_states.values()]
            axes.plot(x[list(scan._finished)], ground, c="0.4", lw=1.4, label="ground state")
        states = [(x[i], state) for i, point in scan._finished.items() for state in point.states]
        # An FCI root gets the state's correction, if it has one.
        if exact := [(at, s.energy - s.error) for at, s in states if s.error is not None]:
            axes.plot(*np.transpose(exact), "k.", ms=2, label="FCI")
        if flagged := [(at, s.energy) for at, s in states if not s.converged]:
            axes.plot(*np.transpose(flagged), "kx", ms=8, label="not converged")
        if unchecked := [(at, s.energy) for at, s in states if s.converged and not s.checked]:
            axes.plot(*np.transpose(unchecked), "+", c="0.4", ms=8, label="unchecked")
        for count, point in enumerate(scan.failures):
            axes.axvline(x[point], color="0.7", ls=":", label=None if count else "failed point")
        if (x == x.round()).all():
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set(xlabel=escaped(scan.coordinate_name), ylabel="Total energy (hartree)")
        axes.ticklabel_format(useOffset=False)
        in_ev = (
            lambda total: np.subtract(total, zero) * EV_PER_HARTREE,
            lambda ev: np.divide(ev, EV_PER_HARTREE) + zero,
        )
        axes.secondary_yaxis("right", in_ev).set_ylabel("Relative energy (eV)")
        axes.grid(color="0.93")
    return figure


def _draw_curves(axes: Axes, scan: Scan) -> None:
    x, names, has_bias = scan.coordinates, [], False
    spins = sorted({usual_term(states.values())[0] or 0 for states in scan._curve_states})
    for energies, states in zip(scan.curves.T, scan._curve_states, strict=True):
        term, true = usual_term(states.values()), shared_true_term(states.values())
        name = typeset_true_term(true) if true else typeset_term(*term)
        label = None if name in names else name
        names += [name] * (name not in names)
        colour = COLOURS[names.index(name) % len(COLOURS)]
        axes.plot(
            x, energies, color=colour, lw=1.4, label=label,
            ls=_DASHES[spins.index(term[0] or 0) % len(_DASHES)],
            # Open markers of different shapes let degenerate curves show through each other.
            marker=MARKERS[names.index(name) % len(MARKERS)], mfc="none",
            ms=4.5 if len(x) <= 60 else 2,  # many of full size would hide the lines
        )  # fmt: skip
        stds, biases = np.zeros((2, len(x)))
        for point, state in states.items():
            stds[point], biases[point] = state.energy_std, state.energy_bias or 0
        if biases.any():
            label, has_bias = None if has_bias else "bias", True
            band = energies - biases, energies + biases
            axes.fill_between(x, *band, color=colour, alpha=0.25, lw=0, label=label)
        if stds.any():
            axes.errorbar(x, energies, stds, fmt="none", ecolor=colour, capsize=3)


def plot_search(search: OptimizedGeometry, path: PathLike | None) -> Figure:
    """A line for each root of each spin, and rings on the states that are followed."""
    lines: dict[tuple[int | None, int], list[tuple[int, float]]] = defaultdict(list)
    followed, first = [], search.steps[0]
    for place, step in enumerate(search.steps):
        for index, spin in enumerate(step.multiplicities):
            point = place, (step.energies[index] - first.energies[0]) * EV_PER_HARTREE
            lines[spin, step.multiplicities[:index].count(spin)].append(point)
            followed += [point] * (index in step.followed)
    with _one_panel(path, search_title(search)) as (figure, axes):
        for index, ((spin, rank), points) in enumerate(lines.items()):
            # Only the ground state's spin counts from 0: S0, S1 and T1.
            number = rank + (spin != first.multiplicities[0] or spin == 3)
            letter = _SPIN_LETTERS.get(spin or 0)
            label = f"{letter}$_{{{number}}}$" if letter else f"2S+1 = {spin}, root {rank + 1}"
            axes.plot(*np.transpose(points), ".-", color=COLOURS[index % len(COLOURS)], label=label)
        axes.plot(*np.transpose(followed), "o", color="0.2", mfc="none", ms=8, label="followed")
        axes.set(xlabel="Step", ylabel="Above the lowest state at the start, uncorrected (eV)")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def plot_growth(spectrum: Spectrum, path: PathLike | None, rounding: float = 1e-12) -> Figure:
    """Draw the figure of `Spectrum.plot_growth`, for those states that have a ``growth``.

    An error below the share ``rounding`` of the energy counts as zero.
    """
    grown = {index: state for index, state in enumerate(spectrum.states) if state.growth}
    has_exact = all(state.exact_energy is not None for state in grown.values())
    errors = {index: _errors(state, has_exact=has_exact) for index, state in grown.items()}
    is_hartree = spectrum.energy_unit == "hartree"
    size = max(abs(step.energy) for state in grown.values() for step in state.growth or ()) or 1.0
    visible = [error for each in errors.values() for error in each if error > rounding * size]
    # The bottom of the logarithmic axis, where an error of zero is drawn.
    floor = min([*visible, CHEMICAL_ACCURACY if is_hartree else size]) / 10
    with _one_panel(path, spectrum._title) as (figure, axes):
        for index, state in grown.items():
            _draw_growth(axes, index, state, errors[index], floor)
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
    return figure


def _errors(state: SpectrumState, *, has_exact: bool) -> np.ndarray:
    """The last step stands for the final energy, which may since have been corrected."""
    energies = np.array([step.energy for step in state.growth or ()])
    return np.abs(energies - (state.exact_energy if has_exact else energies[-1]))


def _draw_growth(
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
