"""The strings of one spin, the replacements that lead from them, and the Hamiltonian's terms."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from qiskit_excited.core.bits import bit_table, find_sorted, mask_of
from qiskit_excited.core.orbitals import Integrals
from qiskit_excited.fermions.operators import NEGLIGIBLE
from qiskit_excited.numerics.compiled import build_table, count_bits, kernel, odd, position_of

_ONE = np.uint64(1)


class Moves(NamedTuple):
    """Replacements: ``filled^+ emptied |source> = sign |target>``.

    Attributes:
        targets: The strings themselves.
        sources: Indices into the set.
        filled: An orbital, or the index of a pair ``p < q`` in the order of ``np.triu_indices``.
    """

    targets: np.ndarray
    sources: np.ndarray
    filled: np.ndarray
    emptied: np.ndarray
    signs: np.ndarray


class StringSet:
    """Distinct strings, sorted by symmetry label.

    Attributes:
        ranges: Where the strings of each label lie.
    """

    def __init__(self, strings: np.ndarray, orbital_labels: Sequence[int]) -> None:
        self.orbital_labels, self.num_orbitals = tuple(orbital_labels), len(orbital_labels)
        occupied = bit_table(strings, self.num_orbitals)
        labels = np.bitwise_xor.reduce(occupied * np.array(orbital_labels), axis=1)
        order = np.lexsort((strings, labels))
        self.strings: np.ndarray = strings[order]
        self._order = np.argsort(self.strings)
        distinct, firsts, counts = np.unique(labels[order], return_index=True, return_counts=True)
        self.ranges = {
            int(label): slice(int(first), int(first + count))
            for label, first, count in zip(distinct, firsts, counts, strict=True)
        }

    def __len__(self) -> int:
        return len(self.strings)

    def __reduce__(self) -> tuple[type, tuple[np.ndarray, tuple[int, ...]]]:
        return StringSet, (self.strings, self.orbital_labels)  # workers get no cached tables

    def positions(self, strings: np.ndarray) -> np.ndarray:
        """The index of each of these strings, or -1."""
        found = find_sorted(self.strings[self._order], strings)
        return np.where(found < 0, -1, self._order[found])

    def moves(
        self,
        electrons: int,
        strengths: np.ndarray | None = None,
        thresholds: np.ndarray | None = None,
        *,
        inside: bool = False,
        outside: bool = False,
    ) -> Moves:
        """The ways to move one or two electrons, including those that put them back.

        Args:
            electrons: 1 or 2.
            strengths: A move counts if ``strengths[filled, emptied]`` exceeds its threshold.
            thresholds: One for each string; 0 by default.
            inside: Whether to list targets in the set.
            outside: Whether to list the other targets.
        """
        members = list(combinations(range(self.num_orbitals), electrons))
        groups = np.array([mask_of(each) for each in members], np.uint64)
        # For one orbital that is all below it, and for a pair all from its first up to its second.
        below = [(1 << each[-1]) - (1 << each[0] if each[1:] else 1) for each in members]
        strengths = np.ones((len(groups),) * 2) if strengths is None else np.abs(strengths.T)
        thresholds = np.zeros(len(self)) if thresholds is None else thresholds
        sources = self.strings, self._table, thresholds
        by_group = groups, np.array(below, np.uint64), np.ascontiguousarray(strengths)
        listed = partial(_list_moves, sources, by_group, (inside, outside))
        count = listed(np.empty(0, np.uint64), np.empty((4, 0), np.int32))
        targets, rest = np.empty(count, np.uint64), np.empty((4, count), np.int32)
        listed(targets, rest)
        return Moves(targets, *rest)

    @cached_property
    def links_by_pair(self) -> np.ndarray:
        """The single replacements within the set, as the mixed kernels take them."""
        moves = self.moves(1, inside=True)
        pairs = moves.filled * self.num_orbitals + moves.emptied
        links = np.array([pairs, self.positions(moves.targets), moves.sources, moves.signs])
        return np.ascontiguousarray(links[:, np.lexsort(links[1::-1])], np.int32)

    @cached_property
    def links_by_symmetry(self) -> tuple[np.ndarray, np.ndarray]:
        """The same by symmetry and then by target, and for each pair the bounds of its symmetry."""
        links, symmetries = self.links_by_pair, self.pair_symmetries
        links = links.take(np.lexsort((links[2], links[1], symmetries[links[0]])), axis=1)
        return links, np.searchsorted(symmetries[links[0]], symmetries[:, None] + [0, 1])

    @cached_property
    def pair_symmetries(self) -> np.ndarray:
        """For each pair of orbitals, the number of its label among those that pairs have."""
        labels = np.bitwise_xor.outer(self.orbital_labels, self.orbital_labels)
        return np.unique(labels.ravel(), return_inverse=True)[1]

    @cached_property
    def _table(self) -> np.ndarray:
        return build_table(self.strings, len(self))


class SameSpin(NamedTuple):
    """``sum_pq h_pq p^+ q + sum_(p<q, r<s) <pq||rs> p^+ q^+ s r`` for one spin.

    Attributes:
        one_body: ``h``.
        two_body: ``<pq||rs>``, between pairs in the order of ``np.triu_indices``.
    """

    one_body: np.ndarray
    two_body: np.ndarray

    @classmethod
    def of(cls, one_body: np.ndarray, chemists: np.ndarray) -> SameSpin:
        """From ``h_pq`` and ``(pq|rs)``."""
        r, s = np.triu_indices(len(one_body), 1)
        p, q = r[:, None], s[:, None]
        return cls(one_body, chemists[p, r, q, s] - chemists[p, s, q, r])

    def energies(self, strings: np.ndarray) -> np.ndarray:
        """The diagonal element of each string."""
        repulsion = np.diag(self.one_body.diagonal())
        repulsion[np.triu_indices(len(repulsion), 1)] = self.two_body.diagonal()
        return _string_energies(strings, repulsion)

    def matrix(self, strings: StringSet) -> np.ndarray:
        """The matrix among the strings, which has a block for each symmetry label."""
        matrix = np.zeros((len(strings),) * 2)
        for electrons, coefficients in enumerate(self, start=1):
            moves = strings.moves(electrons, coefficients, inside=True)
            flat = strings.positions(moves.targets) * len(strings) + moves.sources
            np.add.at(matrix.ravel(), flat, moves.signs * coefficients[moves.filled, moves.emptied])
        return matrix


class Terms(NamedTuple):
    """An electronic Hamiltonian with real integrals.

    Attributes:
        mixed: The coefficient of ``(p^+ q)_up (r^+ s)_down``, at ``[p * n + q, r * n + s]``.
    """

    constant: float
    up: SameSpin
    down: SameSpin
    mixed: np.ndarray

    @classmethod
    def of(cls, integrals: Integrals, labels: tuple[int, ...]) -> Terms:
        """Without the rounding error in the integrals that the labels forbid."""
        size, pairs = len(labels), np.bitwise_xor.outer(labels, labels)
        one = [np.real(each) * (pairs == 0) for each in integrals.one_body]
        two = [
            np.real(each) * (np.equal.outer(pairs, pairs) & (np.abs(each) > NEGLIGIBLE))
            for each in integrals.two_body or [np.zeros((size,) * 4)] * 3
        ]
        mixed = np.ascontiguousarray(two[2].reshape(size**2, -1).T)
        up, down = map(SameSpin.of, one, two)
        return cls(float(np.real(integrals.constant)), up, down, mixed)

    @property
    def coulomb(self) -> np.ndarray:
        """The repulsion of an up electron in p and a down electron in q."""
        step = len(self.up.one_body) + 1
        return np.ascontiguousarray(self.mixed[::step, ::step])

    def with_spins_exchanged(self) -> Terms:
        """The same operator for a transposed array of amplitudes."""
        return Terms(self.constant, self.down, self.up, np.ascontiguousarray(self.mixed.T))


def spin_terms(overlap: np.ndarray, particles: tuple[int, int]) -> tuple[float, np.ndarray]:
    """``S^2 = S- S+ + Sz (Sz + 1)``, as a constant and a tensor like `Terms.mixed`."""
    up, down = particles
    exchange = np.einsum("ps,qr->pqrs", overlap, overlap).reshape(overlap.size, -1)
    return (up - down) ** 2 / 4 + (up + down) / 2, np.ascontiguousarray(-exchange)


@kernel
def _list_moves(
    sources: tuple,
    by_group: tuple,
    places: tuple[bool, bool],
    targets: np.ndarray,
    moves: np.ndarray,
) -> int:
    """Count the ways to move one group of electrons into another, and list as many as fit.

    Args:
        sources: The strings, their hash table and their thresholds.
        by_group: The masks of all orbitals or all pairs; for each, the XOR of the masks below its
            members; and ``strengths[emptied, filled]``.
        places: Whether to take targets that are among the strings, and those that are not.
        targets: Gets each move's target.
        moves: Gets the other fields of `Moves`.
    """
    (strings, table, thresholds), (groups, below, strengths) = sources, by_group
    count = 0
    for source in range(len(strings)):
        for emptied in range(len(groups)):
            if strings[source] & groups[emptied] != groups[emptied]:
                continue
            rest = strings[source] ^ groups[emptied]
            for filled in range(len(groups)):
                if rest & groups[filled] or strengths[emptied, filled] <= thresholds[source]:
                    continue
                target = rest | groups[filled]
                if not places[int(position_of(table, strings, target) < 0)]:
                    continue
                if count < len(targets):
                    targets[count] = target
                    moves[0, count], moves[1, count], moves[2, count] = source, filled, emptied
                    moves[3, count] = 1 - 2 * odd(rest & (below[filled] ^ below[emptied]))
                count += 1
    return count


@kernel
def sum_over_bits(mask: np.uint64, values: np.ndarray) -> float:
    """The sum of the values whose bit is set."""
    total = 0.0
    while mask:
        rest = mask & (mask - _ONE)
        total += values[count_bits((mask ^ rest) - _ONE)]
        mask = rest
    return total


@kernel
def _string_energies(strings: np.ndarray, repulsion: np.ndarray) -> np.ndarray:
    """``sum_pq repulsion[p, q] n_p n_q`` for each string."""
    energies = np.zeros(len(strings))
    for index in range(len(strings)):
        for p in range(len(repulsion)):
            if strings[index] >> np.uint64(p) & _ONE:
                energies[index] += sum_over_bits(strings[index], repulsion[p])
    return energies
