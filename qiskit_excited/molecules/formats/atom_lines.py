"""Reads symbols and positions from lines that each hold one atom."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qiskit_excited.core.errors import InputError
from qiskit_excited.molecules.formats.text import as_number, finite_number
from qiskit_excited.molecules.geometry import as_element, atomic_number, element
from qiskit_excited.molecules.validation import quoted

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
            and as_element(self.words[0]) is not None
            and all(as_number(word) is not None for word in self.words[1:4])
        )


def read_cartesian(
    lines: Sequence[Line], columns: tuple[int, int] | None = None
) -> tuple[tuple[str, ...], np.ndarray]:
    """Symbols and positions of atoms.

    Args:
        lines: One for each atom.
        columns: The columns of the element and of x, where the input declares them.
    """
    species, x = columns or _guess_columns([line.words for line in lines])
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
        symbols.append(element(words[species], line.location))
        positions.append([finite_number(word, line.location) for word in words[x : x + 3]])
    return tuple(symbols), np.array(positions)


def _guess_columns(rows: list[list[str]]) -> tuple[int, int]:
    """Detect an extra column before the coordinates, which would otherwise be misread as x."""
    if any(len(row) < 5 for row in rows):
        return 0, 1
    if all(
        row[0] == str(serial) and "." not in row[1] and as_element(row[1])
        for serial, row in enumerate(rows, 1)
    ):
        return 1, 2
    charges = [atomic_number(symbol) if (symbol := as_element(row[0])) else 0 for row in rows]
    if all(as_number(row[1]) == charge for row, charge in zip(rows, charges, strict=True)):
        return 0, 2  # GAMESS puts the nuclear charge second
    return 0, 1
