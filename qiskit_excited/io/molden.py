"""Molden files: the molecule, its basis and its orbitals. The occupations tell charge and spin."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qiskit_excited.core.diagnostics import Code
from qiskit_excited.io.atoms import DUMMY, as_centre, centre, check_last_number, geometry_of
from qiskit_excited.io.geometry import (
    GHOST,
    MAX_BASIS_FUNCTIONS,
    Geometry,
    as_element,
    as_unit,
    atomic_number,
    is_ghost,
)
from qiskit_excited.io.lines import (
    Line,
    as_number,
    is_integer,
    iter_lines,
    line_at,
    line_start,
    numbered_lines,
    quoted,
)
from qiskit_excited.io.xyz import read_cartesian

START = line_start(r"\[(molden format|atoms)\]")

_NO_UNIT = Code("molden-unit", "{where}: [Atoms] names no unit, so lengths are read in angstrom")
_NEUTRAL = Code(
    "molden-neutral",
    "{where}: the occupations are missing, or do not add up to the {electrons:g} electrons of the "
    "neutral molecule, so it is taken as neutral; give the charge",
)
_EVEN_CHARGE = Code(
    "molden-charge", "{where}: the occupations give charge {charge}, unless they leave out a core"
)
_OPEN_SHELL = Code(
    "molden-spin",
    "{where}: the occupations suggest an open shell, but not which spin, so the lowest is taken",
)
# Occupations are written to four or more decimals, and there can be a thousand of them.
_WHOLE_ELECTRONS = 0.02
_LETTERS = "spdfghi"
# The headings that make each angular momentum spherical. h and i shells follow the g shells.
_SPHERICAL = {2: "5d|5d7f|5d10f", 3: "5d|5d7f|7f|6d7f", 4: "9g", 5: "9g", 6: "9g"}


class Shell(NamedTuple):
    """One contracted shell, on the atom with this serial number."""

    serial: int
    momentum: int
    exponents: np.ndarray
    coefficients: np.ndarray


class Listed(NamedTuple):
    """The orbitals in the file's order, with a row for each function up to the last in use."""

    coefficients: np.ndarray
    energies: np.ndarray
    occupations: np.ndarray
    is_beta: np.ndarray


class Wavefunction(NamedTuple):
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


def read_molden(text: str, with_orbitals: bool) -> tuple[list[Geometry], Wavefunction | str | None]:
    """The geometry of ``[Atoms]``, or that of ``[FR-COORD]`` in a file of vibrations.

    If the orbitals are asked for and the file has a basis, they come too, or else the reason why
    they cannot be used.
    """
    if section := _section(text, "atoms"):
        geometry, valence, centres = _read_atoms(section, text)
    elif section := _section(text, "fr-coord"):
        geometry = replace(read_cartesian(_rows(section)), unit="bohr", is_unit_stated=True)
        valence, centres = geometry.protons, []
    else:
        raise line_at(text, len(text)).error("the Molden file ends without an [Atoms] section")
    geometry = _with_occupations(geometry, valence, text, section[0])
    wavefunction = None
    if heading := _heading(text, "gto|sto"):
        wavefunction = _wavefunction(text, geometry, valence, centres) if with_orbitals else None
        if not isinstance(wavefunction, Wavefunction):
            reason = f", since {wavefunction}" if wavefunction else ""
            line_at(text, heading.end()).report_unused(f"the basis and orbitals{reason}")
    if heading := _heading(text, "geometries"):
        line_at(text, heading.end()).report_unused("[GEOMETRIES]")
    return [geometry], wavefunction


def _heading(text: str, name: str) -> re.Match[str] | None:
    return line_start(rf"\[(?:{name})\]").search(text)


def _extent(text: str, heading: re.Match[str]) -> str:
    following = line_start(r"\[").search(text, heading.end())
    return text[heading.start() : following.start() if following else None]


def _section(text: str, name: str) -> list[Line]:
    """A section's lines, with its heading first; empty if there is no such section."""
    if (heading := _heading(text, name)) is None:
        return []
    return numbered_lines(_extent(text, heading), text.count("\n", 0, heading.start()) + 1)


def _rows(section: list[Line]) -> list[Line]:
    if not (rows := [line for line in section[1:] if line.words]):
        raise section[0].error("the geometry holds no atoms")
    return rows


