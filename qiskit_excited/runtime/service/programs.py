"""Turn a job into a program for Runtime's Executor, and count the bits that come back.

Runtime's Estimator would give expectation values alone. Those lack the unmitigated value, the
covariance of the terms of one basis, and the noise of the calibration.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit_ibm_runtime import QuantumProgram
from samplomatic.samplex import Samplex

from qiskit_excited.runtime.jobs.batching import Job, Setting
from qiskit_excited.runtime.jobs.tallies import Tally
from qiskit_excited.runtime.service import templates
from qiskit_excited.runtime.service.templates import REGISTER, Destination, Twirls

# The number by which samplomatic knows each Pauli letter.
_PAULI_CODES = {"I": 0, "Z": 1, "X": 2, "Y": 3}


def submit(job: Job, destination: Destination, run: Callable[[QuantumProgram], Any]) -> Any:
    """Build a job's program, hand it to ``run``, and return the handle that this gives."""
    program, request = QuantumProgram(job.shots_per_randomization), job.request
    twirls = Twirls(request.twirls_gates, request.twirl)
    for group in _groups(job):
        settings = [job.settings[index] for index in group]
        compiled = settings[0].compiled
        if request.primitive == "sampler":
            values = np.array([setting.parameter_values for setting in settings])
            circuit = templates.sampled_circuit(compiled, destination)
            program.append_circuit_item(circuit, values if values.size else None)
            continue
        for factor in request.noise_factors:
            factor *= settings[0].noise_factor
            twirled = templates.twirled_circuit(compiled, factor, twirls, destination)
            _append_twirled(program, *twirled, settings, job.randomizations)
    if request.calibrates:
        circuit, samplex = templates.calibration_circuit(job.qubits, destination)
        basis = {_basis_input(samplex): _codes("Z" * len(job.qubits))}
        program.append_samplex_item(circuit, samplex, basis, shape=(job.randomizations,))
    return run(program)


def count_bits(job: Job, result: Any) -> list[Tally]:
    """Turn a job's result into tallies, in the order that :class:`Job` states."""
    groups = _groups(job)
    factors = len(job.request.noise_factors)
    expected = len(groups) * factors + job.request.calibrates
    if len(result) != expected:
        raise ValueError(f"the result holds {len(result)} circuits instead of {expected}")
    items = iter(result)
    tallies: dict[tuple[int, int], Tally] = {}
    for group in groups:
        width = job.settings[group[0]].compiled.template.num_qubits
        shape = (job.randomizations, len(group), job.shots_per_randomization, width)
        for factor in range(factors):
            bits = _untwirled(next(items)).reshape(shape)
            for column, index in enumerate(group):
                tallies[index, factor] = Tally.of_bits(bits[:, column])
    ordered = [tallies[key] for key in sorted(tallies)]
    if job.request.calibrates:
        ordered.append(Tally.of_bits(_untwirled(next(items))))
    return ordered


def _groups(job: Job) -> list[list[int]]:
    """The settings that share a circuit, which the service then prepares only once."""
    groups: dict[object, list[int]] = {}
    for index, setting in enumerate(job.settings):
        # A sampled circuit without parameters has no axis for its points.
        alone = job.request.primitive == "sampler" and not setting.compiled.angle_indices
        key = index if alone else (setting.compiled.template, setting.noise_factor)
        groups.setdefault(key, []).append(index)
    return list(groups.values())


def _append_twirled(
    program: QuantumProgram,
    circuit: QuantumCircuit,
    samplex: Samplex,
    settings: Sequence[Setting],
    randomizations: int,
) -> None:
    arguments = {_basis_input(samplex): np.array([_codes(setting.basis) for setting in settings])}
    if settings[0].compiled.angle_indices:
        arguments["parameter_values"] = np.array([each.parameter_values for each in settings])
    program.append_samplex_item(circuit, samplex, arguments, shape=(randomizations, len(settings)))


def _basis_input(samplex: Samplex) -> str:
    (basis,) = samplex.inputs().get_specs("basis_changes")
    return str(basis.name)


def _codes(basis: str) -> np.ndarray:
    return np.array([_PAULI_CODES[letter] for letter in reversed(basis)], dtype=np.uint8)


def _untwirled(item: Any) -> np.ndarray:
    """The bits of the wires, with the flips of the measurement twirling undone."""
    flips = f"measurement_flips.{REGISTER}"
    return item[REGISTER] ^ item[flips] if flips in item else item[REGISTER]
