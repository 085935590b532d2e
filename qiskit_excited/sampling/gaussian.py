"""Follow one shot through an LUCJ circuit, with each spin in a fermionic Gaussian state.

Givens rotations, phases and Pauli errors keep such a state Gaussian, and are exact here. A
controlled phase does not, and `_couple` approximates it.

A spin's state is a real orthogonal matrix, its frame. With c_p = (g_2p + i g_2p+1) / 2, row a
expresses the Majorana operator g_a in those of the empty state: first their even ones, then their
odd ones. So rows 2p and 2p + 1 transform like the real and the imaginary part of orbital p.
"""

import math

import numpy as np

from qiskit_excited.numerics.compiled import kernel
from qiskit_excited.sampling.lucj import GIVENS, PHASE

# A Pauli error is the sum of its parts, so Y is 3.
PAULI_X, PAULI_Z = 1, 2


@kernel
def follow_shots(
    size: int,
    occupied: np.ndarray,
    layout: np.ndarray,
    values: np.ndarray,
    errors: np.ndarray,
    error_starts: np.ndarray,
    uniforms: np.ndarray,
    outcomes: np.ndarray,
) -> None:
    """Fill ``outcomes`` with one shot each.

    Args:
        size: The number of orbitals.
        occupied: The qubits that start in 1.
        layout: That of the `GateTable`.
        values: Those of the `GateTable`.
        errors: Rows of a gate's index, a qubit, and the Pauli error on it after that gate.
        error_starts: Shot i has the rows from ``error_starts[i]`` to ``error_starts[i + 1]``,
            in the order of their gates.
        uniforms: For each shot, a random number for each qubit and each controlled phase.
        outcomes: The shots, with bit i for qubit i.
    """
    # The two frames lie one above the other, so that qubit q has rows 2q and 2q + 1.
    frames = np.empty((4 * size, 2 * size))
    for shot in range(len(outcomes)):
        frames.fill(0.0)
        for qubit in range(2 * size):
            frames[2 * qubit, qubit % size] = frames[2 * qubit + 1, size + qubit % size] = 1.0
        for qubit in occupied:
            _flip(frames, qubit)
        error, drawn = error_starts[shot], 2 * size
        for gate in range(len(layout)):
            kind, first, second = layout[gate, 0], layout[gate, 1], layout[gate, 2]
            if kind == GIVENS:
                _rotate(frames, first, second, values[gate, 0].real, values[gate, 1])
            elif kind == PHASE:
                _shift_phase(frames, first, values[gate, 1])
            else:
                _couple(frames, first, second, values[gate, 1], uniforms[shot, drawn])
                drawn += 1
            while error < error_starts[shot + 1] and errors[error, 0] == gate:
                if errors[error, 2] & PAULI_X:
                    _flip(frames, errors[error, 1])
                if errors[error, 2] & PAULI_Z:
                    _shift_phase(frames, errors[error, 1], complex(-1.0, 0.0))
                error += 1
        outcomes[shot] = _measure(frames, uniforms[shot])


@kernel
def _rotate(frames: np.ndarray, first: int, second: int, cosine: float, sine: complex) -> None:
    """Mix two orbitals by [[cosine, sine], [-conj(sine), cosine]]."""
    # With unsigned indices numba does not test for negative ones.
    a, b, one = np.uint64(2 * first), np.uint64(2 * second), np.uint64(1)
    real, imag = sine.real, sine.imag
    for k in range(frames.shape[1]):
        ar, ai, br, bi = frames[a, k], frames[a + one, k], frames[b, k], frames[b + one, k]
        frames[a, k] = cosine * ar + real * br - imag * bi
        frames[a + one, k] = cosine * ai + real * bi + imag * br
        frames[b, k] = cosine * br - real * ar - imag * ai
        frames[b + one, k] = cosine * bi - real * ai + imag * ar


@kernel
def _shift_phase(frames: np.ndarray, qubit: int, factor: complex) -> None:
    for k in range(frames.shape[1]):
        real, imag = frames[2 * qubit, k], frames[2 * qubit + 1, k]
        frames[2 * qubit, k] = factor.real * real - factor.imag * imag
        frames[2 * qubit + 1, k] = factor.real * imag + factor.imag * real


