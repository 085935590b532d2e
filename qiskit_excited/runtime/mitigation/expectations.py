"""Combine the tallies of one state into mitigated expectation values and their errors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from qiskit_excited.runtime.jobs.batching import Measurement
from qiskit_excited.runtime.jobs.tallies import Tally
from qiskit_excited.runtime.mitigation.extrapolation import Fit, extrapolate
from qiskit_excited.runtime.mitigation.observables import MeasurementPlan
from qiskit_excited.runtime.mitigation.readout import trex_fidelities

# From this many twirling randomisations on, their scatter gives a standard error to about 20%.
_MANY_RANDOMIZATIONS = 16
# With fewer, the scatter is used only if shot noise alone would reach it in under 1% of runs.
_SCATTER_SIGNIFICANCE = 0.01


@dataclass(frozen=True)
class Estimates:
    """The fields of an estimator's result, for each observable of a plan."""

    evs: np.ndarray
    stds: np.ndarray
    evs_unmitigated: np.ndarray
    fit_failed: np.ndarray


@dataclass(frozen=True)
class _BasisMeans:
    """The means of the Pauli strings that are measured in one basis.

    Attributes:
        measurement: The counts in that basis.
        strings: The indices of the strings in the plan.
        raw: Their means, of shape (strings, noise factors).
        fidelities: The factor by which twirled readout shrinks each.
        shares: One over the number of bases that measure each string.
    """

    measurement: Measurement
    strings: np.ndarray
    raw: np.ndarray
    fidelities: np.ndarray
    shares: np.ndarray

    @property
    def gains(self) -> np.ndarray:
        """The weight of each raw mean in its string's readout-mitigated value."""
        return (self.shares / self.fidelities)[:, None]


def estimate(
    plan: MeasurementPlan, measurements: Sequence[Measurement], extrapolator: str | None
) -> Estimates:
    """Estimate each observable of a plan from the measurements of its bases.

    A string's mean is divided by the mean of the same Z string in the readout calibration (TREX),
    averaged over the bases that measure it, and extrapolated over the noise factors.
    """
    count = len(plan.masks)
    if count == 0:
        zeros = np.zeros_like(plan.constants)
        return Estimates(plan.constants, zeros, plan.constants, zeros.astype(bool))
    factors = measurements[0].noise_factors
    shares = 1 / np.bincount(np.concatenate(plan.members))
    bases = [
        _basis_means(measurement, strings, plan.masks[strings], shares[strings])
        for measurement, strings in zip(measurements, plan.members, strict=True)
    ]
    unmitigated = np.zeros(count)
    values, variances = np.zeros((2, count, len(factors)))
    for basis in bases:
        shots = basis.measurement.tallies[0].shots
        unmitigated[basis.strings] += basis.shares * basis.raw[:, 0]
        values[basis.strings] += basis.gains * basis.raw
        # The second term approximates the calibration's noise. This only serves to judge the fit.
        shot_variance = (1 - basis.raw**2) + (1 - basis.fidelities**2)[:, None] + 1 / shots
        variances[basis.strings] += basis.gains**2 * shot_variance / shots
    fit = extrapolate(factors, values, np.sqrt(variances), extrapolator)
    return Estimates(
        evs=plan.constants + plan.coefficients @ fit.values,
        stds=_propagate_errors(plan, bases, fit),
        evs_unmitigated=plan.constants + plan.coefficients @ unmitigated,
        fit_failed=abs(plan.coefficients) @ fit.failed.astype(float) > 0,
    )


def _basis_means(
    measurement: Measurement, strings: np.ndarray, masks: np.ndarray, shares: np.ndarray
) -> _BasisMeans:
    raw = np.array([tally.z_expectations(masks) for tally in measurement.tallies]).T
    calibration = measurement.calibration
    fidelities = np.ones(len(masks)) if calibration is None else trex_fidelities(calibration, masks)
    return _BasisMeans(measurement, strings, raw, fidelities, shares)


def _propagate_errors(plan: MeasurementPlan, bases: list[_BasisMeans], fit: Fit) -> np.ndarray:
    """The standard errors. To first order an estimate is a sum of means of independent tallies."""
    variance = _Variance(plan)
    calibration_gradients: dict[Tally, np.ndarray] = {}
    for basis in bases:
        gradients = basis.gains * fit.gradients[basis.strings]
        for tally, tally_gradients in zip(basis.measurement.tallies, gradients.T, strict=True):
            variance.add(tally, basis.strings, tally_gradients)
        # One calibration serves all bases and noise factors of its job, so its terms add up.
        if (calibration := basis.measurement.calibration) is not None:
            total = calibration_gradients.setdefault(calibration, np.zeros(len(plan.masks)))
            total[basis.strings] -= (gradients * basis.raw).sum(axis=1) / basis.fidelities
    for calibration, total in calibration_gradients.items():
        variance.add(calibration, np.flatnonzero(total), total[total != 0])
    return variance.stds()


class _Variance:
    """The variance of each observable, estimated from the shots and from the randomisations."""

    def __init__(self, plan: MeasurementPlan) -> None:
        self._plan = plan
        self._from_shots, self._from_twirls = np.zeros((2, len(plan.constants)))
        self._randomizations = 1

    def add(self, tally: Tally, strings: np.ndarray, gradients: np.ndarray) -> None:
        """Add the variance of the mean over a tally of ``sum(coefficient * gradient * string)``."""
        block = self._plan.coefficients[:, strings]
        rows = np.unique(block.indices)
        weights = block[rows].toarray() * gradients
        # Summing within each shot keeps the covariance of strings that share it.
        samples = weights @ tally.signs(self._plan.masks[strings])
        deviations = samples - (samples @ tally.frequencies)[:, None]
        # Shots that all agree still leave room for a rarer outcome, so the error is never zero.
        unseen = (weights**2).sum(axis=1) / tally.shots
        self._from_shots[rows] += (deviations**2 @ tally.frequencies + unseen) / tally.shots
        self._randomizations = count = len(tally.counts)
        if count > 1:
            means = deviations @ (tally.counts / tally.counts.sum(axis=1, keepdims=True)).T
            self._from_twirls[rows] += means.var(axis=1, ddof=1) / count

    def stds(self) -> np.ndarray:
        """Shot noise, unless the randomisations scatter by more.

        Coherent errors, asymmetric readout and drift cause that. The scatter of a few
        randomisations is itself noisy, so it is used only where a chi-squared test finds it
        significant.
        """
        degrees_of_freedom = max(1, self._randomizations - 1)
        is_many = self._randomizations >= _MANY_RANDOMIZATIONS
        margin = (
            1 if is_many else chdtri(degrees_of_freedom, _SCATTER_SIGNIFICANCE) / degrees_of_freedom
        )
        excess = self._from_twirls > margin * self._from_shots
        return np.sqrt(np.where(excess, self._from_twirls, self._from_shots))
