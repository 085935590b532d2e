"""Refuse a planned measurement that would exceed its budget, or give only noise."""

from qiskit_excited.core.diagnostics import Code, report
from qiskit_excited.core.errors import ProblemTooLargeError, ShotBudgetError
from qiskit_excited.core.meter import MAX_SHOTS, Meter, error_text
from qiskit_excited.core.units import minutes_text
from qiskit_excited.evaluation.planned.planner import Goal, Planner
from qiskit_excited.evaluation.planned.preparation import expected_biases, expected_errors

# What a message offers has this much to spare, so that it still fits once it is rounded.
_SPARE = 1.2
_NOISE_FORECAST = Code(
    "noise-forecast", "the result will be drowned in noise on {backend}: {cause}"
)


def is_target_too_large(goal: Goal) -> bool:
    """Whether the shot noise that the target allows would drown the result by itself."""
    return 2 * (goal.target_error or 0) > goal.max_errors[1]


def check_budget(planner: Planner, goal: Goal, meter: Meter) -> None:
    """Refuse a target, or a number of shots, that the user gave and the budget does not allow.

    Raises:
        ProblemTooLargeError: No budget would do.
        ShotBudgetError: A larger one would.
    """
    target, wanted, budget = goal.target_error, planner.wanted_shots, planner.budget
    fits = planner.expected_std <= target if target else min(wanted, MAX_SHOTS) <= budget
    if fits or goal.is_default:
        return
    if target is None:
        asked = f"shots={meter.default_shots:,}"
        fitting = f"shots={int(meter.default_shots * budget / wanted / _SPARE):,}"
    else:
        asked = f"target_error={target * goal.scale:g}"
        fitting = f"target_error={_SPARE * planner.expected_std * goal.scale:.2g}"
    if wanted >= MAX_SHOTS:
        raise ProblemTooLargeError(
            f"{asked} needs over {MAX_SHOTS:,} shots, which are seven hours of a device. "
            f"{fitting} is in reach."
        )
    if goal.is_first:
        seconds = meter.shot_seconds(planner.cells.circuits)
        raise ShotBudgetError(
            f"{asked} needs about {minutes_text(wanted * seconds)} and {wanted:,.0f} shots, but "
            "max_minutes, max_shots or the account's allowance leaves "
            f"{minutes_text(budget * seconds)} and {budget:,.0f}, so none was taken. {fitting} "
            "would fit; or leave it out, to get the best that the budget allows."
        )


def check_noise(planner: Planner, goal: Goal, meter: Meter) -> None:
    """Refuse a run whose gaps would mean nothing. Where that wastes no budget, only warn.

    Raises:
        ShotBudgetError: That is so.
    """

    def is_drowned(systematic: float) -> bool:
        with_shots = systematic + 2 * planner.expected_std
        return systematic > goal.max_errors[0] or with_shots > goal.max_errors[1]

    circuits = planner.preparations
    systematic = expected_errors(circuits, goal.gaps, meter, is_cautious=True).max()
    if is_target_too_large(goal):
        cause = "target_error is too large"
        if goal.is_in_hartree and (target := goal.target_error):
            cause += f". It is in hartree, so give {target / 1000:g} for {target:g} mHa"
    elif is_drowned(systematic):
        error = (systematic + 2 * planner.expected_std) * goal.scale
        cause = (
            "the circuits and the shots at hand leave errors of about "
            f"{error_text(error, is_in_hartree=goal.is_in_hartree)}. "
            + _remedy(planner, goal, meter, is_systematic=systematic > goal.max_errors[0])
        )
    else:
        return
    # What shallow circuits lack is no noise, and a chip that costs nothing may as well show it.
    is_noise = is_target_too_large(goal) or is_drowned(
        expected_biases(circuits, goal.gaps, meter).max()
    )
    has_budget = meter.has_own_cap or goal.is_default
    if goal.is_first and (meter.spends or (is_noise and has_budget)):
        raise ShotBudgetError(f"No shot was taken, since {meter.name} would give noise: {cause}.")
    report(_NOISE_FORECAST(backend=meter.name, cause=cause))


def _remedy(planner: Planner, goal: Goal, meter: Meter, *, is_systematic: bool) -> str:
    if not is_systematic:
        is_aimed = goal.target_error is not None and not planner.is_short_of_shots
        return f"Choose {'a smaller target_error' if is_aimed else 'more shots, or a larger cap'}"
    if not all(each.is_refitted for each in planner.preparations):
        return "Take a shallower ansatz, or let refit=True (--refit) fit shallow circuits to it"
    if not meter.mitigates:
        return "Turn the mitigation on"
    if goal.is_in_hartree:
        return "About four orbitals fit, as with max_orbitals=4 (--max-orbitals 4); sqd takes more"
    return "About six qubits fit"
