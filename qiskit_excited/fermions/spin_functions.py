"""Eigenfunctions of total spin for electrons in singly occupied orbitals."""

from functools import cache
from math import sqrt

import numpy as np

# From a mask of the spin-down electrons to its amplitude.
SpinFunction = dict[int, float]


@cache
def spin_functions(electrons: int, twice_s: int, twice_m: int) -> tuple[SpinFunction, ...]:
    """The genealogical functions: each electron in turn raises or lowers the spin by 1/2."""
    if not 0 <= twice_s <= electrons or abs(twice_m) > twice_s or (electrons - twice_s) % 2:
        return ()
    if electrons == 0:
        return ({0: 1.0},)
    functions = []
    for parent in (twice_s + 1, twice_s - 1):
        for path in range(len(spin_functions(electrons - 1, parent, parent))):
            function: SpinFunction = {}
            for is_down, last in enumerate((1, -1)):
                if abs(twice_m - last) <= parent:
                    weight = _clebsch_gordan(parent, twice_s, twice_m, last)
                    parent_function = spin_functions(electrons - 1, parent, twice_m - last)[path]
                    for mask, c in parent_function.items():
                        function[mask | is_down << (electrons - 1)] = weight * c
            functions.append(function)
    return tuple(functions)


@cache
def spin_exchanges(electrons: int, twice_s: int) -> np.ndarray:
    """For each function, the expectation value of exchanging the spins of electrons i and j."""
    functions = spin_functions(electrons, twice_s, twice_s)
    means = np.zeros((len(functions), electrons, electrons))
    for index, function in enumerate(functions):
        for i, j in zip(*(side.tolist() for side in np.triu_indices(electrons, 1)), strict=True):
            both = 1 << i | 1 << j
            means[index, i, j] = sum(
                c * function.get(mask ^ both if (mask & both).bit_count() == 1 else mask, 0.0)
                for mask, c in function.items()
            )
    return means


def _clebsch_gordan(parent: int, twice_s: int, twice_m: int, last: int) -> float:
    if twice_s > parent:
        return sqrt((twice_s + last * twice_m) / (2 * twice_s))
    return -last * sqrt((twice_s + 2 - last * twice_m) / (2 * twice_s + 4))
