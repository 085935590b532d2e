"""Density matrices and the elements of qubit operators, between vectors in products of strings."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.core.bits import set_bits, signs
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.core.resources import in_parallel
from qiskit_excited.fermions.ci_vector import SpinDensities, spin_strings
from qiskit_excited.fermions.symmetry import label_of
from qiskit_excited.solvers.sqd.subspaces.kernels.mixed import add_mixed_density, paired
from qiskit_excited.solvers.sqd.subspaces.products.strings import StringSet
from qiskit_excited.solvers.sqd.subspaces.products.vector import ProductVector, on_shared_strings


def densities(bra: ProductVector, ket: ProductVector, *, two_body: bool) -> SpinDensities:
    """The density matrices ``<bra| ... |ket>``."""
    product, left, right = on_shared_strings(bra, ket)
    size = product.up.num_orbitals
    up = _same_spin(product.up, _string_density(product.up, left, right), two_body)
    down = _same_spin(product.down, _string_density(product.down, left.T, right.T), two_body)
    one = Estimates(np.array([[up[0], down[0]]]))
    if not two_body:
        return SpinDensities(one, None)
    mixed, links = np.zeros((size**2, size**2)), product.up.links_by_pair
    other = product.down.links_by_symmetry[0]

    def add_pairs(first: int, stop: int) -> None:
        own = np.ascontiguousarray(links[:, (first <= links[0]) & (links[0] < stop)])
        add_mixed_density(own, other, left, right, mixed)

    in_parallel(add_pairs, size**2)
    return SpinDensities(one, Estimates(np.array([[up[1], mixed.reshape([size] * 4), down[1]]])))


def _string_density(strings: StringSet, bra: np.ndarray, ket: np.ndarray) -> np.ndarray:
    """``bra @ ket.T``, in which symmetry leaves one block of rows for each block of columns."""
    density = np.zeros((len(strings),) * 2)
    used = [
        (rows, ket[rows].any(axis=0), bra[rows].any(axis=0)) for rows in strings.ranges.values()
    ]
    for targets, _, in_bra in used:
        for sources, in_ket, _ in used:
            if (shared := in_bra & in_ket).any():
                density[targets, sources] = bra[targets][:, shared] @ ket[sources][:, shared].T
    return density


def _same_spin(strings: StringSet, density: np.ndarray, two_body: bool) -> list[np.ndarray]:
    """One spin's matrices, in PySCF's order of indices, from the density between its strings."""
    size = strings.num_orbitals

    def contracted(electrons: int, groups: int) -> np.ndarray:
        moves = strings.moves(electrons, inside=True)
        values = moves.signs * density[strings.positions(moves.targets), moves.sources]
        flat = moves.filled * groups + moves.emptied
        return np.bincount(flat, values, groups**2).astype(float).reshape(groups, groups)

    if not two_body:
        return [contracted(1, size).T]
    first, second = np.triu_indices(size, 1)
    two = np.zeros([size] * 4)
    two[first[:, None], first, second[:, None], second] = contracted(2, len(first))
    two = two - two.swapaxes(0, 2)
    return [contracted(1, size).T, two - two.swapaxes(1, 3)]


def elements(bra: ProductVector, ket: ProductVector, operators: Sequence[PauliSum]) -> np.ndarray:
    """``<bra|O|ket>`` for operators on the determinants, as `Encoding.on_determinants` gives them.

    Each Pauli string is one on the up strings times one on the down strings.
    """
    product, left, right = on_shared_strings(bra, ket)
    size, values = product.up.num_orbitals, np.zeros(len(operators), complex)
    owners = np.repeat(np.arange(len(operators)), [len(each) for each in operators])
    x, z, coeffs = (
        np.concatenate([getattr(each, name) for each in operators]) for name in ("x", "z", "coeffs")
    )
    order = np.argsort(x, kind="stable")
    flips, firsts = np.unique(x[order], return_index=True)
    for up_flip, down_flip, terms in zip(
        *spin_strings(flips, size), np.split(order, firsts[1:]), strict=False
    ):
        flipped = set_bits(int(up_flip)) + set_bits(int(down_flip))
        if label_of(flipped, product.up.orbital_labels) != bra.sector.label ^ ket.sector.label:
            continue
        (rows, new_rows), (columns, new_columns) = (
            _flipped(product.up, up_flip),
            _flipped(product.down, down_flip),
        )
        if not (len(rows) and len(columns)):
            continue
        overlaps = paired(left, new_rows, new_columns, right, rows, columns)
        up_z, down_z = spin_strings(z[terms], size)
        distinct, which = np.unique(down_z, return_inverse=True)
        summed = signs(distinct[:, None] & product.down.strings[columns]) @ overlaps.T
        each = np.vecdot(summed[which], signs(up_z[:, None] & product.up.strings[rows]))
        np.add.at(values, owners[terms], each * coeffs[terms])
    return values


def _flipped(strings: StringSet, flip: np.uint64) -> tuple[np.ndarray, np.ndarray]:
    """The strings that stay in the set when these bits are flipped, and what they become."""
    targets = strings.positions(strings.strings ^ flip)
    sources = np.flatnonzero(targets >= 0)
    return sources, targets[sources]
