"""Batch the circuits of one call into jobs that stay under the service's limits."""

import hashlib
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Literal

import numpy as np
from qiskit.circuit import QuantumCircuit

from qiskit_excited.core.errors import ProblemTooLargeError
from qiskit_excited.runtime.compilation.chip import Chip
from qiskit_excited.runtime.compilation.compiler import Compiled, broken_qubits
from qiskit_excited.sampling.counts import Tally

# From IBM's guide "Job limits": executions, the control system's instructions for one qubit, gates.
MAX_EXECUTIONS = 10_000_000
MAX_INSTRUCTIONS = 26_800_000
MAX_TWO_QUBIT_GATES = 5_000_000
# The service allows three hours, but a job that fails or overruns its limit loses all its shots.
MAX_SECONDS = 120
# Runtime returns a byte for each reading of a qubit. This keeps the result of a job to 500 MB.
MAX_READINGS = 500_000_000
# A rough allowance for the time that the service takes to load a job.
LOADING_SECONDS = 2.0
# A planned request repeats its settings, so each gets only the four that balance the twirling.
PLANNED_RANDOMIZATIONS = 4


@dataclass(frozen=True, eq=False)
class Setting:
    """One circuit at one point, measured in one basis.

    Attributes:
        compiled: The circuit.
        angles: The free angles of its template.
        basis: The Pauli label to measure, on the wires.
        noise_factor: In a planned request, the factor by which its own gate noise is amplified.
        for_sqd: Whether its bit strings will be repaired, so that it need not be free of errors.
    """

    compiled: Compiled
    angles: np.ndarray
    basis: str
    noise_factor: int = 1
    for_sqd: bool = False

    @property
    def parameter_values(self) -> np.ndarray:
        """The values for the parameters of the compiled circuit."""
        return self.angles[self.compiled.angle_indices]

    def bound(self) -> QuantumCircuit:
        """The compiled circuit at this point."""
        return self.compiled.circuit.assign_parameters(self.parameter_values)


@dataclass(frozen=True)
class Request:
    """Settings that are to be measured with the same shots and the same mitigation.

    Attributes:
        primitive: The sampler's settings run as they are, with no change of basis or twirling.
        settings: The settings.
        shots: The minimum number of shots for each setting and noise factor.
        noise_factors: The factors by which gate noise is amplified.
        twirl: Whether to twirl, and calibrate the twirled readout.
        coefficients: The observables' coefficients, by which a journal recognises its problem.
        is_planned: Whether the caller has shared out the shots, by repeating settings. It then
            brings its own noise factors and calibration.
    """

    primitive: Literal["estimator", "sampler"]
    settings: Sequence[Setting]
    shots: int
    noise_factors: tuple[int, ...] = (1,)
    twirl: bool = False
    coefficients: Sequence[float] = ()
    is_planned: bool = False

    @property
    def calibrates(self) -> bool:
        """Whether each job gets a calibration of the readout."""
        return self.twirl and not self.is_planned

    @property
    def may_train(self) -> bool:
        """Whether it can be a step of an optimisation, which no plan is, and nothing of SQD."""
        return not (self.is_planned or self.settings[0].for_sqd)


