"""Checks of a user's values, and how error messages show those values."""

from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral

from qiskit_excited.core.errors import InputError

# Enough to recognise a line of input, while the message still fits on a line or two.
_MAX_QUOTED_LENGTH = 60


def whole_number(value: object, name: str) -> int:
    """The value as an ``int``, or an error that names the option."""
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputError(f"{name} must be a whole number, not {quoted(value)}")
    return int(value)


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


def quoted(value: object) -> str:
    """A user's value, made short and single-line for a message."""
    shown = repr(value.strip() if isinstance(value, str) else value).replace("\n", " ")
    return shown if len(shown) <= _MAX_QUOTED_LENGTH else shown[: _MAX_QUOTED_LENGTH - 3] + "..."
