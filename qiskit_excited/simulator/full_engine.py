"""Run any program gate by gate, on all 2^n amplitudes."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.sparse.linalg import expm_multiply

from qiskit_excited.circuits.program import Program
from qiskit_excited.circuits.rotation import Evolution, FixedGate, Rotation
from qiskit_excited.core.bits import mask_of, set_bits
from qiskit_excited.simulator.kernels import dense
from qiskit_excited.simulator.operators import SectorOperator
from qiskit_excited.simulator.sector import Sector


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
            if index in self._varying and not isinstance(step, _DenseGate):
                gradient[index] = step.derivative(psi, o_psi)
            step.undo(psi, angles[index])
            step.undo(o_psi, angles[index])
        return gradient


class _DenseRotation:
    def __init__(self, rotation: Rotation) -> None:
        conditions = np.array(rotation.conditions, dtype=np.uint64).reshape(-1, 2)
        self._gate = np.uint64(rotation.x), np.uint64(rotation.z), rotation.coefficient, conditions

    def apply(self, psi: np.ndarray, angle: float) -> None:
        dense.rotate(psi, *self._gate, angle)

    def undo(self, psi: np.ndarray, angle: float) -> None:
        self.apply(psi, -angle)

    def derivative(self, psi: np.ndarray, o_psi: np.ndarray) -> float:
        return dense.derivative(psi, o_psi, *self._gate)


class _DenseEvolution:
    def __init__(self, evolution: Evolution, sector: Sector) -> None:
        self._generator = SectorOperator(sector, evolution.generator).matrix

    def apply(self, psi: np.ndarray, angle: float) -> None:
        psi[:] = expm_multiply(-1j * angle * self._generator, psi)

    def undo(self, psi: np.ndarray, angle: float) -> None:
        self.apply(psi, -angle)

    def derivative(self, psi: np.ndarray, o_psi: np.ndarray) -> float:
        return float(2 * np.vdot(o_psi, self._generator @ psi).imag)


class _DenseGate:
    def __init__(self, step: FixedGate, sector: Sector) -> None:
        matrix = step.matrix
        rows = range(len(matrix))
        offsets = np.array([mask_of(step.qubits[i] for i in set_bits(r)) for r in rows], np.uint64)
        moved = np.flatnonzero(matrix.diagonal() != 1)
        self._forward: Callable[[np.ndarray], None]
        self._backward: Callable[[np.ndarray], None]
        if len(moved) == 2 and (matrix[moved, moved[::-1]] == 1).all():
            swap = (*offsets[moved], offsets[-1], len(sector) // len(matrix))
            self._forward = self._backward = lambda psi: dense.permute(psi, *swap)
        else:
            apply = partial(dense.apply_matrix, offsets=offsets)
            self._forward = partial(apply, matrix=matrix)
            self._backward = partial(apply, matrix=matrix.conj().T.copy())

    def apply(self, psi: np.ndarray, _angle: float) -> None:
        self._forward(psi)

    def undo(self, psi: np.ndarray, _angle: float) -> None:
        self._backward(psi)


def _dense_step(
    step: Rotation | FixedGate | Evolution, sector: Sector
) -> _DenseRotation | _DenseGate | _DenseEvolution:
    if isinstance(step, Rotation):
        return _DenseRotation(step)
    if isinstance(step, FixedGate):
        return _DenseGate(step, sector)
    return _DenseEvolution(step, sector)
