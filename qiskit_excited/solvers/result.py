"""What every solver returns."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliList, SparsePauliOp
from qiskit.quantum_info.operators.base_operator import BaseOperator
from qiskit_algorithms import EigensolverResult

from qiskit_excited.core.diagnostics import Code, Diagnostic, Severity
from qiskit_excited.core.errors import ExcitedStatesError, InputError
from qiskit_excited.evaluation.protocol import Applied
from qiskit_excited.search.task import Solutions
from qiskit_excited.solvers.states import States, StateSummary, as_diagnostic

_STOPPED_EARLY = Code(
    "stopped-early",
    "stopped early with {found} of {k} states, and a lower one may be missing: {reason}",
    Severity.UNCONVERGED,
)


@dataclass(frozen=True, eq=False)
class SubmittedCircuit:
    """A circuit that a planned measurement sent, and what was measured on it.

    Attributes:
        circuit: Its gates, with no free parameter.
        transpiled: The same on the whole chip and in the chip's gates, before folding, twirling
            and the rotation to each basis.
        layout: The physical qubit on which each qubit of ``circuit`` is read.
        is_refitted: Whether it was fitted to the trained state, and is not that state's own.
        observables: For each state that it serves, an operator on ``circuit``'s qubits whose
            expectation value is that state's eigenvalue, to first order in the noise.
        paulis: The strings that were measured, of which the observables are sums.
        values: Their mitigated expectation values.
        stds: The standard errors of those.
    """

    circuit: QuantumCircuit
    transpiled: QuantumCircuit
    layout: tuple[int, ...]
    is_refitted: bool
    observables: tuple[SparsePauliOp, ...]
    paulis: PauliList
    values: np.ndarray
    stds: np.ndarray


@dataclass(frozen=True)
class Findings:
    """What a result is made from.

    Attributes:
        stopped: Why the run ended early, or None.
        num_evaluations: How many values of its cost function the method needed.
        solutions: The states' circuits and records, for a method that has them.
        diagnostics: Those of the whole run, beyond the states' own and the stop.
        k: How many states were asked for; None for all.
        measurement: The circuits and shots of a planned measurement, if the energies are from one.
        submitted: The circuits of that measurement.
        sampling: The samples and the subspaces of SQD, as JSON values.
    """

    states: States
    stopped: str | None = None
    num_evaluations: int = 0
    solutions: Solutions = ()
    diagnostics: tuple[Diagnostic, ...] = ()
    k: int | None = None
    warnings: tuple[Warning, ...] = ()  # BRIDGE
    measurement: dict[str, Any] | None = None
    sampling: dict[str, Any] | None = None
    submitted: tuple[SubmittedCircuit, ...] = ()


@dataclass(frozen=True, eq=False)
class DensityMatrices:
    """What `ExcitedStatesResult.density_matrices` returns. It unpacks as ``one_body, two_body``.

    The indices run over the active spatial orbitals, in PySCF's conventions. The arrays are real
    unless the states are complex.

    Attributes:
        one_body: ``one_body[p, q] = <bra| q^+ p |ket>``.
        two_body: ``two_body[p, q, r, s] = <bra| p^+ r^+ s q |ket>``; None if it was not asked for.
        one_body_std: The standard error of each element, which is 0 for exact values.
        two_body_std: The same.
    """

    one_body: np.ndarray
    two_body: np.ndarray | None
    one_body_std: np.ndarray
    two_body_std: np.ndarray | None

    def __iter__(self) -> Iterator[np.ndarray | None]:
        return iter((self.one_body, self.two_body))


class ExcitedStatesResult(EigensolverResult):
    """The states that a solver found, lowest first.

    Attributes:
        eigenvalues: Real, ascending, and free of penalty terms.
        eigenvalue_stds: Their statistical standard errors.
        unmitigated_eigenvalues: The same measurements without error mitigation.
        variances: ``<H^2> - <H>^2`` of each state; None where it was not measured.
        converged: For each state, False if it is not to be trusted.
        checked: For each state, whether it was verified. If not, ``converged`` says only that
            nothing was seen to go wrong.
        num_electrons: Each state's electrons in the problem's orbitals; None for a bare operator.
        method_errors: For qEOM, QSE and SQD, an estimate of the size of each eigenvalue's error
            that is not shot noise; None for other methods, and where the variances are unknown.
        doubts: For each state, why it is not to be trusted, or None.
        diagnostics: All that the run has to report, each with a ``code``, a ``state`` and ``values``.
        stopped: Why the run ended early (Ctrl-C, a shot budget), or None.
    """

    def __init__(self, findings: Findings) -> None:
        super().__init__()
        self._findings = findings
        energies, summaries = findings.states.energies, findings.states.summaries
        self.eigenvalues = energies.values
        self.eigenvalue_stds = energies.stds
        self.unmitigated_eigenvalues = energies.unmitigated
        self.variances = _known([summary.variance for summary in summaries])
        self.checked = np.array([summary.checked for summary in summaries])
        self.num_electrons = _known([summary.num_electrons for summary in summaries])
        self.method_errors = _known([summary.method_error for summary in summaries])
        self.doubts = [summary.doubt for summary in summaries]
        self.converged = np.array([doubt is None for doubt in self.doubts])
        self.stopped = findings.stopped
        own = [s.diagnostic.of_state(i) for i, s in enumerate(summaries) if s.diagnostic]
        if self.stopped:
            own.append(
                _STOPPED_EARLY(found=len(summaries), k=findings.k or "all", reason=self.stopped)
            )
        self.diagnostics = (*findings.diagnostics, *map(as_diagnostic, findings.warnings), *own)

    @property
    def submitted(self) -> tuple[SubmittedCircuit, ...]:
        """The circuits on which a planned measurement took the energies; empty without one.

        A device's journal has the circuits of every job, also of those that trained.
        """
        return self._findings.submitted

    @property
    def num_parameters(self) -> np.ndarray | None:
        """The free parameters of each state's circuit; None unless every state has a circuit."""
        return _known([summary.num_parameters for summary in states_of(self).summaries])

    @property
    def num_two_qubit_gates(self) -> np.ndarray | None:
        """The CX gates of each state's unrolled circuit, with its start and before any routing.

        None unless every state has a circuit.
        """
        return _known([summary.num_two_qubit_gates for summary in states_of(self).summaries])

    def transition_amplitudes(self, operator: BaseOperator) -> np.ndarray:
        """Measure an operator between the states. On a device, call this while it is still open.

        Args:
            operator: A qubit operator, which need not be Hermitian.

        Returns:
            The matrix ``<i|operator|j>``.

        Raises:
            InputError: The operator does not act on the states' qubits.
            ExcitedStatesError: The result was unpickled, and so has lost its primitives.
        """
        states = states_of(self)
        return states.transitions([states.read_operator(operator, "operator")]).values[0]

    def density_matrices(
        self, bra: int = 0, ket: int | None = None, *, two_body: bool = True, by_spin: bool = False
    ) -> DensityMatrices:
        """The reduced density matrices of a state, or the transition ones of a pair of states.

        They are those of PySCF's ``make_rdm12`` and ``trans_rdm12``. On a device they are measured
        now, so call this while it is still open. A pair's matrices share one arbitrary phase.
        The errors are those of this measurement, and leave out any error in the states.

        Args:
            bra: The index of the state.
            ket: The index of a second state, for the matrices of ``<bra| ... |ket>``.
            two_body: False leaves out the two-body matrix, which needs most of the shots.
            by_spin: Add a leading axis for the spins, as ``make_rdm12s`` and ``trans_rdm12s`` do:
                (a, b) and (aa, ab, bb), or with ``ket`` given, (a, b) and (aa, ab, ba, bb).

        Returns:
            The matrices with their standard errors, summed over spin unless ``by_spin`` is set.

        Raises:
            InputError: There is no such state, or the solver was not set up for a molecule.
            ExcitedStatesError: The result was unpickled, and so has lost its primitives.

        Example:
            >>> from qiskit_excited import load_problem, solve
            >>> result = solve(load_problem("H 0 0 0; H 0 0 0.735"), k=3).result
            >>> one_body, two_body = result.density_matrices(0)
            >>> one_body.diagonal().round(3), two_body.shape
            (array([1.975, 0.025]), (2, 2, 2, 2))
            >>> abs(result.density_matrices(0, 2).one_body).round(3)
            array([[0.   , 0.158],
                   [1.405, 0.   ]])
        """
        left = self._state_index("bra", bra)
        right = left if ket is None else self._state_index("ket", ket)
        densities = states_of(self).densities(left, right, two_body=two_body)
        one, two = densities.by_spin(is_pair=ket is not None) if by_spin else densities.summed()
        if two is None:
            return DensityMatrices(one.values, None, one.stds, None)
        return DensityMatrices(one.values, two.values, one.stds, two.stds)

    def _state_index(self, name: str, index: int) -> int:
        count = len(self.eigenvalues)
        if (
            isinstance(index, bool)
            or not isinstance(index, Integral)
            or not -count <= index < count
        ):
            raise InputError(
                f"{name} must be the index of a state, from 0 to {count - 1}, not {index!r}"
            )
        return int(index) % count


