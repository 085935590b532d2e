"""Extrapolate the expectation values of Pauli strings to zero noise."""

from dataclasses import dataclass

import numpy as np

_DEGREES = {"linear": 1, "polynomial_degree_2": 2, "polynomial_degree_3": 3}
# The fewest noise factors that determine each fit.
FACTORS_NEEDED = {name: degree + 1 for name, degree in _DEGREES.items()} | {"exponential": 2}

# Four standard errors are exceeded by chance once in 16,000, which allows for thousands of strings.
_SIGNIFICANT_SIGMAS = 4.0


@dataclass(frozen=True)
class Fit:
    """The result for each Pauli string.

    Attributes:
        values: The value at zero noise.
        gradients: Its derivatives with respect to the measured values, for propagating errors.
        failed: Whether the fit had no solution, or left [-1, 1] by more than its error explains.
    """

    values: np.ndarray
    gradients: np.ndarray
    failed: np.ndarray


def extrapolate(
    factors: tuple[int, ...], values: np.ndarray, stds: np.ndarray, extrapolator: str | None
) -> Fit:
    """Fit each row of ``values`` against the noise factors, by least squares.

    Where a fit fails, the linear fit, clipped to [-1, 1], takes its place.

    Args:
        factors: The noise factors.
        values: The measured values, of shape (strings, factors).
        stds: Their standard errors.
        extrapolator: The model. None takes the mean, for a circuit with no gates to fold.
    """
    linear = _intercept_weights(factors, 0 if extrapolator is None else 1)
    linear_values = values @ linear
    if extrapolator == "exponential":
        fitted, gradients = _exponential(values, stds, linear)
    else:
        weights = _intercept_weights(factors, _DEGREES[extrapolator] if extrapolator else 0)
        fitted, gradients = values @ weights, np.tile(weights, (len(values), 1))
    errors = np.linalg.norm(gradients * stds, axis=1)
    failed = ~(np.abs(fitted) <= 1 + _SIGNIFICANT_SIGMAS * errors)
    return Fit(
        values=np.where(failed, linear_values.clip(-1, 1), fitted),
        gradients=np.where(failed[:, None], linear, gradients),
        failed=failed,
    )


def _intercept_weights(factors: tuple[int, ...], degree: int) -> np.ndarray:
    """The weights that give a fitted polynomial's constant term from the data."""
    return np.linalg.pinv(np.vander(factors, degree + 1, increasing=True).astype(float))[0]


def _exponential(
    values: np.ndarray, stds: np.ndarray, linear: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit a line to the logarithms. A string that changes sign has no such fit, and gets NaN."""
    # The logarithm of a value near zero is all noise, so such strings keep the linear fit.
    significant = (np.abs(values) > _SIGNIFICANT_SIGMAS * stds).all(axis=1)
    fitted, gradients = values @ linear, np.tile(linear, (len(values), 1))
    signs = np.sign(values[significant])
    magnitude = np.exp(np.log(np.abs(values[significant])) @ linear)
    fitted[significant] = np.where(
        (signs == signs[:, :1]).all(axis=1), signs[:, 0] * magnitude, np.nan
    )
    gradients[significant] = linear * fitted[significant, None] / values[significant]
    return fitted, gradients
