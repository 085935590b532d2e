"""Reads a ``source`` argument, which is a file in one of the formats or a geometry string."""

import os
import re
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from qiskit_excited.core.diagnostics import Diagnostic, collected
from qiskit_excited.core.errors import InputError, ProblemTooLargeError
from qiskit_excited.io import fcidump, gaussian, molden, orca, program_output, structure_files, xyz
from qiskit_excited.io.geometry import MAX_FRAMES, Geometry, Unit, as_element
from qiskit_excited.io.lines import (
    MAX_GEOMETRY_BYTES,
    errors_naming,
    line_at,
    line_start,
    normalise,
    quoted,
    read_chunks,
)
from qiskit_excited.io.stated import Given, check_stated_state, open_notes, with_options

Source = str | os.PathLike[str]

# For an FCIDUMP, and for a program's output: a long optimisation prints more than any input holds.
_MAX_LARGE_BYTES = 256 * 2**20
_CONVERT = "convert it to xyz, for example with 'obabel'"
_COPY = "copy the lines of its molecule into a file of their own"
# Common formats that would be misread or get a baffling error: a line's start, and the remedy.
_NOT_READ = {
    "a mol2 file": (r"@<TRIPOS>", _CONVERT),
    "a CIF file": (r"_atom_site[._]", _CONVERT),
    "a Turbomole file": (r"\$coord\b", _CONVERT),
    "Q-Chem input": (r"\$molecule\b", _COPY),
    "GAMESS input": (r"\$contrl\b", _COPY),
    "Molpro input": (r"geometry ?= ?\{", _COPY),
    "NWChem input": (r"task (?:scf|dft|tddft|mp2|ccsd|tce|mcscf)\b", _COPY),
    "Psi4 input": (r"molecule\b[\w \t]{0,80}\{", _COPY),
}


class Input(NamedTuple):
    """A parsed source.

    Attributes:
        file: The name as given; None for a string.
        content: The frames, with the charge, spin and unit to use; or the integrals of an FCIDUMP.
        wavefunction: The basis and orbitals of a Molden file, if they were asked for, or the
            reason why they cannot be used.
        notes: What the user must be told, which the caller reports.
    """

    file: str | None
    content: list[Geometry] | fcidump.Fcidump
    wavefunction: molden.Wavefunction | str | None = None
    notes: tuple[Diagnostic, ...] = ()


def read_source(
    source: object,
    *,
    charge: int | None = None,
    spin: int | None = None,
    unit: Unit | None = None,
    with_orbitals: bool = False,
) -> Input:
    """Parse a source, whose content shows its format. Errors start with the file's name.

    ``charge``, ``spin`` and ``unit`` outrank what a geometry states, and settle its ambiguities.
    """
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"the source must be a path or a geometry string, not {quoted(source)}")
    name, given = os.fsdecode(source), Given(charge, spin, unit)
    if "\0" in name:
        raise InputError("the source contains a null character")
    if isinstance(source, str) and not os.path.isfile(name) and _is_geometry(name):
        return _input(normalise(name), None, given, with_orbitals)
    with errors_naming(name):
        return _input(_text_of(os.path.expanduser(name)), name, given, with_orbitals)


def read_geometry_string(
    text: str, *, charge: int | None = None, spin: int | None = None, unit: Unit | None = None
) -> Input:
    """As `read_source`, for a text that is never the name of a file."""
    return _input(normalise(text), None, Given(charge, spin, unit), with_orbitals=False)


def named_files(source: Source) -> list[str]:
    """The paths of the further files that an input names, as ORCA's ``* xyzfile`` does."""
    path = os.path.expanduser(source)
    with suppress(InputError):
        if os.path.isfile(path) and orca.START.search(text := _text_of(path)):
            return [str(Path(path).absolute().parent / n) for n in orca.named_xyz_files(text)]
    return []


def _input(text: str, file: str | None, given: Given, with_orbitals: bool) -> Input:
    if fcidump.header_start(text):
        return Input(file, fcidump.read_fcidump(text))
    with collected() as notes:
        frames, wavefunction = _parse(text, file, with_orbitals)
        if len(frames) > MAX_FRAMES:
            raise ProblemTooLargeError(f"the input has more than the limit of {MAX_FRAMES} frames")
        frames = [with_options(frame, given) for frame in frames]
    parsed = Input(file, frames, wavefunction, open_notes(notes, given, file))
    if len(frames) == 1:  # in a series, such a frame fails alone
        check_stated_state(frames[0], given)
    return parsed


def _parse(
    text: str, file: str | None, with_orbitals: bool
) -> tuple[list[Geometry], molden.Wavefunction | str | None]:
    has_count = xyz.has_count_line(text)
    if program_output.program_of(text) and not has_count:
        return program_output.read_output(text), None
    # These two open with a free title, which can be a number like the count of an xyz file.
    if structure_files.MOLFILE.search(text):
        return structure_files.read_molfile(text), None
    if gaussian.is_fchk(text):
        return gaussian.read_fchk(text), None
    if not has_count:
        if molden.START.search(text):
            return molden.read_molden(text, with_orbitals)
        for name, (start, remedy) in _NOT_READ.items():
            if match := line_start(start).search(text):
                raise line_at(text, match.end()).error(f"{name} is not read; {remedy}")
        if structure_files.PDB.search(text):
            return structure_files.read_pdb(text), None
        if orca.START.search(text):
            return orca.read_orca(text, partial(_read_beside, file)), None
        if gaussian.is_gaussian(text):
            return gaussian.read_gaussian(text), None
    return xyz.read_geometries(text, from_file=file is not None), None


def _text_of(path: str) -> str:
    def limit(start: str) -> int:
        is_large = program_output.program_of(start) or fcidump.header_start(start)
        return _MAX_LARGE_BYTES if is_large else MAX_GEOMETRY_BYTES

    return "".join(read_chunks(path, limit))


def _read_beside(file: str | None, name: str) -> str:
    """The text of a file that the input names. An input cannot reach outside its own folder."""
    if file is not None and "\0" not in name:
        folder = Path(os.path.realpath(os.path.dirname(os.path.expanduser(file))))
        named = Path(os.path.realpath(folder / name))
        if named.is_relative_to(folder) and os.path.isfile(named):
            return _text_of(str(named))
    raise InputError("no such file in the folder of the input")


def _is_geometry(text: str) -> bool:
    """Whether a string that names no file is a geometry, rather than a mistyped path."""
    if "\n" in text or ";" in text or not text.strip():
        return True
    words = text.replace(",", " ").split()
    if len(words) == 1:
        return words[0].isalpha() and as_element(words[0]) is not None
    return not re.search(r"[/\\]|\.[A-Za-z]{2,}$", text)
