"""`list_orbitals`: the table from which a user picks ``active_orbitals``."""

from dataclasses import replace

import numpy as np

from qiskit_excited.chemistry.assignment.orbital_shapes import OrbitalShapes, orbital_names
from qiskit_excited.core.checks import check_count
from qiskit_excited.core.options import takes
from qiskit_excited.core.orbitals import OrbitalInfo
from qiskit_excited.io.geometry import Geometry
from qiskit_excited.io.source import Source
from qiskit_excited.molecules.basis import molecule_of
from qiskit_excited.molecules.canonical import Orbitals
from qiskit_excited.molecules.load import load_reference
from qiskit_excited.molecules.options import MoleculeOptions, SCFOptions
from qiskit_excited.molecules.pyscf_objects import PySCFObject
from qiskit_excited.reports.notation import report_title
from qiskit_excited.reports.table import Column, Table, number


@takes(SCFOptions)
def list_orbitals(source: Source | PySCFObject, *, empty: int = 20, **options: object) -> str:
    """The orbitals among which ``active_orbitals`` picks, as a table to print.

    Only the SCF is run, so the basis may be of any size.

    Args:
        source: Anything that ``load_problem`` takes.
        empty: How many of the empty orbitals to list.
        options: Those above.

    Returns:
        A row for each orbital, with its index, irrep, occupation, energy, kind and main atoms.

    Raises:
        InputError: The source or an option cannot be used.
        SCFError: Hartree-Fock did not converge.

    Example:
        >>> list_orbitals("H 0 0 0; H 0 0 0.735").splitlines()[6].split()[:5]
        ['1', '1b1u', 'B1u', '0', '0.6763']
    """
    empty, given = check_count("empty", empty, least=0), SCFOptions.of(options).given()
    reference, _ = load_reference(source, MoleculeOptions(**given, is_for_listing=True))
    info, every = reference.info, reference.with_true_energies(reference.orbitals)
    shown = min(len(every), int(np.flatnonzero(every.occupations)[-1]) + 1 + empty)
    notes = [f"{len(every) - shown} more empty orbitals are not listed."] * (shown < len(every))
    title = report_title("orbitals", info.point_group, {"input": info.source})
    indices = Column("Index", "", [str(index) for index in range(shown)])
    return Table(title, [indices], _columns(info, every.take(slice(shown))), notes).text()


def _columns(info: OrbitalInfo, orbitals: Orbitals) -> list[Column]:
    irreps = tuple(orbitals.irreps.tolist())
    columns = [
        Column("Irrep", "", [info.irrep_names.get(n, "-") for n in irreps], is_text=True),
        Column("Occ.", "", [str(n) for n in orbitals.occupations]),
        Column("Energy", "(Ha)", [number(energy, ".4f") for energy in orbitals.energies]),
    ]
    if (spec := info.molecule) is None:
        return columns
    listed = replace(info, irreps=irreps, ranks=tuple(orbitals.ranks().tolist()))
    geometry, vectors = Geometry(spec.symbols, spec.bohr, "bohr"), np.eye(len(irreps))
    shapes = OrbitalShapes(molecule_of(spec), geometry, orbitals.coefficients)
    kinds = [shapes.kind(v, n) or "-" for v, n in zip(vectors, orbitals.occupations, strict=True)]
    atoms = [
        ", ".join(f"{atom} {share:.0%}" for atom, share in shapes.main_atoms(v, most=3))
        for v in vectors
    ]
    return [
        Column("Name", "", orbital_names(listed), is_text=True),
        *columns,
        Column("Kind", "", kinds, is_text=True),
        Column("Main atoms", "", atoms, is_text=True),
    ]
