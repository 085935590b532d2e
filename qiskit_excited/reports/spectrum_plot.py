"""A spectrum's level diagram, with a column for each term, and its absorption curve."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import groupby
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.text import Annotation
from matplotlib.textpath import text_to_path

from qiskit_excited.core.checks import check_choice, check_flag, check_positive
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.units import EV_PER_HARTREE, SAME_LEVEL
from qiskit_excited.reports.figures import (
    COLOURS,
    LABEL_POINTS,
    grouped,
    leader_label,
    new_figure,
    open_frame,
    sizes_of,
    spread,
    typeset_character,
    typeset_state,
)
from qiskit_excited.reports.files import PathLike
from qiskit_excited.reports.notation import EV_TIMES_NM, spin_name, verdict

if TYPE_CHECKING:
    from matplotlib.axes._secondary_axes import SecondaryAxis

    from qiskit_excited.results.spectrum import Spectrum
    from qiskit_excited.results.states import SpectrumState

# In inches: a level, the gaps before and after its label, and the axis with its numbers.
_LEVEL_WIDTH, _LABEL_GAP, _COLUMN_GAP, _AXIS_WIDTH = 0.4, 0.08, 0.1, 0.9
# As a share of the energy range: a smaller gap is what the optimiser leaves of a zero.
_ROUNDING = 1e-4
_MIN_BRIGHT_STRENGTH = 1e-6  # far below the table's last digit, so weaker lines count as forbidden
_MAX_WAVELENGTH_NM = 5000.0  # keeps the axis finite as an excitation energy goes to zero
# f is this times the integral of the molar absorptivity, in L/(mol cm), over wavenumbers in 1/cm.
_STRENGTH_PER_AREA = 4.319e-9
_BIAS_STYLE: dict[str, Any] = {"color": "0.5", "alpha": 0.35, "linewidth": 0}


def plot_spectrum(
    spectrum: Spectrum, path: PathLike | None, unit: str, width: float, absorptivity: bool
) -> Figure:
    """Draw the figure of `Spectrum.plot`, which describes the arguments."""
    unit = {"ev": "eV", "nm": "nm"}.get(str(unit).lower(), unit)
    check_choice("unit", unit, ("eV", "nm"))
    width, absorptivity = check_positive("width", width), check_flag("absorptivity", absorptivity)
    states, is_hartree = spectrum._with_ground, spectrum.energy_unit == "hartree"
    if not is_hartree and unit == "nm":
        raise InputError("unit='nm' needs energies in hartree, and a model has its own unit")
    panels: list[_LevelDiagram | _Absorption] = [_LevelDiagram(states, is_hartree=is_hartree)]
    if any(state.oscillator_strength is not None for state in states):
        panels.append(_Absorption(states, unit, width, absorptivity))
    elif absorptivity:
        raise InputError("absorptivity needs oscillator strengths, and this spectrum has none")
    widths, heights = zip(*(panel.size for panel in panels), strict=True)
    with new_figure(path, (sum(widths), max(heights)), spectrum._title) as figure:
        all_axes = figure.subplots(1, len(panels), width_ratios=widths, squeeze=False)[0]
        for panel, axes in zip(panels, all_axes, strict=True):
            panel.draw(open_frame(axes))
        figure.draw_without_rendering()  # settles the layout, on which the labels' room depends
        for panel, axes in zip(panels, all_axes, strict=True):
            panel.place_labels(axes)
    return figure


class _LevelDiagram:
    """Knows its size before it is drawn, and places its labels once the figure is laid out."""

    def __init__(self, states: Sequence[SpectrumState], *, is_hartree: bool) -> None:
        self._states, self._is_hartree = states, is_hartree
        self._factor, self._digits = (EV_PER_HARTREE, ".2f") if is_hartree else (1.0, ".3g")
        # The axis needs a height even if all states are degenerate.
        least = 0.1 if is_hartree else 0.001 * abs(states[0].energy)
        self._span = max(self._factor * states[-1].excitation_energy, least) or 1.0
        degenerate = SAME_LEVEL if is_hartree else _ROUNDING * self._span
        by_term: dict[str, list[SpectrumState]] = {}
        for state in sorted(states, key=lambda state: state.multiplicity or np.inf):
            by_term.setdefault(typeset_state(state), []).append(state)
        self._columns = [
            [
                list(alike)
                for level in grouped(column, degenerate)
                for _, alike in groupby(sorted(level, key=_line_style), _line_style)
            ]
            for column in by_term.values()
        ]
        widest = max(_width(self._text(level)) for column in self._columns for level in column)
        self._column_width = _LEVEL_WIDTH + _LABEL_GAP + widest + _COLUMN_GAP
        self._labels: list[list[Annotation]] = []
        # In inches, so that every label has room: the titles take 1.3, and each label 0.36.
        width = _AXIS_WIDTH + self._column_width * len(self._columns)
        self.size = max(width, 3.6), max(1.3 + 0.36 * max(map(len, self._columns)), 4.6)

    def draw(self, axes: Axes) -> None:
        """Draw the levels, with each label beside its own."""
        half = _LEVEL_WIDTH / 2 / self._column_width
        touching = 0.012 * self._span / self._factor  # closer levels are drawn side by side
        for x, column in enumerate(self._columns):
            # A model has no term that tells a level's degeneracy, so each state keeps its line.
            drawn = [s for level in column for s in (level[:1] if self._is_hartree else level)]
            for close in grouped(drawn, touching):
                edges = x + np.linspace(-half, half, len(close) + 1)
                margin = 0.1 * half / len(close) * (len(close) > 1)
                for state, left, right in zip(close, edges, edges[1:], strict=False):
                    self._draw_level(axes, state, left + margin, right - margin)
            points = [(x + half, self._factor * level[0].excitation_energy) for level in column]
            self._labels.append([
                leader_label(axes, self._text(level), point, "left")
                for level, point in zip(column, points, strict=True)
            ])  # fmt: skip
        spins = list(dict.fromkeys(column[0][0].multiplicity for column in self._columns))
        has_terms = self._is_hartree or spins != [None]
        self._draw_legend(axes, spins if has_terms else [])
        names = [typeset_state(column[0][0]).replace(" ", "\n") for column in self._columns]
        axes.set_xticks(range(len(names)), names if has_terms else [""] * len(names), fontsize=11)
        spare = (self.size[0] - _AXIS_WIDTH) / self._column_width - len(names)
        left = -half - _COLUMN_GAP / self._column_width - spare / 2
        axes.set_xlim(left, left + len(names) + spare + _COLUMN_GAP / self._column_width)
        axes.set_ylim(-0.04 * self._span, 1.06 * self._span)
        axes.set_ylabel("Excitation energy " + ("(eV)" if self._is_hartree else "(model's unit)"))
        axes.tick_params(axis="x", length=0)

    def place_labels(self, axes: Axes) -> None:
        """Move the labels of each column apart."""
        dots = axes.figure.dpi
        for labels in self._labels:
            wanted = axes.transData.transform([label.xy for label in labels])[:, 1]
            heights = sizes_of(labels)[:, 1] + 2 * dots / 72
            centres = spread(wanted, heights, *axes.bbox.intervaly)
            for label, shift in zip(labels, centres - wanted, strict=True):
                label.xyann = 72 * _LABEL_GAP, 72 * shift / dots

    def _text(self, level: Sequence[SpectrumState]) -> str:
        state = level[0]
        energy = self._factor * state.excitation_energy
        parts = [f"{energy * (energy > _ROUNDING * self._span):z{self._digits}}"]
        if state.excitation_energy_std > 0:
            parts[0] += f"±{self._factor * state.excitation_energy_std:{self._digits}}"
        if float(bias := f"{self._factor * (state.excitation_energy_bias or 0):{self._digits}}"):
            parts.append(f"(bias {bias})")
        if len(level) > 1:
            parts.append(f"×{len(level)}")
        return f"{' '.join(parts)}\n{typeset_character(level)}".strip()

    def _draw_level(self, axes: Axes, state: SpectrumState, left: float, right: float) -> None:
        energy = self._factor * state.excitation_energy
        axes.hlines(
            energy, left, right, _spin_colour(state.multiplicity), ls=_line_style(state), lw=2.2
        )
        if state.excitation_energy_bias:
            bias = self._factor * state.excitation_energy_bias
            axes.fill_between([left, right], energy - bias, energy + bias, **_BIAS_STYLE)
        if state.excitation_energy_std > 0:
            std = self._factor * state.excitation_energy_std
            axes.errorbar((left + right) / 2, energy, std, color="black", capsize=3, lw=1)

    def _draw_legend(self, axes: Axes, spins: Sequence[int | None]) -> None:
        handles: list[Artist] = [
            Line2D([], [], color=_spin_colour(s), lw=2.2, label=spin_name(s)) for s in spins
        ]
        for style, label in ("dotted", "not converged"), ("dashed", "unchecked"):
            if style in map(_line_style, self._states):
                handles.append(Line2D([], [], color="0.4", lw=2.2, ls=style, label=label))
        if any(state.excitation_energy_bias for state in self._states):
            handles.append(Patch(label="bias", **_BIAS_STYLE))
        axes.legend(
            handles=handles, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False,
            ncols=min(len(handles), int(self.size[0] / 1.3)) or 1, fontsize=9, handlelength=2,
            columnspacing=1.2,
        )  # fmt: skip


def _width(text: str) -> float:
    """The width of a label in inches, before there is a figure to draw it on."""
    font = FontProperties(size=LABEL_POINTS)
    extents = (text_to_path.get_text_width_height_descent(t, font, False) for t in text.split("\n"))
    return float(max(width for width, _, _ in extents)) / 72


def _spin_colour(multiplicity: int | None) -> str:
    """Multiplicities of one molecule differ by 2. An unknown one is grey, the last colour."""
    return COLOURS[(multiplicity - 1) // 2 % len(COLOURS)] if multiplicity else COLOURS[-1]


def _line_style(state: SpectrumState) -> str:
    return verdict(state, "solid", "dashed", "dotted")


class _Line(NamedTuple):
    """An absorption line, in eV, with the strengths of a degenerate level summed."""

    energy: float
    energy_std: float
    strength: float
    strength_std: float
    states: Sequence[SpectrumState]


class _Absorption:
    """Sticks under Gaussians. It places its labels once the figure is laid out."""

    size = 5.6, 4.6

    def __init__(
        self, states: Sequence[SpectrumState], unit: str, width: float, is_molar: bool
    ) -> None:
        self._unit, self._width, self._is_molar = unit, width, is_molar
        # A line of strength 1 peaks at this height. The area is that of a Gaussian of height 1.
        area = np.sqrt(np.pi / np.log(16)) * width * 1e7 / EV_TIMES_NM
        self._scale = 1 / (_STRENGTH_PER_AREA * area) if is_molar else 1.0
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
        margin = 4 * width + 0.05 * np.ptp(energies)  # a Gaussian has vanished by then
        floor = 0.0
        if unit == "nm":  # a longer tail would fill the axis
            floor = max(0.6 * min(energies), min(energies) - 2 * width)
        ends = max(min(energies) - margin, floor), max(energies) + margin
        # Points around each line resolve it, however narrow it is.
        around = np.add.outer(energies, width * np.linspace(-2, 2, 801)).clip(*ends)
        self._grid = np.union1d(np.linspace(*ends, 500), around if self._bright else [])
        self._curve = np.zeros_like(self._grid)
        for line in self._bright:
            self._curve += line.strength * 0.5 ** (2 * (self._grid - line.energy) / width) ** 2
        self._curve *= self._scale
        self._labels: list[Annotation] = []

    def draw(self, axes: Axes) -> None:
        """Draw the curve and the sticks, with each label on its own peak."""
        x = self._on_axis(self._grid)
        axes.fill_between(x, self._curve, color=COLOURS[0], alpha=0.15, lw=0)
        axes.plot(x, self._curve, color=COLOURS[0], lw=1.5)
        top = self._curve.max()
        for line in sorted(self._bright, key=lambda line: -line.strength) + self._dark:
            position = float(self._on_axis(line.energy))
            peak, peak_std = self._scale * line.strength, self._scale * line.strength_std
            if line.strength <= _MIN_BRIGHT_STRENGTH:
                axes.plot(position, 0, "o", color="0.3", mfc="white", ms=5, clip_on=False, zorder=3)
            else:
                axes.vlines(position, 0, peak, "black", lw=1.2)
                if peak < 0.01 * self._curve.max():  # too short a stick to see
                    axes.scatter(position, 0, 12, "black", marker="|", clip_on=False, zorder=3)
                if line.energy_std or line.strength_std:
                    std = abs(float(self._on_axis(line.energy + line.energy_std)) - position)
                    axes.errorbar(position, peak, peak_std, std, "none", ecolor="k", capsize=3)
            height = peak + peak_std
            top = max(top, height)
            self._labels.append(leader_label(axes, self._text(line), (position, height), "center"))
        if not self._bright:
            message = "No allowed transition among these states"
            axes.text(0.5, 0.5, message, ha="center", color="0.4", transform=axes.transAxes)
        axes.set_ylim(0, 1.28 * top if self._bright else 1)  # with room for three lines of text
        axes.set_xlim(x.min(), x.max() if np.ptp(x) else None)
        axes.set_xlabel("Excitation energy (eV)" if self._unit == "eV" else "Wavelength (nm)")
        of_sticks: Axes | SecondaryAxis = axes
        if self._is_molar:
            axes.set_ylabel(r"Molar absorptivity ε (L mol$^{-1}$ cm$^{-1}$)")
            both_ways = partial(np.multiply, 1 / self._scale), partial(np.multiply, self._scale)
            of_sticks = axes.secondary_yaxis("right", both_ways)
        of_sticks.set_ylabel("Oscillator strength")
        circles = "; circles mark forbidden ones" if self._dark else ""
        axes.set_title(f"Absorption, with lines {self._width:g} eV wide{circles}", fontsize=9)

    def place_labels(self, axes: Axes, gap: float = 7) -> None:
        """Set the labels side by side, ``gap`` points apart and above the curve.

        If not all fit, the weakest lines lose theirs.
        """
        pixels = axes.figure.dpi / 72
        sizes = sizes_of(self._labels) + gap * pixels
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
            label.xyann = (centre - peak[0]) / pixels, (beneath - peak[1]) / pixels + gap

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
    for level in grouped(known, SAME_LEVEL):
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
