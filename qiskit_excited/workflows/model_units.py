"""Between a lattice model's own unit and that of the scaled operator which the solver gets."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from qiskit_excited.circuits.checks import check_numbers
from qiskit_excited.results.spectrum_state import SpectrumState
from qiskit_excited.workflows.request import Outcome, Request

# The power of an energy that each option, key of a state, and field of a result is.
_OPTION_POWERS = {
    "tolerance": 2, "target_error": 1, "betas": 1, "shift": 1, "convergence_threshold": 1,
}  # fmt: skip
_STATE_POWERS = {
    "energy": 1, "energy_std": 1, "excitation_energy": 1, "excitation_energy_std": 1,
    "unmitigated_energy": 1, "method_error": 1, "variance": 2, "energy_bias": 1,
    "excitation_energy_bias": 1, "circuit_error": 1, "excitation_method_error": 1,
    "sampled_energy": 1, "control_energy": 1,
}  # fmt: skip
_RESULT_POWERS = {
    "eigenvalues": 1, "eigenvalue_stds": 1, "unmitigated_eigenvalues": 1, "method_errors": 1,
    "variances": 2, "optimal_values": 1, "effective_eigenvalues": 1, "shift": 1,
    "excitation_energies": 1, "excitation_energy_stds": 1, "excitation_energy_quartiles": 1,
    "unmitigated_excitation_energies": 1, "complex_roots": 1, "h_matrix": 1, "h_matrix_std": 1,
    "m_matrix": 1, "m_matrix_std": 1, "q_matrix": 1, "q_matrix_std": 1,
    "sampled_eigenvalues": 1, "control_eigenvalues": 1,
}  # fmt: skip


def scaled_request(request: Request, scale: float) -> Request:
    """A request in the model's unit, for a solver that gets the operator divided by ``scale``."""
    target_error = request.target_error and request.target_error / scale
    options = _scaled_options(request, scale)
    return replace(request, options=options, target_error=target_error, scale=scale)


def _scaled_options(request: Request, scale: float) -> dict[str, Any]:
    options, scaled = request.options, dict(request.options)
    if scale == 1:
        return scaled
    # SQD's tolerance is an energy, where that of the other methods is a variance.
    for name, power in (
        _OPTION_POWERS | ({"tolerance": 1} if request.only_samples else {})
    ).items():
        if options.get(name) is not None:
            scaled[name] = (check_numbers(name, options[name]) / scale**power).tolist()
    if isinstance(options.get("penalties"), list | tuple):
        scaled["penalties"] = [_scaled_penalty(each, scale) for each in options["penalties"]]
    if callable(options.get("callback")):
        scaled["callback"] = partial(_report, options["callback"], scale)
    return scaled


def in_model_unit(outcome: Outcome, scale: float) -> Outcome:
    """The outcome with the energies of its states, and of its result, multiplied back."""
    for name, value in _multiplied(outcome.result, _RESULT_POWERS, scale).items():
        setattr(outcome.result, name, value)
    return outcome._replace(
        states=tuple(_state_multiplied(state, scale) for state in outcome.states),
        ground_state=outcome.ground_state and _state_multiplied(outcome.ground_state, scale),
    )


def _state_multiplied(state: SpectrumState, scale: float) -> SpectrumState:
    growth = tuple(replace(step, energy=step.energy * scale) for step in state.growth or ())
    return replace(state, growth=growth or None, **_multiplied(state, _STATE_POWERS, scale))


def _multiplied(record: object, powers: Mapping[str, int], scale: float) -> dict[str, Any]:
    values = {name: getattr(record, name, None) for name in powers}
    return {name: v * scale ** powers[name] for name, v in values.items() if v is not None}


def _scaled_penalty(penalty: Any, scale: float) -> Any:
    match penalty:
        case operator, target, weight:
            return operator, target, (check_numbers("penalties", weight) / scale).tolist()
    return penalty  # the solver says what is wrong with it


def _report(
    callback: Callable[..., None],
    scale: float,
    count: int,
    point: np.ndarray,
    cost: float,
    metadata: dict[str, Any],
    step: int,
) -> None:
    errors = {"std": metadata["std"] * scale} if "std" in metadata else {}
    callback(count, point, cost * scale, metadata | errors, step)
