"""Matrix elements of a tapered state, as linear functions of its measured density matrix.

A density matrix is held as a table: ``table[f, a]`` is ``rho[a ^ flips[f], a]``, for those flips
that are measured. A Walsh transform along ``a`` turns it into the values of Pauli strings.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy.sparse
from qiskit.quantum_info import PauliList

from qiskit_excited.circuits.paulis import POWERS_OF_I, PauliSum, pauli_list
from qiskit_excited.circuits.program import State
from qiskit_excited.core.bits import signs, walsh
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.evaluation.protocol import Applied, Ket
from qiskit_excited.evaluation.shallow import Tapering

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
        states = self.tapering.states
        rows, columns = _matrix(self.operator, states, states).tocoo().coords
        return np.union1d(0, rows ^ columns).astype(np.int64)

    @property
    def size(self) -> int:
        """The number of basis states."""
        return len(self.is_kept)

    @cached_property
    def masks(self) -> tuple[np.ndarray, np.ndarray]:
        """The X and Z masks of the strings that are measured, which leave out the identity."""
        rows, z = np.divmod(self._entries, self.size)
        return self.flips[rows], z

    @cached_property
    def strings(self) -> PauliList:
        """The strings themselves."""
        return pauli_list(self.tapering.width, *np.array(self.masks, dtype=np.uint64))

    @property
    def needs_shots(self) -> bool:
        """False if all is known without a string, as the energy of one basis state is."""
        return len(self._entries) > 0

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
        phases = POWERS_OF_I[np.bitwise_count(np.bitwise_and(*self.masks)) % 4]
        return phases.real if self.is_real else phases

    @cached_property
    def _kept_entries(self) -> np.ndarray:
        return (self.is_kept[self.flips[:, None] ^ np.arange(self.size)] & self.is_kept).ravel()


class MeasuredDensity:
    """The part of `Evaluator` that qEOM and QSE use once they have their ground state.

    Args:
        frame: The qubits of that state.
        values: Its strings' values, in the rows of `Estimates`. Row 1 gets no check of the
            electron counts, since it is the unmitigated one.
    """

    def __init__(self, frame: Frame, values: np.ndarray) -> None:
        self._frame, self._values = frame, values

    def expectations(
        self, kets: Sequence[Ket], operators: Sequence[PauliSum], *, final: bool = False
    ) -> Estimates:
        rows = self.transitions(kets, operators).rows
        return Estimates(np.diagonal(rows, axis1=2, axis2=3).swapaxes(1, 2))

    def transitions(
        self, kets: Sequence[Ket], operators: Sequence[PauliSum], *, final: bool = False
    ) -> Estimates:
        identity = PauliSum.identity(operators[0].num_qubits)
        basis = [ket.operator if isinstance(ket, Applied) else identity for ket in kets]
        return self._matrices([self._frame.sandwiches(basis, each) for each in operators])

    def commutators(
        self, state: State, hamiltonian: PauliSum, blocks: Sequence[Sequence[PauliSum]]
    ) -> list[Estimates]:
        return [self._matrices(self._frame.commutators(block, hamiltonian)) for block in blocks]

    def _matrices(self, maps: Sequence[Sparse], batch_size: int = 2**22) -> Estimates:
        """Rows become tables about ``batch_size`` numbers at a time, to bound the memory."""

        def applied(values: np.ndarray, is_checked: bool) -> np.ndarray:
            tables = self._frame.tables(values, is_checked=is_checked).T
            return np.stack([(each @ tables).T for each in maps], axis=1)

        batches = -(-len(self._values) * maps[0].shape[1] // batch_size)
        parts = np.array_split(self._values, min(batches, len(self._values)))
        rows = np.concatenate([applied(part, True) for part in parts])
        if len(rows) > 1:
            rows[1] = applied(self._values[1:2], False)[0]
        size = round(maps[0].shape[0] ** 0.5)
        return Estimates(rows.reshape(len(rows), len(maps), size, size))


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
