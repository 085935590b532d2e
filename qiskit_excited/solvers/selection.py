"""Some of the states that solvers found, in another order or with other energies."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.fermions.ci_vector import CIVector, SpinDensities
from qiskit_excited.fermions.encoding import Encoding
from qiskit_excited.search.task import Task
from qiskit_excited.solvers.result import (
    CircuitsResult,
    ExcitedStatesResult,
    Findings,
    findings_behind,
)
from qiskit_excited.solvers.states import KetStates, States, StateSummary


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
        """As `KetStates.task`."""
        return cast(KetStates, self._states).task

    def read_operator(self, operator: Any, name: str) -> PauliSum:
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

    def joined(self, other: KetStates, indices: Sequence[int]) -> SelectedStates:
        """As `KetStates.joined`."""
        count = len(self._states.summaries)
        states = cast(KetStates, self._states).joined(other, indices)
        return SelectedStates(states, [*self._indices, *range(count, count + len(indices))])

    def _picked(self, indices: Sequence[int] | None) -> list[int]:
        return self._indices if indices is None else [self._indices[i] for i in indices]


def selected_result(
    result: ExcitedStatesResult,
    indices: Sequence[int],
    summaries: Sequence[StateSummary] | None = None,
    stopped: str | None = None,
) -> ExcitedStatesResult:
    """A result with these states, in this order; the result itself if that changes nothing.

    ``summaries``, if given, has one for each state of ``result``.
    """
    findings = findings_behind(result)
    states = SelectedStates(findings.states, indices, summaries=summaries)
    stopped = findings.stopped or stopped
    is_whole = list(indices) == list(range(len(result.doubts)))
    if (
        is_whole
        and stopped == findings.stopped
        and states.summaries == [*findings.states.summaries]
    ):
        return result
    solutions = tuple(findings.solutions[index] for index in indices if findings.solutions)
    changes = replace(findings, states=states, stopped=stopped, solutions=solutions, warnings=())
    return _result_like(result, changes)


def joined_results(
    first: ExcitedStatesResult, second: ExcitedStatesResult, indices: Sequence[int]
) -> ExcitedStatesResult:
    """The states of one noiseless run, and then some that another found for the same system."""
    one, other = findings_behind(first), findings_behind(second)
    added, picked = other.states, list(indices)
    summaries = [added.summaries[index] for index in indices]
    while isinstance(added, SelectedStates):
        picked, added = added._picked(picked), added._states
    joined = cast(KetStates, one.states).joined(cast(KetStates, added), picked)
    states = SelectedStates(
        joined, range(len(joined.summaries)), summaries=[*one.states.summaries, *summaries]
    )
    solutions = (*one.solutions, *(other.solutions[index] for index in indices if other.solutions))
    evaluations = one.num_evaluations + other.num_evaluations
    return _result_like(
        first,
        Findings(
            states,
            one.stopped or other.stopped,
            evaluations,
            solutions,
            (*one.diagnostics, *other.diagnostics),
            sampling=one.sampling,
        ),
    )


def _result_like(result: ExcitedStatesResult, findings: Findings) -> ExcitedStatesResult:
    """Without a method's own records, which speak of the states as it found them."""
    return (CircuitsResult if isinstance(result, CircuitsResult) else ExcitedStatesResult)(findings)
