"""Flag the states of a device's result that noise has left without meaning."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from qiskit_excited.core.diagnostics import Code, Diagnostic, Severity, report
from qiskit_excited.core.estimates import Estimates, error_text
from qiskit_excited.search.task import Task

# In hartree. A bias is a cautious estimate, so this one stands for a real error of some 0.5 eV,
# which is enough to put states in another order.
MAX_GAP_ERROR = 0.03
# Shot noise is at least shown by its error bar, so with it the error may be this many times that.
WITH_SHOT_NOISE = 2
# Excitation energies can be sound although all total energies are far off, up to this many times.
_TOTAL_ENERGY = 10
# A circuit's own error is sure, where a bias is a caution. In a gap it may be as large as that
# at which qEOM is said to break down, and in a total energy `MAX_GAP_ERROR`.
_MAX_CIRCUIT_GAP_ERROR = 0.005
# Ends a warning that comes before a device's first job, while the shots can still be saved.
KNOWN_BEFORE_SHOTS = "this is known from the simulator, and no shots will mend it"
HIGH_NOISE = Code(
    "high-noise",
    "the estimated error of its {quantity}, {error}, exceeds {limit}{cause}{others}",
    Severity.UNCONVERGED,
)
_CIRCUIT_ERROR = Code(
    "inaccurate-circuit",
    "its circuit alone leaves its {quantity} off by {error}",
    Severity.UNCONVERGED,
)


def energy_unit(task: Task) -> float:
    """A hartree for a molecule, and else a typical gap of the operator."""
    return 1.0 if task.system else task.energy_scale


def is_in_hartree(task: Task) -> bool:
    """Whether the task is a molecule's. A lattice model's electrons come as a system too."""
    return task.system is not None and not getattr(task.system.problem, "has_own_unit", False)


def noise_doubts(
    task: Task, energies: Estimates, circuit_errors: np.ndarray | None = None, cause: str = ""
) -> list[Diagnostic | None]:
    """For each of the sorted states, a doubt if its estimated error is too large.

    An excited state is judged by its excitation energy, and the lowest by its total energy.
    """
    rows = energies.rows
    judged = Estimates(np.hstack((rows[:, :1], rows[:, 1:] - rows[:, :1])))
    if (biases := judged.biases) is None and circuit_errors is None:
        return [None] * rows.shape[1]
    limits = np.full(rows.shape[1], MAX_GAP_ERROR * energy_unit(task))
    limits[0] *= _TOTAL_ENERGY if len(limits) > 1 else 1
    systematic = np.zeros(len(limits)) if biases is None else biases
    if circuit_errors is not None:
        own = np.append(circuit_errors[0], circuit_errors[1:] - circuit_errors[0])
        systematic = systematic + np.abs(np.nan_to_num(own, nan=np.inf))
    errors = systematic + 2 * judged.stds
    exceeded = np.where(systematic > limits, limits, WITH_SHOT_NOISE * limits)
    text = partial(error_text, is_in_hartree=is_in_hartree(task))
    return [
        HIGH_NOISE(
            quantity="excitation energy" if index else "energy",
            error=text(error),
            limit=text(limit),
            cause=cause,
            others="",
        )
        if error > limit
        else None
        for index, (error, limit) in enumerate(zip(errors, exceeded, strict=True))
    ]


def circuit_doubts(task: Task, errors: np.ndarray, scale: float) -> list[Diagnostic | None]:
    """For each of the sorted states, a doubt if its circuit leaves it far off without noise."""

    def doubt(name: str, error: float, limit: float) -> Diagnostic | None:
        size = error_text(abs(error) * scale, is_in_hartree=is_in_hartree(task))
        is_large = abs(error) > limit * energy_unit(task)
        return _CIRCUIT_ERROR(quantity=name, error=size) if is_large else None

    total_limit = MAX_GAP_ERROR if len(errors) > 1 else _MAX_CIRCUIT_GAP_ERROR
    return [
        doubt("energy", error, total_limit)
        or doubt("excitation energy", error - errors[0], _MAX_CIRCUIT_GAP_ERROR)
        for error in errors
    ]


def report_diagnostics(diagnostics: Sequence[Diagnostic]) -> None:
    """Report a result's diagnostics, with one warning for all the states that are too noisy."""
    noisy = [each for each in diagnostics if each.kind == HIGH_NOISE]
    others = ", ".join(str(each.state) for each in noisy[1:])
    for each in diagnostics:
        if others and each is noisy[0]:
            also = f"; likewise state{'s' * (len(noisy) > 2)} {others}"
            report(replace(each, values={**each.values, "others": also}))
        elif each not in noisy[1:]:
            report(each)


def doubt_messages(doubts: Sequence[str | None]) -> list[str]:  # BRIDGE
    return [f"state {i} did not converge: {doubt}" for i, doubt in enumerate(doubts) if doubt]
