"""The last geometry in the output of a Gaussian job."""

import re
from dataclasses import replace

from qiskit_excited.core.errors import InputError
from qiskit_excited.molecules.formats.atom_lines import (
    Line,
    geometry_of,
    line_at,
    numbered_lines,
    read_charge_and_spin,
)
from qiskit_excited.molecules.formats.gaussian import unused_route
from qiskit_excited.molecules.formats.labels import DUMMY
from qiskit_excited.molecules.formats.text import finite_numbers, integer
from qiskit_excited.molecules.geometry import GHOST, Geometry, Note, check_atom_count, element
from qiskit_excited.molecules.validation import quoted

# A long optimisation prints far more than any input holds.
MAX_OUTPUT_BYTES = 256 * 2**20

_FLAGS = re.MULTILINE | re.IGNORECASE
_BANNER = re.compile(r"^[ \t]*(Entering\s+Gaussian\s+System|Gaussian\s+\d\d:\s)", _FLAGS)
_ORIENTATION = re.compile(r"(?:Input|Standard|Z-Matrix)\s+orientation:", _FLAGS)
_TABLE = re.compile(r"\s+-{9,}\s+Center\s.*\s+Number\s.*\s+-{9,}[ \t]*\n", _FLAGS)
_RULE = re.compile(r"^[ \t]*-{9,}", _FLAGS)
# Counterpoise and ONIOM jobs list their parts on the lines after the whole molecule's.
_STATE = re.compile(r"Charge\s*=\s*(\S+)\s+Multiplicity\s*=\s*(\S+).*(?:\s+Charge\s*=.*)*", _FLAGS)
_ROUTE = re.compile(r"--[ \t]*\n\s*(#.*(?:\n.*){0,9}?)\n\s*--")
_NORMAL_END = re.compile(r"Normal\s+termination", _FLAGS)
_SERIES = re.compile(r"Summary of (?:Optimized Potential|the potential|reaction path)", _FLAGS)
# The atomic number of a translation vector, and the atomic type of a ghost.
_VECTOR, _GHOST_TYPE = -2, "1000"


def is_gaussian_output(text: str) -> bool:
    """Whether the text has the banner with which Gaussian begins a job."""
    return _BANNER.search(text) is not None


def read_gaussian_output(text: str) -> list[Geometry]:
    """The last geometry that was printed, with the charge and multiplicity of its job."""
    heading = _last(_ORIENTATION, text, len(text))
    state = heading and _last(_STATE, text, heading.start())
    if heading is None or state is None:
        raise InputError(
            f"{line_at(text, len(text)).location}: this Gaussian output ends without a geometry "
            "and its charge; give the job's input or its fchk file"
        )
    lines = _rows(text, heading)
    centres, positions = zip(*map(_atom, lines), strict=True)
    geometry = replace(
        geometry_of(centres, positions, lines),
        unit_from="format",
        **read_charge_and_spin(state.groups(), line_at(text, state.start()).location),
    )
    # The route of a later step, such as Freq after Opt, is one that Gaussian wrote by itself.
    if route := _ROUTE.search(text):
        where = line_at(text, route.start(1)).location
        geometry = geometry.with_unused(*unused_route(route[1].replace("\n ", ""), where))
    return [geometry.with_notes(*_doubts(text, heading.start()))]


def _last(pattern: re.Pattern[str], text: str, end: int) -> re.Match[str] | None:
    return max(pattern.finditer(text, 0, end), key=re.Match.start, default=None)


def _rows(text: str, heading: re.Match[str]) -> list[Line]:
    where = line_at(text, heading.start()).location
    table = _TABLE.match(text, heading.end())
    rule = table and _RULE.search(text, table.end())
    if table is None or rule is None or rule.start() == table.end():
        raise InputError(f"{where}: the last table of coordinates is cut off or damaged")
    first, body = text.count("\n", 0, table.end()) + 1, text[table.end() : rule.start()]
    rows = [line for line in numbered_lines(body, first) if line.text.strip()]
    check_atom_count(len(rows), where)
    return rows


def _atom(line: Line) -> tuple[str, list[float]]:
    # Gaussian 94 has no column for the atomic type.
    if len(words := line.words) not in (5, 6):
        raise InputError(f"{line.location}: expected an atom's row, found {quoted(line.text)}")
    number, position = integer(words[1], line.location), finite_numbers(words[-3:], line.location)
    if number == _VECTOR:
        raise InputError(f"{line.location}: periodic systems are not supported")
    if number in (0, -1):  # Bq and X
        return DUMMY, position
    return GHOST * (words[2] == _GHOST_TYPE) + element(str(number), line.location), position


def _doubts(text: str, offset: int) -> list[Note]:
    """Why the last geometry may not be the one that was meant."""
    where = line_at(text, offset).location
    if not _NORMAL_END.search(text, offset):
        return [Note(f"{where}: the job did not end normally, so this geometry may be unfinished")]
    if _SERIES.search(text):
        return [Note(f"{where}: the job is a scan or a reaction path, and its last point is used")]
    return []
