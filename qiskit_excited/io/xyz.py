"""xyz files, extended xyz, and geometries without a count line."""

import re
from collections.abc import Sequence
from dataclasses import replace

from qiskit_excited.core.errors import InputError
from qiskit_excited.io.atom_lines import Line, check_last_number, numbered_lines, read_cartesian
from qiskit_excited.io.comments import declared_columns, with_comments
from qiskit_excited.io.geometry import (
    Geometry,
    as_element,
    as_unit,
    check_atom_count,
    check_frame_count,
)
from qiskit_excited.io.labels import as_centre, is_diatomic_formula
from qiskit_excited.io.psi4_block import is_directive, split_block
from qiskit_excited.io.text import is_integer
from qiskit_excited.io.validation import quoted
from qiskit_excited.io.zmatrix import read_zmatrix

# The route of a Gaussian input that has lost its title or its charge, and is read as bare atoms.
_ROUTE = re.compile(
    r"#(?:[pnt] |.{0,200}\b(?:[ru]?(?:hf|b3lyp|mp2|ccsd)|td|opt|freq)\b).*\n[ \t]*\n", re.IGNORECASE
)


def has_count_line(text: str) -> bool:
    """Whether the text opens as a whole xyz file does, with the number of atoms."""
    first = re.search(r"^[^\S\n]*[^\s#!].*", text, re.MULTILINE)
    line = Line("", first[0] if first else "")
    return bool(line.words) and _atom_count(line) is not None


def read_geometries(text: str, *, from_file: bool = False) -> list[Geometry]:
    """Every frame of a text in xyz, Cartesian or Z-matrix form.

    Args:
        text: The input, with Unix line ends.
        from_file: Files may carry a title and may be cut off; strings do neither.
    """
    lines = numbered_lines(text)
    filled = [line for line in lines if line.words]
    if not filled:
        raise InputError(f"{lines[-1].location}: the geometry holds no atoms")
    if from_file:
        check_last_number(lines)
    if _atom_count(filled[0]) is not None:
        return _read_frames(lines)
    if not from_file and "\n" not in text.strip():
        pieces = [Line(f"atom {n}", piece) for n, piece in enumerate(text.split(";"), 1)]
    else:
        pieces = [piece for line in filled for piece in _split_atoms(line)]
    pieces = [piece for piece in pieces if piece.words]
    if not pieces:
        raise InputError(f"{filled[0].location}: the geometry holds no atoms")
    remarks = [line for line in lines[: lines.index(filled[0])] if line.text.strip()]
    geometry = _read_without_count(pieces, remarks, from_file)
    if remarks and _ROUTE.match(text.lstrip()):
        return [geometry.with_unused(f"{quoted(remarks[0].text)} ({remarks[0].location})")]
    return [geometry]


def _split_atoms(line: Line) -> list[Line]:
    uncommented = re.split("[#!]", line.text, maxsplit=1)[0]
    return [Line(line.location, piece) for piece in uncommented.split(";")]


def _atom_count(line: Line) -> int | None:
    """The number on a count line, which may go on in words (``3 atoms``)."""
    if is_integer(line.words[0]) and line.number_count == 1:
        return int(line.words[0])
    return None


def _read_frames(lines: Sequence[Line]) -> list[Geometry]:
    filled = [index for index, line in enumerate(lines) if line.words]
    frames: list[tuple[Geometry, Line]] = []
    cursor = last_count = 0
    while cursor < len(filled):
        head = lines[filled[cursor]]
        count = _atom_count(head)
        if count is None:
            raise InputError(
                f"{head.location}: the atom count of {last_count} is used up, "
                f"but {quoted(head.text)} follows"
            )
        if count < 1:
            raise InputError(f"{head.location}: the atom count must be positive, not {count}")
        check_atom_count(count, head.location)
        check_frame_count(len(frames) + 1, head.location)

        after_count = lines[filled[cursor] + 1] if filled[cursor] + 1 < len(lines) else Line("", "")
        body = [lines[index] for index in filled[cursor + 1 : cursor + count + 2]]
        comment = after_count
        cursor += 1
        if body and _starts_with_comment(body, count, adjacent=body[0] is after_count):
            comment = body.pop(0)
            cursor += 1
        elif after_count.words:
            comment = Line(head.location, "")
        atoms = body[:count]
        found = next(
            (n for n, line in enumerate(atoms) if _atom_count(line) is not None), len(atoms)
        )
        if found < count:
            raise InputError(
                f"{head.location}: {count} atoms are announced but {found} follow; is it cut off?"
            )
        geometry = _with_count_unit(read_cartesian(atoms, declared_columns(comment)), head)
        frames.append((replace(geometry, comment=comment.text.strip()), comment))
        cursor, last_count = cursor + count, count
        # QM9 ends a molecule with its frequencies, its SMILES and its InChI.
        if any(lines[n].words[0].startswith("InChI=") for n in filled[cursor + 2 : cursor + 3]):
            cursor += 3
    return with_comments(frames)


def _starts_with_comment(body: Sequence[Line], count: int, *, adjacent: bool) -> bool:
    """Tell a comment from an atom, since people leave out the line or add blank ones."""
    has_spare_line = len(body) > count and body[count].number_count >= 3
    if adjacent:
        # A comment that is exactly an atom more likely means a wrong count: never drop it.
        bare_atom = body[0].is_atom and len(body[0].words) == 4
        return not bare_atom and (has_spare_line or not body[0].is_atom)
    return has_spare_line and body[0].number_count < 3


def _with_count_unit(geometry: Geometry, head: Line) -> Geometry:
    """Psi4 reads a unit after the count, as in ``3 bohr``."""
    unit = as_unit(head.words[1]) if len(head.words) == 2 and len(head.words[1]) > 1 else None
    return replace(geometry, unit=unit, is_unit_stated=True) if unit else geometry


def _read_without_count(lines: list[Line], remarks: list[Line], from_file: bool) -> Geometry:
    """The geometry of bare rows. ``remarks`` are the lines above them that start with # or !."""
    title = ""
    if from_file and len(lines) > 1 and _is_title(lines[0], lines[1]):
        remarks = [*remarks, lines.pop(0)]
        title = remarks[-1].text.strip()
    comment = Line((remarks or lines)[0].location, " ".join(line.text for line in remarks))
    rows, stated = split_block(lines)
    if len(rows[0].words) == 1:
        geometry = read_zmatrix(rows)
    else:
        check_atom_count(len(rows), rows[-1].location)
        geometry = read_cartesian(rows, declared_columns(comment))
    return with_comments([(replace(geometry, comment=title, **stated), comment)])[0]


def _is_title(first: Line, second: Line) -> bool:
    word = first.words[0]
    if is_directive(first) or first.number_count >= 2:
        # Two numbers make an atom or a charge and multiplicity, but not "charge 1 mult 2".
        return word.lower().startswith(("charge", "mult"))
    if word.isalpha() and as_element(word) and first.number_count:
        return False
    if len(first.words) == 1 and as_centre(word):
        # "H2" above Cartesian lines is a title, and above "H 1 0.7" it starts a Z-matrix.
        is_symbol = word.isalpha() and as_element(word) and not is_diatomic_formula(word)
        return len(second.words) != 3 and not is_symbol
    return True
