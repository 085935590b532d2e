"""What a method is given for one call, and what it hands back for each state."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from qiskit.quantum_info.operators.base_operator import BaseOperator
from qiskit_algorithms.optimizers import OptimizerResult

from qiskit_excited.circuits.gate_counts import two_qubit_gates_in
from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.circuits.program import Program, State
from qiskit_excited.circuits.rotation import Rotation, Step
from qiskit_excited.circuits.superposition import Superposition
from qiskit_excited.core.diagnostics import Diagnostic
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.core.units import DEGENERATE, SAME_LEVEL
from qiskit_excited.evaluation.choice import Primitives, choose_evaluator, is_simulator
from qiskit_excited.evaluation.protocol import Applied, Evaluator, Ket, Objective
from qiskit_excited.fermions.encoding import Encoding
from qiskit_excited.fermions.operators import ElectronCounts
from qiskit_excited.fermions.space import Block
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.numerics.restarts import Bounds, unbounded
from qiskit_excited.search.optimizers import (
    OptimizerLike,
    ReportedObjective,
    minimize_by_bfgs,
    minimize_by_fits,
    run_optimizer,
)
from qiskit_excited.search.scales import energy_scale
from qiskit_excited.search.warm_start import WarmStart

Callback = Callable[[int, np.ndarray, float, dict[str, float], int], None]

# A step that gains less than this share of the energy scale is close to the cost's rounding.
MIN_GAIN = 1e-12
# A converged state has far less weight than this on found states or on other symmetries.
MAX_STRAY_WEIGHT = 0.02
# The standard deviation of the energy, as a share of the energy scale, that counts as converged
# on shots. A device's noise mixes every state a little, so an exact limit would flag them all.
SAMPLED_SPREAD = 0.08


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


@dataclass(frozen=True, eq=False)
class Solution:
    """One state as a method hands it over.

    Attributes:
        ket: A circuit, or an operator on one, which must then be normalised.
        energy: Its latest energy. The result measures it afresh, unless the run was stopped.
        record: What the method's own result class reports about it.
        diagnostic: Why it is not to be trusted, if the method knows a reason.
        block: Its symmetry block, where the method knows it.
        cost: The value of the cost function, penalties included.
        inverse: The state that overlap circuits undo in its place (VQD, section 4).
        num_electrons: Set by the checks, once they have counted them.
        method_error: See `StateSummary`.
        is_spurious: It may repeat another state, or have the wrong electrons, spin or irrep.
        can_be_checked: False if a small variance would not show that this is the state wanted.
        history: The circuits through which it grew, ending with its own; empty if it did not grow.
    """

    ket: Ket
    energy: Estimates
    record: object = None
    diagnostic: Diagnostic | None = None
    block: Block | None = None
    cost: float | None = None
    inverse: State | None = None
    num_electrons: float | None = None
    method_error: float | None = None
    is_spurious: bool = False
    can_be_checked: bool = True
    history: History = ()

    def flagged(self, diagnostic: Diagnostic | None) -> Solution:
        """With this diagnostic, unless it has one already."""
        return replace(self, diagnostic=self.diagnostic or diagnostic)

    def spurious(self, diagnostic: Diagnostic | None) -> Solution:
        """With this reason, if there is one, why it may be none of the states wanted."""
        return replace(self, diagnostic=diagnostic, is_spurious=True) if diagnostic else self

    @property
    def state(self) -> State:
        """The ket, for a method whose states are circuits."""
        return cast(State, self.ket)

    @property
    def circuit(self) -> State | None:
        """The ket, if it is a circuit."""
        return self.ket if isinstance(self.ket, State) else None

    @property
    def eigenvalue(self) -> float:
        """The energy without its error."""
        return float(self.energy.values)


Solutions = tuple[Solution, ...]


class Selection(NamedTuple):
    """Which states the user wants; None leaves a choice open."""

    k: int | None = None
    multiplicity: int | None = None
    irrep: str | None = None


class Progress:
    """Counts the values of the cost function, and passes each to the user's callback.

    Attributes:
        step: One more than the number of states found so far.
    """

    def __init__(self, callback: Callback | None = None) -> None:
        self.step = 1
        self._callback = callback
        self._counts: Counter[int] = Counter()

    @property
    def num_evaluations(self) -> int:
        """How many values have been reported."""
        return self._counts.total()

    def report(self, point: np.ndarray, value: float, std: float) -> None:
        """Count one value, which has this standard error."""
        self._counts[self.step] += 1
        if self._callback is not None:
            self._callback(self._counts[self.step], point.copy(), value, {"std": std}, self.step)


@dataclass(frozen=True, eq=False)
class Task:
    """One call of a solver: the operator, the means to measure it, and when to be satisfied.

    Attributes:
        given_operator: The Hamiltonian as the user passed it.
        read_operator: Converts a user's operator, given the name to use in an error.
        tolerance: The variance up to which a state counts as an eigenstate.
        resolution: A typical gap among the lowest states, which default tolerances follow.
        is_sampled: Whether values carry statistical noise. A search then fits along each angle in
            place of following gradients, and spends no job that can be saved.
        estimates_bias: Whether the estimator is a `RuntimeDevice`'s, which knows its own noise.
        ansatz: The user's ansatz, if there is one.
        system: The molecule, if the solver was set up for one.
        encoding: How the molecule's electrons lie on the Hamiltonian's qubits.
        has_problem: Whether the caller gave a whole problem, and not only its operator.
        warm: What the last solve has left, if this is one of a series.
        is_rough: Whether the user has loosened the tolerance, which then alone ends a descent.
    """

    hamiltonian: PauliSum
    given_operator: BaseOperator
    read_operator: Callable[[object, str], PauliSum]
    evaluator: Evaluator
    rng: np.random.Generator
    tolerance: float
    resolution: float
    progress: Progress = field(default_factory=Progress)
    is_sampled: bool = False
    estimates_bias: bool = False
    ansatz: Program | None = None
    system: ElectronicSystem | None = None
    encoding: Encoding | None = None
    has_problem: bool = False
    selection: Selection = field(default_factory=Selection)
    warm: WarmStart = field(default_factory=WarmStart)
    is_rough: bool = False

    @cached_property
    def counts(self) -> ElectronCounts | None:
        """The electrons that the states must have, if the molecule is known."""
        if self.system is None or self.encoding is None:
            return None
        return ElectronCounts(self.encoding, self.system.particles)

    @property
    def energy_scale(self) -> float:
        """A typical gap of the Hamiltonian's whole spectrum."""
        return energy_scale(self.hamiltonian)

    @property
    def degeneracy_tolerance(self) -> float:
        """Two converged energies that are closer than this cannot be ordered."""
        return 2 * DEGENERATE * self.resolution

    @property
    def rounding(self) -> float:
        """A gain in energy that no optimiser can tell from rounding."""
        return 1e-14 * self.energy_scale

    @property
    def error_aim(self) -> float:
        """The error of an energy that a descent may leave, beside its variance."""
        unit = 1.0 if self.system else self.resolution
        aim = max(SAME_LEVEL * unit, self.tolerance / unit) / 2  # half, as it is only estimated
        return np.inf if self.is_rough or self.warm.min_variance > 0 else aim

    @property
    def variance_margin(self) -> float:
        """A state that aimed at the tolerance is flagged only this many times above it.

        Errors in the found states limit how small the next one's variance can get.
        """
        return 1.0 if self.is_sampled else 100.0

    @property
    def max_stray_weight(self) -> float:
        """The weight allowed on other symmetries, to which a device's flipped bits add."""
        return 0.3 if self.is_sampled else MAX_STRAY_WEIGHT

    @property
    def is_simulated(self) -> bool:
        """Whether all values come from our own simulator, so that further checks send no job."""
        return is_simulator(self.evaluator)

    def simulated(self, kets: Sequence[Ket], *, max_amplitudes: int = 2**22) -> Task | None:
        """The task on our own simulator, to check these kets with no job; None if too large.

        It runs their circuits without noise, so it sees nothing of what a device did to them. A
        check on ``max_amplitudes`` takes seconds.
        """
        if self.is_simulated:
            return self
        states = (ket.state if isinstance(ket, Applied) else ket for ket in kets)
        if any(_num_amplitudes(state.program, self.system) > max_amplitudes for state in states):
            return None
        return self.on_evaluator(choose_evaluator(Primitives(None), self.rng))

    def on_evaluator(self, evaluator: Evaluator) -> Task:
        """The task with its values taken as they are from this evaluator, as if exact."""
        return replace(self, evaluator=evaluator, is_sampled=False, estimates_bias=False)

    def keep(self, solutions: Solutions) -> None:
        """Note the circuits of these states for the next solve, if there is to be one."""
        circuits = (solution for solution in solutions if solution.circuit)
        ordered = sorted(circuits, key=lambda solution: solution.eigenvalue)
        for block in {solution.block for solution in solutions}:
            self.warm.keep(block, (each.state for each in ordered if each.block is block))

    def energies(self, kets: Sequence[Ket], *, final: bool = False) -> Estimates:
        """Measure the energy of each ket."""
        return self.evaluator.expectations(kets, [self.hamiltonian], final=final)[:, 0].real

    def variances(self, kets: Sequence[Ket], *, final: bool = False) -> Estimates | None:
        """Measure the energy variance of each ket; None if that is too expensive."""
        return self.evaluator.variances(kets, self.hamiltonian, final=final)

    def guiding_variance(self, kets: Sequence[Ket]) -> float | None:
        """The kets' largest variance, or None if the search has to do without it."""
        measured = None if self.is_sampled else self.variances(kets)
        return None if measured is None else float(measured.values.max())

    def reported(self, objective: Objective, size: int) -> ReportedObjective:
        """The objective of ``size`` parameters, with each of its values sent to the callback."""
        return ReportedObjective(objective, size, self.progress.report)

    def minimize(
        self,
        objective: Objective,
        start: np.ndarray,
        optimizer: OptimizerLike | None = None,
        bounds: Bounds | None = None,
        *,
        min_gain: float = MIN_GAIN,
    ) -> OptimizerResult:
        """Minimise with the user's optimiser; or else with BFGS, or on shots with fits."""
        reported = self.reported(objective, len(start))
        if not len(start):
            return reported.result(start, float(reported.values(start[None])[0]))
        if optimizer is None and self.is_sampled:
            return minimize_by_fits(reported, start)
        if optimizer is None:
            return minimize_by_bfgs(reported, start, self.energy_scale, min_gain)
        # Optimisers' defaults suit gaps from 0.1 to 100, and values up to 1000 times the gaps.
        unit = 1.0 if 0.1 < self.resolution < 100 else self.resolution
        constant = self.hamiltonian.constant.real
        offset = constant if abs(constant) > 1000 * self.energy_scale else 0.0
        bounds = bounds or unbounded(len(start))
        return run_optimizer(optimizer, reported, start, bounds, self.rng, unit, offset)


def _num_amplitudes(program: Program, system: ElectronicSystem | None) -> int:
    """At most how many basis states a program reaches."""
    if not all(isinstance(step, Rotation) for step in program.steps):
        return int(2**program.num_qubits)
    reached = int(2 ** len(program.support.basis))
    if system and ElectronCounts(system.encoding, system.particles).are_kept_by(program):
        return min(reached, system.num_determinants)
    return reached
