"""Gaussian input: a route, a title, the charge and multiplicity, and the atoms."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise, takewhile

from qiskit_excited.core.errors import InputError
from qiskit_excited.io.atom_lines import (
    Line,
    check_last_number,
    numbered_lines,
    read_charge_and_spin,
    split_at,
)
from qiskit_excited.io.geometry import Geometry, as_unit, check_atom_count, is_ghost
from qiskit_excited.io.jobs import frames_of_jobs
from qiskit_excited.io.labels import DUMMY, as_centre
from qiskit_excited.io.text import as_number, finite_number, is_integer
from qiskit_excited.io.validation import quoted
from qiskit_excited.io.zmatrix import is_variables_heading, names_in, place_atoms

_LINK_0 = re.compile(r"%(\w+ ?=|(no)?save|kjob|subst)|--link1--", re.IGNORECASE)
_FROM_CHECKPOINT = re.compile(r"\bgeom\w{0,4}[ =(]+[\w,]{0,80}?(check|chk)")
_METHOD_AND_BASIS = re.compile(r"[\w)]/\w")
_UNITS = re.compile(r"\bunits? ?(?:=? ?\(([^)]{0,80})\)|[= ] ?([\w.]+))")
_PARAMETERS = re.compile(r"\([^()]{0,200}\)")
# The atomic numbers of Bq and X.
_DUMMY_NUMBERS = ("0", "-1")
_ONIOM_LAYERS = ("h", "m", "l", "high", "medium", "low")


def is_gaussian(text: str) -> bool:
    """Whether the text has Gaussian's layout. A ``#`` alone also starts a comment above atoms."""
    opening = re.search(r"^[^\S\n]*([^\s!].*)", text, re.MULTILINE)
    if opening is None or not opening[1].startswith("#"):
        return opening is not None and _LINK_0.match(opening[1]) is not None
    route, rest = _route(_jobs(numbered_lines(text))[0])
    keywords, start = _keywords(route), _molecule_start(rest)
    if any(line.is_atom for line in route):
        return False
    if start is None:
        return _FROM_CHECKPOINT.search(keywords) is not None
    has_title = any(line.words for line in rest[:start])
    return has_title or (start > 0 and _METHOD_AND_BASIS.search(keywords) is not None)


def read_gaussian(text: str) -> list[Geometry]:
    """The molecule of each job that gives a new one."""
    lines = numbered_lines(text)
    check_last_number(lines)
    if not (jobs := _jobs(lines)):
        raise InputError(f"{lines[-1].location}: the Gaussian input holds no job")
    return frames_of_jobs((job[0].location, _read_job(job, job is jobs[0])) for job in jobs)


def _unused_route(route: str, where: str) -> list[str]:
    """What a route asks for that is not done. A long one is cut, so a solvent is named apart."""
    parts = [f"the method, basis and job of the route {quoted(route)} ({where})"]
    return parts + ["its solvent, so the molecule is in the gas phase"] * ("scrf" in route.lower())


def _jobs(lines: Sequence[Line]) -> list[list[Line]]:
    """The lines of each job, without comment lines and leading blank ones."""
    kept = [line for line in lines if not line.text.lstrip().startswith("!")]
    jobs = split_at(kept, "--link1--")
    return [job[next(n for n, line in enumerate(job) if line.text.strip()) :] for job in jobs]


def _route(job: Sequence[Line]) -> tuple[list[Line], list[Line]]:
    """The lines of the route, and all that follow it."""
    start = len(list(takewhile(lambda line: line.text.strip()[:1] in ("", "%"), job)))
    if start == len(job) or not job[start].text.lstrip().startswith("#"):
        return [], []
    route = list(takewhile(lambda line: line.text.strip() and not _is_state(line), job[start:]))
    return route, list(job[start + len(route) :])


def _keywords(route: Sequence[Line]) -> str:
    return " ".join(word for line in route for word in line.text.partition("!")[0].split()).lower()


def _state_words(line: Line) -> list[str]:
    return re.sub("[,/]", " ", " ".join(line.words)).split()


def _is_state(line: Line) -> bool:
    """Whether the line is a charge and a multiplicity, perhaps with those of the fragments."""
    words = _state_words(line)
    return len(words) >= 2 and all(map(is_integer, words))


def _molecule_start(lines: Sequence[Line]) -> int | None:
    """Where the charge and the multiplicity are, among the lines after the route."""
    filled = [index for index, line in enumerate(lines) if line.text.strip()]
    for index, following in pairwise(filled):
        # A title can be two numbers too, but then a blank line and the real ones follow it.
        is_title = index == filled[0] and following > index + 1 and _is_state(lines[following])
        if _is_state(lines[index]) and not is_title:
            return index
    return None


