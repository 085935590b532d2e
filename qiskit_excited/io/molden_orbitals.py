"""The numbers in the ``[GTO]`` and ``[MO]`` sections of a Molden file, as they are written."""

import re
from dataclasses import dataclass

import numpy as np

from qiskit_excited.core.errors import InputError, ProblemTooLargeError
from qiskit_excited.io.atom_lines import Line
from qiskit_excited.io.text import finite_number, finite_numbers, integer, is_integer
from qiskit_excited.io.validation import quoted
from qiskit_excited.molecules.basis import MAX_BASIS_FUNCTIONS

_LETTERS = "spdfghi"
# The most that PySCF's integral library takes in one shell.
_MAX_PRIMITIVES = 64
# Wider than the exponents of any basis, and narrow enough for their powers to stay finite.
_EXPONENTS = (1e-8, 1e12)
# A coefficient is of the order of 1, or of an exponent's power if it holds the normalisation.
_LARGEST_COEFFICIENT = 1e12
# Cartesian shells, for alpha and beta, have fewer than this many times the spherical functions.
_MAX_LISTED = 2 * MAX_BASIS_FUNCTIONS
_KEY = re.compile(r"\s*([A-Za-z]+)\s*=(.*)")


@dataclass(frozen=True, eq=False)
class Shell:
    """One contracted shell, on the atom with this serial number."""

    serial: int
    momentum: int
    exponents: np.ndarray
    coefficients: np.ndarray


@dataclass(frozen=True, eq=False)
class Listed:
    """The orbitals in the file's order, with a row for each function up to the last in use."""

    coefficients: np.ndarray
    energies: np.ndarray
    occupations: np.ndarray
    is_beta: np.ndarray


def read_shells(section: list[Line], serials: range) -> list[Shell]:
    """The shells of ``[GTO]``, given its lines and the serial numbers of the atoms."""
    rows = iter([line for line in section[1:] if line.words])
    shells: list[Shell] = []
    serial = None
    for row in rows:
        kind = row.words[0].lower()
        if is_integer(kind):
            if (serial := int(kind)) not in serials:
                raise InputError(f"{row.location}: [Atoms] has no atom {serial}")
            continue
        if serial is None or kind not in (*_LETTERS, "sp") or len(row.words) < 2:
            raise InputError(
                f"{row.location}: expected an atom's number, or a shell such as 's 3 1.0', "
                f"found {quoted(row.text)}"
            )
        count = integer(row.words[1], row.location)
        if not 0 < count <= _MAX_PRIMITIVES:
            raise InputError(f"{row.location}: a shell has 1 to {_MAX_PRIMITIVES} primitives")
        numbers = np.array([_primitive(next(rows, None), row, len(kind)) for _ in range(count)])
        # As in Gaussian, the factor scales lengths. Some programs write 0 for none.
        factor = finite_number(row.words[2], row.location) if row.words[2:] else 1.0
        with np.errstate(over="ignore"):
            exponents = numbers[:, 0] * np.square(factor or 1.0)
        if exponents.min() < _EXPONENTS[0] or exponents.max() > _EXPONENTS[1]:
            raise InputError(f"{row.location}: an exponent of this shell is not a plausible one")
        for letter, column in zip(kind, numbers.T[1:], strict=True):
            if not 1 / _LARGEST_COEFFICIENT < np.abs(column).max() < _LARGEST_COEFFICIENT:
                raise InputError(f"{row.location}: the shell's coefficients are zero or too large")
            shells.append(Shell(serial, _LETTERS.index(letter), exponents, column))
        if len(shells) > MAX_BASIS_FUNCTIONS:
            raise _too_many(row.location)
    return shells


def _primitive(row: Line | None, shell: Line, columns: int) -> list[float]:
    if row is None or len(row.words) <= columns:
        raise InputError(f"{shell.location}: the shell has fewer primitives than it announces")
    return finite_numbers(row.words[: columns + 1], row.location)


def read_orbitals(text: str, first_line: int) -> Listed:
    """The orbitals of the text that follows an ``[MO]`` heading on line ``first_line``.

    A coefficient that is left out is zero.
    """
    headers: list[dict[str, float]] = []
    columns: list[dict[int, float]] = []
    for number, row in enumerate(text.split("\n"), first_line):
        where = f"line {number}"
        if key := _KEY.match(row):
            if not columns or columns[-1]:
                if len(columns) == _MAX_LISTED:
                    raise _too_many(where)
                headers.append({})
                columns.append({})
            name, value = key[1].lower()[:3], key[2].strip()
            if name in headers[-1]:
                raise InputError(f"{where}: the orbital before this one has no coefficients")
            if name == "spi":
                headers[-1][name] = value.lower().startswith("b")
            elif name in ("ene", "occ"):
                # Fortran prints stars for an energy that overflows its field.
                word = "0" if name == "ene" and "*" in value else next(iter(value.split()), "")
                headers[-1][name] = finite_number(word, where)
        elif words := row.partition("#")[0].split():
            if len(words) != 2 or not columns:
                raise InputError(
                    f"{where}: expected a function's number and its coefficient, "
                    f"found {quoted(row)}"
                )
            index, coefficient = integer(words[0], where), finite_number(words[1], where)
            if not 0 < index <= _MAX_LISTED or abs(coefficient) > _LARGEST_COEFFICIENT:
                raise InputError(f"{where}: the function's number or coefficient is out of range")
            if index in columns[-1]:
                raise InputError(f"{where}: the orbital lists function {index} twice")
            columns[-1][index] = coefficient
    if columns and not columns[-1]:
        raise InputError(f"{where}: the last orbital has no coefficients; is the file cut off?")
    coefficients = np.zeros((max(map(max, columns), default=0), len(columns)))
    for orbital, column in enumerate(columns):
        coefficients[np.array(list(column)) - 1, orbital] = list(column.values())
    energies, occupations, spins = (
        np.array([header.get(name, 0.0) for header in headers]) for name in ("ene", "occ", "spi")
    )
    return Listed(coefficients, energies, occupations, spins.astype(bool))


def _too_many(location: str) -> ProblemTooLargeError:
    return ProblemTooLargeError(
        f"{location}: the basis exceeds the limit of {MAX_BASIS_FUNCTIONS} functions"
    )
