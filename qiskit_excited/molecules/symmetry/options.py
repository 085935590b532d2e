"""The user's ``point_group`` and ``symmetry_tolerance``."""

import re
import unicodedata
from dataclasses import dataclass
from numbers import Real
from typing import Any

from qiskit_excited.core.errors import InputError
from qiskit_excited.io.geometry import ANGSTROM_PER_BOHR
from qiskit_excited.io.validation import quoted
from qiskit_excited.molecules.symmetry.point_groups import GROUPS, TOLERANCE_BOHR

# Below the shortest bond, 0.74 in H2, so that an atom is not taken for its neighbour.
_MAX_TOLERANCE_ANGSTROM = 0.5
# A tolerance of 0 still has to allow for the rounding of a rotation.
_MIN_TOLERANCE_BOHR = 1e-10

# Schoenflies' older names, and the Hermann-Mauguin symbols that cannot be taken for a count.
_SYNONYMS = {
    **dict.fromkeys(("c1h", "c1v", "s1", "m"), "cs"),
    **dict.fromkeys(("c2h", "2/m"), "c2h"),
    **dict.fromkeys(("c2v", "mm2"), "c2v"),
    **dict.fromkeys(("vh", "mmm"), "d2h"),
    **dict.fromkeys(("kh", "k", "o3", "r3"), "so3"),
    "s2": "ci",
    "v": "d2",
    "vd": "d2d",
}
_INFINITY = re.compile(r"∞|\*|infinity|infty|inf|00")
_SCHOENFLIES = re.compile(r"c([2-9]|\d\d)[vh]?|d([2-9]|\d\d)[dh]?|s\d\d?|t[dh]?|[oi]h?|coov|dooh")


@dataclass(frozen=True)
class SymmetryOptions:
    """The two options, checked and in one spelling.

    Attributes:
        point_group: A Schoenflies symbol as PySCF writes it, or None for the geometry's own.
        symmetry_tolerance: In angstrom, or None for the default.
    """

    point_group: str | None = None
    symmetry_tolerance: float | None = None

    @classmethod
    def of(cls, point_group: object, symmetry_tolerance: object) -> "SymmetryOptions":
        """From a user's values.

        Raises:
            InputError: One of them is not of a valid form.
        """
        return cls(_group_name(point_group), _tolerance(symmetry_tolerance))

    @property
    def tolerance_bohr(self) -> float:
        """How far an atom's image may be from an equivalent atom."""
        if self.symmetry_tolerance is None:
            return TOLERANCE_BOHR
        return max(self.symmetry_tolerance / ANGSTROM_PER_BOHR, _MIN_TOLERANCE_BOHR)

    @property
    def given(self) -> dict[str, Any]:
        """The options that are not at their defaults, by name."""
        return {name: value for name, value in vars(self).items() if value is not None}


def _group_name(value: object) -> str | None:
    if value is None:
        return None
    text = unicodedata.normalize("NFKC", value).lower() if isinstance(value, str) else ""
    key = _INFINITY.sub("oo", re.sub(r"[\s_(){}$\\]|(?<=\w)-", "", text))
    key = _SYNONYMS.get(key, key)
    if key == "auto":
        return None
    if key == "so3":
        return "SO3"
    if key.capitalize() not in GROUPS and not _SCHOENFLIES.fullmatch(key):
        raise InputError(f"unknown point group {quoted(value)}: use one of {', '.join(GROUPS)}")
    return key.capitalize()


def _tolerance(value: object) -> float | None:
    if value is None:
        return None
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and 0 <= (length := float(value)) <= _MAX_TOLERANCE_ANGSTROM):  # type: ignore[arg-type]
        raise InputError(
            f"symmetry_tolerance must be a length from 0 to {_MAX_TOLERANCE_ANGSTROM} angstrom, "
            f"not {quoted(value)}"
        )
    return length
