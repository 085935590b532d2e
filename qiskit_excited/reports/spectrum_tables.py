"""A spectrum's tables: the short one that it prints as, and those of ``--verbose``."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

from qiskit_excited.core.units import EV_PER_HARTREE, counted
from qiskit_excited.reports.notation import (
    MILLIHARTREE_PER_HARTREE,
    atom_labels,
    axis_columns,
    device_note,
    report_subtitle,
    term_symbol,
    true_term,
    uncorrected_gap,
    verdict,
    wavelength,
    work_notes,
)
from qiskit_excited.reports.table import Column, Table, number, number_column, text_column

if TYPE_CHECKING:
    from qiskit_excited.results.spectrum import Spectrum
    from qiskit_excited.results.states import PerAtom, SpectrumState

# What stands below the table that has a column of this field.
_NOTES = {
    "energy_bias": "A bias is the systematic error that the device's noise may leave, beyond the "
    "+/- of shot noise.",
    "circuit_error": "Circuit is the shallow circuit's own error in each energy, without noise.",
    "method_error": "Method is an estimate of the method's own error in each energy.",
    "excitation_method_error": "In the gap is what remains of that in each excitation energy.",
    "sampled_energy": "Sampled is the energy from the samples alone.",
    "control_energy": "Control is the final energy of the same work on random bit strings.",
}


def spectrum_summary(spectrum: Spectrum) -> list[Table]:
    """Each state's term, energy, strength, character and status, and only the notes that matter."""
    states, is_hartree = spectrum._with_ground, spectrum.energy_unit == "hartree"
    columns = [*(_molecule_columns(states) if is_hartree else _model_columns(spectrum))]
    columns += [*_electron_column(spectrum), _error_column(spectrum)]
    columns.append(
        text_column("Status", [verdict(s, "ok", "unchecked", "FLAGGED") for s in states])
    )
    notes, ground = [], states[0]
    if is_hartree and ground.energy_std > 0:  # with error bars, a row has no room for it
        energy = number(ground.energy, ".5f", ground.energy_std)
        bias = "" if ground.energy_bias is None else f", with a bias of {ground.energy_bias:.5f}"
        notes.append(f"The ground state is at {energy} Ha{bias}.")
    notes += work_notes(spectrum.run, states)
    if any(_star(state, name) for state in states for name in state.simulated):
        notes.append("* The simulator's value, which the device did not measure.")
    notes += [device_note(spectrum.run), *spectrum.run["cautions"]]
    table = _main_table(spectrum, [true_term(state) for state in states], columns, notes)
    return [table, *_force_tables(spectrum)]


def spectrum_tables(spectrum: Spectrum) -> list[Table]:
    """The energies with every error, the assignment, the orbitals, the forces and the circuits."""
    states = spectrum._with_ground
    notes = [_constants_note(spectrum), *spectrum.run["notes"]]
    if any(state.converged and not state.checked for state in states):
        notes.append("An unchecked state was not verified, and may be wrong with no sign of it.")
    if "sampling" not in spectrum.run and any(s.checked and s.variance is None for s in states):
        notes.append("The states were checked classically, by simulating their circuits.")
    notes.append(device_note(spectrum.run))
    terms = [term_symbol(state.multiplicity, state.irrep) for state in states]
    main = _main_table(spectrum, terms, [*_full_columns(spectrum)], notes)
    further = _assignment_table, _orbital_table, _force_tables, _circuit_table
    return [main, *(table for make in further for table in make(spectrum))]


def batch_table(outcomes: Mapping[str, Spectrum | str]) -> Table:
    """The summaries of several molecules as one table, by name. A text says why one has none."""
    rows: list[dict[str, str]] = []
    columns: dict[str, Column] = {}
    names_with: dict[str, list[str]] = defaultdict(list)  # each note is said once
    for name, outcome in outcomes.items():
        if isinstance(outcome, str):
            rows.append({"File": name, "Status": "NO RESULT"})
            names_with[outcome].append(name)
            continue
        own = spectrum_summary(outcome)[0]
        columns |= {column.name: column for column in (*own.keys, *own.columns)}
        for index in range(len(outcome._with_ground)):
            cells = {column.name: column.cells[index] for column in (*own.keys, *own.columns)}
            rows.append({"File": "" if index else name, **cells})
        model = own.title.rpartition(": ")[2]
        for note in f"{model}. {own.subtitle}.", *own.notes:
            names_with[note].append(name)
    solved = [name for name, outcome in outcomes.items() if not isinstance(outcome, str)]
    notes = [
        note if names == [*outcomes] else f"{', '.join(names)}: {note}"
        for note, names in names_with.items()
    ]
    # A row has no room for total energies beside the excitations.
    middle = ["eV", "nm", "f", "Character"] if "eV" in columns else ["Energy (Ha)"]
    columns["File"] = text_column("File", [])
    merged = [
        columns[name]._replace(cells=[row.get(name, "-") for row in rows])
        for name in ("File", "#", "Term", *middle, "Electrons", "Error", "Status")
        if name in columns
    ]
    title = f"{len(solved)} of {counted(len(outcomes), 'file')} solved"
    return Table(title, merged[:3], merged[3:], notes)


