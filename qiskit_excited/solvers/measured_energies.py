"""From a result whose states are known to one whose energies a device has measured."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
from qiskit.primitives import BaseEstimatorV2
from qiskit.quantum_info import SparsePauliOp

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.core.diagnostics import Code, Diagnostic, Severity
from qiskit_excited.core.errors import DeviceError, ProblemTooLargeError, ShotBudgetError
from qiskit_excited.core.estimates import NUM_SCENARIOS, SAMPLED_ROWS, Estimates, error_text
from qiskit_excited.core.records import MeasuredCircuit, MeasurementRecord
from qiskit_excited.core.resources import is_in_series
from qiskit_excited.evaluation.choice import Primitives, choose_evaluator
from qiskit_excited.evaluation.density import MeasuredDensity
from qiskit_excited.evaluation.planned import Goal, Measured, measure
from qiskit_excited.evaluation.preparation import Preparation
from qiskit_excited.search.task import Task
from qiskit_excited.solvers.checks import (
    MAX_GAP_ERROR,
    WITH_SHOT_NOISE,
    energy_unit,
    is_in_hartree,
    noise_diagnostics,
)
from qiskit_excited.solvers.measured_parts import Part, Solved, as_roots, parts_of
from qiskit_excited.solvers.response.roots import QEOMResult, Response
from qiskit_excited.solvers.result import ExcitedStatesResult, SubmittedCircuit, output_of
from qiskit_excited.solvers.states import KetStates, SelectedStates, States

# In hartree: the standard error that our own device aims at by default.
DEFAULT_TARGET_ERROR = 5e-4
_CIRCUIT_ERROR = Code(
    "inaccurate-circuit",
    "its circuit alone leaves its {quantity} off by {error}",
    Severity.UNCONVERGED,
)
_ROOTS_LOST = Code(
    "roots-lost-in-noise", "noise has left no root for {count} of the states", Severity.UNCONVERGED
)
_TARGET_MISSED = Code(
    "target-missed",
    "target_error was missed: the standard error is {ratio:.3g} times as large, and needs "
    "{shots:.3g} times the shots{cause}",
)


def measure_energies(
    trained: ExcitedStatesResult,
    estimator: BaseEstimatorV2,
    *,
    seed: int = 0,
    target_error: float | None = None,
    refits: bool = True,
    chooses_method: bool = False,
    scale: float = 1.0,
) -> tuple[ExcitedStatesResult, list[int]]:
    """The result with measured energies, and the index that each of its states had before.

    Transitions between the roots of qEOM or QSE come from the same shots. All else that is known
    of the states stays as it was. Only what is known before the first shot is reported, and the
    other diagnostics are in the result.

    Args:
        trained: The result whose states are to be measured.
        estimator: What measures them.
        seed: For the bootstrap replicas.
        target_error: None leaves it to the shots, or on our own device to a default.
        refits: Whether shallow circuits are fitted to the states, and sent in place of their own.
        chooses_method: Whether the energies may come from qEOM, whatever found the states.
        scale: What turns an energy into the user's unit.

    Raises:
        ShotBudgetError: The budget is too small for the target, or the result would be noise.
        DeviceError: A job failed.
    """
    findings, rng = output_of(trained), np.random.default_rng(seed)
    states, solutions, summaries = findings.states, findings.solutions, [*findings.states.summaries]
    task, is_first = cast(KetStates, states).task, all(len(s.energy.rows) == 1 for s in solutions)
    if not is_first:  # circuits are judged by their energies without the shots' noise
        simulator = choose_evaluator(Primitives(None), rng)
        known = _merged(part.solved(simulator) for part in parts_of(task, solutions)).roots
        solutions = tuple(
            replace(s, energy=known.get(i, s).energy) for i, s in enumerate(solutions)
        )
    if chooses_method and (roots := as_roots(task, solutions)) is not None:
        task, solutions = roots
        pairs = zip(summaries, solutions, strict=True)
        summaries = [each._replace(method_error=root.method_error) for each, root in pairs]
    device, parts = Primitives(estimator).device, parts_of(task, solutions)
    is_default = target_error is None and not device.has_own_shots
    goal = _goal(task, states.energies.values, target_error, scale, is_default, is_first)
    try:
        measured = measure([part.subject(refits=refits) for part in parts], goal, device, rng)
    except ProblemTooLargeError as refusal:
        if is_first:
            raise
        raise ShotBudgetError(str(refusal)) from refusal  # the paid states are then kept

    circuits = list(zip(parts, measured.preparations, measured.values, strict=True))
    found = _merged(part.solved(MeasuredDensity(c.frame, rows)) for part, c, rows in circuits)
    ideal = _merged(p.solved(MeasuredDensity(c.frame, c.noiseless[None])) for p, c, _ in circuits)
    if not found.roots:
        raise DeviceError("noise has left none of the roots that were asked for")
    order = sorted(found.roots, key=lambda index: float(found.roots[index].energy.values))
    energies, errors = (
        Estimates(np.zeros((SAMPLED_ROWS, len(solutions)))),
        np.full(len(order), np.nan),
    )
    for place, index in enumerate(order):
        energies.rows[:, index] = found.roots[index].energy.rows
        if index in ideal.roots:
            errors[place] = ideal.roots[index].energy.values - solutions[index].eigenvalue
    checks = _circuit_checks(task, errors, scale), noise_diagnostics(task, energies[order], errors)
    for index, error, own, noisy in zip(order, errors.tolist(), *checks, strict=True):
        summaries[index] = summaries[index]._replace(
            circuit_error=None if np.isnan(error) else error,
            diagnostic=summaries[index].diagnostic or own or found.roots[index].diagnostic or noisy,
            has_bias=device.bias is not None,
        )
    if is_first and parts[0].equations and measured.preparations[0].frame.needs_shots:
        states = MeasuredStates(states, *circuits[0])
    lost = [_ROOTS_LOST(count=count)] if (count := len(solutions) - len(order)) else []
    findings = replace(
        findings,
        states=SelectedStates(states, order, energies, summaries),
        solutions=tuple(replace(findings.solutions[i], energy=energies[i]) for i in order),
        diagnostics=(*findings.diagnostics, *lost, *_target_check(energies[order], goal, measured)),
        measurement=_record(device.name, goal, parts[0], measured),
        submitted=tuple(_submitted(*each, scale) for each in circuits if each[1].frame.needs_shots),
    )
    if not isinstance(trained, QEOMResult):
        return type(trained)(findings), order
    if (response := found.response) is None:  # each state had its own circuit, and no matrix
        rows, empty = energies[order].rows, np.zeros((2, 0, 0))
        gaps = Estimates(rows[:, 1:] - rows[:, :1])
        response = Response(gaps, empty, empty, empty[0], np.zeros(0), 0)
    return QEOMResult(findings, response, trained.ground_state_raw_result), order


def _merged(parts: Iterable[Solved]) -> Solved:
    roots, responses = zip(*parts, strict=True)
    return Solved({index: root for each in roots for index, root in each.items()}, responses[0])


def _results(count: int, total_slack: float = 4) -> np.ndarray:
    """The gaps, and the lowest total energy, which may have ``total_slack`` times their error."""
    units = np.eye(count)
    return np.vstack((units[1:] - units[0], units[0] / (total_slack if count > 1 else 1)))


def _goal(
    task: Task,
    energies: np.ndarray,
    target: float | None,
    scale: float,
    is_default: bool,
    is_first: bool,
) -> Goal:
    results, unit = _results(len(energies)), energy_unit(task)
    target = DEFAULT_TARGET_ERROR * unit if is_default else target
    return Goal(
        results=results,
        gaps=results if is_in_series() else results[: max(len(results) - 1, 1)],
        target_error=target,
        # A circuit's own error is negligible at a fifth of the target.
        accuracy=0.2 * min(target or np.inf, DEFAULT_TARGET_ERROR * unit),
        max_errors=(MAX_GAP_ERROR * unit, WITH_SHOT_NOISE * MAX_GAP_ERROR * unit),
        # A logarithm, since keys are compared to within an absolute tolerance.
        key=[*energies.tolist(), float(np.log(target or 1))],
        is_in_hartree=is_in_hartree(task),
        is_default=is_default,
        is_first=is_first,
        scale=scale,
    )


def _circuit_checks(
    task: Task, errors: np.ndarray, scale: float, max_gap_error: float = 0.005
) -> Iterator[Diagnostic | None]:
    """For each of the sorted states, a diagnostic if its circuit is far off without any noise.

    That error is sure, where a bias is a caution. So in a gap it may only be as large as that at
    which qEOM is said to break down, in hartree.
    """

    def check(quantity: str, error: float, limit: float) -> Diagnostic | None:
        size = error_text(abs(error) * scale, is_in_hartree=is_in_hartree(task))
        is_large = abs(error) > limit * energy_unit(task)
        return _CIRCUIT_ERROR(quantity=quantity, error=size) if is_large else None

    for error in errors:
        total = check("energy", error, MAX_GAP_ERROR if len(errors) > 1 else max_gap_error)
        yield total or check("excitation energy", error - errors[0], max_gap_error)


def _target_check(
    energies: Estimates, goal: Goal, measured: Measured, slack: float = 1.15
) -> Iterator[Diagnostic]:
    """A standard error is itself uncertain, so a target counts as missed only beyond the slack."""
    reached = float(Estimates(energies.rows @ _results(len(energies.values)).T).stds.max())
    ratio, cause = reached / (goal.target_error or np.inf), measured.shortfall
    if ratio > slack and (cause or not goal.is_default):
        yield _TARGET_MISSED(ratio=ratio, shots=ratio**2, cause=f"; {cause}" if cause else "")


def _record(backend: str, goal: Goal, first: Part, measured: Measured) -> MeasurementRecord:
    return MeasurementRecord(
        backend=backend,
        equations=("qeom" if first.equations.variant else "qse") if first.equations else None,
        target_error=goal.target_error and goal.target_error * goal.scale,
        shots=measured.shots,
        circuits=[
            MeasuredCircuit(
                qubits=each.frame.tapering.width if bases else 0,
                two_qubit_gates=each.shallow.num_two_qubit_gates,
                refitted=each.is_refitted,
                bases=bases,
                noise_factors=list(each.noise_factors),
            )
            for each, bases in zip(measured.preparations, measured.num_bases, strict=True)
        ],
        zne_left_out=not all(each.extrapolates for each in measured.preparations),
    )


def _submitted(part: Part, sent: Preparation, rows: np.ndarray, scale: float) -> SubmittedCircuit:
    circuit, strings = sent.shallow.circuit, sent.frame.strings
    weights = sent.coefficients[part.indices]
    weights[:, 0] += [part.solutions[index].eigenvalue for index in part.indices]
    paulis = strings.insert(0, "I" * strings.num_qubits)
    observables = tuple(SparsePauliOp(paulis, scale * row).simplify() for row in weights)
    transpiled, layout = sent.device.meter.on_chip(circuit)
    values = strings, rows[0], Estimates(rows).stds
    return SubmittedCircuit(circuit, transpiled, (*layout,), sent.is_refitted, observables, *values)


class MeasuredStates(SelectedStates):
    """States whose transitions are measured, if they are all operators on one measured circuit.

    The operators are the trained ones. What the circuit lacks of the state counts as bias.
    """

    def __init__(self, states: States, part: Part, sent: Preparation, rows: np.ndarray) -> None:
        super().__init__(states, range(len(states.summaries)))
        self._kets = {index: part.solutions[index].ket for index in part.indices}
        self._identity = PauliSum.identity(part.task.hamiltonian.num_qubits)
        frame, rows = sent.frame, rows.copy()
        rows[-NUM_SCENARIOS:] -= sent.noiseless - frame.values_of(frame.tapering.vector(part.state))
        self._density = MeasuredDensity(frame, rows)

    def transitions(
        self, operators: Sequence[PauliSum], indices: Sequence[int] | None = None
    ) -> Estimates:
        """``S^-1/2 <i|O|j> S^-1/2``, since on a noisy state the roots' overlaps ``S`` are not 1."""
        picked = self._picked(indices)
        is_on_the_qubits = all(each.num_qubits == self._identity.num_qubits for each in operators)
        if not (is_on_the_qubits and self._kets.keys() >= set(picked)):
            return super().transitions(operators, indices)
        kets = [self._kets[index] for index in picked]
        rows = self._density.transitions(kets, [self._identity, *operators]).rows
        norms, vectors = np.linalg.eigh(rows[:, :1])
        # Noise may have left a state without a norm.
        scaled = vectors / np.sqrt(np.maximum(norms, 1e-6))[..., None, :]
        root = scaled @ vectors.conj().swapaxes(-1, -2)
        return Estimates(root @ rows[:, 1:] @ root)
