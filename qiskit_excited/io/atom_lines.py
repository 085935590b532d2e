"""Reads symbols and positions from lines that each hold one atom."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qiskit_excited.core.errors import InputError, ProblemTooLargeError
from qiskit_excited.io.geometry import (
    GHOST,
    MAX_COORDINATE,
    Geometry,
    Note,
    as_element,
    atomic_number,
    is_ghost,
)
from qiskit_excited.io.labels import DUMMY, as_centre, centre
from qiskit_excited.io.text import as_number, finite_numbers, integer
from qiskit_excited.io.validation import quoted

# Room for 10,000 frames of 18 atoms. The limits bound the time spent reading a wrong file.
MAX_GEOMETRY_BYTES = 16 * 2**20
MAX_LINES = 200_000
# Keeps the arithmetic finite. Geometry.check applies the real, lower limit.
MAX_LENGTH = 1e9
# Gaussian puts one of these before an atom's coordinates: -1 freezes it in an optimisation.
FREEZE_FLAGS = ("0", "-1")

# A file was written by a program if this many coordinates all have the same, long, decimal part.
_MIN_ALIGNED_NUMBERS = 5
_MIN_ALIGNED_DECIMALS = 5
# After an atom's coordinates, these are no mere extra column.
_GHOST_MARKS = ("ghost", "gh", "bq", ":")
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+([eEdD][+-]?\d+)?")
# Callers only need to know whether a line has a few numbers, so a long one is not read to its end.
_COUNTED_FIELDS = 16


@dataclass(frozen=True)
class Line:
    """A piece of input, and how a message refers to it (``"line 3"``)."""

    location: str
    text: str

    @cached_property
    def words(self) -> list[str]:
        """The fields. Commas separate them, unless every one is a decimal comma."""
        words = re.split("[#!]", self.text, maxsplit=1)[0].replace(";", " ").split()
        if words[1:2] == [":"]:  # ORCA allows a space before the colon of a ghost
            words[:2] = [words[0] + ":"]
        if all(_DECIMAL_COMMA.fullmatch(word) for word in words if "," in word):
            return words
        return " ".join(words).replace(",", " ").split()

    @property
    def number_count(self) -> int:
        """How many of the leading fields are numbers."""
        return sum(as_number(word) is not None for word in self.words[:_COUNTED_FIELDS])

    @property
    def is_atom(self) -> bool:
        """Whether the line starts with an element and three numbers."""
        return (
            len(self.words) >= 4
            and as_centre(self.words[0]) is not None
            and all(as_number(word) is not None for word in self.words[1:4])
        )


def numbered_lines(text: str, first: int = 1) -> list[Line]:
    """The lines of a geometry in any format, once its size is known to be within the limits."""
    check_size(len(text), text.count("\n") + text.count(";"))
    return [Line(f"line {number}", row) for number, row in enumerate(text.split("\n"), first)]


def check_size(characters: int, lines: int = 0) -> None:
    """Raise an error if the text of a geometry is longer than the limits."""
    if characters > MAX_GEOMETRY_BYTES or lines > MAX_LINES:
        raise ProblemTooLargeError(
            f"a geometry is limited to {MAX_GEOMETRY_BYTES // 2**20} MiB and {MAX_LINES} lines"
        )


def geometry_of(
    centres: Sequence[str],
    positions: ArrayLike,
    lines: Sequence[Line],
) -> Geometry:
    """The geometry of the atoms and ghosts among ``centres``, each of which has a line."""
    kept = [index for index, symbol in enumerate(centres) if symbol != DUMMY]
    symbols = tuple(centres[index] for index in kept)
    if not symbols:
        raise InputError(f"{lines[0].location}: the geometry holds no atoms, only dummy atoms")
    if all(map(is_ghost, symbols)):
        raise InputError(
            f"{lines[0].location}: every atom is a ghost, with no nucleus or electrons "
            "(a colon after the element, as in 'He:', also marks a ghost)"
        )
    coordinates = np.array(positions, dtype=float)[kept]
    if (far := np.abs(coordinates).max(axis=1) > MAX_LENGTH).any():
        raise InputError(
            f"{lines[kept[far.argmax()]].location}: a coordinate exceeds the limit of "
            f"{MAX_COORDINATE:g}"
        )
    return Geometry(
        symbols,
        coordinates,
        locations=tuple(lines[index].location for index in kept),
        first_dummy=centres.index(DUMMY) if DUMMY in centres else None,
    )


def line_at(text: str, offset: int) -> Line:
    """The line that holds a character, in a text that is too long to be split into lines."""
    start, end = text.rfind("\n", 0, offset) + 1, text.find("\n", offset)
    number = text.count("\n", 0, start) + 1
    return Line(f"line {number}", text[start:end] if end >= 0 else text[start:])


def split_at(lines: Sequence[Line], separator: str) -> list[list[Line]]:
    """The groups of lines between those that match a pattern, without the groups that are blank."""
    pattern = re.compile(separator, re.IGNORECASE)
    groups = groupby(lines, lambda line: pattern.fullmatch(line.text.strip()) is not None)
    parts = (list(group) for is_separator, group in groups if not is_separator)
    return [part for part in parts if any(line.text.strip() for line in part)]


def read_charge_and_spin(words: Sequence[str], location: str) -> dict[str, Any]:
    """The fields of `Geometry` that the words for a charge and a multiplicity state."""
    if len(words) < 2:
        raise InputError(f"{location}: expected a charge and a multiplicity, such as '0 1'")
    charge, multiplicity = (integer(word, location) for word in words[:2])
    if multiplicity < 1:
        raise InputError(f"{location}: a multiplicity is at least 1, not {multiplicity}")
    return {"charge": charge, "spin": multiplicity - 1, "stated_at": location}


def check_last_number(lines: Sequence[Line]) -> None:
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


def read_cartesian(lines: Sequence[Line], columns: tuple[int, int] | None = None) -> Geometry:
    """The geometry of atoms that are given by their coordinates.

    Args:
        lines: One for each atom.
        columns: The columns of the element and of x, where the input declares them.
    """
    rows = [line.words for line in lines]
    species, x = columns or _guess_columns(rows)
    symbols, positions = [], []
    for line in lines:
        words = line.words
        if len(words) < max(species + 1, x + 3):
            raise InputError(
                f"{line.location}: expected an element and three coordinates, "
                f"found {quoted(line.text)}"
            )
        comma_separated = "," in line.text and not any("," in word for word in words)
        if comma_separated and len(words) > x + 3 and "." not in line.text:
            raise InputError(
                f"{line.location}: decimal commas cannot be told from separators in "
                f"{quoted(line.text)}; write decimal points"
            )
        is_marked = any(word.lower() in _GHOST_MARKS for word in words[x + 3 :])
        symbol = centre(words[species], line.location)
        symbols.append(GHOST + symbol if is_marked and as_element(symbol) else symbol)
        positions.append(finite_numbers(words[x : x + 3], line.location))
    geometry = geometry_of(symbols, positions, lines)
    if columns is None and _may_have_freeze_flags(rows):
        reading = "Gaussian's freeze flag, not as x" if x == 2 else "x, not as a freeze flag"
        doubt = f"of each atom's four numbers, the first is read as {reading}"
        return geometry.with_notes(Note(f"{lines[0].location}: {doubt}"))
    return geometry


def _may_have_freeze_flags(rows: list[list[str]]) -> bool:
    return all(
        len(row) == 5
        and row[1] in FREEZE_FLAGS
        and all("." in word and as_number(word) is not None for word in row[2:])
        for row in rows
    )


def _guess_columns(rows: list[list[str]]) -> tuple[int, int]:
    """Detect an extra column before the coordinates, which would otherwise be misread as x."""
    if any(len(row) < 5 for row in rows):
        return 0, 1
    if all(
        row[0] == str(serial) and "." not in row[1] and as_centre(row[1])
        for serial, row in enumerate(rows, 1)
    ):
        return 1, 2
    charges = [atomic_number(symbol) if (symbol := as_element(row[0])) else 0 for row in rows]
    if all(as_number(row[1]) == charge for row, charge in zip(rows, charges, strict=True)):
        return 0, 2  # GAMESS puts the nuclear charge second
    decimals = {len(word.partition(".")[2]) for row in rows for word in row[2:]}
    # A program that wrote three columns alike would not write x as a bare 0.
    return (0, 2) if _may_have_freeze_flags(rows) and len(decimals) == 1 else (0, 1)
