"""The one place that turns the words of input files into numbers."""

import math
import re
from collections.abc import Iterable

from qiskit_excited.core.errors import InputError
from qiskit_excited.io.validation import quoted

_INTEGER = re.compile(r"[+-]?[0-9]{1,9}")
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|[+-]?(nan|inf|infinity)", re.ASCII)


def as_number(word: str) -> float | None:
    """The value of a word such as ``1.5``, ``1,5``, ``1.5D-3`` or ``nan``; else None."""
    plain = word.lower().replace("d", "e").replace("*^", "e").replace(",", ".")
    return float(plain) if _NUMBER.fullmatch(plain) else None


def finite_number(word: str, location: str) -> float:
    """The value of a word, or an error that starts with ``location``."""
    value = as_number(word)
    if value is None or not math.isfinite(value):
        raise InputError(f"{location}: {quoted(word)} is not a finite number")
    return value


def finite_numbers(words: Iterable[str], location: str) -> list[float]:
    """The value of each word, or an error that starts with ``location``."""
    return [finite_number(word, location) for word in words]


def is_integer(word: str) -> bool:
    """Whether a word is a whole number of a sensible length, without a decimal point."""
    return _INTEGER.fullmatch(word) is not None


def integer(word: str, location: str) -> int:
    """The value of a word, or an error that starts with ``location``."""
    if not is_integer(word):
        raise InputError(f"{location}: {quoted(word)} is not a whole number")
    return int(word)
