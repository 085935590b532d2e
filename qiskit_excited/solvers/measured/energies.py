"""From a result whose states are known to one whose energies a device has measured."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
from qiskit.primitives import BaseEstimatorV2
from qiskit.quantum_info import SparsePauliOp

from qiskit_excited.circuits.paulis import pauli_list
from qiskit_excited.core.errors import (
    ConvergenceWarning,
    DeviceError,
    ExcitedStatesWarning,
    ProblemTooLargeError,
    ShotBudgetError,
)
from qiskit_excited.core.estimates import SAMPLED_ROWS, Estimates
from qiskit_excited.core.meter import Meter, is_in_series
from qiskit_excited.evaluation.choice import Primitives, choose_evaluator
from qiskit_excited.evaluation.planned.forecast import is_target_too_large
from qiskit_excited.evaluation.planned.measurement import Measured, measure
from qiskit_excited.evaluation.planned.meters import meter_of
from qiskit_excited.evaluation.planned.planner import Goal
from qiskit_excited.search.task import Solutions, Task
from qiskit_excited.solvers.measured.choice import as_roots
from qiskit_excited.solvers.measured.parts import Energies, Part, ResponseCircuit, parts_of
from qiskit_excited.solvers.measured.transitions import MeasuredStates
from qiskit_excited.solvers.noise_doubts import (
    MAX_GAP_ERROR,
    WITH_SHOT_NOISE,
    circuit_doubts,
    energy_unit,
    is_in_hartree,
    noise_doubts,
)
from qiskit_excited.solvers.response.result import QEOMResult, Response
from qiskit_excited.solvers.result import (
    ExcitedStatesResult,
    Findings,
    SubmittedCircuit,
    findings_behind,
)
from qiskit_excited.solvers.selection import SelectedStates
from qiskit_excited.solvers.states import StateSummary

# The shots go to the gaps. The lowest total energy may have this many times their error.
_TOTAL_ENERGY_SLACK = 4
# A standard error is itself uncertain, so a target counts as missed only beyond this factor.
_TARGET_SLACK = 1.15
# A circuit's own error is negligible at this share of the target, which is by default the second
# number, in hartree.
_CIRCUIT_SHARE, _USUAL_TARGET = 0.2, 5e-4


class Settings(NamedTuple):
    """How to measure.

    Attributes:
        target_error: None leaves it to the shots, or on our own device to a default.
        refits: Whether shallow circuits are fitted to the states, and sent in place of their own.
        chooses_method: Whether the energies may come from qEOM or QSE, whatever found the states.
        scale: What turns an energy into the user's unit.
    """

    target_error: float | None
    refits: bool
    chooses_method: bool
    scale: float


def measured_result(
    result: ExcitedStatesResult, estimator: BaseEstimatorV2, settings: Settings, seed: int
) -> tuple[ExcitedStatesResult, list[int]]:
    """The result with measured energies, and the index that each of its states had before.

    Transitions between the roots of qEOM or QSE come from the same shots. All else that is known
    of the states, or can be asked of them, stays as it was.

    Raises:
        ShotBudgetError: The budget is too small for the target, or the result would be noise.
        DeviceError: A job failed.
    """
    findings = findings_behind(result)
    task, solutions = cast(Any, findings.states).task, findings.solutions
    rng = np.random.default_rng(seed)
    solutions = _without_noise(task, solutions, rng)
    is_first, summaries = solutions is findings.solutions, list(findings.states.summaries)
    if settings.chooses_method and (roots := as_roots(task, solutions)) is not None:
        task, solutions = roots
        pairs = zip(summaries, solutions, strict=True)
        summaries = [each._replace(method_error=root.method_error) for each, root in pairs]
    meter, parts = meter_of(estimator, rng), parts_of(task, solutions)
    goal = _goal(task, findings.states.energies.values, settings, meter, is_first=is_first)
    subjects = [part.subject(refits=settings.refits) for part in parts]
    try:
        measured = measure(subjects, goal, meter, rng)
    except ProblemTooLargeError as error:
        if is_first:
            raise
        raise ShotBudgetError(str(error)) from error  # the states were paid for, and are kept

    noisy, noiseless = [], []
    for part, each, values in zip(parts, measured.preparations, measured.values, strict=True):
        noisy.append(part.energies(each.frame, values))
        noiseless.append(part.energies(each.frame, each.noiseless[None]))
    found, of_circuits = _merged(noisy), _merged(noiseless).energies
    if not found.energies:
        raise DeviceError("noise has left none of the roots that were asked for")
    order = sorted(found.energies, key=lambda index: float(found.energies[index].values))
    rows = np.zeros((SAMPLED_ROWS, len(solutions)))
    errors = np.full(len(solutions), np.nan)
    for index in order:
        rows[:, index] = found.energies[index].rows
        if index in of_circuits:
            errors[index] = of_circuits[index].values - solutions[index].eigenvalue
    energies = Estimates(rows)
    doubts = noise_doubts(task, energies[order], errors[order])
    if is_target_too_large(goal):
        doubts = [doubt and f"{doubt}, since target_error is too large" for doubt in doubts]
    own_doubts = circuit_doubts(task, errors[order], settings.scale)
    for index, own, doubt in zip(order, own_doubts, doubts, strict=True):
        doubt = summaries[index].doubt or own or found.doubts.get(index) or doubt
        summaries[index] = _with_error(summaries[index], errors[index])._replace(
            doubt=doubt, has_bias=meter.knows_noise
        )
    lost = len(solutions) - len(order)
    notes: list[Warning] = [
        ConvergenceWarning(f"noise has left no root for {lost} of the states")
    ] * bool(lost)
    if measured.shortfall or not goal.is_default:
        notes += _missed_target(energies[order], goal.target_error, measured.shortfall)
    states, first = findings.states, measured.preparations[0]
    if is_first and first.is_measured and isinstance(parts[0], ResponseCircuit):
        states = MeasuredStates(states, parts[0], first, measured.values[0])
    findings = replace(
        findings,
        states=SelectedStates(states, order, energies, summaries),
        solutions=tuple(replace(findings.solutions[i], energy=energies[i]) for i in order),
        warnings=tuple(notes),
        measurement=_record(meter, goal, parts, measured),
        submitted=tuple(_submitted(meter, parts, measured, settings.scale)),
    )
    return _rebuilt(result, findings, found.response), order


def _goal(
    task: Task, energies: np.ndarray, settings: Settings, meter: Meter, *, is_first: bool
) -> Goal:
    results, usual = _results(len(energies)), _USUAL_TARGET * energy_unit(task)
    is_default = settings.target_error is None and not meter.has_own_shots
    target = usual if is_default else settings.target_error
    accuracy = _CIRCUIT_SHARE * min(target or np.inf, usual)
    # A logarithm, since keys are compared to within an absolute tolerance.
    key = [*energies.tolist(), float(np.log(target or 1))]
    gaps = results if is_in_series() else results[: max(len(results) - 1, 1)]
    max_error = MAX_GAP_ERROR * energy_unit(task)
    return Goal(
        results, gaps, target, accuracy, (max_error, WITH_SHOT_NOISE * max_error), key,
        is_in_hartree(task), is_default, is_first, settings.scale,
    )  # fmt: skip


def _without_noise(task: Task, solutions: Solutions, rng: np.random.Generator) -> Solutions:
    """With our simulator's energies for states that shots have found, to judge circuits by."""
    if all(len(solution.energy.rows) == 1 for solution in solutions):
        return solutions
    simulator = choose_evaluator(Primitives(None), rng)
    known = _merged([part.energies_by(simulator) for part in parts_of(task, solutions)]).energies
    return tuple(replace(s, energy=known.get(i, s.energy)) for i, s in enumerate(solutions))


