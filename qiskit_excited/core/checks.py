"""Checks of shared arguments, and of optional libraries. Each error names its cause."""

import math
from collections.abc import Collection, Iterable
from importlib.util import find_spec
from numbers import Integral, Real
from typing import Any, TypeVar

from qiskit_excited.core.diagnostics import Code, report
from qiskit_excited.core.errors import InputError, ProblemTooLargeError

Word = TypeVar("Word", bound=str)

_UNUSED = Code("unused-option", "{option} has no effect {reason}")
# Each state is kept out of all lower ones, so the work goes as their number squared times the basis
# states. The limit that follows from it stays between the other two numbers.
_MAX_WORK, _MOST_STATES = 2 * 10**8, (50, 1000)
# The module that shows each extra to be installed, and the library's own name.
_EXTRAS = {
    "distributed": ("distributed", "Dask"),
    "geometry": ("geometric", "geomeTRIC"),
    "sqd": ("ffsim", "ffsim"),
}


def check_count(name: str, value: object, least: int = 1) -> int:
    """A whole number, at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, at least {least}, not {value!r}")
    return int(value)


def check_positive(name: str, value: object) -> float:
    """A finite number above 0."""
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a number above 0, not {value!r}")
    return float(value)


def check_choice(name: str, value: Word, choices: Collection[str]) -> Word:
    """One of a few words."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return value


def check_flag(name: str, value: object) -> bool:
    """True or false."""
    if not isinstance(value, Integral | None) and type(value).__name__ != "bool":  # NumPy's
        raise InputError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def check_callback(callback: object) -> None:
    """A function or None."""
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function, not {callback!r}")


def check_list(name: str, values: object) -> list[Any]:
    """Several items, which a word is not."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(f"{name} must be a list, not {values!r}")
    return list(values)


def check_number(name: str, value: object) -> float:
    """One real number."""
    if not isinstance(value, Real) or math.isnan(float(value)):
        raise InputError(f"{name} must be a number, not {value!r}")
    return float(value)


def warn_unused(reason: str, **is_set: bool) -> None:
    """Say which of these valid options, if set, have no effect with the other settings."""
    for name in (name for name, value in is_set.items() if value):
        report(_UNUSED(option=name, reason=reason))


def check_dimension(k: int, dimension: int) -> None:
    """No more states than there are."""
    if k > dimension:
        there = "is only 1" if dimension == 1 else f"are only {dimension}"
        raise InputError(f"k asks for {k} states, but there {there}; lower k (--states)")


def check_state_count(k: int, num_basis_states: int = 1) -> None:
    """No more states than can be found in hours.

    A search that finds them one by one passes the size of its largest block.
    """
    most = min(max(math.isqrt(_MAX_WORK // num_basis_states), _MOST_STATES[0]), _MOST_STATES[1])
    if k > most:
        among = f" among {num_basis_states:,} basis states" if num_basis_states > 1 else ""
        raise ProblemTooLargeError(
            f"too many states: finding {k:,}{among} would take too long; ask for at most {most:,} "
            "with --states (k= in Python), and choose among them by multiplicity or irrep"
        )


def require_extra(extra: str, purpose: str, alternative: str | None = None) -> None:
    """Raise an error that gives the install command, if the extra is missing."""
    module, library = _EXTRAS[extra]
    if find_spec(module) is None:
        # The package is not on PyPI, so a command with its name could fetch a stranger's.
        remedy = f'in the project\'s folder, run pip install ".[{extra}]"'
        raise InputError(
            f"{purpose} needs {library}: {remedy}" + (f"; or {alternative}" if alternative else "")
        )
