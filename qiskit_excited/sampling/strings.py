"""Apply the gates of one spin to vectors over that spin's strings."""

from functools import lru_cache
from math import comb

import numpy as np

from qiskit_excited.numerics.compiled import count_bits, kernel
from qiskit_excited.sampling.lucj import GIVENS, GateTable


class SpinStrings:
    """All strings of one spin, whose orbitals are the qubits from ``offset`` on.

    Attributes:
        masks: The strings, ascending, with bit i standing for qubit i.
    """

    def __init__(self, num_orbitals: int, num_electrons: int, offset: int) -> None:
        self.masks = _all_strings(num_orbitals, num_electrons) << np.uint64(offset)
        self._qubits = range(offset, offset + num_orbitals)
        self._binomials = np.array(
            [[comb(max(q - offset, 0), k) for k in range(num_orbitals)] for q in range(64)]
        )

    def determinant(self, occupied: tuple[int, ...]) -> np.ndarray:
        """The vector of the string with these qubits in 1, as one column."""
        mask = np.uint64(sum(1 << qubit for qubit in occupied if qubit in self._qubits))
        return (self.masks == mask).astype(complex)[:, None]

    def occupations(self, qubit: int) -> np.ndarray:
        """Whether each string has this qubit in 1."""
        return self.masks >> np.uint64(qubit) & np.uint64(1) == 1

    def evolved(self, vectors: np.ndarray, gates: GateTable) -> np.ndarray:
        """The columns of ``vectors`` after those gates that act on this spin. It may overwrite."""
        first = gates.layout[:, 1]
        own = (first >= self._qubits.start) & (first < self._qubits.stop)
        if own.any():
            vectors = np.ascontiguousarray(vectors)
            _apply(vectors, self.masks, self._binomials, gates.layout[own], gates.values[own])
        return vectors


@lru_cache(maxsize=2)
def _all_strings(num_orbitals: int, num_electrons: int) -> np.ndarray:
    none = np.zeros(0, dtype=np.uint64)
    by_count = {0: np.zeros(1, dtype=np.uint64)}
    for orbital in range(num_orbitals):
        fewest = max(num_electrons - (num_orbitals - 1 - orbital), 0)
        bit = np.uint64(1 << orbital)
        by_count = {
            count: np.concatenate([by_count.get(count, none), by_count.get(count - 1, none) | bit])
            for count in range(fewest, num_electrons + 1)
        }
    return by_count[num_electrons]


@kernel
def _apply(
    vectors: np.ndarray,
    masks: np.ndarray,
    binomials: np.ndarray,
    layout: np.ndarray,
    values: np.ndarray,
) -> None:
    for gate in range(len(layout)):
        low = np.uint64(1) << np.uint64(layout[gate, 1])
        both = low | np.uint64(1) << np.uint64(layout[gate, 2])
        cosine, value = values[gate, 0].real, values[gate, 1]
        if layout[gate, 0] != GIVENS:
            for row in range(len(masks)):
                if masks[row] & both == both:
                    for column in range(vectors.shape[1]):
                        vectors[row, column] *= value
            continue
        for row in range(len(masks)):
            if masks[row] & both == low:
                # An electron that hops from orbital p to p + 1, with k electrons below it, moves
                # its string C(p, k) places on.
                below = count_bits(masks[row] & (low - np.uint64(1)))
                partner = row + binomials[layout[gate, 1], below]
                for column in range(vectors.shape[1]):
                    here, there = vectors[row, column], vectors[partner, column]
                    vectors[row, column] = cosine * here + value * there
                    vectors[partner, column] = cosine * there - value.conjugate() * here
