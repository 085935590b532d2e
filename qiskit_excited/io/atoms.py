"""Rows of atoms, as most formats have them: labels, Cartesian coordinates and Z-matrices."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from qiskit_excited.io.geometry import (
    COINCIDENT,
    GHOST,
    MAX_ATOMS,
    Geometry,
    as_element,
    is_ghost,
)
from qiskit_excited.io.lines import Line, are_numbers, as_number, is_integer, quoted

# A point that only serves to place other atoms. It has no basis functions.
DUMMY = "X"
# Gaussian puts one of these before an atom's coordinates: -1 freezes it in an optimisation.
FREEZE_FLAGS = ("0", "-1")
CARTESIAN_ROW = "an element and three coordinates"

_GHOSTS = (
    r"(?:ghost|x|bq|gh)[-_:.]?([a-z].*)",  # PySCF, and NWChem's bqH
    r"@(.+)",  # Psi4
    r"gh(?:ost)?\((.+)\)",  # Psi4
    r"(.+):(?:\(\d+\))?",  # ORCA, perhaps with a fragment's number
    r"(.+)[-_(](?:bq|gh|ghost)(?:[-()].*)?",  # Gaussian
)
_REFUSED = {
    "tv": "is a translation vector, and periodic systems are not supported",
    "q": "is a point charge, and those are not supported",
    r"@.+\..+": "names a file to include; put its lines here instead",
    r".+>.*": "is an embedding potential, and those are not supported",
    r"(ghost|gh)[-_]?\d*": "is a ghost without an element; write it as in ghost-H",
    r".*\bznuc\b.*": "changes the nuclear charge, which is not supported",
}
_FIELDS = ("an element", "an atom and a distance", "an atom and an angle", "an atom and a dihedral")


def as_centre(label: str) -> str | None:
    """The symbol of an element or a ghost, or `DUMMY`; None if the label is none of them.

    >>> [as_centre(label) for label in ("xe1", "He:", "@He", "Gh(He)", "X-He", "He-Bq", "DA", "Qq")]
    ['Xe', 'ghost-He', 'ghost-He', 'ghost-He', 'ghost-He', 'ghost-He', 'X', None]
    """
    if len(label) > 200:  # no real label is, and the patterns are then never slow
        return None
    label = re.sub(r"(?<=\w)@[\d.]+(?=\)?$)", "", label.lower())  # a mass in Psi4
    if label.isalnum() and (symbol := as_element(label)):
        return symbol
    # Gaussian gives a Bq without an element no basis functions, so it is a dummy here.
    if re.fullmatch(r"(xx?|da|du|bq)(_?\d*)(\(.*\))?", label):
        return DUMMY
    for pattern in _GHOSTS:
        if (match := re.fullmatch(pattern, label)) and (symbol := as_element(match[1])):
            return GHOST + symbol
    return as_element(label)


def centre(label: str, line: Line) -> str:
    """What a label on this line means, or an error."""
    symbol = as_centre(label)
    if symbol is None or "(" in label:
        for pattern, cause in _REFUSED.items():
            if re.fullmatch(pattern, label[:200].lower()):
                raise line.error(f"{quoted(label)} {cause}")
    if symbol is None:
        raise line.error(f"unknown element {quoted(label)}")
    return symbol


def is_atom(line: Line) -> bool:
    """Whether the line starts with an element and three numbers."""
    return len(line.words) >= 4 and bool(as_centre(line.words[0])) and are_numbers(line.words[1:4])


def geometry_of(centres: Sequence[str], positions: ArrayLike, lines: Sequence[Line]) -> Geometry:
    """The geometry of the atoms and ghosts among ``centres``, each of which has a line."""
    lines[0].check_limit(len(centres), MAX_ATOMS, "atoms")
    kept = [index for index, symbol in enumerate(centres) if symbol != DUMMY]
    geometry = Geometry(
        tuple(centres[index] for index in kept),
        np.array(positions, dtype=float)[kept],
        locations=tuple(lines[index].location for index in kept),
        first_dummy=centres.index(DUMMY) if DUMMY in centres else None,
    )
    if not kept:
        raise lines[0].error("the geometry holds no atoms, only dummy atoms")
    if all(map(is_ghost, geometry.symbols)):
        raise lines[0].error(
            "every atom is a ghost, with no nucleus or electrons (a colon after the element, as in "
            "'He:', also marks a ghost)"
        )
    geometry.check_extent()
    return geometry


def with_state(geometry: Geometry, line: Line, words: Sequence[str]) -> Geometry:
    """The geometry with the charge and the multiplicity that these words of a line state."""
    if len(words) < 2:
        raise line.error("expected a charge and a multiplicity, such as '0 1'")
    charge, multiplicity = map(line.integer, words[:2])
    if multiplicity < 1:
        raise line.error(f"a multiplicity is at least 1, not {multiplicity}")
    return replace(geometry, charge=charge, spin=multiplicity - 1, stated_at=line.location)


def check_last_number(lines: Sequence[Line]) -> None:
    """A program writes every coordinate to the same length, so a short last one was cut."""
    if is_atom(lines[-1]) and not lines[-1].text[-1].isspace():
        words = [word for line in filter(is_atom, lines[-4:]) for word in line.words[1:4]]
        *others, last = (len(word.partition(".")[2]) for word in words)
        # A person would not give five numbers the same five or more decimals.
        if len(others) >= 5 and min(others) == max(others) > max(last, 4):
            raise lines[-1].error(
                "the last number looks cut off; if it is complete, add a line break after it"
            )


def names_in(row: Line) -> set[str]:
    """The words of a row that could be variables, in lower case and without a sign."""
    return {word.lower().lstrip("+-") for word in row.words[1:] if as_number(word) is None}


def is_definition(line: Line, names: Collection[str]) -> bool:
    """Whether the line is ``r = 1.0`` or ``r 1.0`` for one of the names, or a heading for such."""
    name, *values = line.split("=") or [""]
    if not values:
        return name.lower().rstrip(":") in ("variables", "constants")
    return name.lower() in names and (len(values) == 1 or "=" in line.text)


def read_variables(lines: Sequence[Line], names: Collection[str]) -> dict[str, float]:
    """The value of each of the names that the lines define. What else they hold is not used."""
    variables: dict[str, float] = {}
    others = []
    for line in filter(lambda line: line.split("="), lines):
        name, *values = line.split("=")
        if name.lower() in names and name.lower() not in variables and values:
            variables[name.lower()] = line.number(values[0])
            if len(values) > 2:
                line.report_unused(f"the scan of {quoted(name)} beyond its start")
        elif values or not is_definition(line, names):
            others.append(line)
    if others:
        others[0].report_unused("the input after the molecule")
    return variables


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
    rows[0].check_limit(len(rows), MAX_ATOMS, "atoms")
    labels: list[str] = []
    positions: list[np.ndarray] = []
    centres = []
    after_internal = False
    for line in rows:
        label, *words = line.words
        centres.append(centre(label, line))
        # Among internal coordinates, "H 1 0.9 2" is a row that was cut short.
        is_bare = len(words) == 3 and not (after_internal and _atoms_named(words[0], labels))
        if is_bare or (len(words) == 4 and words[0] in FREEZE_FLAGS):
            positions.append(np.array([_value(word, variables, line) for word in words[-3:]]))
        else:
            after_internal = True
            references = [positions[index] for index in _references(line, labels)]
            values = [_value(word, variables, line) for word in words[1:6:2]]
            if radians:
                values[1:] = map(_in_degrees, values[1:])
            positions.append(_position(references, values, line))
        labels.append(label.lower())
    return geometry_of(centres, positions, rows)


def _atoms_named(word: str, labels: list[str]) -> list[int]:
    """The earlier atoms that have this serial number, or else this label."""
    if is_integer(word):
        return [int(word) - 1] if 1 <= int(word) <= len(labels) else []
    return [index for index, label in enumerate(labels) if label == word.lower()]


def _references(line: Line, labels: list[str]) -> list[int]:
    """The earlier atoms to which a row refers."""
    needed, words = min(len(labels), 3), line.words
    if needed == 3 and words[7:] in (["1"], ["-1"]):
        raise line.error(f"a last {words[7]} asks for two bond angles; give a dihedral instead")
    # Gaussian may end a full row with a 0, which says that the last value is a dihedral.
    if len(words) != 1 + 2 * needed and not (needed == 3 and words[7:] == ["0"]):
        raise line.expected(f"a Z-matrix row with {', '.join(_FIELDS[: needed + 1])}")
    references = []
    for word in words[1:7:2]:
        if len(named := _atoms_named(word, labels)) != 1:
            raise line.error(f"{quoted(word)} does not name one earlier atom of the Z-matrix")
        references += named
    if len(set(references)) < needed:
        raise line.error("a Z-matrix row must refer to different atoms")
    return references


def _value(word: str, variables: Mapping[str, float], line: Line) -> float:
    name = word.lower().lstrip("+-")
    if name in variables:
        return -variables[name] if word.startswith("-") else variables[name]
    return line.number(word)


def _in_degrees(angle: float) -> float:
    """Pi, written to four decimals, is a straight angle."""
    degrees = math.degrees(math.fmod(angle, 2 * math.pi))
    return 180.0 if abs(degrees - 180) < 1e-3 else degrees


def _position(references: list[np.ndarray], values: list[float], line: Line) -> np.ndarray:
    """The point at a distance, an angle and a dihedral from up to three others."""
    if not references:
        return np.zeros(3)
    distance, angle, dihedral = [*values, 0.0, 0.0][:3]
    if distance <= 0:
        raise line.error(f"{distance:g} cannot be a distance between atoms")
    if not 0 <= angle <= 180:
        raise line.error(f"an angle lies between 0 and 180 degrees, not {angle:g}")
    along = references[1] - references[0] if references[1:] else np.eye(3)[2]
    if np.linalg.norm(along) < COINCIDENT:
        raise line.error("the atoms it refers to are on top of each other")
    along /= np.linalg.norm(along)
    theta, phi = np.radians([angle, dihedral])
    if angle in (0, 180):
        return references[0] + distance * np.cos(theta) * along
    # The third atom goes towards x, or towards y if the first two were put along x.
    free_axis = np.eye(3)[int(abs(along[0]) > abs(along[1]))]
    across = references[2] - references[1] if references[2:] else free_axis
    across = across - (across @ along) * along
    if np.linalg.norm(across) < COINCIDENT:
        raise line.error("the dihedral is undefined for atoms on a line; add a dummy atom X")
    across /= np.linalg.norm(across)
    sideways = np.cos(phi) * across + np.sin(phi) * np.cross(across, along)
    return references[0] + distance * (np.cos(theta) * along + np.sin(theta) * sideways)
