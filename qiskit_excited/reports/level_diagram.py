"""A spectrum's levels, in a column for each term."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any, Literal

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.text import Annotation
from matplotlib.textpath import text_to_path

from qiskit_excited.core.units import EV_PER_HARTREE
from qiskit_excited.reports.figures import (
    COLOURS,
    DEGENERATE_EV,
    LABEL_POINTS,
    grouped,
    leader_label,
    typeset_character,
    typeset_state,
)
from qiskit_excited.reports.label_layout import sizes_of, spread
from qiskit_excited.reports.notation import spin_name
from qiskit_excited.results.spectrum_state import SpectrumState

# In inches: a level, the gaps before and after its label, and the axis with its numbers.
_LEVEL_WIDTH, _LABEL_GAP, _COLUMN_GAP, _AXIS_WIDTH = 0.4, 0.08, 0.1, 0.9
# In inches: the least size of the panel, the height that a label needs, and that of the titles.
_MIN_WIDTH, _MIN_HEIGHT, _LABEL_HEIGHT, _TITLES_HEIGHT = 3.6, 4.6, 0.36, 1.3
_MIN_RANGE_EV = 0.1  # gives the axis a height when all states are degenerate
_MIN_MODEL_RANGE = 0.001  # the same for a model, as a fraction of its lowest energy
# These are fractions of the energy range.
_ROUNDING = 1e-4  # a smaller excitation energy is what the optimiser leaves of a zero
_MIN_LEVEL_GAP = 0.012  # closer levels would touch, so they are drawn side by side
_LineStyle = Literal["solid", "dotted", "dashed"]
_MARKED_STYLES: dict[_LineStyle, str] = {"dotted": "not converged", "dashed": "unchecked"}
_BIAS_STYLE: dict[str, Any] = {"color": "0.5", "alpha": 0.35, "linewidth": 0}

# States that share one label.
_Level = list[SpectrumState]


class LevelDiagram:
    """Knows its size before it is drawn, and places its labels once the figure is laid out."""

    def __init__(self, states: Sequence[SpectrumState], *, is_hartree: bool) -> None:
        self._states, self._is_hartree = states, is_hartree
        self._factor, self._digits = (EV_PER_HARTREE, ".2f") if is_hartree else (1.0, ".3g")
        least = _MIN_RANGE_EV if is_hartree else _MIN_MODEL_RANGE * abs(states[0].energy)
        self._span = max(self._factor * states[-1].excitation_energy, least) or 1.0
        degenerate = DEGENERATE_EV / EV_PER_HARTREE if is_hartree else _ROUNDING * self._span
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

    @property
    def size(self) -> tuple[float, float]:
        """The width and height, in inches, at which every label has room."""
        width = _AXIS_WIDTH + self._column_width * len(self._columns)
        height = _TITLES_HEIGHT + _LABEL_HEIGHT * max(map(len, self._columns))
        return max(width, _MIN_WIDTH), max(height, _MIN_HEIGHT)

    def draw(self, axes: Axes) -> None:
        """Draw the levels, with each label beside its own."""
        half = _LEVEL_WIDTH / 2 / self._column_width
        for x, column in enumerate(self._columns):
            # A model has no term that tells a level's degeneracy, so each state keeps its line.
            drawn = [s for level in column for s in (level[:1] if self._is_hartree else level)]
            for close in grouped(drawn, self._min_gap):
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

    @property
    def _min_gap(self) -> float:
        return _MIN_LEVEL_GAP * self._span / self._factor

    def _text(self, level: _Level) -> str:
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
            energy, left, right, _spin_colour(state.multiplicity), _line_style(state), lw=2.2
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
        for style, label in _MARKED_STYLES.items():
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


def _line_style(state: SpectrumState) -> _LineStyle:
    return "dotted" if not state.converged else "solid" if state.checked else "dashed"
