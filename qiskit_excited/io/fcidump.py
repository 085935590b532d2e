"""A reader for restricted, real FCIDUMP files."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qiskit_excited.core.bits import pair_index
from qiskit_excited.core.errors import InputError, ProblemTooLargeError
from qiskit_excited.io.atom_lines import line_at
from qiskit_excited.io.text import finite_number
from qiskit_excited.io.validation import quoted

# The file is parsed in memory, where it takes several times its size.
MAX_FCIDUMP_BYTES = 256 * 2**20
# The packed two-electron integrals of this many orbitals take 0.27 GB.
MAX_FILE_ORBITALS = 128

# Far longer than any header, and short enough that a wrong file is not searched to its end.
_HEADER_CHARACTERS = 2**16
# Two copies of one integral may differ in the last digits that were printed.
_SAME_INTEGRAL = 1e-6
# What a row holds. Each of its four indices gives one bit, which is set if the index is not 0.
_TWO_BODY, _ONE_BODY, _ORBITAL_ENERGY, _CORE_ENERGY = 0b1111, 0b1100, 0b1000, 0b0000
_START = re.compile(r"^[ \t]*[&$][ \t]*FCI", re.IGNORECASE | re.MULTILINE)
_END = re.compile(r"[&$][ \t]*END|/|\$[ \t]*$", re.IGNORECASE | re.MULTILINE)
_FORTRAN_EXPONENTS = bytes.maketrans(b"Dd", b"ee")
_UNRESTRICTED = "unrestricted FCIDUMP files are not supported; write it from RHF or ROHF orbitals"


@dataclass(frozen=True, eq=False)
class Fcidump:
    """The content of an FCIDUMP file.

    Attributes:
        electrons: NELEC.
        spin: MS2, where given.
        orbsym: ORBSYM as written, not yet checked; empty where absent.
        core_energy: The constant term.
        one_body: Shape (orbitals, orbitals).
        two_body: (ij|kl), packed by its eightfold symmetry.
    """

    electrons: int
    spin: int | None
    orbsym: tuple[int, ...]
    core_energy: float
    one_body: np.ndarray
    two_body: np.ndarray


def is_fcidump(text: str) -> bool:
    """Whether the text opens with an FCIDUMP header."""
    return _START.search(text, 0, _HEADER_CHARACTERS) is not None


def read_fcidump(text: str) -> Fcidump:
    """Parse an FCIDUMP.

    Raises:
        InputError: It is malformed, cut off, unrestricted, complex or too large.
    """
    start = _START.search(text, 0, _HEADER_CHARACTERS)
    end = start and _END.search(text, start.end(), _HEADER_CHARACTERS)
    where = line_at(text, start.start() if start else 0).location
    if not start or not end:
        raise InputError(f"{where}: the FCIDUMP header has no end ('/' or '&END'); is it cut off?")
    header = _read_header(text[start.end() : end.start()])
    if any(_is_set(header, key) for key in ("UHF", "IUHF")):
        raise InputError(f"{where}: {_UNRESTRICTED}")
    if _is_set(header, "TREL"):
        raise InputError(
            f"{where}: relativistic FCIDUMP files, with complex integrals, are not supported"
        )
    orbitals, electrons = _integer(header, "NORB", where), _integer(header, "NELEC", where)
    if orbitals < 1:
        raise InputError(f"{where}: NORB must be positive, not {orbitals}")
    if orbitals > MAX_FILE_ORBITALS:
        raise ProblemTooLargeError(
            f"{where}: NORB={orbitals} exceeds the limit of {MAX_FILE_ORBITALS} orbitals in an "
            "FCIDUMP"
        )
    body = _Body(text[end.end() :], first_line=text.count("\n", 0, end.end()) + 1)
    return Fcidump(
        electrons,
        abs(_integer(header, "MS2", where)) if "MS2" in header else None,
        _orbsym(header.get("ORBSYM", [])),
        *_integrals(body, orbitals),
    )


def _read_header(text: str) -> dict[str, list[str]]:
    parts = re.split(r"\b([A-Z]\w*)\s*=", re.sub("[!#].*", "", text).upper())
    values = (part.replace(",", " ").split() for part in parts[2::2])
    return dict(zip(parts[1::2], values, strict=True))


def _is_set(header: dict[str, list[str]], key: str) -> bool:
    return any(word.strip(".") not in ("0", "F", "FALSE") for word in header.get(key, [])[:1])


def _integer(header: dict[str, list[str]], key: str, location: str) -> int:
    words = header.get(key)
    if not words or not re.fullmatch("[+-]?[0-9]{1,9}", words[0]):
        raise InputError(f"{location}: the FCIDUMP header needs a whole number for {key}")
    return int(words[0])


def _orbsym(words: list[str]) -> tuple[int, ...]:
    labels = []
    for word in words[:MAX_FILE_ORBITALS]:
        match = re.fullmatch(r"(?:([0-9]{1,3})\*)?([0-9]{1,3})", word)  # Fortran writes 3*1
        if not match:
            return ()
        labels += [int(match[2])] * int(match[1] or 1)
    return tuple(labels)


@dataclass(frozen=True)
class _Body:
    text: str
    first_line: int

    def rows(self) -> Iterator[tuple[str, list[str]]]:
        for number, match in enumerate(re.finditer("^.*$", self.text, re.MULTILINE)):
            if words := re.split("[#!]", match[0])[0].split():
                yield f"line {self.first_line + number}", words

    def location(self, row: int) -> str:
        return next(location for index, (location, _) in enumerate(self.rows()) if index == row)

    def table(self) -> np.ndarray:
        """Five numbers a row. The slow path reads unusual numbers or names the bad line."""
        if next(self.rows(), None) is None:
            raise InputError(
                f"line {self.first_line}: the FCIDUMP holds no integrals; is it cut off?"
            )
        data = self.text.encode("ascii", errors="replace").translate(_FORTRAN_EXPONENTS)
        try:
            table = np.loadtxt(io.BytesIO(data), comments="#", ndmin=2)
            if table.shape[1] == 5 and np.isfinite(table).all():
                return table
        except ValueError:
            pass
        return np.fromiter((_row(*row) for row in self.rows()), dtype=np.dtype((float, 5)))


def _row(location: str, words: list[str]) -> list[float]:
    if len(words) == 6 or words[0].startswith("("):
        raise InputError(f"{location}: six fields; complex integrals are not supported")
    if len(words) != 5:
        raise InputError(
            f"{location}: expected a value and four indices, found {quoted(' '.join(words))}; "
            "is it cut off?"
        )
    # Fortran drops the E from a three-digit exponent.
    value = re.sub(r"(?<=\d)([+-]\d{3})$", r"e\1", words[0])
    return [finite_number(word, location) for word in (value, *words[1:])]


def _integrals(body: _Body, orbitals: int) -> tuple[float, np.ndarray, np.ndarray]:
    table = body.table()
    values, indices = table[:, 0], table[:, 1:]
    if orbitals < indices.max() == 2 * orbitals:
        location = body.location(int(indices.max(axis=1).argmax()))
        raise InputError(f"{location}: indices run to twice NORB={orbitals}: {_UNRESTRICTED}")
    kind = (indices != 0) @ np.array([8, 4, 2, 1])
    bad = ((indices < 0) | (indices > orbitals) | (indices % 1 != 0)).any(axis=1)
    bad |= ~np.isin(kind, (_TWO_BODY, _ONE_BODY, _ORBITAL_ENERGY, _CORE_ENERGY))
    if bad.any():
        location = body.location(int(bad.argmax()))
        raise InputError(f"{location}: the indices are not valid for NORB={orbitals} orbitals")
    if (kind == _CORE_ENERGY).sum() > 2:  # Molpro ends each spin block with such a row
        location = body.location(int(np.flatnonzero(kind == _CORE_ENERGY)[2]))
        raise InputError(f"{location}: it has several blocks of integrals: {_UNRESTRICTED}")

    p, q, r, s = indices.T.astype(np.int64) - 1
    first = pair_index(p, q)
    pairs = orbitals * (orbitals + 1) // 2
    core = _gather(body, values, kind == _CORE_ENERGY, np.zeros_like(p), 1)
    one_body = _gather(body, values, kind == _ONE_BODY, first, pairs)
    slots = pair_index(first, pair_index(r, s))
    two_body = _gather(body, values, kind == _TWO_BODY, slots, pairs * (pairs + 1) // 2)

    if kind[-1] != _CORE_ENERGY:
        # Without the final core energy, the file may be cut off.
        # Lattice models leave out zero diagonals, but have no exchange integrals either.
        molecular = ((kind == _TWO_BODY) & (p != q)).any()
        diagonals = np.unique(p[(kind == _ONE_BODY) & (p == q)]).size
        if not (kind == _ONE_BODY).any() or (molecular and diagonals < orbitals):
            location = body.location(len(kind) - 1)
            raise InputError(f"{location}: one-electron integrals are missing; is it cut off?")
    return float(core[0]), one_body[pair_index(*np.indices((orbitals, orbitals)))], two_body


def _gather(
    body: _Body, values: np.ndarray, chosen: np.ndarray, slots: np.ndarray, size: int
) -> np.ndarray:
    """Put the chosen rows in their slots; rows that share a slot must agree."""
    packed = np.zeros(size)
    packed[slots[chosen]] = values[chosen]
    clash = np.abs(packed[slots[chosen]] - values[chosen]) > _SAME_INTEGRAL
    if clash.any():
        raise InputError(
            f"{body.location(int(np.flatnonzero(chosen)[clash.argmax()]))}: this integral appears "
            "again with another value; unrestricted or non-symmetric integrals are not supported"
        )
    return packed
