"""Compiled gates on a vector of all 2^n amplitudes. They keep no tables."""

from typing import Any

import numpy as np

from qiskit_excited.numerics.compiled import kernel, odd
from qiskit_excited.simulator.kernels.tables import acts_on


@kernel
def apply_matrix(psi: np.ndarray, matrix: np.ndarray, offsets: np.ndarray) -> None:
    """Apply a gate. ``offsets[r]`` is the mask that row r of its matrix sets."""
    size, gate_mask = len(offsets), offsets[-1]
    rows, columns = np.nonzero(matrix)
    old = np.empty(size, dtype=np.complex128)
    base = np.uint64(0)
    for _ in range(len(psi) // size):
        for row in range(size):
            old[row], psi[base | offsets[row]] = psi[base | offsets[row]], 0
        for entry in range(len(rows)):
            row, column = rows[entry], columns[entry]
            psi[base | offsets[row]] += matrix[row, column] * old[column]
        base = ((base | gate_mask) + np.uint64(1)) & ~gate_mask


@kernel
def permute(psi: np.ndarray, first: Any, second: Any, gate_mask: Any, count: int) -> None:
    """Apply a gate that only swaps two basis states of its qubits, such as X, CX or SWAP."""
    base = np.uint64(0)
    for _ in range(count):
        psi[base | first], psi[base | second] = psi[base | second], psi[base | first]
        base = ((base | gate_mask) + np.uint64(1)) & ~gate_mask


@kernel
def rotate(
    psi: np.ndarray, x: Any, z: Any, coefficient: complex, conditions: np.ndarray, angle: float
) -> None:
    """Apply ``exp(-i angle G)`` with ``G = coefficient X^x Z^z Pi``."""
    cos, sin_term = np.cos(angle), -1j * np.sin(angle) * coefficient
    if x == 0:
        for state in range(np.uint64(len(psi))):
            if acts_on(state, conditions, 0, len(conditions)):
                psi[state] *= cos + sin_term * (1.0 - 2.0 * odd(state & z))
        return
    pivot = x & (~x + np.uint64(1))
    i = np.uint64(0)
    for _ in range(len(psi) // 2):
        if acts_on(i, conditions, 0, len(conditions)):
            down = sin_term * (1.0 - 2.0 * odd(i & z))
            a, b = psi[i], psi[i ^ x]
            psi[i], psi[i ^ x] = cos * a - np.conj(down) * b, down * a + cos * b
        i = ((i | pivot) + np.uint64(1)) & ~pivot


@kernel
def derivative(
    psi: np.ndarray, o_psi: np.ndarray, x: Any, z: Any, coefficient: complex, conditions: np.ndarray
) -> float:
    """The derivative of ``<O>`` by the gate's angle: ``2 Re <O psi| -iG |psi>``."""
    total = 0j
    for i in range(np.uint64(len(psi))):
        if acts_on(i, conditions, 0, len(conditions)):
            total += np.conj(o_psi[i ^ x]) * psi[i] * (1.0 - 2.0 * odd(i & z))
    return 2 * (coefficient * total).imag
