"""The tables of a scan: its curves in eV, and their total energies with every note."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from qiskit_excited.core.diagnostics import Severity
from qiskit_excited.core.units import EV_PER_HARTREE
from qiskit_excited.reports.notation import (
    MILLIHARTREE_PER_HARTREE,
    device_note,
    report_subtitle,
    shared_true_term,
    term_symbol,
    verdict,
    work_notes,
)
from qiskit_excited.reports.table import Column, Table, number, number_column

if TYPE_CHECKING:
    from qiskit_excited.results.scan import Scan
    from qiskit_excited.results.states import SpectrumState

_MARKS = {"*": "a state that did not converge", "?": "a state that is unchecked"}
# For each kind of error: its heading, its format in mHa, and its note.
_ERRORS = {
    "energy_bias": ("Bias", ".2f", "the largest systematic error that noise may leave"),
    "circuit_error": ("Circuit", ".2f", "the largest of the shallow circuits' own errors"),
    "method_error": ("Method", ".2f", "the largest estimate of the method's own error"),
    "error": ("Worst error", ".3f", ""),
}


def scan_summary(scan: Scan) -> Table:
    """A row for each point and a column for each curve, in eV above the ground state's minimum."""
    runs = {index: point.run for index, point in scan._finished.items()}
    curves = zip(scan._curve_states, scan.terms, strict=True)
    names = [shared_true_term(states.values()) or term for states, term in curves]
    columns = _energy_columns(scan, names, "energy", "(eV)", scan._zero)
    if any(biases := _largest(scan, "energy_bias")):
        columns.append(number_column("Bias", "(eV)", biases, ".3f", EV_PER_HARTREE))
    columns.append(_error_column(scan, "error"))
    notes = [f"Zero is the ground state's lowest point, at {scan._zero:.6f} Ha."] * bool(runs)
    notes += [f"{mark} marks {_MARKS[mark]}." for mark in sorted(_marks_used(scan))]
    notes += by_point({i: [*work_notes(run), *run["cautions"]] for i, run in runs.items()})
    notes += [str(each) for each in scan.diagnostics if each.severity is Severity.CAUTION]
    notes += [f"Point {index} failed: {scan.failures[index]}" for index in sorted(scan.failures)]
    notes.append(device_note(scan.run))
    if scan.stopped:
        notes.append(f"Stopped with {len(runs)} of {len(scan.points)} points: {scan.stopped}")
    subtitle = "; ".join(dict.fromkeys(map(report_subtitle, runs.values()))).strip("; ")
    return Table(scan._title, _key_columns(scan), columns, notes, subtitle)


def total_energy_table(scan: Scan) -> Table:
    """The same in hartree, with every kind of error, and the notes that the summary lacks."""
    columns = _energy_columns(scan, scan.terms, "energy", "(Ha)")
    columns += [_error_column(scan, field) for field in _ERRORS]
    notes = ["Each column follows a spin and irrep; overlaps were unknown."]
    if scan.followed_by == "overlap":
        notes = ["Each column follows one state, by overlap from point to point."]
    if any(_largest(scan, "uncorrected_energy")):
        columns += _energy_columns(scan, scan.terms, "uncorrected_energy", "uncorr. (Ha)")
        notes.append("Uncorr. is the energy within the active space alone.")
    of_points = {
        index: [str(each) for each in point.diagnostics if each.severity is Severity.NOTE]
        for index, point in scan._finished.items()
    }
    notes += by_point(of_points)
    notes += [str(each) for each in scan.diagnostics if each.severity is Severity.NOTE]
    return Table("Total energies", _key_columns(scan), columns, notes)


def by_point(messages: Mapping[int, Sequence[str]]) -> list[str]:
    """Each message of the finished points once, after its points unless they all have it.

    >>> by_point({0: ["All."], 1: ["All.", "Some."], 2: ["All.", "Some."]})
    ['All.', 'points 1, 2: Some.']
    """
    points = defaultdict(list)
    for index, own in messages.items():
        for message in dict.fromkeys(map(str, own)):
            points[message].append(str(index))
    return [
        message
        if len(where) == len(messages)
        else f"point{'s' * (len(where) > 1)} {', '.join(where)}: {message}"
        for message, where in points.items()
    ]


def _key_columns(scan: Scan) -> list[Column]:
    """The point's index, and its coordinate unless that is the index again."""
    indices = list(range(len(scan.points)))
    keys = [Column("#", "", [str(index) for index in indices])]
    if scan.coordinates.tolist() != indices:
        name, bracket, unit = scan.coordinate_name.partition("(")
        keys.append(number_column(name.strip(), bracket + unit, scan.coordinates, ".4f"))
    return keys


def _energy_columns(
    scan: Scan, names: Sequence[str], field: str, unit: str, zero: float | None = None
) -> list[Column]:
    """Those of the ground state, if it is no curve, and of the curves; in eV above any ``zero``."""
    is_sampled = any(_largest(scan, "energy_std"))
    padding = " " if _marks_used(scan) else ""  # keeps digits aligned beside a mark
    scale, style = 1.0, ".5f" if is_sampled else ".6f"
    if zero is not None:
        scale, style = EV_PER_HARTREE, ".3f"

    def cell(state: SpectrumState | None) -> str:
        if state is None or (value := getattr(state, field)) is None:
            return "-" + padding
        std = getattr(state, f"{field}_std", None) if is_sampled else None
        text = number((value - (zero or 0)) * scale, style, std and std * scale)
        return text + (verdict(state, "", "?", "*") or padding)

    curves = {f"{index}: {name}": scan._curve_states[index] for index, name in enumerate(names)}
    if any(point.ground_state for point in scan._finished.values()):
        states = scan._ground_states.values()
        terms = {shared_true_term(states) or term_symbol(s.multiplicity, s.irrep) for s in states}
        heading = f"Ground: {terms.pop()}" if len(terms) == 1 else "Ground"
        curves = {heading: scan._ground_states} | curves
    points = range(len(scan.points))
    return [Column(name, unit, [cell(on.get(i)) for i in points]) for name, on in curves.items()]


def _error_column(scan: Scan, field: str) -> Column:
    name, style, meaning = _ERRORS[field]
    note, scale = meaning and f"{name} is {meaning} at each point.", MILLIHARTREE_PER_HARTREE
    errors = _largest(scan, field)
    return number_column(name, "(mHa)", errors, style, scale, is_optional=True, note=note)


def _largest(scan: Scan, field: str) -> list[float | None]:
    """At each point, the value of this field that is largest in size among the states."""
    values = ([getattr(s, field) for s in point.states] if point else [] for point in scan.points)
    return [max((v for v in each if v is not None), key=abs, default=None) for each in values]


def _marks_used(scan: Scan) -> set[str]:
    states = (state for point in scan._finished.values() for state in point._with_ground)
    return {verdict(state, "", "?", "*") for state in states} - {""}
