"""The chosen strings of one spin, and the replacements that lead from them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from qiskit_excited.core.bits import bit_table, mask_of
from qiskit_excited.numerics.compiled import build_table
from qiskit_excited.solvers.sqd.subspaces.kernels.strings import list_moves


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
        distinct, firsts, counts = np.unique(labels[order], return_index=True, return_counts=True)
        self.ranges = {
            int(label): slice(int(first), int(first + count))
            for label, first, count in zip(distinct, firsts, counts, strict=True)
        }

    def __len__(self) -> int:
        return len(self.strings)

    def __reduce__(self) -> tuple[type, tuple[np.ndarray, tuple[int, ...]]]:
        return StringSet, (self.strings, self.orbital_labels)  # without the cached tables

    def positions(self, strings: np.ndarray) -> np.ndarray:
        """The index of each of these strings, or -1."""
        places = np.searchsorted(self.strings, strings, sorter=self._order)
        found = self._order[np.minimum(places, len(self) - 1)]
        return np.where(self.strings[found] == strings, found, -1)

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
        arguments = (
            self.strings, self._table, groups, np.array(below, np.uint64),
            np.ascontiguousarray(strengths),
            np.zeros(len(self)) if thresholds is None else thresholds, (inside, outside),
        )  # fmt: skip
        count = list_moves(*arguments, np.empty(0, np.uint64), np.empty((4, 0), np.int32))
        targets, rest = np.empty(count, np.uint64), np.empty((4, count), np.int32)
        list_moves(*arguments, targets, rest)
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
        links = np.ascontiguousarray(
            links[:, np.lexsort((links[2], links[1], symmetries[links[0]]))]
        )
        return links, np.searchsorted(symmetries[links[0]], symmetries[:, None] + [0, 1])

    @cached_property
    def pair_symmetries(self) -> np.ndarray:
        """For each pair of orbitals, the number of its label among those that pairs have."""
        labels = np.bitwise_xor.outer(self.orbital_labels, self.orbital_labels)
        return np.unique(labels.ravel(), return_inverse=True)[1]

    @cached_property
    def _order(self) -> np.ndarray:
        return np.argsort(self.strings)

    @cached_property
    def _table(self) -> np.ndarray:
        return build_table(self.strings, len(self))
