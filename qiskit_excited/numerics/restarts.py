"""Repeat a local optimisation from new starting points, and keep track of the best run."""

from collections.abc import Iterator
from typing import Literal

import numpy as np

Bounds = list[tuple[float | None, float | None]]


class Restarts:
    """Iterate to get each run's starting point, and `offer` the point at which the run ended.

    Args:
        start: The first starting point.
        bounds: The limits of each parameter.
        rng: Draws the later starting points.
        limit: How many runs may follow the first. The caller may change it between runs.
        where: ``"random"`` starts afresh, ``"nearby"`` starts close to the end of the last run, and
            ``"alternate"`` starts by turns close to the best point and afresh.
        margin: How much lower a cost must be to count as better.
    """

    def __init__(
        self,
        start: np.ndarray,
        bounds: Bounds,
        rng: np.random.Generator,
        *,
        limit: int,
        where: Literal["random", "nearby", "alternate"],
        margin: float = 0.0,
    ) -> None:
        self.limit = limit
        self.best_cost: float | None = None
        self.best_point = self._latest_point = self._start = start
        self._bounds, self._rng, self._where, self._margin = bounds, rng, where, margin

    def __iter__(self) -> Iterator[np.ndarray]:
        yield self._start
        runs = 0
        while not (has_best := self.best_cost is not None) or (runs := runs + 1) <= self.limit:
            if has_best and self._where == "nearby":
                yield self._near(self._latest_point)
            elif has_best and self._where == "alternate" and runs % 2:
                yield self._near(self.best_point)
            else:
                yield random_point(self._bounds, self._rng)

    def offer(self, cost: float, point: np.ndarray) -> bool:
        """Record the end of a run, and return whether it is the best so far."""
        self._latest_point = point
        is_best = self.best_cost is None or cost < self.best_cost - self._margin
        if is_best:
            self.best_cost, self.best_point = cost, point
        return is_best

    def forget(self) -> None:
        """Drop the runs so far, since the cost function has changed. This run is not counted."""
        self.best_cost = None

    def _near(self, point: np.ndarray, radians: float = 0.4) -> np.ndarray:
        """Far enough to leave a saddle point, and near enough to stay in a good basin."""
        lower = [-np.inf if low is None else low for low, _ in self._bounds]
        upper = [np.inf if high is None else high for _, high in self._bounds]
        return np.clip(point + self._rng.normal(0, radians, len(point)), lower, upper)


def unbounded(size: int) -> Bounds:
    """The bounds of parameters that have none."""
    return [(None, None)] * size


def random_point(bounds: Bounds, rng: np.random.Generator) -> np.ndarray:
    """A point within the bounds, or within +-2 pi where there are none."""
    ranges = []
    for low, high in bounds:
        low = min(-2 * np.pi, (high or 0) - 2 * np.pi) if low is None else low
        ranges.append((low, max(2 * np.pi, low + 2 * np.pi) if high is None else high))
    return rng.uniform(*np.reshape(ranges, (-1, 2)).T)
