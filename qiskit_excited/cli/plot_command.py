"""``qiskit-excited plot``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import click

from qiskit_excited.cli.terminal import Status
from qiskit_excited.core.errors import InputError
from qiskit_excited.reports import files

if TYPE_CHECKING:
    from qiskit_excited import OptimizedGeometry, Scan, Spectrum


@click.command("plot", short_help="Draw a saved spectrum, scan or geometry search.")
@click.argument("file")
@click.argument("picture")
@click.option("--unit", metavar="NAME", help="The absorption spectrum's: eV or nm. Default: eV.")
@click.option(
    "--width",
    type=float,
    metavar="X",
    help="Each line's full width at half maximum, in eV. Default: 0.3.",
)
@click.option(
    "--absorptivity",
    is_flag=True,
    default=None,
    help="Draw the molar absorptivity, in L/(mol cm). Default: the oscillator strength.",
)
def plot_command(file: str, picture: str, **flags: Any) -> Status:
    """Draw the JSON in FILE, as --plot does, in the .png, .svg or .pdf file PICTURE.

    FILE is what --json wrote in solve, scan or optimize. Nothing is solved again.
    """
    files.check_not_input(picture, file)
    files.plot_format(picture)
    files.check_replaceable(picture, files.Kind.PLOT)
    result = files.read_document(file, "spectrum, scan or geometry search", _result)
    given = {name: value for name, value in flags.items() if value is not None}
    if given and result._KIND != "spectrum":
        raise InputError(f"--{next(iter(given))} is for a spectrum, and {file} is a {result._KIND}")
    result.plot(picture, **given)
    return Status.DONE


def _result(document: Mapping[str, object]) -> Spectrum | Scan | OptimizedGeometry:
    from qiskit_excited import OptimizedGeometry, Scan, Spectrum

    if "steps" in document:
        return OptimizedGeometry.from_document(document)
    return (Scan if "points" in document else Spectrum).from_document(document)
