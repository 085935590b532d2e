"""The electronic Hamiltonian in products of up and down strings, and the repair of samples."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise
from math import comb
from typing import cast

import numpy as np

from qiskit_excited.core.bits import bit_table
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.resources import in_parallel
from qiskit_excited.fermions.ci_vector import spin_strings
from qiskit_excited.fermions.operators import NEGLIGIBLE
from qiskit_excited.fermions.size import MAX_IRREPS
from qiskit_excited.fermions.space import Block
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.numerics.compiled import count_bits, kernel
from qiskit_excited.numerics.davidson import VECTORS_PER_ROOT
from qiskit_excited.solvers.sqd.mixed import add_mixed, mixed_elements
from qiskit_excited.solvers.sqd.products import Product, ProductVector
from qiskit_excited.solvers.sqd.second_order import second_order
from qiskit_excited.solvers.sqd.strings import StringSet, Terms, spin_terms
from qiskit_excited.solvers.sqd.subspace import (
    BySector,
    Root,
    Scores,
    SecondOrder,
    Sector,
    Sizes,
    Strings,
)

# These are for D2h. With fewer irreps each sector is larger, so growth ends sooner.
DEFAULT_SIZES = Sizes(sampled=400, cheap=700, exact=130, largest=3000)
_ONE = np.uint64(1)


class ProductSpace:
    """Implements `Space`. A sample's low half is its up string, and its high half the down one.

    Args:
        system: The electrons and their integrals.
        blocks: The wanted symmetries.
        offset: Added to every energy.
    """

    energy_scale = 1.0
    dtype: type = float

    def __init__(self, system: ElectronicSystem, blocks: Sequence[Block], offset: float) -> None:
        integrals = system.integrals
        arrays = *integrals.one_body, *integrals.two_body, system.spin_overlap
        if any(np.iscomplexobj(a) and np.abs(a.imag).max() > NEGLIGIBLE for a in arrays):
            raise InputError(
                "SQD needs real integrals; for complex ones, give the qubit operator to "
                "SQD(k=...).compute_eigenvalues, or use another method"
            )
        self.particles, self.labels = system.particles, system.labels
        self.num_bits = 2 * system.num_orbitals
        terms = Terms.of(integrals, system.labels)
        self.terms = terms._replace(constant=terms.constant + offset)
        self.spin = spin_terms(np.real(system.spin_overlap), self.particles)
        is_shared = self.particles[0] == self.particles[1] and system.has_restricted_orbitals
        electrons = self.particles[: 1 if is_shared else 2]
        self.totals = tuple(comb(system.num_orbitals, count) for count in electrons)
        self._has_spin = system.has_restricted_orbitals
        self.sectors = dict.fromkeys(
            Sector(block.label, exchange)
            for block in blocks
            for exchange in (_exchanges(block.multiplicity) if is_shared else [0])
        )
        self._num_labels = len({block.label for block in system.blocks})
        share = min(1, self._num_labels / MAX_IRREPS) ** (1 / 3)
        self.sizes = DEFAULT_SIZES._replace(largest=round(DEFAULT_SIZES.largest * share))

    def subspace(self, strings: Strings) -> ProductSubspace:
        sets = [StringSet(each, self.labels) for each in strings]
        return ProductSubspace(self, Product(sets[0], sets[-1]))

    def dimension(self, counts: Sequence[int]) -> int:
        return counts[0] * counts[-1]

    def memory(self, size: int, k: int) -> float:
        counts = [min(size, total) for total in self.totals]
        # The sector of the low strings holds more than its share.
        sector = self.dimension(counts) / max(1, 0.75 * self._num_labels) / (3 - len(counts))
        # Two spare roots are followed. Beside Davidson's basis and its images, each has its vector,
        # residual, start and diagonal. To apply the Hamiltonian takes five whole arrays.
        vectors = (k + 2) * (2 * VECTORS_PER_ROOT + 6)
        arrays = 5 * self.dimension(counts) + sum(n**2 for n in counts) + vectors * sector
        # Each replacement that leads out of the subspace is listed, sorted and copied.
        doubles = max(comb(n, 2) * comb(len(self.labels) - n + 2, 2) for n in self.particles)
        return 8 * arrays + 60 * max(counts) * doubles / self._num_labels

    def multiplicities(self, sector: Sector) -> np.ndarray:
        up, down = self.particles
        most = min(up + down, self.num_bits - up - down) + 1
        every = range(abs(up - down) + 1, most + 1, 2) if self._has_spin else ()
        return np.array([m for m in every if sector.exchange in (0, *_exchanges(m))])

    def split(self, basis_states: np.ndarray) -> Strings:
        halves = spin_strings(basis_states, len(self.labels))
        return halves if len(self.totals) == 2 else (np.column_stack(halves).ravel(),)

    def repaired(
        self, samples: np.ndarray, weights: Sequence[Scores], rng: np.random.Generator
    ) -> np.ndarray:
        size = len(self.labels)
        occupations = [w.values @ bit_table(w.strings, size) / w.values.sum() for w in weights]
        up, down = (
            repaired_strings(strings, self.particles[spin], occupations[-spin], rng)
            for spin, strings in enumerate(spin_strings(samples, size))
        )
        return up | down << np.uint64(size)


def _exchanges(multiplicity: int | None) -> list[int]:
    """The sign of a state with M = 0 under exchanging the spins, which is (-1)^S."""
    return [1, -1] if multiplicity is None else [(-1) ** (multiplicity // 2)]


class ProductSubspace:
    """Implements `Subspace`. Sectors do not couple, so one application serves a vector of each.

    With fewer determinants than ``min_threaded``, starting a thread takes longer than the work.
    """

    def __init__(self, space: ProductSpace, product: Product, min_threaded: int = 20_000) -> None:
        self.product, self._terms, self._spin = product, space.terms, space.spin
        self.dimensions = {each: n for each in space.sectors if (n := product.dimension(each))}
        # The parts are the same for any number of threads, which then cannot change the rounding.
        self._num_parts = 16 if np.prod(product.shape) >= min_threaded else 1

    def diagonal(self, sector: Sector) -> np.ndarray:
        return self.product.entries(sector, self._energies)

    def matrix(self, sector: Sector, indices: np.ndarray) -> np.ndarray:
        rows, columns = (
            self.product.entries(sector, each)[indices]
            for each in np.broadcast_arrays(*np.indices(self.product.shape, np.int32, sparse=True))
        )
        matrix = self._between((rows, columns), (rows, columns))
        if sector.exchange:
            weights = np.where(rows == columns, 0.5**0.5, 1)
            matrix += sector.exchange * self._between((rows, columns), (columns, rows))
            matrix *= np.outer(weights, weights)
        return matrix + self._terms.constant * np.eye(len(indices))

    def apply(self, vectors: BySector) -> BySector:
        ket = self._joined(vectors)
        image = self._mixed(self._terms.constant, self._terms.mixed, ket)
        up, down = self._same_spin

        def add_down(first: int, stop: int) -> None:
            for rows in self._slices(first, stop, ket.shape[0]):
                for where in self.product.down.ranges.values():
                    image[rows, where] += ket[rows, where] @ down[where, where].T

        def add_up(first: int, stop: int) -> None:
            for columns in self._slices(first, stop, ket.shape[1]):
                for where in self.product.up.ranges.values():
                    image[where, columns] += up[where, where] @ ket[where, columns]

        self._shared_out(add_down)
        self._shared_out(add_up)
        return {sector: self.product.take(sector, image) for sector in vectors}

    def apply_spin(self, vectors: BySector) -> BySector:
        image = self._mixed(*self._spin, self._joined(vectors))
        return {sector: self.product.take(sector, image) for sector in vectors}

    def vector(self, sector: Sector, amplitudes: np.ndarray) -> ProductVector:
        return ProductVector(self.product, sector, amplitudes)

    def projected(self, root: Root) -> np.ndarray:
        own = cast(ProductVector, root.vector)
        if own.product is self.product:
            return own.amplitudes
        return self.product.take(own.sector, own.array(self.product))

    def second_order(self, root: Root, expected: float) -> SecondOrder:
        return second_order(cast(ProductVector, root.vector), root.energy, self._terms, expected)

    def _between(self, bras: Sequence[np.ndarray], kets: Sequence[np.ndarray]) -> np.ndarray:
        """The elements between determinants, each given by its row and its column."""
        up, down = self.product.up.strings, self.product.down.strings
        matrix = mixed_elements(self._terms.mixed, *((up[i], down[j]) for i, j in (bras, kets)))
        for spin, same_spin in enumerate(self._same_spin):
            is_other_same = bras[1 - spin][:, None] == kets[1 - spin]
            matrix += is_other_same * same_spin[bras[spin][:, None], kets[spin]]
        return matrix

    def _joined(self, vectors: BySector) -> np.ndarray:
        array = np.zeros(self.product.shape)
        for sector, amplitudes in vectors.items():
            self.product.add(sector, amplitudes, array)
        return array

    def _mixed(self, constant: float, tensor: np.ndarray, ket: np.ndarray) -> np.ndarray:
        image, down = constant * ket, self.product.down.links_by_symmetry
        up, shares = self.product.up.links_by_pair, self._shares_of_links

        def add_rows(first: int, stop: int) -> None:
            own = (shares >= first) & (shares < stop)
            add_mixed(tensor, np.ascontiguousarray(up[:, own]), *down, ket, image)

        self._shared_out(add_rows)
        return image

    def _shared_out(self, work: Callable[[int, int], None]) -> None:
        if self._num_parts == 1:
            return work(0, 1)
        return in_parallel(work, self._num_parts)

    def _slices(self, first: int, stop: int, length: int) -> list[slice]:
        edges = (length * part // self._num_parts for part in range(first, stop + 1))
        return [slice(*pair) for pair in pairwise(edges)]

    @cached_property
    def _energies(self) -> np.ndarray:
        """The diagonal element of each determinant."""
        up, down, terms = self.product.up.strings, self.product.down.strings, self._terms
        size = len(terms.coulomb)
        energies = bit_table(up, size) @ terms.coulomb @ bit_table(down, size).T
        energies += terms.up.energies(up)[:, None] + terms.constant
        energies += terms.down.energies(down)
        return np.asarray(energies)

    @cached_property
    def _shares_of_links(self) -> np.ndarray:
        """The part of each up link: that of its target row, so that no two threads write one."""
        targets = self.product.up.links_by_pair[1]
        counts = np.bincount(targets, minlength=len(self.product.up))
        before = np.cumsum(counts) - counts
        return np.asarray(before * self._num_parts // max(1, len(targets)))[targets]

    @cached_property
    def _same_spin(self) -> tuple[np.ndarray, np.ndarray]:
        up = self._terms.up.matrix(self.product.up)
        is_shared = self.product.up is self.product.down
        return up, up if is_shared else self._terms.down.matrix(self.product.down)


def repaired_strings(
    strings: np.ndarray, electrons: int, occupations: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The strings of one spin, each with as few bits flipped as give it this many electrons.

    A bit is picked with a weight that grows with its distance from the orbital's occupation:
    slowly up to the distance that an average orbital would have, and steeply beyond. The weight
    there is that of Robledo-Moreno and co-workers, which qiskit-addon-sqd uses too.
    """
    # Even an orbital that no state uses must be able to take an electron with nowhere else to go.
    least = 1e-9
    filling, levels = np.clip(electrons / len(occupations), least, 1 - least), [least, 0.01, 1]
    to_fill = np.interp(occupations, [0, filling, 1], levels)
    to_empty = np.interp(1 - occupations, [0, 1 - filling, 1], levels)
    flips = int(np.abs(np.bitwise_count(strings).astype(int) - electrons).sum())
    weights = np.array([to_fill, to_empty])
    return _repair(np.ascontiguousarray(strings), electrons, weights, rng.random(flips))


@kernel
def _repair(
    strings: np.ndarray, electrons: int, weights: np.ndarray, uniform: np.ndarray
) -> np.ndarray:
    """Orbital p loses the value ``bit`` with ``weights[bit, p]``. Each flip takes a ``uniform``."""
    repaired, used, size = np.empty_like(strings), 0, weights.shape[1]
    cumulative = np.empty(size)
    for index in range(len(strings)):
        string = strings[index]
        excess = count_bits(string) - electrons
        bit = int(excess > 0)
        for _ in range(abs(excess)):
            candidates, total = string if bit else ~string, 0.0
            for p in range(size):
                total += weights[bit, p] * np.int64(candidates >> np.uint64(p) & _ONE)
                cumulative[p] = total
            drawn, orbital = uniform[used] * total, 0
            for p in range(size - 1):
                orbital += cumulative[p] <= drawn
            string ^= _ONE << np.uint64(orbital)
            used += 1
        repaired[index] = string
    return repaired
