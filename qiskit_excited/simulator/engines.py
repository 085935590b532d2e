"""Run a program forward to its state, and backward to its gradient."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np

from qiskit_excited.circuits.program import Program
from qiskit_excited.circuits.rotation import Evolution, FixedGate, Rotation
from qiskit_excited.simulator.full_engine import FullEngine
from qiskit_excited.simulator.kernels import shared_columns, sweeps, tables
from qiskit_excited.simulator.schedule import Schedule
from qiskit_excited.simulator.sector import Sector


class TableEngine:
    """Runs a program of rotations from tables of the pairs of basis states that each one mixes."""

    def __init__(self, program: Program, sector: Sector, spans: np.ndarray) -> None:
        self.sector = sector
        self._spans = spans
        self._is_real = program.start.is_real and bool((spans[:, 2] == tables.REAL).all())
        self._start_indices = sector.positions(np.array(program.start.bits, dtype=np.uint64))
        amplitudes = np.array(program.start.amplitudes, dtype=complex)
        self._amplitudes = amplitudes.real if self._is_real else amplitudes
        gates = cast(Sequence[Rotation], program.steps)
        self._schedule = Schedule.if_worthwhile(sector, gates, spans) if self._is_real else None
        self._runs = np.empty(0)
        if self._is_real and sector.gates.grid is not None:
            self._runs = shared_columns.shared_runs(sector.gates.arrays[1], spans, len(sector))

    def run(self, angles: np.ndarray) -> np.ndarray:
        """The final amplitudes."""
        psi = self._start()
        if self._schedule is not None:
            self._schedule.forward(psi, angles)
            return psi
        gate_tables = self.sector.gates.arrays, self._spans, angles
        if len(self._runs):
            shared_columns.forward_in_runs(psi, *gate_tables, self._runs)
        else:
            (sweeps.forward_real if self._is_real else sweeps.forward_complex)(psi, *gate_tables)
        return psi

    def gradient(self, angles: np.ndarray, psi: np.ndarray, o_psi: np.ndarray) -> np.ndarray:
        """The derivative of ``<psi|O|psi>`` by each angle, given ``o_psi = O psi``."""
        gate_tables = self.sector.gates.arrays, self._spans, angles
        if not self._is_real:
            return sweeps.backward_complex(psi.copy(), o_psi.astype(complex), *gate_tables)
        interleaved = np.empty((len(psi), 2))
        interleaved[:, 0], interleaved[:, 1] = psi, o_psi.real
        if self._schedule is not None:
            return self._schedule.backward(interleaved, angles)
        if len(self._runs):
            return shared_columns.backward_in_runs(interleaved, *gate_tables, self._runs)
        return sweeps.backward_real(interleaved, *gate_tables)

    def tangents(self, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The amplitudes, and their derivative by each angle as a column; None unless real."""
        if not self._is_real:
            return None
        psi = self._start()
        return psi, sweeps.tangents_real(psi, self.sector.gates.arrays, self._spans, angles)

    def _start(self) -> np.ndarray:
        psi = np.zeros(len(self.sector), dtype=self._amplitudes.dtype)
        psi[self._start_indices] = self._amplitudes
        return psi


def stays_real(psi: np.ndarray, spans: np.ndarray) -> bool:
    """Whether a vector is real, and the gates with these spans keep it so."""
    return not np.iscomplexobj(psi) and bool((spans[:, 2] == tables.REAL).all())


def apply_rotations(
    psi: np.ndarray, sector: Sector, spans: np.ndarray, angles: np.ndarray
) -> np.ndarray:
    """``psi`` after the rotations with these spans and angles. The input may be overwritten."""
    if not stays_real(psi, spans):
        psi = psi.astype(complex, copy=False)
        sweeps.forward_complex(psi, sector.gates.arrays, spans, angles)
    else:
        sweeps.forward_real(psi, sector.gates.arrays, spans, angles)
    return psi


class RewrittenEngine:
    """A small program whose X, CX and CZ gates are rewritten as rotations, to run on tables.

    On few qubits, one Python call for each gate would cost far more than its arithmetic.
    """

    MAX_QUBITS = 8  # a gate on 256 amplitudes is still cheaper than the call that applies it
    GATES = ("x", "cx", "cz")

    def __init__(self, program: Program, sector: Sector) -> None:
        self.sector = sector
        rotations: list[Rotation] = []
        fixed, indices = [], []
        for step in program.steps:
            indices.append(len(rotations))
            for rotation, angle in _as_rotations(step):
                rotations.append(rotation)
                fixed.append(angle)
        self._fixed_angles, self._indices = np.array(fixed), np.array(indices)
        self._is_rotation = np.array([isinstance(step, Rotation) for step in program.steps])
        rewritten = Program.of_rotations(program.num_qubits, program.start, rotations)
        self._inner = TableEngine(
            rewritten, sector, cast(np.ndarray, sector.gates.spans(rotations))
        )

    @classmethod
    def can_run(cls, program: Program) -> bool:
        """Whether the program is small, and has only rotations and the gates in `GATES`."""
        return program.num_qubits <= cls.MAX_QUBITS and all(
            isinstance(step, Rotation)
            or (isinstance(step, FixedGate) and step.gate.name in cls.GATES)
            for step in program.steps
        )

    def run(self, angles: np.ndarray) -> np.ndarray:
        """The final amplitudes."""
        return self._inner.run(self._all_angles(angles))

    def gradient(self, angles: np.ndarray, psi: np.ndarray, o_psi: np.ndarray) -> np.ndarray:
        """The derivative of ``<psi|O|psi>`` by each angle, given ``o_psi = O psi``."""
        return (
            self._inner.gradient(self._all_angles(angles), psi, o_psi)[self._indices]
            * self._is_rotation
        )

    def _all_angles(self, angles: np.ndarray) -> np.ndarray:
        all_angles = self._fixed_angles.copy()
        all_angles[self._indices] += angles * self._is_rotation
        return all_angles


Engine = TableEngine | FullEngine | RewrittenEngine


def _as_rotations(step: Rotation | FixedGate | Evolution) -> list[tuple[Rotation, float]]:
    if not isinstance(step, FixedGate):
        return [(cast(Rotation, step), 0.0)]
    ones = tuple((1 << qubit, 1) for qubit in step.qubits)
    if step.gate.name == "cz":
        return [(Rotation(0, 0, ones), np.pi)]
    flip = Rotation(1 << step.qubits[-1], 0, ones[:-1])
    return [(flip, np.pi / 2), (flip._replace(x=0), -np.pi / 2)]  # -iX, then the phase i
