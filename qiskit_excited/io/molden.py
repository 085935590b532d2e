"""The molecule in a Molden file. Its charge and spin are not stated, but the occupations tell."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from qiskit_excited.core.errors import InputError
from qiskit_excited.io.atom_lines import (
    Line,
    check_last_number,
    check_size,
    geometry_of,
    line_at,
    numbered_lines,
    read_cartesian,
)
from qiskit_excited.io.geometry import (
    GHOST,
    Geometry,
    Note,
    as_element,
    as_unit,
    atomic_number,
    check_atom_count,
    is_ghost,
)
from qiskit_excited.io.labels import DUMMY, as_centre, centre
from qiskit_excited.io.molden_orbitals import Listed, Shell, read_orbitals, read_shells
from qiskit_excited.io.text import as_number, finite_number, finite_numbers
from qiskit_excited.io.validation import quoted

# Occupations are written to four or more decimals, and there can be a thousand of them.
_WHOLE_ELECTRONS = 0.02
# A larger charge more likely means that a core potential or a frozen core goes unmentioned.
_LIKELY_CHARGE = 4

_FLAGS = re.IGNORECASE | re.MULTILINE
# The angular momenta that each heading makes spherical. h and i shells follow the g shells.
_SPHERICAL = {
    "5d": (2, 3),
    "5d7f": (2, 3),
    "5d10f": (2,),
    "7f": (3,),
    "6d7f": (3,),
    "9g": (4, 5, 6),
}
_ORBITALS = "the basis and orbitals"


@dataclass(frozen=True, eq=False)
class Wavefunction:
    """The basis and orbitals of a Molden file.

    Attributes:
        shells: The basis, in the file's order.
        atom_of: The index in the geometry of each serial number.
        spherical: The angular momenta that the file announces as spherical.
        orbitals: All that are listed.
        has_all_electrons: Whether the occupations add up to the molecule's electrons.
        is_orca: Whether the title names ORCA.
        location: The line of ``[MO]``.
    """

    shells: list[Shell]
    atom_of: Mapping[int, int]
    spherical: frozenset[int]
    orbitals: Listed
    has_all_electrons: bool
    is_orca: bool
    location: str


def is_molden(text: str) -> bool:
    """Whether the text has a section of a Molden file."""
    return _heading(text, "molden format|atoms") is not None


def read_molden(text: str) -> list[Geometry]:
    """The geometry of ``[Atoms]``, or that of ``[FR-COORD]`` in a file of vibrations."""
    if atoms := _section(text, "atoms"):
        geometry, valence, _ = _read_atoms(atoms, text)
    elif atoms := _section(text, "fr-coord"):
        geometry = replace(read_cartesian(_rows(atoms)), unit="bohr", is_unit_stated=True)
        valence = geometry.protons
    else:
        end = line_at(text, len(text)).location
        raise InputError(f"{end}: the Molden file ends without an [Atoms] section")
    for name, part in (("gto|sto", _ORBITALS), ("geometries", "[GEOMETRIES]")):
        if heading := _heading(text, name):
            geometry = geometry.with_unused(f"{part} ({line_at(text, heading.start()).location})")
    return [_with_occupations(geometry, valence, text)]


def read_wavefunction(text: str, geometry: Geometry) -> tuple[Geometry, Wavefunction | str | None]:
    """The geometry with its basis and orbitals, or with the reason why those cannot be used.

    A geometry that was not read from a Molden file with a basis comes back with None.
    """
    if not any(part.startswith(_ORBITALS) for part in geometry.unused):
        return geometry, None
    found = _wavefunction(text, geometry)
    reason = [f"{geometry.unused[0]}, since {found}"] * isinstance(found, str)
    return replace(geometry, unused=(*reason, *geometry.unused[1:])), found


def _wavefunction(text: str, geometry: Geometry) -> Wavefunction | str:
    """The basis and orbitals, or what the file lacks for them to give a Hamiltonian."""
    atoms, basis = _section(text, "atoms"), _section(text, "gto")
    headings = list(re.finditer(r"^[ \t]*\[mo\]", text, _FLAGS))
    if not (atoms and basis and headings):
        return "[Atoms], [GTO] or [MO] is missing"
    _, valence, centres = _read_atoms(atoms, text)
    if valence != geometry.protons:
        return "they need core potentials, which a Molden file cannot hold"
    serials = [serial for serial, symbol in enumerate(centres, 1) if symbol != DUMMY]
    shells = read_shells(basis, range(1, len(centres) + 1))
    if {shell.serial for shell in shells} != set(serials):
        return "the functions are not on exactly the molecule's atoms"
    # Some programs start the beta orbitals with a second heading.
    start = headings[0].end()
    stop = headings[-1].start() + len(_extent(text, headings[-1]))
    rows = re.sub(r"^[ \t]*\[mo\]", "", text[start:stop], flags=_FLAGS)
    orbitals = read_orbitals(rows, text.count("\n", 0, start) + 1)
    has_all_electrons = _whole(valence - orbitals.occupations.sum()) == (geometry.charge or 0)
    functions, count = orbitals.coefficients.shape
    if not has_all_electrons and (count < max(functions, 1) or orbitals.is_beta.any()):
        return "occupied orbitals may be missing"
    flags = [momenta for name, momenta in _SPHERICAL.items() if _heading(text, name)]
    return Wavefunction(
        shells,
        {serial: index for index, serial in enumerate(serials)},
        frozenset().union(*flags) - ({3} if _heading(text, "10f") else set()),
        orbitals,
        has_all_electrons,
        "orca_2" in text[: text.find(atoms[0].text)].lower(),
        line_at(text, start).location,
    )


def _heading(text: str, name: str) -> re.Match[str] | None:
    return re.search(rf"^[ \t]*\[(?:{name})\]", text, _FLAGS)


def _extent(text: str, heading: re.Match[str]) -> str:
    following = re.compile(r"^[ \t]*\[", re.MULTILINE).search(text, heading.end())
    return text[heading.start() : following.start() if following else None]


def _section(text: str, name: str) -> list[Line]:
    """A section's lines, with its heading first; empty if there is no such section."""
    heading = _heading(text, name)
    if heading is None:
        return []
    return numbered_lines(_extent(text, heading), text.count("\n", 0, heading.start()) + 1)


