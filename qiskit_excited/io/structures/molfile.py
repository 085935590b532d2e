"""mol and SDF files, in the V2000 and V3000 forms."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qiskit_excited.core.errors import InputError
from qiskit_excited.io.atom_lines import Line, numbered_lines, split_at
from qiskit_excited.io.geometry import Geometry, Note, bonded, check_atom_count, check_frame_count
from qiskit_excited.io.structures.bonds import is_covalent
from qiskit_excited.io.structures.rdkit_molecule import (
    as_geometry,
    checked_columns,
    checked_without_bonds,
    lacking_hydrogens,
    parsed,
)

_COUNTS = r"[ \t]*\d[ \t\d]{2,80}v[23]000[ \t]*$"
_END = r"[ \t]*M[ \t]+END[ \t]*$"
_HEADER_LINES = 3
# RDKit gives a singlet carbene, whose code is 1, the same two radical electrons as a triplet.
_SINGLET = re.compile(r"^M  RAD...(?:.{8})*?.{4}   1|^M  V30 .*\bRAD=1", re.MULTILINE)


def is_molfile(text: str) -> bool:
    """Whether the text has the counts line or the last line of a mol file."""
    return re.search(f"^(?:{_COUNTS}|{_END})", text, re.IGNORECASE | re.MULTILINE) is not None


def read_molfile(text: str) -> list[Geometry]:
    """Each molecule, with the sum of its formal charges and the spin of its radicals."""
    records = split_at(numbered_lines(text), r"\$\$\$\$")
    check_frame_count(len(records), records[-1][0].location)
    return [_read_record(record) for record in records]


def _read_record(lines: Sequence[Line]) -> Geometry:
    end = next((n for n, line in enumerate(lines) if re.match(_END, line.text, re.I)), None)
    if end is None:
        raise InputError(f"{lines[-1].location}: the molecule has no 'M  END'; is it cut off?")
    # Pasting a mol file loses or adds blank lines above its counts, and RDKit needs just three.
    counts = (n for n, line in enumerate(lines[:end]) if re.match(_COUNTS, line.text, re.I))
    start = next(counts, min(_HEADER_LINES, end))
    header = [*[Line(lines[0].location, "")] * _HEADER_LINES, *lines[:start]][-_HEADER_LINES:]
    head, *body = [line for line in lines[start : end + 1] if line.text.strip()]
    atom_lines = []
    if "V3000" not in head.text and head.text[:3].strip().isdecimal():
        check_atom_count(count := int(head.text[:3]), head.location)
        body[:count] = atom_lines = [checked_columns(line, 0, 10) for line in body[:count]]
    with parsed("MolFromMolBlock", [*header, head, *body], strictParsing=False) as molecule:
        geometry = as_geometry(molecule, atom_lines or [head] * molecule.GetNumAtoms())
        geometry = replace(geometry, comment=header[0].text.strip())
        if _is_drawing(molecule, geometry, header[1].text):
            raise InputError(
                f"{header[1].location}: this is a flat 2D drawing; generate 3D coordinates "
                "first, for example with 'obabel --gen3d' or RDKit, or give an xyz file"
            )
        singlets = len(_SINGLET.findall("\n".join(line.text for line in body)))
        geometry = _with_radicals(geometry, molecule, singlets)
        if molecule.GetNumBonds() or len(geometry.symbols) == 1:
            return _with_valences(geometry, molecule)
        return checked_without_bonds(geometry)


def _is_drawing(molecule: Any, geometry: Geometry, program_line: str) -> bool:
    """A flat molecule is one if its header says 2D, or says nothing and a bond cannot be real."""
    if len(geometry.symbols) == 1 or np.ptp(geometry.positions[:, 2]) or "3D" in program_line:
        return False
    # Atoms that would still be bonded at twice their distance are too close to be real.
    is_bonded = bonded(geometry) & ~bonded(replace(geometry, positions=2 * geometry.positions))
    ends = ((bond.GetBeginAtomIdx(), bond.GetEndAtomIdx()) for bond in molecule.GetBonds())
    return "2D" in program_line or not all(is_bonded[pair] for pair in ends)


def _with_radicals(geometry: Geometry, molecule: Any, singlets: int) -> Geometry:
    radicals = [n for atom in molecule.GetAtoms() if (n := atom.GetNumRadicalElectrons())]
    if not radicals:
        return geometry
    geometry = replace(geometry, spin=(spin := max(0, sum(radicals) - 2 * singlets)))
    doubt = (
        "the file does not say how the spins of its radical centres couple, so they are taken as "
        f"parallel, with multiplicity {spin + 1}; give the spin for another"
    )
    return geometry.with_notes(Note(doubt, "spin")) if len(radicals) - singlets > 1 else geometry


def _with_valences(geometry: Geometry, molecule: Any) -> Geometry:
    """The geometry with the hydrogens that RDKit would add to its non-metals."""
    from rdkit import Chem

    molecule.UpdatePropertyCache(strict=False)
    # CO and ozone are often written without their pair of formal charges. One atom then has a
    # bond too many, and its neighbour one too few.
    problems = Chem.DetectChemistryProblems(molecule)
    paired = sum(problem.GetType() == "AtomValenceException" for problem in problems)
    missing = [atom.GetTotalNumHs() * is_covalent(atom.GetSymbol()) for atom in molecule.GetAtoms()]
    if sum(missing) <= paired:
        return geometry
    return lacking_hydrogens(geometry, int(np.flatnonzero(missing)[0]), sum(missing) - paired)
