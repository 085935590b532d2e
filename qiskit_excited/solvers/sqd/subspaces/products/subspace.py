"""The electronic Hamiltonian in a product of up strings and down strings."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import cast

import numpy as np

from qiskit_excited.core.bits import bit_table
from qiskit_excited.core.resources import in_parallel
from qiskit_excited.solvers.sqd.subspaces.kernels.mixed import add_mixed, mixed_elements
from qiskit_excited.solvers.sqd.subspaces.products.second_order import missing_from
from qiskit_excited.solvers.sqd.subspaces.products.terms import Terms
from qiskit_excited.solvers.sqd.subspaces.products.vector import Product, ProductVector
from qiskit_excited.solvers.sqd.subspaces.protocol import Missing, Sector, Strings, Vector

# With fewer determinants, starting a thread takes longer than the work.
_MIN_THREADED = 20_000
# The rows are dealt out in this many parts whatever the number of threads, which then cannot change
# the rounding.
_PARTS = 16


class ProductSubspace:
    """Implements `Subspace`. Sectors do not couple, so one application serves a vector of each.

    Args:
        product: The strings.
        terms: The Hamiltonian.
        spin: ``S^2``, from `spin_terms`.
        sectors: The wanted ones.
    """

    def __init__(
        self,
        product: Product,
        terms: Terms,
        spin: tuple[float, np.ndarray],
        sectors: Sequence[Sector],
    ) -> None:
        self._product, self._terms, self._spin = product, terms, spin
        self.dimensions = {each: size for each in sectors if (size := product.dimension(each))}

    @property
    def strings(self) -> Strings:
        up, down = self._product.up, self._product.down
        return (up.strings,) if up is down else (up.strings, down.strings)

    def diagonal(self, sector: Sector) -> np.ndarray:
        return self._product.entries(sector, self._energies)

    def matrix(self, sector: Sector, indices: np.ndarray) -> np.ndarray:
        rows, columns = (
            self._product.entries(sector, each)[indices]
            for each in np.broadcast_arrays(*np.indices(self._product.shape, np.int32, sparse=True))
        )
        matrix = self._between((rows, columns), (rows, columns))
        if sector.exchange:
            weights = np.where(rows == columns, 0.5**0.5, 1)
            matrix += sector.exchange * self._between((rows, columns), (columns, rows))
            matrix *= np.outer(weights, weights)
        return matrix + self._terms.constant * np.eye(len(indices))

    def apply(self, vectors: Mapping[Sector, np.ndarray]) -> dict[Sector, np.ndarray]:
        ket = self._joined(vectors)
        image = self._mixed(self._terms.constant, self._terms.mixed, ket)
        up, down = self._same_spin
        height, width = ket.shape

        def add_down(parts: range) -> None:
            for rows in _slices(parts, height, self._num_parts):
                for where in self._product.down.ranges.values():
                    image[rows, where] += ket[rows, where] @ down[where, where].T

        def add_up(parts: range) -> None:
            for columns in _slices(parts, width, self._num_parts):
                for where in self._product.up.ranges.values():
                    image[where, columns] += up[where, where] @ ket[where, columns]

        self._shared_out(add_down)
        self._shared_out(add_up)
        return {sector: self._product.take(sector, image) for sector in vectors}

    def apply_spin(self, vectors: Mapping[Sector, np.ndarray]) -> dict[Sector, np.ndarray]:
        image = self._mixed(*self._spin, self._joined(vectors))
        return {sector: self._product.take(sector, image) for sector in vectors}

    def vector(self, sector: Sector, amplitudes: np.ndarray) -> ProductVector:
        return ProductVector(self._product, sector, amplitudes)

    def projected(self, vector: Vector) -> np.ndarray:
        own = cast(ProductVector, vector)
        if own.product is self._product:
            return own.amplitudes
        return self._product.take(own.sector, own.array(self._product))

    def missing(self, vector: Vector, energy: float, expected: float) -> Missing:
        return missing_from(cast(ProductVector, vector), energy, self._terms, expected)

    def _between(self, bras: Sequence[np.ndarray], kets: Sequence[np.ndarray]) -> np.ndarray:
        """The elements between determinants, each given by its row and its column."""
        up, down = self._product.up.strings, self._product.down.strings
        matrix = mixed_elements(
            self._terms.mixed, up[bras[0]], down[bras[1]], up[kets[0]], down[kets[1]]
        )
        for spin, same_spin in enumerate(self._same_spin):
            is_other_same = bras[1 - spin][:, None] == kets[1 - spin]
            matrix += is_other_same * same_spin[bras[spin][:, None], kets[spin]]
        return matrix

    def _joined(self, vectors: Mapping[Sector, np.ndarray]) -> np.ndarray:
        array = np.zeros(self._product.shape)
        for sector, amplitudes in vectors.items():
            self._product.add(sector, amplitudes, array)
        return array

    def _mixed(self, constant: float, tensor: np.ndarray, ket: np.ndarray) -> np.ndarray:
        image, down = constant * ket, self._product.down.links_by_symmetry
        up, shares = self._product.up.links_by_pair, self._shares_of_links

        def add_rows(parts: range) -> None:
            own = (shares >= parts.start) & (shares < parts.stop)
            add_mixed(tensor, np.ascontiguousarray(up[:, own]), *down, ket, image)

        self._shared_out(add_rows)
        return image

    def _shared_out(self, work: Callable[[range], None]) -> None:
        if self._num_parts == 1:
            work(range(1))
        else:
            in_parallel(lambda first, stop: work(range(first, stop)), self._num_parts)

    @cached_property
    def _energies(self) -> np.ndarray:
        """The diagonal element of each determinant."""
        up, down, terms = self._product.up.strings, self._product.down.strings, self._terms
        size = len(terms.coulomb)
        energies = bit_table(up, size) @ terms.coulomb @ bit_table(down, size).T
        energies += terms.up.energies(up)[:, None] + terms.constant
        energies += terms.down.energies(down)
        return np.asarray(energies)

    @cached_property
    def _num_parts(self) -> int:
        return _PARTS if np.prod(self._product.shape) >= _MIN_THREADED else 1

    @cached_property
    def _shares_of_links(self) -> np.ndarray:
        """The part of each up link: that of its target row, so that no two threads write one."""
        targets = self._product.up.links_by_pair[1]
        counts = np.bincount(targets, minlength=len(self._product.up))
        before = np.cumsum(counts) - counts
        return np.asarray(before * self._num_parts // max(1, len(targets)))[targets]

    @cached_property
    def _same_spin(self) -> tuple[np.ndarray, np.ndarray]:
        up = self._terms.up.matrix(self._product.up)
        is_shared = self._product.up is self._product.down
        return up, up if is_shared else self._terms.down.matrix(self._product.down)


def _slices(parts: range, length: int, num_parts: int) -> list[slice]:
    return [slice(length * part // num_parts, length * (part + 1) // num_parts) for part in parts]