def _results(count: int) -> np.ndarray:
    """The excitation energies, and the lowest total energy with less weight."""
    units = np.eye(count)
    return np.vstack((units[1:] - units[0], units[0] / (_TOTAL_ENERGY_SLACK if count > 1 else 1)))


def _missed_target(
    energies: Estimates, target_error: float | None, shortfall: str | None
) -> list[Warning]:
    reached = Estimates(energies.rows @ _results(energies.rows.shape[1]).T).stds.max()
    if target_error is None or reached <= _TARGET_SLACK * target_error:
        return []
    ratio = float(reached) / target_error
    return [
        ExcitedStatesWarning(
            f"target_error was missed: the standard error is {ratio:.3g} times as large, and "
            f"needs {ratio * ratio:.3g} times the shots" + (f"; {shortfall}" if shortfall else "")
        )
    ]


def _merged(parts: Sequence[Energies]) -> Energies:
    return Energies(
        {index: energy for part in parts for index, energy in part.energies.items()},
        {index: doubt for part in parts for index, doubt in part.doubts.items()},
        parts[0].response,
    )


def _with_error(summary: StateSummary, circuit_error: float) -> StateSummary:
    return summary._replace(circuit_error=None if np.isnan(circuit_error) else float(circuit_error))


def _record(meter: Meter, goal: Goal, parts: Sequence[Part], measured: Measured) -> dict[str, Any]:
    """The spectrum's ``run["measurement"]``."""
    circuits = [
        {
            "qubits": each.shallow.width * each.is_measured,
            "two_qubit_gates": each.shallow.num_two_qubit_gates,
            "refitted": each.is_refitted,
            "bases": len(each.tomography.bases.x) if each.is_measured else 0,
            "noise_factors": list(each.noise_factors(meter)),
        }
        for each in measured.preparations
    ]
    left_out = not all(each.extrapolates for each in measured.preparations)
    method = None
    if isinstance(parts[0], ResponseCircuit):
        method = "qeom" if parts[0].equations.variant else "qse"
    return {
        "backend": meter.name,
        "equations": method,
        "target_error": goal.target_error and goal.target_error * goal.scale,
        "shots": measured.shots,
        "circuits": circuits,
        "zne_left_out": left_out,
    }


def _submitted(
    meter: Meter, parts: Sequence[Part], measured: Measured, scale: float
) -> Iterator[SubmittedCircuit]:
    for part, each, rows in zip(parts, measured.preparations, measured.values, strict=True):
        if not each.is_measured:
            continue
        masks = (np.append(0, letters).astype(np.uint64) for letters in each.frame.strings)
        paulis = pauli_list(each.shallow.width, *masks)
        weights = each.coefficients[part.indices]
        weights[:, 0] += [part.solutions[index].eigenvalue for index in part.indices]
        observables = tuple(SparsePauliOp(paulis, scale * row).simplify() for row in weights)
        transpiled, layout = meter.on_chip(each.shallow.circuit)
        yield SubmittedCircuit(
            each.shallow.circuit, transpiled, tuple(layout), each.is_refitted, observables,
            paulis[1:], rows[0], Estimates(rows).stds,
        )  # fmt: skip


def _rebuilt(
    result: ExcitedStatesResult, findings: Findings, response: Response | None
) -> ExcitedStatesResult:
    if not isinstance(result, QEOMResult):
        return type(result)(findings)
    if response is None:  # each state had a circuit of its own, and no matrix was measured
        rows, empty = findings.states.energies.rows, np.zeros((2, 0, 0))
        response = Response(
            Estimates(rows[:, 1:] - rows[:, :1]), empty, empty, empty[0], np.zeros(0), 0
        )
    return QEOMResult(findings, response, result.ground_state_raw_result)
