"""The terms that move one electron of each spin, on an array of up strings by down strings.

A *link* is a single replacement ``p^+ q`` between two strings of the subspace, stored as a column
of (pair ``p * n + q``, target, source, sign). The rows that one pair links are copied side by side,
so that each link of the other spin is one vector operation.
"""

import numpy as np

from qiskit_excited.numerics.compiled import count_bits, kernel, odd

# Rows that are worked on side by side: enough for the vector units, and few enough for the cache.
_TILE = 32
# Columns that are copied in one go, since memory is fast only when it is read in order.
_RUN = 64


@kernel
def _tile_end(links: np.ndarray, first: int) -> int:
    stop = first + 1
    while stop < min(first + _TILE, links.shape[1]) and links[0, stop] == links[0, first]:
        stop += 1
    return stop


@kernel
def add_mixed(
    tensor: np.ndarray,
    up: np.ndarray,
    down: np.ndarray,
    partners: np.ndarray,
    ket: np.ndarray,
    image: np.ndarray,
) -> None:
    """``image += sum tensor[pq, rs] (p^+ q)_up (r^+ s)_down ket``.

    ``up`` is sorted by pair. ``partners[pair]`` bounds the links of ``down`` that have its
    symmetry, which are sorted by target.
    """
    width = ket.shape[1]
    tile, totals = np.zeros((width, _TILE)), np.zeros((_RUN, _TILE))
    coefficients, sources = np.empty(down.shape[1]), np.empty(down.shape[1], np.uint32)
    targets, bounds = np.empty(width, np.uint32), np.zeros(width + 1, np.int64)
    columns = np.empty(0, np.uint32)
    pair, first, num_targets = -1, 0, 0
    while first < up.shape[1]:
        if up[0, first] != pair:
            pair, count, num_targets = up[0, first], 0, 0
            is_read = np.zeros(width, np.bool_)
            for link in range(partners[pair, 0], partners[pair, 1]):
                value = tensor[pair, down[0, link]]
                if value != 0:
                    coefficients[count], sources[count] = value * down[3, link], down[2, link]
                    is_read[down[2, link]] = True
                    count += 1
                    if num_targets == 0 or targets[num_targets - 1] != down[1, link]:
                        targets[num_targets] = down[1, link]
                        num_targets += 1
                    bounds[num_targets] = count
            columns = np.nonzero(is_read)[0].astype(np.uint32)
        stop = _tile_end(up, first)
        for start in range(0, len(columns), _RUN):
            run = columns[start : start + _RUN]
            for row in range(stop - first):
                read, sign = ket[up[2, first + row]], np.float64(up[3, first + row])
                for column in run:
                    tile[column, row] = sign * read[column]
        for start in range(0, num_targets, _RUN):
            run = targets[start : min(start + _RUN, num_targets)]
            _combine_columns(tile, (coefficients, sources, bounds[start:]), totals[: len(run)])
            for row in range(stop - first):
                written = image[up[1, first + row]]
                for index in range(len(run)):
                    written[run[index]] += totals[index, row]
        first = stop


@kernel
def _combine_columns(tile: np.ndarray, matrix: tuple, totals: np.ndarray) -> None:
    """A sparse matrix, stored by rows, times the tile. Four terms share each pass over a total."""
    coefficients, sources, bounds = matrix
    for index in range(len(totals)):
        link, stop = bounds[index], bounds[index + 1]
        for row in range(_TILE):
            totals[index, row] = 0
        while link + 3 < stop:
            a, i = coefficients[link], sources[link]
            b, j = coefficients[link + 1], sources[link + 1]
            c, k = coefficients[link + 2], sources[link + 2]
            d, m = coefficients[link + 3], sources[link + 3]
            for row in range(tile.shape[1]):
                totals[index, row] += (
                    a * tile[i, row] + b * tile[j, row] + c * tile[k, row] + d * tile[m, row]
                )
            link += 4
        for rest in range(link, stop):
            a, i = coefficients[rest], sources[rest]
            for row in range(tile.shape[1]):
                totals[index, row] += a * tile[i, row]


@kernel
def add_mixed_density(
    up: np.ndarray, down: np.ndarray, bra: np.ndarray, ket: np.ndarray, density: np.ndarray
) -> None:
    """``density[pq, rs] += <bra| (p^+ q)_up (r^+ s)_down |ket>``, with ``up`` sorted by pair."""
    left, right = np.zeros((ket.shape[1], _TILE)), np.zeros((ket.shape[1], _TILE))
    first = 0
    while first < up.shape[1]:
        stop = _tile_end(up, first)
        for column in range(ket.shape[1]):
            for row in range(_TILE):
                link = min(first + row, stop - 1)
                left[column, row] = bra[up[1, link], column] * up[3, link] * (first + row < stop)
                right[column, row] = ket[up[2, link], column]
        for link in range(down.shape[1]):
            total, target, source = 0.0, np.uint32(down[1, link]), np.uint32(down[2, link])
            for row in range(_TILE):
                total += left[target, row] * right[source, row]
            density[up[0, first], down[0, link]] += total * down[3, link]
        first = stop


@kernel
def _replacements(bra: np.uint64, ket: np.uint64, size: int, pairs: np.ndarray) -> tuple[int, int]:
    """List the pairs whose ``p^+ q`` takes one string to another. Return their number and sign."""
    one, changed, count = np.uint64(1), bra ^ ket, 0
    if changed:
        filled, emptied = (bra & changed) - one, (ket & changed) - one
        pairs[0] = count_bits(filled) * size + count_bits(emptied)
        return 1, 1 - 2 * odd(bra & ket & (filled ^ emptied))
    for p in range(size):
        pairs[count] = p * size + p
        count += count_bits(ket >> np.uint64(p) & one)
    return count, 1


@kernel
def mixed_elements(tensor: np.ndarray, bras: tuple, kets: tuple) -> np.ndarray:
    """The matrix of `add_mixed`'s operator between determinants, given by up and down strings."""
    (up_bras, down_bras), (up_kets, down_kets) = bras, kets
    size, matrix = int(len(tensor) ** 0.5 + 0.5), np.zeros((len(up_bras), len(up_kets)))
    up, down = np.empty(size, np.int64), np.empty(size, np.int64)
    for i in range(len(up_bras)):
        for j in range(len(up_kets)):
            changed = count_bits(up_bras[i] ^ up_kets[j]), count_bits(down_bras[i] ^ down_kets[j])
            if max(changed) > 2:
                continue
            num_up, up_sign = _replacements(up_bras[i], up_kets[j], size, up)
            num_down, down_sign = _replacements(down_bras[i], down_kets[j], size, down)
            for first in range(num_up):
                for second in range(num_down):
                    matrix[i, j] += up_sign * down_sign * tensor[up[first], down[second]]
    return matrix


@kernel
def paired(bra: np.ndarray, ket: np.ndarray, by_row: tuple, by_column: tuple) -> np.ndarray:
    """The products of the amplitudes that a flip pairs, given each spin's sources and targets."""
    (rows, bra_rows), (columns, bra_columns) = by_row, by_column
    products = np.empty((len(rows), len(columns)))
    for i in range(len(rows)):
        left, right = bra[bra_rows[i]], ket[rows[i]]
        for j in range(len(columns)):
            products[i, j] = left[bra_columns[j]] * right[columns[j]]
    return products
