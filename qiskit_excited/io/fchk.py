"""The molecule in a formatted checkpoint file, as Gaussian, Psi4 and Q-Chem write it."""

import re
from dataclasses import replace

import numpy as np

from qiskit_excited.core.errors import InputError
from qiskit_excited.io.atom_lines import Line, geometry_of, line_at, read_charge_and_spin
from qiskit_excited.io.geometry import GHOST, Geometry, Note, check_atom_count, element
from qiskit_excited.io.labels import DUMMY
from qiskit_excited.io.text import finite_numbers, integer
from qiskit_excited.io.validation import quoted

# Fortran drops the E from an exponent of three digits.
_BARE_EXPONENT = re.compile(r"(?<=\d)(?=[+-]\d{3}$)")


def is_fchk(text: str) -> bool:
    """Whether the text has the fields of a formatted checkpoint file."""
    return bool(_field(text, "Number of atoms") or _field(text, "Atomic numbers"))


def read_fchk(text: str) -> list[Geometry]:
    """The current geometry, with its charge and multiplicity."""
    numbers, lines = _array(text, "Atomic numbers")
    count = len(numbers)
    has_charges = _field(text, "Nuclear charges") is not None
    charges = _array(text, "Nuclear charges", count)[0] if has_charges else numbers
    coordinates, coordinate_lines = _array(text, "Current cartesian coordinates", 3 * count)
    if vectors := _nonzero(text, "Number of translation vectors"):
        raise InputError(f"{vectors.location}: periodic systems are not supported")
    centres = [
        (GHOST if charge == 0 else "") + element(f"{number:g}", line.location) if number else DUMMY
        for number, charge, line in zip(numbers, charges, lines, strict=True)
    ]
    geometry = geometry_of(centres, np.reshape(coordinates, (-1, 3)), coordinate_lines[::3])
    title = line_at(text, 0)
    job = line_at(text, len(title.text) + 1)
    unused = [f"the method, basis and orbitals of {quoted(' '.join(job.words))} ({job.location})"]
    if points := _nonzero(text, "Number of point charges in /Mol/"):
        unused.append(f"the point charges ({points.location})")
    geometry = replace(geometry, unit="bohr", is_unit_stated=True, comment=title.text.strip())
    return [_with_state(geometry.with_unused(*unused), text)]


def _with_state(geometry: Geometry, text: str) -> Geometry:
    charge, multiplicity = _field(text, "Charge"), _field(text, "Multiplicity")
    if charge is None or multiplicity is None:
        doubt = f"{line_at(text, len(text)).location}: the file ends without its charge; give that"
        return geometry.with_notes(Note(doubt, "charge", is_required=True))
    location = line_at(text, charge.start()).location
    return replace(geometry, **read_charge_and_spin([charge[1], multiplicity[1]], location))


def _field(text: str, name: str) -> re.Match[str] | None:
    """A field's line, with its value or the length of its array as the first group."""
    name = name.replace(" ", "[ \t]+")
    pattern = rf"^[ \t]*{name}[ \t]+[IR][ \t]+(?:N=[ \t]*)?(\S+).*"
    return re.search(pattern, text, re.MULTILINE | re.IGNORECASE)


def _nonzero(text: str, name: str) -> Line | None:
    field = _field(text, name)
    return line_at(text, field.start()) if field and field[1] != "0" else None


def _array(text: str, name: str, length: int | None = None) -> tuple[list[float], list[Line]]:
    """The numbers of an array and the line of each. Without a length, it has one for each atom."""
    field = _field(text, name)
    if field is None:
        end = line_at(text, len(text)).location
        raise InputError(f"{end}: the file ends without the field '{name}'; is it cut off?")
    head = line_at(text, field.start()).location
    stated = integer(field[1], head)
    if length is None:
        check_atom_count(stated, head)
    if stated < 1 or length not in (None, stated):
        raise InputError(f"{head}: '{name}' cannot have {stated} values for these atoms")
    values: list[float] = []
    lines: list[Line] = []
    # A last line without its line end may have been cut in the middle of a number.
    rows = re.compile(r"(\S.*)\n").finditer(text, field.end(), text.rfind("\n") + 1)
    for row in rows:
        if row[1][0].isalpha() or len(values) >= stated:
            break
        line = line_at(text, row.start())
        words = [_BARE_EXPONENT.sub("E", word) for word in row[1].split()]
        values += finite_numbers(words, line.location)
        lines += [line] * len(words)
    if len(values) != stated:
        raise InputError(f"{head}: '{name}' announces {stated} values, but {len(values)} follow")
    return values, lines
