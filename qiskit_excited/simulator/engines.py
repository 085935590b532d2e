"""Run a program forward to its state, and backward to its gradient."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np

from qiskit_excited.core.program import Evolution, FixedGate, Program
from qiskit_excited.core.rotation import Rotation
from qiskit_excited.simulator import schedule
from qiskit_excited.simulator.full_engine import FullEngine
from qiskit_excited.simulator.kernels import sweeps as sweep_kernels
from qiskit_excited.simulator.kernels import tables as table_kernels
from qiskit_excited.simulator.sector import Sector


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


class RewrittenEngine:
    """A small program whose X, CX and CZ gates are rewritten as rotations, to run on tables.

    On few qubits, a call for each gate would cost far more than the gate.
    """

    MAX_QUBITS = 8
    GATES = ("x", "cx", "cz")

    def __init__(self, program: Program, sector: Sector) -> None:
        self.sector = sector
        rotations: list[Rotation] = []
        fixed, places = [], []
        for step in program.steps:
            places.append(len(rotations))
            for rotation, angle in _as_rotations(step):
                rotations.append(rotation)
                fixed.append(angle)
        self._fixed, self._places = np.array(fixed), np.array(places)
        self._turns = np.array([isinstance(step, Rotation) for step in program.steps])
        rewritten = Program.of_rotations(program.num_qubits, program.start, rotations)
        self._inner = TableEngine(rewritten, sector, cast(np.ndarray, sector.spans(rotations)))

    @classmethod
    def suits(cls, program: Program) -> bool:
        """Whether the program is small, and holds no other kind of gate."""
        return program.num_qubits <= cls.MAX_QUBITS and all(
            isinstance(step, Rotation)
            or (isinstance(step, FixedGate) and step.gate.name in cls.GATES)
            for step in program.steps
        )

    def run(self, angles: np.ndarray) -> np.ndarray:
        """The final amplitudes."""
        return self._inner.run(self._all(angles))

    def gradient(self, angles: np.ndarray, psi: np.ndarray, image: np.ndarray) -> np.ndarray:
        """The gradient of ``<psi|O|psi>`` by angle, given ``image = O psi``."""
        return self._inner.gradient(self._all(angles), psi, image)[self._places] * self._turns

    def _all(self, angles: np.ndarray) -> np.ndarray:
        every = self._fixed.copy()
        every[self._places] += angles * self._turns
        return every


Engine = TableEngine | FullEngine | RewrittenEngine


def _as_rotations(step: Rotation | FixedGate | Evolution) -> list[tuple[Rotation, float]]:
    if not isinstance(step, FixedGate):
        return [(cast(Rotation, step), 0.0)]
    ones = tuple((1 << qubit, 1) for qubit in step.qubits)
    if step.gate.name == "cz":
        return [(Rotation(0, 0, ones), np.pi)]
    flip = Rotation(1 << step.qubits[-1], 0, ones[:-1])
    return [(flip, np.pi / 2), (flip._replace(x=0), -np.pi / 2)]  # -iX, then the phase i
