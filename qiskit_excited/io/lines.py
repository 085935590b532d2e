"""Input as text: opening a file, its lines' words and numbers, and messages that name them."""

from __future__ import annotations

import gzip
import io
import os
import re
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

from qiskit_excited.core.diagnostics import Code, report
from qiskit_excited.core.errors import InputError, ProblemTooLargeError

# Room for 10,000 frames of 18 atoms. The limits bound the time spent reading a wrong file.
MAX_GEOMETRY_BYTES = 16 * 2**20
MAX_LINES = 200_000

_UNUSED = Code("unused-input", "{where}: only the molecule is read; not used: {part}")
_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|nan|inf|infinity)", re.ASCII)
# Fortran drops the E from an exponent of three digits.
_BARE_EXPONENT = re.compile(r"([+-]?\d*\.\d{6,})([+-]\d{3})", re.ASCII)
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+([eEdD][+-]?\d+)?")
# Tables of numbers have too few words to tell one code page from another.
_ENCODINGS = (
    *("ascii", "cp1252", "utf-8", "utf-8-sig"),
    *("utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"),
)
_CONVERTERS = {
    ".chk": "; Gaussian's formchk makes an fchk file of it",
    ".gbw": "; ORCA's orca_2mkl makes a Molden file of it",
}
_DASH_AS_MINUS = re.compile(r"\u2013(?<!\w.)(?=[\d.])")
# The first chunk must hold enough of a file to recognise its format, and so its size limit.
CHUNK_CHARACTERS = 2**20


@dataclass(frozen=True)
class Line:
    """A piece of input, and how a message refers to it (``"line 3"``)."""

    location: str
    text: str = ""

    @property
    def uncommented(self) -> str:
        """The text before a ``#`` or ``!``."""
        return self.text.partition("#")[0].partition("!")[0]

    @cached_property
    def words(self) -> list[str]:
        """The fields. Commas separate them, unless every one is a decimal comma."""
        words = self.uncommented.replace(";", " ").split()
        if words[1:2] == [":"]:  # ORCA allows a space before the colon of a ghost
            words[:2] = [words[0] + ":"]
        if all(_DECIMAL_COMMA.fullmatch(word) for word in words if "," in word):
            return words
        return " ".join(words).replace(",", " ").split()

    @property
    def number_count(self) -> int:
        """How many of the first 16 fields are numbers."""
        return sum(as_number(word) is not None for word in self.words[:16])

    def split(self, separator: str) -> list[str]:
        """The fields, if a pattern such as ``=`` separates them too."""
        return re.sub(separator, " ", " ".join(self.words)).split()

    def with_words(self, *words: str) -> Line:
        """Other text from the same place."""
        return Line(self.location, " ".join(words))

    def number(self, word: str, *, largest: float = 1e100) -> float:
        """The value of one of its words. Below ``largest``, no later arithmetic overflows."""
        value = as_number(word)
        if value is None or not abs(value) < largest:
            raise self.error(f"{quoted(word)} is not a finite number, or is out of range")
        return value

    def numbers(self, words: Iterable[str]) -> list[float]:
        """The values of some of its words."""
        return [self.number(word) for word in words]

    def integer(self, word: str) -> int:
        """The value of one of its words, which has no decimal point."""
        if not is_integer(word):
            raise self.error(f"{quoted(word)} is not a whole number")
        return int(word)

    def error(self, cause: str) -> InputError:
        """An error that names this line."""
        return InputError(f"{self.location}: {cause}")

    def expected(self, what: str) -> InputError:
        """An error that says what this line should hold."""
        return self.error(f"expected {what}, found {quoted(self.text)}")

    def check_limit(self, count: int, limit: int, things: str) -> None:
        """Raise an error that names this line if there are too many things."""
        if count > limit:
            message = f"{self.location}: {count} {things} exceed the limit of {limit}"
            raise ProblemTooLargeError(message)

    def report(self, code: Code, option: str = "", **values: object) -> None:
        """Warn of this line, unless the user gives the option: ``"unit"``, ``"charge or spin"``."""
        report(code(where=self.location, option=option, **values))  # type: ignore[arg-type]

    def report_unused(self, part: str) -> None:
        """Warn that something which starts here would change a calculation, and is not used."""
        self.report(_UNUSED, part=part)


def as_number(word: str) -> float | None:
    """The value of a word such as ``1.5``, ``1,5``, ``1.5D-3`` or ``nan``; else None."""
    plain = word.lower().replace("d", "e").replace("*^", "e").replace(",", ".")
    if _NUMBER.fullmatch(plain):
        return float(plain)
    parts = _BARE_EXPONENT.fullmatch(plain)
    return float("e".join(parts.groups())) if parts else None


def are_numbers(words: Iterable[str]) -> bool:
    """Whether each word is a number."""
    return all(as_number(word) is not None for word in words)


def is_integer(word: str) -> bool:
    """Whether a word is a whole number of a sensible length, without a decimal point."""
    return re.fullmatch(r"[+-]?[0-9]{1,9}", word) is not None


