"""A scan's curves."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qiskit_excited.workflows.reports.figures import (
    COLOURS,
    literal,
    new_figure,
    open_frame,
    typeset_term,
)
from qiskit_excited.workflows.reports.files import PathLike
from qiskit_excited.workflows.reports.scan_table import scan_title

if TYPE_CHECKING:
    from qiskit_excited.workflows.scan_result import Scan

_DASHES = ("-", "--", "-.", ":")
_MARKERS = "os^Dv<>Ph"
_KEYS_PER_COLUMN = 16


def plot_scan(scan: Scan, path: PathLike | None) -> Figure:
    """Each term has its colour and marker, and each spin its dashes."""
    x, energies = scan.coordinates, scan.curves
    stds, exact = np.zeros_like(energies), np.full_like(energies, np.nan)
    is_doubtful = np.zeros_like(energies, dtype=bool)
    for index, _, curve, state in scan._states():
        stds[index, curve], is_doubtful[index, curve] = state.energy_std, not state.converged
        exact[index, curve] = np.nan if state.exact_energy is None else state.exact_energy
    terms = list(dict.fromkeys(scan._curve_labels))
    spins = sorted({spin or 0 for spin, _ in terms})
    with new_figure(path, (8, 5.2), scan_title(scan)) as figure:
        axes = open_frame(figure.subplots())
        for curve, term in enumerate(scan._curve_labels):
            kind, colour = terms.index(term), COLOURS[terms.index(term) % len(COLOURS)]
            axes.plot(
                x, energies[:, curve], color=colour, lw=1.4,
                ls=_DASHES[spins.index(term[0] or 0) % len(_DASHES)],
                # Open markers of different shapes let degenerate curves show through each other.
                marker=_MARKERS[kind % len(_MARKERS)], ms=4.5 if len(x) <= 60 else 2, mfc="none",
                label=typeset_term(*term) if curve == scan._curve_labels.index(term) else None,
            )  # fmt: skip
            if stds[:, curve].any():
                axes.errorbar(
                    x, energies[:, curve], stds[:, curve], fmt="none", ecolor=colour, capsize=3
                )
        across = np.broadcast_to(x[:, None], energies.shape)
        if np.isfinite(exact).any():
            axes.plot(across.ravel(), exact.ravel(), "k.", ms=2, label="FCI")
        if is_doubtful.any():
            axes.plot(across[is_doubtful], energies[is_doubtful], "kx", ms=8, label="not converged")
        for count, index in enumerate(scan.failures):
            axes.axvline(x[index], color="0.7", ls=":", label=None if count else "failed point")
        if (x == x.round()).all():
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set(xlabel=literal(scan.coordinate_name), ylabel="Total energy (hartree)")
        axes.ticklabel_format(useOffset=False)
        axes.grid(color="0.93")
        if num_keys := len(axes.get_legend_handles_labels()[0]):
            columns = -(-num_keys // _KEYS_PER_COLUMN)
            figure.legend(loc="outside right center", ncols=columns, frameon=False, handlelength=3)
    return figure
