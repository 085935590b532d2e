"""All the determinants of a system of electrons."""

from __future__ import annotations

from collections.abc import Sequence
from math import comb

import numpy as np

from qiskit_excited.core.bits import bit_table
from qiskit_excited.core.errors import InputError
from qiskit_excited.fermions.ci_vector import spin_strings
from qiskit_excited.fermions.operators import NEGLIGIBLE
from qiskit_excited.fermions.size import MAX_IRREPS
from qiskit_excited.fermions.space import Block
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.numerics.davidson import VECTORS_PER_ROOT
from qiskit_excited.solvers.sqd.subspaces.products.recovery import repaired_strings
from qiskit_excited.solvers.sqd.subspaces.products.strings import StringSet
from qiskit_excited.solvers.sqd.subspaces.products.subspace import ProductSubspace
from qiskit_excited.solvers.sqd.subspaces.products.terms import Terms, spin_terms
from qiskit_excited.solvers.sqd.subspaces.products.vector import Product
from qiskit_excited.solvers.sqd.subspaces.protocol import Scores, Sector, Sizes, Strings

# Growth ends at this many strings of each spin in D2h. With fewer irreps each sector is larger, so
# that the same time buys fewer.
_LARGEST = 3000
# Arrays of up by down strings that an application of the Hamiltonian holds at once.
_WHOLE_ARRAYS = 5
# Beside Davidson's basis and its images, each root has its vector, residual, start and diagonal.
_FURTHER_VECTORS = 6
# Roots that are followed beyond the wanted ones.
_SPARE_ROOTS = 2
# Each replacement that leads out of the subspace is listed, sorted and copied.
_BYTES_PER_MOVE = 60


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
        self._spin = spin_terms(np.real(system.spin_overlap), self.particles)
        is_shared = self.particles[0] == self.particles[1] and system.has_restricted_orbitals
        self._electrons = self.particles[: 1 if is_shared else 2]
        self.totals = tuple(comb(system.num_orbitals, count) for count in self._electrons)
        self._has_spin = system.has_restricted_orbitals
        self.sectors = tuple(
            dict.fromkeys(
                Sector(block.label, exchange)
                for block in blocks
                for exchange in (_exchanges(block.multiplicity) if is_shared else [0])
            )
        )
        self._num_labels = len({block.label for block in system.blocks})
        share = min(1, self._num_labels / MAX_IRREPS) ** (1 / 3)
        self.sizes = Sizes(sampled=400, cheap=700, exact=130, largest=round(_LARGEST * share))

    def subspace(self, strings: Strings) -> ProductSubspace:
        sets = [StringSet(each, self.labels) for each in strings]
        return ProductSubspace(Product(sets[0], sets[-1]), self.terms, self._spin, self.sectors)

    def dimension(self, counts: Sequence[int]) -> int:
        return counts[0] * counts[-1]

    def memory(self, size: int, k: int) -> float:
        counts = [min(size, total) for total in self.totals]
        # The sector of the low strings holds more than its share.
        sector = self.dimension(counts) / max(1, 0.75 * self._num_labels) / (3 - len(counts))
        vectors = (k + _SPARE_ROOTS) * (2 * VECTORS_PER_ROOT + _FURTHER_VECTORS)
        same_spin = sum(count**2 for count in counts)
        arrays = _WHOLE_ARRAYS * self.dimension(counts) + same_spin + vectors * sector
        doubles = max(comb(n, 2) * comb(len(self.labels) - n + 2, 2) for n in self.particles)
        return 8 * arrays + _BYTES_PER_MOVE * max(counts) * doubles / self._num_labels

    def multiplicities(self, sector: Sector) -> np.ndarray:
        up, down = self.particles
        most = min(up + down, self.num_bits - up - down) + 1
        every = range(abs(up - down) + 1, most + 1, 2) if self._has_spin else ()
        return np.array([m for m in every if sector.exchange in (0, *_exchanges(m))])

    def split(self, basis_states: np.ndarray) -> Strings:
        halves = spin_strings(basis_states, len(self.labels))
        return halves if len(self.totals) == 2 else (np.column_stack(halves).ravel(),)

    def repaired(
        self, samples: np.ndarray, weights: tuple[Scores, ...], rng: np.random.Generator
    ) -> np.ndarray:
        size = len(self.labels)
        occupations = [w.gains @ bit_table(w.strings, size) / w.gains.sum() for w in weights]
        up, down = (
            repaired_strings(strings, self.particles[spin], occupations[-spin], rng)
            for spin, strings in enumerate(spin_strings(samples, size))
        )
        return up | down << np.uint64(size)


def _exchanges(multiplicity: int | None) -> list[int]:
    """The sign of a state with M = 0 under exchanging the spins, which is (-1)^S."""
    return [1, -1] if multiplicity is None else [(-1) ** (multiplicity // 2)]
