"""The table of a scan."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from qiskit_excited.workflows.reports.curves import Curves
from qiskit_excited.workflows.reports.notation import MILLIHARTREE_PER_HARTREE, device_notes
from qiskit_excited.workflows.reports.table import Column, Table, number
from qiskit_excited.workflows.spectrum_state import SpectrumState

_MARKS = {"*": "a state that did not converge", "?": "a state that is unchecked"}
_ERROR_COLUMNS = (
    ("energy_bias", "Bias", ".2f"),
    ("circuit_error", "Circuit", ".2f"),
    ("method_error", "Method", ".2f"),
    ("error", "Worst error", ".3f"),
)


def scan_table(
    curves: Curves,
    title: str,
    *,
    is_followed_by_overlap: bool,
    run: Mapping[str, Any],
    stopped: str | None,
    point_notes: Sequence[str],
) -> Table:
    """A row for each point and a column for each curve.

    The keyword arguments are what the notes beneath the table report.
    """
    if is_followed_by_overlap:
        notes = ["Total energies. Each column follows one state, by overlap from point to point."]
    else:
        notes = ["Total energies. Each column follows a spin and irrep; overlaps were unknown."]
    if true_terms := [f"{i} is {term}" for i, term in enumerate(curves.true_terms) if term]:
        notes.append(f"True terms: {', '.join(true_terms)}.")
    is_corrected = any(entry.state.uncorrected_energy is not None for entry in curves.states)
    if is_corrected:
        notes.append("Uncorr. is the energy within the active space alone.")
    notes += point_notes
    notes += [f"{mark} marks {_MARKS[mark]}." for mark in sorted(_marks_used(curves))]
    if any(entry.state.method_error is not None for entry in curves.states):
        notes.append("Method is the largest estimate of the method's own error at each point.")
    if any(entry.state.energy_bias is not None for entry in curves.states):
        notes.append("Bias is the largest systematic error that noise may leave at each point.")
    if any(entry.state.circuit_error is not None for entry in curves.states):
        notes.append("Circuit is the largest of the shallow circuits' own errors at each point.")
    notes += [f"Point {i} failed: {curves.failures[i]}" for i in sorted(curves.failures)]
    notes += device_notes(run)
    if stopped:
        num_finished = len({entry.point for entry in curves.states})
        notes.append(f"Stopped with {num_finished} of {len(curves.coordinates)} points: {stopped}")
    columns = [*_energy_columns(curves, "energy", "(Ha)"), *_error_columns(curves)]
    if is_corrected:
        columns += _energy_columns(curves, "uncorrected_energy", "uncorr. (Ha)")
    return Table(title, list(_key_columns(curves)), columns, notes)


def _key_columns(curves: Curves) -> Iterator[Column]:
    """The point's index, and its coordinate unless that is the index again."""
    indices = list(range(len(curves.coordinates)))
    yield Column("#", "", [str(index) for index in indices])
    if curves.coordinates.tolist() != indices:
        name, bracket, unit = curves.coordinate_name.partition("(")
        yield Column(name.strip(), bracket + unit, [f"{x:.4f}" for x in curves.coordinates])


def _energy_columns(curves: Curves, field: str, unit: str) -> Iterator[Column]:
    is_sampled = any(entry.state.energy_std > 0 for entry in curves.states)
    padding = " " if _marks_used(curves) else ""  # keeps digits aligned beside a mark
    cells = [["-" + padding] * len(curves.coordinates) for _ in curves.terms]
    for point, _, curve, state in curves.states:
        std = getattr(state, f"{field}_std", None) if is_sampled else None
        value = number(getattr(state, field), ".5f" if is_sampled else ".6f", std)
        cells[curve][point] = value + (_mark(state) or padding)
    for curve, symbol in enumerate(curves.term_symbols):
        yield Column(f"{curve}: {symbol}", unit, cells[curve])


def _error_columns(curves: Curves) -> Iterator[Column]:
    """Each point's largest error of each kind that is known."""
    for field, heading, format_spec in _ERROR_COLUMNS:
        errors: list[list[float]] = [[] for _ in curves.coordinates]
        for point, _, _, state in curves.states:
            if (error := getattr(state, field)) is not None:
                errors[point].append(MILLIHARTREE_PER_HARTREE * error)
        if any(errors):
            worst = [max(at_point, key=abs, default=None) for at_point in errors]
            yield Column(heading, "(mHa)", [number(error, format_spec) for error in worst])


def _mark(state: SpectrumState) -> str:
    return "*" if not state.converged else "" if state.checked else "?"


def _marks_used(curves: Curves) -> set[str]:
    return {_mark(entry.state) for entry in curves.states} - {""}
