"""xyz files, and bare atoms: Cartesian rows or a Z-matrix, with the lines of a Psi4 molecule."""

import re
from collections.abc import Sequence
from dataclasses import replace

from qiskit_excited.core.diagnostics import Code
from qiskit_excited.io import atoms
from qiskit_excited.io.atoms import CARTESIAN_ROW, as_centre, is_atom
from qiskit_excited.io.comments import declared_columns, with_comments
from qiskit_excited.io.geometry import (
    GHOST,
    MAX_ATOMS,
    Geometry,
    as_element,
    as_unit,
    atomic_number,
)
from qiskit_excited.io.lines import Line, are_numbers, as_number, is_integer, numbered_lines, quoted

_FOUR_NUMBERS = Code(
    "four-coordinates", "{where}: of each atom's four numbers, the first is read as {reading}"
)
_FORMULA = Code(
    "formula-as-atom",
    "{where}: {word} is read as one atom of {symbol}; for a molecule, give each atom's position",
)
# The molecule is never moved or turned, so no_com and no_reorient ask for what happens anyway.
_PSI4_SETTING = re.compile(r"no_?(?:com|reorient)|(symmetry [cd][12si][vh]?)|units? (\S+)")


def has_count_line(text: str) -> bool:
    """Whether the text opens as a whole xyz file does, with the number of atoms."""
    first = re.search(r"^[^\S\n]*[^\s#!].*", text, re.MULTILINE)
    return first is not None and _is_count(Line("", first[0]))


def read_geometries(text: str, *, from_file: bool) -> list[Geometry]:
    """Every frame of a text in xyz, Cartesian or Z-matrix form.

    Args:
        text: The input, with Unix line ends.
        from_file: Files may carry a title and may be cut off; strings do neither.
    """
    lines = numbered_lines(text)
    if from_file:
        atoms.check_last_number(lines)
    start = next((n for n, line in enumerate(lines) if line.words), -1)
    if _is_count(lines[start]):
        return _read_frames(lines)
    rows = [line.with_words(part) for line in lines for part in line.uncommented.split(";")]
    if not from_file and "\n" not in text.strip():
        rows = [Line(f"atom {n}", part) for n, part in enumerate(text.split(";"), 1)]
    rows = [row for row in rows if row.words]
    remarks, title = [line for line in lines[:start] if line.text.strip()], ""
    if from_file and len(rows) > 1 and _is_title(*rows[:2]):
        remarks.append(rows.pop(0))
        title = remarks[-1].text.strip()
    comment = (remarks or rows or lines)[0].with_words(*(line.text for line in remarks))
    return with_comments([(replace(_read_bare(rows, comment), comment=title), comment)])


def read_cartesian(lines: Sequence[Line], columns: tuple[int, int] | None = None) -> Geometry:
    """The geometry of atoms that are given by their coordinates.

    Args:
        lines: One for each atom.
        columns: The columns of the element and of x, where the input declares them.
    """
    species, x = columns or _find_columns(lines)
    centres, positions = [], []
    for line in lines:
        words = line.words
        if len(words) < max(species + 1, x + 3):
            raise line.expected(CARTESIAN_ROW)
        comma_separated = "," in line.text and not any("," in word for word in words)
        if comma_separated and len(words) > x + 3 and "." not in line.text:
            raise line.expected("decimal points, as decimal commas cannot be told from separators")
        is_marked = any(word.lower() in ("ghost", "gh", "bq", ":") for word in words[x + 3 :])
        symbol = atoms.centre(words[species], line)
        centres.append(GHOST + symbol if is_marked and as_element(symbol) else symbol)
        positions.append(line.numbers(words[x : x + 3]))
    return atoms.geometry_of(centres, positions, lines)


def _find_columns(lines: Sequence[Line]) -> tuple[int, int]:
    """Detect an extra column before the coordinates, which would otherwise be misread as x."""
    rows = [line.words for line in lines]
    if any(len(row) < 5 for row in rows):
        return 0, 1
    if all(r[0] == str(n) and "." not in r[1] and as_centre(r[1]) for n, r in enumerate(rows, 1)):
        return 1, 2
    if all(as_number(row[1]) == atomic_number(as_element(row[0]) or atoms.DUMMY) for row in rows):
        return 0, 2  # GAMESS puts the nuclear charge second
    rest = [word for row in rows for word in row[2:]]
    may_be_flags = all(len(row) == 5 and row[1] in atoms.FREEZE_FLAGS for row in rows)
    if not (may_be_flags and are_numbers(rest) and all("." in word for word in rest)):
        return 0, 1
    # A program that wrote three columns alike would not write x as a bare 0.
    are_flags = len({len(word.partition(".")[2]) for word in rest}) == 1
    reading = "Gaussian's freeze flag, not as x" if are_flags else "x, not as a freeze flag"
    lines[0].report(_FOUR_NUMBERS, reading=reading)
    return 0, 1 + are_flags


def _is_count(line: Line) -> bool:
    """Whether the line is a number of atoms, which may go on in words (``3 atoms``)."""
    return line.number_count == 1 and is_integer(line.words[0])