def _main_table(
    spectrum: Spectrum, terms: list[str], columns: list[Column], notes: list[str]
) -> Table:
    """A row for each state, after one for a ground state that is none of them."""
    indices = [str(index) for index in range(len(spectrum.states))]
    keys = [Column("#", "", ["-"] * (spectrum.ground_state is not None) + indices)]
    if spectrum.energy_unit == "hartree" or any(s.multiplicity for s in spectrum._with_ground):
        keys.append(text_column("Term", terms))
    if spectrum.stopped:
        notes = [*notes, f"Stopped early, so a lower state may be missing: {spectrum.stopped}"]
    return Table(spectrum._title, keys, columns, notes, report_subtitle(spectrum.run))


def _molecule_columns(states: Sequence[SpectrumState]) -> Iterator[Column]:
    is_sampled = any(state.energy_std > 0 for state in states)
    # A model's total energies are compared with other programs', and a real spectrum's never are.
    if not is_sampled and (states[0].uncorrected_energy is None or len(states) == 1):
        yield number_column("Energy (Ha)", "", [state.energy for state in states], ".6f")
    if len(states) == 1:
        return
    gaps = []
    for index, state in enumerate(states):
        std = state.excitation_energy_std * EV_PER_HARTREE if is_sampled and index else None
        gap = number(state.excitation_energy * EV_PER_HARTREE, ".3f", std)
        gaps.append(gap + _star(state, "energy"))
    yield Column("eV", "", gaps)
    if any(state.excitation_energy_bias is not None for state in states):
        biases = [state.excitation_energy_bias or 0 for state in states]
        yield number_column("Bias", "", biases, ".3f", EV_PER_HARTREE)
    yield number_column("nm", "", [wavelength(s.excitation_energy) for s in states], ".1f")
    cells = [number(s.oscillator_strength, ".4f") + _star(s, "oscillator_strength") for s in states]
    yield Column("f", "", cells)
    if any(state.character for state in states):
        yield text_column("Character", ["ground state", *map(_character, states[1:])])


def _model_columns(spectrum: Spectrum) -> Iterator[Column]:
    states, style = spectrum._with_ground, _energy_format(spectrum)
    yield Column("Energy", "", [number(s.energy, style, s.energy_std or None) for s in states])
    gaps = [number(s.excitation_energy, style, s.excitation_energy_std or None) for s in states]
    yield Column("Excitation", "", gaps)
    biases = [state.excitation_energy_bias for state in states]
    yield number_column("Bias", "", biases, ".1e", is_optional=True)