def iter_lines(text: str, first: int = 1) -> Iterator[Line]:
    """The lines of a text of any length, one at a time."""
    rows = re.finditer("^.*$", text, re.MULTILINE)
    return (Line(f"line {number}", row[0]) for number, row in enumerate(rows, first))


def numbered_lines(text: str, first: int = 1) -> list[Line]:
    """The lines of a geometry in any format, once its size is known to be within the limits."""
    if len(text) > MAX_GEOMETRY_BYTES or text.count("\n") + text.count(";") > MAX_LINES:
        raise ProblemTooLargeError(
            f"a geometry is limited to {MAX_GEOMETRY_BYTES // 2**20} MiB and {MAX_LINES} lines"
        )
    return list(iter_lines(text, first))


def line_at(text: str, offset: int) -> Line:
    """The line that holds a character, in a text that is too long to be split into lines."""
    start, end = text.rfind("\n", 0, offset) + 1, text.find("\n", offset)
    number = text.count("\n", 0, start) + 1
    return Line(f"line {number}", text[start:end] if end >= 0 else text[start:])


def line_start(pattern: str) -> re.Pattern[str]:
    """A pattern for how a line starts, in any case and after any indent."""
    return re.compile(rf"^[^\S\n]*(?:{pattern})", re.IGNORECASE | re.MULTILINE)


def split_at(lines: Sequence[Line], separator: str) -> list[list[Line]]:
    """The groups of lines between those that match a pattern, without the groups that are blank."""
    pattern = re.compile(separator, re.IGNORECASE)
    groups = groupby(lines, lambda line: pattern.fullmatch(line.text.strip()) is not None)
    parts = (list(group) for is_separator, group in groups if not is_separator)
    return [part for part in parts if any(line.text.strip() for line in part)]


def quoted(value: object, *, longest: int = 60) -> str:
    """A user's value, made short and single-line for a message."""
    shown = repr(value.strip() if isinstance(value, str) else value).replace("\n", " ")
    return shown if len(shown) <= longest else shown[: longest - 3] + "..."


def about(file: str | None, message: object) -> str:
    """A message that starts with the name of the file, if there is one."""
    if file is None:
        return str(message)
    return f"{file if file.isprintable() else quoted(file)}: {message}"


@contextmanager
def errors_naming(file: str | None) -> Iterator[None]:
    """Start the message of an ``InputError`` with the name of the file."""
    try:
        yield
    except InputError as error:
        raise type(error)(about(file, error)) from None


def read_chunks(path: str, limit_for: Callable[[str], int]) -> Iterator[str]:
    """The text of a file, gzipped or not, in pieces of whole lines with Unix line ends.

    A line of more than a million characters may span several pieces.

    Args:
        path: The file, in UTF-8, UTF-16, UTF-32 or Windows' western code page.
        limit_for: Given the start of the text, returns the size limit, after gunzip.

    Raises:
        InputError: The file is missing, unreadable, empty, binary or too large.
    """
    size = limit = 0
    is_empty = True
    for chunk in map(normalise, _decoded(path)):
        limit = limit or limit_for(chunk)
        if (size := size + len(chunk)) > limit:
            raise ProblemTooLargeError(
                f"the file is larger than the limit of {limit / 2**20:g} MiB for its format"
            )
        is_empty = is_empty and not chunk.strip()
        yield chunk
    if is_empty:
        raise InputError("the file is empty")


def normalise(text: str) -> str:
    """Undo what editors do: line ends, typographic minus signs, spaces and invisible marks."""
    for old, new in (("\r\r\n", "\n"), ("\r\n", "\n"), ("\r", "\n"), ("\u2212", "-")):
        text = text.replace(old, new)
    for invisible in "\ufeff\u200b\x1a":
        text = text.replace(invisible, "")
    return _DASH_AS_MINUS.sub("-", text.replace("\xa0", " "))


def _decoded(path: str) -> Iterator[str]:
    from chardet import detect

    try:
        with open(path, "rb") as file:
            raw = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            data = io.BufferedReader(raw, CHUNK_CHARACTERS)  # type: ignore[type-var]
            start = data.peek().rstrip(b"\x1a")  # DOS ends a text with this control character
            found = detect(start, include_encodings=_ENCODINGS, max_bytes=CHUNK_CHARACTERS)
            if found["encoding"] is None:
                remedy = _CONVERTERS.get(os.path.splitext(path)[1].lower(), "")
                raise InputError(f"is a binary file, and only text formats are read{remedy}")
            with io.TextIOWrapper(data, found["encoding"], errors="replace", newline="") as text:
                while chunk := text.read(CHUNK_CHARACTERS):
                    yield chunk + text.readline(CHUNK_CHARACTERS)
    except FileNotFoundError:
        raise InputError("no such file") from None
    except IsADirectoryError:
        raise InputError("is a directory, not a file") from None
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError("the gzip data is cut off or damaged") from None
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror})") from None
