"""The noise of a simulated backend on the qubits in use, and a circuit's exact noisy outcomes.

A state is the real vector of its Pauli expectation values, and a noisy gate a real matrix on it
(its Pauli transfer matrix). A twirled circuit is mostly one-qubit gates, which are multiplied
together before they touch the state. That makes this over ten times faster than Aer's density
matrix, which takes each point and each gate in turn.

Aer's ``NoiseModel`` has no public way to list its errors, so this module reads its attributes.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cache, lru_cache

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.providers import BackendV2
from qiskit.quantum_info import PTM
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_aer.noise.device import basic_device_gate_errors

from qiskit_excited.core.errors import InputError
from qiskit_excited.runtime.compilation.chip import Chip, Snapshot
from qiskit_excited.runtime.compilation.circuits import evaluate_angle

# The wires of a gate, and its Pauli transfer matrix, or one for each of several states.
Channel = tuple[tuple[int, ...], np.ndarray]
# A gate's name and wires, its angle at each point if it is rz, and its duration if it is a delay.
_Step = tuple[str, tuple[int, ...], np.ndarray | None, float | None]
# In the order I, X, Y, Z: the Pauli expectation values of |0> and of |1>.
_Z_STATES = np.array([[1.0, 0, 0, 1], [1, 0, 0, -1]])


@dataclass(frozen=True)
class WireNoise:
    """Noise on wires, of which the ``i``-th stands for the ``i``-th physical qubit in use.

    Attributes:
        gates: The quantum errors.
        readout: P(read i | true j) for each wire, of shape (wires, 2, 2).
        decay_times: T1 and T2 of each wire, in the unit of a delay; empty if nothing decays.
    """

    gates: NoiseModel
    readout: np.ndarray
    decay_times: tuple[tuple[float, float], ...] = ()
    _matrices: dict[object, np.ndarray] = field(default_factory=dict)

    def transfer_matrix(
        self, name: str, wires: tuple[int, ...], duration: float | None = None
    ) -> np.ndarray:
        """The Pauli transfer matrix of a noisy gate; for a delay, rz and measure, of the noise."""
        if duration is not None:
            t1, t2 = self.decay_times[wires[0]] if self.decay_times else (np.inf, np.inf)
            matrix = np.diag(np.exp(-duration / np.array([np.inf, t2, t2, t1])))
            matrix[3, 0] = 1 - matrix[3, 3]
            return matrix
        if (key := (name, wires)) not in self._matrices:
            matrix = np.eye(4)
            if name not in ("rz", "measure"):
                matrix = noiseless_transfer_matrix(name)
            default_error = self.gates._default_quantum_errors.get(name)
            error = self.gates._local_quantum_errors.get(name, {}).get(wires, default_error)
            if error is not None:
                matrix = PTM(error.to_quantumchannel()).data.real @ matrix
            self._matrices[key] = matrix
        return self._matrices[key]


@cache
def noiseless_transfer_matrix(name: str) -> np.ndarray:
    """The Pauli transfer matrix of a gate without angles."""
    return np.asarray(PTM(get_standard_gate_name_mapping()[name]).data.real)


def noise_on(backend: BackendV2, chip: Chip, qubits: tuple[int, ...]) -> WireNoise:
    """The noise that Aer would give these qubits if it simulated the whole, scheduled backend."""
    if isinstance(backend, AerSimulator):
        return _from_noise_model(backend.options.noise_model or NoiseModel(), qubits)
    return _from_snapshot(chip.snapshot(qubits).model_dump_json())


# Aer takes seconds to work out the gates' channels, so they are kept for the next device.
@lru_cache(maxsize=16)
def _from_snapshot(snapshot: str) -> WireNoise:
    chip = Snapshot.model_validate_json(snapshot).chip()
    qubits = range(chip.target.num_qubits)
    gates = NoiseModel(basis_gates=chip.gates)
    for name, wires, error in basic_device_gate_errors(target=chip.target):
        if name in chip.gates:
            gates.add_quantum_error(error, name, wires)
    flips = [chip.error("measure", (qubit,)) for qubit in qubits]
    readout = np.array([[[1 - flip, flip], [flip, 1 - flip]] for flip in flips])
    if not chip.has_durations:
        return WireNoise(gates, readout)
    times = [[(time or np.inf) / chip.target.dt for time in chip.decay_times(q)] for q in qubits]
    return WireNoise(gates, readout, tuple((t1, t2) for t1, t2 in times))


def _from_noise_model(model: NoiseModel, qubits: tuple[int, ...]) -> WireNoise:
    gates = NoiseModel(basis_gates=model.basis_gates)
    for name, error in model._default_quantum_errors.items():
        gates.add_all_qubit_quantum_error(error, name)
    for name, errors in model._local_quantum_errors.items():
        for physical, error in errors.items():
            if set(physical) <= set(qubits):
                gates.add_quantum_error(error, name, [qubits.index(q) for q in physical], False)
    if any(len(physical) > 1 for physical in model._local_readout_errors):
        raise InputError("A noise model with readout errors on several qubits cannot be simulated.")
    readout = [model._local_readout_errors.get((q,), model._default_readout_error) for q in qubits]
    matrices = [np.eye(2) if error is None else error.probabilities.T for error in readout]
    return WireNoise(gates, np.array(matrices))


def distributions(
    circuit: QuantumCircuit, values: np.ndarray, noise: WireNoise, batch_size: int = 2**17
) -> np.ndarray:
    """The probability of each outcome, of shape (points, 2**wires).

    Args:
        circuit: Gates of the chip, of which only ``rz`` has an angle, and delays. Measurements are
            skipped.
        values: The parameter values, of shape (points, parameters).
        noise: The noise on the wires.
        batch_size: States are simulated about this many numbers at a time, to stay in the cache.
    """
    width = circuit.num_qubits
    values, point_of_row = _distinct_rows(values)
    body, ending = _split_steps(circuit, values)
    readings = [
        noise.readout[wire] @ _Z_STATES / 2 @ noise.transfer_matrix("measure", (wire,))
        for wire in range(width)
    ]
    lasts = [np.broadcast_to(np.eye(4), (len(values), 4, 4))] * width
    for (wire,), matrix in _channels(ending, np.arange(len(values)), noise):
        lasts[wire] = matrix @ lasts[wire]
    # Points that differ only in their last one-qubit gates, as bases do, share their state.
    angles = [np.zeros(len(values)), *(angle for _, _, angle, _ in body if angle is not None)]
    state_of_point = _distinct_rows(np.transpose(angles))[1]
    firsts = np.unique(state_of_point, return_index=True)[1]
    batch = max(1, batch_size // 4**width)
    found = np.empty((len(values), 2**width))
    for start in range(0, len(firsts), batch):
        leaders = firsts[start : start + batch]
        states = pauli_tables(_channels(body, leaders, noise), width, len(leaders))
        members = np.flatnonzero(state_of_point // batch == start // batch)
        for points in np.array_split(members, -(-len(members) // batch)):
            matrices = [readings[wire] @ lasts[wire][points] for wire in range(width)]
            own = states if len(states) == 1 else states[state_of_point[points] - start]
            found[points] = _read(own, matrices)
    return found[point_of_row]


def pauli_tables(channels: Iterable[Channel], width: int, count: int) -> np.ndarray:
    """The Pauli expectation values of ``count`` states, with an axis I, X, Y, Z for each wire."""
    state = np.ones((count, 1))
    for _ in range(width):
        state = np.kron(state, _Z_STATES[0])
    # Axis 1 + k of the state belongs to wire order[k]. A gate leaves its wires in front.
    order = list(range(width))
    identity = np.broadcast_to(np.eye(4), (count, 4, 4))
    pending = [identity] * width
    for wires, matrix in channels:
        if len(wires) == 1:
            pending[wires[0]] = matrix @ pending[wires[0]]
            continue
        # Qiskit's matrices take a gate's first qubit as their least significant.
        low, high = wires
        both = pending[high][:, :, None, :, None] * pending[low][:, None, :, None, :]
        state, order = _to_front(state, order, [high, low])
        state = matrix @ both.reshape(count, 16, 16) @ state.reshape(count, 16, -1)
        pending[low] = pending[high] = identity
    for wire in range(width):
        if pending[wire] is not identity:
            state, order = _to_front(state, order, [wire])
            state = pending[wire] @ state.reshape(count, 4, -1)
    return np.ascontiguousarray(_to_front(state, order, list(range(width)))[0])


def z_rotations(angles: np.ndarray) -> np.ndarray:
    """The Pauli transfer matrix of ``rz`` at each angle."""
    matrices = np.zeros((len(angles), 4, 4))
    matrices[:, 0, 0] = matrices[:, 3, 3] = 1
    matrices[:, 1, 1] = matrices[:, 2, 2] = np.cos(angles)
    matrices[:, 2, 1] = np.sin(angles)
    matrices[:, 1, 2] = -matrices[:, 2, 1]
    return matrices


def _split_steps(circuit: QuantumCircuit, values: np.ndarray) -> tuple[list[_Step], list[_Step]]:
    """The steps up to each wire's last two-qubit gate, and the one-qubit steps after it."""
    columns = dict(zip(circuit.parameters, values.T, strict=True))
    wire_of = {qubit: wire for wire, qubit in enumerate(circuit.qubits)}
    body: list[_Step] = []
    ending: list[_Step] = []
    entangled_later: set[int] = set()
    for step in reversed(circuit.data):
        if step.name in ("measure", "barrier"):
            continue
        wires, argument = tuple(wire_of[qubit] for qubit in step.qubits), (*step.params, None)[0]
        angle = evaluate_angle(argument, columns, len(values)) if step.name == "rz" else None
        duration = argument if step.name == "delay" else None
        if len(wires) == 2:
            entangled_later.update(wires)
        (body if wires[0] in entangled_later else ending).append(
            (step.name, wires, angle, duration)
        )
    return body[::-1], ending[::-1]


