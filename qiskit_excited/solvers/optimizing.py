"""Hand an objective to a user's optimiser, or to our own when there is none."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit_algorithms.optimizers import SPSA, Optimizer, OptimizerResult
from qiskit_algorithms.utils import algorithm_globals

from qiskit_excited.core.checks import check_numbers
from qiskit_excited.core.errors import InputError
from qiskit_excited.evaluation.protocol import Objective
from qiskit_excited.numerics.angle_fit import fit_angles
from qiskit_excited.numerics.bfgs import InverseHessian, descend
from qiskit_excited.solvers.run import Run, energy_scale

Bounds = list[tuple[float | None, float | None]]
_WITHOUT_GRADIENT = {"nelder-mead", "powell", "cobyla", "cobyqa"}
_FIT_SWEEPS = 3


class Reported:
    """An objective in the form that optimisers take. Every value goes to the callback."""

    def __init__(self, run: Run, objective: Objective, size: int) -> None:
        self._run = run
        self._objective = objective
        self._size = size
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        self._gradient_follows = False
        self.count = 0

    def values(self, points: np.ndarray) -> np.ndarray:
        """The cost at each row."""
        values = self._objective.values(points)
        for point, value in zip(points, values.tolist(), strict=True):
            self._report(point, value)
        return values

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The cost and its gradient."""
        value, gradient = self._objective.value_and_gradient(point)
        self._report(point, value)
        return value, gradient

    def fun(self, points: Any) -> Any:
        """The cost at one point, or at a batch given as rows or end to end."""
        rows = np.array(points, dtype=float).reshape(-1, self._size)
        # An optimiser that asked for the gradient last time will again: one pass gives both.
        wants_both, self._gradient_follows = self._gradient_follows and len(rows) == 1, False
        if wants_both:
            value, gradient = self.value_and_gradient(rows[0])
            self._last = rows[0], gradient
            return value
        values = self.values(rows)
        return float(values[0]) if len(values) == 1 else values

    def jac(self, point: Any) -> np.ndarray:
        """The gradient at one point."""
        point = np.asarray(point, dtype=float)
        self._gradient_follows = True
        if self._last is not None and np.array_equal(self._last[0], point):
            return self._last[1]
        return self._objective.value_and_gradient(point)[1]

    def _report(self, point: np.ndarray, value: float) -> None:
        self.count += 1
        self._run.report(point, value)


def minimise(
    run: Run,
    optimizer: Any,
    objective: Objective,
    start: np.ndarray,
    bounds: Bounds | None = None,
    *,
    least_gain: float = 1e-12,
) -> OptimizerResult:
    """Minimise with an ``Optimizer``, a function like SciPy's ``minimize``, or None for ours.

    Our BFGS stops when a step promises less than ``least_gain`` of the operator's scale.
    """
    reported = Reported(run, objective, len(start))
    if optimizer is None or not len(start):
        return _own(run, reported, start, least_gain)
    jac = reported.jac if _uses_gradient(optimizer) else None
    bounds = bounds or [(None, None)] * len(start)
    with _seeded_globals(run.rng):
        if isinstance(optimizer, Optimizer):
            if isinstance(optimizer, SPSA) and optimizer._max_evals_grouped is None:
                optimizer = copy.copy(optimizer)
                optimizer.set_max_evals_grouped(50)
            found = optimizer.minimize(fun=reported.fun, x0=start, jac=jac, bounds=bounds)
        elif callable(optimizer):
            found = optimizer(fun=reported.fun, x0=start, jac=jac, bounds=bounds)
        else:
            raise InputError(f"optimizer must be an Optimizer or a function, not {optimizer!r}")
    found.x = np.asarray(found.x, dtype=float)
    return found


def bounds_of(circuit: QuantumCircuit) -> Bounds:
    """The circuit's ``parameter_bounds``, if it has any."""
    bounds = getattr(circuit, "parameter_bounds", None) or [(None, None)] * circuit.num_parameters
    if len(bounds) != circuit.num_parameters:
        raise InputError(f"ansatz has {circuit.num_parameters} parameters but {len(bounds)} bounds")
    return list(bounds)


def random_point(bounds: Bounds, rng: np.random.Generator) -> np.ndarray:
    """A point within the bounds, or within +-2 pi where there are none."""
    ranges = []
    for low, high in bounds:
        low = min(-2 * np.pi, (high or 0) - 2 * np.pi) if low is None else low
        ranges.append((low, max(2 * np.pi, low + 2 * np.pi) if high is None else high))
    return rng.uniform(*np.reshape(ranges, (-1, 2)).T)


def nudged(point: np.ndarray, bounds: Bounds, rng: np.random.Generator) -> np.ndarray:
    """A point nearby, far enough to leave a saddle."""
    low = [-np.inf if a is None else a for a, _ in bounds]
    high = [np.inf if b is None else b for _, b in bounds]
    return np.clip(point + rng.normal(0, 0.4, len(point)), low, high)


def initial_points(
    given: Any, bounds: Bounds, count: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """A start for each of ``count`` states, from one for all, one for each, or a random one."""
    size = len(bounds)
    if given is None:
        return [random_point(bounds, rng)] * count
    points = check_numbers("initial_point", given)
    if not size or points.size % size or (points.ndim > 1 and points.shape[-1] != size):
        raise InputError(f"initial_point must have {size} values, as the ansatz has parameters")
    rows = list(points.reshape(-1, size))
    if len(rows) != 1 and len(rows) < count:
        raise InputError(f"initial_point must be one point or {count}, not {len(rows)}")
    return list(rows * count if len(rows) == 1 else rows)


def _uses_gradient(optimizer: Any) -> bool:
    if isinstance(optimizer, Optimizer):
        return bool(optimizer.is_gradient_supported and not optimizer.is_gradient_ignored)
    return str(getattr(optimizer, "keywords", {}).get("method")).lower() not in _WITHOUT_GRADIENT


def _own(run: Run, reported: Reported, start: np.ndarray, least_gain: float) -> OptimizerResult:
    result = OptimizerResult()
    if not len(start):
        result.x, result.fun = start, float(reported.values(start[None])[0])
    elif run.evaluator.sampled:
        sweeps = 1 if len(start) == 1 else _FIT_SWEEPS
        result.x, result.fun, _ = fit_angles(reported.values, start, [*range(len(start))] * sweeps)
    else:
        scale, inverse = energy_scale(run.hamiltonian), InverseHessian()
        inverse.extend(np.full(len(start), scale))
        result.x, result.fun, _ = descend(
            reported.value_and_gradient,
            start,
            inverse,
            iterations=3000,
            least_gain=least_gain * scale,
        )
    result.nfev = reported.count
    return result


@contextmanager
def _seeded_globals(rng: np.random.Generator) -> Iterator[None]:
    """Qiskit's stochastic optimisers draw from a global generator: lend them ours meanwhile."""
    saved = algorithm_globals._random, algorithm_globals._random_seed
    algorithm_globals._random = rng
    try:
        yield
    finally:
        algorithm_globals._random, algorithm_globals._random_seed = saved
