"""Reads a ``source`` argument, which is a file in one of the formats or a geometry string."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from qiskit_excited.core.errors import InputError
from qiskit_excited.core.text_files import normalise, read_text
from qiskit_excited.io.atom_lines import MAX_GEOMETRY_BYTES, check_size
from qiskit_excited.io.fchk import is_fchk, read_fchk
from qiskit_excited.io.fcidump import MAX_FCIDUMP_BYTES, Fcidump, is_fcidump, read_fcidump
from qiskit_excited.io.gaussian import is_gaussian, read_gaussian
from qiskit_excited.io.geometry import Geometry, as_element
from qiskit_excited.io.molden import Wavefunction, is_molden, read_molden, read_wavefunction
from qiskit_excited.io.orca import is_orca, named_xyz_files, read_orca
from qiskit_excited.io.program_output import MAX_OUTPUT_BYTES, is_output, read_output
from qiskit_excited.io.structures.molfile import is_molfile, read_molfile
from qiskit_excited.io.structures.pdb import is_pdb, read_pdb
from qiskit_excited.io.unsupported import check_supported
from qiskit_excited.io.validation import errors_naming, quoted
from qiskit_excited.io.xyz import has_count_line, read_geometries

Source = str | os.PathLike[str]


@dataclass(frozen=True)
class Input:
    """A parsed source.

    Attributes:
        file: The name as given; None for a string.
        content: The frames of a geometry, or the integrals of an FCIDUMP.
        wavefunction: The basis and orbitals of a Molden file, if they were asked for, or the
            reason why they cannot be used.
    """

    file: str | None
    content: list[Geometry] | Fcidump
    wavefunction: Wavefunction | str | None = None


def read_source(source: object, *, with_orbitals: bool = False) -> Input:
    """Parse a source, whose content shows its format. Errors start with the file's name."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"the source must be a path or a geometry string, not {quoted(source)}")
    name = os.fsdecode(source)
    if "\0" in name:
        raise InputError("the source contains a null character")
    if isinstance(source, str) and not os.path.isfile(name) and _is_geometry(name):
        return _input(None, normalise(name), None, with_orbitals)
    path = os.path.expanduser(name)
    with errors_naming(name):
        return _input(name, read_text(path, _size_limit), path, with_orbitals)


def named_files(source: Source) -> list[str]:
    """The paths of the further files that an input names, as ORCA's ``* xyzfile`` does."""
    path = os.path.expanduser(source)
    with suppress(InputError):
        if os.path.isfile(path) and is_orca(text := read_text(path, lambda _: MAX_GEOMETRY_BYTES)):
            return [str(Path(path).absolute().parent / n) for n in named_xyz_files(text)]
    return []


def _input(name: str | None, text: str, path: str | None, with_orbitals: bool) -> Input:
    content = _parse(text, path)
    if with_orbitals and isinstance(content, list) and len(content) == 1:
        geometry, wavefunction = read_wavefunction(text, content[0])
        return Input(name, [geometry], wavefunction)
    return Input(name, content)


def _size_limit(start: str) -> int:
    if is_output(start):
        return MAX_OUTPUT_BYTES
    return MAX_FCIDUMP_BYTES if is_fcidump(start) else MAX_GEOMETRY_BYTES


def _parse(text: str, path: str | None) -> list[Geometry] | Fcidump:
    if is_fcidump(text):
        return read_fcidump(text)
    if is_output(text) and not has_count_line(text):
        return read_output(text)
    check_size(len(text))
    # These two open with a free title, which can be a number like the count of an xyz file.
    if is_molfile(text):
        return read_molfile(text)
    if is_fchk(text):
        return read_fchk(text)
    if not has_count_line(text):
        if is_molden(text):
            return read_molden(text)
        check_supported(text)
        if is_pdb(text):
            return read_pdb(text)
        if is_orca(text):
            return read_orca(text, partial(_read_beside, path))
        if is_gaussian(text):
            return read_gaussian(text)
    return read_geometries(text, from_file=path is not None)


def _read_beside(path: str | None, name: str) -> str:
    """The text of a file that the input names. An input cannot reach outside its own folder."""
    if path is not None:
        folder = Path(os.path.realpath(os.path.dirname(path)))
        named = Path(os.path.realpath(folder / name))
        if named.is_relative_to(folder) and os.path.isfile(named):
            return read_text(str(named), lambda _: MAX_GEOMETRY_BYTES)
    raise InputError("no such file in the folder of the input")


def _is_geometry(text: str) -> bool:
    """Whether a string that names no file is a geometry, rather than a mistyped path."""
    if "\n" in text or ";" in text or not text.strip():
        return True
    words = text.replace(",", " ").split()
    if len(words) == 1:
        return words[0].isalpha() and as_element(words[0]) is not None
    return not re.search(r"[/\\]|\.[A-Za-z]{2,}$", text)
