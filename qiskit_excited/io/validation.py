"""BRIDGE: molecules/ takes `whole_number`."""

from numbers import Integral

from qiskit_excited.core.errors import InputError
from qiskit_excited.io import lines


def whole_number(value: object, name: str) -> int:
    """The value as an ``int``, or an error that names the option."""
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputError(f"{name} must be a whole number, not {lines.quoted(value)}")
    return int(value)
