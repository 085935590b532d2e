"""A reader for restricted, real FCIDUMP files."""

import io
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np

from qiskit_excited.core.bits import pair_index
from qiskit_excited.io.lines import Line, is_integer, iter_lines, line_at, line_start

# The packed two-electron integrals of this many orbitals take 0.27 GB.
MAX_FILE_ORBITALS = 128

# Far longer than any header, and short enough that a wrong file is not searched to its end.
_HEADER_CHARACTERS = 2**16
# What a row holds. Each of its four indices gives one bit, which is set if the index is not 0.
_TWO_BODY, _ONE_BODY, _ORBITAL_ENERGY, _CORE_ENERGY = 0b1111, 0b1100, 0b1000, 0b0000
_END = re.compile(r"[&$][ \t]*END|/|\$[ \t]*$", re.IGNORECASE | re.MULTILINE)
_UNRESTRICTED = "unrestricted FCIDUMP files are not supported; write it from RHF or ROHF orbitals"
_NOT_SYMMETRIC = "unrestricted or non-symmetric integrals are not supported"
_COMPLEX = "complex integrals, as in a relativistic FCIDUMP, are not supported"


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


def header_start(text: str) -> re.Match[str] | None:
    """The start of the header, if the text opens as an FCIDUMP."""
    return line_start(r"[&$][ \t]*FCI").search(text, 0, _HEADER_CHARACTERS)


def read_fcidump(text: str) -> Fcidump:
    """Parse an FCIDUMP.

    Raises:
        InputError: It is malformed, cut off, unrestricted, complex or too large.
    """
    start = match.end() if (match := header_start(text)) else 0
    head, end = line_at(text, start), _END.search(text, start, _HEADER_CHARACTERS)
    if not end:
        raise head.error("the FCIDUMP header has no end ('/' or '&END'); is it cut off?")
    parts = re.split(r"\b([A-Z]\w*)\s*=", re.sub("[!#].*", "", text[start : end.start()]).upper())
    lists = (part.replace(",", " ").split() for part in parts[2::2])
    header = dict(zip(parts[1::2], lists, strict=True))
    for key, cause in {"UHF": _UNRESTRICTED, "IUHF": _UNRESTRICTED, "TREL": _COMPLEX}.items():
        if any(word.strip(".") not in ("0", "F", "FALSE") for word in header.get(key, [])[:1]):
            raise head.error(cause)

    def integer(key: str) -> int:
        if not (header.get(key) and is_integer(header[key][0])):
            raise head.error(f"the FCIDUMP header needs a whole number for {key}")
        return int(header[key][0])

    if (orbitals := integer("NORB")) < 1:
        raise head.error(f"NORB must be positive, not {orbitals}")
    head.check_limit(orbitals, MAX_FILE_ORBITALS, "orbitals")
    return Fcidump(
        integer("NELEC"),
        abs(integer("MS2")) if "MS2" in header else None,
        _orbsym(header.get("ORBSYM", [])),
        *_integrals(text[end.end() :], text.count("\n", 0, end.end()) + 1, orbitals),
    )


def _orbsym(words: list[str]) -> tuple[int, ...]:
    labels = []
    for word in words[:MAX_FILE_ORBITALS]:
        match = re.fullmatch(r"(?:([0-9]{1,3})\*)?([0-9]{1,3})", word)  # Fortran writes 3*1
        if not match:
            return ()
        labels += [int(match[2])] * int(match[1] or 1)
    return tuple(labels)


def _table(body: str, rows: Iterator[Line]) -> np.ndarray:
    """Five numbers a row. The slow path reads unusual numbers or names the bad line."""
    data = body.encode("ascii", errors="replace").translate(bytes.maketrans(b"Dd", b"ee"))
    with suppress(ValueError):
        table = np.loadtxt(io.BytesIO(data), comments="#", ndmin=2)
        if table.shape[1] == 5 and np.isfinite(table).all():
            return table
    return np.fromiter(map(_row, rows), dtype=np.dtype((float, 5)))


def _row(line: Line) -> list[float]:
    if len(line.words) == 6 or line.words[0].startswith("("):
        raise line.error(f"six fields; {_COMPLEX}")
    if len(line.words) != 5:
        raise line.expected("a value and four indices (is the file cut off?)")
    return line.numbers(line.words)


def _integrals(body: str, first_line: int, orbitals: int) -> tuple[float, np.ndarray, np.ndarray]:
    """The core energy, and the one- and two-electron integrals."""

    def rows() -> Iterator[Line]:
        return (line for line in iter_lines(body, first_line) if line.words)

    def refuse(is_bad: np.ndarray, cause: str) -> None:
        if is_bad.any():
            raise next(islice(rows(), int(is_bad.argmax()), None)).error(cause)

    def packed(chosen: np.ndarray, slots: np.ndarray, size: int) -> np.ndarray:
        # Two copies of one integral may differ in the last digits that were printed.
        result, clashes = np.zeros(size), np.zeros_like(chosen)
        result[slots[chosen]] = values[chosen]
        clashes[chosen] = np.abs(result[slots[chosen]] - values[chosen]) > 1e-6
        refuse(clashes, f"this integral appears again with another value; {_NOT_SYMMETRIC}")
        return result

    if next(rows(), None) is None:
        raise Line(f"line {first_line}").error("the FCIDUMP holds no integrals; is it cut off?")
    table = _table(body, rows())
    values, indices = table[:, 0], table[:, 1:]
    if (top := indices.max()) == 2 * orbitals:
        refuse((indices == top).any(axis=1), f"indices run to twice NORB: {_UNRESTRICTED}")
    kind = (indices != 0) @ np.array([8, 4, 2, 1])
    bad = ((indices < 0) | (indices > orbitals) | (indices % 1 != 0)).any(axis=1)
    bad |= ~np.isin(kind, (_TWO_BODY, _ONE_BODY, _ORBITAL_ENERGY, _CORE_ENERGY))
    refuse(bad, f"the indices are not valid for NORB={orbitals} orbitals")
    # Molpro ends each spin block with a row like that of the core energy.
    refuse(np.cumsum(kind == _CORE_ENERGY) > 2, f"it has several blocks: {_UNRESTRICTED}")

    p, q, r, s = indices.T.astype(np.int64) - 1
    first, pairs = pair_index(p, q), orbitals * (orbitals + 1) // 2
    core = packed(kind == _CORE_ENERGY, np.zeros_like(p), 1)
    one_body = packed(kind == _ONE_BODY, first, pairs)
    slots = pair_index(first, pair_index(r, s))
    two_body = packed(kind == _TWO_BODY, slots, pairs * (pairs + 1) // 2)
    if kind[-1] != _CORE_ENERGY:
        # Without the final core energy, the file may be cut off.
        # Lattice models leave out zero diagonals, but have no exchange integrals either.
        molecular = ((kind == _TWO_BODY) & (p != q)).any()
        diagonals = np.unique(p[(kind == _ONE_BODY) & (p == q)]).size
        if not (kind == _ONE_BODY).any() or (molecular and diagonals < orbitals):
            is_last = np.arange(len(kind)) == len(kind) - 1
            refuse(is_last, "one-electron integrals are missing; is it cut off?")
    return float(core[0]), one_body[pair_index(*np.indices((orbitals, orbitals)))], two_body
