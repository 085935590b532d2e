"""A Pauli sum as a linear map on one sector."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.core.resources import in_parallel
from qiskit_excited.simulator.kernels.operators import (
    grouped_terms,
    multiply_stored,
    multiply_unstored,
    sparse_rows,
)
from qiskit_excited.simulator.leak import typical_leak
from qiskit_excited.simulator.product_form import ROUNDING, ProductForm
from qiskit_excited.simulator.sector import Sector

# A matrix with this few elements (6 MB) is too cheap to be worth a product form.
_ALWAYS_STORED = 500_000
# At 12 bytes for a real element and its column, the largest stored matrix takes about 0.5 GB.
_MAX_STORED = 40_000_000
# One stored element takes about as long as this many operations of a matrix product.
_FLOPS_PER_ELEMENT = 20
# Only a rough count of the elements is needed to choose among the forms.
_SAMPLED_ROWS = 64
# Terms that cancel leave rounding errors, which must not count as couplings out of the sector.
_CUTOFF_OUTSIDE = 1e-10
# From this size on, to list those couplings takes longer than to test whether there are any.
_MIN_TESTED_STATES = 10_000
# A round of a search asks for the energy, variance and gradients of one state in turn. So a long
# operator keeps its last product. Short ones are cheap, and too many to keep two vectors each.
_MIN_TERMS_TO_REMEMBER = 500


class SectorOperator:
    """An operator's block within a sector and, separately, its couplings out of the sector."""

    def __init__(self, sector: Sector, operator: PauliSum) -> None:
        self.sector = sector
        self.operator = operator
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
        multiply_unstored(states, self.sector.table, terms, np.ones(len(out)), out, 0, len(out))
        return out.real

    @cached_property
    def leak(self) -> tuple[np.ndarray, scipy.sparse.sparray]:
        """The basis states outside that the operator reaches, and the matrix onto them."""
        rows = self.sector.states[: 0 if self.sector.is_full or self._stays_inside() else None]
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
        sample = states[:: max(1, len(states) // _SAMPLED_ROWS) | 1].copy()
        per_row = len(self._rows(self.operator, sample, inside=True)[2]) / len(sample)
        elements = per_row * len(states)
        if elements > _ALWAYS_STORED:
            product = ProductForm.build(states, self.operator)
            if product is not None and (
                product.flops < _FLOPS_PER_ELEMENT * elements or elements > _MAX_STORED
            ):
                return product
        return self._stored() if elements <= _MAX_STORED else self._unstored

    def _stays_inside(self) -> bool:
        """Whether a quick test shows that nothing leaks from a large sector."""
        grid = self.sector.gates.grid if len(self.sector) >= _MIN_TESTED_STATES else None
        cutoff = _CUTOFF_OUTSIDE * self._largest_coupling
        return grid is not None and typical_leak(grid, self.operator, self) < cutoff

    def _stored(self) -> Callable[[np.ndarray], np.ndarray]:
        pointers, columns, values = self._rows(self.operator, self.sector.states, inside=True)
        columns = columns.astype(np.uint32)
        is_complex = self.dtype == complex

        def multiply(psi: np.ndarray) -> np.ndarray:
            out = np.zeros(len(psi), dtype=complex if is_complex else psi.dtype)
            multiply_stored(pointers, columns, values, psi, out)
            return out

        return multiply

    def _unstored(self, psi: np.ndarray) -> np.ndarray:
        out = np.zeros(len(psi), dtype=np.result_type(psi, self.dtype))
        arguments = self.sector.states, self.sector.table, grouped_terms(self.operator), psi, out
        in_parallel(lambda first, stop: multiply_unstored(*arguments, first, stop), len(psi))
        return out

    def _rows(
        self, operator: PauliSum, rows: np.ndarray, *, inside: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        cutoff = self._largest_coupling * (ROUNDING if inside else _CUTOFF_OUTSIDE)
        sector = self.sector
        return sparse_rows(
            rows, sector.states, sector.table, grouped_terms(operator), cutoff, inside
        )
