"""``qiskit-excited orbitals``."""

from typing import Any

import click

from qiskit_excited.cli.flags import molecule_flags
from qiskit_excited.cli.libraries import load_libraries
from qiskit_excited.cli.terminal import Status, print_result, progress_bar


@click.command("orbitals", short_help="The orbitals that --active-orbitals can name.")
@molecule_flags
@click.option(
    "--empty",
    type=click.IntRange(min=0),
    metavar="N",
    help="How many empty orbitals to list; 20 by default.",
)
def orbitals_command(file: str, **flags: Any) -> int:
    """List the orbitals of the molecule in FILE, with the indices that --active-orbitals takes."""
    with progress_bar() as progress:
        load_libraries()
        from qiskit_excited.workflows.orbital_list import list_orbitals

        progress("Hartree-Fock")
        table = list_orbitals(file, **{name: v for name, v in flags.items() if v is not None})
    print_result(table)
    return Status.DONE
