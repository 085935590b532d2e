"""What a spectrum says of a planned measurement: which numbers are the device's."""

from typing import Any

from qiskit_excited.core.units import counted
from qiskit_excited.solvers.result import ExcitedStatesResult, findings_behind
from qiskit_excited.workflows.request import Request


def with_measurement(
    run: dict[str, Any], request: Request, result: ExcitedStatesResult
) -> dict[str, Any]:
    """A spectrum's ``run``, with the measurement's record and notes if there was one."""
    record = findings_behind(result).measurement
    if record is None:
        return run
    name, circuits = record["backend"], [each for each in record["circuits"] if each["qubits"]]
    notes = []
    if circuits:
        qubits, gates = (
            max(each[key] for each in circuits) for key in ("qubits", "two_qubit_gates")
        )
        size = f"{counted(qubits, 'qubit')} and {counted(gates, 'two-qubit gate')}"
        what = "The uncorrected energies" if "correction" in run else "The energies"
        notes.append(f"{what} were measured on {name}.")
        notes.append(
            f"That took {record['shots']:,} shots of "
            f"{counted(len(circuits), 'circuit')} of {'at most ' * (len(circuits) > 1)}{size}."
        )
    if record["zne_left_out"]:
        notes.append(
            "ZNE was left out: within this budget, its shot noise would have cost the excitation "
            "energies more than it removes. The total energies keep a larger bias."
        )
    if len(circuits) < len(record["circuits"]):
        notes.append("A state whose energy needs no shots, such as one determinant, is not run.")
    if request.train == "simulator":
        notes.append(
            "The states were found on this computer's simulator, which also gave their labels, "
            "dipoles, variances and checks."
        )
    return run | {"measurement": record, "notes": [*run.get("notes", []), *notes]}
