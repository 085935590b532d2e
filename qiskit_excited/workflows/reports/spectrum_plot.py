"""A spectrum's level diagram and absorption curve."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from qiskit_excited.core.checks import check_choice, check_positive
from qiskit_excited.core.errors import InputError
from qiskit_excited.workflows.reports.figures import COLOURS, new_figure, open_frame, typeset_term
from qiskit_excited.workflows.reports.files import PathLike
from qiskit_excited.workflows.reports.notation import EV_PER_HARTREE, EV_TIMES_NM, spin_name
from qiskit_excited.workflows.spectrum_state import SpectrumState

# The level diagram. Widths are fractions of a column, and gaps are fractions of the energy range.
_LEVEL_HALF_WIDTH = 0.36  # leaves room between neighbouring columns
_MIN_RANGE_EV = 0.1  # gives the axis a height when all states are degenerate
_MIN_MODEL_RANGE = 0.001  # the same for a model, as a fraction of its lowest energy
_ROUNDING = 1e-4  # a smaller excitation energy is what the optimiser leaves of a zero
_MIN_LEVEL_GAP = 0.012  # closer levels would touch, so they are drawn side by side
_MIN_NUMBER_GAP = 0.05  # closer levels have no room for a number each, so they share a range
_LineStyle = Literal["solid", "dotted", "dashed"]
_MARKED_STYLES: dict[_LineStyle, str] = {"dotted": "not converged", "dashed": "unchecked"}

# The absorption spectrum.
_DEGENERATE_EV = 0.005  # half the last digit of the level diagram's numbers
_MIN_BRIGHT_STRENGTH = 1e-6  # far below the table's last digit, so weaker lines count as forbidden
_MAX_WAVELENGTH_NM = 5000.0  # keeps the axis finite as an excitation energy goes to zero
_MARGIN_IN_WIDTHS = 4  # a Gaussian has vanished this many full widths from its centre
_MIN_ENERGY_FRACTION = 0.6  # of the lowest line; a longer tail would fill a wavelength axis
_MIN_LABELLED_HEIGHT = 0.02  # of the highest peak; lower lines are too small to see
_LABEL_SIZE = 0.09, 0.08  # about the width and height of a term symbol, as fractions of the axes


class _Line(NamedTuple):
    """An absorption line, in eV, with the strengths of a degenerate level summed."""

    energy: float
    energy_std: float
    strength: float
    strength_std: float
    label: str


def plot_spectrum(
    states: Sequence[SpectrumState],
    title: str,
    path: PathLike | None,
    unit: str,
    width: float,
    energy_unit: str,
) -> Figure:
    """Draw the figure of `Spectrum.plot`, which describes the path, the unit and the width."""
    unit = {"ev": "eV", "nm": "nm"}.get(str(unit).lower(), unit)
    check_choice("unit", unit, ("eV", "nm"))
    width = check_positive("width", width)
    if energy_unit != "hartree" and unit == "nm":
        raise InputError("unit='nm' needs energies in hartree, and a model has its own unit")
    has_lines = any(state.oscillator_strength is not None for state in states)
    num_terms = len({(state.multiplicity, state.irrep) for state in states})
    panel_widths = [max(4.6, 1 + 0.7 * num_terms), 5.6][: 1 + has_lines]
    with new_figure(path, (sum(panel_widths), 4.6), title) as figure:
        panels = figure.subplots(1, len(panel_widths), width_ratios=panel_widths, squeeze=False)[0]
        _draw_levels(open_frame(panels[0]), states, is_hartree=energy_unit == "hartree")
        if has_lines:
            _draw_absorption(open_frame(panels[1]), _lines(states), unit, width)
    return figure


def _draw_levels(axes: Axes, states: Sequence[SpectrumState], *, is_hartree: bool) -> None:
    terms = sorted(
        {(state.multiplicity, state.irrep) for state in states},
        key=lambda term: (term[0] or np.inf, term[1] or ""),
    )
    spins = list(dict.fromkeys(spin for spin, _ in terms))
    colours = {spin: _spin_colour(spin) for spin in spins}
    factor, digits = (EV_PER_HARTREE, ".2f") if is_hartree else (1.0, ".3g")
    least = _MIN_RANGE_EV if is_hartree else _MIN_MODEL_RANGE * abs(states[0].energy)
    span = max(factor * states[-1].excitation_energy, least) or 1.0
    for column, term in enumerate(terms):
        in_column = [state for state in states if (state.multiplicity, state.irrep) == term]
        for level in _grouped(in_column, _MIN_LEVEL_GAP * span / factor):
            edges = column + np.linspace(-_LEVEL_HALF_WIDTH, _LEVEL_HALF_WIDTH, len(level) + 1)
            for state, left, right in zip(level, edges, edges[1:], strict=False):
                _draw_level(axes, state, factor, left + 0.02, right - 0.02, colours[term[0]])
        for level in _grouped(in_column, _MIN_NUMBER_GAP * span / factor):
            ends = [factor * s.excitation_energy for s in (level[0], level[-1])]
            text = "–".join(
                dict.fromkeys(f"{end * (end > _ROUNDING * span):{digits}}" for end in ends)
            )
            if len(level) == 1 and (std := factor * level[0].excitation_energy_std) > 0:
                text += f"±{std:{digits}}"
            axes.annotate(
                text, (column, ends[1]), (0, 3), textcoords="offset points", ha="center",
                fontsize=8, color="0.25",
            )  # fmt: skip
    handles = [Line2D([], [], color=colours[spin], lw=2.2, label=spin_name(spin)) for spin in spins]
    has_terms = is_hartree or spins != [None]
    handles = handles if has_terms else []
    for style, label in _MARKED_STYLES.items():
        if style in map(_line_style, states):
            handles.append(Line2D([], [], color="0.4", lw=2.2, ls=style, label=label))
    axes.legend(
        handles=handles, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False,
        ncols=min(len(handles), 4) or 1, fontsize=9, handlelength=2, columnspacing=1.2,
    )  # fmt: skip
    names = [typeset_term(*term).replace(" ", "\n") if has_terms else "" for term in terms]
    axes.set_xticks(range(len(terms)), names, fontsize=11)
    margin = max(0.6, 2 - len(terms) / 2)
    axes.set(xlim=(-margin, len(terms) - 1 + margin), ylim=(-0.04 * span, 1.08 * span))
    axes.set_ylabel("Excitation energy (eV)" if is_hartree else "Excitation energy (model's unit)")
    axes.tick_params(axis="x", length=0)


def _spin_colour(multiplicity: int | None) -> str:
    """Multiplicities of one molecule differ by 2. An unknown one is grey, the last colour."""
    return COLOURS[(multiplicity - 1) // 2 % len(COLOURS)] if multiplicity else COLOURS[-1]


def _line_style(state: SpectrumState) -> _LineStyle:
    return "dotted" if not state.converged else "solid" if state.checked else "dashed"


def _draw_level(
    axes: Axes, state: SpectrumState, factor: float, left: float, right: float, colour: str
) -> None:
    energy = factor * state.excitation_energy
    axes.hlines(energy, left, right, colour, _line_style(state), lw=2.2)
    if state.excitation_energy_std > 0:
        std = factor * state.excitation_energy_std
        axes.errorbar(left + 0.1 * (right - left), energy, std, color="black", capsize=3, lw=1)


def _draw_absorption(axes: Axes, lines: list[_Line], unit: str, width: float) -> None:
    def to_axis_unit(energy: np.ndarray | float) -> np.ndarray:
        if unit == "eV":
            return np.asarray(energy)
        return EV_TIMES_NM / np.maximum(energy, EV_TIMES_NM / _MAX_WAVELENGTH_NM)

    bright = [line for line in lines if line.strength > _MIN_BRIGHT_STRENGTH]
    energies = [line.energy for line in bright or lines]
    margin = _MARGIN_IN_WIDTHS * width + 0.05 * np.ptp(energies)
    floor = 0 if unit == "eV" else _MIN_ENERGY_FRACTION * min(energies)
    lowest = max(min(energies) - margin, floor)
    grid = np.linspace(lowest, max(energies) + margin, 2000)
    curve = np.zeros_like(grid)
    for line in bright:
        curve += line.strength * 0.5 ** (2 * (grid - line.energy) / width) ** 2
    axes.fill_between(to_axis_unit(grid), curve, color=COLOURS[0], alpha=0.15, lw=0)
    axes.plot(to_axis_unit(grid), curve, color=COLOURS[0], lw=1.5)
    top = max(curve.max(), *(line.strength + line.strength_std for line in lines))
    labelled: list[tuple[float, float]] = []
    for line in sorted(bright, key=lambda line: -line.strength):
        x = float(to_axis_unit(line.energy))
        axes.vlines(x, 0, line.strength, "black", lw=1.2)
        if line.energy_std or line.strength_std:
            x_std = abs(float(to_axis_unit(line.energy + line.energy_std)) - x)
            axes.errorbar(x, line.strength, line.strength_std, x_std, "none", ecolor="k", capsize=3)
        height = max(np.interp(line.energy, grid, curve), line.strength + line.strength_std)
        position = x / np.ptp(to_axis_unit(grid)), height / top
        has_room = all(
            (np.abs(np.subtract(position, other)) > _LABEL_SIZE).any() for other in labelled
        )
        if has_room and line.strength > _MIN_LABELLED_HEIGHT * top:
            labelled.append(position)
            axes.annotate(line.label, (x, height), (0, 5), textcoords="offset points", ha="center")
    if not bright:
        message = "No allowed transition among these states"
        axes.text(0.5, 0.5, message, ha="center", color="0.4", transform=axes.transAxes)
    axes.set_ylim(0, 1.12 * top if bright else 1)
    axes.margins(x=0)
    axes.set_xlabel("Excitation energy (eV)" if unit == "eV" else "Wavelength (nm)")
    axes.set_ylabel("Oscillator strength")
    axes.set_title(f"Absorption, with lines {width:g} eV wide", fontsize=9)


def _lines(states: Sequence[SpectrumState]) -> list[_Line]:
    known = [state for state in states if state.oscillator_strength is not None]
    lines = []
    for level in _grouped(known, _DEGENERATE_EV / EV_PER_HARTREE):
        strengths = np.array([state.oscillator_strength for state in level])
        terms = [
            (s.multiplicity, s.irrep)
            for s, f in zip(level, strengths, strict=True)
            if f > _MIN_BRIGHT_STRENGTH
        ]
        lines.append(
            _Line(
                EV_PER_HARTREE * level[0].excitation_energy,
                EV_PER_HARTREE * level[0].excitation_energy_std,
                float(strengths.sum()),
                float(np.linalg.norm([state.oscillator_strength_std or 0 for state in level])),
                ", ".join(sorted({typeset_term(*term) for term in terms})),
            )
        )
    return lines


def _grouped(states: Sequence[SpectrumState], gap: float) -> list[list[SpectrumState]]:
    """Split the states wherever two neighbours are more than ``gap`` apart."""
    groups: list[list[SpectrumState]] = []
    for state in states:
        if not groups or state.energy - groups[-1][-1].energy > gap:
            groups.append([])
        groups[-1].append(state)
    return groups
