"""The energies that a circuit had while it grew."""

from __future__ import annotations

from typing import NamedTuple

from qiskit_excited.circuits.gate_counts import two_qubit_gates_in
from qiskit_excited.circuits.program import State
from qiskit_excited.circuits.rotation import Step
from qiskit_excited.circuits.superposition import Superposition


class Milestone(NamedTuple):
    """A circuit on the way to a state, and the last energy that was measured on it.

    It holds the gates and not their `Program`, which would keep its compiled tables alive.
    """

    num_qubits: int
    start: Superposition
    steps: tuple[Step, ...]
    num_parameters: int
    energy: float

    @property
    def num_two_qubit_gates(self) -> int | None:
        """Counted only when asked for, since most attempts are dropped."""
        return two_qubit_gates_in(self.num_qubits, self.start, self.steps)


History = tuple[Milestone, ...]


def with_milestone(history: History, state: State, energy: float) -> History:
    """The history up to this state, which replaces the last one if only its angles differ."""
    program = state.program
    if history and (history[-1].start, history[-1].steps) == (program.start, program.steps):
        history = history[:-1]
    circuit = program.num_qubits, program.start, program.steps, program.num_parameters
    return *history, Milestone(*circuit, energy)
