"""The last geometry in the output of Gaussian, ORCA, Q-Chem or Psi4, as cclib reads it."""

import io
import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qiskit_excited.core.diagnostics import Code
from qiskit_excited.io import atoms
from qiskit_excited.io.geometry import GHOST, Geometry
from qiskit_excited.io.lines import line_at
from qiskit_excited.io.stated import AMBIGUOUS

_UNFINISHED = Code(
    "job-unfinished", "{where}: the job did not end normally, so this geometry may be unfinished"
)
_LAST_POINT = Code(
    "last-point-used", "{where}: the job is a scan or a reaction path, and its last point is used"
)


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


def program_of(text: str) -> str | None:
    """The program with the first banner: a later one is a citation, or a program that it ran."""
    banners = ((re.search(each.banner, text[: 2**20]), name) for name, each in _PROGRAMS.items())
    return min(((m.start(), name) for m, name in banners if m), default=(0, None))[1]


def read_output(text: str) -> list[Geometry]:
    """The last geometry that was printed, with the charge and multiplicity of its job."""
    name = program_of(text) or ""
    if refused := re.search(_PROGRAMS[name].refused, text):
        raise line_at(text, refused.end()).error(
            f"the ghosts, point charges or periodic cell of {name} output are not read; give the "
            "job's input or an xyz file"
        )
    table, numbers, positions, state = _parsed(name, text)
    head = line_at(text, table.start)
    if not numbers:
        raise head.error(f"this {name} output ends without a geometry; give the job's input")
    types = iter(_ATOMIC_TYPE.findall(text[table]))
    centres = [
        atoms.DUMMY  # Bq and X
        if name == "Gaussian" and number in (0, -1)
        else GHOST * (next(types, "") == _GHOST_TYPE) + atoms.centre(str(number), head)
        for number in numbers
    ]
    geometry = atoms.geometry_of(centres, positions, [head] * len(centres))
    geometry = replace(geometry, is_unit_stated=True)
    if solvent := _SOLVENT.search(text):
        line_at(text, solvent.start()).report_unused("its solvent, so it is in the gas phase")
    if not re.compile(_PROGRAMS[name].end).search(text, table.start):
        head.report(_UNFINISHED)
    elif _SERIES.search(text):
        head.report(_LAST_POINT)
    if state:
        geometry = atoms.with_state(geometry, head, state)
    else:
        head.report(AMBIGUOUS, "charge", cause="no charge is stated", remedy="give the charge")
    return [geometry.in_unit("bohr" if "Bohr" in head.text else "angstrom")]


def _parsed(name: str, text: str) -> tuple[slice, list[int], np.ndarray, list[str]]:
    """The last table's place, atomic numbers and positions; the last charge and multiplicity."""
    import cclib.parser

    offset = 0

    def lines() -> Iterator[str]:
        """The lines from the offset on, without a copy of the text."""
        nonlocal offset
        while (begin := offset) < len(text):
            offset = text.find("\n", begin) + 1 or len(text)
            yield text[begin:offset].rstrip() + "\n"

    parser = getattr(cclib.parser, name)(io.StringIO(), loglevel=logging.CRITICAL)
    parser.fupdate = parser.cupdate = 0
    parser.before_parsing()
    table, numbers, positions = slice(len(text), None), list[int](), np.empty((0, 3))
    is_displaced, typed, state = False, dict[str, int](), []
    for heading in re.finditer(_PROGRAMS[name].sections, text):
        if heading.start() < offset:
            continue
        is_displaced |= "finite-differences" in heading[0]  # as Psi4's atoms are for a Hessian
        start = offset = text.rfind("\n", 0, heading.start()) + 1
        try:
            parser.extract(section := lines(), next(section))
            tables = vars(parser).pop("atomcoords", []) + vars(parser).pop("inputcoords", [])
            if tables:
                parser.section = None  # Psi4 prints the same heading above a final Z-matrix
            if tables and not (numbers and is_displaced):
                table, numbers = slice(start, offset), list(parser.atomnos)
                positions = np.asarray_chkfinite(tables[-1], float).reshape(len(numbers), 3)
        except Exception:  # cclib raises whatever its parsing runs into
            raise line_at(text, offset - 1).error(
                f"cclib cannot read this part of the {name} output, which may be cut off or "
                "damaged; give an xyz file"
            ) from None
        # From Q-Chem's electrons, cclib would count a core potential as charge.
        molecule = getattr(parser, "user_input", {}).get("molecule") or {}
        typed = {"charge": molecule["charge"]} if "charge" in molecule else typed
        known = vars(parser) | molecule | typed
        if "charge" in known and "mult" in known:
            state = [str(known["charge"]), str(known["mult"])]
    return table, numbers, positions, state