def _read_job(job: Sequence[Line], is_first: bool) -> Geometry | None:
    route, rest = _route(job)
    if not route:
        raise InputError(f"{job[0].location}: this Gaussian job has no route line, such as '# hf'")
    keywords, where = _keywords(route), route[0].location
    if _FROM_CHECKPOINT.search(keywords):
        if not is_first:
            return None
        raise InputError(
            f"{where}: the geometry is in a checkpoint file; convert that with formchk, and give "
            "the fchk file"
        )
    if re.search(r"\bmassage\b", keywords):
        raise InputError(f"{where}: Massage can change the nuclei, and is not supported")
    start = _molecule_start(rest)
    if start is None:
        raise InputError(
            f"{where}: after the route and the title, expected a charge and a multiplicity, such "
            "as '0 1', and then the atoms"
        )
    stated = read_charge_and_spin(_state_words(rest[start]), rest[start].location)
    rows, after = _split_rows(rest[start + 1 :], keywords)
    if not rows:
        raise InputError(f"{rest[start].location}: no atoms follow the charge and multiplicity")
    numbers_fragments = "counter" in keywords and not any("(" in row.text for row in rows)
    rows = [_bare_row(row, numbers_fragments) for row in rows]
    variables, unused = _read_variables(after, rows)
    units = _unit_words(keywords, where)
    geometry = place_atoms(rows, variables, radians=any(word.startswith("rad") for word in units))
    unit = next(filter(None, map(as_unit, units)), None)
    return replace(
        geometry,
        comment=" ".join(line.text.strip() for line in rest[:start] if line.text.strip()),
        unit=unit or "angstrom",
        is_unit_stated=True,
        unused=(*_unused_route(" ".join(line.text.strip() for line in route), where), *unused),
        **stated,
    )


def _unit_words(keywords: str, location: str) -> list[str]:
    words = " ".join(map("".join, _UNITS.findall(keywords))).replace(",", " ").split()
    for word in words:
        if not (as_unit(word) or word.startswith(("deg", "rad"))):
            raise InputError(f"{location}: unknown unit {quoted(word)}: use Ang, AU, Deg or Rad")
    return words


def _split_rows(lines: Sequence[Line], keywords: str) -> tuple[list[Line], list[Line]]:
    """The rows of the atoms, and the filled lines after them."""
    # These sections have lines that could pass for atoms.
    may_go_on = not re.search(r"redun|\bcharge\b", keywords)
    rows: list[Line] = []
    names: set[str] = set()
    after_blank = False
    for index, line in enumerate(lines):
        if not line.words:
            after_blank = bool(rows)
            continue
        is_variable = _variable_words(line)[0].lower() in names and len(line.words) < 4
        ends = after_blank and not (may_go_on and _is_stray_atom(line))
        if ends or is_variables_heading(line) or (is_variable and _is_assignment(line)):
            return rows, [line for line in lines[index:] if line.words]
        rows.append(line)
        names |= names_in(line)
        after_blank = False
        check_atom_count(len(rows), line.location)
    return rows, []


def _is_assignment(line: Line) -> bool:
    return "=" in _PARAMETERS.sub("", line.text) or len(line.words) == 2


def _is_stray_atom(line: Line) -> bool:
    """Whether an atom follows a blank line. Gaussian would drop it, which nobody means."""
    label, *values = line.words
    if len(values) < 2 or as_number(values[0]) is None or as_centre(label) is None:
        return False
    if label.isdigit():
        return len(values) == 3  # a row of the connectivity has an even number
    # A variable such as "B1 0.9 10 0.1" starts a scan, with a whole number of steps.
    return "." not in values[0] or all("." in value for value in values[:3])


def _bare_row(row: Line, numbers_fragments: bool) -> Line:
    """The row without its parameters, atom type, fragment number and ONIOM layer."""
    if re.search(r"\bznuc\b", row.text, re.IGNORECASE):
        raise InputError(f"{row.location}: ZNuc changes the nuclear charge, which is not supported")
    label, *values = Line(row.location, _PARAMETERS.sub(" ", row.text)).words or [row.text]
    if label in _DUMMY_NUMBERS:
        label = DUMMY
    if is_ghost(symbol := as_centre(row.words[0]) or "") and not is_ghost(as_centre(label) or ""):
        label = symbol  # the brackets of Gh(He) hold no parameters
    if as_centre(label) is None and as_centre(label.partition("-")[0]):
        label = label.partition("-")[0]
    for column in (3, 4):
        is_cartesian = all(as_number(word) is not None for word in values[:column])
        has_layer = len(values) > column and values[column].lower() in _ONIOM_LAYERS
        if is_cartesian and has_layer and "." in values[column - 1]:
            values = values[:column]
    follows_z = len(values) == 4 and "." in values[0]
    if (
        values
        and is_integer(values[-1])
        and (follows_z or (numbers_fragments and len(values) != 3))
    ):
        values.pop()
    return Line(row.location, " ".join([label, *values]))


def _variable_words(line: Line) -> list[str]:
    return " ".join(line.words).replace("=", " ").split() or [""]


def _read_variables(
    lines: Sequence[Line], rows: Sequence[Line]
) -> tuple[dict[str, float], list[str]]:
    """The values of the rows' variables, and a description of what else the lines hold."""
    names = {name for row in rows for name in names_in(row) if as_number(name) is None}
    variables: dict[str, float] = {}
    scans, others = [], []
    for line in lines:
        name, *values = _variable_words(line)
        if name.lower() in names and name.lower() not in variables and values:
            variables[name.lower()] = finite_number(values[0], line.location)
            if len(values) > 2:
                scans.append(f"the scan of {quoted(name)} beyond its start ({line.location})")
        elif not is_variables_heading(line):
            others.append(line)
    rest = [f"the input after the molecule ({line.location})" for line in others[:1]]
    return variables, scans + rest
