"""`States`: what the layers above may ask of any solver's result."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from qiskit_excited.circuits.gate_counts import two_qubit_gates_of
from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import State
from qiskit_excited.core.diagnostics import Code, Diagnostic, Severity
from qiskit_excited.core.errors import ExcitedStatesError, InputError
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
from qiskit_excited.search.history import History
from qiskit_excited.search.task import Task


class _StateSummary(NamedTuple):
    """What is known of a state without measuring it again. What is unknown is None.

    Attributes:
        diagnostic: Why the state is not to be trusted.
        checked: Whether it was put to the test, so that the lack of a doubt means something.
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


def as_diagnostic(item: Any) -> Any:  # BRIDGE
    if isinstance(item, str | Warning):
        is_mild = isinstance(item, Warning) and type(item).__name__ != "ConvergenceWarning"
        return Code("text", "{text}", Severity.WARNING if is_mild else Severity.UNCONVERGED)(
            text=str(item)
        )
    return item


class StateSummary(_StateSummary):  # BRIDGE
    def __new__(cls, *args: Any, **named: Any) -> Any:
        if "doubt" in named:
            named["diagnostic"] = named.pop("doubt")
        made = super().__new__(cls, *args, **named)
        return made._replace(diagnostic=made.diagnostic)

    def _replace(self, **named: Any) -> Any:
        if "doubt" in named:
            named["diagnostic"] = named.pop("doubt")
        return super()._replace(
            **{**named, "diagnostic": as_diagnostic(named.get("diagnostic", self.diagnostic))}
        )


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

    def read_operator(self, operator: Any, name: str) -> PauliSum:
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


class KetStates:
    """Implements `States` for circuits, and for operators applied to them, by their evaluator."""

    def __init__(
        self,
        task: Task | None,
        kets: Sequence[Ket],
        energies: Estimates,
        summaries: Sequence[StateSummary],
        *,
        can_measure: bool,
    ) -> None:
        self.energies, self.summaries, self.can_measure = energies, summaries, can_measure
        self._live_task = task
        self._kets = kets

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_live_task": None}  # primitives and caches do not pickle

    @property
    def encoding(self) -> Encoding:
        return known_encoding(self.task.encoding)

    @property
    def spin_squared(self) -> PauliSum:
        return spin_operator(self.task.system, self.encoding)

    def read_operator(self, operator: Any, name: str) -> PauliSum:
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
        known = self.task.evaluator.amplitudes(self._kets[index])
        return None if known is None else CIVector.from_qubits(self.encoding, *known)

    def joined(self, other: KetStates, indices: Sequence[int]) -> KetStates:
        """These states, and then some that another noiseless run found on the same qubits."""
        return KetStates(
            self.task,
            [*self._kets, *other._picked(indices)],
            Estimates(np.hstack([self.energies.rows, other.energies.rows[:, indices]])),
            [*self.summaries, *(other.summaries[index] for index in indices)],
            can_measure=self.can_measure,
        )

    @property
    def task(self) -> Task:
        """The call of the solver that found them."""
        if self._live_task is None:
            raise ExcitedStatesError("an unpickled or deep-copied result can no longer measure")
        return self._live_task

    def _picked(self, indices: Sequence[int] | None) -> list[Ket]:
        return list(self._kets) if indices is None else [self._kets[i] for i in indices]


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
