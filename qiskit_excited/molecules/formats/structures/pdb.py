"""PDB files: the atoms of each model, with their formal charges."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from qiskit_excited.core.errors import InputError
from qiskit_excited.molecules.formats.atom_lines import Line, geometry_of, numbered_lines, split_at
from qiskit_excited.molecules.formats.structures.bonds import Bond
from qiskit_excited.molecules.formats.structures.drawings import checked_for_drawing
from qiskit_excited.molecules.formats.structures.hydrogens import Marks, checked_for_hydrogens
from qiskit_excited.molecules.formats.text import as_number, finite_numbers
from qiskit_excited.molecules.geometry import (
    Geometry,
    Note,
    as_element,
    check_atom_count,
    check_frame_count,
    element,
)
from qiskit_excited.molecules.validation import quoted

_RECORD = r"[ \t]*(?:ATOM(?=[ \t\d])|HETATM)"
_IN_COLUMNS = re.compile(r"(?:[ \d-]{3}\d[.,]\d{3}){3}(?!\d{4})")
_ELEMENT_AND_CHARGE = re.compile(r"([A-Za-z]{1,2})?\s*(?:(\d?)([+-])(\d?)|0)?")
# Twice what a metal between two rings has.
_MOST_BONDS_PER_ATOM = 20
_ORGANIC = ("H", "C", "N", "O", "S", "P")


class _Atom(NamedTuple):
    line: Line
    serial: str
    symbol: str
    position: list[float]
    charge: int
    alternative: str = ""
    residue: str = ""
    is_guess: bool = False


def is_pdb(text: str) -> bool:
    """Whether the text has an ``ATOM`` or ``HETATM`` record."""
    pattern = rf"^{_RECORD}[ \t]*\d+[ \t]+\d?[a-z].{{0,80}}\d[.,]\d"
    return re.search(pattern, text, re.IGNORECASE | re.MULTILINE) is not None


def read_pdb(text: str) -> list[Geometry]:
    """The geometry of each model."""
    lines = numbered_lines(text)
    if (
        _is_atom(lines[-1])
        and len(lines) > 1
        and len(lines[-1].text) < len(lines[-2].text.rstrip())
    ):
        raise InputError(f"{lines[-1].location}: the last line looks cut off")
    parts = split_at(lines, r"END(MDL)?|MODEL(\s.*)?")
    models = [atoms for part in parts if (atoms := list(filter(_is_atom, part)))]
    check_frame_count(len(models), models[-1][0].location)
    links = _links(lines)
    cells = [f"the periodic cell ({line.location})" for line in lines if _is_cell(line)]
    return [_read_model(model, links).with_unused(*cells[:1]) for model in models]


def _is_atom(line: Line) -> bool:
    return re.match(_RECORD, line.text, re.IGNORECASE) is not None


def _is_cell(line: Line) -> bool:
    """A cell with sides of 1 or 0 only fills the record's place."""
    words = line.text.upper().split()
    return words[:1] == ["CRYST1"] and any((as_number(word) or 0) > 1 for word in words[1:4])