def _read_atoms(section: list[Line], text: str) -> tuple[Geometry, float, list[str]]:
    """The geometry, the electrons that the neutral molecule's orbitals hold, and all centres."""
    rows, cores, valences = _rows(section), _by_atom(text, "core"), _by_atom(text, "pseudo")
    centres, valence = [], 0.0
    for serial, row in enumerate(rows, 1):
        if len(row.words) < 6:
            raise row.expected("an element, its serial and atomic numbers and three coordinates")
        charge = row.number(row.words[2])
        centres.append(_centre(row, charge, has_core=serial in cores or serial in valences))
        if as_element(centres[-1]):
            outside_core = atomic_number(centres[-1]) - cores.get(serial, 0)
            valence += valences.get(serial, min(charge, outside_core))
    if rows[-1] is section[-1]:
        check_last_number([row.with_words("H", *row.words[3:6]) for row in rows])
    geometry = geometry_of(centres, [row.numbers(row.words[3:6]) for row in rows], rows)
    word = section[0].text.partition("]")[2].strip("() \t")
    if unit := as_unit(word):
        return replace(geometry, unit=unit, is_unit_stated=True), valence, centres
    if word:
        raise section[0].error(f"unknown unit {quoted(word)}: use AU or Angs")
    section[0].report(_NO_UNIT, "unit")
    return geometry, valence, centres


def _centre(row: Line, charge: float, *, has_core: bool) -> str:
    """The third column is 0 for a ghost, and may leave out the electrons of a core potential."""
    label, by_number = row.words[0], as_element(row.words[2])
    if by_number and not has_core and label.lower().startswith(by_number.lower()):
        return by_number  # also for a label such as CA for a carbon
    symbol = by_number if by_number and as_centre(label) is None else centre(label, row)
    if symbol == DUMMY or is_ghost(symbol):
        return symbol
    if not 0 <= charge <= atomic_number(symbol):
        raise row.error(f"{symbol} cannot have the atomic number {charge:g}")
    return symbol if charge else GHOST + symbol


def _by_atom(text: str, name: str) -> dict[int, int]:
    """From a section on core potentials, the number that follows each atom's serial number."""
    pattern = re.compile(r"(\d{1,3})[\s:]+(\d{1,3})\s*$")
    rows = (pattern.search(row.text[:80]) for row in _section(text, name))
    return {int(row[1]): int(row[2]) for row in rows if row}


def _with_occupations(geometry: Geometry, valence: float, text: str, head: Line) -> Geometry:
    """The geometry with its charge and spin. The coefficients may be damaged, and are not read."""
    heading = _heading(text, "mo")
    head, orbitals = (
        (line_at(text, heading.end()), _extent(text, heading)) if heading else (head, "")
    )
    words = line_start(r"occup[ \t]*=[ \t]*(\S*)").findall(orbitals)
    occupations = np.array([as_number(word) for word in words], dtype=float)
    spins = line_start(r"spin[ \t]*=[ \t]*(\S?)").findall(orbitals)
    is_beta = np.array([spin in "bB" for spin in spins] if len(spins) == len(words) else False)
    is_valid = occupations.any() and (np.abs(occupations - 1) < 1 + _WHOLE_ELECTRONS).all()
    charge = _whole(valence - occupations.sum()) if is_valid else None
    if charge is None or not _is_credible(charge, occupations, is_beta, orbitals):
        head.report(_NEUTRAL, "charge", electrons=valence)
        return geometry
    # Fractional natural occupations do not tell the spin.
    spin = int((occupations == 1).sum()) if (occupations % 1 == 0).all() else None
    if is_beta.any():
        spin = _whole(abs(np.where(is_beta, -occupations, occupations).sum()))
    spin = spin if spin is not None and geometry.allows(charge, spin) else None
    if charge > 0 and charge % 2 == 0:
        head.report(_EVEN_CHARGE, "charge", charge=charge)
    if spin is None and (occupations.round() == 1).sum() > 1:
        head.report(_OPEN_SHELL, "spin")
    return replace(geometry, charge=charge, spin=spin, stated_at=head.location)


def _whole(value: float) -> int | None:
    return round(value) if abs(value - round(value)) < _WHOLE_ELECTRONS else None


def _is_credible(charge: int, occupations: np.ndarray, is_beta: np.ndarray, orbitals: str) -> bool:
    """A positive charge can also come from a list of orbitals that is not complete."""
    if not 0 < charge <= 4:  # a larger one more likely means that a core goes unmentioned
        return -4 <= charge <= 0
    has_one_spin = occupations.max() < 1 + _WHOLE_ELECTRONS and not is_beta.any()
    if has_one_spin and round(occupations.sum()) > 1:
        return False
    if charge == 1 and occupations[-1] < _WHOLE_ELECTRONS:
        return True  # a core holds an even number, and the list goes on past the occupied ones
    functions = max(map(int, line_start(r"(\d{1,9})[ \t]").findall(orbitals)), default=0)
    return len(occupations) >= functions * (2 if is_beta.any() else 1) > 0


