"""A geometry search as tables, and as xyz text."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qiskit_excited.core.units import EV_PER_HARTREE, counted
from qiskit_excited.reports.force_tables import atom_labels, axis_columns
from qiskit_excited.reports.notation import report_subtitle, report_title, spin_name, wavelength
from qiskit_excited.reports.table import Column, Table, number, printable
from qiskit_excited.results.geometry_step import GeometryStep

# A value at the start and one at the end of a search.
Ends = tuple[float | None, float | None]

_FORMATS = {"Ha": ".6f", "eV": ".3f", "nm": ".1f", "angstrom": ".3f", "degree": ".1f"}
# In hartree. States that are closer are one level, within which the order means nothing.
_SAME_LEVEL = 1e-5


def search_title(first: GeometryStep, run: Mapping[str, Any], *, is_converged: bool) -> str:
    """What was looked for, and with what."""
    options = run.get("options", {})
    states = " and ".join(
        f"#{index} ({spin_name(first.multiplicities[followed])})"
        for index, followed in zip(options.get("states", ()), first.followed, strict=False)
    )
    aim = "crossing" if len(options.get("states", ())) > 1 else "minimum"
    method = report_title(str(options.get("method")), None, run)
    return f"{method}: the {aim} of {states}" + ", NOT CONVERGED" * (not is_converged)


def search_table(
    symbols: Sequence[str],
    ends: Sequence[GeometryStep],
    title: str,
    totals: Sequence[float],
    energies: Mapping[str, Ends],
    run: Mapping[str, Any],
    notes: Sequence[str],
) -> Table:
    """The total energy, its differences, and the bond lengths and angles, at the two ends."""
    # It brings SciPy, which to read a file or to start the command does not need.
    from qiskit_excited.reports.geometry_coordinates import internal_coordinates

    total = "Mean of the two" if len(ends[0].followed) > 1 else "Total energy"
    rows: list[tuple[str, str, Any]] = [(total, "Ha", totals)]
    for name, values in energies.items():
        rows.append((name, "eV", [value and value * EV_PER_HARTREE for value in values]))
        if name in ("Vertical", "Emission"):
            rows.append(("", "nm", [value and wavelength(value) for value in values]))
    rows += internal_coordinates(symbols, np.array([end.positions for end in ends]))
    names, units, _ = zip(*rows, strict=True)
    columns = [
        Column(end, "", [number(values[i], _FORMATS[unit]) for _, unit, values in rows])
        for i, end in enumerate(("Start", "End"))
    ]
    keys = [Column("", "", names, is_text=True), Column("Unit", "", units, is_text=True)]
    return Table(title, keys, columns, notes, subtitle=report_subtitle(run))


def search_notes(
    steps: Sequence[GeometryStep],
    run: Mapping[str, Any],
    stopped: str | None,
    doubts: Sequence[str],
) -> list[str]:
    """How the search ended, what is not to be trusted, and which work was classical."""
    count = counted(len(steps) - 1, "step")
    notes = [f"Stopped after {count}: {stopped}." if stopped else f"Converged in {count}."]
    spin = run.get("options", {}).get("multiplicity")
    if (ranks := _ranks(steps[-1], spin)) != _ranks(steps[0], spin):
        named = " and ".join(f"#{rank}" for rank in sorted(ranks))
        notes.append(f"The order has changed on the way: what was followed is {named} at the end.")
    notes += [f"{doubt[:1].upper()}{doubt[1:]}." for doubt in doubts]
    return notes + [str(note) for note in run.get("notes", ())]


def _ranks(step: GeometryStep, spin: int | None) -> set[int]:
    """The index at which the level of each followed state begins, among those of the spin."""
    pairs = zip(step.energies, step.multiplicities, strict=True)
    counted_ones = np.array([energy for energy, own in pairs if spin in (None, own)])
    first = step.followed[0]
    lowest = int((counted_ones < step.energies[first] - _SAME_LEVEL).sum())
    return {lowest + index - first for index in step.followed}


def cartesian_table(symbols: Sequence[str], step: GeometryStep) -> Table:
    """The positions of the atoms."""
    atoms = Column("Atom", "", atom_labels(symbols), is_text=True)
    return Table("Last geometry", [atoms], axis_columns(step.positions, "angstrom"))


def xyz_text(
    symbols: Sequence[str],
    steps: Sequence[GeometryStep],
    shown: Sequence[int],
    run: Mapping[str, Any],
    *,
    is_converged: bool,
) -> str:
    """A frame for each step that is shown. The comments tell `load_problem` the charge and spin."""
    source, lines = run.get("input", {}), []
    electrons = f"charge={source.get('charge', 0)} multiplicity={source.get('spin', 0) + 1}"
    for index in shown:
        energy = steps[index].followed_energy(is_corrected=False)
        verdict = "" if is_converged or index < len(steps) - 1 else " NOT CONVERGED"
        lines += [str(len(symbols)), f"{electrons} step={index} energy={energy:.8f}{verdict}"]
        for symbol, position in zip(symbols, steps[index].positions, strict=True):
            lines.append(f"{printable(symbol):<2}" + "".join(f" {x:z14.8f}" for x in position))
    return "\n".join(lines) + "\n"
