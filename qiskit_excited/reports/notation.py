"""Units, term symbols, captions and notes, as all tables and plots write them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import PurePath
from typing import TYPE_CHECKING

from qiskit_excited.core.assignment import CORRECTIONS
from qiskit_excited.core.records import RunRecord
from qiskit_excited.core.units import EV_PER_HARTREE, counted, minutes_text
from qiskit_excited.reports.table import Column, number_column

if TYPE_CHECKING:
    from qiskit_excited.results.states import PerAtom, SpectrumState

# CODATA 2022.
EV_TIMES_NM = 1239.841984332
MILLIHARTREE_PER_HARTREE = 1000

_SPINS = ("singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet", "octet")


def wavelength(hartree: float, least_ev: float = 0.02) -> float | None:
    """That of an excitation energy, in nm. A gap below ``least_ev`` only splits a level."""
    gap = hartree * EV_PER_HARTREE
    return EV_TIMES_NM / gap if gap > least_ev else None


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
    """A state's term in the full point group where it is known, and else `term_symbol`."""
    return state.term or term_symbol(state.multiplicity, state.irrep)


def usual_term(curve: Iterable[SpectrumState]) -> tuple[int | None, str | None]:
    """The multiplicity and irrep that most states of a curve have."""
    return Counter((state.multiplicity, state.irrep) for state in curve).most_common(1)[0][0]


def shared_true_term(curve: Iterable[SpectrumState]) -> str | None:
    """The true term of a curve, which has none if its points differ in symmetry."""
    terms = {state.term for state in curve}
    return terms.pop() if len(terms) == 1 else None


def uncorrected_gap(state: SpectrumState, ground: SpectrumState) -> float | None:
    """A state's excitation energy within the active space alone; None without a correction."""
    if state.uncorrected_energy is None or ground.uncorrected_energy is None:
        return None
    return state.uncorrected_energy - ground.uncorrected_energy


def verdict(state: SpectrumState, checked: str, unchecked: str, flagged: str) -> str:
    """The one of these three words that applies to a state."""
    return flagged if not state.converged else checked if state.checked else unchecked


def atom_labels(symbols: Sequence[str]) -> list[str]:
    """Each atom's place in the input, counted from 1, and its symbol."""
    return [f"{place} {symbol}".strip() for place, symbol in enumerate(symbols, 1)]


def axis_columns(vectors: PerAtom, unit: str) -> list[Column]:
    """A column each for x, y and z."""
    axes = zip("xyz", zip(*vectors, strict=True), strict=True)
    return [number_column(name, unit, values, ".6f") for name, values in axes]


def report_title(method: str, point_group: str | None, run: RunRecord) -> str:
    """The file or model, method, correction, basis and point group, as far as they are known."""
    if "correction" in run:
        method += f" + {correction_name(run['correction']['name'])}"
    source = run.get("input") or {}
    listed = ", ".join(
        filter(None, [source.get("model"), method, source.get("basis"), point_group])
    )
    return f"{PurePath(file).name}: {listed}" if (file := source.get("file")) else listed


def correction_name(option: str | None) -> str:
    """A correction as it is written in text."""
    return CORRECTIONS.get(option or "", "a correction")


def report_subtitle(run: RunRecord) -> str:
    """A molecule's active space and charge, and the spins and any one irrep that were searched."""
    match run:
        case {"active_space": [electrons, orbitals], "spin": int(spin)}:
            parts = [f"Active space ({electrons}e,{orbitals}o)"]
        case _:
            return ""
    source, options = run.get("input") or {}, run.get("options", {})
    if "charge" in source and "basis" in source:  # an FCIDUMP does not count its protons
        parts.append(f"charge {source['charge']}")
    spins = f"{_plural(spin + 1)}, {_plural(spin + 3)} and higher spins"
    if multiplicity := options.get("multiplicity"):
        spins = _plural(multiplicity)
    return ", ".join([*parts, f"{spins} of {options['irrep']}" if options.get("irrep") else spins])


def _plural(multiplicity: int) -> str:
    name = spin_name(multiplicity)
    return f"{name}s" if name in _SPINS else name


def work_notes(run: RunRecord, states: Sequence[SpectrumState] = ()) -> Iterator[str]:
    """Which work was classical, and what a device or the samples added."""
    classical = []
    if "measurement" in run and run.get("options", {}).get("train") == "simulator":
        classical.append("the circuits' training")
    if "sampling" in run:
        classical.append("the diagonalisation")
    if "optimization" in run and run["optimization"]["steps"]:
        classical.append("the orbitals' optimisation")
    if "correction" in run:
        classical.append(correction_name(run["correction"]["name"]))
    if classical:
        yield f"Done classically: {', '.join(classical)}."
    if run.get("dry_run"):
        yield "This was a dry run: nothing was sent, and the only noise is that of shots."
    elif "measurement" in run:
        yield _measurement_note(run, states)
    if (helped := run.get("sampling", {}).get("samples_helped")) is not None:
        yield f"The samples did {'' if helped else 'no '}better than random bit strings."


def _measurement_note(run: RunRecord, states: Sequence[SpectrumState]) -> str:
    backend = run["measurement"]["backend"]
    circuits = [each for each in run["measurement"]["circuits"] if each["qubits"]]
    if not circuits:
        return f"{backend} measured nothing, since no state needs shots."
    what = "the uncorrected energies" if "correction" in run else "the energies"
    what += " and f" * any(any(state.transition_dipole_std or ()) for state in states)
    kind = "refitted" if any(each.get("refitted") for each in circuits) else "unchanged"
    return f"{backend} measured {what}, on {counted(len(circuits), f'{kind} circuit')}."


def device_note(run: RunRecord) -> str:
    """A line on what the run cost; empty unless it ran on a device."""
    if (device := run.get("device")) is None:
        return ""
    usage, cost = device["usage"], device.get("cost", {})
    parts = [f"Device: {device['backend']}", f"mitigation {device['mitigation']}"]
    parts += [counted(usage.get("jobs", 0), "job"), f"{usage.get('shots', 0):,} shots"]
    times = (cost.get("seconds"), "estimated"), (cost.get("billed_seconds"), "billed")
    return ", ".join(parts + [f"{minutes_text(s)} {kind}" for s, kind in times if s is not None])
