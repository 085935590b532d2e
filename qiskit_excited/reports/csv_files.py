"""A spectrum or a scan as CSV."""

import csv
import io
import math
from collections.abc import Mapping, Sequence
from typing import Any

from qiskit_excited.core.units import EV_PER_HARTREE
from qiskit_excited.reports.curves import Curves
from qiskit_excited.reports.notation import wavelength
from qiskit_excited.reports.table import printable
from qiskit_excited.results.spectrum_state import SpectrumState, uncorrected_gaps

_STATE_FIELDS = (
    "energy", "energy_std", "excitation_energy", "excitation_energy_std", "multiplicity",
    "s_squared", "irrep", "oscillator_strength", "oscillator_strength_std", "variance", "converged",
    "unmitigated_energy", "exact_energy", "error",
)  # fmt: skip
# These come last, so that the columns of release 0.1.0 keep their positions.
_LATER_COLUMNS = (
    "checked", "num_electrons", "method_error", "uncorrected_energy", "term",
    "uncorrected_excitation_energy", "character", "double_share",
    "energy_bias", "excitation_energy_bias", "circuit_error",
    "excitation_method_error", "sampled_energy", "control_energy",
    "num_parameters", "num_two_qubit_gates", "oscillator_strength_bias", "simulated",
)  # fmt: skip
_FIRST_COLUMNS = (
    "state", "multiplicity", "irrep", "excitation_energy_ev", "wavelength_nm",
    "oscillator_strength", "character", "converged",
)  # fmt: skip


def spectrum_csv(
    states: Sequence[SpectrumState], energy_unit: str, ground_state: SpectrumState | None
) -> str:
    """A row for each state, which begins with what a spectrum is drawn from."""
    rows = []
    for index, state in enumerate(states):
        row = {"state": index, **_values(state, ground_state or states[0])}
        if energy_unit == "hartree":
            row["excitation_energy_ev"] = state.excitation_energy * EV_PER_HARTREE
            row["wavelength_nm"] = wavelength(state.excitation_energy)
        rows.append(row)
    rest = [name for name in _STATE_FIELDS + _LATER_COLUMNS if name not in _FIRST_COLUMNS]
    return _text([*_FIRST_COLUMNS, *rest], rows)


def scan_csv(curves: Curves) -> str:
    """A row for each state of each point, and one for each failed point."""
    lowest = curves.ground_states
    rows = [
        {"point": point, "state": rank, "curve": curve} | _values(state, lowest[point])
        for point, rank, curve, state in curves.states
    ]
    rows += [{"point": point, "failure": cause} for point, cause in curves.failures.items()]
    for row in rows:
        point = row["point"]
        row |= {"coordinate": float(curves.coordinates[point]), "label": curves.labels[point]}
    names = "point", "coordinate", "label", "state", "curve", *_STATE_FIELDS, "failure"
    return _text(names + _LATER_COLUMNS, sorted(rows, key=lambda row: row["point"]))


def _values(state: SpectrumState, lowest: SpectrumState) -> dict[str, Any]:
    character = state.character
    derived = {
        "uncorrected_excitation_energy": uncorrected_gaps([lowest, state])[1],
        "character": character and character.label,
        "double_share": character and character.double_share,
        "simulated": " ".join(state.simulated),
    }
    own = (name for name in _STATE_FIELDS + _LATER_COLUMNS if name not in derived)
    return {name: getattr(state, name) for name in own} | derived


def _text(names: Sequence[str], rows: Sequence[Mapping[str, Any]]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, names, lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: _cell(value) for name, value in row.items()} for row in rows)
    return text.getvalue()


def _cell(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, str):
        # A spreadsheet would run text that starts like a formula.
        text = printable(value).strip()
        return "'" + text if text.startswith(("=", "+", "-", "@")) else text
    return value
