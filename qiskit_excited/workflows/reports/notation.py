"""Units, term symbols and captions, as tables and plots write them."""

from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

# A multiplicity and an irrep, either of which may be unknown.
Term = tuple[int | None, str | None]

# CODATA 2022.
EV_PER_HARTREE = 27.211386245981
EV_TIMES_NM = 1239.841984332
MILLIHARTREE_PER_HARTREE = 1000

_SPINS = ("singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet", "octet")


def spin_name(multiplicity: int | None) -> str:
    """The name of a multiplicity, such as ``"triplet"``."""
    if multiplicity is None:
        return "unknown spin"
    return _SPINS[multiplicity - 1] if 0 < multiplicity <= len(_SPINS) else f"2S+1={multiplicity}"


def term_symbol(multiplicity: int | None, irrep: str | None) -> str:
    """The multiplicity and then the irrep, or as much of them as is known.

    >>> term_symbol(3, "B1"), term_symbol(1, None), term_symbol(2, "4"), term_symbol(None, "A1")
    ('3B1', 'singlet', 'doublet 4', '?A1')
    """
    if not irrep:
        return "?" if multiplicity is None else spin_name(multiplicity)
    if irrep[0].isalpha():
        return f"{multiplicity or '?'}{irrep}"
    return f"{spin_name(multiplicity)} {irrep}"


def report_title(method: str, point_group: str | None, run: Mapping[str, Any]) -> str:
    """The file or model, method, basis and point group, as far as they are known."""
    source = run.get("input")
    source = source if isinstance(source, dict) else {}
    details = source.get("model"), method, source.get("basis"), point_group
    listed = ", ".join(str(detail) for detail in details if detail)
    return f"{PurePath(str(source['file'])).name}: {listed}" if source.get("file") else listed


def device_notes(run: Mapping[str, Any]) -> list[str]:
    """A line on what the run cost, if it ran on a device."""
    match run.get("device"):
        case {"backend": name, "mitigation": kind, "usage": {"jobs": jobs, "shots": int(shots)}}:
            return [f"Device: {name}, mitigation {kind}, {jobs} jobs, {shots:,} shots"]
    return []
