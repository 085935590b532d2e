"""Run the programs that Runtime's primitives build on a small local simulator.

This takes the place of Runtime's local mode, which simulates the whole chip, passes every shot
through a Python string, and starts every circuit of a job from the same seed, so that noise factors
share their shot noise. Here the shots are drawn, by one generator, from each twirled circuit's
exact distribution. Circuits too wide for that run shot by shot on Aer.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Session
from qiskit_ibm_runtime.fake_provider.local_service import QiskitRuntimeLocalService
from qiskit_ibm_runtime.results import QuantumProgramItemResult, QuantumProgramResult

from qiskit_excited.runtime.fake.channels import distributions
from qiskit_excited.runtime.fake.noise import WireNoise

# A noisy state of this many qubits takes 540 MB.
_MAX_EXACT_QUBITS = 13
# An exact distribution costs about as much as one of Aer's trajectories for every 16 outcomes.
_OUTCOMES_PER_TRAJECTORY = 16
# The last bits of a probability vary with the number of threads, and could change a seeded draw.
_PROBABILITY_DECIMALS = 12
# Aer seeds shot k with seed + k, so the seeds of two circuits are drawn from a very wide range.
_SEED_RANGE = 2**62


class LocalSession(Session):
    """An execution mode whose jobs run under ``noise``, with random numbers from ``rng``."""

    def __init__(self, noise: WireNoise, rng: np.random.Generator) -> None:
        super().__init__(AerSimulator())
        self._service = _LocalService(noise, rng)


@dataclass
class _LocalService(QiskitRuntimeLocalService):
    noise: WireNoise
    rng: np.random.Generator

    def _run_executor(self, backend: Any, options: Any, inputs: Any, dry_run: bool = False) -> Any:
        return _LocalJob(inputs, self.noise, self.rng)


@dataclass
class _LocalJob:
    """Runs a ``QuantumProgram`` whose circuits end by measuring wire ``i`` into bit ``i``."""

    program: Any
    noise: WireNoise
    rng: np.random.Generator

    def result(self, decoder: object = None) -> QuantumProgramResult:
        """Simulate in the calling thread, where Ctrl-C reaches it."""
        program = self.program
        items = []
        for item in program.items:
            if hasattr(item, "samplex"):
                data = _randomize(item, self.rng)
                values = data.pop("parameter_values")
            else:
                data, values = {}, item.circuit_arguments
            values = np.reshape(values, (item.size(), item.circuit.num_parameters))
            bits = self._sample(item.circuit, values.astype(float))
            data[item.circuit.cregs[0].name] = bits.reshape(*item.shape, program.shots, -1)
            items.append(QuantumProgramItemResult(result=data, metadata={}))
        return QuantumProgramResult(items, metadata=None, passthrough_data=program.passthrough_data)

    def _sample(self, circuit: QuantumCircuit, values: np.ndarray) -> np.ndarray:
        """Booleans of shape (points, shots, wires). The order of the shots carries no meaning."""
        width, shots = circuit.num_qubits, self.program.shots
        if width > _MAX_EXACT_QUBITS or 2**width > _OUTCOMES_PER_TRAJECTORY * shots:
            return np.array([self._trajectories(circuit, row) for row in values])
        patterns = (np.arange(2**width)[:, None] >> np.arange(width) & 1).astype(bool)
        exact = distributions(circuit, values, self.noise).round(_PROBABILITY_DECIMALS).clip(0)
        histograms = self.rng.multinomial(shots, exact / exact.sum(axis=1, keepdims=True))
        return np.array([np.repeat(patterns, histogram, axis=0) for histogram in histograms])

    def _trajectories(self, circuit: QuantumCircuit, values: np.ndarray) -> np.ndarray:
        simulator = AerSimulator(
            noise_model=self.noise.gates, seed_simulator=int(self.rng.integers(_SEED_RANGE))
        )
        counts = (
            simulator.run(circuit.assign_parameters(values), shots=self.program.shots)
            .result()
            .get_counts()
        )
        keys = sorted(counts)
        outcomes = np.repeat([int(key, 2) for key in keys], [counts[key] for key in keys])
        wires = np.arange(circuit.num_qubits)
        true_bits = outcomes[:, None] >> wires & 1
        return self.rng.random(true_bits.shape) < self.noise.readout[wires, 1, true_bits]


def _randomize(item: Any, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Draw the angles and measurement flips of an item of shape (randomisations, settings)."""
    arguments = item.samplex_arguments
    # More workers would only contend for the GIL.
    draws = [
        item.samplex.sample(arguments[index], item.shape[0], rng=rng, max_workers=1)
        for index in np.ndindex(arguments.shape)
    ]
    stacked = {name: np.stack([draw[name] for draw in draws], axis=1) for name in draws[0]}
    return {name: array.reshape(*item.shape, *array.shape[2:]) for name, array in stacked.items()}
