"""Submit a job to Runtime's own Estimator or Sampler, and count the bits that come back.

Runtime folds the gates, twirls them and adds the TREX calibration. We take its bits rather than its
expectation values, because those lack the unmitigated value, the covariance of the terms of one
basis, and the noise of the calibration.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit.circuit import ClassicalRegister, QuantumCircuit
from qiskit.providers import BackendV2
from qiskit_ibm_runtime import Estimator, Sampler, Session
from qiskit_ibm_runtime.decoders.executor.decoder import ExecutorResultDecoder

from qiskit_excited.runtime.jobs.batching import Job, Setting
from qiskit_excited.runtime.jobs.tallies import Tally

# The register that Runtime's Estimator measures into, and where it reports its twirling flips.
_ESTIMATOR_REGISTER = "_meas"
_FLIPS = f"measurement_flips.{_ESTIMATOR_REGISTER}"
_SAMPLER_REGISTER = "wires"


def submit(job: Job, mode: BackendV2 | Session, tag: str, chip_size: int | None) -> Any:
    """Send a job, and return Runtime's handle of it.

    Args:
        job: What to run.
        mode: The session or batch to run in, or the backend for job mode.
        tag: A label by which the service can find the job again.
        chip_size: The number of qubits of the real chip; None for a simulator of the wires alone.
    """
    groups = [[job.settings[index] for index in group] for group in _pub_groups(job)]
    options: dict[str, Any] = {"environment": {"job_tags": [tag]}}
    if job.request.primitive == "sampler":
        pubs = [_sampler_pub(settings, chip_size) for settings in groups]
        return Sampler(mode, options).run(pubs, shots=job.shots_per_circuit)
    pubs = [_estimator_pub(settings, chip_size) for settings in groups]
    return Estimator(mode, options | _mitigation_options(job)).run(pubs)


def fetch_bits(handle: Any) -> Any:
    """Wait for a job, and return its result before Runtime reduces it to expectation values."""
    return handle.result(decoder=ExecutorResultDecoder)


def count_bits(job: Job, result: Any, chip_size: int | None) -> list[Tally]:
    """Turn the result of :func:`fetch_bits` into tallies, in the order that :class:`Job` states."""
    groups = _pub_groups(job)
    factors = len(job.request.noise_factors)
    expected = len(groups) * factors + job.request.twirl
    if len(result) != expected:
        raise ValueError(f"the result holds {len(result)} circuits instead of {expected}")
    items = iter(result)
    tallies: dict[tuple[int, int], Tally] = {}
    for group in groups:
        qubits = job.settings[group[0]].compiled.qubits
        shape = (job.randomizations, len(group), job.shots_per_randomization, len(qubits))
        for factor in range(factors):
            item = next(items)
            if job.request.primitive == "sampler":
                bits = item[_SAMPLER_REGISTER].reshape(shape)
            else:
                bits = _untwirled(item, _positions(qubits, chip_size)).reshape(shape)
            for column, index in enumerate(group):
                tallies[index, factor] = Tally.of_bits(bits[:, column])
    ordered = [tallies[key] for key in sorted(tallies)]
    if job.request.twirl:
        ordered.append(Tally.of_bits(_untwirled(next(items), _positions(job.qubits, chip_size))))
    return ordered


def _pub_groups(job: Job) -> list[list[int]]:
    """The settings that share a PUB: Runtime prepares each PUB separately, which is slow."""
    groups: dict[object, list[int]] = {}
    for index, setting in enumerate(job.settings):
        # Runtime's Sampler runs a circuit without parameters once, whatever the PUB's shape.
        alone = job.request.primitive == "sampler" and not setting.compiled.angle_indices
        groups.setdefault(index if alone else setting.compiled.template, []).append(index)
    return list(groups.values())


def _mitigation_options(job: Job) -> dict[str, Any]:
    options: dict[str, Any] = {"resilience_level": 0, "default_shots": job.shots_per_circuit}
    if job.request.twirl:
        options["resilience_level"] = 1
        options["twirling"] = {
            "num_randomizations": job.randomizations,
            "shots_per_randomization": job.shots_per_randomization,
            # Twirling idle qubits as well would add gates to them at every fold.
            "strategy": "active",
            "group": "balanced_pauli",
        }
    if len(job.request.noise_factors) > 1:
        zne = {"noise_factors": job.request.noise_factors, "extrapolator": "linear"}
        options["resilience_level"] = 2
        options["resilience"] = {"zne": zne}
    return options


def _positions(qubits: tuple[int, ...], chip_size: int | None) -> Sequence[int]:
    return range(len(qubits)) if chip_size is None else qubits


def _laid_out(setting: Setting, chip_size: int | None) -> tuple[QuantumCircuit, Sequence[int]]:
    positions = _positions(setting.compiled.qubits, chip_size)
    circuit = QuantumCircuit(chip_size or len(positions))
    circuit.compose(setting.compiled.circuit, positions, inplace=True)
    return circuit, positions


def _estimator_pub(settings: list[Setting], chip_size: int | None) -> tuple[Any, ...]:
    circuit, positions = _laid_out(settings[0], chip_size)
    labels = []
    for setting in settings:
        letters = dict(zip(positions, reversed(setting.basis), strict=True))
        labels.append("".join(letters.get(q, "I") for q in reversed(range(circuit.num_qubits))))
    # With one Pauli string for each point, Runtime measures exactly these bases, in this order.
    return circuit, labels, np.array([setting.parameter_values for setting in settings])


def _sampler_pub(settings: list[Setting], chip_size: int | None) -> tuple[Any, ...]:
    circuit, positions = _laid_out(settings[0], chip_size)
    register = ClassicalRegister(len(positions), _SAMPLER_REGISTER)
    circuit.add_register(register)
    circuit.measure(positions, register)
    return circuit, np.array([setting.parameter_values for setting in settings])


def _untwirled(item: Any, positions: Sequence[int]) -> np.ndarray:
    """The bits of these qubits, with the flips of the measurement twirling undone."""
    bits = item[_ESTIMATOR_REGISTER][..., positions]
    return bits ^ item[_FLIPS][..., positions] if _FLIPS in item else bits
