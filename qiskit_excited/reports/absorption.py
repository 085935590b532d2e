"""A spectrum's absorption curve, with a label on each peak."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.text import Annotation

from qiskit_excited.core.units import EV_PER_HARTREE
from qiskit_excited.reports.figures import (
    COLOURS,
    DEGENERATE_EV,
    grouped,
    leader_label,
    typeset_character,
    typeset_state,
)
from qiskit_excited.reports.label_layout import sizes_of, spread
from qiskit_excited.reports.notation import EV_TIMES_NM
from qiskit_excited.results.spectrum_state import SpectrumState

_MIN_BRIGHT_STRENGTH = 1e-6  # far below the table's last digit, so weaker lines count as forbidden
_MIN_VISIBLE_SHARE = 0.01  # of the highest peak; a shorter stick gets a mark on the axis
_MAX_WAVELENGTH_NM = 5000.0  # keeps the axis finite as an excitation energy goes to zero
_MARGIN_IN_WIDTHS = 4  # a Gaussian has vanished this many full widths from its centre
_MIN_ENERGY_FRACTION = 0.6  # of the lowest line; a longer tail would fill a wavelength axis
_HEADROOM = 1.28  # the height of the axes over that of the highest peak, with three lines of text
_LABEL_GAP = 7  # in points, between two labels, and between a label and the curve


class _Line(NamedTuple):
    """An absorption line, in eV, with the strengths of a degenerate level summed."""

    energy: float
    energy_std: float
    strength: float
    strength_std: float
    states: Sequence[SpectrumState]


class Absorption:
    """Sticks under Gaussians. It places its labels once the figure is laid out."""

    size = 5.6, 4.6

    def __init__(self, states: Sequence[SpectrumState], unit: str, width: float) -> None:
        self._unit, self._width = unit, width
        lines = _lines(states)
        self._bright = [line for line in lines if line.strength > _MIN_BRIGHT_STRENGTH]
        self._dark = [
            line
            for line in lines
            if line.strength <= _MIN_BRIGHT_STRENGTH
            and line.energy > EV_TIMES_NM / _MAX_WAVELENGTH_NM
            and line.states
        ]
        energies = [line.energy for line in self._bright + self._dark or lines]
        margin = _MARGIN_IN_WIDTHS * width + 0.05 * np.ptp(energies)
        floor = 0.0
        if unit == "nm":
            floor = max(_MIN_ENERGY_FRACTION * min(energies), min(energies) - 2 * width)
        ends = max(min(energies) - margin, floor), max(energies) + margin
        # Points around each line resolve it, however narrow it is.
        around = np.add.outer(energies, width * np.linspace(-2, 2, 801)).clip(*ends)
        self._grid = np.union1d(np.linspace(*ends, 500), around if self._bright else [])
        self._curve = np.zeros_like(self._grid)
        for line in self._bright:
            self._curve += line.strength * 0.5 ** (2 * (self._grid - line.energy) / width) ** 2
        self._labels: list[Annotation] = []

    def draw(self, axes: Axes) -> None:
        """Draw the curve and the sticks, with each label on its own peak."""
        x = self._on_axis(self._grid)
        axes.fill_between(x, self._curve, color=COLOURS[0], alpha=0.15, lw=0)
        axes.plot(x, self._curve, color=COLOURS[0], lw=1.5)
        top = self._curve.max()
        for line in sorted(self._bright, key=lambda line: -line.strength) + self._dark:
            position = float(self._on_axis(line.energy))
            if line.strength <= _MIN_BRIGHT_STRENGTH:
                axes.plot(position, 0, "o", color="0.3", mfc="white", ms=5, clip_on=False, zorder=3)
            else:
                axes.vlines(position, 0, line.strength, "black", lw=1.2)
                if line.strength < _MIN_VISIBLE_SHARE * self._curve.max():
                    axes.scatter(position, 0, 12, "black", marker="|", clip_on=False, zorder=3)
                if line.energy_std or line.strength_std:
                    std = abs(float(self._on_axis(line.energy + line.energy_std)) - position)
                    bars = position, line.strength, line.strength_std, std
                    axes.errorbar(*bars, "none", ecolor="k", capsize=3)
            height = line.strength + line.strength_std
            top = max(top, height)
            self._labels.append(leader_label(axes, self._text(line), (position, height), "center"))
        if not self._bright:
            message = "No allowed transition among these states"
            axes.text(0.5, 0.5, message, ha="center", color="0.4", transform=axes.transAxes)
        axes.set_ylim(0, _HEADROOM * top if self._bright else 1)
        axes.set_xlim(x.min(), x.max() if np.ptp(x) else None)
        axes.set_xlabel("Excitation energy (eV)" if self._unit == "eV" else "Wavelength (nm)")
        axes.set_ylabel("Oscillator strength")
        circles = "; circles mark forbidden ones" if self._dark else ""
        axes.set_title(f"Absorption, with lines {self._width:g} eV wide{circles}", fontsize=9)

    def place_labels(self, axes: Axes) -> None:
        """Set the labels side by side, above the curve. If not all fit, the weakest lose theirs."""
        pixels = axes.figure.dpi / 72
        sizes = sizes_of(self._labels) + _LABEL_GAP * pixels
        count = int((np.cumsum(sizes[:, 0]) < axes.bbox.width).sum())
        for label in self._labels[count:]:
            label.remove()
        if not count:
            return
        peaks = axes.transData.transform([label.xy for label in self._labels[:count]])
        curve = axes.transData.transform(np.column_stack((self._on_axis(self._grid), self._curve)))
        outline = np.vstack((curve, peaks))
        centres = spread(peaks[:, 0], sizes[:count, 0], *axes.bbox.intervalx)
        for label, peak, centre, size in zip(self._labels, peaks, centres, sizes, strict=False):
            beneath = outline[np.abs(outline[:, 0] - centre) < size[0] / 2, 1].max(initial=peak[1])
            label.xyann = (centre - peak[0]) / pixels, (beneath - peak[1]) / pixels + _LABEL_GAP

    def _on_axis(self, energy: np.ndarray | float) -> np.ndarray:
        if self._unit == "eV":
            return np.asarray(energy)
        return EV_TIMES_NM / np.maximum(energy, EV_TIMES_NM / _MAX_WAVELENGTH_NM)

    def _text(self, line: _Line) -> str:
        terms = ", ".join(sorted(set(map(typeset_state, line.states))))
        position = f"{line.energy:.2f}"
        if self._unit == "nm":
            is_on_axis = line.energy > EV_TIMES_NM / _MAX_WAVELENGTH_NM
            position = (
                f"{self._on_axis(line.energy):.0f}" if is_on_axis else f">{_MAX_WAVELENGTH_NM:.0f}"
            )
        parts = terms, typeset_character(line.states), f"{position} {self._unit}"
        return "\n".join(filter(None, parts))


def _lines(states: Sequence[SpectrumState]) -> list[_Line]:
    """A line for each level, named by its bright states, or else by those that spin allows."""
    known = [state for state in states if state.oscillator_strength is not None]
    lines = []
    for level in grouped(known, DEGENERATE_EV / EV_PER_HARTREE):
        strengths = [state.oscillator_strength or 0 for state in level]
        bright = [s for s, f in zip(level, strengths, strict=True) if f > _MIN_BRIGHT_STRENGTH]
        lines.append(
            _Line(
                EV_PER_HARTREE * level[0].excitation_energy,
                EV_PER_HARTREE * level[0].excitation_energy_std,
                sum(strengths),
                float(np.linalg.norm([state.oscillator_strength_std or 0 for state in level])),
                bright or [s for s in level if s.multiplicity == states[0].multiplicity],
            )
        )
    return lines
