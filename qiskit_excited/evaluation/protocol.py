"""Everything that a solver may ask about a state."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from qiskit import QuantumCircuit

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import Program, State
from qiskit_excited.circuits.rotation import Rotation
from qiskit_excited.core.estimates import Estimates


class Square(NamedTuple):
    """The observable ``O^2``."""

    operator: PauliSum


class Projector(NamedTuple):
    """The observable ``|state><state|``."""

    state: State


class Deflated(NamedTuple):
    """The observable ``A^+ O A``, where ``A`` is the product of ``1 - |state><state|``."""

    operator: PauliSum
    states: tuple[State, ...]

    @staticmethod
    def removal(overlaps: np.ndarray) -> np.ndarray:
        """``T`` in ``A = 1 - sum_ij |i> T_ij <j|``, from the states' overlap matrix."""
        return np.linalg.inv(np.eye(len(overlaps)) + np.tril(overlaps, -1))


Observable = PauliSum | Square | Projector | Deflated


@dataclass(frozen=True, eq=False)
class Applied:
    """The vector ``operator |state>``, which has no circuit and need not be normalised.

    Only `Evaluator.variances` divides by its norm. On primitives, an element between kets on two
    different `State` objects takes an ancilla, so kets on one circuit should share one object.
    """

    operator: PauliSum
    state: State


Ket = State | Applied
Term = tuple[float, Observable]


@dataclass(frozen=True, eq=False)
class Cost:
    """A function of the expectation values of Hermitian observables.

    Attributes:
        combine: From the values to the cost, and its derivative by each value.
        degree: The highest power of an expectation value, where the cost is a polynomial in them.
    """

    observables: tuple[Observable, ...]
    combine: Callable[[np.ndarray], tuple[float, np.ndarray]]
    degree: int = 1

    @classmethod
    def linear(cls, terms: Iterable[Term], constant: float = 0.0) -> Cost:
        """A weighted sum, plus a constant."""
        listed, observables = zip(*terms, strict=True)
        weights = np.array(listed, dtype=float)
        return cls(observables, lambda values: (constant + float(weights @ values), weights))

    def std(self, measured: Estimates) -> float:
        """The cost's standard error, to first order in those of its observables."""
        return float(Estimates(measured.rows @ self.combine(measured.values)[1]).stds)


class GateChoice(NamedTuple):
    """Gates of a pool that are worth appending together.

    Attributes:
        indices: Their places in the pool.
        curvatures: An estimate of the cost's second derivative along each.
        gains: An estimate of how much each will lower the cost.
    """

    indices: np.ndarray
    curvatures: np.ndarray
    gains: np.ndarray

    def picked(self, members: np.ndarray) -> GateChoice:
        """Some of these gates, in the given order."""
        return GateChoice(*(each[members] for each in self))


class GateChooser(Protocol):
    """Chooses gates that complement each other, from the cost's second derivatives."""

    def __call__(self, count: int, min_share: float, energy_scale: float) -> GateChoice:
        """Up to ``count`` gates, each worth at least ``min_share`` of the best."""


class Residuals(NamedTuple):
    """A cost at a state, and what each rotation of a pool would do to it.

    Attributes:
        values: The expectation value of each of the cost's observables.
        gradients: The derivative of the cost by the angle of each rotation, appended at angle 0.
        weights: The share of the state that each rotation acts on, ``<G^2>``.
        choose: Given only where second derivatives can be estimated without a further job.
    """

    values: Estimates
    gradients: Estimates
    weights: np.ndarray
    choose: GateChooser | None = None


class Objective(Protocol):
    """A sum of costs on programs that share their parameters. Each call is one job."""

    @property
    def terms(self) -> Sequence[tuple[Program, Cost]]:
        """The programs and their costs."""

    @property
    def latest_stds(self) -> np.ndarray:
        """The standard errors of the sums that the last call gave; one 0 serves for exact ones."""

    def values(self, points: np.ndarray) -> np.ndarray:
        """The sum at each row of ``points``."""

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The sum and its gradient at one point."""


class Evaluator(Protocol):
    """Answers questions about states. Operators may be zero, constant or not Hermitian.

    ``final`` marks a measurement that a result will report: it gets more shots, and no Pauli
    string is measured twice on one state. An `Applied` serves only where the type is `Ket`.
    """

    def program(self, circuit: QuantumCircuit) -> Program:
        """The circuit as this evaluator will run it."""

    def objective(self, terms: Sequence[tuple[Program, Cost]]) -> Objective:
        """The function for an optimiser."""

    def expectations(
        self, kets: Sequence[Ket], operators: Sequence[PauliSum], *, final: bool = False
    ) -> Estimates:
        """``<ket|O|ket>``, with shape (kets, operators)."""

    def strings(self, state: State, strings: PauliSum) -> np.ndarray:
        """The expectation value of each of an operator's Pauli strings, without its coefficient."""

    def variances(
        self, kets: Sequence[Ket], operator: PauliSum, *, final: bool = False
    ) -> Estimates | None:
        """``<O^2> - <O>^2`` of each normalised ket; None if that is too expensive to measure."""

    def overlaps(self, ket: State, bras: Sequence[State]) -> Estimates:
        """``|<bra|ket>|^2`` for each bra."""

    def transitions(
        self, kets: Sequence[Ket], operators: Sequence[PauliSum], *, final: bool = False
    ) -> Estimates:
        """``<ket_i|O|ket_j>``, with shape (operators, kets, kets)."""

    def residuals(
        self, state: State, cost: Cost, pool: Sequence[Rotation], *, final: bool = False
    ) -> Residuals:
        """The cost's gradient over a pool. The cost holds no `Deflated`."""

    def curvatures(self, state: State, cost: Cost, energy_scale: float) -> np.ndarray | None:
        """A positive estimate of the cost's second derivatives by the angles of a state's gates.

        None where that would take a job, or more time than it saves an optimiser.
        """

    def commutators(
        self, state: State, hamiltonian: PauliSum, blocks: Sequence[Sequence[PauliSum]]
    ) -> list[Estimates]:
        """For each block of operators E, the pair ``<[O_i^+, H, O_j]>`` and ``<[O_i^+, O_j]>``.

        ``O`` lists the block and then its adjoints, and ``[A, H, B]`` is the symmetric double
        commutator ``([[A, H], B] + [A, [H, B]]) / 2``. The measurement is final.
        """

    def release_unused(self) -> None:
        """Drop what was compiled for operators that have not been used since the last call."""

    def amplitudes(self, ket: Ket) -> tuple[np.ndarray, np.ndarray] | None:
        """Basis states and their amplitudes; None on primitives. Only `States` may ask for them."""