def _channels(steps: list[_Step], points: np.ndarray, noise: WireNoise) -> Iterator[Channel]:
    for name, wires, angle, duration in steps:
        matrix = noise.transfer_matrix(name, wires, duration)
        yield wires, matrix if angle is None else matrix @ z_rotations(angle[points])


def _read(states: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    """Apply to each wire its map from Pauli expectation values to the two outcomes."""
    count, width = len(matrices[0]), len(matrices)
    for wire, matrix in enumerate(matrices):
        states = matrix[:, None] @ states.reshape(len(states), 2**wire, 4, -1)
    # Wire 0 goes from the most significant bit to the least.
    return states.reshape(count, *[2] * width).transpose(0, *range(width, 0, -1)).reshape(count, -1)


def _distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows in their first order, and the index of each row among them."""
    seen: dict[bytes, int] = {}
    indices = np.array([seen.setdefault(row.tobytes(), len(seen)) for row in rows])
    return rows[np.unique(indices, return_index=True)[1]], indices


def _to_front(
    state: np.ndarray, order: list[int], wires: list[int]
) -> tuple[np.ndarray, list[int]]:
    moved = wires + [wire for wire in order if wire not in wires]
    tensor = state.reshape(len(state), *[4] * len(order))
    return tensor.transpose(0, *(1 + order.index(wire) for wire in moved)), moved
