"""The table of a spectrum."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from qiskit_excited.workflows.reports.notation import EV_PER_HARTREE, term_symbol, title_of
from qiskit_excited.workflows.reports.table import Column, Table, number

if TYPE_CHECKING:
    from qiskit_excited.workflows.spectrum import Spectrum, SpectrumState


def spectrum_table(spectrum: Spectrum) -> Table:
    """One row for each state. Error bars, unmitigated and FCI values show where there are any."""
    states = spectrum.states
    keys = [
        Column("#", "", [str(place) for place in range(len(states))]),
        Column("Term", "", [term_symbol(s.multiplicity, s.irrep) for s in states], is_text=True),
    ]
    return Table(title_of(spectrum), keys, list(_columns(states)), list(_notes(spectrum)))


def device_note(run: Mapping[str, Any]) -> Iterator[str]:
    """What the run cost, if it ran on a device."""
    match run.get("device"):
        case {"backend": name, "mitigation": kind, "usage": {"jobs": jobs, "shots": int(shots)}}:
            yield f"Device: {name}, mitigation {kind}, {jobs} jobs, {shots:,} shots"


def _columns(states: Sequence[SpectrumState]) -> Iterator[Column]:
    is_sampled = any(state.energy_std > 0 for state in states)

    def cells(name: str, form: str, scale: float = 1.0) -> list[str]:
        values = [getattr(state, name) for state in states]
        stds = [getattr(state, f"{name}_std", None) if is_sampled else None for state in states]
        return [
            number(value and value * scale, form, std and std * scale)
            for value, std in zip(values, stds, strict=True)
        ]

    hartree = ".5f" if is_sampled else ".6f"
    yield Column("Energy", "(Ha)", cells("energy", hartree))
    yield Column("Excitation", "(Ha)", cells("excitation_energy", hartree))
    yield Column("Excitation" if is_sampled else "", "(eV)",
                 cells("excitation_energy", ".3f", EV_PER_HARTREE))  # fmt: skip
    yield Column("Osc.", "str.", cells("oscillator_strength", ".4f"))
    yield Column("Variance", "(Ha^2)", cells("variance", ".1e"))
    yield Column("Converged", "", ["yes" if state.converged else "NO" for state in states])
    if is_sampled and any(s.unmitigated_energy not in (None, s.energy) for s in states):
        yield Column("Unmitigated", "(Ha)", cells("unmitigated_energy", hartree))
    if any(state.exact_energy is not None for state in states):
        yield Column("Error", "(mHa)", cells("error", ".3f", 1000))


def _notes(spectrum: Spectrum) -> Iterator[str]:
    parts = []
    if spectrum.nuclear_repulsion_energy is not None:
        parts.append(f"nuclear repulsion {spectrum.nuclear_repulsion_energy:.6f} Ha")
    if spectrum.core_energy:
        parts.append(f"core energy {spectrum.core_energy:.6f} Ha")
    if parts:
        yield f"Energies include {' and '.join(parts)}."
    if any(state.exact_energy is not None for state in spectrum.states):
        yield "Error is the energy less that of the FCI root in the same place."
    yield from device_note(spectrum.run)
    if spectrum.stopped:
        yield f"Stopped early, so a lower state may be missing: {spectrum.stopped}"
