"""Values that carry their errors through any later arithmetic."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from types import EllipsisType

import numpy as np
from numpy.typing import ArrayLike

# A value is significant beyond this many standard errors, which noise reaches 3 times in 1,000.
SIGNIFICANCE = 3
# This many bootstrap replicas give a standard error to within about 4%.
NUM_DRAWS = 256
# A device's bias is worked out under this many guesses at its noise.
NUM_SCENARIOS = 8
SAMPLED_ROWS = 2 + NUM_DRAWS + NUM_SCENARIOS
# An energy from second-order perturbation theory may be off by this share of itself.
SECOND_ORDER_ERROR = 0.2
# A bias is reported as that of the mean scenario, plus this many times their spread.
_SCENARIO_SPREADS = 2
# Scenarios that differ from the values by less than this differ by rounding.
_NO_BIAS = 1e-11

_Index = int | slice | Sequence[int] | np.ndarray | np.integer | EllipsisType | None


@dataclass(frozen=True, eq=False)
class Estimates:
    """An array of values, with replicas along a leading axis.

    Row 0 of ``rows`` holds the values, and exact values have no other row. For sampled values,
    row 1 holds them without error mitigation, and the next are draws from their statistical
    error. The last hold the values less their bias, for each scenario of the noise. A function
    applied to every row gives a derived value with its parametric bootstrap and its bias,
    correlations included.
    """

    rows: np.ndarray

    @property
    def values(self) -> np.ndarray:
        """The best estimates."""
        return self.rows[0]

    @property
    def unmitigated(self) -> np.ndarray:
        """The values without error mitigation."""
        return self.rows[min(1, len(self.rows) - 1)]

    @property
    def draws(self) -> np.ndarray:
        """The bootstrap replicas; for exact values, the values once."""
        return self.rows[2 : 2 + NUM_DRAWS] if len(self.rows) > 1 else self.rows

    @property
    def stds(self) -> np.ndarray:
        """The standard errors."""
        return np.std(self.draws, axis=0)

    @property
    def biases(self) -> np.ndarray | None:
        """The size of the systematic error that noise leaves; None if nothing is known of it."""
        shifts = self.values - self.rows[2 + NUM_DRAWS :]
        if not (np.abs(shifts) > _NO_BIAS).any():
            return None
        # Shot noise shifts a nonlinear function too, as the mean of its draws shows.
        return scenario_bias(shifts) + np.abs(self.draws.mean(axis=0) - self.values)

    @property
    def real(self) -> Estimates:
        """The real parts."""
        return Estimates(self.rows.real)

    def widened(self, stds: ArrayLike, rng: np.random.Generator) -> Estimates:
        """Sampled values with a further, independent error in their draws."""
        zeros = 0 * self.values
        errors = error_draws(np.broadcast_to(stds, zeros.shape), rng)
        return Estimates(self.rows + sampled_rows(zeros, zeros, errors))

    def __getitem__(self, index: _Index | tuple[_Index, ...]) -> Estimates:
        return Estimates(self.rows[:, *(index if isinstance(index, tuple) else (index,))])


def scenario_bias(shifts: np.ndarray) -> np.ndarray:
    """The bias to report, given the error under each scenario along the first axis."""
    return np.abs(shifts.mean(axis=0)) + _SCENARIO_SPREADS * shifts.std(axis=0)


def sampled_rows(
    values: np.ndarray,
    unmitigated: np.ndarray,
    errors: np.ndarray,
    biases: np.ndarray | None = None,
) -> np.ndarray:
    """The rows of sampled `Estimates`, from draws of their errors and each scenario's bias."""
    unbiased = values if biases is None else values - biases
    scenarios = np.broadcast_to(unbiased, (NUM_SCENARIOS, *values.shape))
    return np.concatenate(([values], [unmitigated], values + errors, scenarios))


def error_draws(
    stds: np.ndarray, rng: np.random.Generator, mixing: np.ndarray | None = None
) -> np.ndarray:
    """Draws with exactly these standard errors. ``mixing @ mixing.T`` correlates the last axis."""
    noise = rng.standard_normal((NUM_DRAWS, *stds.shape))
    if mixing is not None:
        noise = noise @ mixing.T
    return stds * ((noise - noise.mean(axis=0)) / noise.std(axis=0))


def error_text(error: float, *, is_in_hartree: bool) -> str:
    """The error of a measured energy, with its unit."""
    if not is_in_hartree:
        return f"{error:.2g} in the operator's unit"
    return f"{float(f'{1000 * error:.2g}'):g} mHa"
