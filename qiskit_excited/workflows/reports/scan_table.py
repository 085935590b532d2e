"""A scan as a table to read, and as CSV."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from qiskit_excited.workflows.reports.notation import title_of
from qiskit_excited.workflows.reports.spectrum_table import device_note
from qiskit_excited.workflows.reports.table import Column, Table, number, printable

if TYPE_CHECKING:
    from qiskit_excited.workflows.scan_result import Scan

_STATE_FIELDS = (
    "energy", "energy_std", "excitation_energy", "excitation_energy_std", "multiplicity",
    "s_squared", "irrep", "oscillator_strength", "oscillator_strength_std", "variance", "converged",
    "unmitigated_energy", "exact_energy", "error",
)  # fmt: skip


def scan_table(scan: Scan) -> Table:
    """A row for each point and a column for each curve."""
    rows = range(len(scan.points))
    states = [state for *_, state in scan._states()]
    is_sampled = any(state.energy_std > 0 for state in states)
    mark = "" if all(state.converged for state in states) else " "
    cells = [["-" + mark] * len(rows) for _ in scan.terms]
    for index, _, curve, state in scan._states():
        form, std = (".5f", state.energy_std) if is_sampled else (".6f", None)
        cells[curve][index] = number(state.energy, form, std) + (mark if state.converged else "*")
    columns = [Column(f"{c}: {term}", "(Ha)", cells[c]) for c, term in enumerate(scan.terms)]
    if any(state.error is not None for state in states):
        errors = [
            [s.error for s in point.states if s.error is not None] if point else []
            for point in scan.points
        ]
        worst = [number(1000 * max(own, key=abs) if own else None, ".3f") for own in errors]
        columns.append(Column("Worst error", "(mHa)", worst))
    keys = [Column("#", "", [str(index) for index in rows])]
    if scan.coordinates.tolist() != list(rows):
        name, bracket, unit = scan.coordinate_name.partition("(")
        keys.append(Column(name.strip(), bracket + unit, [f"{x:.4f}" for x in scan.coordinates]))
    return Table(scan_title(scan), keys, columns, list(_notes(scan, bool(mark))))


def scan_title(scan: Scan) -> str:
    """That of its first finished point."""
    return next(map(title_of, scan._finished.values()), "No point is finished")


def csv_text(scan: Scan) -> str:
    """A row for each state of each point, and one for each failed point."""
    text = io.StringIO()
    names = ("point", "coordinate", "label", "state", "curve", *_STATE_FIELDS, "failure")
    rows = [
        {"point": index, "state": place, "curve": curve}
        | {name: getattr(state, name) for name in _STATE_FIELDS}
        for index, place, curve, state in scan._states()
    ]
    rows += [{"point": index, "failure": cause} for index, cause in scan.failures.items()]
    writer = csv.DictWriter(text, names, lineterminator="\n")
    writer.writeheader()
    for row in sorted(rows, key=lambda row: row["point"]):
        index = row["point"]
        row |= {"coordinate": float(scan.coordinates[index]), "label": scan.labels[index]}
        writer.writerow({name: _csv_cell(value) for name, value in row.items()})
    return text.getvalue()


def _csv_cell(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, str):
        # A spreadsheet would run text that starts like a formula.
        text = printable(value).strip()
        return "'" + text if text.startswith(("=", "+", "-", "@")) else text
    return value


def _notes(scan: Scan, has_marks: bool) -> Iterator[str]:
    if scan.followed_by == "overlap":
        yield "Total energies. Each column follows one state, by overlap from point to point."
    else:
        yield "Total energies. Each column follows a spin and irrep; overlaps were unknown."
    if has_marks:
        yield "* marks a state that did not converge."
    for index in sorted(scan.failures):
        yield f"Point {index} failed: {scan.failures[index]}"
    yield from device_note(scan.run)
    if scan.stopped:
        yield f"Stopped with {len(scan._finished)} of {len(scan.points)} points: {scan.stopped}"
