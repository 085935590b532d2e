"""A Pauli sum as a linear map on one sector."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import scipy.sparse

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.core.resources import in_parallel
from qiskit_excited.simulator.elements import (
    grouped_terms,
    multiply_stored,
    multiply_unstored,
    sparse_rows,
)
from qiskit_excited.simulator.grid import typical_leak
from qiskit_excited.simulator.product_form import ROUNDING, ProductForm
from qiskit_excited.simulator.sector import Sector

# A matrix with this few elements (6 MB) is too cheap to be worth a product form.
_ALWAYS_STORED = 500_000
# Terms that cancel leave rounding errors, which must not count as couplings out of the sector.
_CUTOFF_OUTSIDE = 1e-10
# A round of a search asks for the energy, variance and gradients of one state in turn. So a long
# operator keeps its last product. Short ones are cheap, and too many to keep two vectors each.
_MIN_TERMS_TO_REMEMBER = 500


class SectorOperator:
    """An operator's block within a sector and, separately, its couplings out of the sector.

    At 12 bytes for a real element and its column, ``max_stored`` elements take about 0.5 GB.
    """

    def __init__(self, sector: Sector, operator: PauliSum, max_stored: float = 4e7) -> None:
        self.sector, self.operator, self._max_stored = sector, operator, max_stored
        self.dtype = np.dtype(float if operator.is_real else complex)
        self._largest_coupling = float(np.abs(operator.coeffs[operator.x != 0]).max(initial=0.0))
        self._last = b"", np.empty(0)

    def __call__(self, psi: np.ndarray) -> np.ndarray:
        """``P O psi``, where ``P`` projects on the sector."""
        if len(self.operator) < _MIN_TERMS_TO_REMEMBER:
            return self._multiply(psi)
        content, last = psi.tobytes(), self._last
        if content != last[0]:
            last = self._last = content, self._multiply(psi)
        return last[1].copy()

    def squared(self, psi: np.ndarray) -> np.ndarray:
        """``P O O psi`` for a Hermitian operator, with intermediate states outside the sector."""
        inside = self._multiply(self(psi))
        outside, leak = self.leak
        return inside + leak.conj().T @ (leak @ psi) if len(outside) else inside

    @cached_property
    def diagonal(self) -> np.ndarray:
        """The real part of each diagonal element."""
        terms = grouped_terms(self.operator.select(self.operator.x == 0))
        states, out = self.sector.states, np.zeros(len(self.sector), dtype=terms[3].dtype)
        multiply_unstored((states, self.sector.table, terms), np.ones(len(out)), out, 0, len(out))
        return out.real

    @cached_property
    def leak(self) -> tuple[np.ndarray, scipy.sparse.sparray]:
        """The basis states outside that the operator reaches, and the matrix onto them."""
        rows = self.sector.states[: 0 if self.sector.is_full or self.stays_inside() else None]
        pointers, sources, values = self._rows(self.operator.adjoint(), rows, inside=False)
        outside, indices = np.unique(sources, return_inverse=True)
        pointers = np.pad(pointers.astype(np.int64), (0, len(self.sector) - len(rows)))
        shape = len(outside), len(self.sector)
        return outside, scipy.sparse.csc_array((values.conj(), indices, pointers), shape=shape)

    @cached_property
    def matrix(self) -> scipy.sparse.sparray:
        """The block within the sector, as a sparse matrix."""
        pointers, columns, values = self._rows(self.operator, self.sector.states, inside=True)
        parts = values, columns.astype(np.int32), pointers.astype(np.int32)
        return scipy.sparse.csr_array(parts, shape=(len(self.sector),) * 2)

    @cached_property
    def _multiply(self) -> Callable[[np.ndarray], np.ndarray]:
        """The fastest form that fits: a sparse matrix, a product form, or elements on the fly."""
        states = self.sector.states
        sample = states[:: max(1, len(states) // 64) | 1].copy()  # a rough count will do
        elements = (
            len(self._rows(self.operator, sample, inside=True)[2]) / len(sample) * len(states)
        )
        product = ProductForm.build(states, self.operator) if elements > _ALWAYS_STORED else None
        # One stored element takes about as long as 20 operations of a matrix product.
        if product and (product.flops < 20 * elements or elements > self._max_stored):
            return product
        return self._stored() if elements <= self._max_stored else self._unstored

    def stays_inside(self, min_states: int = 10_000) -> bool:
        """Whether a quick test shows that nothing leaks. It does not pay on a small sector."""
        grid = self.sector.gates.grid if len(self.sector) >= min_states else None
        cutoff = _CUTOFF_OUTSIDE * self._largest_coupling
        return grid is not None and typical_leak(grid, self.operator, self) < cutoff

    def _stored(self) -> Callable[[np.ndarray], np.ndarray]:
        pointers, columns, values = self._rows(self.operator, self.sector.states, inside=True)
        matrix, is_complex = (pointers, columns.astype(np.uint32), values), self.dtype == complex

        def multiply(psi: np.ndarray) -> np.ndarray:
            out = np.zeros(len(psi), dtype=complex if is_complex else psi.dtype)
            multiply_stored(matrix, psi, out)
            return out

        return multiply

    def _unstored(self, psi: np.ndarray) -> np.ndarray:
        out = np.zeros(len(psi), dtype=np.result_type(psi, self.dtype))
        matrix = self.sector.states, self.sector.table, grouped_terms(self.operator)
        in_parallel(partial(multiply_unstored, matrix, psi, out), len(psi))
        return out

    def _rows(self, operator: PauliSum, rows: np.ndarray, *, inside: bool) -> tuple:
        cutoff = self._largest_coupling * (ROUNDING if inside else _CUTOFF_OUTSIDE)
        states, table = self.sector.states, self.sector.table
        return sparse_rows(rows, states, table, grouped_terms(operator), cutoff, inside)
