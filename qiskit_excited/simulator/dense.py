"""Circuits gate by gate on all 2^n amplitudes, with no tables."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import expm_multiply

from qiskit_excited.circuits.program import Program
from qiskit_excited.circuits.rotation import Evolution, Rotation, Step
from qiskit_excited.core.bits import mask_of, set_bits
from qiskit_excited.numerics.compiled import Mask, kernel, odd
from qiskit_excited.numerics.pauli_matrices import PauliMatrix
from qiskit_excited.simulator.sector import Sector

RY, RZ, CX = range(3)


class _DenseStep(NamedTuple):
    """A step's action in place at an angle, that of its inverse, and `_derivative` for it."""

    apply: Callable[[np.ndarray, float], object]
    undo: Callable[[np.ndarray, float], object]
    derivative: Callable[[np.ndarray, np.ndarray], float] = lambda psi, o_psi: 0.0


class FullEngine:
    """Runs any program, on all 2^n amplitudes."""

    def __init__(self, program: Program, sector: Sector) -> None:
        self.sector = sector
        self._start = program.start
        self._steps = [_dense_step(step, sector) for step in program.steps]
        self._varying = set(program.angles.varying.tolist())

    def run(self, angles: np.ndarray) -> np.ndarray:
        """The final amplitudes."""
        psi = np.zeros(len(self.sector), dtype=complex)
        psi[list(self._start.bits)] = self._start.amplitudes
        for step, angle in zip(self._steps, angles.tolist(), strict=True):
            step.apply(psi, angle)
        return psi

    def gradient(self, angles: np.ndarray, psi: np.ndarray, o_psi: np.ndarray) -> np.ndarray:
        """The derivative of ``<psi|O|psi>`` by each angle, given ``o_psi = O psi``."""
        psi, o_psi = psi.copy(), o_psi.astype(complex)
        gradient = np.zeros(len(angles))
        for index in reversed(range(min(self._varying, default=len(angles)), len(angles))):
            step = self._steps[index]
            if index in self._varying:
                gradient[index] = step.derivative(psi, o_psi)
            step.undo(psi, angles[index])
            step.undo(o_psi, angles[index])
        return gradient


def _dense_step(step: Step, sector: Sector) -> _DenseStep:
    if isinstance(step, Rotation):
        conditions = np.array(step.conditions, dtype=np.uint64).reshape(-1, 2)
        gate = np.uint64(step.x), np.uint64(step.z), step.coefficient, conditions
        rotate = partial(_rotate, *gate)
        return _DenseStep(rotate, lambda psi, t: rotate(psi, -t), partial(_derivative, *gate))
    if isinstance(step, Evolution):
        generator = PauliMatrix(step.generator, sector.states, sector.table).inside()
        return _DenseStep(
            lambda psi, t: np.copyto(psi, expm_multiply(-1j * t * generator, psi)),
            lambda psi, t: np.copyto(psi, expm_multiply(1j * t * generator, psi)),
            lambda psi, o_psi: float(2 * np.vdot(o_psi, generator @ psi).imag),
        )
    matrix, rows = step.matrix, range(len(step.matrix))
    offsets = np.array([mask_of(step.qubits[i] for i in set_bits(r)) for r in rows], np.uint64)
    moved = np.flatnonzero(matrix.diagonal() != 1)
    if len(moved) == 2 and (matrix[moved, moved[::-1]] == 1).all():
        swap = offsets[moved[0]], offsets[moved[1]], offsets[-1], len(sector) // len(matrix)
        return _DenseStep(lambda psi, _: _swap(psi, *swap), lambda psi, _: _swap(psi, *swap))
    inverse = matrix.conj().T.copy()
    return _DenseStep(
        lambda psi, _: _apply_matrix(psi, matrix, offsets),
        lambda psi, _: _apply_matrix(psi, inverse, offsets),
    )


@kernel
def _acts_on(state: Mask, conditions: np.ndarray) -> bool:
    for row in range(len(conditions)):
        if odd(state & conditions[row, 0]) != np.int64(conditions[row, 1]):
            return False
    return True


@kernel
def _apply_matrix(psi: np.ndarray, matrix: np.ndarray, offsets: np.ndarray) -> None:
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
def _swap(psi: np.ndarray, first: Mask, second: Mask, gate_mask: Mask, count: int) -> None:
    """Apply a gate that only swaps two basis states of its qubits, such as X, CX or SWAP."""
    base = np.uint64(0)
    for _ in range(count):
        psi[base | first], psi[base | second] = psi[base | second], psi[base | first]
        base = ((base | gate_mask) + np.uint64(1)) & ~gate_mask


@kernel
def _rotate(
    x: Mask, z: Mask, factor: complex, conditions: np.ndarray, psi: np.ndarray, t: float
) -> None:
    """Apply ``exp(-i t G)`` with ``G = factor X^x Z^z Pi``."""
    cos, sin_term = np.cos(t), -1j * np.sin(t) * factor
    if x == 0:
        for state in range(np.uint64(len(psi))):
            if _acts_on(state, conditions):
                psi[state] *= cos + sin_term * (1.0 - 2.0 * odd(state & z))
        return
    pivot = x & (~x + np.uint64(1))
    i = np.uint64(0)
    for _ in range(len(psi) // 2):
        if _acts_on(i, conditions):
            down = sin_term * (1.0 - 2.0 * odd(i & z))
            a, b = psi[i], psi[i ^ x]
            psi[i], psi[i ^ x] = cos * a - np.conj(down) * b, down * a + cos * b
        i = ((i | pivot) + np.uint64(1)) & ~pivot


@kernel
def _derivative(
    x: Mask, z: Mask, factor: complex, conditions: np.ndarray, psi: np.ndarray, o_psi: np.ndarray
) -> float:
    """The derivative of ``<O>`` by the gate's angle: ``2 Re <O psi| -iG |psi>``."""
    total = 0j
    for i in range(np.uint64(len(psi))):
        if _acts_on(i, conditions):
            total += np.conj(o_psi[i ^ x]) * psi[i] * (1.0 - 2.0 * odd(i & z))
    return 2 * (factor * total).imag


@kernel
def state_and_derivatives(
    gates: np.ndarray, angles: np.ndarray, width: int, is_complex: bool
) -> np.ndarray:
    """Row 0 is a small circuit's state, and row 1 + k its derivative by angle k.

    ``gates[g]`` is (kind, qubit, control). A complex state has its imaginary parts after its real
    ones, so that RZ too is a rotation of pairs of real numbers.
    """
    size = 1 << (width + is_complex)
    # The derivatives run along the last axis, where the loops over them are vectorised.
    table = np.zeros((size, len(angles) + 1))
    table[0, 0] = 1.0
    done = 0
    for gate in range(len(gates)):
        kind, bit, control = gates[gate, 0], 1 << gates[gate, 1], 1 << gates[gate, 2]
        flip = 1 << width if kind == RZ else bit
        cos, sin = 0.0, 0.0
        if kind != CX:
            cos, sin = np.cos(angles[done] / 2), np.sin(angles[done] / 2)
            done += 1
        for index in range(size):
            if index & flip or (kind == CX and not index & control):
                continue
            low, high = table[index], table[index | flip]
            if kind == CX:
                for row in range(done + 1):
                    low[row], high[row] = high[row], low[row]
                continue
            sign = -1.0 if kind == RZ and not index & bit else 1.0
            for row in range(done):
                a, b = low[row], high[row]
                low[row], high[row] = cos * a - sign * sin * b, sign * sin * a + cos * b
            low[done], high[done] = -sign * high[0] / 2, sign * low[0] / 2
    return table.T.copy()
