"""What a spectrum says of a dry run, a planned measurement or a replay."""

import json
from dataclasses import replace
from typing import Any

from qiskit_excited.core.units import counted
from qiskit_excited.reports.files import json_text
from qiskit_excited.results.spectrum import Spectrum, spectrum_document
from qiskit_excited.results.spectrum_state import SpectrumState
from qiskit_excited.solvers.result import ExcitedStatesResult, findings_behind
from qiskit_excited.workflows.request import Outcome, Request

_NEVER_MEASURED = ("s_squared", "variance", "dipole", "num_electrons", "character")
_TRANSITION = ("transition_dipole", "oscillator_strength")


def with_simulated_marked(outcome: Outcome, request: Request) -> Outcome:
    """Have each state name those of its values that the device did not measure."""
    if not (request.is_planned and request.train == "simulator"):
        return outcome

    def marked(state: SpectrumState) -> SpectrumState:
        is_exact = request.primitives.is_sampled and not state.energy_std
        names = ["energy"] * is_exact + [*_NEVER_MEASURED]
        if state.transition_dipole_std is None:
            names += _TRANSITION
            state = replace(state, oscillator_strength_std=None)
        return replace(state, simulated=tuple(n for n in names if getattr(state, n) is not None))

    ground = outcome.ground_state and marked(outcome.ground_state)
    return outcome._replace(states=tuple(map(marked, outcome.states)), ground_state=ground)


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
    if refitted := sum(each["refitted"] for each in circuits):
        some = "" if refitted == len(circuits) else f"{refitted} of "
        notes.append(
            f"Shallow circuits were fitted to {some}the trained states; refit=False (--no-refit) "
            "sends the trained ones."
        )
    elif circuits:
        notes.append("The trained circuits were sent as they are.")
    if request.chooses_method and record["equations"]:
        notes.append(
            f"{request.method} found the states. Their energies are the roots of qEOM's equations, "
            "whose matrices were measured on the ground state."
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
            "own dipoles, variances and checks, and any value marked *."
        )
    return run | {"measurement": record, "notes": [*run.get("notes", []), *notes]}
