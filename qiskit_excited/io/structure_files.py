"""mol, SDF and PDB files, as RDKit reads them. They may hold a drawing, or leave out hydrogens."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from qiskit_excited.core.diagnostics import Code
from qiskit_excited.core.errors import InputError
from qiskit_excited.io.atoms import centre, geometry_of
from qiskit_excited.io.geometry import MAX_ATOMS, Geometry, bonded, is_covalent
from qiskit_excited.io.lines import Line, as_number, line_start, numbered_lines, split_at
from qiskit_excited.io.stated import MISSING_HYDROGENS

if TYPE_CHECKING:
    from rdkit.Chem import Mol

_COUNTS, _END = r"\d[ \t\d]{2,80}v[23]000[ \t]*$", r"M[ \t]+END[ \t]*$"
_ATOM = r"(?:ATOM(?=[ \t\d])|HETATM)"
MOLFILE = line_start(f"{_COUNTS}|{_END}")
PDB = line_start(rf"{_ATOM}[ \t]*\d+[ \t]+\d?[a-z].{{0,80}}\d[.,]\d")
# RDKit gives a singlet carbene, whose code is 1, the same two radical electrons as a triplet.
_SINGLET = re.compile(r"^M  RAD...(?:.{8})*?.{4}   1|^M  V30 .*\bRAD=1", re.MULTILINE)
_PARALLEL = Code(
    "radicals-parallel",
    "{where}: the file does not say how the spins of its radical centres couple, so they are taken "
    "as parallel, with multiplicity {multiplicity}; give the spin for another",
)
_NO_HYDROGENS = Code(
    "no-hydrogens",
    "{where}: the file has no hydrogens, and no bond orders to tell if any is missing",
)
_ODD_ELECTRONS = Code(
    "odd-electrons",
    "{where}: the number of electrons is odd, so a hydrogen or a charge may be missing",
)


def read_molfile(text: str) -> list[Geometry]:
    """Each molecule, with the sum of its formal charges and the spin of its radicals."""
    return [_read_record(record) for record in split_at(numbered_lines(text), r"\$\$\$\$")]


def read_pdb(text: str) -> list[Geometry]:
    """The geometry of each model."""
    lines, is_atom = numbered_lines(text), line_start(_ATOM).match
    for line in lines:
        name, *sides = line.text.upper().split()[:4] or [""]
        # A cell with sides of 1 or 0 only fills the record's place.
        if name == "CRYST1" and any((as_number(side) or 0) > 1 for side in sides):
            line.report_unused("the periodic cell")
    parts = split_at(lines, r"END(MDL)?|MODEL(\s.*)?")
    models = ([line for line in part if is_atom(line.text)] for part in parts)
    return [_read_model(model) for model in models if model]


def _read_record(lines: Sequence[Line]) -> Geometry:
    marks = [n for n, line in enumerate(lines) if MOLFILE.match(line.text)]
    end = next((n for n in marks if "END" in lines[n].text.upper()), None)
    if end is None:
        raise lines[-1].error("the molecule has no 'M  END'; is it cut off?")
    # Pasting a mol file loses or adds blank lines above its counts, and RDKit needs just three.
    start = marks[0] if marks[0] < end else min(3, end)
    header = [*[lines[0].with_words()] * 3, *lines[:start]][-3:]
    head, *body = [line for line in lines[start : end + 1] if line.text.strip()]
    rows = []
    if "V3000" not in head.text and head.text[:3].strip().isdecimal():
        head.check_limit(count := int(head.text[:3]), MAX_ATOMS, "atoms")
        body[:count] = rows = [_checked_columns(line, 0, 10) for line in body[:count]]
    with _parsed("MolFromMolBlock", [*header, head, *body], strictParsing=False) as molecule:
        geometry = _as_geometry(molecule, rows or [head] * molecule.GetNumAtoms())
        if _is_drawing(molecule, geometry, header[1].text):
            raise header[1].error(
                "this is a flat 2D drawing; generate 3D coordinates first, for example with "
                "'obabel --gen3d' or RDKit, or give an xyz file"
            )
        singlets = len(_SINGLET.findall("\n".join(line.text for line in body)))
        radicals = [n for atom in molecule.GetAtoms() if (n := atom.GetNumRadicalElectrons())]
        spin = max(0, sum(radicals) - 2 * singlets)
        if len(radicals) - singlets > 1:
            head.report(_PARALLEL, "spin", multiplicity=spin + 1)
        geometry = replace(
            geometry, comment=header[0].text.strip(), spin=spin if radicals else None
        )
        if molecule.GetNumBonds() or len(geometry.symbols) == 1:
            _check_valences(geometry, molecule)
        else:
            _check_without_bonds(geometry)
    return geometry


def _read_model(lines: Sequence[Line]) -> Geometry:
    kept = []
    first: dict[str, str] = {}
    for line in lines:
        text = _checked_columns(line.with_words(line.text.lstrip()), 30, 8).text.ljust(78)
        name, alternative, residue = text[12:16].strip(" 0123456789"), text[16], text[21:27]
        # A name that is an element goes in the element's columns: RDKit takes " CL " for carbon.
        is_symbol = len(name) == 1 or name.istitle() or name in ("CL", "BR", text[17:20].strip())
        if is_symbol and len(name) <= 2 and not text[76:78].strip():
            text = text[:76] + name.rjust(2) + text[78:]
        if alternative.isspace() or first.setdefault(residue, alternative) == alternative:
            kept.append(line.with_words(text.upper()))
        else:
            line.report_unused("the alternative positions")
    kept[0].check_limit(len(kept), MAX_ATOMS, "atoms")
    # With flavour 1, RDKit itself leaves out no atom.
    with _parsed("MolFromPDBBlock", kept, flavor=True, proximityBonding=False) as molecule:
        geometry = _as_geometry(molecule, kept)
    _check_without_bonds(geometry)
    return geometry


def _checked_columns(line: Line, start: int, width: int) -> Line:
    """An atom's line with decimal points. RDKit misreads commas and shifted columns silently."""
    text = line.text.replace(",", ".")
    fields = [text[start + n * width : start + (n + 1) * width] for n in range(3)]
    if not all(len(field) == width and re.fullmatch(r" *-?\d*\.\d+", field) for field in fields):
        raise line.expected(f"three coordinates in columns {start + 1} to {start + 3 * width}")
    return line.with_words(text)


