"""xyz files, extended xyz, and geometries without a count line."""

import re
from collections.abc import Sequence
from dataclasses import replace

from qiskit_excited.core.errors import InputError, ProblemTooLargeError
from qiskit_excited.molecules.formats.atom_lines import Line, read_cartesian
from qiskit_excited.molecules.formats.text import as_number
from qiskit_excited.molecules.formats.zmatrix import read_zmatrix
from qiskit_excited.molecules.geometry import (
    MAX_FRAMES,
    Geometry,
    Unit,
    as_element,
    check_atom_count,
)
from qiskit_excited.molecules.validation import quoted

# Room for 10,000 frames of 18 atoms. The limits bound the time spent reading a wrong file.
MAX_GEOMETRY_BYTES = 16 * 2**20
MAX_LINES = 200_000

_INTEGER = re.compile(r"[+-]?[0-9]{1,9}")
# A file was written by a program if this many coordinates all have the same, long, decimal part.
_MIN_ALIGNED_NUMBERS = 5
_MIN_ALIGNED_DECIMALS = 5


def read_geometries(text: str, unit: Unit, *, from_file: bool = False) -> list[Geometry]:
    """Every frame of a text in xyz, Cartesian or Z-matrix form.

    Args:
        text: The input, with Unix line ends.
        unit: The unit of its lengths.
        from_file: Files may carry a title and may be cut off; strings do neither.
    """
    if len(text) > MAX_GEOMETRY_BYTES or text.count("\n") + text.count(";") > MAX_LINES:
        raise ProblemTooLargeError(
            f"a geometry is limited to {MAX_GEOMETRY_BYTES // 2**20} MiB and {MAX_LINES} lines"
        )
    lines = [Line(f"line {number}", row) for number, row in enumerate(text.split("\n"), 1)]
    filled = [line for line in lines if line.words]
    if not filled:
        raise InputError("the geometry holds no atoms")
    if from_file:
        _check_last_number(lines)
    if _atom_count(filled[0]) is not None:
        return _read_frames(lines, unit)
    if not from_file and "\n" not in text.strip():
        pieces = [Line(f"atom {n}", piece) for n, piece in enumerate(text.split(";"), 1)]
    else:
        pieces = [piece for line in filled for piece in _split_atoms(line)]
    return [_read_without_count([piece for piece in pieces if piece.words], unit, from_file)]


def _split_atoms(line: Line) -> list[Line]:
    uncommented = re.split("[#!]", line.text, maxsplit=1)[0]
    return [Line(line.location, piece) for piece in uncommented.split(";")]


def _atom_count(line: Line) -> int | None:
    """The number on a count line, which may go on in words (``3 atoms``)."""
    if _INTEGER.fullmatch(line.words[0]) and line.number_count == 1:
        return int(line.words[0])
    return None


def _read_frames(lines: Sequence[Line], unit: Unit) -> list[Geometry]:
    filled = [index for index, line in enumerate(lines) if line.words]
    frames: list[Geometry] = []
    cursor = 0
    while cursor < len(filled):
        head = lines[filled[cursor]]
        count = _atom_count(head)
        if count is None:
            raise InputError(
                f"{head.location}: the atom count of {len(frames[-1].symbols)} is used up, "
                f"but {quoted(head.text)} follows"
            )
        if count < 1:
            raise InputError(f"{head.location}: the atom count must be positive, not {count}")
        check_atom_count(count)
        if len(frames) == MAX_FRAMES:
            raise ProblemTooLargeError(f"the input has more than the limit of {MAX_FRAMES} frames")

        after_count = lines[filled[cursor] + 1] if filled[cursor] + 1 < len(lines) else Line("", "")
        body = [lines[index] for index in filled[cursor + 1 : cursor + count + 2]]
        comment = after_count.text
        cursor += 1
        if body and _starts_with_comment(body, count, adjacent=body[0] is after_count):
            comment = body.pop(0).text
            cursor += 1
        elif after_count.words:
            comment = ""
        atoms = body[:count]
        found = next(
            (n for n, line in enumerate(atoms) if _atom_count(line) is not None), len(atoms)
        )
        if found < count:
            raise InputError(
                f"{head.location}: {count} atoms are announced but {found} follow; is it cut off?"
            )
        frames.append(_frame(atoms, comment.strip(), unit, after_count.location))
        cursor += count
    return frames


