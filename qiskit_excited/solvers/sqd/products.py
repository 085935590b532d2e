"""States in a product of up and down strings, their density matrices and matrix elements."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.core.bits import set_bits, signs
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.core.resources import in_parallel
from qiskit_excited.fermions.ci_vector import CIVector, SpinDensities, spin_strings
from qiskit_excited.fermions.symmetry import label_of
from qiskit_excited.solvers.sqd.mixed import add_mixed_density, paired
from qiskit_excited.solvers.sqd.strings import StringSet
from qiskit_excited.solvers.sqd.subspace import Scores, Sector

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
        parts = ((array[at], triangle) for at, triangle, _ in self._parts(sector))
        return np.concatenate([a.ravel() if t is None else a[t] for a, t in parts])

    def _parts(
        self, sector: Sector
    ) -> Iterator[tuple[tuple[slice, slice], np.ndarray | None, int]]:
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
        up, down = self.product.up.strings[rows], self.product.down.strings[columns]
        return CIVector(size, up | down << np.uint64(size), array[rows, columns].astype(complex))


def _on_shared_strings(bra: ProductVector, ket: ProductVector) -> tuple:
    """A product that holds both vectors, and their arrays in it."""
    product = ket.product
    if bra.product is not product:
        pairs = (bra.product.up, product.up), (bra.product.down, product.down)
        sets = (StringSet(np.union1d(a.strings, b.strings), a.orbital_labels) for a, b in pairs)
        product = Product(*sets)
    right = ket.array(product)
    return product, right if bra is ket else bra.array(product), right


def densities(bra: ProductVector, ket: ProductVector, *, two_body: bool) -> SpinDensities:
    """The density matrices ``<bra| ... |ket>``."""
    product, left, right = _on_shared_strings(bra, ket)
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
    used = [(at, ket[at].any(axis=0), bra[at].any(axis=0)) for at in strings.ranges.values()]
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
    product, left, right = _on_shared_strings(bra, ket)
    size, values = product.up.num_orbitals, np.zeros(len(operators), complex)
    owners = np.repeat(np.arange(len(operators)), [len(each) for each in operators])
    x, z, coeffs = map(np.concatenate, zip(*((o.x, o.z, o.coeffs) for o in operators), strict=True))
    order = np.argsort(x, kind="stable")
    flips, firsts = np.unique(x[order], return_index=True)
    groups = zip(*spin_strings(flips, size), np.split(order, firsts[1:]), strict=False)
    for up_flip, down_flip, terms in groups:
        flipped = set_bits(int(up_flip)) + set_bits(int(down_flip))
        if label_of(flipped, product.up.orbital_labels) != bra.sector.label ^ ket.sector.label:
            continue
        rows, new_rows = _flipped(product.up, up_flip)
        columns, new_columns = _flipped(product.down, down_flip)
        if not (len(rows) and len(columns)):
            continue
        overlaps = paired(left, right, (rows, new_rows), (columns, new_columns))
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
