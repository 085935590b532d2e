"""Any qubit operator, among chosen bit strings."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from scipy.sparse import csr_array

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.core.bits import find_sorted, masks_of, null_space
from qiskit_excited.numerics.compiled import kernel, odd
from qiskit_excited.numerics.davidson import VECTORS_PER_ROOT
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


def flips(operator: PauliSum, states: np.ndarray) -> Iterator[tuple[np.uint64, np.ndarray]]:
    """Each mask of flipped bits, with ``<state ^ mask|O|state>`` for every state."""
    coeffs = np.ascontiguousarray(operator.coeffs.real if operator.is_real else operator.coeffs)
    masks, firsts = np.unique(operator.x, return_index=True)
    for mask, first, stop in zip(masks, firsts, [*firsts[1:], len(operator)], strict=False):
        yield mask, _flip_coefficients(states, operator.z[first:stop], coeffs[first:stop])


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
    values = np.zeros(len(operators), complex)
    for index, operator in enumerate(operators):
        for mask, coefficients in flips(operator, ket.states):
            values[index] += np.vdot(bra.on(ket.states ^ mask), coefficients * ket.amplitudes)
    return values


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

    def energies(self, states: np.ndarray) -> np.ndarray:
        """The diagonal elements of some basis states."""
        diagonal = self.hamiltonian.select(self.hamiltonian.x == 0)
        return _flip_coefficients(states, diagonal.z, np.ascontiguousarray(diagonal.coeffs.real))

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
        states = np.sort(states)
        labels = space.labels(states)
        self._parts = {Sector(int(n)): _Part(space, states[labels == n]) for n in np.unique(labels)}
        self.dimensions = {sector: len(part.states) for sector, part in self._parts.items()}

    def diagonal(self, sector: Sector) -> np.ndarray:
        return self._parts[sector].energies

    def matrix(self, sector: Sector, indices: np.ndarray) -> np.ndarray:
        return np.asarray(self._parts[sector].inner[indices][:, indices].toarray())

    def apply(self, vectors: BySector) -> BySector:
        return {sector: self._parts[sector].inner @ each for sector, each in vectors.items()}

    def apply_spin(self, vectors: BySector) -> BySector:
        raise NotImplementedError("a qubit operator has no multiplicities")

    def vector(self, sector: Sector, amplitudes: np.ndarray) -> QubitVector:
        return QubitVector(self._parts[sector].states, amplitudes)

    def projected(self, root: Root) -> np.ndarray:
        return cast(QubitVector, root.vector).on(self._parts[root.sector].states)

    def second_order(self, root: Root, expected: float) -> SecondOrder:
        states, energies, matrix = self._parts[root.sector].outer
        squared = np.abs(matrix @ cast(QubitVector, root.vector).amplitudes) ** 2
        coupled = squared > 0
        gains = Scores(states[coupled], lowering(squared[coupled], energies[coupled] - root.energy))
        return SecondOrder(float(gains.values.sum()), float(squared.sum()), (gains,))


class _Part:
    """One sector's basis states, and the operator's columns for them."""

    def __init__(self, space: QubitSpace, states: np.ndarray) -> None:
        self._space, self.states, self.energies = space, states, space.energies(states)

    @cached_property
    def inner(self) -> csr_array:
        """The matrix among them."""
        targets, columns, values = self._elements(inside=True)
        shape = (len(self.states),) * 2
        return csr_array((values, (np.searchsorted(self.states, targets), columns)), shape)

    @cached_property
    def outer(self) -> tuple[np.ndarray, np.ndarray, csr_array]:
        """The other states that they couple to, their energies, and the matrix to them."""
        targets, columns, values = self._elements(inside=False)
        states, rows = np.unique(targets, return_inverse=True)
        matrix = csr_array((values, (rows, columns)), (len(states), len(self.states)))
        return states, self._space.energies(states), matrix

    def _elements(self, *, inside: bool) -> list[np.ndarray]:
        operator = self._space.hamiltonian
        least = _ROUNDING * np.abs(operator.coeffs[operator.x != 0]).max(initial=0)
        parts: list[tuple[np.ndarray, ...]]
        parts = [(self.states[:0], np.empty(0, np.int32), np.empty(0, self._space.dtype))]
        for mask, values in flips(operator, self.states):
            targets = self.states ^ mask
            kept = (np.abs(values) > least) & ((find_sorted(self.states, targets) >= 0) == inside)
            parts.append((targets[kept], np.flatnonzero(kept).astype(np.int32), values[kept]))
        return [np.concatenate(each) for each in zip(*parts, strict=True)]


@kernel
def _flip_coefficients(states: np.ndarray, z: np.ndarray, coeffs: np.ndarray) -> np.ndarray:
    """``sum_t coeffs[t] (-1)^(z[t] . state)``: what the terms that flip the same bits add up to."""
    totals = np.zeros(len(states), coeffs.dtype)
    for term in range(len(z)):
        for index in range(len(states)):
            totals[index] += coeffs[term] * (1 - 2 * odd(states[index] & z[term]))
    return totals
