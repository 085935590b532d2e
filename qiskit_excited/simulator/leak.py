"""Test whether an operator leaves a sector, without going through its elements."""

from collections.abc import Callable

import numpy as np

from qiskit_excited.circuits.paulis import PauliSum, distinct_strings
from qiskit_excited.core.bits import signs
from qiskit_excited.simulator.grid import Grid

# Strings are taken a few at a time, so that their table has about this many elements.
_CHUNK = 1_000_000
_PRIME = np.uint64(1_000_003)
_BRA, _KET = 0.37, 0.74


def typical_leak(
    grid: Grid, operator: PauliSum, within: Callable[[np.ndarray], np.ndarray]
) -> float:
    """Roughly the amplitude that leaks from each state of a sector that fills a grid.

    For a ket in the sector and a bra on all basis states, ``<bra|O|ket>`` exceeds its part
    ``within`` the sector by what leaks. Neither has any pattern, so leaks do not cancel. Both are
    products of a row's and a column's value, so the whole is a short sum over the terms.
    """
    rows = _half_elements(grid.rows, grid.row_tile, operator, ~grid.mask)
    columns = _half_elements(grid.columns, grid.column_tile, operator, grid.mask)
    bra, ket = (
        _scrambled(grid.rows, salt)[grid.row_of] * _scrambled(grid.columns, salt)[grid.column_of]
        for salt in (_BRA, _KET)
    )
    whole = operator.coeffs @ (rows * columns).sum(axis=1)
    return float(abs(whole - bra @ within(ket)) / np.sqrt(len(ket)))


def _half_elements(
    states: np.ndarray, tiles: np.ndarray, operator: PauliSum, mask: np.uint64
) -> np.ndarray:
    """``<bra|string|ket>`` on one half, for each term and each tile."""
    x, z, string_of_term = distinct_strings(operator.x & mask, operator.z & mask)
    kets = _scrambled(states, _KET)[:, None] * np.eye(tiles.max() + 1)[tiles]
    chunks = np.array_split(np.arange(len(x)), 1 + len(x) * len(states) // _CHUNK)
    elements = [
        (_scrambled(states ^ x[some, None], _BRA) * signs(states & z[some, None])) @ kets
        for some in chunks
    ]
    return np.asarray(np.concatenate(elements)[string_of_term])


def _scrambled(states: np.ndarray, salt: float) -> np.ndarray:
    """A number between -1 and 1 for each basis state, fixed but without any pattern."""
    return np.asarray(np.sin((states % _PRIME + salt) ** 2))
