"""Compiled sweeps through pair tables: forward to the state, and backward to the gradient."""

import numpy as np

from qiskit_excited.numerics.compiled import kernel
from qiskit_excited.simulator.kernels.tables import DIAGONAL, REAL


@kernel
def forward_real(psi: np.ndarray, pairs: np.ndarray, spans: np.ndarray, angles: np.ndarray) -> None:
    """Apply real gates in order. ``spans[g]`` is (first row, stop row, kind)."""
    for gate in range(len(spans)):
        if angles[gate] == 0.0:
            continue
        cos, sin = np.cos(angles[gate]), np.sin(angles[gate])
        for row in range(spans[gate, 0], spans[gate, 1]):
            i, j = pairs[row, 0], pairs[row, 1]
            a, b = psi[i], psi[j]
            psi[i], psi[j] = cos * a - sin * b, sin * a + cos * b


@kernel
def backward_real(
    interleaved: np.ndarray, pairs: np.ndarray, spans: np.ndarray, angles: np.ndarray
) -> np.ndarray:
    """The derivative by each angle. Row i holds ``psi[i]`` and ``(O psi)[i]``, to share cache."""
    gradient = np.empty(len(spans))
    flat = interleaved.reshape(-1)
    one = np.uint64(1)
    for gate in range(len(spans) - 1, -1, -1):
        cos, sin = np.cos(angles[gate]), np.sin(angles[gate])
        total = 0.0
        for row in range(spans[gate, 0], spans[gate, 1]):
            i, j = np.uint64(pairs[row, 0]) << one, np.uint64(pairs[row, 1]) << one
            a, p, b, q = flat[i], flat[i + one], flat[j], flat[j + one]
            total += q * a - p * b
            flat[i], flat[i + one] = cos * a + sin * b, cos * p + sin * q
            flat[j], flat[j + one] = cos * b - sin * a, cos * q - sin * p
        gradient[gate] = 2 * total
    return gradient


@kernel
def rotate_complex(psi: np.ndarray, pairs: np.ndarray, span: np.ndarray, angle: float) -> None:
    """Apply one gate of any kind to a complex vector."""
    cos, sin = np.cos(angle), np.sin(angle)
    for row in range(span[0], span[1]):
        i, j = pairs[row, 0], pairs[row, 1]
        if span[2] == DIAGONAL:
            psi[i] *= complex(cos, sin if j else -sin)
            continue
        down = complex(sin, 0) if span[2] == REAL else complex(0, -sin if i < j else sin)
        a, b = psi[i], psi[j]
        psi[i], psi[j] = cos * a - np.conj(down) * b, down * a + cos * b


@kernel
def derivatives_at_zero(
    psi: np.ndarray, o_psi: np.ndarray, pairs: np.ndarray, spans: np.ndarray
) -> np.ndarray:
    """For each gate at angle 0: the derivative ``2 Re <O psi| -iG |psi>``, and ``<G^2>``."""
    result = np.zeros((2, len(spans)))
    for gate in range(len(spans)):
        kind = spans[gate, 2]
        derivative = weight = 0.0
        for row in range(spans[gate, 0], spans[gate, 1]):
            i, j = pairs[row, 0], pairs[row, 1]
            weight += (np.conj(psi[i]) * psi[i]).real
            if kind == DIAGONAL:
                derivative += (np.conj(o_psi[i]) * psi[i]).imag * (-1.0 if j else 1.0)
                continue
            weight += (np.conj(psi[j]) * psi[j]).real
            down, up = np.conj(o_psi[j]) * psi[i], np.conj(o_psi[i]) * psi[j]
            if kind == REAL:
                derivative += (down - up).real
            else:
                derivative += (down + up).imag * (1.0 if i < j else -1.0)
        result[0, gate], result[1, gate] = 2 * derivative, weight
    return result


@kernel
def forward_complex(
    psi: np.ndarray, pairs: np.ndarray, spans: np.ndarray, angles: np.ndarray
) -> None:
    """Apply gates of any kind in order."""
    for gate in range(len(spans)):
        rotate_complex(psi, pairs, spans[gate], angles[gate])


@kernel
def backward_complex(
    psi: np.ndarray, o_psi: np.ndarray, pairs: np.ndarray, spans: np.ndarray, angles: np.ndarray
) -> np.ndarray:
    """The derivative by each angle, from the final ``psi`` and ``O psi``, which are overwritten."""
    gradient = np.empty(len(spans))
    for gate in range(len(spans) - 1, -1, -1):
        gradient[gate] = derivatives_at_zero(psi, o_psi, pairs, spans[gate : gate + 1])[0, 0]
        rotate_complex(psi, pairs, spans[gate], -angles[gate])
        rotate_complex(o_psi, pairs, spans[gate], -angles[gate])
    return gradient
