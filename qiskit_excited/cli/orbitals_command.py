"""``qiskit-excited orbitals``."""

import sys
from dataclasses import dataclass

from qiskit_excited.cli.command import Request, command
from qiskit_excited.cli.terminal import Status, print_result, progress_bar
from qiskit_excited.core.options import NATURAL, option


@dataclass(frozen=True, kw_only=True)
class OrbitalsRequest(Request):
    """The flags of ``orbitals``."""

    empty: int | None = option(
        None,
        "How many empty orbitals to list.",
        NATURAL,
        group="Orbitals",
        by_default="20, or all with --verbose",
    )


@command(
    "orbitals",
    OrbitalsRequest,
    "The orbitals that can be made active.",
    shared=("Molecule", "basis", "verbose"),
)
def orbitals_command(request: OrbitalsRequest) -> Status:
    """List the orbitals of the molecule in FILE, with the indices that --active-orbitals takes."""
    with progress_bar() as progress:
        from qiskit_excited.workflows.orbital_list import list_orbitals

        progress("Hartree-Fock")
        options = {"basis": "auto", **request.molecule.given()}
        if request.empty is not None or request.verbose:
            options["empty"] = sys.maxsize if request.empty is None else request.empty
        table = list_orbitals(request.file, **options)
    print_result(table)
    return Status.DONE