def _full_columns(spectrum: Spectrum) -> Iterator[Column]:
    states, is_hartree = spectrum._with_ground, spectrum.energy_unit == "hartree"
    is_sampled = any(state.energy_std > 0 for state in states)

    def column(
        name: str, field: str, unit: str, style: str, scale: float = 1, *, always: bool = False
    ) -> Column:
        cells = []
        for state in states:
            value = getattr(state, field)
            std = getattr(state, f"{field}_std", None) if is_sampled else None
            cell = number(value and value * scale, style, std and std * scale)
            cells.append(cell + _star(state, field))
        return Column(name, unit, cells, is_optional=not always, note=_NOTES.get(field, ""))

    # The unit, the format and the scale of each kind of number.
    energy = "(Ha)" * is_hartree, _energy_format(spectrum)
    error = ("(mHa)", ".2f", MILLIHARTREE_PER_HARTREE) if is_hartree else ("", ".1e", 1)
    bias = f"bias {error[0]}".strip(), *error[1:]
    yield column("Energy", "energy", *energy, always=True)
    yield column("Excitation", "excitation_energy", *energy, always=True)
    if is_hartree:
        yield column("Excitation" * is_sampled, "excitation_energy", "(eV)", ".3f", EV_PER_HARTREE)
        gaps = [uncorrected_gap(state, states[0]) for state in states]
        note = "Uncorr. is the excitation energy within the active space alone."
        yield number_column(
            "Uncorr.", "(eV)", gaps, ".3f", EV_PER_HARTREE, is_optional=True, note=note
        )
        yield column("Osc.", "oscillator_strength", "str.", ".4f", always=True)
    yield column("Variance", "variance", "(Ha^2)" * is_hartree, ".1e", always=True)
    yield Column("Converged", "", [verdict(state, "yes", "unchecked", "NO") for state in states])
    yield column("Uncorrected", "uncorrected_energy", *energy)
    yield column("Energy", "energy_bias", *bias)
    yield column("Excitation", "excitation_energy_bias", *bias)
    if any(state.oscillator_strength_bias for state in states):
        yield column("Osc. str.", "oscillator_strength_bias", "bias", ".4f")
    yield column("Circuit", "circuit_error", *error)
    yield column("Method", "method_error", *error)
    if any(state.excitation_method_error is not None for state in states):
        yield column("In the gap", "excitation_method_error", *error)
        yield column("S^2", "s_squared", "", ".3f")
    yield column("Sampled", "sampled_energy", *energy)
    yield column("Control", "control_energy", *energy)
    yield from _electron_column(spectrum)
    if is_sampled and any(
        s.unmitigated_energy not in (None, s.energy, s.uncorrected_energy) for s in states
    ):
        yield column("Unmitigated", "unmitigated_energy", *energy)
    root = "FCI root" if is_hartree else "exact root"
    note = f"Error is the energy minus that of the {root} with the same index."
    if states[0].uncorrected_energy is not None:
        note = "Error is the uncorrected energy minus the nearest FCI root of its spin and irrep."
    yield _error_column(spectrum)._replace(note=note)


def _error_column(spectrum: Spectrum) -> Column:
    errors = [state.error for state in spectrum._with_ground]
    if spectrum.energy_unit != "hartree":
        return number_column("Error", "", errors, ".1e", is_optional=True)
    return number_column(
        "Error", "(mHa)", errors, ".3f", MILLIHARTREE_PER_HARTREE, is_optional=True
    )


def _electron_column(spectrum: Spectrum) -> Iterator[Column]:
    """The states' electrons, unless all have the number that was asked for."""
    has_any_filling = (spectrum.run.get("input") or {}).get("num_particles", 0) is None
    electrons = [state.num_electrons for state in spectrum._with_ground]
    counts = {round(count, 1) for count in electrons if count is not None}
    if len(counts) > 1 or any(count % 1 or has_any_filling for count in counts):
        yield number_column("Electrons", "", electrons, ".2f")


def _star(state: SpectrumState, field: str) -> str:
    """The mark of an energy, or the strength of an allowed transition, that was not measured."""
    is_marked = field in ("energy", "oscillator_strength") and field in state.simulated
    return "*" if is_marked and getattr(state, field) else ""


def _energy_format(spectrum: Spectrum) -> str:
    """A model's very small or large energies get an exponent, so that enough true digits show."""
    states = spectrum._with_ground
    digits = ".5" if any(state.energy_std > 0 for state in states) else ".6"
    largest = max(abs(state.energy) for state in states) or 1
    return digits + ("f" if spectrum.energy_unit == "hartree" or 0.1 <= largest < 1e4 else "e")


def _character(state: SpectrumState) -> str | None:
    """Its label, or else the orbitals of its leading configuration."""
    if state.character is None or not state.character.excitations:
        return None
    leading = state.character.excitations[0]
    moved = f"{','.join(leading.holes)} -> {','.join(leading.particles)}" if leading.holes else None
    return state.character.label or moved


def _constants_note(spectrum: Spectrum) -> str:
    parts = []
    if spectrum.nuclear_repulsion_energy is not None:
        parts.append(f"nuclear repulsion {spectrum.nuclear_repulsion_energy:.6f} Ha")
    if spectrum.core_energy:
        parts.append(f"core energy {spectrum.core_energy:.6f} Ha")
    return f"Energies include {' and '.join(parts)}." if parts else ""


def _state_keys(states: Sequence[SpectrumState]) -> list[Column]:
    keys = [text_column("State", [f"#{index}" for index in range(len(states))])]
    if any(state.multiplicity or state.irrep for state in states):
        keys.append(text_column("Term", map(true_term, states)))
    return keys


