"""States in a product of strings, which keep only the amplitudes that symmetry allows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from qiskit_excited.fermions.ci_vector import CIVector
from qiskit_excited.solvers.sqd.subspaces.products.strings import StringSet
from qiskit_excited.solvers.sqd.subspaces.protocol import Scores, Sector

Rectangle = tuple[slice, slice]
_ROOT_HALF = 0.5**0.5


@lru_cache(maxsize=32)
def _upper_triangle(size: int, has_diagonal: bool) -> np.ndarray:
    return ~np.tri(size, k=-has_diagonal, dtype=bool)


@dataclass(frozen=True, eq=False)
class Product:
    """Up strings by down strings. A sector's amplitudes fill a few rectangles of that array.

    Where the array is symmetric or antisymmetric, only its upper triangle is kept, scaled so that
    norms stay the same.
    """

    up: StringSet
    down: StringSet

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.up), len(self.down)

    def dimension(self, sector: Sector) -> int:
        """How many amplitudes the sector has."""
        return sum(size for _, _, size in self._parts(sector))

    def add(self, sector: Sector, amplitudes: np.ndarray, array: np.ndarray) -> None:
        """Add a sector's amplitudes to a whole array."""
        first = 0
        for (rows, columns), triangle, size in self._parts(sector):
            values, first = amplitudes[first : first + size], first + size
            block: np.ndarray
            if triangle is None:
                block = values.reshape(rows.stop - rows.start, -1)
            else:
                block = np.zeros(triangle.shape)
                block[triangle] = values
                np.fill_diagonal(block, block.diagonal() * _ROOT_HALF)
            if sector.exchange:
                block = block * _ROOT_HALF
                array[columns, rows] += sector.exchange * block.T
            array[rows, columns] += block

    def take(self, sector: Sector, array: np.ndarray) -> np.ndarray:
        """The amplitudes of a whole array's part in a sector."""
        parts = [np.empty(0)]
        for (rows, columns), triangle, _ in self._parts(sector):
            block = array[rows, columns]
            if sector.exchange:
                block = (block + sector.exchange * array[columns, rows].T) * _ROOT_HALF
            if triangle is not None:
                np.fill_diagonal(block, block.diagonal() * _ROOT_HALF)
            parts.append(block.ravel() if triangle is None else block[triangle])
        return np.concatenate(parts)

    def entries(self, sector: Sector, array: np.ndarray) -> np.ndarray:
        """The entries of an array that belong to each amplitude, as they are."""
        parts = self._parts(sector)
        return np.concatenate(
            [array[at].ravel() if t is None else array[at][t] for at, t, _ in parts]
        )

    def _parts(self, sector: Sector) -> Iterator[tuple[Rectangle, np.ndarray | None, int]]:
        """Each rectangle, the mask of its triangle if it lies on the diagonal, and its size."""
        for label, rows in self.up.ranges.items():
            columns = self.down.ranges.get(label ^ sector.label)
            if columns is None or (sector.exchange and columns.start < rows.start):
                continue
            height, width = rows.stop - rows.start, columns.stop - columns.start
            if sector.exchange and rows == columns:
                triangle = _upper_triangle(height, sector.exchange > 0)
                yield (rows, columns), triangle, height * (height + sector.exchange) // 2
            else:
                yield (rows, columns), None, height * width


@dataclass(frozen=True, eq=False)
class ProductVector:
    """Implements `Vector`. Each determinant has its up creators first, all in ascending order."""

    product: Product
    sector: Sector
    amplitudes: np.ndarray

    def array(self, within: Product | None = None) -> np.ndarray:
        """The amplitudes as up strings by down strings: its own, or those of another product."""
        own = np.zeros(self.product.shape)
        self.product.add(self.sector, self.amplitudes, own)
        if within is None or within is self.product:
            return own
        rows = self.product.up.positions(within.up.strings)
        columns = self.product.down.positions(within.down.strings)
        array = own[rows].take(columns, axis=1)
        array[rows < 0], array[:, columns < 0] = 0, 0
        return array

    def weights(self) -> tuple[Scores, ...]:
        array, product = self.array(), self.product
        up = Scores(product.up.strings, np.vecdot(array, array))
        if product.up is product.down:
            return (up,)
        return up, Scores(product.down.strings, np.einsum("ab,ab->b", array, array))

    def ci_vector(self) -> CIVector:
        """The determinants whose amplitude is not zero."""
        array, size = self.array(), self.product.up.num_orbitals
        rows, columns = np.nonzero(array)
        masks = self.product.up.strings[rows] | self.product.down.strings[columns] << np.uint64(
            size
        )
        return CIVector(size, masks, array[rows, columns].astype(complex))


def on_shared_strings(
    bra: ProductVector, ket: ProductVector
) -> tuple[Product, np.ndarray, np.ndarray]:
    """A product that holds both vectors, and their arrays in it."""
    product = ket.product
    if bra.product is not product:
        pairs = (bra.product.up, product.up), (bra.product.down, product.down)
        product = Product(
            *(StringSet(np.union1d(a.strings, b.strings), a.orbital_labels) for a, b in pairs)
        )
    right = ket.array(product)
    return product, right if bra is ket else bra.array(product), right
