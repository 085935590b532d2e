"""`States`: what the layers above may ask of any solver's result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, cast

import numpy as np

from qiskit_excited.circuits.gate_counts import two_qubit_gates_of
from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import State
from qiskit_excited.core.diagnostics import Diagnostic
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.evaluation.protocol import Ket
from qiskit_excited.fermions.ci_vector import (
    CIVector,
    SpinDensities,
    densities_from_operators,
    densities_from_vectors,
)
from qiskit_excited.fermions.encoding import Encoding
from qiskit_excited.fermions.operators import spin_squared
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.search.task import History, Task


class StateSummary(NamedTuple):
    """What is known of a state without measuring it again. What is unknown is None.

    Attributes:
        diagnostic: Why the state is not to be trusted.
        checked: Whether it was put to the test, so that the lack of a diagnostic means something.
        method_error: An estimate of how far an approximate method leaves its energy off.
        circuit_error: How far a shallow circuit leaves its energy from that of the trained state.
        has_bias: Whether its energy carries an estimate of the bias, even if that is 0.
        is_upper_bound: Whether the method's error only raises the energy, and so cancels in gaps.
        sampled_energy: SQD's energy of this rank from the samples alone.
        control_energy: SQD's energy of this rank from uninformed samples.
        circuit: What prepares the state, unless it is an operator on a circuit, or a vector.
        history: The circuits through which that one grew.
    """

    multiplicity: int | None = None
    irrep: str | None = None
    variance: float | None = None
    diagnostic: Diagnostic | None = None
    checked: bool = False
    num_electrons: float | None = None
    method_error: float | None = None
    circuit_error: float | None = None
    has_bias: bool = False
    is_upper_bound: bool = False
    sampled_energy: float | None = None
    control_energy: float | None = None
    circuit: State | None = None
    history: History = ()

    @property
    def doubt(self) -> str | None:
        """The words of its diagnostic, as results show them."""
        return None if self.diagnostic is None else self.diagnostic.text

    @property
    def num_parameters(self) -> int | None:
        """The free parameters of its circuit."""
        return None if self.circuit is None else self.circuit.program.num_parameters

    @property
    def num_two_qubit_gates(self) -> int | None:
        """Those of its circuit, counted only when asked for."""
        return None if self.circuit is None else two_qubit_gates_of(self.circuit)


class States(Protocol):
    """A solver's states, lowest first, whether they are circuits, vectors or neither.

    ``indices`` picks some of the states; None stands for all.
    """

    @property
    def energies(self) -> Estimates:
        """The eigenvalues of the operator that the solver was given."""

    @property
    def summaries(self) -> Sequence[StateSummary]:
        """One for each state."""

    @property
    def can_measure(self) -> bool:
        """False once a run on shots was stopped, since the user wants no further job."""

    @property
    def encoding(self) -> Encoding:
        """How a molecule's electrons lie on the states' qubits, from which operators are made."""

    @property
    def spin_squared(self) -> PauliSum:
        """A molecule's ``S^2`` on the states' qubits."""

    def read_operator(self, operator: object, name: str) -> PauliSum:
        """A user's operator on the states' qubits; errors use ``name``."""

    def expectations(
        self, operators: Sequence[PauliSum], indices: Sequence[int] | None = None
    ) -> Estimates:
        """``<i|O|i>``, with shape (states, operators)."""

    def transitions(
        self, operators: Sequence[PauliSum], indices: Sequence[int] | None = None
    ) -> Estimates:
        """``<i|O|j>``, with shape (operators, states, states)."""

    def densities(self, bra: int, ket: int, *, two_body: bool) -> SpinDensities:
        """The one-body, and if asked the two-body, density matrices between two states."""

    def ci_vector(self, index: int) -> CIVector | None:
        """A state's amplitudes on determinants; None where they are not known."""