@dataclass(frozen=True, eq=False)
class Job:
    """The part of a request that is sent at once.

    Its result is a list of tallies: for each setting one for each noise factor, and last that
    of the readout calibration, if there is one.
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
        """The physical qubits of the widest circuit."""
        return max((setting.compiled.qubits for setting in self.settings), key=len)

    @property
    def chain(self) -> tuple[int, ...]:
        """The start of the run's chain that it uses. Each circuit not on a ladder has a prefix."""
        chains = (s.compiled.qubits for s in self.settings if not s.compiled.is_on_ladder)
        return max(chains, key=len, default=())

    @property
    def circuits(self) -> int:
        """The number of circuits before twirling, which is also the number of tallies."""
        return len(self.indices) * len(self.request.noise_factors) + self.request.calibrates

    @property
    def shots_per_circuit(self) -> int:
        """The shots of each circuit, over all of its randomisations."""
        return self.randomizations * self.shots_per_randomization

    @property
    def shots(self) -> int:
        """The shots of the whole job."""
        return self.circuits * self.shots_per_circuit

    def seconds_on(self, chip: Chip) -> float:
        """An estimate of its device time."""
        busy = sum(setting.compiled.seconds * setting.noise_factor for setting in self.settings)
        busy *= sum(self.request.noise_factors)
        return LOADING_SECONDS + self.shots_per_circuit * busy + self.shots * chip.repetition_delay

    def check_runs_on(self, chip: Chip) -> None:
        """Raise a `DeviceError` if a qubit or coupling has broken since the job was compiled."""
        for compiled in dict.fromkeys(setting.compiled for setting in self.settings):
            if not (set(compiled.qubits) <= set(chip.qubits) and compiled.links <= chip.couplings):
                raise broken_qubits(chip, compiled.qubits if compiled.is_on_ladder else self.chain)

    @cached_property
    def fingerprint(self) -> tuple[str, np.ndarray]:
        """A hash of the job's gates, bases and shots, and an array of its angles and coefficients.

        The numbers stay out of the hash because they can differ by rounding between two runs.
        """
        request = self.request
        circuits = {s.compiled.template: s.compiled for s in self.settings}
        order = {template: index for index, template in enumerate(circuits)}
        shapes = [
            [compiled.final_wires, [(step.name, step.qubits) for step in template.steps]]
            for template, compiled in circuits.items()
        ]
        uses = [(order[setting.compiled.template], setting.basis) for setting in self.settings]
        sizes = [request.noise_factors, self.randomizations, self.shots_per_randomization]
        if request.is_planned:
            sizes.append(tuple(setting.noise_factor for setting in self.settings))
        text = json.dumps([request.primitive, request.twirl, sizes, shapes, uses])
        fixed = [a for s in circuits for step in s.steps for a in step.angles if a is not None]
        coefficients = request.coefficients if self.indices.start == 0 else ()
        numbers = np.concatenate([fixed, coefficients, *(s.angles for s in self.settings)])
        return hashlib.sha256(text.encode()).hexdigest(), numbers


@dataclass(frozen=True)
class Measurement:
    """The shots of one setting: a tally for each noise factor, and its readout calibration."""

    noise_factors: tuple[int, ...]
    tallies: list[Tally]
    calibration: Tally | None


def split_into_jobs(requests: Sequence[Request], chip: Chip) -> list[Job]:
    """The jobs of one call. Requests that ask for the same shots share theirs.

    The requests must be for one primitive, and all twirled or all not. A job has one set of noise
    factors, so if one of its requests is folded, all are.
    """
    groups: dict[int, list[Request]] = {}
    for request in requests:
        groups.setdefault(request.shots, []).append(request)
    jobs = []
    for group in groups.values():
        merged = replace(
            group[0],
            settings=[setting for request in group for setting in request.settings],
            noise_factors=max((request.noise_factors for request in group), key=len),
            coefficients=[value for request in group for value in request.coefficients],
        )
        jobs += _equal_jobs(merged, chip) if merged.settings else []
    return jobs


