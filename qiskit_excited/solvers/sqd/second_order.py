"""Epstein-Nesbet perturbation theory for the determinants outside a product of strings."""

import numpy as np

from qiskit_excited.core.resources import in_parallel
from qiskit_excited.numerics.compiled import kernel
from qiskit_excited.solvers.sqd.products import ProductVector
from qiskit_excited.solvers.sqd.strings import StringSet, Terms, sum_over_bits
from qiskit_excited.solvers.sqd.subspace import Scores, SecondOrder, summed

# The rows are dealt out in this many parts whatever the number of threads.
_PARTS = 8


def second_order(
    vector: ProductVector, energy: float, terms: Terms, expected: float, finest: float = 1e-9
) -> SecondOrder:
    """``sum_D |<D|H|psi>|^2 / (H_DD - E)`` over the outer determinants, and each string's share.

    A determinant with one outer string counts wholly for that string, and one with two half for
    each. Small products of an amplitude and an integral are left out, which changes the sum by
    about a per cent. A threshold that proves three times too large is lowered, down to ``finest``.
    """
    while True:
        threshold = max(2e-5 * expected**0.5, finest)
        found = _screened(vector, energy, terms, threshold)
        if threshold == finest or expected < 3**2 * found.energy:
            return found
        expected = found.energy


def _screened(vector: ProductVector, energy: float, terms: Terms, threshold: float) -> SecondOrder:
    up, down, array = vector.product.up, vector.product.down, vector.array()
    rows, columns, gains, norms = _outer_rows(up, down, array, terms, energy, threshold, True)
    if up is down:
        # The outer columns of the inner rows mirror the inner columns of the outer rows.
        return SecondOrder(float(gains @ [2, 1]), float(norms @ [2, 1]), (rows,))
    exchanged = terms.with_spins_exchanged()
    more, _, more_gains, more_norms = _outer_rows(down, up, array.T, exchanged, energy, threshold)
    scores = rows, summed([columns, more])
    return SecondOrder(float((gains + more_gains).sum()), float((norms + more_norms).sum()), scores)


def _outer_rows(
    rows: StringSet,
    columns: StringSet,
    array: np.ndarray,
    terms: Terms,
    energy: float,
    threshold: float,
    outer_columns: bool = False,
) -> tuple[Scores, Scores, np.ndarray, np.ndarray]:
    """The scores of the outer rows and columns; the energy and norm in inner and outer columns."""
    amplitudes, largest = _sorted_rows(array, terms, threshold)
    row_strings, moves = _moves_out(rows, terms, threshold / np.maximum(largest, 1e-100))
    column_strings, links = _column_links(columns, outer_columns)
    is_outer = (np.arange(len(column_strings)) >= len(columns)).astype(np.uint8)
    row_gains, column_gains = np.zeros((len(row_strings), 2)), np.zeros((_PARTS, len(is_outer)))
    norms = np.zeros((_PARTS, 2))
    by_row = row_strings, terms.up.energies(row_strings) + terms.constant - energy, terms.coulomb
    by_column = column_strings, terms.down.energies(column_strings), is_outer
    arguments = by_row, moves, amplitudes, by_column, links, terms.mixed, threshold

    def add_parts(first: int, stop: int) -> None:
        for part in range(first, stop):
            chosen = np.arange(part, len(row_strings), _PARTS)
            norms[part] = _add_outer_rows(*arguments, chosen, row_gains, column_gains[part])

    if len(row_strings):
        in_parallel(add_parts, _PARTS)
    outer = Scores(column_strings[len(columns) :], column_gains.sum(axis=0)[len(columns) :] / 2)
    return (
        Scores(row_strings, row_gains @ [1, 0.5]),
        outer,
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
    links = (
        targets[order].astype(np.uint32),
        pairs[order].astype(np.uint16),
        moves.signs[order] * 1.0,
    )
    bounds = np.searchsorted(keys[order], groups)
    return np.concatenate([columns.strings, further]), (symmetries, bounds, *links)


@kernel
def lowering(squared_coupling: np.ndarray, gap: np.ndarray) -> np.ndarray:
    """How far two coupled levels repel: ``coupling^2 / gap``, but finite where they meet."""
    return 2 * squared_coupling / (np.abs(gap) + np.sqrt(gap * gap + 4 * squared_coupling))


@kernel
def _add_outer_rows(
    rows: tuple[np.ndarray, ...],
    moves: tuple[np.ndarray, ...],
    amplitudes: tuple[np.ndarray, ...],
    columns: tuple[np.ndarray, ...],
    links: tuple[np.ndarray, ...],
    tensor: np.ndarray,
    threshold: float,
    chosen: np.ndarray,
    row_gains: np.ndarray,
    column_gains: np.ndarray,
) -> np.ndarray:
    """Add up the energies that the chosen outer rows would gain, and return their squared norms.

    Each result comes in two parts: that of the subspace's own columns, and that of outer ones.

    Args:
        rows: Their strings, their energies less the root's, and the Coulomb matrix between spins.
        moves: What leads to each row: the bounds of its entries, and for each entry the source
            row, the pair of orbitals (-1 if the other spin stays), the factor, and a bound on the
            whole coefficient.
        amplitudes: The root's rows, each sorted by size: their bounds, columns and values.
        columns: Their strings and energies, and for each whether it is an outer one.
        links: The replacements of each column, by the symmetry of their pair: that symmetry's
            number for each pair, their bounds, and their targets, pairs and signs.
        tensor: ``(pq|rs)``, with ``pq`` on the rows' spin.
        threshold: Products of an amplitude and a coefficient below this are left out.
        chosen: The indices of the rows to do.
        row_gains: Of shape (rows, 2).
        column_gains: One for each column.
    """
    row_strings, row_energies, coulomb = rows
    move_bounds, sources, move_pairs, factors, largest = moves
    bounds, indices, values = amplitudes
    column_strings, column_energies, is_outer = columns
    symmetries, link_bounds, targets, pairs, signs = links
    image, field, norms = np.zeros(len(is_outer)), np.zeros(len(coulomb)), np.zeros(2)
    # A column is listed once, so one spare place lets the loops write without a branch.
    touched, is_new = np.empty(len(image) + 1, np.uint32), np.ones(len(image), np.uint8)
    for row in chosen:
        count = 0
        for move in range(move_bounds[row], move_bounds[row + 1]):
            source, pair, least = sources[move], move_pairs[move], threshold / largest[move]
            for entry in range(bounds[source], bounds[source + 1]):
                if abs(values[entry]) < least:
                    break
                column, value = indices[entry], factors[move] * values[entry]
                if pair < 0:
                    image[column] += value
                    touched[count] = column
                    count += is_new[column]
                    is_new[column] = 0
                    continue
                coefficients, group = tensor[pair], symmetries[pair]
                for link in range(link_bounds[column, group], link_bounds[column, group + 1]):
                    at = np.uint64(link)
                    target = targets[at]
                    image[target] += value * signs[at] * coefficients[pairs[at]]
                    touched[count] = target
                    count += is_new[target]
                    is_new[target] = 0
        for q in range(len(field)):
            field[q] = sum_over_bits(row_strings[row], coulomb[:, q])
        for column in touched[:count]:
            squared, part = image[column] ** 2, is_outer[column]
            image[column], is_new[column] = 0, 1
            if squared > threshold**2:
                energy = column_energies[column] + sum_over_bits(column_strings[column], field)
                gain = lowering(squared, row_energies[row] + energy)
                row_gains[row, part] += gain
                column_gains[column] += gain
                norms[part] += squared
    return norms
