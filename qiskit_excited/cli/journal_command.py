"""``qiskit-excited journal``."""

from collections.abc import Callable
from itertools import combinations

import click

from qiskit_excited.cli.command import STANDARD_OUTPUT
from qiskit_excited.cli.terminal import Status, print_result
from qiskit_excited.core.errors import InputError
from qiskit_excited.reports.files import check_writable, is_same_file


@click.command("journal", short_help="Show or export what a device run has recorded.")
@click.argument("path")
@click.option(
    "--json",
    metavar="PATH",
    help="Write the jobs with their circuits (OpenQASM 3) and counts; - is standard output. "
    "Default: none.",
)
@click.option("--qpy", metavar="PATH", help="Write the circuits of all jobs as QPY. Default: none.")
@click.option(
    "--spectrum", metavar="PATH", help="Write the spectrum, as solve --json does. Default: none."
)
@click.option("--verbose", is_flag=True, help="Print all tables of the spectrum. Default: one.")
def journal_command(
    path: str, json: str | None, qpy: str | None, spectrum: str | None, verbose: bool
) -> int:
    """Show the jobs and the spectrum in the journal PATH.

    This needs no account and no network, runs no solver, and leaves the journal as it is.
    """
    from qiskit_excited.workflows.journal import Journal

    journal = Journal.open(path)
    savers: list[tuple[str, Callable[[str], None]]] = []
    if STANDARD_OUTPUT in (qpy, spectrum):
        raise InputError("--qpy and --spectrum need a file name")
    if json not in (None, STANDARD_OUTPUT):
        savers.append((str(json), journal.save))
    if qpy is not None:
        if journal.format_version == 1:
            raise InputError(f"{path} holds no circuits, since it has format 1")
        savers.append((qpy, journal.save_qpy))
    if spectrum is not None:
        if journal.spectrum is None:
            raise InputError(f"{path} holds no finished spectrum")
        savers.append((spectrum, journal.spectrum.save))
    for first, second in combinations([*(name for name, _ in savers), path], 2):
        check_writable(first)
        if is_same_file(first, second):
            raise InputError(f"{first} and {second} are the same file")
    for name, save in savers:
        save(name)
    print_result(journal.to_json() if json == STANDARD_OUTPUT else journal.report(verbose=verbose))
    return Status.DONE
