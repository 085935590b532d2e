"""The table of a spectrum."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from qiskit_excited.core.units import EV_PER_HARTREE
from qiskit_excited.reports.notation import (
    MILLIHARTREE_PER_HARTREE,
    device_notes,
    report_subtitle,
    row_numbers,
    shared_notes,
    term_symbol,
)
from qiskit_excited.reports.table import Column, Table, number
from qiskit_excited.results.spectrum_state import SpectrumState, uncorrected_gaps

# A model's energies outside this range get an exponent, so that they show enough true digits.
_FIXED_POINT_RANGE = (0.1, 1e4)


def spectrum_table(
    states: Sequence[SpectrumState],
    ground_state: SpectrumState | None,
    title: str,
    *,
    energy_unit: str,
    nuclear_repulsion_energy: float | None,
    core_energy: float,
    run: Mapping[str, Any],
    stopped: str | None,
) -> Table:
    """One row for each state, with error bars, unmitigated energies and FCI errors if known.

    The keyword arguments are the fields of `Spectrum` that the notes beneath the table report.
    """
    is_hartree = energy_unit == "hartree"
    keys = [Column("#", "", row_numbers(states, ground_state))]
    states = [ground_state, *states] if ground_state else states
    if is_hartree or any(state.multiplicity for state in states):
        terms = [term_symbol(state.multiplicity, state.irrep) for state in states]
        keys.append(Column("Term", "", terms, is_text=True))
    notes = _constant_notes(nuclear_repulsion_energy, core_energy)
    notes += shared_notes([run])
    if states[0].uncorrected_energy is not None:
        notes.append("Uncorr. is the excitation energy within the active space alone.")
    if "unchecked" in map(_verdict, states):
        notes.append("An unchecked state was not verified, and may be wrong with no sign of it.")
    if "sampling" not in run and any(s.checked and s.variance is None for s in states):
        notes.append("The states were checked classically, by simulating their circuits.")
    if any(state.method_error is not None for state in states):
        notes.append("Method is an estimate of the method's own error in each energy.")
    if any(state.excitation_method_error is not None for state in states):
        notes.append("In the gap is what remains of that in each excitation energy.")
    if any(state.control_energy is not None for state in states):
        notes.append(
            "Sampled is the energy from the samples alone. Control is the final energy of the same "
            "work on random bit strings."
        )
    if any(state.energy_bias is not None for state in states):
        notes.append(
            "A bias is the systematic error that the device's noise may leave, beyond the +/- of "
            "shot noise."
        )
    if any(state.circuit_error is not None for state in states):
        notes.append("Circuit is the shallow circuit's own error in each energy, without noise.")
    if any(state.exact_energy is not None for state in states):
        root = "FCI root" if is_hartree else "exact root"
        notes.append(
            f"Error is the energy minus that of the {root} with the same index."
            if states[0].uncorrected_energy is None
            else "Error is the uncorrected energy minus the nearest FCI root of its spin and irrep."
        )
    notes += device_notes(run)
    if stopped:
        notes.append(f"Stopped early, so a lower state may be missing: {stopped}")
    columns = list(_columns(states, run, is_hartree=is_hartree))
    return Table(title, keys, columns, notes, report_subtitle(run))


def mark(state: SpectrumState, name: str) -> str:
    """A star for an energy, or the strength of an allowed transition, that was not measured."""
    is_marked = name in ("energy", "oscillator_strength") and name in state.simulated
    return "*" if is_marked and getattr(state, name) else ""


def format_of_energies(states: Sequence[SpectrumState], *, is_hartree: bool) -> str:
    """The format that shows the true digits of these states' energies."""
    digits = ".5" if any(state.energy_std > 0 for state in states) else ".6"
    low, high = _FIXED_POINT_RANGE
    is_fixed = is_hartree or low <= (max(abs(state.energy) for state in states) or 1) < high
    return digits + ("f" if is_fixed else "e")


def electron_columns(states: Sequence[SpectrumState], run: Mapping[str, Any]) -> Iterator[Column]:
    """A column of the states' electrons, unless all have the number that was asked for."""
    source = run.get("input")
    has_any_filling = isinstance(source, dict) and source.get("num_particles", ()) is None
    counts = {round(s.num_electrons, 1) for s in states if s.num_electrons is not None}
    if len(counts) > 1 or any(count % 1 or has_any_filling for count in counts):
        yield Column("Electrons", "", [number(state.num_electrons, ".2f") for state in states])