def _read_frames(lines: Sequence[Line]) -> list[Geometry]:
    filled = [index for index, line in enumerate(lines) if line.words]
    frames: list[tuple[Geometry, Line]] = []
    cursor = count = 0
    while cursor < len(filled):
        head, comment = [*lines[filled[cursor] : filled[cursor] + 2], Line("")][:2]
        if not _is_count(head):
            raise head.error(
                f"the atom count of {count} is used up, but {quoted(head.text)} follows"
            )
        if (count := int(head.words[0])) < 1:
            raise head.error(f"the atom count must be positive, not {count}")
        head.check_limit(count, MAX_ATOMS, "atoms")
        rows = [lines[index] for index in filled[cursor + 1 : cursor + count + 2]]
        if rows and _starts_with_comment(rows, count, adjacent=rows[0] is comment):
            comment, cursor = rows.pop(0), cursor + 1
        elif comment.words:
            comment = head.with_words()
        found = next((n for n, line in enumerate(rows) if _is_count(line)), len(rows))
        if found < count:
            raise head.error(f"{count} atoms are announced but {found} follow; is it cut off?")
        geometry = read_cartesian(rows[:count], declared_columns(comment))
        # Psi4 reads a unit after the count, as in "3 bohr".
        if len(head.words) == 2 and len(head.words[1]) > 1 and (unit := as_unit(head.words[1])):
            geometry = replace(geometry, unit=unit, is_unit_stated=True)
        frames.append((replace(geometry, comment=comment.text.strip()), comment))
        cursor += 1 + count
        # QM9 ends a molecule with its frequencies, its SMILES and its InChI.
        if any(lines[n].words[0].startswith("InChI=") for n in filled[cursor + 2 : cursor + 3]):
            cursor += 3
    return with_comments(frames)


def _starts_with_comment(body: Sequence[Line], count: int, *, adjacent: bool) -> bool:
    """Tell a comment from an atom, since people leave out the line or add blank ones."""
    has_spare_line = len(body) > count and body[count].number_count >= 3
    if adjacent:
        # A comment that is exactly an atom more likely means a wrong count: never drop it.
        return not is_atom(body[0]) or (has_spare_line and len(body[0].words) > 4)
    return has_spare_line and body[0].number_count < 3


def _is_title(first: Line, second: Line) -> bool:
    word = first.words[0]
    if _psi4_setting(first) or first.number_count >= 2:
        # Two numbers make an atom or a charge and multiplicity, but not "charge 1 mult 2".
        return word.lower().startswith(("charge", "mult"))
    is_element = word.isalpha() and as_element(word) is not None
    if len(first.words) == 1 and as_centre(word):
        # "H2" above Cartesian lines is a title, and above "H 1 0.7" it starts a Z-matrix.
        return len(second.words) != 3 and (not is_element or _is_diatomic_formula(word))
    return not (is_element and first.number_count)


def _is_diatomic_formula(word: str) -> bool:
    """Whether a word is two elements, as ``CO`` and ``HF`` are, which also pass for Co and Hf."""
    return len(word) == 2 and word.isalpha() and word.isupper() and all(map(as_element, word))


def _psi4_setting(line: Line) -> re.Match[str] | None:
    """The match of a line such as ``units bohr``, with a point group and a unit as its groups."""
    setting = _PSI4_SETTING.fullmatch(" ".join(line.split("=")).lower())
    return setting if setting and (not setting[2] or as_unit(setting[2])) else None


def _read_bare(lines: Sequence[Line], comment: Line) -> Geometry:
    """The geometry of rows without a count, in fragments that may each state a charge and spin."""
    rows: list[Line] = []
    states: list[Line] = []
    unit, starts_fragment, has_total = None, True, False
    for line in lines:
        if setting := _psi4_setting(line):
            unit = as_unit(setting[2] or "") or unit
            if setting[1]:
                line.report_unused("the point group")
            continue
        if line.words == ["--"]:
            has_total |= len(states) == 1 and not rows
        elif starts_fragment and len(line.words) == 2 and all(map(is_integer, line.words)):
            states.append(line)
        else:
            rows.append(line)
        starts_fragment = line.words == ["--"]
    if not rows:
        raise [comment, *lines][-1].error("the geometry holds no atoms")
    is_zmatrix = len(rows[0].words) == 1
    geometry = (
        _read_zmatrix(rows) if is_zmatrix else read_cartesian(rows, declared_columns(comment))
    )
    # A line that has a fragment to itself is the total. Otherwise the spins are parallel.
    parts = [atoms.with_state(geometry, line, line.words) for line in states]
    if parts := parts[:1] if has_total else parts:
        charge, spin = sum(p.charge or 0 for p in parts), sum(p.spin or 0 for p in parts)
        geometry = replace(parts[0], charge=charge, spin=spin)
    return replace(geometry, unit=unit, is_unit_stated=True) if unit else geometry


def _read_zmatrix(lines: Sequence[Line]) -> Geometry:
    """The geometry of a Z-matrix, whose variables may be set before or after its rows."""
    rows: list[Line] = []
    definitions: list[Line] = []
    names: set[str] = set()
    for line in lines:
        if atoms.is_definition(line, names) or re.fullmatch(r"[^(=]*=[^=]*", line.text):
            definitions.append(line)
        else:
            rows.append(line)
            names |= atoms.names_in(line)
    first = (rows or lines)[0]
    # "H2O" would pass for one labelled hydrogen, and a misplaced count for an atom at the origin.
    if not rows or (is_atom(rows[1]) if rows[1:] else not first.words[0].isalpha()):
        raise first.expected(CARTESIAN_ROW)
    geometry = atoms.place_atoms(rows, atoms.read_variables(definitions, names))
    if len(rows) == 1 and _is_diatomic_formula(first.words[0]):
        first.report(_FORMULA, word=first.words[0], symbol=geometry.symbols[0])
    return geometry
