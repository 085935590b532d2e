"""Say before a planned measurement that noise will drown its result, and why."""

import warnings

from qiskit_excited.core.errors import ExcitedStatesWarning
from qiskit_excited.core.meter import error_text
from qiskit_excited.evaluation.planned.planner import Goal, Planner


def is_target_too_large(goal: Goal) -> bool:
    """Whether the shot noise that the target allows would drown the result by itself."""
    return 2 * (goal.target_error or 0) > goal.max_errors[1]


def warn_if_drowned(planner: Planner, systematic: float, goal: Goal, backend: str) -> None:
    """``systematic`` is the largest error that the plan's gaps will have without shot noise."""
    error = systematic + 2 * planner.expected_std
    if is_target_too_large(goal):
        cause = "target_error is too large"
        if goal.is_in_hartree and (target := goal.target_error):
            cause += f". It is in hartree, so give {target / 1000:g} for {target:g} mHa"
    elif systematic > goal.max_errors[0] or error > goal.max_errors[1]:
        is_aimed = goal.target_error is not None and not planner.is_short_of_shots
        cause = (
            "the best circuits and the shots at hand leave errors of about "
            f"{error_text(error, is_in_hartree=goal.is_in_hartree)}. Choose a smaller "
            f"{'active space' if goal.is_in_hartree else 'problem'}, a stronger mitigation or "
            f"{'a smaller target_error' if is_aimed else 'more shots'}"
        )
    else:
        return
    message = f"the result will be drowned in noise on {backend}: {cause}"
    warnings.warn(message, ExcitedStatesWarning, stacklevel=3)
