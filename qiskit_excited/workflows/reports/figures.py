"""What all plots share: creating and saving a figure, colours and term symbols."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qiskit_excited.workflows.reports.files import PathLike, plot_format, write_atomically
from qiskit_excited.workflows.reports.notation import term_symbol
from qiskit_excited.workflows.reports.table import printable

# Okabe and Ito's colours, which colour-blind readers can tell apart, and two more.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#5D3A9B", "#555555")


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
        figure.savefig(picture, format=file_format, dpi=160)
        write_atomically(path, picture.getvalue())
    elif "inline" in plt.get_backend():
        plt.close(figure)  # a notebook shows the returned figure, and would show it twice


def open_frame(axes: Axes) -> Axes:
    """Hide the top and right borders of the axes, and return the axes."""
    axes.spines[["top", "right"]].set_visible(False)
    return axes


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