def _columns(
    states: Sequence[SpectrumState], run: Mapping[str, Any], *, is_hartree: bool
) -> Iterator[Column]:
    is_sampled = any(state.energy_std > 0 for state in states)
    has_correction = any(state.uncorrected_energy is not None for state in states)

    def cells(name: str, format_spec: str, scale: float = 1.0) -> list[str]:
        values = [getattr(state, name) for state in states]
        stds = [getattr(state, f"{name}_std", None) if is_sampled else None for state in states]
        return [
            number(value and value * scale, format_spec, std and std * scale) + mark(state, name)
            for value, std, state in zip(values, stds, states, strict=True)
        ]

    energy_format = format_of_energies(states, is_hartree=is_hartree)
    if is_hartree:
        unit, squared_unit, error_unit = "(Ha)", "(Ha^2)", "(mHa)"
        method_style = ".2f", MILLIHARTREE_PER_HARTREE
        error_style = ".3f", MILLIHARTREE_PER_HARTREE
    else:
        unit = squared_unit = error_unit = ""
        method_style = error_style = ".1e", 1
    yield Column("Energy", unit, cells("energy", energy_format))
    yield Column("Excitation", unit, cells("excitation_energy", energy_format))
    if is_hartree:
        yield Column("Excitation" if is_sampled else "", "(eV)",
                     cells("excitation_energy", ".3f", EV_PER_HARTREE))  # fmt: skip
        if has_correction:
            gaps = [number(gap and gap * EV_PER_HARTREE, ".3f") for gap in uncorrected_gaps(states)]
            yield Column("Uncorr.", "(eV)", gaps)
        yield Column("Osc.", "str.", cells("oscillator_strength", ".4f"))
    yield Column("Variance", squared_unit, cells("variance", ".1e"))
    yield Column("Converged", "", [_verdict(state) for state in states])
    if has_correction:
        yield Column("Uncorrected", unit, cells("uncorrected_energy", energy_format))
    if any(state.energy_bias is not None for state in states):
        yield Column("Energy", f"bias {error_unit}".strip(), cells("energy_bias", *method_style))
        biases = cells("excitation_energy_bias", *method_style)
        yield Column("Excitation", f"bias {error_unit}".strip(), biases)
    if any(state.oscillator_strength_bias for state in states):
        yield Column("Osc. str.", "bias", cells("oscillator_strength_bias", ".4f"))
    if any(state.circuit_error is not None for state in states):
        yield Column("Circuit", error_unit, cells("circuit_error", *method_style))
    if any(state.method_error is not None for state in states):
        yield Column("Method", error_unit, cells("method_error", *method_style))
    if any(state.excitation_method_error is not None for state in states):
        yield Column("In the gap", error_unit, cells("excitation_method_error", *method_style))
        if any(state.s_squared is not None for state in states):
            yield Column("S^2", "", cells("s_squared", ".3f"))
    for name in ("sampled", "control"):
        if any(getattr(state, f"{name}_energy") is not None for state in states):
            yield Column(name.title(), unit, cells(f"{name}_energy", energy_format))
    yield from electron_columns(states, run)
    if is_sampled and any(
        s.unmitigated_energy not in (None, s.energy, s.uncorrected_energy) for s in states
    ):
        yield Column("Unmitigated", unit, cells("unmitigated_energy", energy_format))
    if any(state.exact_energy is not None for state in states):
        yield Column("Error", error_unit, cells("error", *error_style))


def _verdict(state: SpectrumState) -> str:
    return "NO" if not state.converged else "yes" if state.checked else "unchecked"


def _constant_notes(nuclear_repulsion_energy: float | None, core_energy: float) -> list[str]:
    parts = []
    if nuclear_repulsion_energy is not None:
        parts.append(f"nuclear repulsion {nuclear_repulsion_energy:.6f} Ha")
    if core_energy:
        parts.append(f"core energy {core_energy:.6f} Ha")
    return [f"Energies include {' and '.join(parts)}."] if parts else []