class CircuitsResult(ExcitedStatesResult):
    """A result in which each state has a circuit."""

    def __init__(self, findings: Findings) -> None:
        if any(solution.circuit is None for solution in findings.solutions):
            raise ExcitedStatesError(
                "CircuitsResult needs a circuit for each state, and an Applied ket has none; "
                "return an ExcitedStatesResult"
            )
        super().__init__(findings)

    @property
    def circuits(self) -> list[QuantumCircuit]:
        """For each state, a circuit with no free parameter that prepares it."""
        return [circuit.assign_parameters(point) for circuit, point in self._ansatzes]

    @cached_property
    def optimal_circuits(self) -> list[QuantumCircuit]:
        """For each state, a parameterised circuit."""
        return [circuit for circuit, _ in self._ansatzes]

    @cached_property
    def optimal_points(self) -> np.ndarray | list[np.ndarray]:
        """For each state, its circuit's parameter values; an array if they have one length."""
        points = [point for _, point in self._ansatzes]
        return np.array(points) if len({len(point) for point in points}) == 1 else points

    @cached_property
    def _ansatzes(self) -> list[tuple[QuantumCircuit, np.ndarray]]:
        return [solution.state.ansatz() for solution in self._findings.solutions]


def states_of(result: ExcitedStatesResult) -> States:
    """A result's states, through which alone the layers above reach them."""
    return result._findings.states


def findings_behind(result: ExcitedStatesResult) -> Findings:
    """What the result was made from."""
    return result._findings


def ground_circuit_behind(result: ExcitedStatesResult) -> StateSummary | None:
    """For states that are operators on one circuit, as in qEOM and QSE, that circuit."""
    kets = (solution.ket for solution in result._findings.solutions)
    return next((StateSummary(circuit=k.state) for k in kets if isinstance(k, Applied)), None)


def _known(values: Sequence[float | None]) -> np.ndarray | None:
    return None if None in values else np.array(values)
