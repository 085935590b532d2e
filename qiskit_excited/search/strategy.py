"""Everything that a search does differently on exact values and on sampled ones.

`choose_strategy` decides once. No method asks afterwards which kind of value it has.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, TypeVar

import numpy as np
from qiskit_algorithms.optimizers import OptimizerResult

from qiskit_excited.core.estimates import Estimates
from qiskit_excited.evaluation.choice import Primitives
from qiskit_excited.numerics.angle_fit import fit_angles
from qiskit_excited.numerics.bfgs import InverseHessian, bfgs
from qiskit_excited.search.frequencies import interpolation_along
from qiskit_excited.search.optimizers import ReportedObjective

T = TypeVar("T")
Variances = Callable[[], Estimates | None]

# Only a safeguard: BFGS normally stops long before, when its steps gain nothing.
_MAX_BFGS_ITERATIONS = 3000
# Optimising all angles once more, to full precision, is quick up to this many.
_MAX_REFINED_ANGLES = 100
# Each sweep costs a job for every angle, and later ones mostly follow the noise.
_FIT_SWEEPS = 3
# From a far start they go on, up to this many, while their later half gains this many standard
# errors of the cost.
_MAX_FIT_SWEEPS = 30
_SWEEPS_GAIN = 2
# Gradients count as zero below these shares of the cost's range. Shot noise needs the larger.
_STATIONARY_EXACT = 0.02
_STATIONARY_SAMPLED = 0.1
# The standard deviation of the energy, as a share of the energy scale, that counts as converged
# on shots. A device's noise mixes every state a little, so an exact limit would flag them all.
_SAMPLED_ENERGY_SPREAD = 0.08


@dataclass(frozen=True)
class ExactStrategy:
    """For noiseless values: follow gradients, try several starts, and let variances guide."""

    # The lowest start alone often leads to a higher state, and one that does is dropped early.
    num_starts: ClassVar[int] = 3
    num_probes: ClassVar[int] = 1
    # The norm of the first angles of a long ansatz. Zeros would keep every hidden symmetry.
    initial_spread: ClassVar[float] = 0.7
    # Errors in the found states limit how small the next one's variance can get, so a state that
    # aimed at the tolerance is flagged only this many times above it.
    variance_margin: ClassVar[float] = 100.0
    uses_shallow_ansatz: ClassVar[bool] = False
    measures_after_stop: ClassVar[bool] = True
    estimates_bias: ClassVar[bool] = False
    # A converged state has far less weight than this on other electron counts, spins or irreps.
    max_stray_weight: ClassVar[float] = 0.02

    def select(self, *, exact: T, sampled: T) -> T:
        """Of a method's two ways to do a thing, the one for this strategy."""
        return exact

    def default_tolerance(self, noiseless: float, energy_scale: float) -> float:
        """The variance that counts as converged, given the method's own choice."""
        return noiseless

    def guiding_variances(self, measure: Variances) -> Estimates | None:
        """The variances by which a search judges its progress."""
        return measure()

    def if_noisy(self, estimate: Callable[[], T]) -> T | None:
        """The outcome of an estimate of what shot noise has done to an optimisation."""
        return None

    def energy_bias(self, energy_scale: float) -> float:
        """How far noise may shift the energy of a state that counts as converged."""
        return 0.0

    def extra_lift(self, gap: float) -> float:
        """How much further than needed to lift found states, given the gap up to the next one.

        A beta that barely exceeds the gap leaves a cost so flat that noise hides its minimum.
        """
        return 0.0

    def default_restarts(self, needed: Callable[[], int]) -> int:
        """How often to repeat an optimisation, given a way to judge its outcome."""
        return needed()

    def refines(self, num_angles: int) -> bool:
        """Whether a converged circuit is worth one more optimisation, to full precision."""
        return num_angles <= _MAX_REFINED_ANGLES

    def stationary_gradient(self, energy_scale: float, total_beta: float) -> float:
        """The gradient below which an optimiser has converged, and was not cut short."""
        return _STATIONARY_EXACT * energy_scale

    def minimize(
        self, objective: ReportedObjective, start: np.ndarray, energy_scale: float, min_gain: float
    ) -> OptimizerResult:
        """BFGS, until a step gains less than ``min_gain`` times the energy scale."""
        inverse = InverseHessian()
        inverse.extend(np.full(len(start), energy_scale))
        found = bfgs(
            objective.value_and_gradient,
            start,
            inverse,
            iterations=_MAX_BFGS_ITERATIONS,
            min_gain=min_gain * energy_scale,
        )
        return objective.result(found.point, found.value)


@dataclass(frozen=True)
class SampledStrategy:
    """For values from shots: fit along each angle, and spend no job that can be saved.

    It has the members of `ExactStrategy`, where they are explained.

    Attributes:
        estimates_bias: Whether the estimator is a `RuntimeDevice`'s, which knows its own noise.
    """

    estimates_bias: bool = False

    num_starts: ClassVar[int] = 1
    num_probes: ClassVar[int] = 0
    initial_spread: ClassVar[float] = 0.0
    variance_margin: ClassVar[float] = 1.0
    uses_shallow_ansatz: ClassVar[bool] = True
    measures_after_stop: ClassVar[bool] = False
    # A device's own errors flip some bits of every state, and count as stray weight too.
    max_stray_weight: ClassVar[float] = 0.3

    def select(self, *, exact: T, sampled: T) -> T:
        return sampled

    def default_tolerance(self, noiseless: float, energy_scale: float) -> float:
        return (_SAMPLED_ENERGY_SPREAD * energy_scale) ** 2

    def guiding_variances(self, measure: Variances) -> None:
        return None

    def if_noisy(self, estimate: Callable[[], T]) -> T | None:
        return estimate()

    def energy_bias(self, energy_scale: float) -> float:
        return _SAMPLED_ENERGY_SPREAD * energy_scale

    def extra_lift(self, gap: float) -> float:
        return gap

    def default_restarts(self, needed: Callable[[], int]) -> int:
        return 0

    def refines(self, num_angles: int) -> bool:
        return False

    def stationary_gradient(self, energy_scale: float, total_beta: float) -> float:
        return _STATIONARY_SAMPLED * (energy_scale + total_beta)

    def minimize(
        self, objective: ReportedObjective, start: np.ndarray, energy_scale: float, min_gain: float
    ) -> OptimizerResult:
        """Sweeps of fits along each angle; one sweep finds the minimum of a lone angle."""
        interpolation = partial(interpolation_along, objective.terms)
        point, values = start, []
        for sweep in range(1, _MAX_FIT_SWEEPS + 1):
            point, value, _ = fit_angles(objective.values, point, range(len(point)), interpolation)
            values.append(value)
            is_falling = values[sweep // 2 - 1] - value > _SWEEPS_GAIN * objective.latest_std
            is_enough = sweep >= _FIT_SWEEPS and not is_falling
            if is_enough or len(point) == 1:
                break
        return objective.result(point, value)


Strategy = ExactStrategy | SampledStrategy


def choose_strategy(primitives: Primitives) -> Strategy:
    """The strategy for the values that these primitives give."""
    if not primitives.is_sampled:
        return ExactStrategy()
    return SampledStrategy(estimates_bias=hasattr(primitives.estimator, "meter"))
