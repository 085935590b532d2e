"""``H psi`` on the determinants of strings outside a subspace, one such string at a time."""

from typing import Any

import numpy as np

from qiskit_excited.numerics.compiled import kernel
from qiskit_excited.solvers.sqd.subspaces.kernels.strings import sum_over_bits


@kernel
def lowering(squared_coupling: Any, gap: Any) -> Any:
    """How far two coupled levels repel: ``coupling^2 / gap``, but finite where they meet."""
    return 2 * squared_coupling / (np.abs(gap) + np.sqrt(gap * gap + 4 * squared_coupling))


@kernel
def add_outer_rows(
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
