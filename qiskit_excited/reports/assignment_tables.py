"""The tables that follow a spectrum's energies: what the states are, and the active orbitals."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from qiskit_excited.core.assignment import ActiveOrbital
from qiskit_excited.reports.notation import true_term, wavelength
from qiskit_excited.reports.table import WIDTH, Column, Table, number
from qiskit_excited.results.spectrum_state import SpectrumState


def assignment_tables(
    states: Sequence[SpectrumState],
    ground_state: SpectrumState | None,
    orbitals: Sequence[ActiveOrbital] | None,
    run: Mapping[str, Any],
) -> Iterator[Table]:
    """The states' characters if they are known, and the orbitals if they were picked or moved."""
    if (ground_state or len(states) > 1) and any(state.character for state in states):
        yield _character_table(states, orbitals or (), has_ground=ground_state is not None)
    source = run["input"] if isinstance(run.get("input"), dict) else {}
    is_chosen = any(source.get(key) for key in ("active_space", "active_orbitals", "chosen"))
    if orbitals and (is_chosen or run.get("optimization")):
        yield _orbital_table(orbitals, source.get("chosen"), bool(run.get("optimization")))


def _character_table(
    states: Sequence[SpectrumState], orbitals: Sequence[ActiveOrbital], *, has_ground: bool
) -> Table:
    characters = [state.character for state in states]
    keys = [
        Column("State", "", [f"#{index}" for index in range(len(states))], is_text=True),
        Column("Term", "", [true_term(state) for state in states], is_text=True),
    ]
    wavelengths = [number(wavelength(state.excitation_energy), ".1f") for state in states]
    columns = [Column("nm", "", wavelengths)]
    if any(state.oscillator_strength is not None for state in states):
        columns.append(Column("f", "", [number(s.oscillator_strength, ".3f") for s in states]))
    columns += _text_column("Character", [each.label if each else None for each in characters])
    shares = [each.double_share if each else None for each in characters]
    columns.append(Column("Doubles", "", [number(share, ".0%") for share in shares]))
    notes = []
    if open_shells := [orbital.name for orbital in orbitals if orbital.reference_occupation == 1]:
        notes.append(f"Singly occupied in the reference: {', '.join(open_shells)}.")
    if not has_ground and any(each and each.reference_state is None for each in characters):
        notes.append("The reference is the closed-shell determinant, which is none of the states.")
    if not any(share is not None for share in shares):
        notes.append("No one configuration describes the reference, so doubles are not counted.")
    listed = [list(map(str, each.excitations if each else ())) for each in characters]
    table = Table("Assignment", keys, columns, notes)
    return _ending_in_lists(table, "Leading excitations (weight)", listed)


def _orbital_table(orbitals: Sequence[ActiveOrbital], chosen: object, is_optimized: bool) -> Table:
    keys = [Column("Orbital", "", [orbital.name for orbital in orbitals])]
    columns = _text_column("Irrep", [orbital.irrep for orbital in orbitals])
    columns.append(Column("Occupation", "", [number(o.occupation, ".3f") for o in orbitals]))
    columns += _text_column("Kind", [orbital.kind for orbital in orbitals])
    notes = [f"Chosen {str(chosen or 'by orbital energy, around the gap').rstrip('.')}."]
    electrons = [orbital.occupation for orbital in orbitals if orbital.occupation is not None]
    if electrons:
        notes.append(f"The active space is ({sum(electrons):.0f}e,{len(orbitals)}o).")
    if is_optimized:
        notes.append("The table shows the orbitals after their optimisation.")
    if electrons:
        notes.append("Occupations are averaged over the states.")
    atoms = [[f"{atom} {share:.0%}" for atom, share in orbital.atoms] for orbital in orbitals]
    return _ending_in_lists(Table("Active orbitals", keys, columns, notes), "Main atoms", atoms)


def _text_column(name: str, cells: Sequence[str | None]) -> list[Column]:
    """A column, unless it would be empty."""
    return [Column(name, "", [cell or "-" for cell in cells], is_text=True)] if any(cells) else []


def _ending_in_lists(table: Table, name: str, rows: Sequence[Sequence[str]]) -> Table:
    """The table with a last column of lists, which go on in further rows if they do not fit."""
    if not any(rows):
        return table
    room = WIDTH - sum(len(column.lines()[0]) + 2 for column in (*table.keys, *table.columns))
    wrapped = []
    for row in rows:
        lines = [*row[:1]] or ["-"]
        for item in row[1:]:
            fits = len(f"{lines[-1]}, {item},") <= room
            lines[-1:] = [f"{lines[-1]}, {item}"] if fits else [f"{lines[-1]},", item]
        wrapped.append(lines)

    def padded(column: Column) -> Column:
        pairs = zip(column.cells, wrapped, strict=True)
        cells = [text for cell, lines in pairs for text in [cell, *[""] * (len(lines) - 1)]]
        return column._replace(cells=cells)

    last = Column(name, "", [line for lines in wrapped for line in lines], is_text=True)
    keys, columns = list(map(padded, table.keys)), [*map(padded, table.columns), last]
    return replace(table, keys=keys, columns=columns)
