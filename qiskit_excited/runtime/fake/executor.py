"""Run jobs on this computer: with a backend's noise, or without any for a dry run.

The first takes the place of Runtime's local mode, which simulates the whole chip, passes every shot
through a Python string, and starts every circuit of a job from the same seed, so that noise factors
share their shot noise. Here the shots are drawn, by one generator, from each twirled circuit's
exact distribution. Circuits too wide for that run shot by shot on Aer.
"""

from dataclasses import dataclass, replace

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import thermal_relaxation_error
from qiskit_ibm_runtime import QuantumProgram
from qiskit_ibm_runtime.quantum_program.quantum_program import SamplexItem

from qiskit_excited.core.bits import gather_bits
from qiskit_excited.core.errors import DeviceError, ExcitedStatesError, ProblemTooLargeError
from qiskit_excited.runtime.batching import Job
from qiskit_excited.runtime.compilation.chip import Chip
from qiskit_excited.runtime.compilation.compiler import Compiled
from qiskit_excited.runtime.executor import Executor, Ticket
from qiskit_excited.runtime.fake.lucj_noise import lucj_noise
from qiskit_excited.runtime.fake.noise import WireNoise, distributions, noise_on
from qiskit_excited.runtime.options import DeviceOptions
from qiskit_excited.runtime.service import programs
from qiskit_excited.runtime.service.failures import one_line
from qiskit_excited.sampling.counts import Tally
from qiskit_excited.sampling.shots import noiseless_shots, noisy_shots

# A noisy state of this many qubits takes 540 MB. Wider circuits run shot by shot.
MAX_EXACT_QUBITS = 13
# Aer seeds shot k with seed + k, so the seeds of two circuits are drawn from a very wide range.
_SEED_RANGE = 2**62
# The rows are the bras of the +1 and -1 eigenstates.
_TO_Z_BASIS = {
    "X": np.array([[1, 1], [1, -1]]) / np.sqrt(2),
    "Y": np.array([[1, -1j], [1, 1j]]) / np.sqrt(2),
}


class SimulatedExecutor(Executor):
    """Runs the programs that a real chip would get, on a simulator of the qubits in use."""

    def __init__(self, backend: BackendV2, chip: Chip, options: DeviceOptions) -> None:
        super().__init__(options.mode)
        self._backend, self._chip = backend, chip
        self._destination = programs.Destination(chip, options.dynamical_decoupling, False)
        self._noise: dict[tuple[int, ...], WireNoise] = {}

    def send(self, ticket: Ticket) -> None:
        """Report the job's tag as its id. The job runs when it is collected."""
        ticket.job.check_runs_on(self._chip)
        ticket.on_sent(ticket.tag)

    def collect(self, ticket: Ticket) -> list[Tally]:
        """Simulate the job."""
        try:
            return [t for part in _in_parts(ticket.job) for t in self._simulate(part, ticket.rng)]
        except ExcitedStatesError:
            raise
        except Exception as error:
            cause = one_line(error)
            raise DeviceError(f"Job {ticket.tag} on {self._chip.name} failed: {cause}") from error

    def _simulate(self, job: Job, rng: np.random.Generator) -> list[Tally]:
        compiled, chip, width = job.settings[0].compiled, self._chip, len(job.qubits)
        # An LUCJ circuit's exact noisy state takes under a second for four orbitals with their
        # ancilla, and over ten seconds with a fifth orbital.
        if (lucj := compiled.lucj) is not None and width > 9:
            if not chip.is_simulator:
                noise = lucj_noise(lucj, compiled, chip, self._destination.decouples)
                return [_lucj_tally(compiled, noisy_shots(lucj, noise, job.shots, rng))]
            if self._backend.options.noise_model is None:
                return [_lucj_tally(compiled, noiseless_shots(lucj, job.shots, rng))]
        work = job.shots * compiled.circuit.size() * 2**width  # of running it shot by shot
        if width > MAX_EXACT_QUBITS and work > 10**13 and not chip.is_simulator:
            raise ProblemTooLargeError(
                f"Simulating {job.shots:,} noisy shots of {width} qubits would take hours. Use "
                "fewer qubits or shots, or make a dry run to see the cost."
            )
        if job.qubits not in self._noise:
            self._noise[job.qubits] = noise_on(self._backend, chip, job.qubits)
        shares_twirls = job.request.is_planned and not chip.is_simulator
        simulator = _LocalSimulator(self._noise[job.qubits], rng, shares_twirls)
        return programs.count_bits(job, programs.submit(job, self._destination, simulator.run))


@dataclass
class _LocalSimulator:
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


class DryRunExecutor(Executor):
    """Sends nothing, and answers from the exact states."""

    def collect(self, ticket: Ticket) -> list[Tally]:
        """Simulate the job with shot noise only."""
        return [t for part in _in_parts(ticket.job) for t in _noiseless_tallies(part, ticket.rng)]


def _noiseless_tallies(job: Job, rng: np.random.Generator, max_qubits: int = 24) -> list[Tally]:
    """Draw the job's shots from state vectors, which at ``max_qubits`` take 270 MB."""
    compiled = job.settings[0].compiled
    if compiled.lucj is not None:
        # A dry run is for counting, so it spends at most about a second on the exact state.
        shots = noiseless_shots(compiled.lucj, job.shots, rng, max_work=10**9, warn=False)
        return [_lucj_tally(compiled, shots)]
    if len(job.qubits) > max_qubits:
        raise ProblemTooLargeError(
            f"A dry run simulates at most {max_qubits} qubits, not {len(job.qubits)}."
        )
    tallies = []
    # The errors of a planned request come from the scatter of its randomisations.
    rows = job.randomizations if job.request.is_planned else 1
    prepared, state = None, np.empty(0)
    for setting in job.settings:
        # The bases of one point follow each other, and share its state.
        if prepared != (point := (setting.compiled, setting.angles.tobytes())):
            prepared, state = point, Statevector(setting.bound()).data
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


def _in_parts(job: Job) -> list[Job]:
    """A job for each circuit if one is an LUCJ circuit, since that has its own qubits and model."""
    if all(setting.compiled.lucj is None for setting in job.settings):
        return [job]
    return [replace(job, indices=range(index, index + 1)) for index in job.indices]


def _lucj_tally(compiled: Compiled, shots: np.ndarray) -> Tally:
    """Count shots in which bit i is the abstract circuit's qubit i."""
    on_wires = gather_bits(shots, np.argsort(compiled.final_wires).tolist())
    outcomes, counts = np.unique(on_wires, return_counts=True)
    return Tally(outcomes, counts[None])