def _rows(section: list[Line]) -> list[Line]:
    rows = [line for line in section[1:] if line.words]
    if not rows:
        raise InputError(f"{section[0].location}: the geometry holds no atoms")
    check_atom_count(len(rows), section[0].location)
    return rows


def _read_atoms(section: list[Line], text: str) -> tuple[Geometry, float, list[str]]:
    """The geometry, the electrons that the neutral molecule's orbitals hold, and all centres."""
    rows = _rows(section)
    for row in rows:
        if len(row.words) < 6:
            raise InputError(
                f"{row.location}: expected an element, its serial and atomic numbers and three "
                f"coordinates, found {quoted(row.text)}"
            )
    if rows[-1] is section[-1]:
        check_last_number([Line(r.location, " ".join(["H", *r.words[3:6]])) for r in rows])
    cores, valences = _by_atom(text, "core"), _by_atom(text, "pseudo")
    charges = [finite_number(row.words[2], row.location) for row in rows]
    centres = [
        _centre(row, charge, has_core=serial in cores or serial in valences)
        for serial, (row, charge) in enumerate(zip(rows, charges, strict=True), 1)
    ]
    valence = 0.0
    for serial, (symbol, charge) in enumerate(zip(centres, charges, strict=True), 1):
        if symbol != DUMMY and not is_ghost(symbol):
            outside_core = atomic_number(symbol) - cores.get(serial, 0)
            valence += valences.get(serial, min(charge, outside_core))
    positions = [finite_numbers(row.words[3:6], row.location) for row in rows]
    geometry = geometry_of(centres, positions, rows)
    word = section[0].text.partition("]")[2].strip("() \t")
    if unit := as_unit(word):
        return replace(geometry, unit=unit, is_unit_stated=True), valence, centres
    if word:
        raise InputError(f"{section[0].location}: unknown unit {quoted(word)}: use AU or Angs")
    doubt = f"{section[0].location}: [Atoms] names no unit, so lengths are read in angstrom"
    return geometry.with_notes(Note(doubt, "unit")), valence, centres


