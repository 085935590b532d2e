"""What every solver returns."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from inspect import ismethod
from numbers import Integral
from pkgutil import resolve_name
from typing import Any, ClassVar, Self, cast

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliList, SparsePauliOp
from qiskit.quantum_info.operators.base_operator import BaseOperator
from qiskit_algorithms import EigensolverResult

from qiskit_excited.core.diagnostics import Code, Diagnostic, Severity
from qiskit_excited.core.errors import ExcitedStatesError, InputError
from qiskit_excited.core.pickling import reduced
from qiskit_excited.core.records import MeasurementRecord, SamplingRecord
from qiskit_excited.evaluation.protocol import Applied
from qiskit_excited.search.task import Solutions
from qiskit_excited.solvers.states import (
    KetStates,
    SelectedStates,
    States,
    StateSummary,
)

_STOPPED_EARLY = Code(
    "stopped-early",
    "stopped early with {found} of {k} states, and a lower one may be missing: {reason}",
    Severity.UNCONVERGED,
)
# The module of each class that a pickle's document may name. A name is never removed.
_CLASSES = {
    "ExcitedStatesResult": "result",
    "CircuitsResult": "result",
    "VQDResult": "vqd",
    "ProjectedResult": "projected",
    "CQEResult": "cqe",
    "QEOMResult": "response.roots",
    "SQDResult": "sqd.result",
}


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
class SolverOutput:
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
    measurement: MeasurementRecord | None = None
    sampling: SamplingRecord | None = None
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
        diagnostics: All that the run has to report, each with its ``code`` and ``state``.
        stopped: Why the run ended early (Ctrl-C, a shot budget), or None.
    """

    # The power of an energy's unit in each field that this class adds, for `rescale`.
    _ENERGIES: ClassVar[Mapping[str, int]] = {
        "eigenvalues": 1,
        "eigenvalue_stds": 1,
        "unmitigated_eigenvalues": 1,
        "method_errors": 1,
        "variances": 2,
    }

    def __init__(self, output: SolverOutput) -> None:
        super().__init__()
        self._output: SolverOutput | None = output
        energies, summaries = output.states.energies, output.states.summaries
        self.eigenvalues = energies.values
        self.eigenvalue_stds = energies.stds
        self.unmitigated_eigenvalues = energies.unmitigated
        self.variances = _known([summary.variance for summary in summaries])
        self.checked = np.array([summary.checked for summary in summaries])
        self.num_electrons = _known([summary.num_electrons for summary in summaries])
        self.method_errors = _known([summary.method_error for summary in summaries])
        self.doubts = [summary.doubt for summary in summaries]
        self.converged = np.array([doubt is None for doubt in self.doubts])
        self.stopped = output.stopped
        own = [s.diagnostic.of_state(i) for i, s in enumerate(summaries) if s.diagnostic]
        if self.stopped:
            own.append(
                _STOPPED_EARLY(found=len(summaries), k=output.k or "all", reason=self.stopped)
            )
        self.diagnostics = (*output.diagnostics, *own)

    def __copy__(self) -> Self:
        copied = object.__new__(type(self))
        copied.__dict__ = dict(self.__dict__)
        return copied

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        return reduced("solver result", self._document())

    def _document(self) -> dict[str, Any]:
        """The public fields as plain values, with no class of ours among them."""
        derived = "circuits", "optimal_parameters"
        names = (name for name in dir(self) if name[0] != "_" and name not in derived)
        fields = {name: value for name in names if not ismethod(value := getattr(self, name))}
        fields["submitted"] = [vars(each) for each in self.submitted]
        fields["diagnostics"] = [
            (each.code, each.kind.template, str(each.severity), each.state, dict(each.values))
            for each in self.diagnostics
        ]
        if "optimal_circuits" in fields:
            ours = ["excitation", "superposition"]
            fields["optimal_circuits"] = [c.decompose(ours) for c in fields["optimal_circuits"]]
        kind = next(each.__name__ for each in type(self).__mro__ if each.__name__ in _CLASSES)
        return {"format_version": 1, "class": kind, "attributes": fields, "subspace": None}

    def _restore(self, document: Mapping[str, Any]) -> None:
        """Fill an empty instance from a document."""
        fields = document["attributes"]
        self._output = None
        for name, value in {"aux_operators_evaluated": None, **fields}.items():
            setattr(self, name, value)
        self.submitted = tuple(SubmittedCircuit(**each) for each in fields.get("submitted", ()))
        self.diagnostics = tuple(
            Diagnostic(Code(code, template, Severity(severity)), state, values)
            for code, template, severity, state, values in fields.get("diagnostics", ())
        )

    @cached_property
    def submitted(self) -> tuple[SubmittedCircuit, ...]:
        """The circuits on which a planned measurement took the energies; empty without one.

        A device's journal has the circuits of every job, also of those that trained.
        """
        return output_of(self).submitted

    @cached_property
    def num_parameters(self) -> np.ndarray | None:
        """The free parameters of each state's circuit; None unless every state has a circuit."""
        return _known([summary.num_parameters for summary in states_of(self).summaries])

    @cached_property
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

    def __init__(self, output: SolverOutput) -> None:
        if any(solution.circuit is None for solution in output.solutions):
            raise ExcitedStatesError(
                "CircuitsResult needs a circuit for each state, and an Applied ket has none; "
                "return an ExcitedStatesResult"
            )
        super().__init__(output)

    @property
    def circuits(self) -> list[QuantumCircuit]:
        """For each state, a circuit with no free parameter that prepares it."""
        pairs = zip(self.optimal_circuits, self.optimal_points, strict=True)
        return [circuit.assign_parameters(point) for circuit, point in pairs]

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
        solutions = self._output.solutions if self._output else ()  # a pickle holds the circuits
        return [solution.state.ansatz() for solution in solutions]


