"""Exact outcome distributions of one noisy circuit at many points at once.

A state is the real vector of its Pauli expectation values, and a noisy gate a real matrix on it
(its Pauli transfer matrix). A twirled circuit is mostly one-qubit gates, which are multiplied
together before they touch the state. That makes this over ten times faster than Aer's density
matrix, which takes each point and each gate in turn.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit

from qiskit_excited.runtime.compilation.circuits import evaluate_angle
from qiskit_excited.runtime.fake.noise import WireNoise

# The wires of a gate, and its Pauli transfer matrix, or one for each of several states.
Channel = tuple[tuple[int, ...], np.ndarray]
# A gate's name and wires, and its angle at each point or its duration.
_Step = tuple[str, tuple[int, ...], Any]

# States are simulated in batches of about this many numbers (1 MB), to stay in the CPU cache.
_BATCH_SIZE = 2**17
# In the order I, X, Y, Z: the Pauli expectation values of |0> and of |1>.
_Z_STATES = np.array([[1.0, 0, 0, 1], [1, 0, 0, -1]])


def distributions(circuit: QuantumCircuit, values: np.ndarray, noise: WireNoise) -> np.ndarray:
    """The probability of each outcome, of shape (points, 2**wires).

    Args:
        circuit: Gates of the chip, of which only ``rz`` has an angle, and delays. Measurements are
            skipped.
        values: The parameter values, of shape (points, parameters).
        noise: The noise on the wires.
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
    angles = [np.zeros(len(values)), *(angle for name, _, angle in body if name == "rz")]
    state_of_point = _distinct_rows(np.transpose(angles))[1]
    firsts = np.unique(state_of_point, return_index=True)[1]
    batch = max(1, _BATCH_SIZE // 4**width)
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
        if step.name == "rz":
            argument = evaluate_angle(argument, columns, len(values))
        if len(wires) == 2:
            entangled_later.update(wires)
        (body if wires[0] in entangled_later else ending).append((step.name, wires, argument))
    return body[::-1], ending[::-1]


def _channels(steps: list[_Step], points: np.ndarray, noise: WireNoise) -> Iterator[Channel]:
    for name, wires, argument in steps:
        if name == "rz":
            yield wires, noise.transfer_matrix(name, wires) @ z_rotations(argument[points])
        else:
            yield wires, noise.transfer_matrix(name, wires, argument)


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
