"""How a cost varies along one parameter, as far as the circuit's gates show it.

An expectation value holds, in the angle of a gate ``exp(-i angle G)``, only the frequencies that
are differences of the eigenvalues of ``G``. Where gates share a parameter their frequencies add,
each scaled by the rate at which its angle follows the parameter.
"""

from collections.abc import Sequence
from fractions import Fraction
from math import lcm
from typing import NamedTuple

import numpy as np

from qiskit_excited.circuits.program import Program
from qiskit_excited.circuits.rotation import Rotation
from qiskit_excited.evaluation.protocol import Cost
from qiskit_excited.numerics.angle_fit import (
    Interpolation,
    fourier_interpolation,
    window_interpolation,
)

# A whole period with this many harmonics takes 201 values, about as many as a row of windows may.
_MAX_HARMONICS = 100
# Rates and their ratios that differ by less than this differ by rounding.
_ROUNDING = 1e-9


class _Frequencies(NamedTuple):
    """The lowest frequency of each gate, the highest of the cost, and whether they are constant."""

    of_gates: np.ndarray
    highest: float
    are_constant: bool


def one_gate_interpolation(point: np.ndarray, index: int) -> Interpolation:
    """The frequencies 1 and 2, which serve any rotation whose parameter is its angle."""
    return fourier_interpolation(1.0, 2)


def interpolation_along(
    terms: Sequence[tuple[Program, Cost]], point: np.ndarray, index: int, *, max_phase: float = 16.0
) -> Interpolation:
    """The interpolation that follows a sum of costs along parameter ``index`` from ``point``.

    Within a window the highest frequency may advance ``max_phase`` radians, which takes 27 values.
    """
    half_width = np.pi
    found = _frequencies(terms, point, index, half_width)
    if not len(found.of_gates):
        return one_gate_interpolation(point, index)
    if found.are_constant:
        if _are_whole(found.of_gates) and found.highest < 2 + _ROUNDING:
            return one_gate_interpolation(point, index)
        fundamental = _common_divisor(found.of_gates)
        if fundamental and (harmonics := round(found.highest / fundamental)) <= _MAX_HARMONICS:
            return fourier_interpolation(fundamental, harmonics)
        return window_interpolation(max_phase / found.highest, found.highest)
    for _ in range(20):  # near a pole of a gate's formula no window is narrow enough
        if found.highest * half_width <= max_phase:
            break
        half_width /= 2
        found = _frequencies(terms, point, index, half_width)
    # A formula that bends adds frequencies to those of its steepest slope, so allow for the most.
    return window_interpolation(half_width, max_phase / half_width)


def _frequencies(
    terms: Sequence[tuple[Program, Cost]], point: np.ndarray, index: int, half_width: float
) -> _Frequencies:
    # Uneven, so that no periodic formula for an angle can look linear at all of them.
    shifts = half_width * np.polynomial.chebyshev.chebpts2(17)
    points = np.tile(point, (len(shifts), 1))
    points[:, index] += shifts
    of_gates, highest, are_constant = [], 0.0, True
    for program, cost in terms:
        angles = np.array([program.angles(shifted) for shifted in points])
        rates = np.diff(angles, axis=0) / np.diff(shifts)[:, None]
        total = 0.0
        for gate in np.flatnonzero(rates.any(axis=0)):
            step, rate = program.steps[gate], np.abs(rates[:, gate]).max()
            if isinstance(step, Rotation) and step.qubits:
                spacing, spread = _eigenvalue_differences(step)
                of_gates.append(spacing * rate)
                total += spread * rate
                are_constant &= bool(np.ptp(rates[:, gate]) < _ROUNDING * rate)
        highest = max(highest, cost.degree * total)
    return _Frequencies(np.array(of_gates), highest, are_constant)


def _eigenvalue_differences(rotation: Rotation) -> tuple[int, int]:
    """The smallest and the largest difference of the generator's eigenvalues."""
    if not rotation.conditions:
        return 2, 2  # a Pauli string: -1 and 1
    return (1, 2) if rotation.x or rotation.z else (1, 1)  # -1, 0 and 1; or a projector


def _common_divisor(frequencies: np.ndarray) -> float | None:
    """The largest frequency of which all are small multiples; None if there is none."""
    ratios = frequencies / frequencies.min()
    divisor = lcm(*(Fraction(r).limit_denominator(_MAX_HARMONICS).denominator for r in ratios))
    return float(frequencies.min() / divisor) if _are_whole(ratios * divisor) else None


def _are_whole(numbers: np.ndarray) -> bool:
    return bool(np.allclose(numbers, numbers.round(), rtol=_ROUNDING, atol=0))
