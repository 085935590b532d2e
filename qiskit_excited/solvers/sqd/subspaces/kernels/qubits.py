"""A qubit operator on a list of basis states."""

import numpy as np

from qiskit_excited.numerics.compiled import kernel, odd


@kernel
def flip_coefficients(states: np.ndarray, z: np.ndarray, coeffs: np.ndarray) -> np.ndarray:
    """``sum_t coeffs[t] (-1)^(z[t] . state)``: what the terms that flip the same bits add up to."""
    totals = np.zeros(len(states), coeffs.dtype)
    for term in range(len(z)):
        for index in range(len(states)):
            totals[index] += coeffs[term] * (1 - 2 * odd(states[index] & z[term]))
    return totals