def _equal_jobs(
    request: Request, chip: Chip, min_shots: int = 16, settings_per_calibration: int = 5
) -> list[Job]:
    """Split a request into as few equal jobs as the limits allow.

    Args:
        request: What is to be measured.
        chip: Where.
        min_shots: Of a randomisation. Loading a circuit costs as much as many shots of it.
        settings_per_calibration: About how many share the calibration that a short job pays for.
    """
    size, factors = len(request.settings), len(request.noise_factors)
    circuits = {(s.compiled, s.noise_factor * max(request.noise_factors)) for s in request.settings}
    slowest = max(compiled.seconds * factor for compiled, factor in circuits)
    by_duration = int(MAX_SECONDS / (slowest + chip.repetition_delay))
    by_size = min(MAX_EXECUTIONS, MAX_READINGS // max(len(s.basis) for s in request.settings))
    limit = by_size if chip.is_simulator else min(by_size, by_duration)
    randomizations = 1
    if request.is_planned:
        randomizations = PLANNED_RANDOMIZATIONS
    elif request.twirl:
        randomizations = min(chip.randomizations, max(1, request.shots // min_shots))
    by_gates = min(_max_settings(*circuit, randomizations * factors) for circuit in circuits)
    # When the shots of the fewest settings that a job may hold exceed the limit, jobs repeat them.
    fewest = min(size, settings_per_calibration) if request.calibrates and limit < by_size else 1
    max_shots = max(limit // ((fewest * factors + request.calibrates) * randomizations), 1)
    repeats = math.ceil(request.shots / (max_shots * randomizations))
    shots = math.ceil(request.shots / (repeats * randomizations))
    per_job = min((limit // (shots * randomizations) - request.calibrates) // factors, by_gates)
    count = math.ceil(size / max(per_job, 1))
    if request.is_planned and chip.is_remote:
        # Each job gets its share of every noise factor and of the calibration, so they drift alike.
        parts = [range(part, size, count) for part in range(count)]
    else:
        parts = [range(size * part // count, size * (part + 1) // count) for part in range(count)]
    return [Job(request, part, randomizations, shots) for part in parts for _ in range(repeats)]


def _max_settings(compiled: Compiled, noise_factor: int, copies: int) -> int:
    """How many settings of a circuit fit in one job, if each is loaded ``copies`` times.

    Every randomisation counts as a circuit of its own, which is the strictest reading.

    Raises:
        ProblemTooLargeError: Not even one does.
    """
    # IBM counts 2 instructions for sx and x, 1 for rz and a delay, 5 for a two-qubit gate, 10 for a
    # measurement and 50 to initialise. Twirling adds 7 to a layer, and dynamical decoupling 7 more.
    per_layer, start_and_end = 5 + 7 + 7, 50 + 10 + 7 + 7
    singles, pairs = compiled.busiest_counts
    instructions = start_and_end + 2 * singles + per_layer * compiled.two_qubit_depth * noise_factor
    # The readout calibration is no larger than one more setting without gates.
    room = MAX_INSTRUCTIONS - copies * start_and_end
    count = min(room // instructions, MAX_TWO_QUBIT_GATES // max(pairs * noise_factor, 1)) // copies
    if count < 1:
        raise ProblemTooLargeError(
            f"A circuit of {pairs:,} two-qubit gates exceeds IBM's limit on the gates of a job."
        )
    return count


def gather(requests: Sequence[Request], results: dict[Job, list[Tally]]) -> list[list[Measurement]]:
    """Undo `split_into_jobs`, given the jobs' tallies in the order in which it made them."""
    repeats: dict[tuple[int, range], list[Job]] = {}
    for job in results:
        repeats.setdefault((job.request.shots, job.indices), []).append(job)
    by_shots: dict[int, dict[int, Measurement]] = {request.shots: {} for request in requests}
    for (shots, indices), jobs in repeats.items():
        tallies = [Tally.joined(same) for same in zip(*(results[job] for job in jobs), strict=True)]
        factors = jobs[0].request.noise_factors
        calibration = tallies[-1] if jobs[0].request.calibrates else None
        for count, index in enumerate(indices):
            own = tallies[count * len(factors) : (count + 1) * len(factors)]
            by_shots[shots][index] = Measurement(factors, own, calibration)
    queues = {shots: map(found.__getitem__, sorted(found)) for shots, found in by_shots.items()}
    return [list(islice(queues[request.shots], len(request.settings))) for request in requests]
