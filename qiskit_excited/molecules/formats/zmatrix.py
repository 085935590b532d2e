"""Z-matrices to Cartesian positions."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from qiskit_excited.core.errors import InputError
from qiskit_excited.molecules.formats.atom_lines import Line
from qiskit_excited.molecules.formats.text import finite_number, quoted
from qiskit_excited.molecules.geometry import check_atom_count, element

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
                f"{line.place}: this Z-matrix row needs {', '.join(_FIELDS[: needed + 1])}; "
                f"found {quoted(line.text)}"
            )
        anchors = [_anchor(word, labels, line.place) for word in words[1:7:2]]
        if len(set(anchors)) < len(anchors):
            raise InputError(f"{line.place}: a Z-matrix row must refer to different atoms")
        values = [_value(word, variables, line.place) for word in words[2:7:2]]
        positions.append(_place([positions[index] for index in anchors], values, line.place))
        labels.append(words[0].lower())
        if not _DUMMY.fullmatch(words[0]):
            atoms.append((element(words[0], line.place), positions[-1]))
    if not atoms:
        raise InputError("the Z-matrix holds no atoms")
    return tuple(symbol for symbol, _ in atoms), np.array([position for _, position in atoms])


def _split_variables(lines: Sequence[Line]) -> tuple[list[Line], dict[str, float]]:
    rows: list[Line] = []
    variables = {}
    for line in lines:
        words = " ".join(line.words).replace("=", " ").split()
        if len(words) == 2 and ("=" in line.text or _is_used(words[0], rows)):
            variables[words[0].lower()] = finite_number(words[1], line.place)
        elif not _HEADING.fullmatch(line.text.strip()):
            rows.append(line)
            check_atom_count(len(rows))
    return rows, variables


def _is_used(name: str, rows: Sequence[Line]) -> bool:
    return any(
        name.lower() == word.lower().lstrip("+-") for row in rows for word in row.words[2::2]
    )


def _anchor(word: str, labels: list[str], place: str) -> int:
    if re.fullmatch("[0-9]{1,9}", word) and 1 <= int(word) <= len(labels):
        return int(word) - 1
    if not word.isdigit() and labels.count(word.lower()) == 1:
        return labels.index(word.lower())
    raise InputError(f"{place}: {quoted(word)} does not name one earlier atom of the Z-matrix")


def _value(word: str, variables: Mapping[str, float], place: str) -> float:
    name = word.lower().lstrip("+-")
    if name in variables:
        return -variables[name] if word.startswith("-") else variables[name]
    return finite_number(word, place)


def _place(anchors: list[np.ndarray], values: list[float], place: str) -> np.ndarray:
    if not anchors:
        return np.zeros(3)
    distance = values[0]
    if not 0 < distance < 1e9:
        raise InputError(f"{place}: {distance:g} cannot be a distance between atoms")
    if len(anchors) == 1:
        return np.array([0.0, 0.0, distance])
    if not 0 <= values[1] <= 180:
        raise InputError(f"{place}: an angle lies between 0 and 180 degrees, not {values[1]:g}")
    angle, dihedral = np.radians([*values[1:], 0.0][:2])
    along = anchors[1] - anchors[0]
    if np.linalg.norm(along) < 1e-8:
        raise InputError(f"{place}: the atoms it refers to are on top of each other")
    along /= np.linalg.norm(along)
    if values[1] in (0, 180):
        return anchors[0] + distance * np.cos(angle) * along
    across = anchors[2] - anchors[1] if len(anchors) == 3 else np.array([1.0, 0.0, 0.0])
    across = across - (across @ along) * along
    if np.linalg.norm(across) < 1e-8:
        raise InputError(
            f"{place}: the atoms it refers to lie on a line, so its dihedral is undefined; "
            "add a dummy atom X"
        )
    across /= np.linalg.norm(across)
    sideways = np.cos(dihedral) * across + np.sin(dihedral) * np.cross(across, along)
    return anchors[0] + distance * (np.cos(angle) * along + np.sin(angle) * sideways)
