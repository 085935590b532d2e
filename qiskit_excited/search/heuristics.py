"""Optimistic guesses of the energy at which an attempt will end.

A guess that is too low only costs steps, while one that is too high can skip a state. So the
constants here are generous. They are empirical, and energies are shares of the energy scale.
"""

import numpy as np

# Up to this many basis states a step is cheap, so the search can afford cautious guesses.
SMALL_BLOCK = 2500

# An untried start may fall half as far again as any has so far, and at least by this much.
_UNTRIED_FACTOR = 1.5
_UNTRIED_FALL = 0.25
# Without a variance: how far a cost may fall before its first gain is known, and after.
_FIRST_FALL = 0.3
_LATER_FALL = 0.02
# If each step gains 0.8 of the one before, the remaining steps gain four times the last.
_GAINS_TO_COME = 4
# Standard deviations of the energy that cover a weight of 1/5, or about 1/25, on the lowest root.
_DEVIATIONS = 2
_CAUTIOUS_DEVIATIONS = 5
# Strong correlation means small gaps: the assumed gap shrinks from a third of the energy scale to
# a twelfth as the correlation energy grows from 0.15 to 0.6 of it.
_GAP_DIVISORS = (3, 12)
_GAP_DIVISOR_PER_CORRELATION = 20
# A last margin, which shrinks with the guessed fall so that a converged attempt keeps none.
_MARGIN = 0.01
_MARGIN_PER_FALL = 10


def untried_energy(start_energy: float, correlation_energy: float, energy_scale: float) -> float:
    """How low a start of this energy might lead, going by how far other starts have led."""
    return start_energy - max(_UNTRIED_FACTOR * correlation_energy, _UNTRIED_FALL * energy_scale)


def optimistic_energy(
    cost: float,
    variance: float | None,
    last_gain: float | None,
    correlation_energy: float,
    energy_scale: float,
    *,
    is_cautious: bool,
) -> float:
    """How low an attempt with this cost and variance might end.

    A state with weight w on the lowest root lies within ``sqrt(variance (1 - w) / w)`` of it. Once
    an attempt is under way, second-order perturbation theory, ``variance / gap``, and its last gain
    give a closer guess, which a cautious one does not use.
    """
    if variance is None:
        if last_gain is None:
            return cost - _FIRST_FALL * energy_scale
        return cost - (_LATER_FALL * energy_scale + _GAINS_TO_COME * last_gain)
    fall = (_CAUTIOUS_DEVIATIONS if is_cautious else _DEVIATIONS) * np.sqrt(max(variance, 0))
    if last_gain is not None and not is_cautious:
        divisor = _GAP_DIVISOR_PER_CORRELATION * correlation_energy / energy_scale
        gap = energy_scale / np.clip(divisor, *_GAP_DIVISORS)
        fall = min(fall, variance / gap + _GAINS_TO_COME * last_gain)
    return float(cost - fall - min(_MARGIN * energy_scale, _MARGIN_PER_FALL * fall))
