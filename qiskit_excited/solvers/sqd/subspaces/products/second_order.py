"""Epstein-Nesbet perturbation theory for the determinants outside a product of strings."""

from __future__ import annotations

import numpy as np

from qiskit_excited.core.resources import in_parallel
from qiskit_excited.solvers.sqd.subspaces.kernels.second_order import add_outer_rows
from qiskit_excited.solvers.sqd.subspaces.products.strings import StringSet
from qiskit_excited.solvers.sqd.subspaces.products.terms import Terms
from qiskit_excited.solvers.sqd.subspaces.products.vector import ProductVector
from qiskit_excited.solvers.sqd.subspaces.protocol import Missing, Scores, summed

# Products of an amplitude and an integral are left out below this times the square root of the
# missing energy, in atomic units. That changes the estimate by about a per cent.
_SCREENING = 2e-5
# A threshold that proves this many times too large is tightened, but never below the second.
_TOO_COARSE, _FINEST = 3, 1e-9
# The rows are dealt out in this many parts whatever the number of threads.
_PARTS = 8


def missing_from(vector: ProductVector, energy: float, terms: Terms, expected: float) -> Missing:
    """``sum_D |<D|H|psi>|^2 / (H_DD - E)`` over the outer determinants, and each string's share.

    A determinant with one outer string counts wholly for that string, and one with two half for
    each.
    """
    while True:
        threshold = max(_SCREENING * expected**0.5, _FINEST)
        found = _screened(vector, energy, terms, threshold)
        if threshold == _FINEST or expected < _TOO_COARSE**2 * found.energy:
            return found
        expected = found.energy


def _screened(vector: ProductVector, energy: float, terms: Terms, threshold: float) -> Missing:
    up, down, array = vector.product.up, vector.product.down, vector.array()
    rows, columns, gains, norms = _outer_rows(
        up, down, array, terms, energy, threshold, outer_columns=True
    )
    if up is down:
        # The outer columns of the inner rows mirror the inner columns of the outer rows.
        return Missing(float(gains @ [2, 1]), float(norms @ [2, 1]), (rows,))
    exchanged = terms.with_spins_exchanged()
    more, _, more_gains, more_norms = _outer_rows(down, up, array.T, exchanged, energy, threshold)
    scores = rows, summed([columns, more])
    return Missing(float((gains + more_gains).sum()), float((norms + more_norms).sum()), scores)


def _outer_rows(
    rows: StringSet,
    columns: StringSet,
    array: np.ndarray,
    terms: Terms,
    energy: float,
    threshold: float,
    *,
    outer_columns: bool = False,
) -> tuple[Scores, Scores, np.ndarray, np.ndarray]:
    """The scores of the outer rows and columns; the energy and norm in inner and outer columns."""
    amplitudes, largest = _sorted_rows(array, terms, threshold)
    row_strings, moves = _moves_out(rows, terms, threshold / np.maximum(largest, 1e-100))
    column_strings, links = _column_links(columns, outer_columns)
    is_outer = (np.arange(len(column_strings)) >= len(columns)).astype(np.uint8)
    row_gains, column_gains = np.zeros((len(row_strings), 2)), np.zeros((_PARTS, len(is_outer)))
    norms = np.zeros((_PARTS, 2))
    arguments = (
        (row_strings, terms.up.energies(row_strings) + terms.constant - energy, terms.coulomb),
        moves, amplitudes, (column_strings, terms.down.energies(column_strings), is_outer),
        links, terms.mixed, threshold,
    )  # fmt: skip

    def add_parts(first: int, stop: int) -> None:
        for part in range(first, stop):
            chosen = np.arange(part, len(row_strings), _PARTS)
            norms[part] = add_outer_rows(*arguments, chosen, row_gains, column_gains[part])

    if len(row_strings):
        in_parallel(add_parts, _PARTS)
    outer = slice(len(columns), None)
    return (
        Scores(row_strings, row_gains @ [1, 0.5]),
        Scores(column_strings[outer], column_gains.sum(axis=0)[outer] / 2),
        row_gains.sum(axis=0),
        norms.sum(axis=0),
    )


def _sorted_rows(
    array: np.ndarray, terms: Terms, threshold: float
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The amplitudes that can matter, row by row and largest first, and each row's largest."""
    coefficients = terms.mixed, terms.up.two_body, terms.up.one_body
    least = threshold / max(threshold, *(np.abs(each).max(initial=0) for each in coefficients))
    rows, columns = np.nonzero((array >= least) | (array <= -least))
    values = array[rows, columns]
    order = np.argsort(2 * rows - np.abs(values))
    bounds = np.searchsorted(rows, np.arange(len(array) + 1))
    largest = np.zeros(len(array))
    np.maximum.at(largest, rows, np.abs(values))
    return (bounds, columns[order].astype(np.uint32), values[order]), largest


def _moves_out(
    rows: StringSet, terms: Terms, thresholds: np.ndarray
) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """The outer strings that the Hamiltonian reaches, and the moves that lead to each."""
    size, parts = rows.num_orbitals, []
    for electrons, coefficients in enumerate(terms.up, start=1):
        moves = rows.moves(electrons, coefficients, thresholds, outside=True)
        factors = moves.signs * coefficients[moves.filled, moves.emptied]
        stays = np.full_like(moves.filled, -1)
        parts.append((moves.targets, moves.sources, stays, factors, np.abs(factors)))
    strongest = np.abs(terms.mixed).max(axis=1)
    moves = rows.moves(1, strongest.reshape(size, size), thresholds, outside=True)
    pairs = moves.filled * size + moves.emptied
    parts.append((moves.targets, moves.sources, pairs, moves.signs, strongest[pairs]))
    targets, *entries = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(targets, kind="stable")
    strings, firsts = np.unique(targets[order], return_index=True)
    return strings, (np.append(firsts, len(order)), *(each[order] for each in entries))


def _column_links(columns: StringSet, outer: bool) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """The columns, the outer ones last, and the single replacements of each inner one."""
    moves, symmetries = columns.moves(1, inside=True, outside=outer), columns.pair_symmetries
    targets = columns.positions(moves.targets)
    further, indices = np.unique(moves.targets[targets < 0], return_inverse=True)
    targets[targets < 0] = len(columns) + indices
    num_symmetries = symmetries.max() + 1
    pairs = moves.filled * columns.num_orbitals + moves.emptied
    keys = moves.sources.astype(int) * num_symmetries + symmetries[pairs]
    order = np.argsort(keys, kind="stable")
    groups = np.arange(len(columns))[:, None] * num_symmetries + np.arange(num_symmetries + 1)
    return np.concatenate([columns.strings, further]), (
        symmetries,
        np.searchsorted(keys[order], groups),
        targets[order].astype(np.uint32),
        pairs[order].astype(np.uint16),
        moves.signs[order].astype(float),
    )