def output_of(result: ExcitedStatesResult) -> SolverOutput:
    """What the result was made from."""
    if result._output is None:
        raise ExcitedStatesError("an unpickled or deep-copied result can no longer measure")
    return result._output


def states_of(result: ExcitedStatesResult) -> States:
    """A result's states, through which alone the layers above reach them."""
    return output_of(result).states


def ground_circuit_behind(result: ExcitedStatesResult) -> StateSummary | None:
    """For states that are operators on one circuit, as in qEOM and QSE, that circuit."""
    kets = (solution.ket for solution in output_of(result).solutions)
    return next((StateSummary(circuit=k.state) for k in kets if isinstance(k, Applied)), None)


def selected_result(
    result: ExcitedStatesResult,
    indices: Sequence[int],
    summaries: Sequence[StateSummary] | None = None,
    stopped: str | None = None,
) -> ExcitedStatesResult:
    """A result with these states, in this order; the result itself if that changes nothing.

    ``summaries``, if given, has one for each state of ``result``.
    """
    output = output_of(result)
    states = SelectedStates(output.states, indices, summaries=summaries)
    stopped, is_whole = output.stopped or stopped, [*indices] == [*range(len(result.doubts))]
    if is_whole and stopped == output.stopped and states.summaries == [*output.states.summaries]:
        return result
    solutions = tuple(output.solutions[index] for index in indices if output.solutions)
    return _plain(result, replace(output, states=states, stopped=stopped, solutions=solutions))


def joined_results(
    first: ExcitedStatesResult, second: ExcitedStatesResult, indices: Sequence[int]
) -> ExcitedStatesResult:
    """The states of one noiseless run, and then some that another found for the same system."""
    one, other = output_of(first), output_of(second)
    kept = SelectedStates(one.states, range(len(first.doubts)))
    added = SelectedStates(other.states, indices)
    (own, order), (others, picked) = kept.unwrapped(), added.unwrapped()
    joined = cast(KetStates, own).joined(cast(KetStates, others), picked)
    states = SelectedStates(joined, [*order, *range(len(own.summaries), len(joined.summaries))])
    states.summaries = kept.summaries + added.summaries
    output = SolverOutput(
        states,
        one.stopped or other.stopped,
        one.num_evaluations + other.num_evaluations,
        (*one.solutions, *(other.solutions[index] for index in indices if other.solutions)),
        (*one.diagnostics, *other.diagnostics),
        sampling=one.sampling,
    )
    return _plain(first, output)


def rescale(result: ExcitedStatesResult, scale: float) -> None:
    """Multiply the energies in a result's fields by ``scale``, in place."""
    for kind in type(result).__mro__:
        for name, power in vars(kind).get("_ENERGIES", {}).items():
            if (value := getattr(result, name)) is not None:
                setattr(result, name, value * scale**power)


def result_from_document(document: Mapping[str, Any]) -> ExcitedStatesResult:
    """The result that a pickle holds."""
    name = document["class"]
    if document["format_version"] != 1 or name not in _CLASSES:
        raise InputError("this result was pickled by a newer release of qiskit-excited")
    result: ExcitedStatesResult = object.__new__(
        resolve_name(f"{__package__}.{_CLASSES[name]}:{name}")
    )
    result._restore(document)
    return result


def _plain(like: ExcitedStatesResult, output: SolverOutput) -> ExcitedStatesResult:
    """A result without a method's own fields, which speak of the states as it found them."""
    return (CircuitsResult if isinstance(like, CircuitsResult) else ExcitedStatesResult)(output)


def _known(values: Sequence[float | None]) -> np.ndarray | None:
    return None if None in values else np.array(values)
