"""Simulate a job on a noiseless device, for a dry run."""

import numpy as np
from qiskit.quantum_info import Statevector

from qiskit_excited.core.errors import ProblemTooLargeError
from qiskit_excited.runtime.fake.lucj_jobs import in_parts, lucj_tally
from qiskit_excited.runtime.jobs.batching import Job
from qiskit_excited.runtime.jobs.executor import Executor, Ticket
from qiskit_excited.runtime.jobs.tallies import Tally
from qiskit_excited.sampling.shots import noiseless_shots

# A state vector of this many qubits takes 270 MB, and a change of basis copies it.
_MAX_QUBITS = 24
# A dry run is for counting, so it spends at most about a second on the exact state of a circuit.
_MAX_LUCJ_WORK = 10**9
# The rows are the bras of the +1 and -1 eigenstates.
_TO_Z_BASIS = {
    "X": np.array([[1, 1], [1, -1]]) / np.sqrt(2),
    "Y": np.array([[1, -1j], [1, 1j]]) / np.sqrt(2),
}


class DryRunExecutor(Executor):
    """Sends nothing, and answers from the exact states."""

    def collect(self, ticket: Ticket) -> list[Tally]:
        """Simulate the job with shot noise only."""
        return [t for part in in_parts(ticket.job) for t in _noiseless_tallies(part, ticket.rng)]


def _noiseless_tallies(job: Job, rng: np.random.Generator) -> list[Tally]:
    """Draw the job's shots from the exact states, so that only shot noise is left."""
    compiled = job.settings[0].compiled
    if compiled.lucj is not None:
        shots = noiseless_shots(compiled.lucj, job.shots, rng, max_work=_MAX_LUCJ_WORK, warn=False)
        return [lucj_tally(compiled, shots)]
    if len(job.qubits) > _MAX_QUBITS:
        raise ProblemTooLargeError(
            f"A dry run simulates at most {_MAX_QUBITS} qubits, not {len(job.qubits)}."
        )
    tallies = []
    # The errors of a planned request come from the scatter of its randomisations.
    rows = job.randomizations if job.request.is_planned else 1
    prepared, state = None, np.empty(0)
    for setting in job.settings:
        # The bases of one point follow each other, and share its state.
        if prepared != (point := (setting.compiled, setting.angles.tobytes())):
            bound = setting.compiled.circuit.assign_parameters(setting.parameter_values)
            prepared, state = point, Statevector(bound).data
        rotated = state
        for wire, letter in enumerate(reversed(setting.basis)):
            if letter in _TO_Z_BASIS:
                rotated = _TO_Z_BASIS[letter] @ rotated.reshape(-1, 2, 2**wire)
        probabilities = np.abs(rotated.ravel()) ** 2
        probabilities /= probabilities.sum()
        for _ in job.request.noise_factors:
            histograms = rng.multinomial(job.shots_per_circuit // rows, probabilities, rows)
            tallies.append(Tally.of_histograms(histograms))
    if job.request.calibrates:
        tallies.append(Tally.of_histograms(np.array([[job.shots_per_circuit]])))
    return tallies
