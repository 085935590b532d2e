"""ORCA input: coordinates between two stars, in a ``%coords`` block, or in an xyz file."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

from qiskit_excited.core.diagnostics import Code, collected, report
from qiskit_excited.io import atoms
from qiskit_excited.io.geometry import Geometry, Unit, as_unit
from qiskit_excited.io.lines import (
    Line,
    as_number,
    errors_naming,
    line_start,
    numbered_lines,
    quoted,
    split_at,
)
from qiskit_excited.io.stated import frames_of_jobs
from qiskit_excited.io.xyz import read_geometries

START = line_start(r"(\*[^\S\n]*(xyz|int|internal|gzmt|(xyz|gzmt|pdb)file)|%[^\S\n]*coords)\b")

_XYZ_IN_ANGSTROM = Code(
    "xyzfile-in-angstrom", "{where}: the keywords say Bohrs, but an xyz file is read in angstrom"
)
_ONLY_UNIT = re.compile(r"\s*%\s*coords\s+units?[\s=]+(bohrs?|angs)\s+end\b", re.IGNORECASE)
_ATOM_BASIS = re.compile(r"\b(new|add)(\w*gto|ecp)\b", re.IGNORECASE)
# These blocks change no result, or are read here.
_SILENT_BLOCKS = ("pal", "maxcore", "base", "output", "coords", "paras")


def named_xyz_files(text: str) -> list[str]:
    """The name in each ``* xyzfile``."""
    heads = (line.split(r"[*,]") for line in _uncommented(text) if START.match(line.text))
    return [" ".join(words[3:]).strip('"') for words in heads if words[0].lower() == "xyzfile"]


def read_orca(text: str, read_beside: Callable[[str], str]) -> list[Geometry]:
    """The molecule of each job that gives a new one.

    Args:
        text: The input.
        read_beside: Given the name in ``* xyzfile``, returns the text of that file.
    """
    jobs = split_at(_uncommented(text), r"\$new_job")
    return frames_of_jobs(jobs, partial(_read_job, read_beside))


def _uncommented(text: str) -> list[Line]:
    return [line.with_words(re.sub("#[^#]*#?", " ", line.text)) for line in numbered_lines(text)]


def _read_job(
    read_beside: Callable[[str], str], job: Sequence[Line], is_first: bool
) -> Geometry | None:
    starts, unit = _starts_and_unit(job)
    if not starts:
        if is_first:
            raise job[0].error("the first job has no coordinates")
        return None
    head, *lines = job[starts[0] :]
    if "*" in head.text:
        kind, *words = head.split(r"[*,]")
    else:
        lines, settings = _coords_block([head, *lines])
        kind = settings.get("ctyp", "xyz")
        words = [settings.get("charge", "0"), settings.get("mult", "1")]
        if "unit" in settings and not (unit := as_unit(settings["unit"])):
            raise head.error(f"unknown unit {quoted(settings['unit'])}")
    kind, name = kind.lower(), " ".join(words[2:]).strip('"')
    if kind.endswith("file"):
        if not is_first:
            return None  # it reads what an earlier job writes
        if kind != "xyzfile" or not name:
            raise head.error("the atoms are in another file; give that, with its charge and spin")
        geometry = _from_file(head, name, read_beside)
        if unit == "bohr" and geometry.unit != "bohr":
            head.report(_XYZ_IN_ANGSTROM, "unit")
    elif name:
        raise head.error(f"{quoted(name)} follows the multiplicity; each atom needs its own line")
    elif kind not in ("xyz", "cart", "cartesian", "int", "internal", "gzmt"):
        raise head.error(f"unknown kind of coordinates {quoted(kind)}")
    else:
        rows = [_plain_row(row, kind, n) for n, row in enumerate(_atom_rows(head, lines))]
        if not rows:
            raise head.error("the geometry holds no atoms")
        geometry = atoms.place_atoms(rows, dict(_parameters(job)))
        geometry = replace(geometry, unit=unit or "angstrom", is_unit_stated=True)
    for index in starts[1:2]:
        job[index].report_unused("further coordinates")
    return atoms.with_state(geometry, head, words)


def _starts_and_unit(job: Sequence[Line]) -> tuple[list[int], Unit | None]:
    """Where the job's coordinates start, and its unit. Its other settings are not used."""
    lines = [line for line in job if line.text.lstrip().startswith("!")]
    keywords = " ".join(line.text.replace("!", " ") for line in lines).split()
    units = [word for word in keywords if word.lower() in ("bohr", "bohrs", "angs")]
    if len(keywords) > len(units):
        lines[0].report_unused(f"the method, basis and job of {quoted(' '.join(keywords))}")
    starts = []
    for index, line in enumerate(job):
        name = re.match(r"\s*% ?(\w{1,30})", line.text)
        if name and name[1].lower() not in _SILENT_BLOCKS:
            line.report_unused(f"the block %{name[1]}")
        elif START.match(line.text):
            # Beside coordinates between stars, %coords may do no more than set their unit.
            if setting := _ONLY_UNIT.match(" ".join(each.text for each in job[index : index + 3])):
                units.append(setting[1])
            else:
                starts.append(index)
    return starts, as_unit(units[-1]) if units else None


