"""The last geometry in the output of Gaussian, ORCA, Q-Chem or Psi4, as cclib reads it."""

import io
import logging
import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qiskit_excited.core.errors import InputError
from qiskit_excited.io.atom_lines import geometry_of, line_at, read_charge_and_spin
from qiskit_excited.io.geometry import GHOST, Geometry, Note, check_atom_count, element
from qiskit_excited.io.labels import DUMMY

# A long optimisation prints far more than any input holds.
MAX_OUTPUT_BYTES = 256 * 2**20


class _Program(NamedTuple):
    """Patterns for the lines of a program's output.

    Attributes:
        banner: Tells the program.
        sections: Open the sections that cclib reads. It is shown no others, since it raises on
            many that do not matter here, such as the SCF iterations of ORCA 6.
        end: Says that a job ended normally.
        refused: Shows centres that cclib would drop, or take for ordinary atoms.
    """

    banner: str
    sections: str
    end: str
    refused: str


# By the name of cclib's parser.
_PROGRAMS = {
    "Gaussian": _Program(
        r"Entering Gaussian System|Gaussian, Inc\.| Gaussian \d\d: +\S+-G\d\d",
        r"(?:Input|Standard|Z-Matrix) orientation:|Charge =.*Multiplicity",
        "Normal termination",
        r"\n +\d+ +-2 +\d+(?: +-?\d+\.\d{6}){3}",
    ),
    "ORCA": _Program(
        r"\* O   R   C   A \*",
        r"CARTESIAN COORDINATES \(ANGSTROEM\)|Total Charge +Charge",
        "ORCA TERMINATED NORMALLY|TOTAL RUN TIME",
        r"\n +\d+ [A-Z][a-z]? ?(?:>|:? +0\.0000 +\d+ +\d+\.\d{3} )",
    ),
    "QChem": _Program(
        "Welcome to Q-Chem|A Quantum Leap Into The Future Of Chemistry",
        "Standard Nuclear Orientation|Nuclear Repulsion Energy|User input:|on fragments"
        "|CP correction for fragment|isolated fragments",
        "Thank you very much for using Q-Chem|Total job time",
        r"\n +\d+ +GH ",
    ),
    "Psi4": _Program(
        "(?:Psi|PSI)4: An Open-Source",
        r"==> Geometry <==|Geometry \(in |Using finite-differences of \w+ to determine vib",
        "exiting successfully",
        r"\n +(?:Gh|GH)\(",
    ),
}
_SERIES = re.compile(
    "Summary of (?:Optimized Potential|the potential|reaction path)|SURFACE SCAN RESULTS"
)
_SOLVENT = re.compile(
    r"\b(?:SCRF|scrf)\b|Polarizable Continuum|CPCM SOLVATION|solvent model|PCMSolver"
)
# An atom's row in Gaussian's table, with its atomic type. cclib drops that, and so a ghost's mark.
_ATOMIC_TYPE, _GHOST_TYPE = re.compile(r"^ *\d+ +[1-9]\d* +(\d+) ", re.MULTILINE), "1000"


class _Lines:
    """The lines of a text from some offset on, without a copy of the text."""

    def __init__(self, text: str) -> None:
        self.text, self.offset = text, 0

    def __iter__(self) -> "_Lines":
        return self

    def __next__(self) -> str:
        start = self.offset
        if start >= len(self.text):
            raise StopIteration
        self.offset = self.text.find("\n", start) + 1 or len(self.text)
        return self.text[start : self.offset].rstrip() + "\n"


def is_output(text: str) -> bool:
    """Whether the text opens with the banner of one of the programs."""
    return _program_of(text) is not None


