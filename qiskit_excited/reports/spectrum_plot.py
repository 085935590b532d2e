"""A spectrum's level diagram and absorption curve."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from qiskit_excited.core.checks import check_choice, check_positive
from qiskit_excited.core.errors import InputError
from qiskit_excited.reports.absorption import Absorption
from qiskit_excited.reports.figures import new_figure, open_frame
from qiskit_excited.reports.files import PathLike
from qiskit_excited.reports.level_diagram import LevelDiagram
from qiskit_excited.results.spectrum_state import SpectrumState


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
    panels: list[LevelDiagram | Absorption]
    panels = [LevelDiagram(states, is_hartree=energy_unit == "hartree")]
    if any(state.oscillator_strength is not None for state in states):
        panels.append(Absorption(states, unit, width))
    widths, heights = zip(*(panel.size for panel in panels), strict=True)
    with new_figure(path, (sum(widths), max(heights)), title) as figure:
        all_axes = figure.subplots(1, len(panels), width_ratios=widths, squeeze=False)[0]
        for panel, axes in zip(panels, all_axes, strict=True):
            panel.draw(open_frame(axes))
        figure.draw_without_rendering()  # settles the layout, on which the labels' room depends
        for panel, axes in zip(panels, all_axes, strict=True):
            panel.place_labels(axes)
    return figure
