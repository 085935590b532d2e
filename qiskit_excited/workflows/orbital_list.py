"""`list_orbitals`: the table from which a user picks ``active_orbitals``."""

from dataclasses import replace

import numpy as np
from qiskit_nature.units import DistanceUnit

from qiskit_excited.chemistry.assignment.orbital_names import orbital_names
from qiskit_excited.chemistry.assignment.orbital_shapes import OrbitalShapes
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.orbitals import OrbitalInfo
from qiskit_excited.io.geometry import Geometry, Unit
from qiskit_excited.io.source import Source
from qiskit_excited.io.stated import DEFAULT_BASIS, DEFAULT_CHARGE, DEFAULT_UNIT, Given, warn_of
from qiskit_excited.io.validation import whole_number
from qiskit_excited.molecules.basis import Basis
from qiskit_excited.molecules.imported.pyscf_objects import PySCFObject
from qiskit_excited.molecules.orbitals.canonical import Orbitals
from qiskit_excited.molecules.orbitals.rebuild import molecule_of
from qiskit_excited.molecules.selection.options import SpaceOptions
from qiskit_excited.molecules.sources import opened
from qiskit_excited.molecules.symmetry.options import SymmetryOptions
from qiskit_excited.reports.notation import report_title
from qiskit_excited.reports.table import Column, Table, number

# More atoms than this would not fit in a row.
_MAX_ATOMS = 3


def list_orbitals(
    source: Source | PySCFObject,
    *,
    basis: Basis = DEFAULT_BASIS,
    charge: int = DEFAULT_CHARGE,
    spin: int | None = None,
    unit: Unit | DistanceUnit = DEFAULT_UNIT,
    point_group: str | None = None,
    symmetry_tolerance: float | None = None,
    empty: int = 20,
) -> str:
    """The orbitals among which ``active_orbitals`` picks, as a table to print.

    Only the SCF is run, so the basis may be of any size.

    Args:
        source: Anything that ``load_problem`` takes.
        basis: As in ``load_problem``.
        charge: As in ``load_problem``.
        spin: As in ``load_problem``.
        unit: As in ``load_problem``.
        point_group: As in ``load_problem``.
        symmetry_tolerance: As in ``load_problem``.
        empty: How many of the empty orbitals to list.

    Returns:
        A row for each orbital, with its index, irrep, occupation, energy, kind and main atoms.

    Raises:
        InputError: The source or an option cannot be used.
        SCFError: Hartree-Fock did not converge.

    Example:
        >>> list_orbitals("H 0 0 0; H 0 0 0.735").splitlines()[6].split()[:5]
        ['1', '1b1u', 'B1u', '0', '0.6763']
    """
    if whole_number(empty, "empty") < 0:
        raise InputError(f"empty must be at least 0, not {empty}")
    wanted = SymmetryOptions.of(point_group, symmetry_tolerance)
    found = opened(source, basis, Given.of(charge, spin, unit), SpaceOptions(), wanted)
    warn_of(found.notes, found.file)
    info, every = found.source.all_orbitals()
    total = len(every.energies)
    shown = min(total, int(np.flatnonzero(every.occupations)[-1]) + 1 + int(empty))
    notes = [f"{total - shown} more empty orbitals are not listed."] * (shown < total)
    title = report_title(
        "orbitals", info.point_group, {"input": {**info.source, "file": found.file}}
    )
    indices = Column("Index", "", [str(index) for index in range(shown)])
    return Table(title, [indices], _columns(info, every.take(np.arange(shown))), notes).text()


def _columns(info: OrbitalInfo, orbitals: Orbitals) -> list[Column]:
    irreps = tuple(orbitals.irreps.tolist())
    columns = [
        Column("Irrep", "", [info.irrep_names.get(n, "-") for n in irreps], is_text=True),
        Column("Occ.", "", [str(n) for n in orbitals.occupations]),
        Column("Energy", "(Ha)", [number(energy, ".4f") for energy in orbitals.energies]),
    ]
    if not info.atoms:
        return columns
    listed = replace(info, irreps=irreps, coefficients=orbitals.coefficients)
    molecule = molecule_of(info)
    geometry = Geometry(tuple(symbol for symbol, _ in info.atoms), molecule.atom_coords(), "bohr")
    shapes, vectors = OrbitalShapes(molecule, geometry, orbitals.coefficients), np.eye(len(irreps))
    kinds = [shapes.kind(v, n) or "-" for v, n in zip(vectors, orbitals.occupations, strict=True)]
    atoms = [
        ", ".join(f"{atom} {share:.0%}" for atom, share in shapes.main_atoms(v)[:_MAX_ATOMS])
        for v in vectors
    ]
    return [
        Column("Name", "", orbital_names(listed, len(irreps)), is_text=True),
        *columns,
        Column("Kind", "", kinds, is_text=True),
        Column("Main atoms", "", atoms, is_text=True),
    ]
