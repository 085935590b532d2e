"""Units, term symbols and captions, as tables and plots write them."""

from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any

from qiskit_excited.core.corrections import CORRECTIONS
from qiskit_excited.core.units import EV_PER_HARTREE, counted, minutes_text
from qiskit_excited.results.spectrum_state import SpectrumState

# A multiplicity and an irrep, either of which may be unknown.
Term = tuple[int | None, str | None]

# CODATA 2022.
EV_TIMES_NM = 1239.841984332
MILLIHARTREE_PER_HARTREE = 1000
# In eV. A smaller gap is the splitting of a degenerate level, and has no wavelength worth giving.
_MIN_GAP_EV = 0.02

_SPINS = ("singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet", "octet")


def wavelength(hartree: float) -> float | None:
    """That of an excitation energy, in nm."""
    gap = hartree * EV_PER_HARTREE
    return EV_TIMES_NM / gap if gap > _MIN_GAP_EV else None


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


def true_term(state: SpectrumState) -> str:
    """An atom's or a linear molecule's own term where it is known, and else `term_symbol`."""
    return state.term or term_symbol(state.multiplicity, state.irrep)


def status_of(state: SpectrumState) -> str:
    """A state's verdict in one word."""
    return "FLAGGED" if not state.converged else "ok" if state.checked else "unchecked"


def row_numbers(states: Sequence[SpectrumState], ground_state: SpectrumState | None) -> list[str]:
    """Each state's index, after a dash for a ground state that is none of them."""
    return ["-"] * (ground_state is not None) + [str(index) for index in range(len(states))]


def report_title(method: str, point_group: str | None, run: Mapping[str, Any]) -> str:
    """The file or model, method, correction, basis and point group, as far as they are known."""
    if isinstance(correction := run.get("correction"), dict):
        method += f" + {CORRECTIONS.get(str(correction.get('name')), 'a correction')}"
    source = run.get("input")
    source = source if isinstance(source, dict) else {}
    details = source.get("model"), method, source.get("basis"), point_group
    listed = ", ".join(str(detail) for detail in details if detail)
    return f"{PurePath(str(source['file'])).name}: {listed}" if source.get("file") else listed


def report_subtitle(run: Mapping[str, Any]) -> str:
    """A molecule's active space and charge, and the spins and any one irrep that were searched."""
    match run:
        case {"active_space": [electrons, orbitals], "spin": int(spin), "options": dict(options)}:
            spins = f"{_plural(spin + 1)}, {_plural(spin + 3)} and higher spins"
        case _:
            return ""
    if isinstance(multiplicity := options.get("multiplicity"), int):
        spins = _plural(multiplicity)
    parts = [f"Active space ({electrons}e,{orbitals}o)"]
    match run.get("input"):
        case {"charge": charge, "basis": _}:  # an FCIDUMP does not count its protons
            parts.append(f"charge {charge}")
    return ", ".join([*parts, f"{spins} of {options['irrep']}" if options.get("irrep") else spins])


def _plural(multiplicity: int) -> str:
    name = spin_name(multiplicity)
    return f"{name}s" if name in _SPINS else name


def shared_notes(runs: Sequence[Mapping[str, Any]]) -> list[str]:
    """The notes that all of these runs have."""
    notes: list[list[Any]]
    notes = [run["notes"] if isinstance(run.get("notes"), list) else [] for run in runs]
    return [str(note) for first in notes[:1] for note in first if all(note in n for n in notes)]


def device_notes(run: Mapping[str, Any]) -> list[str]:
    """A line on what the run cost, if it ran on a device."""
    match run.get("device"):
        case {
            "backend": name,
            "mitigation": kind,
            "usage": {"jobs": int(jobs), "shots": int(shots)},
        }:
            size = f"{counted(jobs, 'job')}, {shots:,} shots"
            return [f"Device: {name}, mitigation {kind}, {size}{_time(run['device'].get('cost'))}"]
    return []


def _time(cost: Any) -> str:
    known = cost if isinstance(cost, dict) else {}
    parts = (known.get("seconds"), "estimated"), (known.get("billed_seconds"), "billed")
    return "".join(f", {minutes_text(s)} {kind}" for s, kind in parts if isinstance(s, int | float))
