"""Names the common formats that are not read, so that none is misread or gets a baffling error."""

import re

from qiskit_excited.core.errors import InputError
from qiskit_excited.io.atom_lines import line_at

_CONVERT = "convert it to xyz, for example with 'obabel'"
_COPY = "copy the lines of its molecule into a file of their own"
# How a line of the format starts, what the file is, and what to do about it.
_FORMATS = (
    (r"@<TRIPOS>", "a mol2 file", _CONVERT),
    (r"_atom_site[._]", "a CIF file", _CONVERT),
    (r"\$coord\b", "a Turbomole file", _CONVERT),
    (r"\$molecule\b", "Q-Chem input", _COPY),
    (r"\$contrl\b", "GAMESS input", _COPY),
    (r"geometry ?= ?\{", "Molpro input", _COPY),
    (r"task (?:scf|dft|tddft|mp2|ccsd|tce|mcscf)\b", "NWChem input", _COPY),
    (r"molecule\b[\w \t]{0,80}\{", "Psi4 input", _COPY),
)


def check_supported(text: str) -> None:
    """Raise an error if the text is plainly in a format that is not read."""
    for start, name, remedy in _FORMATS:
        if match := re.search(rf"^[ \t]*{start}", text, re.MULTILINE | re.IGNORECASE):
            where = line_at(text, match.start()).location
            raise InputError(f"{where}: this is {name}, which is not read; {remedy}")
