"""A scan as CSV."""

import csv
import io
import math
from typing import Any

from qiskit_excited.workflows.reports.curves import Curves
from qiskit_excited.workflows.reports.table import printable
from qiskit_excited.workflows.spectrum_state import SpectrumState, uncorrected_gaps

_STATE_FIELDS = (
    "energy", "energy_std", "excitation_energy", "excitation_energy_std", "multiplicity",
    "s_squared", "irrep", "oscillator_strength", "oscillator_strength_std", "variance", "converged",
    "unmitigated_energy", "exact_energy", "error",
)  # fmt: skip
# These come last, so that the columns of release 0.1.0 keep their positions.
_LATER_FIELDS = ("checked", "num_electrons", "method_error", "uncorrected_energy", "term")
_DERIVED = ("uncorrected_excitation_energy", "character", "double_share")
_DEVICE_FIELDS = ("energy_bias", "excitation_energy_bias", "circuit_error")
_SQD_FIELDS = ("excitation_method_error", "sampled_energy", "control_energy")
_CIRCUIT_FIELDS = ("num_parameters", "num_two_qubit_gates")


def csv_text(curves: Curves) -> str:
    """A row for each state of each point, and one for each failed point."""
    text = io.StringIO()
    names: tuple[str, ...] = (
        "point",
        "coordinate",
        "label",
        "state",
        "curve",
        *_STATE_FIELDS,
        "failure",
    )
    names += _LATER_FIELDS + _DERIVED + _DEVICE_FIELDS + _SQD_FIELDS + _CIRCUIT_FIELDS
    fields = _STATE_FIELDS + _LATER_FIELDS + _DEVICE_FIELDS + _SQD_FIELDS + _CIRCUIT_FIELDS
    lowest = {point: state for point, rank, _, state in curves.states if not rank}
    rows = [
        {"point": point, "state": rank, "curve": curve}
        | {name: getattr(state, name) for name in fields}
        | dict(zip(_DERIVED, _derived(state, lowest[point]), strict=True))
        for point, rank, curve, state in curves.states
    ]
    rows += [{"point": point, "failure": cause} for point, cause in curves.failures.items()]
    writer = csv.DictWriter(text, names, lineterminator="\n")
    writer.writeheader()
    for row in sorted(rows, key=lambda row: row["point"]):
        point = row["point"]
        row |= {"coordinate": float(curves.coordinates[point]), "label": curves.labels[point]}
        writer.writerow({name: _cell(value) for name, value in row.items()})
    return text.getvalue()


def _derived(state: SpectrumState, lowest: SpectrumState) -> tuple[Any, ...]:
    character = state.character
    gap = uncorrected_gaps([lowest, state])[1]
    return gap, character and character.label, character and character.double_share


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
