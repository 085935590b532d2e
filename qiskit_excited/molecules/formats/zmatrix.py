"""Converts Z-matrices to Cartesian positions."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from qiskit_excited.core.errors import InputError
from qiskit_excited.molecules.formats.atom_lines import Line
from qiskit_excited.molecules.formats.text import finite_number
from qiskit_excited.molecules.geometry import COINCIDENT, check_atom_count, element
from qiskit_excited.molecules.validation import quoted

# Keeps the arithmetic finite. Geometry.check applies the real, lower limit.
_MAX_DISTANCE = 1e9
_DUMMY = re.compile(r"[xX]{1,2}\d*")
_HEADING = re.compile(r"(variables|constants):?", re.IGNORECASE)
_FIELDS = ("an element", "an atom and a distance", "an atom and an angle", "an atom and a dihedral")


def read_zmatrix(lines: Sequence[Line]) -> tuple[tuple[str, ...], np.ndarray]:
    """Symbols and positions, without the dummy atoms.

    The first atom lies at the origin, the second on the z axis, the third in the xz plane.
    """
    rows, variables = _split_variables(lines)
    if len(rows) == 1 and not rows[0].words[0].isalpha():
        # "H2" and "H2O" would pass for one labelled hydrogen atom.
        raise InputError(f"{quoted(rows[0].text)} is not a geometry: give each atom's position")
    labels: list[str] = []
    positions: list[np.ndarray] = []
    atoms = []
    for line in rows:
        needed = min(len(positions), 3)
        words = line.words
        # Gaussian may end a full row with a 0, which says that the last value is a dihedral.
        if len(words) != 1 + 2 * needed and not (needed == 3 and words[7:] == ["0"]):
            raise InputError(
                f"{line.location}: this Z-matrix row needs {', '.join(_FIELDS[: needed + 1])}; "
                f"found {quoted(line.text)}"
            )
        references = [_reference_atom(word, labels, line.location) for word in words[1:7:2]]
        if len(set(references)) < len(references):
            raise InputError(f"{line.location}: a Z-matrix row must refer to different atoms")
        values = [_value(word, variables, line.location) for word in words[2:7:2]]
        positions.append(
            _position([positions[index] for index in references], values, line.location)
        )
        labels.append(words[0].lower())
        if not _DUMMY.fullmatch(words[0]):
            atoms.append((element(words[0], line.location), positions[-1]))
    if not atoms:
        raise InputError("the Z-matrix holds no atoms")
    return tuple(symbol for symbol, _ in atoms), np.array([position for _, position in atoms])


def _split_variables(lines: Sequence[Line]) -> tuple[list[Line], dict[str, float]]:
    rows: list[Line] = []
    variables = {}
    for line in lines:
        words = " ".join(line.words).replace("=", " ").split()
        if len(words) == 2 and ("=" in line.text or _is_used(words[0], rows)):
            variables[words[0].lower()] = finite_number(words[1], line.location)
        elif not _HEADING.fullmatch(line.text.strip()):
            rows.append(line)
            check_atom_count(len(rows))
    return rows, variables


def _is_used(name: str, rows: Sequence[Line]) -> bool:
    return any(
        name.lower() == word.lower().lstrip("+-") for row in rows for word in row.words[2::2]
    )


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
    if not 0 < distance < _MAX_DISTANCE:
        raise InputError(f"{location}: {distance:g} cannot be a distance between atoms")
    if len(references) == 1:
        return np.array([0.0, 0.0, distance])
    if not 0 <= values[1] <= 180:
        raise InputError(f"{location}: an angle lies between 0 and 180 degrees, not {values[1]:g}")
    angle, dihedral = np.radians([*values[1:], 0.0][:2])
    along = references[1] - references[0]
    if np.linalg.norm(along) < COINCIDENT:
        raise InputError(f"{location}: the atoms it refers to are on top of each other")
    along /= np.linalg.norm(along)
    if values[1] in (0, 180):
        return references[0] + distance * np.cos(angle) * along
    across = references[2] - references[1] if len(references) == 3 else np.array([1.0, 0.0, 0.0])
    across = across - (across @ along) * along
    if np.linalg.norm(across) < COINCIDENT:
        raise InputError(
            f"{location}: the atoms it refers to lie on a line, so its dihedral is undefined; "
            "add a dummy atom X"
        )
    across /= np.linalg.norm(across)
    sideways = np.cos(dihedral) * across + np.sin(dihedral) * np.cross(across, along)
    return references[0] + distance * (np.cos(angle) * along + np.sin(angle) * sideways)
