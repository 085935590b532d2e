"""Applies the comments to the frames of a file."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from qiskit_excited.core.errors import InputError
from qiskit_excited.molecules.formats.atom_lines import Line
from qiskit_excited.molecules.formats.comments.charge_and_spin import (
    bare_pair,
    with_charge_and_spin,
)
from qiskit_excited.molecules.formats.comments.keys import plain, values_of
from qiskit_excited.molecules.formats.comments.units import with_unit
from qiskit_excited.molecules.formats.text import is_integer
from qiskit_excited.molecules.geometry import Geometry, Note


def declared_columns(comment: Line) -> tuple[int, int] | None:
    """The columns of the element and of x, from extended xyz's ``Properties``."""
    declaration = next(values_of("properties", plain(comment.text), "="), "")
    if ":" not in declaration:
        return None
    fields = declaration.split(":")
    starts, column = {}, 0
    for name, width in zip(fields[::3], fields[2::3], strict=False):
        if not is_integer(width) or int(width) < 1:
            break
        starts[name] = column
        column += int(width)
    species = starts.get("species", starts.get("z"))
    x = starts.get("pos", starts.get("positions"))
    if species is None or x is None:
        raise InputError(f"{comment.location}: Properties must declare 'species' or 'Z', and 'pos'")
    return species, x


def with_comments(frames: Sequence[tuple[Geometry, Line]]) -> list[Geometry]:
    """Each frame with what its comment states, or else that of an earlier frame of its atoms."""
    pairs = defaultdict(set)
    for geometry, comment in frames:
        if pair := bare_pair(comment.text):
            pairs[geometry.symbols].add(pair[:2])
    latest: dict[tuple[str, ...], Geometry] = {}
    read = []
    for geometry, comment in frames:
        geometry = _with_comment(geometry, comment, pairs_vary=len(pairs[geometry.symbols]) > 1)
        if geometry.symbols in latest:
            geometry = _inherited(geometry, latest[geometry.symbols])
        latest[geometry.symbols] = geometry
        read.append(geometry)
    return read


def _with_comment(geometry: Geometry, comment: Line, *, pairs_vary: bool) -> Geometry:
    text = plain(comment.text)
    if not text:
        return geometry
    read = with_charge_and_spin(replace(geometry, notes=()), comment, pairs_vary=pairs_vary)
    read = with_unit(read, text)
    if _is_periodic(text):
        read = read.with_unused(f"the periodic cell ({comment.location})")
    notes = (Note(f"{comment.location}: {note.text}", note.option) for note in read.notes)
    return replace(read, notes=(*geometry.notes, *notes))


def _inherited(geometry: Geometry, earlier: Geometry) -> Geometry:
    """Often only the first frame of a series has a full comment."""
    if geometry.charge is None and geometry.spin is None and (earlier.charge or earlier.spin):
        doubt = "frames that state no charge or multiplicity take those of the frame before"
        geometry = replace(
            geometry, charge=earlier.charge, spin=earlier.spin, stated_at=earlier.stated_at
        ).with_notes(Note(doubt, "charge"))
    if geometry.unit_from is None and earlier.unit == "bohr":
        note = Note("frames that state no unit are read in bohr, like the frame before", "unit")
        geometry = replace(geometry, unit="bohr", unit_from="comment").with_notes(note)
    return geometry


def _is_periodic(text: str) -> bool:
    flags = re.search(r"""\bpbc ?= ?["'\[]([^"'\]]{1,30})""", text)
    return "t" in flags[1] if flags else any(values_of("lattice", text, "="))
