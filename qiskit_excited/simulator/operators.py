"""A Pauli sum as a linear map on one sector."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse

from qiskit_excited.core.paulis import PauliSum
from qiskit_excited.core.resources import in_parallel
from qiskit_excited.simulator.kernels.operators import (
    multiply_stored,
    multiply_unstored,
    sparse_rows,
)
from qiskit_excited.simulator.product_form import ProductForm
from qiskit_excited.simulator.sector import Sector

_ALWAYS_STORED = 250_000
_MAX_STORED = 40_000_000
# One stored element takes about as long as this many operations of a matrix product.
_FLOPS_PER_ELEMENT = 20
_SAMPLED_ROWS = 64


class SectorOperator:
    """The part of an operator that stays in a sector, and apart from it the part that leaves."""

    def __init__(self, sector: Sector, operator: PauliSum) -> None:
        self.sector = sector
        self.operator = operator
        self.dtype = np.dtype(float if operator.is_real else complex)
        self._size = float(np.abs(operator.coeffs[operator.x != 0]).max(initial=0.0))

    def __call__(self, psi: np.ndarray) -> np.ndarray:
        """``P O psi``, where ``P`` projects on the sector."""
        return self._multiply(psi)

    def squared(self, psi: np.ndarray) -> np.ndarray:
        """``P O O psi`` for a Hermitian operator, paths outside the sector included."""
        inside = self(self(psi))
        outside, leak = self.leak
        return inside + leak.conj().T @ (leak @ psi) if len(outside) else inside

    @cached_property
    def leak(self) -> tuple[np.ndarray, scipy.sparse.sparray]:
        """The basis states outside that the operator reaches, and the matrix onto them."""
        rows = self.sector.states[: 0 if self.sector.is_full else None]
        pointers, sources, values = self._rows(self.operator.adjoint(), rows, inside=False)
        outside, places = np.unique(sources, return_inverse=True)
        pointers = np.pad(pointers.astype(np.int64), (0, len(self.sector) - len(rows)))
        shape = len(outside), len(self.sector)
        return outside, scipy.sparse.csc_array((values.conj(), places, pointers), shape=shape)

    @cached_property
    def matrix(self) -> scipy.sparse.sparray:
        """The part that stays, stored."""
        pointers, columns, values = self._rows(self.operator, self.sector.states, inside=True)
        parts = values, columns.astype(np.int32), pointers.astype(np.int32)
        return scipy.sparse.csr_array(parts, shape=(len(self.sector),) * 2)

    @cached_property
    def _multiply(self) -> Callable[[np.ndarray], np.ndarray]:
        states = self.sector.states
        sample = states[:: max(1, len(states) // _SAMPLED_ROWS) | 1].copy()
        per_row = len(self._rows(self.operator, sample, inside=True)[2]) / len(sample)
        elements = per_row * len(states)
        if elements > _ALWAYS_STORED:
            product = ProductForm.build(self.sector, self.operator)
            if product is not None and (
                product.flops < _FLOPS_PER_ELEMENT * elements or elements > _MAX_STORED
            ):
                return product
        return self._stored() if elements <= _MAX_STORED else self._unstored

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
        arguments = self.sector.states, self.sector.table, _grouped(self.operator), psi, out
        in_parallel(lambda first, stop: multiply_unstored(*arguments, first, stop), len(psi))
        return out

    def _rows(
        self, operator: PauliSum, rows: np.ndarray, *, inside: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        # Terms that cancel leave rounding behind, which must not count as a way out.
        floor = self._size * (1e-15 if inside else 1e-10)
        sector = self.sector
        return sparse_rows(rows, sector.states, sector.table, _grouped(operator), floor, inside)


def _grouped(operator: PauliSum) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    x, first = np.unique(operator.x, return_index=True)
    coeffs = operator.coeffs.real.copy() if operator.is_real else operator.coeffs
    return x, np.append(first, len(operator)), operator.z, coeffs
