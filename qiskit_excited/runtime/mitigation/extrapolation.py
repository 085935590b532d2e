"""Extrapolate the expectation values of Pauli strings to zero noise."""

from dataclasses import dataclass

import numpy as np

_DEGREES = {"linear": 1, "polynomial_degree_2": 2, "polynomial_degree_3": 3}
FACTORS_NEEDED = {name: degree + 1 for name, degree in _DEGREES.items()} | {"exponential": 2}

# Standard errors beyond which a difference is no accident, even among thousands of terms.
_SIGNIFICANT = 4.0


@dataclass(frozen=True)
class Fit:
    """The result for each Pauli string.

    Attributes:
        values: The value at zero noise.
        slopes: Its derivative by the value at each noise factor, which carries errors through.
        failed: Whether the fit had no solution, or left [-1, 1] by more than its error explains.
    """

    values: np.ndarray
    slopes: np.ndarray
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
        extrapolator: The model; None for the mean, where the factors amplified nothing.
    """
    linear = _polynomial_slopes(factors, 0 if extrapolator is None else 1)
    linear_values = values @ linear
    if extrapolator == "exponential":
        fitted, slopes = _exponential(values, stds, linear)
    else:
        weights = _polynomial_slopes(factors, _DEGREES[extrapolator] if extrapolator else 0)
        fitted, slopes = values @ weights, np.tile(weights, (len(values), 1))
    errors = np.linalg.norm(slopes * stds, axis=1)
    failed = ~(np.abs(fitted) <= 1 + _SIGNIFICANT * errors)
    return Fit(
        values=np.where(failed, linear_values.clip(-1, 1), fitted),
        slopes=np.where(failed[:, None], linear, slopes),
        failed=failed,
    )


def _polynomial_slopes(factors: tuple[int, ...], degree: int) -> np.ndarray:
    """The weights that give a fitted polynomial's constant term from the data."""
    return np.linalg.pinv(np.vander(factors, degree + 1, increasing=True).astype(float))[0]


def _exponential(
    values: np.ndarray, stds: np.ndarray, linear: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit a line to the logarithms. A string that changes sign has no such fit, and gets NaN."""
    # The logarithm of a value near zero is all noise, so such strings keep the linear fit.
    clear = (np.abs(values) > _SIGNIFICANT * stds).all(axis=1)
    fitted, slopes = values @ linear, np.tile(linear, (len(values), 1))
    signs = np.sign(values[clear])
    size = np.exp(np.log(np.abs(values[clear])) @ linear)
    fitted[clear] = np.where((signs == signs[:, :1]).all(axis=1), signs[:, 0] * size, np.nan)
    slopes[clear] = linear * fitted[clear, None] / values[clear]
    return fitted, slopes
