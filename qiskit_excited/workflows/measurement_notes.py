"""What a spectrum says of a dry run, a planned measurement or a replay."""

import json
from dataclasses import replace
from typing import Any

from qiskit_excited.core.units import counted
from qiskit_excited.solvers.result import ExcitedStatesResult, findings_behind
from qiskit_excited.workflows.reports.files import json_text
from qiskit_excited.workflows.request import Request
from qiskit_excited.workflows.spectrum import Spectrum, spectrum_document


def journaled(spectrum: Spectrum, request: Request) -> Spectrum:
    """Hand a device the spectrum for its journal, and say in it if its jobs were replayed."""
    primitive = request.sampler if request.only_samples else request.estimator
    if (end_solve := getattr(primitive, "end_solve", None)) is None:
        return spectrum
    document = None if spectrum.stopped else json.loads(json_text(spectrum_document(spectrum)))
    if (replay := end_solve(document)) is None:
        return spectrum
    note = (
        f"This is a replay: {replay['jobs_replayed']:,} of its {counted(replay['jobs'], 'job')} "
        f"came from the journal, run {replay['date']}."
    )
    noted = {key: [*spectrum.run.get(key, []), note] for key in ("notes", "cautions")}
    return replace(spectrum, run={**spectrum.run, "replay": replay, **noted})


def with_measurement(
    run: dict[str, Any], request: Request, result: ExcitedStatesResult
) -> dict[str, Any]:
    """A spectrum's ``run``, with the record and notes of either."""
    primitive: Any = request.sampler if request.only_samples else request.estimator
    if is_dry_run := getattr(primitive, "is_dry_run", False):
        note = (
            f"This was a dry run for {primitive.backend_name}. Nothing was sent, and the energies "
            "come from a simulation with shot noise only."
        )
        run = run | {"dry_run": True, "notes": [*run.get("notes", []), note]}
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
        if not is_dry_run:
            notes.append(f"{what} were measured on {name}.")
        took = "The real run would take about" if is_dry_run else "That took"
        notes.append(
            f"{took} {record['shots']:,} shots of "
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
