"""The table of a spectrum."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from qiskit_excited.workflows.reports.notation import (
    EV_PER_HARTREE,
    MILLIHARTREE_PER_HARTREE,
    device_notes,
    term_symbol,
)
from qiskit_excited.workflows.reports.table import Column, Table, number
from qiskit_excited.workflows.spectrum_state import SpectrumState


def spectrum_table(
    states: Sequence[SpectrumState],
    title: str,
    *,
    nuclear_repulsion_energy: float | None,
    core_energy: float,
    run: Mapping[str, Any],
    stopped: str | None,
) -> Table:
    """One row for each state, with error bars, unmitigated energies and FCI errors if known.

    The keyword arguments are the fields of `Spectrum` that the notes beneath the table report.
    """
    keys = [
        Column("#", "", [str(index) for index in range(len(states))]),
        Column("Term", "", [term_symbol(s.multiplicity, s.irrep) for s in states], is_text=True),
    ]
    notes = _constant_notes(nuclear_repulsion_energy, core_energy)
    if "unchecked" in map(_verdict, states):
        notes.append("An unchecked state was not verified, and may be wrong with no sign of it.")
    if any(state.method_error is not None for state in states):
        notes.append("Method is an estimate of the method's own error in each energy.")
    if any(state.exact_energy is not None for state in states):
        notes.append("Error is the energy minus that of the FCI root with the same index.")
    notes += device_notes(run)
    if stopped:
        notes.append(f"Stopped early, so a lower state may be missing: {stopped}")
    return Table(title, keys, list(_columns(states)), notes)


def _columns(states: Sequence[SpectrumState]) -> Iterator[Column]:
    is_sampled = any(state.energy_std > 0 for state in states)

    def cells(name: str, format_spec: str, scale: float = 1.0) -> list[str]:
        values = [getattr(state, name) for state in states]
        stds = [getattr(state, f"{name}_std", None) if is_sampled else None for state in states]
        return [
            number(value and value * scale, format_spec, std and std * scale)
            for value, std in zip(values, stds, strict=True)
        ]

    hartree_format = ".5f" if is_sampled else ".6f"
    yield Column("Energy", "(Ha)", cells("energy", hartree_format))
    yield Column("Excitation", "(Ha)", cells("excitation_energy", hartree_format))
    yield Column("Excitation" if is_sampled else "", "(eV)",
                 cells("excitation_energy", ".3f", EV_PER_HARTREE))  # fmt: skip
    yield Column("Osc.", "str.", cells("oscillator_strength", ".4f"))
    yield Column("Variance", "(Ha^2)", cells("variance", ".1e"))
    yield Column("Converged", "", [_verdict(state) for state in states])
    if any(state.method_error is not None for state in states):
        yield Column("Method", "(mHa)", cells("method_error", ".2f", MILLIHARTREE_PER_HARTREE))
    counts = {round(s.num_electrons, 1) for s in states if s.num_electrons is not None}
    if len(counts) > 1 or any(count % 1 for count in counts):
        yield Column("Electrons", "", cells("num_electrons", ".2f"))
    if is_sampled and any(s.unmitigated_energy not in (None, s.energy) for s in states):
        yield Column("Unmitigated", "(Ha)", cells("unmitigated_energy", hartree_format))
    if any(state.exact_energy is not None for state in states):
        yield Column("Error", "(mHa)", cells("error", ".3f", MILLIHARTREE_PER_HARTREE))


def _verdict(state: SpectrumState) -> str:
    return "NO" if not state.converged else "yes" if state.checked else "unchecked"


def _constant_notes(nuclear_repulsion_energy: float | None, core_energy: float) -> list[str]:
    parts = []
    if nuclear_repulsion_energy is not None:
        parts.append(f"nuclear repulsion {nuclear_repulsion_energy:.6f} Ha")
    if core_energy:
        parts.append(f"core energy {core_energy:.6f} Ha")
    return [f"Energies include {' and '.join(parts)}."] if parts else []