def _centre(row: Line, charge: float, *, has_core: bool) -> str:
    """The third column is 0 for a ghost, and may leave out the electrons of a core potential."""
    label, by_number = row.words[0], as_element(row.words[2])
    if by_number and not has_core and label.lower().startswith(by_number.lower()):
        return by_number  # also for a label such as CA for a carbon
    symbol = by_number if by_number and as_centre(label) is None else centre(label, row.location)
    if symbol == DUMMY or is_ghost(symbol):
        return symbol
    if not 0 <= charge <= atomic_number(symbol):
        raise InputError(f"{row.location}: {symbol} cannot have the atomic number {charge:g}")
    return symbol if charge else GHOST + symbol


def _by_atom(text: str, name: str) -> dict[int, int]:
    """From a section on core potentials, the number that follows each atom's serial number."""
    rows = (
        re.search(r"(\d{1,3})[\s:]+(\d{1,3})\s*$", row.text[:80]) for row in _section(text, name)
    )
    return {int(row[1]): int(row[2]) for row in rows if row}


def _with_occupations(geometry: Geometry, valence: float, text: str) -> Geometry:
    heading = _heading(text, "mo")
    orbitals = _extent(text, heading) if heading else ""
    words = re.findall(r"^[ \t]*occup[ \t]*=[ \t]*(\S*)", orbitals, _FLAGS)
    check_size(0, len(words))
    occupations = np.array([as_number(word) for word in words], dtype=float)
    if heading is None or not occupations.any():
        doubt = "the file gives no charge or occupations, so the molecule is taken as neutral"
        return geometry.with_notes(Note(doubt, "charge"))
    where = line_at(text, heading.start()).location
    spins = re.findall(r"^[ \t]*spin[ \t]*=[ \t]*(\S?)", orbitals, _FLAGS)
    is_beta = np.array([spin in "bB" for spin in spins] if len(spins) == len(words) else False)
    is_valid = bool(
        ((occupations > -_WHOLE_ELECTRONS) & (occupations < 2 + _WHOLE_ELECTRONS)).all()
    )
    charge = _whole(valence - occupations.sum()) if is_valid else None
    if charge is None or not _is_credible(charge, occupations, is_beta, orbitals):
        doubt = (
            f"{where}: the occupations do not add up to the {valence:g} electrons of the neutral "
            "molecule, but some may be left out, so it is taken as neutral; give the charge"
        )
        return geometry.with_notes(Note(doubt, "charge"))
    spin = _spin(occupations, is_beta)
    spin = spin if spin is not None and geometry.allows(charge, spin) else None
    geometry = replace(geometry, charge=charge, spin=spin, stated_at=where)
    if charge > 0 and charge % 2 == 0:
        doubt = f"{where}: the occupations give charge {charge}, unless they leave out a core"
        geometry = geometry.with_notes(Note(doubt, "charge"))
    if spin is None and (occupations.round() == 1).sum() > 1:
        doubt = f"{where}: the occupations suggest an open shell, but not which spin it has"
        geometry = geometry.with_notes(Note(f"{doubt}, so the lowest is taken", "spin"))
    return geometry


def _whole(value: float) -> int | None:
    return round(value) if abs(value - round(value)) < _WHOLE_ELECTRONS else None


def _is_credible(charge: int, occupations: np.ndarray, is_beta: np.ndarray, orbitals: str) -> bool:
    """A positive charge can also come from a list of orbitals that is not complete."""
    if charge <= 0 or abs(charge) > _LIKELY_CHARGE:
        return abs(charge) <= _LIKELY_CHARGE
    has_one_spin = occupations.max() < 1 + _WHOLE_ELECTRONS and not is_beta.any()
    if has_one_spin and round(occupations.sum()) > 1:
        return False
    if charge == 1 and occupations[-1] < _WHOLE_ELECTRONS:
        return True  # a core holds an even number, and the list goes on past the occupied ones
    indices = re.findall(r"^[ \t]*(\d{1,9})[ \t]", orbitals, re.MULTILINE)
    functions = max(map(int, indices), default=0)
    return len(occupations) >= functions * (2 if is_beta.any() else 1) > 0


def _spin(occupations: np.ndarray, is_beta: np.ndarray) -> int | None:
    """N_alpha - N_beta, which fractional natural occupations do not tell."""
    if is_beta.any():
        return _whole(abs(np.where(is_beta, -occupations, occupations).sum()))
    is_determinant = np.array_equal(occupations, occupations.round())
    return int((occupations == 1).sum()) if is_determinant else None
