"""Take the LUCJ circuits of a job one by one, and count their shots."""

from dataclasses import replace

import numpy as np

from qiskit_excited.core.bits import gather_bits
from qiskit_excited.runtime.compilation.compiler import Compiled
from qiskit_excited.runtime.jobs.batching import Job
from qiskit_excited.runtime.jobs.tallies import Tally


def in_parts(job: Job) -> list[Job]:
    """A job for each circuit if one is an LUCJ circuit, since that has its own qubits and model."""
    if all(setting.compiled.lucj is None for setting in job.settings):
        return [job]
    return [replace(job, indices=range(index, index + 1)) for index in job.indices]


def lucj_tally(compiled: Compiled, shots: np.ndarray) -> Tally:
    """Count shots in which bit i is the abstract circuit's qubit i."""
    on_wires = gather_bits(shots, np.argsort(compiled.final_wires).tolist())
    outcomes, counts = np.unique(on_wires, return_counts=True)
    return Tally(outcomes, counts[None])
