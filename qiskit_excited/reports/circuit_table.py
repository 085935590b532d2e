"""The table of what each state's circuit costs."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from qiskit_excited.core.units import counted
from qiskit_excited.reports.notation import true_term
from qiskit_excited.reports.table import Column, Table, number
from qiskit_excited.results.spectrum_state import SpectrumState


def circuit_tables(states: Sequence[SpectrumState], run: Mapping[str, Any]) -> Iterator[Table]:
    """Each state's parameters and two-qubit gates; nothing if the method has no such circuit."""
    notes = _ground_circuit_notes(run.get("ground_circuit"))
    if not notes and all(state.num_parameters is None for state in states):
        return
    if "measurement" in run:
        notes.append("These are the trained circuits, before any refitting for the device.")
    keys = [Column("State", "", [f"#{index}" for index in range(len(states))], is_text=True)]
    if any(state.multiplicity or state.irrep for state in states):
        keys.append(Column("Term", "", [true_term(state) for state in states], is_text=True))
    columns = [
        Column("Parameters", "", [number(state.num_parameters, ",.0f") for state in states]),
        Column("Two-qubit gates", "", [number(s.num_two_qubit_gates, ",.0f") for s in states]),
    ]
    yield Table("Circuits, before routing", keys, columns, notes)


def _ground_circuit_notes(record: object) -> list[str]:
    match record:
        case {"num_parameters": int(parameters), "num_two_qubit_gates": int(gates)}:
            size = f"{counted(parameters, 'parameter')} and {counted(gates, 'two-qubit gate')}"
            return [f"A state with a dash is an operator on the ground circuit, which has {size}."]
    return []
