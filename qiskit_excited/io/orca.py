"""ORCA input: coordinates between two stars, in a ``%coords`` block, or in an xyz file."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from qiskit_excited.core.errors import InputError
from qiskit_excited.io.atom_lines import Line, numbered_lines, read_charge_and_spin, split_at
from qiskit_excited.io.geometry import Geometry, Note, Unit, as_unit, check_atom_count
from qiskit_excited.io.jobs import frames_of_jobs
from qiskit_excited.io.text import as_number, finite_numbers
from qiskit_excited.io.validation import quoted
from qiskit_excited.io.xyz import read_geometries
from qiskit_excited.io.zmatrix import place_atoms

_START = re.compile(
    r"^[^\S\n]*(\*[^\S\n]*(xyz|int|internal|gzmt|xyzfile|gzmtfile|pdbfile)\b|%[^\S\n]*coords\b)",
    re.IGNORECASE | re.MULTILINE,
)
_ONLY_UNIT = re.compile(r"\s*%\s*coords\s+units?[\s=]+(bohrs?|angs)\s+end\b", re.IGNORECASE)
_COMMENT = re.compile("#[^#]*#?")
_ATOM_BASIS = re.compile(r"\b(new|add)(\w*gto|ecp)\b", re.IGNORECASE)
# These blocks change no result, or are read here.
_SILENT_BLOCKS = ("pal", "maxcore", "base", "output", "coords", "paras")


@dataclass(frozen=True)
class _Block:
    """The part of a job that gives the molecule.

    Attributes:
        head: Its first line.
        kind: ORCA's word for the kind of coordinates.
        words: The charge, the multiplicity and perhaps the name of a file.
        rows: The lines of the atoms.
        unit: The unit, if the block itself states one.
    """

    head: Line
    kind: str
    words: list[str]
    rows: list[Line]
    unit: Unit | None = None

    @property
    def file(self) -> str:
        return " ".join(self.words[2:]).strip('"')


def is_orca(text: str) -> bool:
    """Whether a line opens ORCA's coordinates."""
    return _START.search(text) is not None


def named_xyz_files(text: str) -> list[str]:
    """The name in each ``* xyzfile``."""
    lines = [line for line in _uncommented(text) if re.match(r"(?i)\s*\*\s*xyzfile\b", line.text)]
    return [_starred_block([line]).file for line in lines]


def read_orca(text: str, read_beside: Callable[[str], str]) -> list[Geometry]:
    """The molecule of each job that gives a new one.

    Args:
        text: The input.
        read_beside: Given the name in ``* xyzfile``, returns the text of that file.
    """
    jobs = split_at(_uncommented(text), r"\$new_job")
    return frames_of_jobs(
        (job[0].location, _read_job(job, read_beside, is_first=job is jobs[0])) for job in jobs
    )


def _uncommented(text: str) -> list[Line]:
    return [Line(line.location, _COMMENT.sub(" ", line.text)) for line in numbered_lines(text)]


def _read_job(
    job: Sequence[Line], read_beside: Callable[[str], str], *, is_first: bool
) -> Geometry | None:
    starts = [index for index, line in enumerate(job) if _START.match(line.text)]
    # Beside coordinates between stars, %coords may do no more than set their unit.
    unit_blocks = {index: unit for index in starts if (unit := _only_unit(job[index : index + 3]))}
    starts = [index for index in starts if index not in unit_blocks]
    if not starts:
        if is_first:
            raise InputError(f"{job[0].location}: the first job has no coordinates")
        return None
    lines = job[starts[0] :]
    block = _starred_block(lines) if "*" in lines[0].text else _coords_block(lines)
    stated = read_charge_and_spin(block.words, block.head.location)
    keyword_lines = [line for line in job if line.text.lstrip().startswith("!")]
    keywords = " ".join(line.text.replace("!", " ") for line in keyword_lines).split()
    named = [as_unit(word) for word in keywords if word.lower() in ("bohr", "bohrs", "angs")]
    unit = block.unit or [None, *named, *unit_blocks.values()][-1]
    if block.kind.endswith("file"):
        if not is_first:
            return None  # it reads what an earlier job writes
        geometry = _from_file(block, unit, read_beside)
    else:
        geometry = _from_rows(block, job)
        geometry = replace(geometry, unit=unit or "angstrom", is_unit_stated=True)
    unused = [
        f"the method, basis and job of the keywords {quoted(' '.join(keywords))} ({line.location})"
        for line in keyword_lines[:1]
        if len(keywords) > len(named)
    ]
    for line in job:
        name = re.match(r"\s*% ?(\w{1,30})", line.text)
        if name and name[1].lower() not in _SILENT_BLOCKS:
            unused.append(f"the block %{name[1]} ({line.location})")
    unused += [f"further coordinates ({job[index].location})" for index in starts[1:2]]
    return replace(geometry, unused=(*unused, *geometry.unused), **stated)


