"""Reads a ``source`` argument, which is a file in one of the formats or a geometry string."""

import os
import re
from dataclasses import dataclass

from qiskit_nature.units import DistanceUnit

from qiskit_excited.core.errors import InputError
from qiskit_excited.molecules.formats.fcidump import (
    MAX_FCIDUMP_BYTES,
    Fcidump,
    is_fcidump,
    read_fcidump,
)
from qiskit_excited.molecules.formats.text import normalise, read_text
from qiskit_excited.molecules.formats.xyz import MAX_GEOMETRY_BYTES, read_geometries
from qiskit_excited.molecules.geometry import Geometry, Unit, as_element, unit_name
from qiskit_excited.molecules.validation import quoted

Source = str | os.PathLike[str]


@dataclass(frozen=True)
class Input:
    """A parsed source.

    Attributes:
        file: The name as given; None for a string.
        content: The frames of a geometry, or the integrals of an FCIDUMP.
    """

    file: str | None
    content: list[Geometry] | Fcidump


def read_source(source: Source, unit: Unit | DistanceUnit = "angstrom") -> Input:
    """Parse a source, whose content shows its format. Errors start with the file's name."""
    unit = unit_name(unit)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"the source must be a path or a geometry string, not {quoted(source)}")
    name = os.fsdecode(source)
    if "\0" in name:
        raise InputError("the source contains a null character")
    if isinstance(source, str) and not os.path.isfile(name) and _is_geometry(name):
        return Input(None, _parse(normalise(name), unit, from_file=False))
    try:
        return Input(
            name, _parse(read_text(os.path.expanduser(name), _size_limit), unit, from_file=True)
        )
    except InputError as error:
        raise type(error)(f"{name if name.isprintable() else quoted(name)}: {error}") from None


def _size_limit(start: str) -> int:
    return MAX_FCIDUMP_BYTES if is_fcidump(start) else MAX_GEOMETRY_BYTES


def _parse(text: str, unit: Unit, *, from_file: bool) -> list[Geometry] | Fcidump:
    if is_fcidump(text):
        return read_fcidump(text)
    return read_geometries(text, unit, from_file=from_file)


def _is_geometry(text: str) -> bool:
    """Whether a string that names no file is a geometry, rather than a mistyped path."""
    if "\n" in text or ";" in text or not text.strip():
        return True
    words = text.replace(",", " ").split()
    if len(words) == 1:
        return words[0].isalpha() and as_element(words[0]) is not None
    return not re.search(r"[/\\]|\.[A-Za-z]{2,}$", text)