@dataclass(eq=False)
class KetStates:
    """Implements `States` for circuits, and for operators applied to them, by their evaluator."""

    task: Task
    kets: Sequence[Ket]
    energies: Estimates
    summaries: Sequence[StateSummary]
    can_measure: bool

    @property
    def encoding(self) -> Encoding:
        return known_encoding(self.task.encoding)

    @property
    def spin_squared(self) -> PauliSum:
        return spin_operator(self.task.system, self.encoding)

    def read_operator(self, operator: object, name: str) -> PauliSum:
        return self.task.read_operator(operator, name)

    def expectations(
        self, operators: Sequence[PauliSum], indices: Sequence[int] | None = None
    ) -> Estimates:
        return self.task.evaluator.expectations(self._picked(indices), operators, final=True)

    def transitions(
        self, operators: Sequence[PauliSum], indices: Sequence[int] | None = None
    ) -> Estimates:
        return self.task.evaluator.transitions(self._picked(indices), operators, final=True)

    def densities(self, bra: int, ket: int, *, two_body: bool) -> SpinDensities:
        left = self.ci_vector(bra)
        right = left if bra == ket else self.ci_vector(ket)
        if left is not None and right is not None:
            return densities_from_vectors(left, right, two_body=two_body)

        def measure(operators: Sequence[PauliSum]) -> Estimates:
            if bra == ket:
                return self.expectations(operators, [ket])[0]
            return self.transitions(operators, [bra, ket])[:, 0, 1]

        return densities_from_operators(self.encoding, measure, two_body=two_body)

    def ci_vector(self, index: int) -> CIVector | None:
        known = self.task.evaluator.amplitudes(self.kets[index])
        return None if known is None else CIVector.from_qubits(self.encoding, *known)

    def joined(self, other: KetStates, indices: Sequence[int]) -> KetStates:
        """These states, and then some that another noiseless run found on the same qubits."""
        return KetStates(
            self.task,
            [*self.kets, *other._picked(indices)],
            Estimates(np.hstack([self.energies.rows, other.energies.rows[:, indices]])),
            [*self.summaries, *(other.summaries[index] for index in indices)],
            self.can_measure,
        )

    def _picked(self, indices: Sequence[int] | None) -> list[Ket]:
        return list(self.kets) if indices is None else [self.kets[i] for i in indices]


class SelectedStates:
    """Implements `States` for the chosen ones of other states.

    Its ``energies`` and ``summaries`` are by default theirs, and need not be in ascending order.
    """

    def __init__(
        self,
        states: States,
        indices: Sequence[int],
        energies: Estimates | None = None,
        summaries: Sequence[StateSummary] | None = None,
    ) -> None:
        self._states, self._indices = states, list(indices)
        self.energies = (states.energies if energies is None else energies)[self._indices]
        self.summaries = [(summaries or states.summaries)[index] for index in indices]
        self.can_measure = states.can_measure

    @property
    def encoding(self) -> Encoding:
        return self._states.encoding

    @property
    def spin_squared(self) -> PauliSum:
        return self._states.spin_squared

    @property
    def task(self) -> Task:
        """The call of the solver that found them."""
        return cast(KetStates, self._states).task

    def read_operator(self, operator: object, name: str) -> PauliSum:
        return self._states.read_operator(operator, name)

    def expectations(
        self, operators: Sequence[PauliSum], indices: Sequence[int] | None = None
    ) -> Estimates:
        return self._states.expectations(operators, self._picked(indices))

    def transitions(
        self, operators: Sequence[PauliSum], indices: Sequence[int] | None = None
    ) -> Estimates:
        return self._states.transitions(operators, self._picked(indices))

    def densities(self, bra: int, ket: int, *, two_body: bool) -> SpinDensities:
        return self._states.densities(self._indices[bra], self._indices[ket], two_body=two_body)

    def ci_vector(self, index: int) -> CIVector | None:
        return self._states.ci_vector(self._indices[index])

    def unwrapped(self) -> tuple[States, list[int]]:
        """The solver's own states beneath all selections, and the indices of these among them."""
        if not isinstance(self._states, SelectedStates):
            return self._states, self._indices
        states, indices = self._states.unwrapped()
        return states, [indices[i] for i in self._indices]

    def _picked(self, indices: Sequence[int] | None) -> list[int]:
        return self._indices if indices is None else [self._indices[i] for i in indices]


def known_encoding(encoding: Encoding | None) -> Encoding:
    """The encoding of a result, which must have one."""
    if encoding is None:
        raise InputError(
            "this result is of a bare qubit operator, and knows no orbitals; "
            "use solve, or make the solver with from_problem"
        )
    return encoding


def spin_operator(system: ElectronicSystem | None, encoding: Encoding) -> PauliSum:
    """``S^2`` under an encoding. Without a molecule, both spins have the same orbitals."""
    overlap = np.eye(len(encoding.x) // 2) if system is None else system.spin_overlap
    return encoding.narrow(spin_squared(encoding, overlap))