def _only_unit(lines: Sequence[Line]) -> Unit | None:
    setting = _ONLY_UNIT.match(" ".join(line.text for line in lines))
    return as_unit(setting[1]) if setting else None


def _starred_block(lines: Sequence[Line]) -> _Block:
    kind, *words = lines[0].text.replace("*", " ").replace(",", " ").split()
    block = _Block(lines[0], kind.lower(), words, [])
    if block.kind.endswith("file"):
        return block
    if len(words) > 2:
        raise InputError(
            f"{block.head.location}: {quoted(' '.join(words[2:]))} follows the multiplicity; "
            "each atom needs a line of its own"
        )
    in_basis = False
    for line in lines[1:]:
        if not in_basis and line.text.lower().split() == ["end"]:
            return block
        in_basis = _is_in_basis(line, in_basis)
        row, star, _ = line.text.partition("*")
        if "{" in row and "}" not in row:
            row, star = line.text, ""  # a product, which is refused with the other expressions
        if row.strip():
            block.rows.append(Line(line.location, row))
        if star:
            return block
    raise InputError(f"{lines[0].location}: no '*' or 'end' closes the atoms; is the file cut off?")


def _coords_block(lines: Sequence[Line]) -> _Block:
    head = lines[0]
    words = ([word.lower() for word in _START.sub("", line.text).split()] for line in lines)
    start = next((index for index, found in enumerate(words) if "coords" in found), len(lines))
    end, in_basis = start + 1, False
    while end < len(lines) and (in_basis or lines[end].text.lower().split()[:1] != ["end"]):
        in_basis = _is_in_basis(lines[end], in_basis)
        end += 1
    if end >= len(lines):
        raise InputError(f"{head.location}: %coords needs 'coords', the atoms and 'end'")
    # The settings may stand before or after the atoms.
    after = lines[end : next((n for n in range(end + 1, len(lines)) if _ends(lines[n])), end)]
    text = " ".join(line.text for line in (*lines[: start + 1], *after)).lower()
    settings = dict(re.findall(r"\b(ctyp|charge|mult|unit)s?[\s=]+([^\s;]+)", text))
    unit = as_unit(settings["unit"]) if "unit" in settings else None
    if "unit" in settings and unit is None:
        raise InputError(f"{head.location}: unknown unit {quoted(settings['unit'])}")
    state = [settings.get("charge", "0"), settings.get("mult", "1")]
    return _Block(head, settings.get("ctyp", "xyz"), state, list(lines[start + 1 : end]), unit)


def _is_in_basis(line: Line, was_in_basis: bool) -> bool:
    """Whether an atom's own basis is still open after this line."""
    return (was_in_basis or _ATOM_BASIS.search(line.text) is not None) and not _ends(line)


def _ends(line: Line) -> bool:
    return line.text.lower().split()[-1:] == ["end"]