def _wavefunction(
    text: str, geometry: Geometry, valence: float, centres: list[str]
) -> Wavefunction | str:
    """The basis and orbitals, or what the file lacks for them to give a Hamiltonian."""
    basis, headings = _section(text, "gto"), list(line_start(r"\[mo\]").finditer(text))
    if not (centres and basis and headings):
        return "[Atoms], [GTO] or [MO] is missing"
    if valence != geometry.protons:
        return "they need core potentials, which a Molden file cannot hold"
    serials = [serial for serial, symbol in enumerate(centres, 1) if symbol != DUMMY]
    shells = _read_shells(basis[1:], len(centres))
    if {shell.serial for shell in shells} != set(serials):
        return "the functions are not on exactly the molecule's atoms"
    # Some programs start the beta orbitals with a second heading.
    start, stop = headings[0].start(), headings[-1].start() + len(_extent(text, headings[-1]))
    rows = line_start(r"\[mo\]").sub("", text[start:stop])
    orbitals = _read_orbitals(iter_lines(rows, text.count("\n", 0, start) + 1))
    has_all_electrons = _whole(valence - orbitals.occupations.sum()) == (geometry.charge or 0)
    functions, count = orbitals.coefficients.shape
    if not has_all_electrons and (count < max(functions, 1) or orbitals.is_beta.any()):
        return "occupied orbitals may be missing"
    spherical = {momentum for momentum, names in _SPHERICAL.items() if _heading(text, names)}
    return Wavefunction(
        shells,
        {serial: index for index, serial in enumerate(serials)},
        frozenset(spherical - ({3} if _heading(text, "10f") else set())),
        orbitals,
        has_all_electrons,
        "orca_2" in text.lower().partition("[atoms]")[0],
        line_at(text, start).location,
    )


def _read_shells(lines: list[Line], num_atoms: int) -> list[Shell]:
    rows = (line for line in lines if line.words)
    shells: list[Shell] = []
    serial = None
    for row in rows:
        kind, *words = map(str.lower, row.words)
        if is_integer(kind):
            if not 1 <= (serial := int(kind)) <= num_atoms:
                raise row.error(f"[Atoms] has no atom {serial}")
            continue
        if serial is None or kind not in (*_LETTERS, "sp") or not words:
            raise row.expected("an atom's number, or a shell such as 's 3 1.0'")
        if not 0 < (count := row.integer(words[0])) <= 64:  # the limit of PySCF's integrals
            raise row.error("a shell has 1 to 64 primitives")
        primitives = [next(rows, row.with_words()) for _ in range(count)]
        if any(len(each.words) <= len(kind) for each in primitives):
            raise row.error("the shell has fewer primitives than it announces")
        numbers = np.array([each.numbers(each.words[: len(kind) + 1]) for each in primitives])
        # As in Gaussian, the factor scales lengths. Some programs write 0 for none.
        exponents = numbers[:, 0] * ((row.number(words[1]) or 1) if words[1:] else 1) ** 2
        # These ranges are wider than any basis needs, and keep the integrals finite.
        if exponents.min() < 1e-8 or exponents.max() > 1e12:
            raise row.error("an exponent of this shell is not a plausible one")
        for letter, column in zip(kind, numbers.T[1:], strict=True):
            if not 1e-12 < np.abs(column).max() < 1e12:
                raise row.error("the shell's coefficients are zero or too large")
            shells.append(Shell(serial, _LETTERS.index(letter), exponents, column))
        row.check_limit(len(shells), MAX_BASIS_FUNCTIONS, "shells")
    return shells


def _read_orbitals(lines: Iterable[Line]) -> Listed:
    """The orbitals of ``[MO]``. A coefficient that is left out is zero."""
    most = 2 * MAX_BASIS_FUNCTIONS  # with room for Cartesian shells, and for both spins
    headers: list[dict[str, float]] = []
    columns: list[dict[int, float]] = []
    for line in lines:
        if "=" in line.text and (key := re.match(r"\s*([a-z]+)\s*=\s*(\S*)", line.text.lower())):
            if not columns or columns[-1]:
                headers.append({})
                columns.append({})
                line.check_limit(len(columns), most, "orbitals")
            name, word = key[1][:3], key[2]
            if name in headers[-1]:
                raise line.error("the orbital before this one has no coefficients")
            if name == "spi":
                headers[-1][name] = word.startswith("b")
            elif name in ("ene", "occ"):
                # Fortran prints stars for an energy that overflows its field.
                headers[-1][name] = 0 if name == "ene" and "*" in word else line.number(word)
        elif words := line.uncommented.split():
            if len(words) != 2 or not columns or not 0 < (index := line.integer(words[0])) <= most:
                raise line.expected("a function's number and its coefficient")
            if index in columns[-1]:
                raise line.error(f"the orbital lists function {index} twice")
            columns[-1][index] = line.number(words[1], largest=1e12)
    if columns and not columns[-1]:
        raise line.error("the last orbital has no coefficients; is the file cut off?")
    coefficients = np.zeros((max(map(max, columns), default=0), len(columns)))
    for orbital, column in enumerate(columns):
        coefficients[np.array(list(column)) - 1, orbital] = list(column.values())
    energies, occupations, spins = (
        np.array([header.get(name, 0.0) for header in headers]) for name in ("ene", "occ", "spi")
    )
    return Listed(coefficients, energies, occupations, spins.astype(bool))
