"""The lines among bare atoms that Psi4 allows: charge and multiplicity, units and fragments."""

import re
from collections.abc import Sequence
from typing import Any

from qiskit_excited.core.errors import InputError
from qiskit_excited.io.atom_lines import Line, read_charge_and_spin
from qiskit_excited.io.geometry import as_unit
from qiskit_excited.io.text import is_integer

_FRAGMENT_BREAK = "--"
# The molecule is never moved or turned, so these ask for what happens anyway.
_KEEP_FRAME = re.compile(r"no_?(com|reorient)", re.IGNORECASE)
_SYMMETRY = re.compile(r"symmetry [cd][12si][vh]?", re.IGNORECASE)


def is_directive(line: Line) -> bool:
    """Whether the line is a setting of Psi4, such as ``units bohr``."""
    text = " ".join(line.words)
    return bool(_unit(line) or _KEEP_FRAME.fullmatch(text) or _SYMMETRY.fullmatch(text))


def split_block(lines: Sequence[Line]) -> tuple[list[Line], dict[str, Any]]:
    """The rows of the atoms and variables, and the fields of `Geometry` that the others state."""
    rows: list[Line] = []
    stated: dict[str, Any] = {}
    states: list[dict[str, Any]] = []
    starts_fragment = True
    for line in lines:
        if unit := _unit(line):
            stated |= {"unit": unit, "is_unit_stated": True}
        elif _SYMMETRY.fullmatch(" ".join(line.words)):
            stated["unused"] = (f"the point group ({line.location})",)
        elif line.words == [_FRAGMENT_BREAK]:
            starts_fragment = True
        elif starts_fragment and len(line.words) == 2 and all(map(is_integer, line.words)):
            states.append(read_charge_and_spin(line.words, line.location))
            starts_fragment = False
        elif not is_directive(line):
            rows.append(line)
            starts_fragment = False
    if not rows:
        raise InputError(f"{lines[-1].location}: the geometry holds no atoms")
    if states:
        # A line that has a fragment to itself is the total. Otherwise the spins are parallel.
        parts = states[:1] if _has_total(lines) else states
        totals = {name: sum(part[name] for part in parts) for name in ("charge", "spin")}
        stated |= {**states[0], **totals}
    return rows, stated


def _has_total(lines: Sequence[Line]) -> bool:
    first, second, *_ = [line.words for line in lines if not is_directive(line)]
    return len(first) == 2 and all(map(is_integer, first)) and second == [_FRAGMENT_BREAK]


def _unit(line: Line) -> str | None:
    words = " ".join(line.words[:4]).replace("=", " ").split()
    return as_unit(words[1]) if len(words) == 2 and words[0].lower() in ("unit", "units") else None
