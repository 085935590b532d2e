"""Settles the charge, the spin and the unit: an option always outranks what the input states."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qiskit_excited.core.diagnostics import Code, Diagnostic
from qiskit_excited.core.errors import InputError
from qiskit_excited.io.geometry import Geometry, Unit
from qiskit_excited.io.lines import Line, about

# These two are errors, unless an option settles them.
AMBIGUOUS = Code("ambiguous-input", "{where}: {cause}; {remedy}")
MISSING_HYDROGENS = Code(
    "missing-hydrogens",
    "{where}: hydrogens are missing: atom {atom} ({symbol}) has an open valence, and the molecule "
    "at least {count}; add them, for example with 'obabel -h'. If a radical or an ion is meant, "
    "give its spin or charge, or an xyz file",
)
_OUTRANKED = Code(
    "input-outranked", "{where}: the input states {stated}, but the option's {used} is used"
)


class Given(NamedTuple):
    """The options that an input can state too. Each is None unless the caller gave it."""

    charge: int | None
    spin: int | None
    unit: Unit | None

    def settles(self, note: Diagnostic) -> bool:
        """Whether the options answer what a reader has reported."""
        if note.kind is MISSING_HYDROGENS:
            # Each unpaired electron, and each charge that the file lacks, can stand for a hydrogen.
            count, charge, spin = (int(str(note.values[k])) for k in ("count", "charge", "spin"))
            new_charges = 0 if self.charge is None else abs(self.charge - charge)
            return count <= new_charges + max(0, (self.spin or 0) - spin)
        names = str(note.values["option"]).split(" or ")
        return any(getattr(self, name, None) is not None for name in names)


def with_options(geometry: Geometry, given: Given) -> Geometry:
    """The geometry with the charge, spin and unit to use. Each disagreement is reported."""
    line = Line(geometry.stated_at)
    charge = geometry.charge if given.charge is None else given.charge
    spin = geometry.spin if given.spin is None else given.spin
    is_new_ion = charge != geometry.charge and given.spin is None
    if geometry.charge not in (None, charge):
        line.report(_OUTRANKED, stated=f"charge {geometry.charge}", used=charge)
        spin = given.spin  # the stated spin is that of another ion
    elif geometry.spin is not None and geometry.spin != spin:
        line.report(_OUTRANKED, stated=f"multiplicity {geometry.spin + 1}", used=f"spin {spin}")
    elif is_new_ion and spin is not None and not geometry.allows(charge or 0, spin):
        line.report(_OUTRANKED, stated=f"multiplicity {spin + 1}", used=f"charge {charge}")
        spin = None
    unit = given.unit or geometry.unit
    if geometry.is_unit_stated and unit != geometry.unit:
        Line(geometry.locations[0]).report(_OUTRANKED, stated=geometry.unit, used=unit)
    return replace(geometry, charge=charge, spin=spin, unit=unit)


def check_stated_state(geometry: Geometry, given: Given) -> None:
    """Raise an error, with its line, if the input's own charge and spin cannot be."""
    charge, spin = geometry.charge or 0, geometry.spin
    electrons = geometry.protons - charge
    is_own = geometry.stated_at and not given.charge and given.spin is None
    if is_own and not geometry.allows(charge, electrons % 2 if spin is None else spin):
        subject = "does" if spin is None else f"and multiplicity {spin + 1} do"
        raise Line(geometry.stated_at).error(
            f"charge {charge} {subject} not fit the molecule, which then has {electrons} electrons"
        )


def open_notes(
    notes: Iterable[Diagnostic], given: Given, file: str | None, *, most: int = 10
) -> tuple[Diagnostic, ...]:
    """What no option settles, with the file's name. Of notes that differ in their line, the first.

    Raises:
        InputError: The input is ambiguous or lacks hydrogens.
    """
    distinct: dict[tuple[object, ...], Diagnostic] = {}
    for note in notes:
        if given.settles(note):
            continue
        if note.kind in (AMBIGUOUS, MISSING_HYDROGENS):
            raise InputError(note.text)
        values = dict(note.values)
        where = about(file, values.pop("where"))
        key = (note.code, *values.values())
        distinct.setdefault(key, replace(note, values={**values, "where": where}))
    return tuple(distinct.values())[:most]


def frames_of_jobs(
    jobs: Sequence[Sequence[Line]], read: Callable[[Sequence[Line], bool], Geometry | None]
) -> list[Geometry]:
    """A frame for each job with a new molecule; the other jobs are not used.

    ``read`` takes a job's lines and whether it is the first, which must give a molecule.
    """
    frames: list[Geometry] = []
    for job in jobs:
        geometry = read(job, not frames)
        if geometry is None or (frames and _is_same(geometry, frames[-1])):
            job[0].report_unused("a later job")
        else:
            frames.append(geometry)
    return frames


def _is_same(first: Geometry, second: Geometry) -> bool:
    described = [(each.symbols, each.charge, each.spin) for each in (first, second)]
    return described[0] == described[1] and np.array_equal(first.bohr, second.bohr)
