"""Converts Z-matrices to Cartesian positions."""

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np

from qiskit_excited.core.errors import InputError
from qiskit_excited.io.atom_lines import FREEZE_FLAGS, MAX_LENGTH, Line, geometry_of
from qiskit_excited.io.geometry import COINCIDENT, Geometry, Note, check_atom_count
from qiskit_excited.io.labels import centre, is_diatomic_formula
from qiskit_excited.io.text import finite_number, is_integer
from qiskit_excited.io.validation import quoted

# In degrees. Pi, written in radians to four decimals, comes this close to a straight angle.
_STRAIGHT_IN_RADIANS = 1e-3
_HEADING = re.compile(r"(variables|constants):?", re.IGNORECASE)
_FIELDS = ("an element", "an atom and a distance", "an atom and an angle", "an atom and a dihedral")


def read_zmatrix(lines: Sequence[Line]) -> Geometry:
    """The geometry of a Z-matrix, whose variables may be set before or after its rows."""
    rows, variables = _split_variables(lines)
    if not rows:
        raise InputError(f"{lines[0].location}: the Z-matrix holds no atoms")
    if len(rows) == 1 and not rows[0].words[0].isalpha():
        # "H2" and "H2O" would pass for one labelled hydrogen atom.
        raise InputError(
            f"{rows[0].location}: {quoted(rows[0].text)} is not a geometry: give each atom's "
            "position"
        )
    word = rows[0].words[0]
    if len(rows) > 1 and rows[1].is_atom:
        # A misplaced count, charge or title would become one more atom, at the origin.
        raise InputError(
            f"{rows[0].location}: expected an element and three coordinates, found {quoted(word)}"
        )
    geometry = place_atoms(rows, variables)
    if len(rows) == 1 and is_diatomic_formula(word):
        doubt = f"{word} is read as one atom of {geometry.symbols[0]}, not as a molecule"
        return geometry.with_notes(Note(f"{doubt}; give each atom's position for that"))
    return geometry


def place_atoms(
    rows: Sequence[Line], variables: Mapping[str, float], *, radians: bool = False
) -> Geometry:
    """The geometry of rows that each give a position by earlier atoms or by coordinates.

    Without coordinates, the first atom lies at the origin, the second on the z axis and the third
    in the xz plane.

    Args:
        rows: One for each atom.
        variables: The value of each name, in lower case.
        radians: Whether the angles are in radians rather than in degrees.
    """
    check_atom_count(len(rows), rows[0].location)
    labels: list[str] = []
    positions: list[np.ndarray] = []
    centres = []
    after_internal = False
    for line in rows:
        words = line.words
        centres.append(centre(words[0], line.location))
        # Among internal coordinates, "H 1 0.9 2" is a row that was cut short.
        is_bare = len(words) == 4 and not (after_internal and _is_atom_name(words[1], labels))
        if is_bare or (len(words) == 5 and words[1] in FREEZE_FLAGS):
            position = np.array([_value(word, variables, line.location) for word in words[-3:]])
            if np.abs(position).max() > MAX_LENGTH:
                raise InputError(f"{line.location}: a coordinate is far too large")
        else:
            after_internal = True
            references = [positions[index] for index in _references(line, labels)]
            values = [_value(word, variables, line.location) for word in words[2:7:2]]
            if radians:
                values[1:] = [_in_degrees(angle) for angle in values[1:]]
            position = _position(references, values, line.location)
        positions.append(position)
        labels.append(words[0].lower())
    return geometry_of(centres, positions, rows)


def is_variables_heading(line: Line) -> bool:
    """Whether the line is Gaussian's ``Variables:`` or ``Constants:``."""
    return _HEADING.fullmatch(line.text.strip()) is not None


def names_in(row: Line) -> set[str]:
    """The words of a row that could be variables, in lower case and without a sign."""
    return {word.lower().lstrip("+-") for word in row.words[1:]}


