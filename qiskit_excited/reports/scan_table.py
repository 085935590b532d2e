"""The tables of a scan: its curves in eV, and their total energies with every note."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from qiskit_excited.core.units import EV_PER_HARTREE
from qiskit_excited.reports.curves import Curves
from qiskit_excited.reports.notation import (
    MILLIHARTREE_PER_HARTREE,
    device_notes,
    report_subtitle,
    true_term,
)
from qiskit_excited.reports.summary_table import work_notes
from qiskit_excited.reports.table import Column, Table, number
from qiskit_excited.results.spectrum_state import SpectrumState

# The ``run`` of each finished point, by its index.
_Runs = Mapping[int, Mapping[str, Any]]

_MARKS = {"*": "a state that did not converge", "?": "a state that is unchecked"}
_ERROR_COLUMNS = {
    "energy_bias": ("Bias", ".2f"),
    "circuit_error": ("Circuit", ".2f"),
    "method_error": ("Method", ".2f"),
    "error": ("Worst error", ".3f"),
}


def scan_summary(
    curves: Curves, title: str, runs: _Runs, run: Mapping[str, Any], stopped: str | None
) -> Table:
    """A row for each point and a column for each curve, in eV above the ground state's minimum."""
    names = [true or own for true, own in zip(curves.true_terms, curves.term_symbols, strict=True)]
    columns = _energy_columns(curves, names, "energy", "(eV)", curves.zero)
    if any(biases := _largest(curves, "energy_bias", EV_PER_HARTREE)):
        columns.append(Column("Bias", "(eV)", [number(bias, ".3f") for bias in biases]))
    columns += _error_columns(curves, ["error"])
    notes = [f"Zero is the ground state's lowest point, at {curves.zero:.6f} Ha."] * bool(runs)
    notes += [f"{mark} marks {_MARKS[mark]}." for mark in sorted(_marks_used(curves))]
    notes += by_point(
        {i: [*work_notes(each), *_listed(each, "cautions")] for i, each in runs.items()}
    )
    notes += [f"Point {i} failed: {curves.failures[i]}" for i in sorted(curves.failures)]
    notes += device_notes(run)
    if stopped:
        notes.append(f"Stopped with {len(runs)} of {len(curves.coordinates)} points: {stopped}")
    subtitle = "; ".join(dict.fromkeys(map(report_subtitle, runs.values()))).strip("; ")
    return Table(title, list(_key_columns(curves)), columns, notes, subtitle)


def scan_table(curves: Curves, runs: _Runs, followed_by: str) -> Table:
    """The same in hartree, with every kind of error, and the notes that the summary lacks."""
    if followed_by == "overlap":
        notes = ["Each column follows one state, by overlap from point to point."]
    else:
        notes = ["Each column follows a spin and irrep; overlaps were unknown."]
    is_corrected = any(entry.state.uncorrected_energy is not None for entry in curves.states)
    if is_corrected:
        notes.append("Uncorr. is the energy within the active space alone.")
    notes += by_point(
        {
            index: [note for note in _listed(run, "notes") if note not in _listed(run, "cautions")]
            for index, run in runs.items()
        }
    )
    if any(entry.state.method_error is not None for entry in curves.states):
        notes.append("Method is the largest estimate of the method's own error at each point.")
    if any(entry.state.energy_bias is not None for entry in curves.states):
        notes.append("Bias is the largest systematic error that noise may leave at each point.")
    if any(entry.state.circuit_error is not None for entry in curves.states):
        notes.append("Circuit is the largest of the shallow circuits' own errors at each point.")
    columns = _energy_columns(curves, curves.term_symbols, "energy", "(Ha)")
    columns += _error_columns(curves, tuple(_ERROR_COLUMNS))
    if is_corrected:
        columns += _energy_columns(
            curves, curves.term_symbols, "uncorrected_energy", "uncorr. (Ha)"
        )
    return Table("Total energies", list(_key_columns(curves)), columns, notes)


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


def _listed(run: Mapping[str, Any], key: str) -> list[str]:
    return run[key] if isinstance(run.get(key), list) else []


def _key_columns(curves: Curves) -> Iterator[Column]:
    """The point's index, and its coordinate unless that is the index again."""
    indices = list(range(len(curves.coordinates)))
    yield Column("#", "", [str(index) for index in indices])
    if curves.coordinates.tolist() != indices:
        name, bracket, unit = curves.coordinate_name.partition("(")
        yield Column(name.strip(), bracket + unit, [f"{x:.4f}" for x in curves.coordinates])


def _energy_columns(
    curves: Curves, names: Sequence[str], field: str, unit: str, zero: float | None = None
) -> list[Column]:
    """Those of the ground state, if it is no curve, and of the curves; in eV above any ``zero``."""
    is_sampled = any(entry.state.energy_std > 0 for entry in curves.states)
    padding = " " if _marks_used(curves) else ""  # keeps digits aligned beside a mark
    scale, style = (
        (1.0, ".5f" if is_sampled else ".6f") if zero is None else (EV_PER_HARTREE, ".3f")
    )

    def cell(state: SpectrumState | None) -> str:
        if state is None or (value := getattr(state, field)) is None:
            return "-" + padding
        std = getattr(state, f"{field}_std", None) if is_sampled else None
        text = number((value - (zero or 0)) * scale, style, std and std * scale)
        return text + (_mark(state) or padding)

    states: dict[str, dict[int, SpectrumState]] = {
        f"{i}: {name}": {} for i, name in enumerate(names)
    }
    for point, _, curve, state in curves.states:
        states[f"{curve}: {names[curve]}"][point] = state
    if curves.has_outside_ground:
        terms = set(map(true_term, curves.ground_states.values()))
        heading = f"Ground: {terms.pop()}" if len(terms) == 1 else "Ground"
        states = {heading: dict(curves.ground_states)} | states
    points = range(len(curves.coordinates))
    return [Column(name, unit, [cell(on.get(i)) for i in points]) for name, on in states.items()]


def _error_columns(curves: Curves, fields: Sequence[str]) -> Iterator[Column]:
    """Each point's largest error of each of these kinds that is known."""
    for field in fields:
        heading, format_spec = _ERROR_COLUMNS[field]
        worst = _largest(curves, field, MILLIHARTREE_PER_HARTREE)
        if any(error is not None for error in worst):
            yield Column(heading, "(mHa)", [number(error, format_spec) for error in worst])


def _largest(curves: Curves, field: str, scale: float) -> list[float | None]:
    errors: list[list[float]] = [[] for _ in curves.coordinates]
    for point, _, _, state in curves.states:
        if (error := getattr(state, field)) is not None:
            errors[point].append(scale * error)
    return [max(at_point, key=abs, default=None) for at_point in errors]


def _mark(state: SpectrumState) -> str:
    return "*" if not state.converged else "" if state.checked else "?"


def _marks_used(curves: Curves) -> set[str]:
    states = [*(entry.state for entry in curves.states), *curves.ground_states.values()]
    return set(map(_mark, states)) - {""}
