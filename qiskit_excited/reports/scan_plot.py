"""The plot of a scan's potential energy curves."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.polynomial import Polynomial

from qiskit_excited.core.units import EV_PER_HARTREE
from qiskit_excited.reports.curves import Curves
from qiskit_excited.reports.figures import (
    COLOURS,
    LEGEND_ROWS,
    MARKERS,
    escaped,
    new_figure,
    open_frame,
    typeset_term,
    typeset_true_term,
)
from qiskit_excited.reports.files import PathLike

_DASHES = ("-", "--", "-.", ":")
# With more points than this, markers of full size would hide the lines between them.
_MAX_LARGE_MARKERS = 60


def plot_scan(curves: Curves, title: str, path: PathLike | None) -> Figure:
    """Draw the curves, with a colour and a marker for each term and a line style for each spin."""
    x, energies = curves.coordinates, curves.energies
    stds, exact = np.zeros_like(energies), np.full_like(energies, np.nan)
    biases = np.zeros_like(energies)
    unconverged, unchecked = np.zeros((2, *energies.shape), dtype=bool)
    for point, _, curve, state in curves.states:
        stds[point, curve], unconverged[point, curve] = state.energy_std, not state.converged
        unchecked[point, curve] = state.converged and not state.checked
        biases[point, curve] = state.energy_bias or 0
        if state.error is not None:
            exact[point, curve] = state.energy - state.error  # with the same correction, if any
    pairs = zip(curves.terms, curves.true_terms, strict=True)
    names = [typeset_true_term(true) if true else typeset_term(*term) for term, true in pairs]
    distinct_names = list(dict.fromkeys(names))
    spins = sorted({spin or 0 for spin, _ in curves.terms})
    marker_size = 4.5 if len(x) <= _MAX_LARGE_MARKERS else 2
    with new_figure(path, (8, 5.2), title) as figure:
        axes = open_frame(figure.subplots())
        for curve, term in enumerate(curves.terms):
            style = distinct_names.index(names[curve])
            colour = COLOURS[style % len(COLOURS)]
            axes.plot(
                x, energies[:, curve], color=colour, lw=1.4,
                ls=_DASHES[spins.index(term[0] or 0) % len(_DASHES)],
                # Open markers of different shapes let degenerate curves show through each other.
                marker=MARKERS[style % len(MARKERS)], ms=marker_size, mfc="none",
                label=names[curve] if curve == names.index(names[curve]) else None,
            )  # fmt: skip
            if biases[:, curve].any():
                low, high = (energies[:, curve] + sign * biases[:, curve] for sign in (-1, 1))
                label = None if biases[:, :curve].any() else "bias"
                axes.fill_between(x, low, high, color=colour, alpha=0.25, lw=0, label=label)
            if stds[:, curve].any():
                axes.errorbar(
                    x, energies[:, curve], stds[:, curve], fmt="none", ecolor=colour, capsize=3
                )
        if curves.has_outside_ground:
            ground = [state.energy for state in curves.ground_states.values()]
            axes.plot(x[list(curves.ground_states)], ground, c="0.4", lw=1.4, label="ground state")
        x_grid = np.broadcast_to(x[:, None], energies.shape)
        if np.isfinite(exact).any():
            axes.plot(x_grid.ravel(), exact.ravel(), "k.", ms=2, label="FCI")
        if unconverged.any():
            axes.plot(x_grid[unconverged], energies[unconverged], "kx", ms=8, label="not converged")
        if unchecked.any():
            axes.plot(x_grid[unchecked], energies[unchecked], "+", c="0.4", ms=8, label="unchecked")
        for count, point in enumerate(curves.failures):
            axes.axvline(x[point], color="0.7", ls=":", label=None if count else "failed point")
        if (x == x.round()).all():
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set(xlabel=escaped(curves.coordinate_name), ylabel="Total energy (hartree)")
        axes.ticklabel_format(useOffset=False)
        in_ev: Any = Polynomial([-curves.zero, 1]) * EV_PER_HARTREE
        in_hartree: Any = Polynomial([curves.zero, 1 / EV_PER_HARTREE])
        axes.secondary_yaxis("right", (in_ev, in_hartree)).set_ylabel("Relative energy (eV)")
        axes.grid(color="0.93")
        if num_entries := len(axes.get_legend_handles_labels()[0]):
            columns = math.ceil(num_entries / LEGEND_ROWS)
            figure.legend(loc="outside right center", ncols=columns, frameon=False, handlelength=3)
    return figure