def _from_file(block: _Block, unit: Unit | None, read_beside: Callable[[str], str]) -> Geometry:
    where = block.head.location
    if block.kind != "xyzfile" or len(block.words) < 3:
        raise InputError(
            f"{where}: the coordinates are in another file; give that file, with its charge and "
            "spin"
        )
    name = block.file
    try:
        geometry, *others = read_geometries(read_beside(name), from_file=True)
    except InputError as error:
        raise type(error)(f"{where}: {quoted(name)}: {error}") from None
    notes = [note for note in geometry.notes if note.option in (None, "unit")]
    if unit == "bohr" and geometry.unit != "bohr":
        notes.append(Note("the keywords say Bohrs, but an xyz file is read in angstrom", "unit"))
    geometry = replace(
        geometry,
        notes=tuple(notes),
        locations=tuple(f"{location} of {quoted(name)}" for location in geometry.locations),
    )
    return geometry.with_unused(f"the later frames of {quoted(name)}") if others else geometry


def _from_rows(block: _Block, job: Sequence[Line]) -> Geometry:
    if block.kind not in ("xyz", "cart", "cartesian", "int", "internal", "gzmt"):
        raise InputError(f"{block.head.location}: unknown kind of coordinates {quoted(block.kind)}")
    unused = [
        f"the basis given for an atom ({line.location})"
        for line in block.rows
        if _ATOM_BASIS.search(line.text)
    ]
    rows = []
    for index, line in enumerate(_atom_rows(block.rows)):
        check_atom_count(index + 1, line.location)
        rows.append(_plain_row(line, block.kind, index))
    if not rows:
        raise InputError(f"{block.head.location}: the geometry holds no atoms")
    parameters = dict(_parameters(job))
    scans = [
        f"the scan of {quoted(name)} beyond its start"
        for name, values in parameters.items()
        if len(values) > 1
    ]
    variables = {f"{{{name}}}": values[0] for name, values in parameters.items()}
    return place_atoms(rows, variables).with_unused(*unused[:1], *scans)


def _atom_rows(lines: Sequence[Line]) -> Iterator[Line]:
    """The lines of the atoms, without the basis that may follow each up to an ``end``."""
    in_basis = False
    for line in lines:
        basis = _ATOM_BASIS.search(line.text)
        row = Line(line.location, line.text[: basis.start()] if basis else line.text)
        if not in_basis and row.words:
            yield row
        in_basis = _is_in_basis(line, in_basis)
    if in_basis:
        raise InputError(f"{lines[-1].location}: no 'end' closes the basis of an atom")


def _plain_row(line: Line, kind: str, index: int) -> Line:
    """The row as a Z-matrix has it, without its fragment, mass and marks of frozen values."""
    if re.search(r"\sZ ?=", line.text, re.IGNORECASE):
        raise InputError(f"{line.location}: Z changes the nuclear charge, which is not supported")
    text = re.sub(r"(?i)\sM(?: ?= ?| )[\d.]+|\$", " ", line.text)
    text = re.sub(r"\(\d+\)", "", text, count=1)
    label, *values = Line(line.location, text).words or [line.text]
    if kind.startswith("int"):
        if len(values) != 6:
            raise InputError(
                f"{line.location}: expected an element, three atoms, a distance, an angle and a "
                f"dihedral, found {quoted(line.text)}"
            )
        values = [word for n in range(min(index, 3)) for word in (values[n], values[n + 3])]
    elif kind != "gzmt" and len(values) != 3 and label.lower() != "q":
        raise InputError(
            f"{line.location}: expected an element and three coordinates, found {quoted(line.text)}"
        )
    return Line(line.location, " ".join([label, *values]))


def _parameters(job: Sequence[Line]) -> Iterator[tuple[str, list[float]]]:
    """The name and the numbers of each parameter in ``%paras``. The first is its starting value."""
    is_inside = False
    for line in job:
        text, opened = re.subn(r"^\s*(% ?paras|pardef)\b", "", line.text.lower())
        is_inside = is_inside or bool(opened)
        for definition in text.split(";") if is_inside else ():
            name, *words = re.sub(r"[=,\[\]]", " ", definition).split() or [""]
            if numbers := [word for word in words if as_number(word) is not None]:
                yield name, finite_numbers(numbers, line.location)
        is_inside = is_inside and not _ends(line)