def read_output(text: str) -> list[Geometry]:
    """The last geometry that was printed, with the charge and multiplicity of its job."""
    name = _program_of(text) or ""
    program = _PROGRAMS[name]
    if refused := re.search(program.refused, text):
        raise InputError(
            f"{line_at(text, refused.end()).location}: the ghosts, point charges or periodic cell "
            f"of {name} output are not read; give the job's input or an xyz file"
        )
    found = _parsed(name, text)
    if not found.get("numbers"):
        raise InputError(
            f"{line_at(text, len(text)).location}: this {name} output ends without a geometry; "
            "give the job's input"
        )
    head = line_at(text, found["table"].start)
    check_atom_count(len(found["numbers"]), head.location)
    types = iter(_ATOMIC_TYPE.findall(text[found["table"]]))
    centres = [
        DUMMY  # Bq and X
        if name == "Gaussian" and number in (0, -1)
        else GHOST * (next(types, "") == _GHOST_TYPE) + element(str(number), head.location)
        for number in found["numbers"]
    ]
    geometry = geometry_of(centres, found["positions"], [head] * len(centres))
    geometry = replace(geometry, is_unit_stated=True)
    geometry = geometry.in_unit("bohr" if "Bohr" in head.text else "angstrom")
    if "state" in found:
        geometry = replace(geometry, **read_charge_and_spin(found["state"], head.location))
    else:
        doubt = f"{head.location}: the output states no charge for these atoms; give the charge"
        geometry = geometry.with_notes(Note(doubt, "charge", is_required=True))
    if solvent := _SOLVENT.search(text):
        where = line_at(text, solvent.start()).location
        geometry = geometry.with_unused(f"its solvent ({where}), so it is in the gas phase")
    if not re.compile(program.end).search(text, found["table"].start):
        doubt = "the job did not end normally, so this geometry may be unfinished"
    elif _SERIES.search(text):
        doubt = "the job is a scan or a reaction path, and its last point is used"
    else:
        return [geometry]
    return [geometry.with_notes(Note(f"{head.location}: {doubt}"))]


def _program_of(text: str) -> str | None:
    """The program with the first banner: a later one is a citation, or a program that it ran."""
    banners = ((re.search(each.banner, text[: 2**20]), name) for name, each in _PROGRAMS.items())
    return min(((m.start(), name) for m, name in banners if m), default=(0, None))[1]


def _parsed(name: str, text: str) -> dict[str, Any]:
    """The place, atomic numbers and positions of the last table, and the last state."""
    import cclib.parser

    parser = getattr(cclib.parser, name)(io.StringIO(), loglevel=logging.CRITICAL)
    parser.fupdate = parser.cupdate = 0
    parser.before_parsing()
    lines, found, charge = _Lines(text), dict[str, Any](), None
    is_displaced = False
    for heading in re.finditer(_PROGRAMS[name].sections, text):
        if heading.start() < lines.offset:
            continue
        is_displaced |= "finite-differences" in heading[0]  # as Psi4's atoms are for a Hessian
        start = lines.offset = text.rfind("\n", 0, heading.start()) + 1
        try:
            parser.extract(lines, next(lines))
            tables = vars(parser).pop("atomcoords", []) + vars(parser).pop("inputcoords", [])
            if tables:
                parser.section = None  # Psi4 prints the same heading above a final Z-matrix
            if tables and not ("table" in found and is_displaced):
                positions = np.asarray_chkfinite(tables[-1], float).reshape(len(parser.atomnos), 3)
                found |= {"table": slice(start, lines.offset), "positions": positions}
                found["numbers"] = list(parser.atomnos)
        except Exception:  # cclib raises whatever its parsing runs into
            raise InputError(
                f"{line_at(text, lines.offset - 1).location}: cclib cannot read this part of the "
                f"{name} output, which may be cut off or damaged; give an xyz file"
            ) from None
        # From Q-Chem's electrons, cclib would count a core potential as charge.
        state = getattr(parser, "user_input", {}).get("molecule") or {}
        charge = state.get("charge", charge)
        state = {**vars(parser), **state, **({} if charge is None else {"charge": charge})}
        if "charge" in state and "mult" in state:
            found["state"] = [str(state["charge"]), str(state["mult"])]
    return found
