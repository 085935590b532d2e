"""Run a program for Runtime's Executor on a small local simulator.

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
# Bases that share their twirling take this many randomisations in turn.
_POOL = 32


def runs_shot_by_shot(width: int) -> bool:
    """Whether a circuit is too wide for its exact noisy state."""
    return width > _MAX_EXACT_QUBITS


@dataclass
class LocalJob:
    """Runs a ``QuantumProgram`` whose circuits end by measuring wire ``i`` into bit ``i``.

    Attributes:
        shares_twirls: Whether the bases of a circuit, which must have no free angle, take their
            twirling gates from one pool, and so share its noisy states. That suits noise which
            twirling hardly changes.
    """

    program: Any
    noise: WireNoise
    rng: np.random.Generator
    shares_twirls: bool = False

    def result(self) -> list[dict[str, np.ndarray]]:
        """Simulate in the calling thread, where Ctrl-C reaches it."""
        program, results = self.program, []
        for item in program.items:
            if hasattr(item, "samplex"):
                data = self._randomized(item)
                values = data.pop("parameter_values")
            else:
                data, values = {}, item.circuit_arguments
            values = np.reshape(values, (item.size(), item.circuit.num_parameters))
            bits = self._sample(item.circuit, values.astype(float))
            data[item.circuit.cregs[0].name] = bits.reshape(*item.shape, program.shots, -1)
            results.append(data)
        return results

    def _randomized(self, item: Any) -> dict[str, np.ndarray]:
        """Draw the angles and measurement flips of an item of shape (randomisations, settings)."""
        arguments = item.samplex_arguments
        if self.shares_twirls:
            return self._with_shared_twirls(item)
        draws = [
            _draw(item, arguments[index], self.rng, item.shape[0])
            for index in np.ndindex(arguments.shape)
        ]
        stacked = {name: np.stack([draw[name] for draw in draws], axis=1) for name in draws[0]}
        return {name: rows.reshape(*item.shape, *rows.shape[2:]) for name, rows in stacked.items()}

    def _with_shared_twirls(self, item: Any) -> dict[str, np.ndarray]:
        """With one seed a wire's angles depend on its letter alone, so three draws serve all."""
        ((name, bases),) = item.samplex_arguments.items()
        seed, circuit = int(self.rng.integers(_SEED_RANGE)), item.circuit
        draws = [
            _draw(item, {name: np.full_like(bases[0], letter)}, np.random.default_rng(seed), _POOL)
            for letter in (1, 2, 3)
        ]
        turns = np.arange(item.size()).reshape(item.shape[::-1]).T % _POOL
        wire_of = {
            parameter: circuit.find_bit(step.qubits[0]).index
            for step in circuit.data
            for parameter in step.params
        }
        letters = bases[:, [wire_of[parameter] for parameter in circuit.parameters]] - 1
        angles = np.choose(letters, [draw["parameter_values"][turns] for draw in draws])
        return {key: rows[turns] for key, rows in draws[0].items()} | {"parameter_values": angles}

    def _sample(self, circuit: QuantumCircuit, values: np.ndarray) -> np.ndarray:
        """Booleans of shape (points, shots, bits). The order of the shots carries no meaning."""
        width, shots = circuit.num_qubits, self.program.shots
        is_faster = self.shares_twirls or 2**width <= _OUTCOMES_PER_TRAJECTORY * shots
        if runs_shot_by_shot(width) or not is_faster:
            return np.array([self._trajectories(circuit, row) for row in values])
        patterns = (np.arange(2**width)[:, None] >> np.arange(circuit.num_clbits) & 1).astype(bool)
        exact = distributions(circuit, values, self.noise).round(_PROBABILITY_DECIMALS).clip(0)
        histograms = self.rng.multinomial(shots, exact / exact.sum(axis=1, keepdims=True))
        return np.array([np.repeat(patterns, histogram, axis=0) for histogram in histograms])

    def _trajectories(self, circuit: QuantumCircuit, values: np.ndarray) -> np.ndarray:
        simulator = AerSimulator(
            noise_model=self.noise.gates, seed_simulator=int(self.rng.integers(_SEED_RANGE))
        )
        bound = self._with_decay(circuit.assign_parameters(values))
        counts = simulator.run(bound, shots=self.program.shots).result().get_counts()
        keys = sorted(counts)
        outcomes = np.repeat([int(key, 2) for key in keys], [counts[key] for key in keys])
        wires = np.arange(circuit.num_clbits)
        true_bits = outcomes[:, None] >> wires & 1
        return self.rng.random(true_bits.shape) < self.noise.readout[wires, 1, true_bits]

    def _with_decay(self, circuit: QuantumCircuit) -> QuantumCircuit:
        decaying = circuit.copy_empty_like()
        for instruction in circuit.data:
            if instruction.name != "delay":
                decaying.append(instruction)
                continue
            wire = circuit.find_bit(instruction.qubits[0]).index
            if (error := self.noise.idle_error(wire, instruction.params[0])) is not None:
                decaying.append(error, [wire])
        return decaying


def _draw(item: Any, arguments: Any, rng: np.random.Generator, count: int) -> Any:
    """The randomisations of one setting. More workers would only contend for the GIL."""
    return item.samplex.sample(arguments, count, rng=rng, max_workers=1)