def _starts_with_comment(body: Sequence[Line], count: int, *, adjacent: bool) -> bool:
    """Tell a comment from an atom, since people leave out the line or add blank ones."""
    has_spare_line = len(body) > count and body[count].number_count >= 3
    if adjacent:
        # A comment that is exactly an atom more likely means a wrong count: never drop it.
        bare_atom = body[0].is_atom and len(body[0].words) == 4
        return not bare_atom and (has_spare_line or not body[0].is_atom)
    return has_spare_line and body[0].number_count < 3


def _frame(atoms: Sequence[Line], comment: str, unit: Unit, location: str) -> Geometry:
    symbols, positions = read_cartesian(atoms, _declared_columns(comment, location))
    charge = _whole_value(comment, "(?:total_)?charge", location)
    multiplicity = _whole_value(comment, "(?:spin_)?mult(?:iplicity)?", location)
    spin = None if multiplicity is None else multiplicity - 1
    return Geometry(symbols, positions, unit, comment, charge, spin)


def _value(comment: str, key: str) -> str | None:
    match = re.search(rf"""(?<![^\s,;(]){key}\s*=\s*["']?\s*([^\s"';)]+)""", comment, re.IGNORECASE)
    return match[1].rstrip(",") if match else None


def _whole_value(comment: str, key: str, location: str) -> int | None:
    word = _value(comment, key)
    if word is None:
        return None
    value = as_number(word)
    if value is None or not value.is_integer():
        raise InputError(
            f"{location}: charge and multiplicity are whole numbers, not {quoted(word)}"
        )
    return int(value)


def _declared_columns(comment: str, location: str) -> tuple[int, int] | None:
    """The columns of the element and of x, from extended xyz's ``Properties``."""
    declaration = _value(comment, "properties")
    if declaration is None or ":" not in declaration:
        return None
    fields = declaration.lower().split(":")
    starts, column = {}, 0
    for name, width in zip(fields[::3], fields[2::3], strict=False):
        if not _INTEGER.fullmatch(width) or int(width) < 1:
            break
        starts[name] = column
        column += int(width)
    species = starts.get("species", starts.get("z"))
    x = starts.get("pos", starts.get("positions"))
    if species is None or x is None:
        raise InputError(f"{location}: Properties must declare 'species' or 'Z', and 'pos'")
    return species, x


def _read_without_count(lines: list[Line], unit: Unit, from_file: bool) -> Geometry:
    comment = ""
    if from_file and len(lines) > 1 and _is_title(lines[0], lines[1]):
        comment = lines.pop(0).text.strip()
    # Gaussian and Psi4 put the charge and the multiplicity above the atoms.
    state = None
    if len(lines) > 1 and len(lines[0].words) == 2 and all(map(_INTEGER.fullmatch, lines[0].words)):
        state = [int(word) for word in lines.pop(0).words]
    if not lines:
        raise InputError("the geometry holds no atoms")
    if len(lines[0].words) == 1:
        geometry = Geometry(*read_zmatrix(lines), unit, comment)
    else:
        check_atom_count(len(lines))
        geometry = _frame(lines, comment, unit, "line 1")
    return replace(geometry, charge=state[0], spin=state[1] - 1) if state else geometry


def _is_title(first: Line, second: Line) -> bool:
    word = first.words[0]
    if first.number_count >= 2 or (word.isalpha() and as_element(word) and first.number_count):
        return False
    if len(first.words) == 1 and (as_element(word) or word[0] in "Xx"):
        return len(second.words) != 3 and not word.isalpha()  # "H2" above Cartesian lines
    return True


def _check_last_number(lines: Sequence[Line]) -> None:
    """A program writes every coordinate to the same length, so a short last one was cut."""
    if not lines[-1].is_atom or lines[-1].text[-1].isspace():
        return
    words = [word for line in lines[-4:] if line.is_atom for word in line.words[1:4]]
    *others, last = (len(word.partition(".")[2]) for word in words)
    is_aligned = len(others) >= _MIN_ALIGNED_NUMBERS and len(set(others)) == 1
    if is_aligned and others[0] >= _MIN_ALIGNED_DECIMALS and last < others[0]:
        raise InputError(
            f"{lines[-1].location}: the last number looks cut off; if it is complete, add a line "
            "break after it"
        )