def _coords_block(lines: list[Line]) -> tuple[list[Line], dict[str, str]]:
    """The lines from the first atom on, and the settings, which may stand before or after them."""
    texts = [START.sub("", line.text).lower() for line in lines]
    start = next((n for n, text in enumerate(texts) if "coords" in text.split()), len(lines))
    # The block ends at its second "end", apart from those that close an atom's basis.
    depth, kept = 2, texts[: start + 1]
    for text in texts[start + 1 :]:
        kept += [text] if depth == 1 else []
        depth += len(_ATOM_BASIS.findall(text)) - text.split().count("end")
        if depth <= 0:
            break
    settings = re.findall(r"\b(ctyp|charge|mult|unit)s?[\s=]+([^\s;]+)", " ".join(kept))
    return lines[start + 1 :], dict(settings)


def _ends(line: Line) -> bool:
    return line.text.lower().split()[-1:] == ["end"]


def _atom_rows(head: Line, lines: Sequence[Line]) -> Iterator[Line]:
    """The rows up to a star or an ``end``, without the basis that may follow each atom."""
    in_basis = False
    for line in lines:
        row, star, _ = line.text.partition("*")
        if basis := _ATOM_BASIS.search(line.text):
            line.report_unused("the basis given for an atom")
            row, star = line.text[: basis.start()], ""
        elif "{" in row and "}" not in row:
            row, star = line.text, ""  # a product, which is refused with the other expressions
        if not in_basis:
            if row.lower().split()[:1] == ["end"] and line.number_count < 2:
                return
            if line.with_words(row).words:
                yield line.with_words(row)
            if star:
                return
        in_basis = (in_basis or basis is not None) and not _ends(line)
    raise head.error("no '*' or 'end' closes the atoms; is the file cut off?")


def _plain_row(line: Line, kind: str, index: int) -> Line:
    """The row as a Z-matrix has it, without its fragment, mass and marks of frozen values."""
    if re.search(r"\sZ ?=", line.text, re.IGNORECASE):
        raise line.error("Z changes the nuclear charge, which is not supported")
    text = re.sub(r"(?i)\sM(?: ?= ?| )[\d.]+|\$", " ", line.text)
    label, *values = line.with_words(re.sub(r"\(\d+\)", "", text, count=1)).words or [line.text]
    if kind.startswith("int"):
        if len(values) != 6:
            raise line.expected("an element, three atoms, a distance, an angle and a dihedral")
        values = [word for n in range(min(index, 3)) for word in (values[n], values[n + 3])]
    elif kind != "gzmt" and len(values) != 3 and label.lower() != "q":
        raise line.expected(atoms.CARTESIAN_ROW)
    return line.with_words(label, *values)


def _parameters(job: Sequence[Line]) -> Iterator[tuple[str, float]]:
    """Each parameter of ``%paras``, as ``{name}``, with its starting value."""
    is_inside = False
    for line in job:
        text, opened = re.subn(r"^\s*(% ?paras|pardef)\b", "", line.text.lower())
        is_inside = is_inside or bool(opened)
        for definition in text.split(";") if is_inside else ():
            name, *words = re.sub(r"[=,\[\]]", " ", definition).split() or [""]
            if numbers := [word for word in words if as_number(word) is not None]:
                yield f"{{{name}}}", line.number(numbers[0])
            if numbers[1:]:
                line.report_unused(f"the scan of {quoted(name)} beyond its start")
        is_inside = is_inside and not _ends(line)


def _from_file(head: Line, name: str, read_beside: Callable[[str], str]) -> Geometry:
    """The first frame of an xyz file. The job's charge and multiplicity outrank its comment."""
    where = f"{head.location}: {quoted(name)}"
    with errors_naming(where), collected() as notes:
        geometry, *others = read_geometries(read_beside(name), from_file=True)
    for note in notes:
        if note.values["option"] in ("", "unit"):
            report(
                replace(note, values={**note.values, "where": f"{where}: {note.values['where']}"})
            )
    if others:
        head.report_unused(f"the later frames of {quoted(name)}")
    return replace(geometry, locations=tuple(f"{n} of {quoted(name)}" for n in geometry.locations))
