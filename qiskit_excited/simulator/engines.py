"""Run a program forward to its state, and backward to its gradient."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from qiskit_excited.circuits.program import Program
from qiskit_excited.circuits.rotation import FixedGate, Rotation, Step
from qiskit_excited.simulator import sweeps
from qiskit_excited.simulator.dense import FullEngine
from qiskit_excited.simulator.gate_tables import REAL
from qiskit_excited.simulator.large_sweeps import (
    Schedule,
    backward_in_runs,
    forward_in_runs,
    shared_runs,
)
from qiskit_excited.simulator.sector import Sector


class TableEngine:
    """Runs a program of rotations from tables of the pairs of basis states that each one mixes."""

    def __init__(self, program: Program, sector: Sector, spans: np.ndarray) -> None:
        self.sector, self._spans = sector, spans
        self._is_real = program.start.is_real and bool((spans[:, 2] == REAL).all())
        self._start_indices = sector.positions(np.array(program.start.bits, dtype=np.uint64))
        amplitudes = np.array(program.start.amplitudes, dtype=complex)
        self._amplitudes = amplitudes.real if self._is_real else amplitudes
        gates = cast(Sequence[Rotation], program.steps)
        self._schedule = Schedule.if_worthwhile(sector, gates, spans) if self._is_real else None
        self.runs = np.empty(0)
        if self._is_real and sector.gates.grid is not None:
            self.runs = shared_runs(sector.gates.arrays[1], spans, len(sector))

    def run(self, angles: np.ndarray) -> np.ndarray:
        """The final amplitudes."""
        psi, gate_tables = self._start(), (self.sector.gates.arrays, self._spans, angles)
        if self._schedule is not None:
            self._schedule.forward(psi, angles)
        elif len(self.runs):
            forward_in_runs(psi, *gate_tables, self.runs)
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
        if len(self.runs):
            return backward_in_runs(interleaved, *gate_tables, self.runs)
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


class RewrittenEngine:
    """A small program whose X, CX and CZ gates are rewritten as rotations, to run on tables.

    On few qubits, one Python call for each gate would cost far more than its arithmetic.
    """

    def __init__(self, program: Program, sector: Sector) -> None:
        self.sector, parts = sector, [_as_rotations(step) for step in program.steps]
        gates = [gate for part in parts for gate, _ in part]
        self._fixed = np.array([angle for part in parts for _, angle in part])
        self._firsts = np.cumsum([0, *map(len, parts)])[:-1]
        self._varies = np.array([isinstance(step, Rotation) for step in program.steps])
        rewritten = Program.of_rotations(program.num_qubits, program.start, gates)
        self._inner = TableEngine(rewritten, sector, cast(np.ndarray, sector.gates.spans(gates)))

    @staticmethod
    def can_run(program: Program, max_qubits: int = 8) -> bool:
        """A gate on so few qubits is still cheaper than the call that applies it."""
        return program.num_qubits <= max_qubits and all(map(_as_rotations, program.steps))

    def run(self, angles: np.ndarray) -> np.ndarray:
        """The final amplitudes."""
        return self._inner.run(self._all_angles(angles))

    def gradient(self, angles: np.ndarray, psi: np.ndarray, o_psi: np.ndarray) -> np.ndarray:
        """The derivative of ``<psi|O|psi>`` by each angle, given ``o_psi = O psi``."""
        gradient = self._inner.gradient(self._all_angles(angles), psi, o_psi)
        return gradient[self._firsts] * self._varies

    def _all_angles(self, angles: np.ndarray) -> np.ndarray:
        all_angles = self._fixed.copy()
        all_angles[self._firsts] += angles * self._varies
        return all_angles


Engine = TableEngine | FullEngine | RewrittenEngine


def _as_rotations(step: Step) -> list[tuple[Rotation, float]]:
    """The rotations that equal a step, with their fixed angles; none for another kind of gate."""
    if isinstance(step, Rotation):
        return [(step, 0.0)]
    if not isinstance(step, FixedGate) or step.gate.name not in ("x", "cx", "cz"):
        return []
    ones = tuple((1 << qubit, 1) for qubit in step.qubits)
    if step.gate.name == "cz":
        return [(Rotation(0, 0, ones), np.pi)]
    flip = Rotation(1 << step.qubits[-1], 0, ones[:-1])
    return [(flip, np.pi / 2), (flip._replace(x=0), -np.pi / 2)]  # -iX, then the phase i