def _links(lines: Sequence[Line]) -> list[tuple[str, str]]:
    """The serial numbers of each two atoms that ``CONECT`` joins."""
    found: set[tuple[str, str]] = set()
    for line in lines:
        if line.text.lstrip().upper().startswith("CONECT"):
            first, *others = re.findall(r"\d{1,5}", line.text[:80]) or [""]
            found.update((min(first, other), max(first, other)) for other in others)
            # No more can belong to the atoms, and each model would have to go through them.
            check_atom_count(len(found) // _MOST_BONDS_PER_ATOM, line.location)
    return sorted(found)


def _read_model(lines: Sequence[Line], links: Sequence[tuple[str, str]]) -> Geometry:
    atoms: list[_Atom] = []
    left_out: list[_Atom] = []
    first_alternative: dict[str, str] = {}
    for atom in map(_read_atom, lines):
        kept = atom.alternative and first_alternative.setdefault(atom.residue, atom.alternative)
        (atoms if atom.alternative == kept else left_out).append(atom)
        check_atom_count(len(atoms), atom.line.location)
    lines, symbols = [atom.line for atom in atoms], [atom.symbol for atom in atoms]
    geometry = geometry_of(symbols, [atom.position for atom in atoms], lines)
    geometry = replace(geometry, unit_from="format").with_unused(
        *(f"the alternative positions ({atom.line.location})" for atom in left_out[:1])
    )
    if charged := [atom for atom in atoms if atom.charge]:
        charge = sum(atom.charge for atom in charged)
        geometry = replace(geometry, charge=charge, stated_at=charged[0].line.location)
    if guess := next((atom for atom in atoms if atom.is_guess), None):
        doubt = f"columns 77-78 name no element, and the atom's name is read as {guess.symbol}"
        geometry = geometry.with_notes(Note(f"{guess.line.location}: {doubt}"))
    indices = {atom.serial: index for index, atom in enumerate(atoms)}
    bonds = [Bond(indices[a], indices[b], None) for a, b in links if {a, b} <= indices.keys()]
    geometry = checked_for_drawing(geometry, [bond for bond in bonds if bond.first != bond.second])
    return checked_for_hydrogens(geometry, [Marks(atom.charge) for atom in atoms])


def _read_atom(line: Line) -> _Atom:
    text = line.text.lstrip()
    if _IN_COLUMNS.match(text, 30) and "\t" not in text:
        serial, name, residue = text[6:11].strip(), text[12:16], text[17:20].strip()
        numbers = [text[start : start + 8].strip() for start in (30, 38, 46)]
        # Columns 73-76 name a segment, unless the element has slipped into the last of them.
        tail = text[75:81] if text[74:75] == " " else text[76:81]
        place = {"alternative": text[16].strip(), "residue": text[21:27]}
    else:
        serial, name, residue, numbers, tail = _free_fields(line)
        place = {}
    position = finite_numbers(numbers, line.location)
    # Files from before 1996 have a line number in these columns.
    stated = _ELEMENT_AND_CHARGE.fullmatch(tail.strip())
    label, before, sign, after = stated.groups() if stated else (None,) * 4
    charge = int(sign + (before or after or "1")) if sign else 0
    if label:
        symbol, is_guess = element(label, line.location), False
    else:
        symbol, is_guess = _from_name(name, residue, line)
    return _Atom(line, serial, symbol, position, charge, is_guess=is_guess, **place)


def _free_fields(line: Line) -> tuple[str, str, str, list[str], str]:
    """The fields of a line whose columns have shifted."""
    words = re.sub(r"(?<=\d)-(?=\d+[.,])", " -", re.sub(_RECORD, "", line.text, flags=re.I)).split()
    decimal = [n for n, word in enumerate(words) if re.fullmatch(r"-?\d*[.,]\d+", word)]
    numbers = words[decimal[0] : decimal[0] + 3] if decimal else []
    # If a coordinate is damaged, the occupancy must not take its place.
    decimals = {len(re.split("[.,]", word)[-1]) for word in numbers}
    if len(numbers) < 3 or decimal[0] < 2 or len(decimals) > 1:
        raise InputError(
            f"{line.location}: expected three coordinates in columns 31-54, "
            f"found {quoted(line.text)}"
        )
    tail = words[decimal[-1] + 1 :]
    has_charge = bool(tail) and not tail[-1][0].isalpha()
    return words[0], words[1], words[2], numbers, "".join(tail[-2:] if has_charge else tail[-1:])


def _from_name(name: str, residue: str, line: Line) -> tuple[str, bool]:
    """The element that an atom's name implies, and whether it could well be another.

    A symbol of one letter starts in the name's second column: " CA " is carbon, "CA  " calcium.
    """
    letters = re.match("[A-Za-z]*", name.lstrip(" 0123456789"))
    word = letters[0] if letters else ""
    short, long = as_element(word[:1]), as_element(word[:2]) if len(word) > 1 else None
    if long is None or short is None:
        return element(long or word[:1] or name, line.location), False
    if word[1].islower() or word.upper() == residue.upper() or long in ("Cl", "Br"):
        return long, False
    is_in_polymer = line.text.lstrip().upper().startswith("ATOM")
    if short in _ORGANIC and (not name[0].isalpha() or len(name.strip()) == 4):
        return short, False
    return (short if is_in_polymer and short in _ORGANIC else long), short in _ORGANIC
