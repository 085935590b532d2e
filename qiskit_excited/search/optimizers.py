"""Hand an objective to our optimisers or the user's, and each of its values to the callback."""

import copy
from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from qiskit_algorithms.optimizers import SPSA, Minimizer, Optimizer, OptimizerResult
from qiskit_algorithms.utils import algorithm_globals
from qiskit_algorithms.utils.algorithm_globals import QiskitAlgorithmGlobals

from qiskit_excited.core.errors import InputError
from qiskit_excited.evaluation.protocol import Objective
from qiskit_excited.numerics.angle_fit import fit_angles
from qiskit_excited.numerics.bfgs import InverseHessian, bfgs
from qiskit_excited.numerics.restarts import Bounds
from qiskit_excited.search.frequencies import interpolation_along

OptimizerLike: TypeAlias = Optimizer | Minimizer

_SCIPY_METHODS_WITHOUT_GRADIENT = {"nelder-mead", "powell", "cobyla", "cobyqa"}
_generator: ContextVar[np.random.Generator | None] = ContextVar("generator", default=None)


class ReportedObjective:
    """An objective in the forms that optimisers take. Every value is counted and reported."""

    def __init__(
        self, objective: Objective, size: int, report: Callable[[np.ndarray, float, float], None]
    ) -> None:
        self.terms, self.count, self.latest_std = objective.terms, 0, 0.0
        self._objective, self._size, self._on_value = objective, size, report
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


def minimize_by_bfgs(
    objective: ReportedObjective, start: np.ndarray, scale: float, min_gain: float
) -> OptimizerResult:
    """For exact values: go on until a step gains less than ``min_gain`` energy scales."""
    inverse = InverseHessian()
    inverse.extend(np.full(len(start), scale))
    function = objective.value_and_gradient
    found = bfgs(function, start, inverse, iterations=3000, min_gain=min_gain * scale)
    return objective.result(found.point, found.value)


def minimize_by_fits(
    objective: ReportedObjective, start: np.ndarray, *, min_sweeps: int = 3, max_sweeps: int = 30
) -> OptimizerResult:
    """For sampled values: sweeps of fits along each angle, of which one suffices for a lone angle.

    Each sweep costs a job for every angle, and later ones mostly follow the noise. So they go on
    only while their later half gains two standard errors of the cost.
    """
    interpolation = partial(interpolation_along, objective.terms)
    point, values = start, []
    for sweep in range(1, max_sweeps + 1):
        point, value, _ = fit_angles(objective.values, point, range(len(point)), interpolation)
        values.append(value)
        is_falling = values[sweep // 2 - 1] - value > 2 * objective.latest_std
        if (sweep >= min_sweeps and not is_falling) or len(point) == 1:
            break
    return objective.result(point, value)


class _GlobalsPerCall(QiskitAlgorithmGlobals):
    """Qiskit's stochastic optimisers take no generator, and draw from ``algorithm_globals``.

    This answers with a solver's generator within its own call, and as before everywhere else.
    """

    @property
    def random(self) -> np.random.Generator:
        return _generator.get() or super().random


def check_optimizer(optimizer: object) -> None:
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

    def fun(points: ArrayLike) -> float | np.ndarray:
        return (objective.fun(points) - offset) / unit

    jac = (lambda point: objective.jac(point) / unit) if _uses_gradient(optimizer) else None
    if isinstance(optimizer, SPSA) and optimizer._max_evals_grouped is None:
        optimizer = copy.copy(optimizer)
        optimizer.set_max_evals_grouped(50)  # so that its calibration goes as one job
    minimize = optimizer.minimize if isinstance(optimizer, Optimizer) else optimizer
    algorithm_globals.__class__ = _GlobalsPerCall
    token = _generator.set(rng)
    try:
        result = minimize(fun=fun, x0=start, jac=jac, bounds=bounds)
    finally:
        _generator.reset(token)
    result.x = np.asarray(result.x, dtype=float)
    if getattr(result, "fun", None) is not None:
        result.fun = result.fun * unit + offset
    if getattr(result, "jac", None) is not None:
        result.jac = result.jac * unit
    return result


def _uses_gradient(optimizer: OptimizerLike) -> bool:
    if isinstance(optimizer, Optimizer):
        return bool(optimizer.is_gradient_supported and not optimizer.is_gradient_ignored)
    method = getattr(optimizer, "keywords", {}).get("method")
    return str(method).lower() not in _SCIPY_METHODS_WITHOUT_GRADIENT