def _assignment_table(spectrum: Spectrum) -> Iterator[Table]:
    states, characters = spectrum.states, [state.character for state in spectrum.states]
    if len(spectrum._with_ground) == 1 or not any(characters):
        return
    shares = [each.double_share if each else None for each in characters]
    columns = [
        number_column("nm", "", [wavelength(state.excitation_energy) for state in states], ".1f"),
        number_column("f", "", [s.oscillator_strength for s in states], ".3f", is_optional=True),
        text_column("Character", [c.label if c else None for c in characters], is_optional=True),
        number_column("Doubles", "", shares, ".0%"),
    ]
    notes = []
    if open_shells := [o.name for o in spectrum.orbitals or () if o.reference_occupation == 1]:
        notes.append(f"Singly occupied in the reference: {', '.join(open_shells)}.")
    if not spectrum.ground_state and any(c and c.reference_state is None for c in characters):
        notes.append("The reference is the closed-shell determinant, which is none of the states.")
    if all(share is None for share in shares):
        notes.append("No one configuration describes the reference, so doubles are not counted.")
    listed = [list(map(str, each.excitations if each else ())) for each in characters]
    table = Table("Assignment", _state_keys(states), columns, notes)
    yield table.with_lists("Leading excitations (weight)", listed)


def _orbital_table(spectrum: Spectrum) -> Iterator[Table]:
    """The active orbitals, if they were picked or optimised."""
    orbitals, source = spectrum.orbitals, spectrum.run.get("input") or {}
    is_chosen = any(source.get(key) for key in ("active_space", "active_orbitals", "chosen"))
    if not orbitals or not (is_chosen or "optimization" in spectrum.run):
        return
    columns = [
        text_column("Irrep", [orbital.irrep for orbital in orbitals], is_optional=True),
        number_column("Occupation", "", [orbital.occupation for orbital in orbitals], ".3f"),
        text_column("Kind", [orbital.kind for orbital in orbitals], is_optional=True),
    ]
    notes = [f"Chosen {source.get('chosen', 'by orbital energy, around the gap').rstrip('.')}."]
    if electrons := [orbital.occupation for orbital in orbitals if orbital.occupation is not None]:
        notes.append(f"The active space is ({sum(electrons):.0f}e,{len(orbitals)}o).")
        notes.append("Occupations are averaged over the states.")
    if "optimization" in spectrum.run:
        notes.append("The table shows the orbitals after their optimisation.")
    keys = [Column("Orbital", "", [orbital.name for orbital in orbitals])]
    atoms = [[f"{atom} {share:.0%}" for atom, share in orbital.atoms] for orbital in orbitals]
    yield Table("Active orbitals", keys, columns, notes).with_lists("Main atoms", atoms)


def _force_tables(spectrum: Spectrum) -> Iterator[Table]:
    def table(
        title: str, owner: str, unit: str, arrays: Mapping[str, PerAtom | None]
    ) -> Iterator[Table]:
        rows = []
        for name, array in arrays.items():
            labels = atom_labels(spectrum.run.get("atoms", []) + [""] * len(array or ()))
            rows += [("" if i else name, labels[i], xyz) for i, xyz in enumerate(array or ())]
        if rows:
            names, atoms, vectors = zip(*rows, strict=True)
            keys = text_column(owner, names), text_column("Atom", atoms)
            yield Table(title, keys, axis_columns(vectors, unit))

    gradients = {f"#{index}": state.nuclear_gradient for index, state in enumerate(spectrum.states)}
    yield from table("Nuclear gradients, dE/dR", "State", "Ha/bohr", gradients)
    pairs = {"#{} #{}".format(*each.states): each.derivative for each in spectrum.couplings or ()}
    title = "Nonadiabatic couplings, <i|d j/dR>, each up to a sign"
    yield from table(title, "States", "1/bohr", pairs)


def _circuit_table(spectrum: Spectrum) -> Iterator[Table]:
    states, notes = spectrum.states, []
    if ground := spectrum.run.get("ground_circuit"):
        parameters = counted(ground["num_parameters"], "parameter")
        size = f"{parameters} and {counted(ground['num_two_qubit_gates'], 'two-qubit gate')}"
        notes.append(f"A state with a dash is an operator on the ground circuit, which has {size}.")
    elif all(state.num_parameters is None for state in states):
        return
    if "measurement" in spectrum.run:
        notes.append("These are the trained circuits, before any refitting for the device.")
    columns = [
        number_column("Parameters", "", [state.num_parameters for state in states], ",.0f"),
        number_column("Two-qubit gates", "", [s.num_two_qubit_gates for s in states], ",.0f"),
    ]
    yield Table("Circuits, before routing", _state_keys(states), columns, notes)
