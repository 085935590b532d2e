"""A Pauli sum as a linear map on one sector."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.numerics.pauli_matrices import PauliMatrix, diagonal, multiply_stored
from qiskit_excited.simulator.grid import typical_leak
from qiskit_excited.simulator.product_form import ProductForm
from qiskit_excited.simulator.sector import Sector

# A matrix with this few elements (6 MB) is too cheap to be worth a product form.
ALWAYS_STORED = 500_000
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
        self._elements = PauliMatrix(operator, sector.states, sector.table)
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
        return diagonal(self.operator, self.sector.states)

    @cached_property
    def leak(self) -> tuple[np.ndarray, csc_array]:
        """The basis states outside that the operator reaches, and the matrix onto them."""
        if self.sector.is_full or self.stays_inside():
            return self.sector.states[:0], csc_array((0, len(self.sector)))
        return self._elements.outside(_CUTOFF_OUTSIDE)

    @cached_property
    def _multiply(self) -> Callable[[np.ndarray], np.ndarray]:
        """The fastest form that fits: a sparse matrix, a product form, or elements on the fly."""
        states = self.sector.states
        sample = states[:: max(1, len(states) // 64) | 1].copy()  # a rough count will do
        elements = len(self._elements.rows(sample)[2]) / len(sample) * len(states)
        product = ProductForm.build(states, self.operator) if elements > ALWAYS_STORED else None
        # One stored element takes about as long as 20 operations of a matrix product.
        if product and (product.flops < 20 * elements or elements > self._max_stored):
            return product
        if elements > self._max_stored:
            return self._elements.times
        rows, kind = self._elements.rows(), None if self.operator.is_real else complex
        return lambda psi: multiply_stored(rows, psi, np.zeros(len(psi), kind or psi.dtype))

    def stays_inside(self, min_states: int = 10_000) -> bool:
        """Whether a quick test shows that nothing leaks. It does not pay on a small sector."""
        grid = self.sector.gates.grid if len(self.sector) >= min_states else None
        cutoff = _CUTOFF_OUTSIDE * self._elements.largest_coupling
        return grid is not None and typical_leak(grid, self.operator, self) < cutoff
