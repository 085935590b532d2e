"""Matrix elements of a tapered state, as linear functions of its density matrix.

A density matrix is held as a table: ``table[f, a]`` is ``rho[a ^ flips[f], a]``, for those flips
that are measured. A Walsh transform along ``a`` turns it into the values of Pauli strings.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy.sparse

from qiskit_excited.circuits.paulis import POWERS_OF_I, PauliSum
from qiskit_excited.core.bits import signs, walsh
from qiskit_excited.core.meter import Strings
from qiskit_excited.evaluation.planned.tapered import Tapering

Sparse: TypeAlias = scipy.sparse.csr_array
# Smaller matrix elements are what rounding leaves of a zero.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Frame:
    """The tapered qubits of one state, and what is measured on them.

    Attributes:
        is_kept: For each basis state, whether it passes the check of the electron counts.
        is_real: Whether the state is real, so that strings with an odd number of Y are zero.
        operator: If only one operator is needed, only its strings are measured.
    """

    tapering: Tapering
    is_kept: np.ndarray
    is_real: bool
    operator: PauliSum | None = None

    @cached_property
    def flips(self) -> np.ndarray:
        """The sorted X masks of the strings that are measured, from 0."""
        if self.operator is None:
            return np.arange(self.size)
        rows, columns = (
            _matrix(self.operator, self.tapering.states, self.tapering.states).tocoo().coords
        )
        return np.union1d(0, rows ^ columns).astype(np.int64)

    @property
    def size(self) -> int:
        """The number of basis states."""
        return len(self.is_kept)

    @cached_property
    def strings(self) -> Strings:
        """The strings that are measured, which leave out the identity."""
        rows, z = np.divmod(self._entries, self.size)
        return Strings(self.flips[rows], z)

    def tables(self, values: np.ndarray, *, is_checked: bool) -> np.ndarray:
        """The flat table of each row of the strings' values; if checked, of its kept part."""
        padded = np.zeros((len(values), self._kept_entries.size), dtype=self._phases.dtype)
        padded[:, 0] = 1
        padded[:, self._entries] = values * self._phases
        tables = walsh(padded.reshape(len(values), -1, self.size)).reshape(padded.shape) / self.size
        if is_checked:
            tables *= self._kept_entries
            tables /= tables[:, : self.size].sum(axis=1, keepdims=True)
        return tables

    def values_of(self, vector: np.ndarray) -> np.ndarray:
        """The strings' values in a pure state."""
        indices = np.arange(self.size)
        table = vector[self.flips[:, None] ^ indices] * vector.conj()
        return (walsh(table).ravel()[self._entries] / self._phases).real

    def coefficients(self, functionals: np.ndarray) -> np.ndarray:
        """For each linear function of a table's kept part: its constant, and then each string's."""
        kept = (functionals * self._kept_entries).reshape(len(functionals), -1, self.size)
        flat = walsh(kept).reshape(functionals.shape) / self.size
        return np.column_stack((flat[:, 0], flat[:, self._entries] * self._phases)).real

    def sandwiches(self, basis: Sequence[PauliSum], operator: PauliSum | None) -> Sparse:
        """The map from a flat table to ``<O_u^+ A O_v>``, flattened. None stands for ``A = 1``."""
        images, states = _stacked(basis, self.tapering.states)
        middle = images if operator is None else _matrix(operator, states, states) @ images
        return self._as_map(images.conj().T @ middle, len(basis))

    def commutators(self, block: Sequence[PauliSum], hamiltonian: PauliSum) -> list[Sparse]:
        """The maps to the two matrices of `Evaluator.commutators`."""
        basis = [*block, *(operator.adjoint() for operator in block)]
        images, states = _stacked(basis, self.tapering.states)
        after_h, reached = _stacked([hamiltonian], self.tapering.states)
        late = scipy.sparse.hstack([_matrix(o, reached, states) @ after_h for o in basis])
        mixed = images.conj().T @ late
        energy = images.conj().T @ _matrix(hamiltonian, states, states) @ images
        size = len(basis)
        energy = self._as_map(energy - (mixed + mixed.conj().T) / 2, size)
        metric = self._as_map(images.conj().T @ images, size)
        # <O_j H O_i^+> is the element between the adjoints, which lie half a list further on.
        order = np.roll(np.arange(size), len(block))
        mirrored = (order[None, :] * size + order[:, None]).ravel()
        return [energy + energy[mirrored], metric - metric[mirrored]]

    def _as_map(self, elements: Sparse, count: int) -> Sparse:
        """From ``<a| ... |b>`` at row ``(u, a)`` and column ``(v, b)``."""
        entries = elements.tocoo()
        (u, a), (v, b) = (np.divmod(i.astype(np.int64), self.size) for i in entries.coords)
        columns = np.searchsorted(self.flips, a ^ b) * self.size + a
        shape = count**2, len(self.flips) * self.size
        return Sparse((entries.data, (u * count + v, columns)), shape=shape)

    @cached_property
    def _entries(self) -> np.ndarray:
        is_even = np.bitwise_count(self.flips[:, None] & np.arange(self.size)) % 2 == 0
        is_wanted = is_even | (not self.is_real)
        if self.operator is not None:
            identity = [PauliSum.identity(self.operator.num_qubits)]
            whole, norm = (self.sandwiches(identity, o).toarray()[0] for o in (self.operator, None))
            needed = np.array([whole, whole * self._kept_entries, norm * self._kept_entries])
            coefficients = walsh(needed.reshape(len(needed), -1, self.size)) / self.size
            is_wanted &= (np.abs(coefficients) > _ROUNDING).any(axis=0)
        is_wanted[0, 0] = False
        return np.flatnonzero(is_wanted)

    @cached_property
    def _phases(self) -> np.ndarray:
        phases = POWERS_OF_I[np.bitwise_count(self.strings.x & self.strings.z) % 4]
        return phases.real if self.is_real else phases

    @cached_property
    def _kept_entries(self) -> np.ndarray:
        return (self.is_kept[self.flips[:, None] ^ np.arange(self.size)] & self.is_kept).ravel()


