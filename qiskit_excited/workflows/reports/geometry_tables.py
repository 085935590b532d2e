"""A geometry search as tables, and as xyz text."""

from collections.abc import Mapping, Sequence
from typing import Any

from qiskit_excited.core.corrections import CORRECTIONS
from qiskit_excited.core.units import EV_PER_HARTREE, counted
from qiskit_excited.workflows.geometry_step import GeometryStep
from qiskit_excited.workflows.reports.force_tables import atom_labels, axis_columns
from qiskit_excited.workflows.reports.notation import report_title, spin_name, wavelength
from qiskit_excited.workflows.reports.table import Column, Table, number, printable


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


def geometry_tables(
    symbols: Sequence[str],
    steps: Sequence[GeometryStep],
    title: str,
    energies: Mapping[str, Sequence[float]],
    run: Mapping[str, Any],
    stopped: str | None,
) -> list[Table]:
    """The energies, each with its correction first if it has one, and then the last geometry."""
    kinds = list(zip(*energies.values(), strict=True))
    correction = CORRECTIONS.get(run.get("options", {}).get("correction"), "Corrected")
    names = [correction, "Uncorrected"] if len(kinds) > 1 else ["Energy"]
    columns = [
        Column(name, "eV", [number(value * EV_PER_HARTREE, ".3f") for value in values])
        for name, values in zip(names, kinds, strict=True)
    ]
    if "Emission" in energies:
        columns.insert(1, Column("", "nm", [number(wavelength(e), ".1f") for e in kinds[0]]))
    count = counted(len(steps) - 1, "step")
    notes = [f"Stopped after {count}: {stopped}." if stopped else f"Converged in {count}."]
    if steps[-1].followed != steps[0].followed:
        ranks = " and ".join(f"#{index}" for index in steps[-1].followed)
        notes.append(f"The order has changed on the way: what was followed is {ranks} at the end.")
    notes += map(str, run.get("notes", ()))
    atoms = Column("Atom", "", atom_labels(symbols), is_text=True)
    return [
        Table(title, [Column("", "", list(energies), is_text=True)], columns, notes),
        Table("Last geometry", [atoms], axis_columns(steps[-1].positions, "angstrom")),
    ]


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