def _split_variables(lines: Sequence[Line]) -> tuple[list[Line], dict[str, float]]:
    rows: list[Line] = []
    variables = {}
    used: set[str] = set()
    for line in lines:
        words = " ".join(line.words).replace("=", " ").split()
        is_pair = len(words) == 2 and "(" not in words[0]  # unlike "O(Fragment=1)"
        if is_pair and ("=" in line.text or words[0].lower() in used):
            variables[words[0].lower()] = finite_number(words[1], line.location)
        elif not is_variables_heading(line):
            rows.append(line)
            used |= names_in(line)
            check_atom_count(len(rows), line.location)
    return rows, variables


def _references(line: Line, labels: list[str]) -> list[int]:
    """The earlier atoms to which a row refers."""
    needed, words = min(len(labels), 3), line.words
    if needed == 3 and words[7:] in (["1"], ["-1"]):
        raise InputError(
            f"{line.location}: a row with two bond angles (ending in {words[7]}) is not supported; "
            "give a dihedral"
        )
    # Gaussian may end a full row with a 0, which says that the last value is a dihedral.
    if len(words) != 1 + 2 * needed and not (needed == 3 and words[7:] == ["0"]):
        raise InputError(
            f"{line.location}: this Z-matrix row needs {', '.join(_FIELDS[: needed + 1])}; "
            f"found {quoted(line.text)}"
        )
    references = [_reference_atom(word, labels, line.location) for word in words[1:7:2]]
    if len(set(references)) < len(references):
        raise InputError(f"{line.location}: a Z-matrix row must refer to different atoms")
    return references


def _is_atom_name(word: str, labels: list[str]) -> bool:
    return word.lower() in labels or (is_integer(word) and 1 <= int(word) <= len(labels))


def _in_degrees(angle: float) -> float:
    degrees = math.degrees(math.fmod(angle, 2 * math.pi))
    return 180.0 if abs(degrees - 180) < _STRAIGHT_IN_RADIANS else degrees


def _reference_atom(word: str, labels: list[str], location: str) -> int:
    if re.fullmatch("[0-9]{1,9}", word) and 1 <= int(word) <= len(labels):
        return int(word) - 1
    if not word.isdigit() and labels.count(word.lower()) == 1:
        return labels.index(word.lower())
    raise InputError(f"{location}: {quoted(word)} does not name one earlier atom of the Z-matrix")


def _value(word: str, variables: Mapping[str, float], location: str) -> float:
    name = word.lower().lstrip("+-")
    if name in variables:
        return -variables[name] if word.startswith("-") else variables[name]
    return finite_number(word, location)


def _position(references: list[np.ndarray], values: list[float], location: str) -> np.ndarray:
    if not references:
        return np.zeros(3)
    distance = values[0]
    if not 0 < distance < MAX_LENGTH:
        raise InputError(f"{location}: {distance:g} cannot be a distance between atoms")
    if len(references) == 1:
        return references[0] + np.array([0.0, 0.0, distance])
    if not 0 <= values[1] <= 180:
        raise InputError(f"{location}: an angle lies between 0 and 180 degrees, not {values[1]:g}")
    angle, dihedral = np.radians([*values[1:], 0.0][:2])
    along = references[1] - references[0]
    if np.linalg.norm(along) < COINCIDENT:
        raise InputError(f"{location}: the atoms it refers to are on top of each other")
    along /= np.linalg.norm(along)
    if values[1] in (0, 180):
        return references[0] + distance * np.cos(angle) * along
    # The third atom goes towards x, or towards y if the first two were put along x.
    free_axis = np.eye(3)[int(abs(along[0]) > abs(along[1]))]
    across = references[2] - references[1] if len(references) == 3 else free_axis
    across = across - (across @ along) * along
    if np.linalg.norm(across) < COINCIDENT:
        raise InputError(
            f"{location}: the atoms it refers to lie on a line, so its dihedral is undefined; "
            "add a dummy atom X"
        )
    across /= np.linalg.norm(across)
    sideways = np.cos(dihedral) * across + np.sin(dihedral) * np.cross(across, along)
    return references[0] + distance * (np.cos(angle) * along + np.sin(angle) * sideways)
