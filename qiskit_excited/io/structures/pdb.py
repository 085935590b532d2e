"""PDB files: the atoms of each model, with their formal charges."""

import re
from collections.abc import Sequence

from qiskit_excited.io.atom_lines import Line, numbered_lines, split_at
from qiskit_excited.io.geometry import Geometry, check_atom_count, check_frame_count
from qiskit_excited.io.structures.rdkit_molecule import (
    as_geometry,
    checked_columns,
    checked_without_bonds,
    parsed,
)
from qiskit_excited.io.text import as_number

_RECORD = r"[ \t]*(?:ATOM(?=[ \t\d])|HETATM)"


def is_pdb(text: str) -> bool:
    """Whether the text has an ``ATOM`` or ``HETATM`` record."""
    pattern = rf"^{_RECORD}[ \t]*\d+[ \t]+\d?[a-z].{{0,80}}\d[.,]\d"
    return re.search(pattern, text, re.IGNORECASE | re.MULTILINE) is not None


def read_pdb(text: str) -> list[Geometry]:
    """The geometry of each model."""
    lines = numbered_lines(text)
    parts = split_at(lines, r"END(MDL)?|MODEL(\s.*)?")
    models = [atoms for part in parts if (atoms := list(filter(_is_atom, part)))]
    check_frame_count(len(models), models[-1][0].location)
    cells = [f"the periodic cell ({line.location})" for line in lines if _is_cell(line)]
    return [_read_model(model).with_unused(*cells[:1]) for model in models]


def _is_atom(line: Line) -> bool:
    return re.match(_RECORD, line.text, re.IGNORECASE) is not None


def _is_cell(line: Line) -> bool:
    """A cell with sides of 1 or 0 only fills the record's place."""
    words = line.text.upper().split()
    return words[:1] == ["CRYST1"] and any((as_number(word) or 0) > 1 for word in words[1:4])


def _with_element(line: Line) -> Line:
    """The line in capitals, with its element if the name is one: RDKit takes " CL " for carbon."""
    text, name = line.text.ljust(78), line.text[12:16].strip(" 0123456789")
    is_symbol = len(name) == 1 or name.istitle() or name in ("CL", "BR", text[17:20].strip())
    if is_symbol and len(name) <= 2 and not text[76:78].strip():
        text = text[:76] + name.rjust(2) + text[78:]
    return Line(line.location, text.upper())


def _read_model(lines: Sequence[Line]) -> Geometry:
    kept: list[Line] = []
    left_out: list[Line] = []
    first: dict[str, str] = {}
    for line in lines:
        line = _with_element(checked_columns(Line(line.location, line.text.lstrip()), 30, 8))
        alternative, residue = line.text[16].strip(), line.text[21:27]
        is_first = not alternative or first.setdefault(residue, alternative) == alternative
        (kept if is_first else left_out).append(line)
        check_atom_count(len(kept), line.location)
    unused = [f"the alternative positions ({line.location})" for line in left_out[:1]]
    # With flavour 1, RDKit itself leaves out no atom.
    with parsed("MolFromPDBBlock", kept, flavor=True, proximityBonding=False) as molecule:
        return checked_without_bonds(as_geometry(molecule, kept)).with_unused(*unused)