@kernel
def _flip(frames: np.ndarray, qubit: int) -> None:
    """X exchanges c and its adjoint, and changes the Jordan-Wigner sign of the later orbitals."""
    height = frames.shape[1]
    for row in range(2 * qubit + 1, (2 * qubit // height + 1) * height):
        for k in range(height):
            frames[row, k] = -frames[row, k]


@kernel
def _covariance(frames: np.ndarray, a: int, b: int) -> float:
    """<i g_a g_b>, for two rows of one spin. For an orbital's own two rows it is 2 <n> - 1."""
    size, total = frames.shape[1] // 2, 0.0
    for k in range(size):
        total += frames[a, size + k] * frames[b, k] - frames[a, k] * frames[b, size + k]
    return total


@kernel
def _couple(frames: np.ndarray, first: int, second: int, factor: complex, uniform: float) -> None:
    """A controlled phase, as what it does to each of its orbitals alone.

    A partner with the mean occupation n multiplies an orbital's coherences by 1 - n + n * factor.
    That is a phase, and a Z with some probability. One random number decides the Z of both
    orbitals, because the true gate excites them together.

    Two orbitals of one spin are first rotated to their natural orbitals. That leaves the gate as
    it is, and accounts for exchange.
    """
    size, a, b = frames.shape[1] // 2, 2 * first, 2 * second
    n_first = (1 + _covariance(frames, a, a + 1)) / 2
    n_second = (1 + _covariance(frames, b, b + 1)) / 2
    real = imag = 0.0
    if first // size == second // size:
        real = (_covariance(frames, a, b + 1) - _covariance(frames, a + 1, b)) / 4
        imag = (_covariance(frames, a, b) + _covariance(frames, a + 1, b + 1)) / 4
    cosine, sine, strength = 1.0, 0j, math.hypot(real, imag)
    if strength > 0:
        mean, half_gap = (n_first + n_second) / 2, (n_first - n_second) / 2
        angle, splitting = math.atan2(strength, half_gap) / 2, math.hypot(strength, half_gap)
        cosine, sine = math.cos(angle), complex(real, imag) * (math.sin(angle) / strength)
        n_first, n_second = mean + splitting, mean - splitting
        _rotate(frames, first, second, cosine, sine)
    _shift_phase(frames, first, _drawn_phase(n_second, factor, uniform))
    _shift_phase(frames, second, _drawn_phase(n_first, factor, uniform))
    if strength > 0:
        _rotate(frames, first, second, cosine, -sine)


@kernel
def _drawn_phase(occupation: float, factor: complex, uniform: float) -> complex:
    """A phase factor whose mean is 1 - occupation + occupation * factor."""
    mean = 1 - occupation + occupation * factor
    length = math.hypot(mean.real, mean.imag)
    phase = mean * (1 / length) if length > 0 else 1j
    return -phase if 2 * uniform < 1 - length else phase


@kernel
def _measure(frames: np.ndarray, uniforms: np.ndarray) -> np.uint64:
    """Measure each spin's orbitals from the last to the first, by Wick's theorem."""
    height = frames.shape[1]
    size, outcome = height // 2, np.uint64(0)
    even, odd = np.empty((size, height)), np.empty((height, size))
    for spin in range(2):
        for row in range(height):
            for k in range(size):
                even[k, row] = frames[spin * height + row, k]
                odd[row, k] = frames[spin * height + row, size + k]
        # Only the lower triangle is made the covariance matrix, and kept up to date.
        matrix = np.dot(odd, even)
        for row in range(height):
            for k in range(row):
                matrix[row, k] -= matrix[k, row]
        for step in range(size):
            a = 2 * (size - 1 - step)
            qubit, mean = spin * size + a // 2, -matrix[a + 1, a]
            sign = 1.0 if 2 * uniforms[qubit] < 1 + mean else -1.0
            if sign > 0:
                outcome |= np.uint64(1) << np.uint64(qubit)
            scale = sign / (1 + sign * mean)
            upper, lower = matrix[a], matrix[a + 1]
            for row in range(a):
                x, y = scale * lower[row], scale * upper[row]
                for k in range(row):
                    matrix[row, k] += x * upper[k] - y * lower[k]
    return outcome
