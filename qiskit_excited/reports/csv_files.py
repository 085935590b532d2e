"""A spectrum, a scan or the spectra of several files as CSV."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from qiskit_excited.core.units import EV_PER_HARTREE
from qiskit_excited.reports.notation import uncorrected_gap, wavelength
from qiskit_excited.reports.table import printable

if TYPE_CHECKING:
    from qiskit_excited.results.scan import Scan
    from qiskit_excited.results.spectrum import Spectrum
    from qiskit_excited.results.states import SpectrumState

# Programs may count on the columns' positions, so a new one comes last.
_SCAN_HEADER = (
    "point,coordinate,label,state,curve,energy,energy_std,excitation_energy,"
    "excitation_energy_std,multiplicity,s_squared,irrep,oscillator_strength,oscillator_strength_std,"
    "variance,converged,unmitigated_energy,exact_energy,error,failure,checked,num_electrons,"
    "method_error,uncorrected_energy,term,uncorrected_excitation_energy,character,double_share,"
    "energy_bias,excitation_energy_bias,circuit_error,excitation_method_error,sampled_energy,"
    "control_energy,num_parameters,num_two_qubit_gates,oscillator_strength_bias,simulated"
)
_FIRST_HEADER = (
    "state,multiplicity,irrep,excitation_energy_ev,wavelength_nm,oscillator_strength,character,"
    "converged"
)


def spectrum_csv(spectrum: Spectrum) -> str:
    """A row for each state, which begins with what a spectrum is drawn from."""
    rows = _spectrum_rows(spectrum)
    return _text(_spectrum_header(rows), rows)


def batch_csv(outcomes: Mapping[str, Spectrum | str]) -> str:
    """The rows of each file's spectrum, with its model; or one row that says why it has none."""
    rows: list[dict[str, object]] = []
    for file, outcome in outcomes.items():
        if isinstance(outcome, str):
            rows.append({"file": file, "failure": outcome})
            continue
        basis = (outcome.run.get("input") or {}).get("basis")
        space = "({}e,{}o)".format(*outcome.run["active_space"])
        shared = {"file": file, "basis": basis, "active_space": space, "stopped": outcome.stopped}
        rows += [row | shared for row in _spectrum_rows(outcome)]
    names = _spectrum_header([row for row in rows if "failure" not in row])
    return _text(["file", *names, "basis", "active_space", "stopped", "failure"], rows)


def _spectrum_rows(spectrum: Spectrum) -> list[dict[str, object]]:
    rows = []
    for index, state in enumerate(spectrum.states):
        row = {"state": index, **_values(state, spectrum)}
        if spectrum.energy_unit == "hartree":
            row["excitation_energy_ev"] = state.excitation_energy * EV_PER_HARTREE
            row["wavelength_nm"] = wavelength(state.excitation_energy)
        rows.append(row)
    return rows


def _spectrum_header(rows: Sequence[Mapping[str, object]]) -> list[str]:
    first = _FIRST_HEADER.split(",")
    rest = [name for name in _SCAN_HEADER.split(",") if name in rows[0] and name not in first]
    return first + rest


def scan_csv(scan: Scan) -> str:
    """A row for each state of each point, and one for each failed point."""
    rows: list[Mapping[str, object]] = []
    for index, point in enumerate(scan.points):
        coordinate = float(scan.coordinates[index])
        place = {"point": index, "coordinate": coordinate, "label": scan.labels[index]}
        if point is not None:
            for rank, curve in enumerate(scan.state_curves[index]):
                values = _values(point.states[rank], point)
                rows.append(place | {"state": rank, "curve": curve} | values)
        if index in scan.failures:
            rows.append(place | {"failure": scan.failures[index]})
    return _text(_SCAN_HEADER.split(","), rows)


def _values(state: SpectrumState, spectrum: Spectrum) -> dict[str, object]:
    return vars(state) | {
        "error": state.error,
        "uncorrected_excitation_energy": uncorrected_gap(state, spectrum._with_ground[0]),
        "character": state.character and state.character.label,
        "double_share": state.character and state.character.double_share,
        "simulated": " ".join(state.simulated),
    }


def _text(names: Sequence[str], rows: Sequence[Mapping[str, object]]) -> str:
    text = io.StringIO()
    cells = ([_cell(row.get(name)) for name in names] for row in rows)
    csv.writer(text, lineterminator="\n").writerows([names, *cells])
    return text.getvalue()


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, str):
        # A spreadsheet would run text that starts like a formula.
        text = printable(value).strip()
        return "'" + text if text.startswith(("=", "+", "-", "@")) else text
    return value
