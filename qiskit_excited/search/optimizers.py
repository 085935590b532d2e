"""Hand an objective to an optimiser, and each of its values to the user's callback."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from qiskit_algorithms.optimizers import SPSA, Minimizer, Optimizer, OptimizerResult

from qiskit_excited.core.errors import InputError
from qiskit_excited.evaluation.protocol import Objective
from qiskit_excited.numerics.restarts import Bounds
from qiskit_excited.search.seeding import optimizers_draw_from

OptimizerLike: TypeAlias = Optimizer | Minimizer

_SCIPY_METHODS_WITHOUT_GRADIENT = {"nelder-mead", "powell", "cobyla", "cobyqa"}
# SPSA calibrates itself on 50 points, which then go to the estimator as one job.
_SPSA_BATCH = 50


class ReportedObjective:
    """An objective in the forms that optimisers take. Every value is counted and reported."""

    def __init__(
        self, objective: Objective, size: int, report: Callable[[np.ndarray, float, float], None]
    ) -> None:
        self.terms = objective.terms
        self.count = 0
        self.latest_std = 0.0
        self._objective = objective
        self._size = size
        self._on_value = report
        self._last_gradient: tuple[np.ndarray, np.ndarray] | None = None
        self._expects_gradient = False

    def values(self, points: np.ndarray) -> np.ndarray:
        """The cost at each row."""
        values = self._objective.values(points)
        stds = np.broadcast_to(self._objective.latest_stds, len(points))
        for point, value, std in zip(points, values.tolist(), stds.tolist(), strict=True):
            self._report(point, value, std)
        return values

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The cost and its gradient."""
        value, gradient = self._objective.value_and_gradient(point)
        self._report(point, value, float(self._objective.latest_stds[0]))
        return value, gradient

    def fun(self, points: ArrayLike) -> float | np.ndarray:
        """The cost at one point, or at a batch given as rows or end to end."""
        rows = np.array(points, dtype=float).reshape(-1, self._size)
        # An optimiser that asked for the gradient last time will again, and one pass gives both.
        wants_both, self._expects_gradient = self._expects_gradient and len(rows) == 1, False
        if wants_both:
            value, gradient = self.value_and_gradient(rows[0])
            self._last_gradient = rows[0], gradient
            return value
        values = self.values(rows)
        return float(values[0]) if len(values) == 1 else values

    def jac(self, point: ArrayLike) -> np.ndarray:
        """The gradient at one point."""
        point = np.asarray(point, dtype=float)
        self._expects_gradient = True
        if self._last_gradient is not None and np.array_equal(self._last_gradient[0], point):
            return self._last_gradient[1]
        return self._objective.value_and_gradient(point)[1]

    def result(self, point: np.ndarray, value: float) -> OptimizerResult:
        """The outcome of one of our own optimisers, in the form of Qiskit's."""
        result = OptimizerResult()
        result.x, result.fun, result.nfev = point, value, self.count
        return result

    def _report(self, point: np.ndarray, value: float, std: float) -> None:
        self.count += 1
        self.latest_std = std
        self._on_value(point, value, std)


def check_optimizer(optimizer: Any) -> None:
    """A solver's ``optimizer`` argument, where None stands for our own."""
    if not (optimizer is None or isinstance(optimizer, Optimizer) or callable(optimizer)):
        raise InputError(f"optimizer must be an Optimizer or a function, not {optimizer!r}")


def run_optimizer(
    optimizer: OptimizerLike,
    objective: ReportedObjective,
    start: np.ndarray,
    bounds: Bounds,
    rng: np.random.Generator,
    unit: float,
    offset: float,
) -> OptimizerResult:
    """Minimise with a user's ``Optimizer``, or with a function like SciPy's ``minimize``.

    Its steps and tolerances are plain numbers, so it gets ``(cost - offset) / unit``.
    """

    def fun(points: ArrayLike) -> Any:
        return (objective.fun(points) - offset) / unit

    jac = (lambda point: objective.jac(point) / unit) if _uses_gradient(optimizer) else None
    if isinstance(optimizer, SPSA) and optimizer._max_evals_grouped is None:
        optimizer = copy.copy(optimizer)
        optimizer.set_max_evals_grouped(_SPSA_BATCH)
    minimize = optimizer.minimize if isinstance(optimizer, Optimizer) else optimizer
    with optimizers_draw_from(rng):
        result = minimize(fun=fun, x0=start, jac=jac, bounds=bounds)
    result.x = np.asarray(result.x, dtype=float)
    if getattr(result, "fun", None) is not None:
        result.fun = result.fun * unit + offset
    if getattr(result, "jac", None) is not None:
        result.jac = result.jac * unit
    return result


def _uses_gradient(optimizer: Any) -> bool:
    if isinstance(optimizer, Optimizer):
        return bool(optimizer.is_gradient_supported and not optimizer.is_gradient_ignored)
    method = getattr(optimizer, "keywords", {}).get("method")
    return str(method).lower() not in _SCIPY_METHODS_WITHOUT_GRADIENT
