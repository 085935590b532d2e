"""Estimate the systematic error that noise leaves in mitigated values.

The calibration gives the pattern of the noise, and the unmitigated shots two numbers: how strong
the gates' errors and the readout's are beside it. The noise is then played through the mitigation,
in several scenarios whose single errors are drawn around those strengths.
"""

from collections import defaultdict
from functools import partial

import numpy as np

from qiskit_excited.core.estimates import NUM_SCENARIOS
from qiskit_excited.core.meter import Strings
from qiskit_excited.runtime.fake.forecast import Forecast, Strengths
from qiskit_excited.runtime.mitigation.extrapolation import extrapolate

# The standard deviation of the logarithm of each single error, from one scenario to the next.
_ERROR_SPREAD = 0.35
# How far, in units of the calibrated errors, the strengths may be off before anything is measured.
_PRIOR_SPREAD = 1.5
# A forecast misses each string by about this share of what noise does to it. That keeps a few
# precise values from settling the strengths alone.
_MODEL_ERROR = 0.3
# A value that noise has shrunk further than this says nothing of what it was.
_MIN_SURVIVING = 0.05


class NoiseScale:
    """The strengths of the gates' errors and the readout's, as multiples of the calibrated ones."""

    def __init__(self) -> None:
        self._precision = np.eye(2) / _PRIOR_SPREAD**2
        self._evidence = np.zeros(2)
        # Without a calibration the errors are mere guesses, which the first values bring to scale.
        self._unit: float | None = None

    def compare(
        self, forecast: Forecast, strings: Strings, raw: np.ndarray, stds: np.ndarray
    ) -> None:
        """Add unmitigated values to a least-squares fit of the two strengths."""
        if not forecast.can_simulate:
            return
        if self._unit is None:
            self._unit = 1.0
            noiseless, _, read = self._expected(forecast, strings)
            if not forecast.is_calibrated and (expected := np.linalg.norm(read - noiseless)):
                self._unit = float(np.linalg.norm([raw - noiseless, stds]) / expected)
        noiseless, noisy, read = self._expected(forecast, strings)
        effects = np.array([noisy - noiseless, read - noisy])
        weighted = effects / (stds**2 + (_MODEL_ERROR * (read - noiseless)) ** 2)
        self._precision += weighted @ effects.T
        self._evidence += weighted @ (raw - read)

    def strengths(self) -> np.ndarray:
        """The fit. Once it rests on anything, one standard error is added to it."""
        covariance = np.linalg.inv(self._precision)
        margin = np.sqrt(covariance.diagonal()) * (1 - covariance.diagonal() / _PRIOR_SPREAD**2)
        return (self._unit or 1) * (np.maximum(1 + covariance @ self._evidence, 0) + margin)

    def _expected(self, forecast: Forecast, strings: Strings) -> tuple[np.ndarray, ...]:
        """The values without noise, with that of the gates, and as they are read."""
        unit = np.array([0, self._unit])
        noiseless, noisy = forecast.values(strings, lambda _: unit, np.ones(2))
        return noiseless, noisy, noisy * forecast.readout_fidelities(strings, lambda _: unit)[1]


def string_biases(
    forecast: Forecast,
    strings: Strings,
    values: np.ndarray,
    scale: NoiseScale,
    *,
    factors: tuple[int, ...],
    extrapolator: str | None,
    corrects_readout: bool,
) -> np.ndarray:
    """Mitigated minus noiseless values, of shape (scenarios, strings).

    ``values`` are the measured ones. They stand in for a circuit that is too large to simulate.
    """
    gates, readout = scale.strengths()
    rng = np.random.default_rng(0)
    drawn: dict[object, np.ndarray] = defaultdict(partial(_scenario_strengths, rng))
    # The states are each scenario at each factor, and last one without noise.
    state_factors = np.append(np.tile(factors, NUM_SCENARIOS), 1).astype(float)
    strengths: Strengths = lambda name: np.append(  # noqa: E731
        gates * np.repeat(drawn[name], len(factors)), 0
    )

    def mitigated(noisy: np.ndarray) -> np.ndarray:
        by_factor = noisy.reshape(NUM_SCENARIOS, len(factors), -1).swapaxes(1, 2)
        flat = by_factor.reshape(-1, len(factors))
        # With errors this large nothing is clipped, and only values near zero take a linear fit.
        fit = extrapolate(factors, flat, np.full(flat.shape, _MIN_SURVIVING / 5), extrapolator)
        extrapolated = fit.values.reshape(NUM_SCENARIOS, -1)
        if corrects_readout:
            return extrapolated
        return extrapolated * forecast.readout_fidelities(strings, lambda n: readout * drawn[n])

    if forecast.can_simulate:
        simulated = forecast.values(strings, strengths, state_factors)
        return mitigated(simulated[:-1]) - simulated[-1]
    surviving = mitigated(forecast.surviving_share(strengths, state_factors)[:-1])
    noiseless = np.clip(values / np.maximum(surviving.mean(axis=0), _MIN_SURVIVING), -1, 1)
    # Strings do not all shrink alike, so their errors must not cancel where they would if so.
    spread = 1 + _ERROR_SPREAD * rng.standard_normal((NUM_SCENARIOS, len(values)))
    return (surviving - 1) * spread * noiseless


def _scenario_strengths(rng: np.random.Generator) -> np.ndarray:
    """One error in each scenario, with a mean of 1."""
    strengths = np.exp(_ERROR_SPREAD * rng.standard_normal(NUM_SCENARIOS))
    return strengths / strengths.mean()