@contextmanager
def _parsed(reader: str, lines: Sequence[Line], **options: bool) -> Iterator[Mol]:
    """The molecule as written, by RDKit's function of this name, whose errors become ours."""
    from rdkit import Chem, rdBase

    refusal = lines[0].error(
        f"RDKit reads no molecule from here to {lines[-1].location}; check its counts, elements, "
        "bonds and columns, or give an xyz file"
    )
    # RDKit counts columns in bytes.
    block = "".join(line.text.rstrip() + "\n" for line in lines).encode("ascii", "replace")
    with rdBase.BlockLogs():
        try:
            molecule = getattr(Chem, reader)(block, sanitize=False, removeHs=False, **options)
            if molecule is None or not molecule.GetNumAtoms():
                raise refusal
            yield molecule
        except (RuntimeError, ValueError, OverflowError, IndexError) as error:
            raise error if isinstance(error, InputError) else refusal from None


def _as_geometry(molecule: Mol, lines: Sequence[Line]) -> Geometry:
    """The atoms, each of which has a line, with the sum of their formal charges."""
    atoms = list(molecule.GetAtoms())
    symbols = [centre(atom.GetSymbol(), line) for atom, line in zip(atoms, lines, strict=True)]
    geometry = geometry_of(symbols, molecule.GetConformer().GetPositions(), lines)
    charge = sum(atom.GetFormalCharge() for atom in atoms)
    return replace(geometry, is_unit_stated=True, charge=charge, stated_at=lines[0].location)


def _is_drawing(molecule: Mol, geometry: Geometry, program_line: str) -> bool:
    """A flat molecule is one if its header says 2D, or says nothing and a bond cannot be real."""
    if len(geometry.symbols) == 1 or np.ptp(geometry.positions[:, 2]) or "3D" in program_line:
        return False
    # Atoms that would still be bonded at twice their distance are too close to be real.
    is_bonded = bonded(geometry) & ~bonded(replace(geometry, positions=2 * geometry.positions))
    ends = ((bond.GetBeginAtomIdx(), bond.GetEndAtomIdx()) for bond in molecule.GetBonds())
    return "2D" in program_line or not all(is_bonded[pair] for pair in ends)


def _check_valences(geometry: Geometry, molecule: Mol) -> None:
    """Report the hydrogens that RDKit would add to the non-metals."""
    from rdkit import Chem

    molecule.UpdatePropertyCache(strict=False)
    # CO and ozone are often written without their pair of formal charges. One atom then has a
    # bond too many, and its neighbour one too few.
    problems = Chem.DetectChemistryProblems(molecule)
    paired = sum(problem.GetType() == "AtomValenceException" for problem in problems)
    missing = [atom.GetTotalNumHs() * is_covalent(atom.GetSymbol()) for atom in molecule.GetAtoms()]
    if sum(missing) > paired:
        _report_missing(geometry, int(np.flatnonzero(missing)[0]), sum(missing) - paired)


def _check_without_bonds(geometry: Geometry, *, straight: float = 0.1) -> None:
    """Look for missing hydrogens in a file that has no bond orders to count valences by.

    The atoms of a linear molecule lie within ``straight`` of a line, in angstrom.
    """
    neighbours, head = bonded(geometry).sum(axis=1), Line(geometry.locations[0])
    is_open = (np.array(geometry.symbols) == "C") & (neighbours < 3)
    carbons = np.flatnonzero(is_open & ("H" not in geometry.symbols))
    is_bent = np.linalg.matrix_rank(geometry.positions - geometry.positions[0], straight) > 1
    if geometry.symbols in (("N",), ("O",), ("C",)):
        _report_missing(geometry, 0, 2)  # as in the water of a crystal structure
    elif len(carbons) and is_bent:
        _report_missing(geometry, int(carbons[0]), len(carbons))
    elif (neighbours[carbons] < 2).any():
        head.report(_NO_HYDROGENS, "charge or spin")
    elif (geometry.protons - (geometry.charge or 0)) % 2:
        head.report(_ODD_ELECTRONS, "charge or spin")


def _report_missing(geometry: Geometry, atom: int, count: int) -> None:
    """Report this many open valences, the first of which is on the atom."""
    stated = {"charge": geometry.charge or 0, "spin": geometry.spin or 0}
    first = {"atom": atom + 1, "symbol": geometry.symbols[atom]}
    Line(geometry.locations[atom]).report(MISSING_HYDROGENS, "", count=count, **first, **stated)
