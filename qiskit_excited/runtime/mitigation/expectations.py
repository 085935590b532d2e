"""Combine the tallies of one state into mitigated expectation values and their errors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from qiskit_excited.runtime.jobs.batching import Measurement
from qiskit_excited.runtime.jobs.tallies import Tally
from qiskit_excited.runtime.mitigation.extrapolation import Fit, extrapolate
from qiskit_excited.runtime.mitigation.observables import Plan
from qiskit_excited.runtime.mitigation.readout import trex_fidelities

_MANY_RANDOMIZATIONS = 16


@dataclass(frozen=True)
class Estimates:
    """The fields of an estimator's result, for each observable of a plan."""

    evs: np.ndarray
    stds: np.ndarray
    evs_unmitigated: np.ndarray
    fit_failed: np.ndarray


@dataclass(frozen=True)
class _Reading:
    """What one basis says of its strings.

    Attributes:
        measurement: The shots.
        strings: The indices of the strings in the plan.
        raw: Their means, of shape (strings, noise factors).
        fidelities: The factor by which twirled readout shrinks each.
        shares: The weight of this basis among all that hold the string.
    """

    measurement: Measurement
    strings: np.ndarray
    raw: np.ndarray
    fidelities: np.ndarray
    shares: np.ndarray

    @property
    def gains(self) -> np.ndarray:
        """What a raw mean is multiplied by on its way into the string's value."""
        return (self.shares / self.fidelities)[:, None]


def estimate(
    plan: Plan, measurements: Sequence[Measurement], extrapolator: str | None
) -> Estimates:
    """Estimate each observable of a plan from the measurements of its bases.

    A string's mean is divided by the mean of the same Z string in the readout calibration (TREX),
    averaged over the bases that hold it, and extrapolated over the noise factors.
    """
    count = len(plan.masks)
    if count == 0:
        zeros = np.zeros_like(plan.constants)
        return Estimates(plan.constants, zeros, plan.constants, zeros.astype(bool))
    factors = measurements[0].noise_factors
    shares = 1 / np.bincount(np.concatenate(plan.members))
    readings = [
        _read(measurement, strings, plan.masks[strings], shares[strings])
        for measurement, strings in zip(measurements, plan.members, strict=True)
    ]
    unmitigated = np.zeros(count)
    values, variances = np.zeros((2, count, len(factors)))
    for reading in readings:
        shots = reading.measurement.tallies[0].shots
        unmitigated[reading.strings] += reading.shares * reading.raw[:, 0]
        values[reading.strings] += reading.gains * reading.raw
        # The second term stands for the calibration, and is enough to judge a fit by.
        spread = (1 - reading.raw**2) + (1 - reading.fidelities**2)[:, None] + 1 / shots
        variances[reading.strings] += reading.gains**2 * spread / shots
    fit = extrapolate(factors, values, np.sqrt(variances), extrapolator)
    return Estimates(
        evs=plan.constants + plan.coefficients @ fit.values,
        stds=_propagate_errors(plan, readings, fit),
        evs_unmitigated=plan.constants + plan.coefficients @ unmitigated,
        fit_failed=abs(plan.coefficients) @ fit.failed.astype(float) > 0,
    )


def _read(
    measurement: Measurement, strings: np.ndarray, masks: np.ndarray, shares: np.ndarray
) -> _Reading:
    raw = np.array([tally.z_expectations(masks) for tally in measurement.tallies]).T
    calibration = measurement.calibration
    fidelities = np.ones(len(masks)) if calibration is None else trex_fidelities(calibration, masks)
    return _Reading(measurement, strings, raw, fidelities, shares)


def _propagate_errors(plan: Plan, readings: list[_Reading], fit: Fit) -> np.ndarray:
    """To first order, an estimate is a sum of means over independent tallies."""
    variance = _Variance(plan)
    calibration_slopes: dict[Tally, np.ndarray] = {}
    for reading in readings:
        slopes = reading.gains * fit.slopes[reading.strings]
        for tally, tally_slopes in zip(reading.measurement.tallies, slopes.T, strict=True):
            variance.add(tally, reading.strings, tally_slopes)
        # One calibration serves all bases and noise factors of its job, so its slopes add up.
        if (calibration := reading.measurement.calibration) is not None:
            total = calibration_slopes.setdefault(calibration, np.zeros(len(plan.masks)))
            total[reading.strings] -= (slopes * reading.raw).sum(axis=1) / reading.fidelities
    for calibration, total in calibration_slopes.items():
        variance.add(calibration, np.flatnonzero(total), total[total != 0])
    return variance.stds()


class _Variance:
    """The variance of each observable, as the shots tell it and as the randomisations do."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._from_shots, self._from_twirls = np.zeros((2, len(plan.constants)))
        self._randomizations = 1

    def add(self, tally: Tally, strings: np.ndarray, slopes: np.ndarray) -> None:
        """Add the variance of the mean over a tally of ``sum(coefficient * slope * string)``."""
        block = self._plan.coefficients[:, strings]
        rows = np.unique(block.indices)
        weights = block[rows].toarray() * slopes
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

        Coherent errors, lopsided readout and drift make them do so. The scatter of a handful of
        randomisations is itself noisy, and counts only where chance would hardly explain it.
        """
        degrees = max(1, self._randomizations - 1)
        is_many = self._randomizations >= _MANY_RANDOMIZATIONS
        margin = 1 if is_many else chdtri(degrees, 0.01) / degrees
        excess = self._from_twirls > margin * self._from_shots
        return np.sqrt(np.where(excess, self._from_twirls, self._from_shots))
