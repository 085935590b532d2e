"""Gaussian's files: its input, and the formatted checkpoint that Psi4 and Q-Chem write too."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import dropwhile, pairwise, takewhile

import numpy as np

from qiskit_excited.io import atoms
from qiskit_excited.io.atoms import DUMMY, as_centre
from qiskit_excited.io.geometry import GHOST, MAX_ATOMS, Geometry, as_unit, is_ghost
from qiskit_excited.io.lines import (
    Line,
    are_numbers,
    is_integer,
    line_at,
    line_start,
    numbered_lines,
    quoted,
    split_at,
)
from qiskit_excited.io.stated import AMBIGUOUS, frames_of_jobs

_LINK_0 = re.compile(r"%(\w+ ?=|(no)?save|kjob|subst)|--link1--", re.IGNORECASE)
_FROM_CHECKPOINT = re.compile(r"\bgeom\w{0,4}[ =(]+[\w,]{0,80}?(check|chk)")
_UNITS = re.compile(r"\bunits? ?(?:=? ?\(([^)]{0,80})\)|[= ] ?([\w.]+))")
_ONIOM_LAYERS = ("h", "m", "l", "high", "medium", "low")


def is_gaussian(text: str) -> bool:
    """Whether the text has Gaussian's layout. A ``#`` alone also starts a comment above atoms."""
    opening = re.search(r"^[^\S\n]*([^\s!].*)", text, re.MULTILINE)
    if opening is None or not opening[1].startswith("#"):
        return opening is not None and _LINK_0.match(opening[1]) is not None
    route, keywords, rest = _split_route(_jobs(numbered_lines(text))[0])
    if any(map(atoms.is_atom, route)):
        return False
    if (start := _molecule_start(rest)) is None:
        return _FROM_CHECKPOINT.search(keywords) is not None
    names_basis = re.search(r"[\w)]/\w", keywords) is not None
    return any(line.words for line in rest[:start]) or (start > 0 and names_basis)


def read_gaussian(text: str) -> list[Geometry]:
    """The molecule of each job that gives a new one."""
    lines = numbered_lines(text)
    atoms.check_last_number(lines)
    return frames_of_jobs(_jobs(lines) or [lines], _read_job)


def _jobs(lines: Sequence[Line]) -> list[list[Line]]:
    """The lines of each job, without comment lines and leading blank ones."""
    jobs = split_at([line for line in lines if not line.text.lstrip().startswith("!")], "--link1--")
    return [list(dropwhile(lambda line: not line.text.strip(), job)) for job in jobs]


def _split_route(job: Sequence[Line]) -> tuple[list[Line], str, list[Line]]:
    """The lines of the route, its keywords in lower case, and the lines that follow it."""
    lines = list(dropwhile(lambda line: line.text.strip()[:1] in ("", "%"), job))
    route = list(takewhile(lambda line: line.text.strip() and not _is_state(line), lines))
    keywords = " ".join(word for line in route for word in line.text.partition("!")[0].split())
    return route, keywords.lower(), lines[len(route) :]


def _is_state(line: Line) -> bool:
    """Whether the line is a charge and a multiplicity, perhaps with those of the fragments."""
    return len(words := line.split("[,/]")) >= 2 and all(map(is_integer, words))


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
    route, keywords, rest = _split_route(job)
    if not keywords.startswith("#"):
        raise job[0].error("this Gaussian job has no route line, such as '# hf'")
    head = route[0]
    if _FROM_CHECKPOINT.search(keywords):
        if is_first:
            raise head.error(
                "the geometry is in a checkpoint file; formchk makes an fchk file of it"
            )
        return None
    if re.search(r"\bmassage\b", keywords):
        raise head.error("Massage can change the nuclei, and is not supported")
    if (start := _molecule_start(rest)) is None:
        raise head.error("after the title, expected a charge and a multiplicity, and then atoms")
    units = " ".join(map("".join, _UNITS.findall(keywords))).replace(",", " ").split()
    for word in units:
        if not (as_unit(word) or word.startswith(("deg", "rad"))):
            raise head.error(f"unknown unit {quoted(word)}: use Ang, AU, Deg or Rad")
    typed = " ".join(line.text.strip() for line in route)
    head.report_unused(f"the method, basis and job of the route {quoted(typed)}")
    if "scrf" in keywords:
        head.report_unused("its solvent, so the molecule is in the gas phase")
    rows, after, names = _split_rows(rest[start + 1 :], keywords)
    if not rows:
        raise rest[start].error("no atoms follow the charge and multiplicity")
    numbers_fragments = "counter" in keywords and not any("(" in row.text for row in rows)
    geometry = atoms.place_atoms(
        [_bare_row(row, numbers_fragments) for row in rows],
        atoms.read_variables(after, names),
        radians=any(word.startswith("rad") for word in units),
    )
    return replace(
        atoms.with_state(geometry, rest[start], rest[start].split("[,/]")),
        comment=" ".join(line.text.strip() for line in rest[:start] if line.text.strip()),
        unit=next(filter(None, map(as_unit, units)), "angstrom"),
        is_unit_stated=True,
    )


