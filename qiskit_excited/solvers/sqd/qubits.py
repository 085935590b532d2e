"""Any qubit operator, among chosen bit strings."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from scipy.sparse import csc_array, csr_array

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.core.bits import find_sorted, masks_of, null_space
from qiskit_excited.numerics.compiled import build_table
from qiskit_excited.numerics.davidson import VECTORS_PER_ROOT
from qiskit_excited.numerics.pauli_matrices import PauliMatrix, diagonal
from qiskit_excited.solvers.sqd.second_order import lowering
from qiskit_excited.solvers.sqd.subspace import (
    BySector,
    Root,
    Scores,
    SecondOrder,
    Sector,
    Sizes,
    Strings,
)

# As a share of the largest coefficient: a smaller matrix element is rounding error.
_ROUNDING = 1e-13


class QubitVector(NamedTuple):
    """Implements `Vector`. Its basis states are in ascending order."""

    states: np.ndarray
    amplitudes: np.ndarray

    def weights(self) -> tuple[Scores, ...]:
        return (Scores(self.states, np.abs(self.amplitudes) ** 2),)

    def on(self, states: np.ndarray) -> np.ndarray:
        """Its amplitudes on any basis states."""
        found = find_sorted(self.states, states)
        return np.where(found < 0, 0, self.amplitudes[found])


def qubit_elements(bra: QubitVector, ket: QubitVector, operators: Sequence[PauliSum]) -> np.ndarray:
    """``<bra|O|ket>`` for each operator."""
    states = np.union1d(bra.states, ket.states)
    left, right, table = bra.on(states), ket.on(states), build_table(states, len(states))
    images = (PauliMatrix(each, states, table).times(right) for each in operators)
    return np.array([np.vdot(left, image) for image in images], complex)


class QubitSpace:
    """Implements `Space`. A sector is labelled by its number of ones, or else its parities."""

    def __init__(self, hamiltonian: PauliSum, energy_scale: float) -> None:
        self.hamiltonian, self.energy_scale = hamiltonian, energy_scale
        self.num_bits = width = hamiltonian.num_qubits
        self.totals: tuple[int, ...] = (2**width,)
        self.dtype: type = float if hamiltonian.is_real else complex
        self._masks = np.unique(hamiltonian.x).tolist()
        # Growth ends at this many bit strings, or at this many matrix elements.
        largest = int(min(400_000, 2e7 / max(1, len(self._masks))))
        self.sizes = Sizes(largest // 20, largest // 4, exact=4096, largest=largest)
        qubits = [1 << qubit for qubit in range(width)]
        ones = PauliSum.of(width, [0] * width, qubits, [1] * width)
        self._keeps_ones = hamiltonian.commutator(ones).spread <= _ROUNDING * hamiltonian.spread
        # Each conserved parity doubles the number of sectors to search.
        self._parities = np.array(null_space(self._masks, width)[:6], np.uint64)

    def labels(self, states: np.ndarray) -> np.ndarray:
        """The label of each basis state's sector."""
        if self._keeps_ones:
            return np.bitwise_count(states).astype(int)
        return masks_of(np.bitwise_count(states[:, None] & self._parities) & 1).astype(int)

    def subspace(self, strings: Strings) -> QubitSubspace:
        return QubitSubspace(self, strings[0])

    def dimension(self, counts: Sequence[int]) -> int:
        return counts[0]

    def memory(self, size: int, k: int) -> float:
        vectors = 16 * 3 * VECTORS_PER_ROOT * (k + 1)
        # A matrix element inside or outside the subspace is held with its indices, and sorted.
        return min(size, *self.totals) * (100 * len(self._masks) + vectors)

    def multiplicities(self, sector: Sector) -> np.ndarray:
        return np.empty(0, int)

    def split(self, basis_states: np.ndarray) -> Strings:
        return (basis_states,)

    def repaired(
        self, samples: np.ndarray, weights: Sequence[Scores], rng: np.random.Generator
    ) -> np.ndarray:
        return samples  # every bit string is a basis state


class QubitSubspace:
    """Implements `Subspace`, with a sparse matrix for each sector."""

    def __init__(self, space: QubitSpace, states: np.ndarray) -> None:
        labels, self._operator = space.labels(states), space.hamiltonian
        self._states = {Sector(int(n)): np.sort(states[labels == n]) for n in np.unique(labels)}
        self.dimensions = {sector: len(own) for sector, own in self._states.items()}
        self._inside: dict[Sector, csr_array] = {}
        self._outside: dict[Sector, tuple[np.ndarray, np.ndarray, csc_array]] = {}

    def diagonal(self, sector: Sector) -> np.ndarray:
        return diagonal(self._operator, self._states[sector])

    def matrix(self, sector: Sector, indices: np.ndarray) -> np.ndarray:
        return PauliMatrix(self._operator, self._states[sector][indices]).inside().toarray()

    def apply(self, vectors: BySector) -> BySector:
        for sector in vectors.keys() - self._inside.keys():
            self._inside[sector] = PauliMatrix(self._operator, self._states[sector]).inside()
        return {sector: self._inside[sector] @ each for sector, each in vectors.items()}

    def apply_spin(self, vectors: BySector) -> BySector:
        raise NotImplementedError("a qubit operator has no multiplicities")

    def vector(self, sector: Sector, amplitudes: np.ndarray) -> QubitVector:
        return QubitVector(self._states[sector], amplitudes)

    def projected(self, root: Root) -> np.ndarray:
        return cast(QubitVector, root.vector).on(self._states[root.sector])

    def second_order(self, root: Root, expected: float) -> SecondOrder:
        own, amplitudes = cast(QubitVector, root.vector)
        if root.sector not in self._outside:
            states, matrix = PauliMatrix(self._operator, own).outside(_ROUNDING)
            self._outside[root.sector] = states, diagonal(self._operator, states), matrix
        states, energies, matrix = self._outside[root.sector]
        squared = np.abs(matrix @ amplitudes) ** 2
        coupled = squared > 0
        gains = Scores(states[coupled], lowering(squared[coupled], energies[coupled] - root.energy))
        return SecondOrder(float(gains.values.sum()), float(squared.sum()), (gains,))
