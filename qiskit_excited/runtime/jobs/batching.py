"""Pack the circuits of one call into jobs that stay under the service's limits."""

import hashlib
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from qiskit_excited.runtime.compilation.chip import Chip
from qiskit_excited.runtime.compilation.compiler import Compiled
from qiskit_excited.runtime.jobs.tallies import Tally

# IBM refuses a job of more executions than this.
MAX_EXECUTIONS = 10_000_000
# Runtime's Estimator reads every qubit of the chip, and returns a byte for each reading.
MAX_READINGS = 500_000_000
# Loading a circuit costs as much as many shots of it, so a few shots are not spread thin.
_LEAST_SHOTS_PER_RANDOMIZATION = 16


@dataclass(frozen=True, eq=False)
class Setting:
    """One circuit at one point, measured in one basis.

    Attributes:
        compiled: The circuit.
        angles: The free angles of its skeleton.
        basis: The Pauli label to measure, on the wires.
    """

    compiled: Compiled
    angles: np.ndarray
    basis: str

    @property
    def parameter_values(self) -> np.ndarray:
        """The values for the parameters of the compiled circuit."""
        return self.angles[self.compiled.angle_indices]


@dataclass(frozen=True)
class Request:
    """Settings that are to be measured alike.

    Attributes:
        primitive: Which of Runtime's primitives runs them.
        settings: The settings.
        shots: The least number of shots for each setting and noise factor.
        noise_factors: The factors by which gate noise is amplified.
        twirl: Whether to twirl, and calibrate the twirled readout.
        coefficients: Those of the observables. They only tell one problem's journal from another's.
    """

    primitive: Literal["estimator", "sampler"]
    settings: Sequence[Setting]
    shots: int
    noise_factors: tuple[int, ...] = (1,)
    twirl: bool = False
    coefficients: Sequence[float] = ()


@dataclass(frozen=True, eq=False)
class Job:
    """The part of a request that is sent at once.

    Its result is a list of tallies: for each setting one for each noise factor, and last, if it is
    twirled, that of the readout calibration.
    """

    request: Request
    indices: range
    randomizations: int
    shots_per_randomization: int

    @cached_property
    def settings(self) -> list[Setting]:
        """The settings that this job measures."""
        return [self.request.settings[index] for index in self.indices]

    @property
    def qubits(self) -> tuple[int, ...]:
        """The physical qubits of the widest circuit, with which those of the others begin."""
        return max((setting.compiled.qubits for setting in self.settings), key=len)

    @property
    def circuits(self) -> int:
        """The number of circuits before twirling, which is also the number of tallies."""
        return len(self.indices) * len(self.request.noise_factors) + self.request.twirl

    @property
    def shots_per_circuit(self) -> int:
        """The shots of each circuit, over all of its randomisations."""
        return self.randomizations * self.shots_per_randomization

    @property
    def shots(self) -> int:
        """The shots of the whole job."""
        return self.circuits * self.shots_per_circuit

    @cached_property
    def fingerprint(self) -> tuple[str, np.ndarray]:
        """A hash of all that is discrete in the job, and its real numbers.

        The numbers stay out of the hash because they repeat only to rounding between two runs.
        """
        request = self.request
        circuits = {s.compiled.skeleton: s.compiled for s in self.settings}
        order = {skeleton: index for index, skeleton in enumerate(circuits)}
        shapes = [
            [compiled.final_wires, [(step.name, step.qubits) for step in skeleton.steps]]
            for skeleton, compiled in circuits.items()
        ]
        uses = [(order[setting.compiled.skeleton], setting.basis) for setting in self.settings]
        sizes = [request.noise_factors, self.randomizations, self.shots_per_randomization]
        text = json.dumps([request.primitive, request.twirl, sizes, shapes, uses])
        fixed = [a for s in circuits for step in s.steps for a in step.angles if a is not None]
        coefficients = request.coefficients if self.indices.start == 0 else ()
        numbers = np.concatenate([fixed, coefficients, *(s.angles for s in self.settings)])
        return hashlib.sha256(text.encode()).hexdigest(), numbers


@dataclass(frozen=True)
class Measurement:
    """The shots of one setting: a tally for each noise factor, and its readout calibration."""

    tallies: list[Tally]
    calibration: Tally | None


def split_into_jobs(request: Request, chip: Chip) -> list[Job]:
    """Cover a request with as few jobs as the limits allow."""
    qubits_read = max((len(setting.basis) for setting in request.settings), default=1)
    if chip.is_remote and request.primitive == "estimator":
        qubits_read = chip.target.num_qubits
    limit = min(MAX_EXECUTIONS, MAX_READINGS // qubits_read)
    factors = len(request.noise_factors)
    affordable = max(1, request.shots // _LEAST_SHOTS_PER_RANDOMIZATION)
    randomizations = min(chip.randomizations, affordable) if request.twirl else 1
    # When even one setting is too much for a job, several jobs repeat it.
    most_shots = limit // ((factors + request.twirl) * randomizations)
    repeats = math.ceil(request.shots / (most_shots * randomizations))
    shots = math.ceil(request.shots / (repeats * randomizations))
    per_job = (limit // (shots * randomizations) - request.twirl) // factors
    everything = range(len(request.settings))
    return [
        Job(request, everything[start : start + per_job], randomizations, shots)
        for start in everything[::per_job]
        for _ in range(repeats)
    ]


def gather(request: Request, results: dict[Job, list[Tally]]) -> list[Measurement]:
    """Undo :func:`split_into_jobs`: return the measurement of each setting of the request."""
    repeats: dict[range, list[list[Tally]]] = {}
    for job, tallies in results.items():
        if job.request is request:
            repeats.setdefault(job.indices, []).append(tallies)
    factors = len(request.noise_factors)
    measurements = []
    for indices, parts in repeats.items():
        tallies = [Tally.joined(same) for same in zip(*parts, strict=True)]
        calibration = tallies[-1] if request.twirl else None
        for start in range(0, len(indices) * factors, factors):
            measurements.append(Measurement(tallies[start : start + factors], calibration))
    return measurements
