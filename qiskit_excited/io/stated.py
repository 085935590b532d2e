"""Settles the charge, the spin and the unit: an option always outranks what the input states."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from qiskit_excited.core.diagnostics import Code, report
from qiskit_excited.core.errors import InputError
from qiskit_excited.io.geometry import Geometry, Note, Unit, unit_name
from qiskit_excited.io.validation import about, whole_number

# More would hide each other, and a file of many frames can have one for each.
_MAX_MESSAGES = 10
_INPUT = Code("input", "{text}")


class _DefaultCharge(int):
    """A 0 that can be told from one that the caller gave."""


class _DefaultText(str):
    """An ``"angstrom"`` or ``"sto-3g"`` that can be told from one that the caller gave."""


DEFAULT_CHARGE: int = _DefaultCharge(0)
DEFAULT_BASIS: str = _DefaultText("sto-3g")
DEFAULT_UNIT: Unit = _DefaultText("angstrom")  # type: ignore[assignment]  # it equals the literal


@dataclass(frozen=True)
class Given:
    """The options that an input can state too. Each is None unless the caller gave it."""

    charge: int | None
    spin: int | None
    unit: Unit | None

    @classmethod
    def of(cls, charge: object, spin: object, unit: object) -> "Given":
        """The checked values of a function's arguments."""
        return cls(
            None if charge is DEFAULT_CHARGE else whole_number(charge, "charge"),
            None if spin is None else whole_number(spin, "spin"),
            None if unit is DEFAULT_UNIT else unit_name(unit),
        )

    def settles(self, note: Note) -> bool:
        """Whether an option answers the note's doubt."""
        names = note.option.split(" or ") if note.option else ()
        return any(getattr(self, name) is not None for name in names)


def settled(geometry: Geometry, given: Given) -> Geometry:
    """The geometry with the charge, spin and unit to use, and with a note on each disagreement.

    Raises:
        InputError: The input is ambiguous or lacks hydrogens, and no option settles that.
    """
    for note in geometry.notes:
        if note.is_required and not given.settles(note):
            raise InputError(note.text)
    _check_hydrogens(geometry, given)
    return _with_unit(_with_spin(geometry, _with_charge(geometry, given), given), given.unit)


def check_stated_spin(geometry: Geometry, given: Given) -> None:
    """Raise an error, with its line, if the input's own charge and spin cannot be."""
    charge, spin = geometry.charge or 0, geometry.spin
    electrons = geometry.protons - charge
    if not geometry.stated_at or given.charge or given.spin is not None:
        return
    if not geometry.allows(charge, electrons % 2 if spin is None else spin):
        multiplicity = "" if spin is None else f" and multiplicity {spin + 1}"
        raise InputError(
            f"{geometry.stated_at}: charge {charge}{multiplicity} do{'' if multiplicity else 'es'} "
            f"not fit the molecule, which then has {electrons} electrons"
        )


def messages(geometries: Iterable[Geometry], given: Given) -> list[str]:
    """What the user must be told. Of messages that differ only in their lines, the first."""
    distinct: dict[str, str] = {}
    for geometry in geometries:
        for message in _messages(geometry, given):
            distinct.setdefault(re.sub(r"line \d+", "", message), message)
    return list(distinct.values())[:_MAX_MESSAGES]


def warn_of(texts: Iterable[str], file: str | None) -> None:
    """Give each message as a warning, at the line that called the package."""
    for text in texts:
        report(_INPUT(text=about(file, text)))


def _messages(geometry: Geometry, given: Given) -> Iterator[str]:
    yield from (note.text for note in geometry.notes if not given.settles(note))
    if geometry.unused:
        parts = geometry.unused[:_MAX_MESSAGES]
        yield f"only the molecule is read; not used: {'; '.join(parts)}"


def _check_hydrogens(geometry: Geometry, given: Given) -> None:
    """Each unpaired electron, and each charge that the file lacks, can stand for a hydrogen."""
    if geometry.open_valences is None:
        return
    new_charges = 0 if given.charge is None else abs(given.charge - (geometry.charge or 0))
    new_radicals = max(0, (given.spin or 0) - (geometry.spin or 0))
    if geometry.open_valences.hydrogens > new_charges + new_radicals:
        raise InputError(
            f"{geometry.open_valences.text}; add them, for example with 'obabel -h'. If a radical "
            "or an ion is meant, give its spin or charge, or an xyz file"
        )


def _with_charge(geometry: Geometry, given: Given) -> Geometry:
    stated = geometry.charge
    if given.charge is None or given.charge == stated:
        return geometry
    if stated is None:
        return replace(geometry, charge=given.charge)
    disagreement = f"{geometry.stated_at}: the input states charge {stated}"
    note = Note(f"{disagreement}, but the option's {given.charge} is used")
    return replace(geometry, charge=given.charge).with_notes(note)


def _with_spin(stated: Geometry, geometry: Geometry, given: Given) -> Geometry:
    """``geometry`` has the charge to use, and ``stated`` that of the input."""
    if stated.charge not in (None, geometry.charge):
        return replace(geometry, spin=given.spin)  # the stated spin is that of another ion
    if stated.spin is None or given.spin == stated.spin:
        return replace(geometry, spin=given.spin)
    disagreement = f"{stated.stated_at}: the input states multiplicity {stated.spin + 1}"
    if given.spin is not None:
        note = Note(f"{disagreement}, but the option's spin {given.spin} is used")
        return replace(geometry, spin=given.spin).with_notes(note)
    if given.charge not in (None, stated.charge) and not geometry.allows(given.charge, stated.spin):
        note = Note(f"{disagreement}, which does not fit charge {given.charge} and is not used")
        return replace(geometry, spin=None).with_notes(note)
    return geometry


def _with_unit(geometry: Geometry, unit: Unit | None) -> Geometry:
    if unit is None or unit == geometry.unit:
        return geometry
    note = Note(f"the input's lengths are in {geometry.unit}, but the option's {unit} is used")
    return replace(geometry, unit=unit).with_notes(*[note] * geometry.is_unit_stated)