def _split_rows(lines: list[Line], keywords: str) -> tuple[list[Line], list[Line], set[str]]:
    """The rows of the atoms, the lines after them, and the names of their variables."""
    # These sections have lines that could pass for atoms.
    may_go_on = not re.search(r"redun|\bcharge\b", keywords)
    rows: list[Line] = []
    names: set[str] = set()
    for index, line in filter(lambda each: each[1].words, enumerate(lines)):
        is_apart = rows and not lines[index - 1].words and not (may_go_on and _is_stray_atom(line))
        if is_apart or atoms.is_definition(line, names):
            return rows, lines[index:], names
        rows.append(line)
        names |= atoms.names_in(line)
    return rows, [], names


def _is_stray_atom(line: Line) -> bool:
    """Whether an atom follows a blank line. Gaussian would drop it, which nobody means."""
    label, *values = line.words
    if len(values) < 2 or not are_numbers(values[:1]) or as_centre(label) is None:
        return False
    if label.isdigit():
        return len(values) == 3  # a row of the connectivity has an even number
    # A variable such as "B1 0.9 10 0.1" starts a scan, with a whole number of steps.
    return "." not in values[0] or all("." in value for value in values[:3])


def _bare_row(row: Line, numbers_fragments: bool) -> Line:
    """The row without its parameters, atom type, fragment number and ONIOM layer."""
    if re.search(r"\bznuc\b", row.text, re.IGNORECASE):
        raise row.error("ZNuc changes the nuclear charge, which is not supported")
    label, *values = row.with_words(re.sub(r"\([^()]{0,200}\)", " ", row.text)).words or [row.text]
    if label in ("0", "-1"):  # the atomic numbers of Bq and X
        label = DUMMY
    elif is_ghost(symbol := as_centre(row.words[0]) or ""):
        label = label if as_centre(label) == symbol else symbol  # Gh(He) has no parameters
    elif as_centre(label) is None and as_centre(label.partition("-")[0]):
        label = label.partition("-")[0]
    for column in (3, 4):
        has_layer = len(values) > column and values[column].lower() in _ONIOM_LAYERS
        if has_layer and are_numbers(values[:column]) and "." in values[column - 1]:
            values = values[:column]
    may_have_fragment = (len(values) == 4 and "." in values[0]) or numbers_fragments
    if may_have_fragment and len(values) not in (0, 3) and is_integer(values[-1]):
        values.pop()
    return row.with_words(label, *values)


def is_fchk(text: str) -> bool:
    """Whether the text has the fields of a formatted checkpoint file."""
    return _field(text, "Number of atoms|Atomic numbers") is not None


def read_fchk(text: str) -> list[Geometry]:
    """The current geometry, with its charge and multiplicity."""
    numbers, lines = _array(text, "Atomic numbers")
    has_charges = _field(text, "Nuclear charges")
    charges = _array(text, "Nuclear charges", len(numbers))[0] if has_charges else numbers
    centres = [
        GHOST * (charge == 0) + atoms.centre(f"{number:g}", line) if number else DUMMY
        for number, charge, line in zip(numbers, charges, lines, strict=True)
    ]
    coordinates, lines = _array(text, "Current cartesian coordinates", 3 * len(numbers))
    geometry = atoms.geometry_of(centres, np.reshape(coordinates, (-1, 3)), lines[::3])
    title = line_at(text, 0).text
    geometry = replace(geometry, unit="bohr", is_unit_stated=True, comment=title.strip())
    job = line_at(text, len(title) + 1)
    job.report_unused(f"the method, basis and orbitals of {quoted(' '.join(job.words))}")
    if (field := _field(text, "Number of translation vectors")) and field[1] != "0":
        raise line_at(text, field.end()).error("periodic systems are not supported")
    if (field := _field(text, "Number of point charges in /Mol/")) and field[1] != "0":
        line_at(text, field.end()).report_unused("the point charges")
    charge, multiplicity = _field(text, "Charge"), _field(text, "Multiplicity")
    if charge and multiplicity:
        state = [charge[1], multiplicity[1]]
        return [atoms.with_state(geometry, line_at(text, charge.end()), state)]
    job.report(AMBIGUOUS, "charge", cause="the file states no charge", remedy="give the charge")
    return [geometry]


def _field(text: str, name: str) -> re.Match[str] | None:
    """A field's line, with its value or the length of its array as the first group."""
    name = name.replace(" ", "[ \t]+")
    return line_start(rf"(?:{name})[ \t]+[IR][ \t]+(?:N=[ \t]*)?(\S+).*").search(text)


def _array(text: str, name: str, length: int | None = None) -> tuple[list[float], list[Line]]:
    """The numbers of an array and the line of each. Without a length, it has one for each atom."""
    if (field := _field(text, name)) is None:
        raise line_at(text, len(text)).error(f"the file ends without '{name}'; is it cut off?")
    head = line_at(text, field.end())
    stated = head.integer(field[1])
    if stated < 1 or length not in (None, stated):
        raise head.error(f"'{name}' cannot have {stated} values for these atoms")
    head.check_limit(0 if length else stated, MAX_ATOMS, "atoms")
    values: list[float] = []
    lines: list[Line] = []
    # A last line without its line end may have been cut in the middle of a number.
    for row in re.compile(r"(\S.*)\n").finditer(text, field.end(), text.rfind("\n") + 1):
        if row[1][0].isalpha() or len(values) >= stated:
            break
        line = line_at(text, row.start())
        values += line.numbers(line.words)
        lines += [line] * len(line.words)
    if len(values) != stated:
        raise head.error(f"'{name}' announces {stated} values, but {len(values)} follow")
    return values, lines
