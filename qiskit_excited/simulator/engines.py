"""Run a program forward to its state, and backward to its gradient."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import cast

import numpy as np
from scipy.sparse.linalg import expm_multiply

from ..core.bits import mask_of, set_bits
from ..core.program import Evolution, FixedGate, Program
from ..core.rotation import Rotation
from . import dense_kernels, schedule, sweep_kernels, table_kernels
from .operators import SectorOperator
from .sector import Sector


class TableEngine:
    """A program of rotations, as pair tables on a sector."""

    def __init__(self, program: Program, sector: Sector, spans: np.ndarray) -> None:
        self.sector = sector
        self._spans = spans
        self._is_real = program.start.is_real and bool((spans[:, 2] == table_kernels.REAL).all())
        self._places = sector.positions(np.array(program.start.bits, dtype=np.uint64))
        amplitudes = np.array(program.start.amplitudes, dtype=complex)
        self._amplitudes = amplitudes.real if self._is_real else amplitudes
        self._schedule = None
        if self._is_real and (spans[:, 1] - spans[:, 0]).sum() > schedule.WORTH_SCHEDULING:
            gates = cast(Sequence[Rotation], program.steps)
            self._schedule = schedule.Schedule(sector, gates, spans)

    def run(self, angles: np.ndarray) -> np.ndarray:
        """The final amplitudes."""
        psi = np.zeros(len(self.sector), dtype=self._amplitudes.dtype)
        psi[self._places] = self._amplitudes
        if self._schedule is not None:
            self._schedule.forward(psi, angles)
            return psi
        forward = sweep_kernels.forward_real if self._is_real else sweep_kernels.forward_complex
        forward(psi, self.sector.pairs, self._spans, angles)
        return psi

    def gradient(self, angles: np.ndarray, psi: np.ndarray, image: np.ndarray) -> np.ndarray:
        """The gradient of ``<psi|O|psi>`` by angle, given ``image = O psi``."""
        tables = self.sector.pairs, self._spans, angles
        if not self._is_real:
            return sweep_kernels.backward_complex(psi.copy(), image.astype(complex), *tables)
        both = np.empty((len(psi), 2))
        both[:, 0], both[:, 1] = psi, image.real
        if self._schedule is not None:
            return self._schedule.backward(both, angles)
        return sweep_kernels.backward_real(both, *tables)


def turned(psi: np.ndarray, sector: Sector, spans: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """``psi`` after some tabulated rotations; it may be overwritten."""
    if np.iscomplexobj(psi) or (spans[:, 2] != table_kernels.REAL).any():
        psi = psi.astype(complex, copy=False)
        sweep_kernels.forward_complex(psi, sector.pairs, spans, angles)
    else:
        sweep_kernels.forward_real(psi, sector.pairs, spans, angles)
    return psi


class FullEngine:
    """Any program, on all 2^n amplitudes."""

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

    def gradient(self, angles: np.ndarray, psi: np.ndarray, image: np.ndarray) -> np.ndarray:
        """The gradient of ``<psi|O|psi>`` by angle, given ``image = O psi``."""
        psi, image = psi.copy(), image.astype(complex)
        gradient = np.zeros(len(angles))
        for place in reversed(range(min(self._varying, default=len(angles)), len(angles))):
            step = self._steps[place]
            if place in self._varying and not isinstance(step, _DenseGate):
                gradient[place] = step.slope(psi, image)
            step.undo(psi, angles[place])
            step.undo(image, angles[place])
        return gradient


Engine = TableEngine | FullEngine


class _DenseRotation:
    def __init__(self, rotation: Rotation) -> None:
        conditions = np.array(rotation.conditions, dtype=np.uint64).reshape(-1, 2)
        self._gate = np.uint64(rotation.x), np.uint64(rotation.z), rotation.coefficient, conditions

    def apply(self, psi: np.ndarray, angle: float) -> None:
        dense_kernels.rotate(psi, *self._gate, angle)

    def undo(self, psi: np.ndarray, angle: float) -> None:
        self.apply(psi, -angle)

    def slope(self, psi: np.ndarray, image: np.ndarray) -> float:
        return dense_kernels.slope(psi, image, *self._gate)


class _DenseEvolution:
    def __init__(self, evolution: Evolution, sector: Sector) -> None:
        self._generator = SectorOperator(sector, evolution.generator).matrix

    def apply(self, psi: np.ndarray, angle: float) -> None:
        psi[:] = expm_multiply(-1j * angle * self._generator, psi)

    def undo(self, psi: np.ndarray, angle: float) -> None:
        self.apply(psi, -angle)

    def slope(self, psi: np.ndarray, image: np.ndarray) -> float:
        return float(2 * np.vdot(image, self._generator @ psi).imag)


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
            self._forward = self._backward = lambda psi: dense_kernels.permute(psi, *swap)
        else:
            apply = partial(dense_kernels.apply_matrix, offsets=offsets)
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
