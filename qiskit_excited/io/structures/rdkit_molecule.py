"""What mol and PDB files share: RDKit reads them, and its molecule becomes a geometry."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from qiskit_excited.core.errors import InputError
from qiskit_excited.io.atom_lines import Line, geometry_of
from qiskit_excited.io.geometry import (
    Geometry,
    Note,
    OpenValences,
    bonded,
    check_atom_count,
    element,
)
from qiskit_excited.io.validation import quoted

# In angstrom: the atoms of a linear molecule lie this close to a line.
_STRAIGHT = 0.1


def checked_columns(line: Line, start: int, width: int) -> Line:
    """An atom's line with decimal points. RDKit misreads commas and shifted columns silently."""
    text = line.text.replace(",", ".")
    fields = [text[start + n * width : start + (n + 1) * width] for n in range(3)]
    if not all(len(field) == width and re.fullmatch(r" *-?\d*\.\d+", field) for field in fields):
        raise InputError(
            f"{line.location}: expected three coordinates in columns {start + 1} to "
            f"{start + 3 * width}, found {quoted(line.text)}"
        )
    return Line(line.location, text)


@contextmanager
def parsed(reader: str, lines: Sequence[Line], **options: bool) -> Iterator[Any]:
    """The molecule as written, by RDKit's function of this name, whose errors become ours."""
    from rdkit import Chem, rdBase

    refusal = InputError(
        f"{lines[0].location}: RDKit reads no molecule from here to {lines[-1].location}; "
        "check its counts, elements, bonds and columns, or give an xyz file"
    )
    # RDKit counts columns in bytes.
    block = "".join(line.text.rstrip() + "\n" for line in lines).encode("ascii", "replace")
    with rdBase.BlockLogs():
        try:
            molecule = getattr(Chem, reader)(block, sanitize=False, removeHs=False, **options)
            if molecule is None or not molecule.GetNumAtoms():
                raise refusal
            check_atom_count(molecule.GetNumAtoms(), lines[0].location)
            yield molecule
        except (RuntimeError, ValueError, OverflowError, IndexError) as error:
            raise error if isinstance(error, InputError) else refusal from None


def as_geometry(molecule: Any, lines: Sequence[Line]) -> Geometry:
    """The atoms, each of which has a line, with the sum of their formal charges."""
    atoms = zip(molecule.GetAtoms(), lines, strict=True)
    symbols = [element(atom.GetSymbol(), line.location) for atom, line in atoms]
    geometry = geometry_of(symbols, molecule.GetConformer().GetPositions(), lines)
    charge = sum(atom.GetFormalCharge() for atom in molecule.GetAtoms())
    return replace(geometry, is_unit_stated=True, charge=charge, stated_at=lines[0].location)


def lacking_hydrogens(geometry: Geometry, atom: int, count: int) -> Geometry:
    """The geometry with this many open valences, the first of which is on the atom."""
    text = (
        f"{geometry.locations[atom]}: hydrogens are missing: atom {atom + 1} "
        f"({geometry.symbols[atom]}) has an open valence, and the molecule at least {count}"
    )
    return replace(geometry, open_valences=OpenValences(count, text))


def checked_without_bonds(geometry: Geometry) -> Geometry:
    """Look for missing hydrogens in a file that has no bond orders to count valences by."""
    neighbours, symbols = bonded(geometry).sum(axis=1), np.array(geometry.symbols)
    carbons = np.flatnonzero((symbols == "C") & (neighbours < 3))
    if geometry.symbols in (("N",), ("O",), ("C",)):
        return lacking_hydrogens(geometry, 0, 2)  # as the water of a crystal structure does
    if "H" not in geometry.symbols and len(carbons):
        if np.linalg.matrix_rank(geometry.positions - geometry.positions[0], _STRAIGHT) > 1:
            return lacking_hydrogens(geometry, int(carbons[0]), len(carbons))
        if neighbours[carbons].min() < 2:
            doubt = "the file has no hydrogens, and no bond orders to tell if any is missing"
            return geometry.with_notes(Note(doubt, "charge or spin"))
    if (geometry.protons - (geometry.charge or 0)) % 2:
        doubt = "the number of electrons is odd, so a hydrogen or a charge may be missing"
        return geometry.with_notes(Note(doubt, "charge or spin"))
    return geometry
