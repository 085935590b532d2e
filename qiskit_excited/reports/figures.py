"""What all plots share: creating and saving a figure, colours, labels and their layout."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from io import BytesIO
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Annotation, Text

from qiskit_excited.reports.files import PathLike, plot_format, write_atomically
from qiskit_excited.reports.notation import term_symbol
from qiskit_excited.reports.table import printable

if TYPE_CHECKING:
    from qiskit_excited.results.states import SpectrumState

# Okabe and Ito's colours, which colour-blind readers can tell apart, and two more.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#5D3A9B", "#555555")
MARKERS = "os^Dv<>Ph"
LABEL_POINTS = 8.5

_TRUE_TERM = re.compile(r"(\d+)([A-ZΣΠΔΦΓ])(\d*[gu]?)([-+°'\"]?)")
_SUPERSCRIPTS = str.maketrans({"°": r"\mathrm{o}", "'": r"\prime", '"': r"\prime\prime"})
_CHARACTER_SIGNS = {" -> ": "→", "pi": "π", "sigma": "σ", "Rydberg": "Ryd"}


@contextmanager
def new_figure(path: PathLike | None, size: tuple[float, float], title: str) -> Iterator[Figure]:
    """A figure to draw on. With a path it is then saved, and needs neither pyplot nor a display."""
    if path is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=size, layout="constrained")
    else:
        file_format = plot_format(path)
        figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(escaped(title), wrap=True)
    yield figure
    if path is not None:
        picture = BytesIO()
        with rc_context({"pdf.fonttype": 42}):  # journals refuse the default, Type 3
            figure.savefig(picture, format=file_format, dpi=300)
        write_atomically(path, picture.getvalue())
    elif "inline" in plt.get_backend():
        plt.close(figure)  # a notebook shows the returned figure, and would show it twice


def open_frame(axes: Axes) -> Axes:
    """Hide the top and right borders of the axes, and return the axes."""
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def leader_label(axes: Axes, text: str, point: tuple[float, float], align: str) -> Annotation:
    """A label to the right of a point, or centred above it, with a thin line back to it."""
    is_beside = align == "left"
    line = {"arrowstyle": "-", "color": "0.6", "lw": 0.5, "shrinkA": 1, "shrinkB": 2}
    line |= {"relpos": (0, 0.5) if is_beside else (0.5, 0), "patchA": None}
    return axes.annotate(
        text, point, (0, 0), textcoords="offset points", arrowprops=line, annotation_clip=False,
        ha=align, va="center" if is_beside else "bottom", fontsize=LABEL_POINTS, color="0.15",
        in_layout=False,
    )  # fmt: skip


def spread(wanted: np.ndarray, sizes: np.ndarray, low: float, high: float) -> np.ndarray:
    """The centres nearest to the wanted ones at which labels keep their order and do not overlap.

    They stay between ``low`` and ``high`` if there is room.

    >>> spread(np.array([5.0, 5.0, 0.0]), np.array([2.0, 2.0, 2.0]), 0, 10)
    array([4., 6., 1.])
    """
    from scipy.optimize import isotonic_regression

    order = np.argsort(wanted, kind="stable")
    packed = np.cumsum(sizes[order]) - sizes[order] / 2
    # No two overlap exactly if their shifts from the tightest packing never decrease.
    shifts = isotonic_regression(wanted[order] - packed).x
    centres = packed + np.maximum(np.minimum(shifts, high - sizes.sum()), low)
    return centres[np.argsort(order)]


def sizes_of(labels: Sequence[Text]) -> np.ndarray:
    """The width and the height of each label's text, in pixels."""
    # An annotation's own extent would include its line.
    return np.array([Text.get_window_extent(label).size for label in labels]).reshape(-1, 2)


def grouped(states: Sequence[SpectrumState], gap: float) -> list[list[SpectrumState]]:
    """Split the states wherever one lies more than ``gap`` above the first of its group."""
    groups: list[list[SpectrumState]] = []
    for state in states:
        if not groups or state.energy - groups[-1][0].energy > gap:
            groups.append([])
        groups[-1].append(state)
    return groups


def typeset_character(level: Sequence[SpectrumState]) -> str:
    """The label that all the states of a level share, in Greek letters; or else nothing."""
    labels = {state.character and state.character.label for state in level}
    text = (labels.pop() or "") if len(labels) == 1 else ""
    for word, sign in _CHARACTER_SIGNS.items():
        text = text.replace(word, sign)
    return escaped(text)


def typeset_state(state: SpectrumState) -> str:
    """A state's true term if it has one, and else its multiplicity and irrep."""
    if state.term:
        return typeset_true_term(state.term)
    return typeset_term(state.multiplicity, state.irrep)


def typeset_true_term(term: str) -> str:
    r"""A term of the full point group.

    >>> typeset_true_term("3Σg-")
    '$^{3}\\mathrm{Σ}_{\\mathrm{g}}^{-}$'
    """
    if not (match := _TRUE_TERM.fullmatch(term)):
        return escaped(term)
    spin, letter, index, sign = match.groups()
    below = rf"_{{\mathrm{{{index}}}}}" if index else ""
    above = "^{" + sign.translate(_SUPERSCRIPTS) + "}" if sign else ""
    return rf"$^{{{spin}}}\mathrm{{{letter}}}{below}{above}$"


def escaped(text: str) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return printable(text).replace("$", r"\$")


def typeset_term(multiplicity: int | None, irrep: str | None) -> str:
    r"""A term symbol with its superscript and subscript.

    >>> typeset_term(3, "B1u")
    '$^{3}\\mathrm{B}_{\\mathrm{1u}}$'
    """
    if multiplicity is None or not (irrep and irrep.isascii() and irrep[0].isalpha()):
        return escaped(term_symbol(multiplicity, irrep))
    start = rf"$^{{{multiplicity}}}\mathrm{{{irrep[0]}}}"
    if irrep[1:].isalnum():
        return rf"{start}_{{\mathrm{{{irrep[1:]}}}}}$"
    if irrep[1:] in ("", "'", "''", '"'):
        return start + irrep[1:].replace('"', "''") + "$"
    return escaped(term_symbol(multiplicity, irrep))
