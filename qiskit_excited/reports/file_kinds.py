"""Tells the kinds of file that the package writes from each other, and from all other files."""

import json
import re
from enum import StrEnum
from pathlib import Path


class Kind(StrEnum):
    """What a file holds, in the words of a message."""

    SPECTRUM = "a saved spectrum"
    SCAN = "a saved scan"
    SEARCH = "a saved geometry search"
    JOURNAL = "a device's journal"
    JOURNAL_JSON = "a journal's export"
    CIRCUITS = "a journal's circuits"
    SPECTRUM_CSV = "a spectrum's CSV"
    SCAN_CSV = "a scan's CSV"
    GEOMETRY = "the last geometry of a search"
    TRAJECTORY = "the trajectory of a search"
    MOLDEN = "a Molden file that qiskit-excited wrote"
    PLOT = "a plot"


# Enough for the basis of a Molden file, which stands before the mark.
_START_BYTES = 2**20
_XYZ_COMMENT = rb"\d+\ncharge=\S+ multiplicity=\S+ step="
_STARTS = {
    Kind.JOURNAL: rb'\{"format": "qiskit-excited journal"',
    Kind.CIRCUITS: rb'QISKIT.{,1000}"physical_qubits":.{,1000}"final_layout":',
    Kind.SPECTRUM_CSV: rb"state,multiplicity,irrep,excitation_energy_ev,",
    Kind.SCAN_CSV: rb"point,coordinate,label,state,curve,",
    Kind.GEOMETRY: _XYZ_COMMENT + rb"(?!.* step=)",
    Kind.TRAJECTORY: _XYZ_COMMENT + rb"0 ",
    # We number the orbitals where other programs give their energies.
    Kind.MOLDEN: rb"\[Molden Format\]\nmade by pyscf.*\[MO\]\n Sym= [^\n]*\n Ene= +0\n",
    # Matplotlib names itself in a PNG and an SVG, and has its own second line in a PDF.
    Kind.PLOT: rb"(\x89PNG|<\?xml).{,1000}Matplotlib|%PDF-1\.\d\n%\xac\xdc \xab\xba",
}
_KEYS = {
    Kind.SPECTRUM: {"format_version", "method", "states"},
    Kind.SCAN: {"format_version", "coordinates", "points"},
    Kind.JOURNAL_JSON: {"format_version", "jobs", "spectra"},
    Kind.SEARCH: {"format_version", "symbols", "steps"},
}


def kinds_of(content: bytes) -> list[Kind]:
    """Empty for a foreign file. A search's first frame alone is a geometry and a trajectory."""
    kinds = [kind for kind, start in _STARTS.items() if re.match(start, content, re.DOTALL)]
    if kinds or b'"format_version"' not in content:
        return kinds
    try:
        found = json.loads(content).keys()
    except (ValueError, RecursionError, AttributeError):
        return []
    return [kind for kind, keys in _KEYS.items() if keys <= found]


def kinds_in(file: Path) -> list[Kind]:
    """`kinds_of` a file, of which only JSON is read to its end."""
    with file.open("rb") as opened:
        start = opened.read(_START_BYTES)
        return kinds_of(start + opened.read() if b"{" in start[:8] else start)
