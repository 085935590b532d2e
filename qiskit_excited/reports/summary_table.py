"""The one table that a spectrum prints as: a row for each state, and only the notes that matter."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from qiskit_excited.core.corrections import CORRECTIONS
from qiskit_excited.core.units import EV_PER_HARTREE, counted
from qiskit_excited.reports.notation import (
    MILLIHARTREE_PER_HARTREE,
    device_notes,
    report_subtitle,
    row_numbers,
    status_of,
    true_term,
    wavelength,
)
from qiskit_excited.reports.spectrum_table import electron_columns, format_of_energies, mark
from qiskit_excited.reports.table import Column, Table, number
from qiskit_excited.results.spectrum_state import SpectrumState


def summary_table(
    states: Sequence[SpectrumState],
    ground_state: SpectrumState | None,
    title: str,
    energy_unit: str,
    run: Mapping[str, Any],
    stopped: str | None,
) -> Table:
    """The term, energy, wavelength, strength, character and status of a `Spectrum`'s states."""
    is_hartree, rows = energy_unit == "hartree", [ground_state, *states] if ground_state else states
    keys = [Column("#", "", row_numbers(states, ground_state))]
    if is_hartree or any(state.multiplicity for state in rows):
        keys.append(Column("Term", "", [true_term(state) for state in rows], is_text=True))
    columns = [*(_molecule_columns(rows) if is_hartree else _model_columns(rows))]
    columns += electron_columns(rows, run)
    if any(state.exact_energy is not None for state in rows):
        scale, style = (MILLIHARTREE_PER_HARTREE, ".3f") if is_hartree else (1, ".1e")
        errors = [number(state.error and state.error * scale, style) for state in rows]
        columns.append(Column("Error", "(mHa)" * is_hartree, errors))
    columns.append(Column("Status", "", [status_of(state) for state in rows], is_text=True))
    notes = [*_total_energy(rows[0], is_hartree=is_hartree), *work_notes(run, rows)]
    notes += device_notes(run)
    notes += map(str, run["cautions"] if isinstance(run.get("cautions"), list) else ())
    if stopped:
        notes.append(f"Stopped early, so a lower state may be missing: {stopped}")
    return Table(title, keys, columns, notes, report_subtitle(run))


def _molecule_columns(states: Sequence[SpectrumState]) -> Iterator[Column]:
    is_sampled = any(state.energy_std > 0 for state in states)
    # A model's total energies are compared with other programs', and a real spectrum's never are.
    if not is_sampled and (states[0].uncorrected_energy is None or len(states) == 1):
        yield Column("Energy (Ha)", "", [number(state.energy, ".6f") for state in states])
    if len(states) == 1:
        return
    gaps = [(s.excitation_energy, s.excitation_energy_std) for s in states]
    cells = [
        number(gap * EV_PER_HARTREE, ".3f", std * EV_PER_HARTREE if is_sampled and i else None)
        for i, (gap, std) in enumerate(gaps)
    ]
    marks = [mark(state, "energy") for state in states]
    yield Column("eV", "", [cell + star for cell, star in zip(cells, marks, strict=True)])
    if any(state.excitation_energy_bias is not None for state in states):
        biases = [(state.excitation_energy_bias or 0) * EV_PER_HARTREE for state in states]
        yield Column("Bias", "", [number(bias, ".3f") for bias in biases])
    yield Column("nm", "", [number(wavelength(s.excitation_energy), ".1f") for s in states])
    strengths = [
        number(s.oscillator_strength, ".4f") + mark(s, "oscillator_strength") for s in states
    ]
    yield Column("f", "", strengths)
    if any(state.character for state in states):
        characters = ["ground state", *map(_character, states[1:])]
        yield Column("Character", "", characters, is_text=True)


def _model_columns(states: Sequence[SpectrumState]) -> Iterator[Column]:
    style = format_of_energies(states, is_hartree=False)
    yield Column("Energy", "", [number(s.energy, style, s.energy_std or None) for s in states])
    gaps = [number(s.excitation_energy, style, s.excitation_energy_std or None) for s in states]
    yield Column("Excitation", "", gaps)
    if any(state.excitation_energy_bias is not None for state in states):
        yield Column("Bias", "", [number(state.excitation_energy_bias, ".1e") for state in states])


def _character(state: SpectrumState) -> str:
    """Its label, or else the orbitals of its leading configuration."""
    if state.character is None or not state.character.excitations:
        return "-"
    leading = state.character.excitations[0]
    moved = f"{','.join(leading.holes)} -> {','.join(leading.particles)}" if leading.holes else "-"
    return state.character.label or moved


def _total_energy(ground: SpectrumState, *, is_hartree: bool) -> Iterator[str]:
    """With error bars, a row has no room for it."""
    if is_hartree and ground.energy_std > 0:
        bias = "" if ground.energy_bias is None else f", with a bias of {ground.energy_bias:.5f}"
        yield f"The ground state is at {number(ground.energy, '.5f', ground.energy_std)} Ha{bias}."


def _measured(
    record: Mapping[str, Any], states: Sequence[SpectrumState], *, is_corrected: bool
) -> str:
    circuits = [each for each in record.get("circuits", ()) if each.get("qubits")]
    if not circuits:
        return f"{record.get('backend')} measured nothing, since no state needs shots."
    what = "the uncorrected energies" if is_corrected else "the energies"
    what += " and f" * any(any(state.transition_dipole_std or ()) for state in states)
    kind = "refitted" if any(each.get("refitted", True) for each in circuits) else "unchanged"
    return (
        f"{record.get('backend')} measured {what}, on {counted(len(circuits), f'{kind} circuit')}."
    )


def work_notes(run: Mapping[str, Any], states: Sequence[SpectrumState] = ()) -> Iterator[str]:
    """Which work was classical, and what a device or the samples added."""
    records = {name: value for name, value in run.items() if isinstance(value, dict)}
    options, classical = records.get("options", {}), []
    if "measurement" in records and options.get("train") == "simulator":
        classical.append("the circuits' training")
    if "sampling" in records:
        classical.append("the diagonalisation")
    if records.get("optimization", {}).get("steps"):
        classical.append("the orbitals' optimisation")
    if "correction" in records:
        classical.append(CORRECTIONS.get(str(records["correction"].get("name")), "the correction"))
    if classical:
        yield f"Done classically: {', '.join(classical)}."
    if run.get("dry_run"):
        yield "This was a dry run: nothing was sent, and the only noise is that of shots."
    elif "measurement" in records:
        yield _measured(records["measurement"], states, is_corrected="correction" in records)
    if any(mark(state, name) for state in states for name in state.simulated):
        yield "* The simulator's value, which the device did not measure."
    if (helped := records.get("sampling", {}).get("samples_helped")) is not None:
        yield f"The samples did {'' if helped else 'no '}better than random bit strings."
