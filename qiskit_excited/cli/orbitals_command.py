"""``qiskit-excited orbitals``."""

import sys
from typing import Any

import click

from qiskit_excited.cli.flags import GroupedCommand, molecule_flags
from qiskit_excited.cli.libraries import load_libraries
from qiskit_excited.cli.terminal import Status, print_result, progress_bar


@click.command("orbitals", cls=GroupedCommand, short_help="The orbitals that can be made active.")
@molecule_flags
@click.option(
    "--empty",
    type=click.IntRange(min=0),
    metavar="N",
    help="How many empty orbitals to list. Default: 20, or all with --verbose.",
)
def orbitals_command(file: str, verbose: bool, **flags: Any) -> int:
    """List the orbitals of the molecule in FILE, with the indices that --active-orbitals takes."""
    with progress_bar() as progress:
        load_libraries()
        from qiskit_excited.workflows.orbital_list import list_orbitals

        progress("Hartree-Fock")
        defaults: dict[str, Any] = {"basis": "auto"} | ({"empty": sys.maxsize} if verbose else {})
        given = {name: value for name, value in flags.items() if value is not None}
        table = list_orbitals(file, **defaults | given)
    print_result(table)
    return Status.DONE
