"""The three forms of ``active_orbitals``, read from Python values or from text."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qiskit_excited.core.errors import InputError
from qiskit_excited.io.validation import quoted, whole_number
from qiskit_excited.molecules.basis import MAX_BASIS_FUNCTIONS

ActiveOrbitals = str | range | np.ndarray | list[int] | list[str] | tuple[int | str, ...]
ActiveOrbitalsOption = ActiveOrbitals | Mapping[str, int] | Mapping[int, int]

_INDEX_OR_RANGE = re.compile(r"(\d{1,9})(?:-(\d{1,9}))?")
_COUNT = re.compile(r"([^\s:=]+)\s*[:=]\s*(\d{1,9})")
_FORMS = "indices such as 3,4,6-8, counts such as A1:2,B1:2, or atomic labels such as 'C 2pz'"


@dataclass(frozen=True)
class Indices:
    """Orbitals by their place among all the orbitals, counted from 0."""

    values: tuple[int, ...]

    def as_json(self) -> list[int]:
        """A value of the option that means the same."""
        return list(self.values)


@dataclass(frozen=True)
class IrrepCounts:
    """A number of orbitals for each irrep, which is given by its name or by PySCF's id."""

    values: tuple[tuple[str, int], ...]

    def as_json(self) -> dict[str, int]:
        """A value of the option that means the same."""
        return dict(self.values)


@dataclass(frozen=True)
class AtomicLabels:
    """The atomic orbitals that the active space is to span."""

    values: tuple[str, ...]

    def as_json(self) -> list[str]:
        """A value of the option that means the same."""
        return list(self.values)


Named = Indices | IrrepCounts | AtomicLabels


def parse_active_orbitals(value: object) -> Named | None:
    """The option in one of its three forms.

    >>> [parse_active_orbitals(text).as_json() for text in ("3, 5-7", "A1:2,B1=1", "C 2p, O 2p")]
    [[3, 5, 6, 7], {'A1': 2, 'B1': 1}, ['C 2p', 'O 2p']]
    """
    if value is None:
        return None
    if isinstance(value, Mapping):
        return _counts(list(value.items()))
    if isinstance(value, str):
        return _from_text(value)
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if not isinstance(value, list | tuple | range | set | frozenset):
        raise InputError(f"active_orbitals must be {_FORMS}, not {quoted(value)}")
    items: list[Any] = list(value[: MAX_BASIS_FUNCTIONS + 1] if isinstance(value, range) else value)
    if items and all(isinstance(item, str) for item in items):
        return _from_text(",".join(items if isinstance(value, list | tuple) else sorted(items)))
    return _indices([whole_number(item, "each index in active_orbitals") for item in items])


def _from_text(text: str) -> Named:
    text = text.strip().strip("[]{}")
    entries = [entry.strip() for entry in re.split("[,;]", text) if entry.strip()]
    if re.search("[:=]", text):
        counts = [_COUNT.fullmatch(entry) for entry in entries]
        if all(counts):
            return _counts([(count[1], int(count[2])) for count in counts if count])
    elif re.search("[A-Za-z]", text):
        return AtomicLabels(tuple(dict.fromkeys(" ".join(entry.split()) for entry in entries)))
    elif all(spans := [_INDEX_OR_RANGE.fullmatch(word) for word in " ".join(entries).split()]):
        indices: list[int] = []
        for first, last in ((int(s[1]), int(s[2] or s[1])) for s in spans if s):
            if last < first:
                raise InputError(f"the range {first}-{last} in active_orbitals runs backwards")
            indices += range(first, last + 1)[: MAX_BASIS_FUNCTIONS + 1]
        return _indices(indices)
    raise InputError(f"active_orbitals must be {_FORMS}, not {quoted(text)}")


def _indices(indices: list[int]) -> Indices:
    if not indices:
        raise InputError("active_orbitals names no orbital")
    if min(indices) < 0:
        raise InputError(f"orbital {min(indices)} is out of range: indices count from 0")
    index, times = Counter(indices).most_common(1)[0]
    if times > 1:
        raise InputError(f"active_orbitals names orbital {index} more than once")
    return Indices(tuple(sorted(indices)))


def _counts(entries: list[tuple[object, object]]) -> IrrepCounts:
    counts: list[tuple[str, int]] = []
    for key, value in entries:
        irrep = key.strip() if isinstance(key, str) else str(whole_number(key, "an irrep's id"))
        if (count := whole_number(value, f"the count for the irrep {quoted(irrep)}")) < 0:
            raise InputError(f"the count for the irrep {quoted(irrep)} is negative")
        if irrep in dict(counts):
            raise InputError(f"active_orbitals gives two counts for the irrep {quoted(irrep)}")
        counts.append((irrep, count))
    if not any(count for _, count in counts):
        raise InputError("active_orbitals names no orbital")
    return IrrepCounts(tuple(counts))
