"""Run a program for Runtime's Executor on a small local simulator.

This takes the place of Runtime's local mode, which simulates the whole chip, passes every shot
through a Python string, and starts every circuit of a job from the same seed, so that noise factors
share their shot noise. Here the shots are drawn, by one generator, from each twirled circuit's
exact distribution. Circuits too wide for that run shot by shot on Aer.
"""

from dataclasses import dataclass

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_aer.noise import thermal_relaxation_error
from qiskit_ibm_runtime import QuantumProgram
from qiskit_ibm_runtime.quantum_program.quantum_program import SamplexItem

from qiskit_excited.runtime.fake.noise import WireNoise, distributions

# A noisy state of this many qubits takes 540 MB. Wider circuits run shot by shot.
MAX_EXACT_QUBITS = 13
# Aer seeds shot k with seed + k, so the seeds of two circuits are drawn from a very wide range.
_SEED_RANGE = 2**62


@dataclass
class LocalSimulator:
    """Runs a ``QuantumProgram`` whose circuits end by measuring wire ``i`` into bit ``i``.

    Attributes:
        shares_twirls: Whether the bases of a circuit, which must have no free angle, take their
            twirling gates from one pool, and so share its noisy states. That suits noise which
            twirling hardly changes.
    """

    noise: WireNoise
    rng: np.random.Generator
    shares_twirls: bool = False

    def run(self, program: QuantumProgram) -> list[dict[str, np.ndarray]]:
        """Simulate in the calling thread, where Ctrl-C reaches it."""
        results = []
        for item in program.items:
            if isinstance(item, SamplexItem):
                data = self._randomized(item)
                values = data.pop("parameter_values")
            else:
                data, values = {}, item.circuit_arguments
            values = np.reshape(values, (item.size(), item.circuit.num_parameters))
            bits = self._sample(item.circuit, values.astype(float), program.shots)
            data[item.circuit.cregs[0].name] = bits.reshape(*item.shape, program.shots, -1)
            results.append(data)
        return results

    def _randomized(self, item: SamplexItem) -> dict[str, np.ndarray]:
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

    def _with_shared_twirls(self, item: SamplexItem, pool: int = 32) -> dict[str, np.ndarray]:
        """The bases take a ``pool`` of randomisations in turn.

        With one seed a wire's angles depend on its letter alone, so three draws serve all.
        """
        ((name, bases),) = item.samplex_arguments.items()
        seed, circuit = int(self.rng.integers(_SEED_RANGE)), item.circuit
        draws = [
            _draw(item, {name: np.full_like(bases[0], letter)}, np.random.default_rng(seed), pool)
            for letter in (1, 2, 3)
        ]
        turns = np.arange(item.size()).reshape(item.shape[::-1]).T % pool
        wire_of = {
            parameter: circuit.find_bit(step.qubits[0]).index
            for step in circuit.data
            for parameter in step.params
        }
        letters = bases[:, [wire_of[parameter] for parameter in circuit.parameters]] - 1
        angles = np.choose(letters, [draw["parameter_values"][turns] for draw in draws])
        return {key: rows[turns] for key, rows in draws[0].items()} | {"parameter_values": angles}

    def _sample(self, circuit: QuantumCircuit, values: np.ndarray, shots: int) -> np.ndarray:
        """Booleans of shape (points, shots, bits). The order of the shots carries no meaning."""
        width = circuit.num_qubits
        # An exact distribution costs about as much as one of Aer's trajectories for 16 outcomes.
        is_faster = self.shares_twirls or 2**width <= 16 * shots
        if width > MAX_EXACT_QUBITS or not is_faster:
            return np.array([self._trajectories(circuit, row, shots) for row in values])
        patterns = (np.arange(2**width)[:, None] >> np.arange(circuit.num_clbits) & 1).astype(bool)
        # The last bits of a probability vary with the threads, and could change a seeded draw.
        exact = distributions(circuit, values, self.noise).round(12).clip(0)
        histograms = self.rng.multinomial(shots, exact / exact.sum(axis=1, keepdims=True))
        return np.array([np.repeat(patterns, histogram, axis=0) for histogram in histograms])

    def _trajectories(self, circuit: QuantumCircuit, values: np.ndarray, shots: int) -> np.ndarray:
        simulator = AerSimulator(
            noise_model=self.noise.gates, seed_simulator=int(self.rng.integers(_SEED_RANGE))
        )
        bound = self._with_decay(circuit.assign_parameters(values))
        counts = simulator.run(bound, shots=shots).result().get_counts()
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
            elif self.noise.decay_times:
                wire = circuit.find_bit(instruction.qubits[0]).index
                t1, t2 = self.noise.decay_times[wire]
                decaying.append(thermal_relaxation_error(t1, t2, instruction.params[0]), [wire])
        return decaying


def _draw(
    item: SamplexItem, arguments: object, rng: np.random.Generator, count: int
) -> dict[str, np.ndarray]:
    """The randomisations of one setting. More workers would only contend for the GIL."""
    return dict(item.samplex.sample(arguments, count, rng=rng, max_workers=1))
