"""mol and SDF files, in the V2000 and V3000 forms."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from qiskit_excited.core.errors import InputError
from qiskit_excited.molecules.formats.atom_lines import Line, geometry_of, numbered_lines, split_at
from qiskit_excited.molecules.formats.structures.bonds import Bond
from qiskit_excited.molecules.formats.structures.drawings import (
    checked_for_drawing,
    is_flat,
    refusal,
)
from qiskit_excited.molecules.formats.structures.hydrogens import Marks, checked_for_hydrogens
from qiskit_excited.molecules.formats.text import finite_numbers, integer
from qiskit_excited.molecules.geometry import (
    Geometry,
    Note,
    check_atom_count,
    check_frame_count,
    element,
)
from qiskit_excited.molecules.validation import quoted

_COUNTS = r"[ \t]*\d[ \t\d]{2,80}v([23])000[ \t]*$"
_END = r"[ \t]*M[ \t]+END[ \t]*$"
_HEADER_LINES = 3
# By the type of bond. Dative and hydrogen bonds use no valence; the other types are queries.
_ORDERS = {0: 0.0, 1: 1.0, 2: 2.0, 3: 3.0, 4: 1.5, 9: 0.0, 10: 0.0}
# By the code of a radical (none, singlet, doublet, triplet): its open valences, and its 2S.
_RADICALS = {0: (0, 0), 1: (2, 0), 2: (1, 1), 3: (2, 2)}
# In a V2000 atom line, the charge is this minus its code, and the code itself marks a doublet.
_DOUBLET_CODE = 4
# A valence of 0 means that none is stated, so V2000 and V3000 each have a code for zero.
_ZERO_VALENCE_CODES = (15, -1)


@dataclass
class _Atom:
    """An atom's line, with the format's codes for its radical and valence."""

    line: Line
    label: str
    coordinates: list[str]
    charge: int = 0
    radical: int = 0
    valence: int = 0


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
    versions = ((n, re.match(_COUNTS, line.text, re.I)) for n, line in enumerate(lines[:end]))
    start, version = next(((n, v[1]) for n, v in versions if v), (min(_HEADER_LINES, end), "2"))
    body = [line for line in lines[start + 1 : end] if line.text.strip()]
    atoms, bonds = (_read_v2000 if version == "2" else _read_v3000)(lines[start], body)
    geometry = _geometry(atoms, lines[0].text.strip() if start >= _HEADER_LINES else "")
    program_line = lines[start - 2] if start >= 2 else Line("", "")
    dimensions = re.findall("([23])D(?![a-z])", program_line.text, re.IGNORECASE)[-1:]
    if dimensions == ["2"] and is_flat(geometry):
        raise refusal(program_line.location, "the header says 2D, and every z is the same")
    bonds = [bond for bond in bonds if bond.order]
    geometry = checked_for_drawing(geometry, bonds, marked_3d=dimensions == ["3"])
    return checked_for_hydrogens(geometry, list(map(_marks, atoms)), bonds)


def _geometry(atoms: Sequence[_Atom], title: str) -> Geometry:
    lines = [atom.line for atom in atoms]
    symbols = [element(atom.label, atom.line.location) for atom in atoms]
    positions = [finite_numbers(atom.coordinates, atom.line.location) for atom in atoms]
    for atom in atoms:
        if atom.radical not in _RADICALS:
            raise InputError(f"{atom.line.location}: {atom.radical} is not the code of a radical")
    marked = next((atom for atom in atoms if atom.charge or atom.radical), atoms[0])
    geometry = replace(
        geometry_of(symbols, positions, lines),
        unit_from="format",
        comment=title,
        charge=sum(atom.charge for atom in atoms),
        stated_at=marked.line.location,
    )
    spins = [_RADICALS[atom.radical][1] for atom in atoms if atom.radical]
    if not spins:
        return geometry
    geometry = replace(geometry, spin=sum(spins))
    if sum(map(bool, spins)) < 2:
        return geometry
    doubt = (
        "the file does not say how the spins of its radical centres couple, so they are taken as "
        f"parallel, with multiplicity {sum(spins) + 1}; give the spin for another"
    )
    return geometry.with_notes(Note(doubt, "spin"))


def _marks(atom: _Atom) -> Marks:
    valence = 0 if atom.valence in _ZERO_VALENCE_CODES else atom.valence or None
    return Marks(atom.charge, _RADICALS[atom.radical][0], valence)


def _bond(line: Line, ends: Sequence[int], kind: int, indices: dict[int, int]) -> Bond:
    if ends[0] == ends[1] or any(end not in indices for end in ends):
        raise InputError(f"{line.location}: a bond needs two different atoms of the molecule")
    if kind not in _ORDERS:
        raise InputError(f"{line.location}: a bond of type {kind} belongs to a search query")
    return Bond(indices[ends[0]], indices[ends[1]], _ORDERS[kind])


def _check_count(count: int, head: Line) -> None:
    if count < 1:
        raise InputError(f"{head.location}: the geometry holds no atoms")
    check_atom_count(count, head.location)


def _integers(line: Line, count: int) -> list[int]:
    """The first numbers of a line. Each has three columns, so two can run together."""
    words = re.sub(r"(?<=\d)(?=(\d{3}){1,3}\b)", " ", line.text[:80]).split()
    if len(words) < count:
        raise InputError(f"{line.location}: expected {count} numbers, found {quoted(line.text)}")
    return [integer(word, line.location) for word in words[:count]]


def _read_v2000(head: Line, body: Sequence[Line]) -> tuple[list[_Atom], list[Bond]]:
    num_atoms, num_bonds = _integers(head, 2)
    _check_count(num_atoms, head)
    table = next((n for n, line in enumerate(body) if line.text.lstrip()[0].isalpha()), len(body))
    if not 0 <= num_bonds == table - num_atoms:
        raise InputError(
            f"{head.location}: {num_atoms} atoms and {num_bonds} bonds are announced, but {table} "
            "lines of them follow"
        )
    atoms = [_v2000_atom(line) for line in body[:num_atoms]]
    indices = {index + 1: index for index in range(num_atoms)}
    bonds = []
    for line in body[num_atoms:table]:
        *ends, kind = _integers(line, 3)
        bonds.append(_bond(line, ends, kind, indices))
    properties = list(_properties(body[table:], num_atoms))
    if properties:  # they replace every charge and radical of the atom lines
        atoms = [replace(atom, charge=0, radical=0) for atom in atoms]
    for name, index, value in properties:
        setattr(atoms[index], name, value)
    return atoms, bonds


def _v2000_atom(line: Line) -> _Atom:
    words = re.sub(r"(?<=\d)-(?=\d+\.)", " -", line.text).split()
    if len(words) < 4:
        raise InputError(
            f"{line.location}: expected three coordinates and an element, found {quoted(line.text)}"
        )
    codes = [integer(word, line.location) for word in words[4:10]] + [0] * 6
    code, valence = codes[1], codes[5]
    if not 0 <= code < 2 * _DOUBLET_CODE:
        raise InputError(f"{line.location}: {code} is not the code of a charge")
    charge = _DOUBLET_CODE - code if code else 0
    return _Atom(line, words[3], words[:3], charge, 2 * (code == _DOUBLET_CODE), valence)


def _properties(lines: Sequence[Line], num_atoms: int) -> Iterator[tuple[str, int, int]]:
    """The field of `_Atom`, the atom and the value of each entry of ``M  CHG`` and ``M  RAD``."""
    for line in lines:
        words = line.text.upper().split()
        if words[:2] in (["M", "CHG"], ["M", "RAD"]):
            count, *numbers = [integer(word, line.location) for word in words[2:]] or [-1]
            if len(numbers) != 2 * count or not all(1 <= n <= num_atoms for n in numbers[::2]):
                raise InputError(
                    f"{line.location}: expected a count and then that many pairs of an atom and "
                    f"a value, found {quoted(line.text)}"
                )
            for atom, value in zip(numbers[::2], numbers[1::2], strict=True):
                yield "charge" if words[1] == "CHG" else "radical", atom - 1, value


def _read_v3000(head: Line, body: Sequence[Line]) -> tuple[list[_Atom], list[Bond]]:
    entries = list(_v3000_entries(body))
    counts = next((line for line in entries if line.text.startswith("COUNTS")), None)
    if counts is None:
        raise InputError(f"{head.location}: this V3000 molecule has no line 'M  V30 COUNTS'")
    num_atoms, num_bonds = _v3000_integers(counts, 1, 3)
    _check_count(num_atoms, counts)
    atom_lines, bond_lines = (_v3000_block(entries, name) for name in ("ATOM", "BOND"))
    if (len(atom_lines), len(bond_lines)) != (num_atoms, num_bonds):
        raise InputError(
            f"{counts.location}: {num_atoms} atoms and {num_bonds} bonds are announced, but "
            f"{len(atom_lines)} and {len(bond_lines)} follow"
        )
    atoms = [_v3000_atom(line) for line in atom_lines]
    indices = {_v3000_integers(line, 0, 1)[0]: index for index, line in enumerate(atom_lines)}
    bonds = []
    for line in bond_lines:
        kind, *ends = _v3000_integers(line, 1, 4)
        bonds.append(_bond(line, ends, kind, indices))
    return atoms, bonds


def _v3000_entries(lines: Sequence[Line]) -> Iterator[Line]:
    """The text after each ``M  V30``, in capitals. A hyphen at its end continues an entry."""
    pieces: list[str] = []
    for line in lines:
        if match := re.match(r"\s*M\s+V30\s(.*)", line.text.upper().rstrip()):
            pieces.append(match[1].removesuffix("-"))
            if not match[1].endswith("-"):
                yield Line(line.location, " ".join("".join(pieces).split()))
                pieces = []


def _v3000_block(entries: Sequence[Line], name: str) -> Sequence[Line]:
    texts = [line.text for line in entries]
    if f"BEGIN {name}" not in texts or f"END {name}" not in texts:
        return []
    return entries[texts.index(f"BEGIN {name}") + 1 : texts.index(f"END {name}")]


def _v3000_integers(line: Line, start: int, stop: int) -> list[int]:
    words = line.text.split()
    if len(words) < stop:
        raise InputError(f"{line.location}: the entry {quoted(line.text)} is too short")
    return [integer(word, line.location) for word in words[start:stop]]


def _v3000_atom(line: Line) -> _Atom:
    words = line.text.split()
    if len(words) < 5:
        raise InputError(
            f"{line.location}: expected a number, an element and three coordinates, found "
            f"{quoted(line.text)}"
        )
    values = dict(word.partition("=")[::2] for word in words[5:])
    codes = (integer(values.get(key, "0"), line.location) for key in ("CHG", "RAD", "VAL"))
    return _Atom(line, words[1], words[2:5], *codes)
