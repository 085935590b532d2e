"""From a result whose states are known to one whose energies a device has measured."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from qiskit.primitives import BaseEstimatorV2

from qiskit_excited.core.errors import (
    ConvergenceWarning,
    DeviceError,
    ExcitedStatesWarning,
    ProblemTooLargeError,
    ShotBudgetError,
)
from qiskit_excited.core.estimates import SAMPLED_ROWS, Estimates
from qiskit_excited.core.meter import Meter
from qiskit_excited.evaluation.choice import Primitives, choose_evaluator
from qiskit_excited.evaluation.planned.drowning import is_target_too_large
from qiskit_excited.evaluation.planned.measurement import Measured, measure
from qiskit_excited.evaluation.planned.meters import meter_of
from qiskit_excited.evaluation.planned.planner import Goal
from qiskit_excited.search.task import Solutions, Task
from qiskit_excited.solvers.measured.parts import Energies, parts_of
from qiskit_excited.solvers.noise_doubts import (
    MAX_GAP_ERROR,
    WITH_SHOT_NOISE,
    energy_unit,
    is_in_hartree,
    noise_doubts,
)
from qiskit_excited.solvers.response.result import QEOMResult, Response
from qiskit_excited.solvers.result import ExcitedStatesResult, Findings, findings_behind
from qiskit_excited.solvers.selection import SelectedStates
from qiskit_excited.solvers.states import StateSummary

# The shots go to the gaps. The lowest total energy may have this many times their error.
_TOTAL_ENERGY_SLACK = 4
# A standard error is itself uncertain, so a target counts as missed only beyond this factor.
_TARGET_SLACK = 1.15
# A circuit's own error is negligible at this share of the target, which is by default the second
# number, in hartree.
_CIRCUIT_SHARE, _USUAL_TARGET = 0.2, 5e-4


def measured_result(
    result: ExcitedStatesResult, estimator: BaseEstimatorV2, target_error: float | None, seed: int
) -> tuple[ExcitedStatesResult, list[int]]:
    """The result with measured energies, and the index that each of its states had before.

    All else that is known of the states, or can be asked of them, stays as it was.

    Raises:
        ShotBudgetError: The budget is too small to measure every basis.
        DeviceError: A job failed.
    """
    findings = findings_behind(result)
    task, solutions = cast(Any, findings.states).task, findings.solutions
    rng = np.random.default_rng(seed)
    solutions = _without_noise(task, solutions, rng)
    meter, parts = meter_of(estimator, rng), parts_of(task, solutions)
    results = _results(len(solutions))
    accuracy = _CIRCUIT_SHARE * min(target_error or np.inf, _USUAL_TARGET * energy_unit(task))
    # A logarithm, since keys are compared to within an absolute tolerance.
    key = [*findings.states.energies.values.tolist(), float(np.log(target_error or 1))]
    gaps, max_error = results[: max(len(results) - 1, 1)], MAX_GAP_ERROR * energy_unit(task)
    max_errors = max_error, WITH_SHOT_NOISE * max_error
    goal = Goal(results, gaps, target_error, accuracy, max_errors, key, is_in_hartree(task))
    subjects = [part.subject() for part in parts]
    try:
        measured = measure(subjects, goal, meter, rng)
    except ProblemTooLargeError as error:
        if solutions is findings.solutions:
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
    summaries = list(findings.states.summaries)
    for index, doubt in zip(order, doubts, strict=True):
        doubt = summaries[index].doubt or found.doubts.get(index) or doubt
        summaries[index] = _with_error(summaries[index], errors[index])._replace(
            doubt=doubt, has_bias=meter.knows_noise
        )
    lost = len(solutions) - len(order)
    notes: list[Warning] = [
        ConvergenceWarning(f"noise has left no root for {lost} of the states")
    ] * bool(lost)
    notes += _missed_target(energies[order], target_error, measured.shortfall)
    findings = replace(
        findings,
        states=SelectedStates(findings.states, order, energies, summaries),
        solutions=tuple(replace(solutions[index], energy=energies[index]) for index in order),
        warnings=tuple(notes),
        measurement=_record(meter, measured),
    )
    return _rebuilt(result, findings, found.response), order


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


def _record(meter: Meter, measured: Measured) -> dict[str, Any]:
    """The spectrum's ``run["measurement"]``."""
    circuits = [
        {
            "qubits": each.shallow.width * each.is_measured,
            "two_qubit_gates": len(each.shallow.links),
            "bases": len(each.tomography.bases.x) if each.is_measured else 0,
            "noise_factors": list(each.noise_factors(meter)),
        }
        for each in measured.preparations
    ]
    left_out = not all(each.extrapolates for each in measured.preparations)
    return {
        "backend": meter.name,
        "shots": measured.shots,
        "circuits": circuits,
        "zne_left_out": left_out,
    }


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
