"""Exact outcome distributions of one noisy circuit at many points at once.

A state is the real vector of its Pauli expectation values, and a noisy gate a real matrix on it
(its Pauli transfer matrix). A twirled circuit is mostly one-qubit gates, which are multiplied
together before they touch the state. That makes this over ten times faster than Aer's density
matrix, which takes each point and each gate in turn.
"""

import numpy as np
from qiskit.circuit import QuantumCircuit

from qiskit_excited.runtime.compilation.circuits import evaluate_angle
from qiskit_excited.runtime.fake.noise import WireNoise

# States are simulated in batches of about this many numbers (1 MB), to stay in the CPU cache.
_BATCH_SIZE = 2**17
# In the order I, X, Y, Z: the Pauli expectation values of |0> and of |1>.
_Z_STATES = np.array([[1.0, 0, 0, 1], [1, 0, 0, -1]])


def distributions(circuit: QuantumCircuit, values: np.ndarray, noise: WireNoise) -> np.ndarray:
    """The probability of each outcome, of shape (points, 2**wires).

    Args:
        circuit: Gates of the chip, of which only ``rz`` has an angle; measurements are skipped.
        values: The parameter values, of shape (points, parameters).
        noise: The noise on the wires.
    """
    columns = dict(zip(circuit.parameters, values.T, strict=True))
    steps = [
        (
            step.name,
            tuple(circuit.find_bit(qubit).index for qubit in step.qubits),
            evaluate_angle(step.params[0], columns, len(values)) if step.name == "rz" else None,
        )
        for step in circuit.data
        if step.name not in ("measure", "barrier")
    ]
    batch = max(1, _BATCH_SIZE // 4**circuit.num_qubits)
    points = np.arange(len(values))
    return np.vstack(
        [
            _evolve(steps, points[start : start + batch], circuit.num_qubits, noise)
            for start in points[::batch]
        ]
    )


def _evolve(
    steps: list[tuple[str, tuple[int, ...], np.ndarray | None]],
    points: np.ndarray,
    width: int,
    noise: WireNoise,
) -> np.ndarray:
    count = len(points)
    state = np.ones((count, 1))
    for _ in range(width):
        state = np.kron(state, _Z_STATES[0])
    # Axis 1 + k of the state belongs to wire order[k]. A gate leaves its wires in front.
    order = list(range(width))
    identity = np.broadcast_to(np.eye(4), (count, 4, 4))
    pending = [identity] * width
    for name, wires, angles in steps:
        if len(wires) == 1:
            before = pending[wires[0]]
            before = before if angles is None else _rotate_about_z(before, angles[points])
            pending[wires[0]] = noise.transfer_matrix(name, wires) @ before
            continue
        # Qiskit's matrices take a gate's first qubit as their least significant.
        low, high = wires
        both = pending[high][:, :, None, :, None] * pending[low][:, None, :, None, :]
        matrix = noise.transfer_matrix(name, wires) @ both.reshape(count, 16, 16)
        state, order = _to_front(state, order, [high, low])
        state = matrix @ state.reshape(count, 16, -1)
        pending[low] = pending[high] = identity

    state, _ = _to_front(state, order, list(range(width)))
    for wire in range(width):
        reading = noise.readout[wire] @ _Z_STATES / 2 @ noise.transfer_matrix("measure", (wire,))
        state = (reading @ pending[wire])[:, None] @ state.reshape(count, 2**wire, 4, -1)
    # Wire 0 goes from the most significant bit to the least.
    return state.reshape(count, *[2] * width).transpose(0, *range(width, 0, -1)).reshape(count, -1)


def _to_front(
    state: np.ndarray, order: list[int], wires: list[int]
) -> tuple[np.ndarray, list[int]]:
    moved = wires + [wire for wire in order if wire not in wires]
    tensor = state.reshape(len(state), *[4] * len(order))
    return tensor.transpose(0, *(1 + order.index(wire) for wire in moved)), moved


def _rotate_about_z(matrices: np.ndarray, angles: np.ndarray) -> np.ndarray:
    cosine, sine = np.cos(angles)[:, None], np.sin(angles)[:, None]
    rotated = matrices.copy()
    rotated[:, 1] = cosine * matrices[:, 1] - sine * matrices[:, 2]
    rotated[:, 2] = sine * matrices[:, 1] + cosine * matrices[:, 2]
    return rotated