def _elements(operator: PauliSum, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The basis state, the index of the source and the value of each element that is not zero."""
    coeffs = operator.coeffs.real if operator.is_real else operator.coeffs
    flips, starts = np.unique(operator.x, return_index=True)
    parts = [(sources[:0], np.zeros(0, dtype=int), coeffs[:0])]
    for flip, start, end in zip(flips, starts, [*starts[1:], len(coeffs)], strict=False):
        values = signs(sources[:, None] & operator.z[start:end]) @ coeffs[start:end]
        found = np.flatnonzero(np.abs(values) > _ROUNDING)
        parts.append((sources[found] ^ flip, found, values[found]))
    targets, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return targets, columns, values


def _matrix(operator: PauliSum, sources: np.ndarray, targets: np.ndarray) -> Sparse:
    """The operator from one list of basis states to another."""
    reached, columns, values = _elements(operator, sources)
    is_inside = np.isin(reached, targets)
    order = np.argsort(targets)
    rows = order[np.searchsorted(targets, reached[is_inside], sorter=order)]
    shape = len(targets), len(sources)
    return Sparse((values[is_inside], (rows, columns[is_inside])), shape=shape)


def _stacked(operators: Sequence[PauliSum], sources: np.ndarray) -> tuple[Sparse, np.ndarray]:
    """The operators' matrices side by side, and the basis states that their rows stand for."""
    parts = [_elements(operator, sources) for operator in operators]
    states, rows = np.unique(np.concatenate([part[0] for part in parts]), return_inverse=True)
    columns = np.concatenate([i * len(sources) + part[1] for i, part in enumerate(parts)])
    values = np.concatenate([part[2] for part in parts])
    shape = len(states), len(operators) * len(sources)
    return Sparse((values, (rows, columns)), shape=shape), states
