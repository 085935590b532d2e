"""Sums of Pauli strings held as bit masks, for fast algebra on up to 64 qubits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from qiskit.quantum_info import Operator, PauliList, SparseObservable, SparsePauliOp

from qiskit_excited.core.bits import bit_table, gather_bits, mask_of, masks_of, signs
from qiskit_excited.core.errors import InputError, ProblemTooLargeError

MAX_QUBITS = 64  # the bits in one mask
POWERS_OF_I = np.array([1, 1j, -1, -1j])
# Some 50 times the machine epsilon: a sum this far below its terms is only their rounding error.
_ROUNDING = 1e-14
# Operators that differ by less than this share of their spread are the same but for rounding.
_SAME_OPERATOR = 1e-7
# Two large operators are multiplied in batches of this many pairs of terms, to bound the memory.
_PRODUCTS_AT_ONCE = 4_000_000


@dataclass(frozen=True, eq=False)
class PauliSum:
    """The operator ``sum_t coeffs[t] X^x[t] Z^z[t]``, with distinct terms sorted by ``x``.

    A term sends basis state ``b`` to ``b ^ x`` with amplitude ``coeff * (-1)^(z . b)``, so real
    coefficients mean a real matrix. Instances hash by identity and serve as cache keys.
    """

    num_qubits: int
    x: np.ndarray
    z: np.ndarray
    coeffs: np.ndarray

    @classmethod
    def of(cls, num_qubits: int, x: ArrayLike, z: ArrayLike, coeffs: ArrayLike) -> PauliSum:
        """Add up repeated terms, and drop those that cancel to within rounding error."""
        coeffs = np.asarray(coeffs, dtype=complex).ravel()
        x, z, indices = distinct_strings(x, z)
        real, imag = (np.bincount(indices, part, len(x)) for part in (coeffs.real, coeffs.imag))
        total = real + 1j * imag
        cutoff = _ROUNDING * np.abs(coeffs).max(initial=0.0)
        total.real[np.abs(total.real) <= cutoff] = 0
        total.imag[np.abs(total.imag) <= cutoff] = 0
        keep = total != 0
        return cls(num_qubits, x[keep], z[keep], total[keep])

    @classmethod
    def identity(cls, num_qubits: int, value: complex = 1.0) -> PauliSum:
        """``value`` times the identity."""
        return cls.of(num_qubits, [0], [0], [value])

    @classmethod
    def total(cls, parts: Sequence[PauliSum]) -> PauliSum:
        """The sum of one or more operators."""
        terms = zip(*((part.x, part.z, part.coeffs) for part in parts), strict=True)
        return cls.of(max(part.num_qubits for part in parts), *map(np.concatenate, terms))

    @classmethod
    def from_qiskit(cls, operator: SparsePauliOp, qubits: Sequence[int] | None = None) -> PauliSum:
        """Convert, keeping only ``qubits`` (in that order) and taking the rest to be in ``|0>``."""
        x, z = operator.paulis.x, operator.paulis.z
        coeffs = operator.coeffs * POWERS_OF_I[((x & z).sum(axis=1) - operator.paulis.phase) % 4]
        if qubits is not None:
            columns = list(qubits)
            keep = x.sum(axis=1) == x[:, columns].sum(axis=1)
            x, z, coeffs = x[keep][:, columns], z[keep][:, columns], coeffs[keep]
        check_width(x.shape[1])
        return cls.of(x.shape[1], masks_of(x), masks_of(z), coeffs)

    def to_qiskit(self) -> SparsePauliOp:
        """The same operator as a ``SparsePauliOp``."""
        if not len(self):
            return SparsePauliOp("I" * self.num_qubits, 0)
        return SparsePauliOp(pauli_list(self.num_qubits, self.x, self.z), self.string_coeffs)

    @property
    def string_coeffs(self) -> np.ndarray:
        """The coefficients of the Hermitian strings, where Y stands for i X Z."""
        return self.coeffs * POWERS_OF_I[np.bitwise_count(self.x & self.z) % 4].conj()

    @property
    def is_real(self) -> bool:
        """Whether the matrix is real."""
        return not self.coeffs.imag.any()

    @property
    def constant(self) -> complex:
        """The coefficient of the identity."""
        return complex(self.coeffs[(self.x | self.z) == 0].sum())

    @property
    def spread(self) -> float:
        """The root mean square distance of the eigenvalues from their mean."""
        return float(np.linalg.norm(self.coeffs[(self.x | self.z) != 0]))

    def __len__(self) -> int:
        return len(self.coeffs)

    def __add__(self, other: PauliSum | complex) -> PauliSum:
        if not isinstance(other, PauliSum):
            other = PauliSum.identity(self.num_qubits, other)
        return PauliSum.total([self, other])

    def __sub__(self, other: PauliSum | complex) -> PauliSum:
        return self + other * -1

    def __mul__(self, factor: complex) -> PauliSum:
        return PauliSum(self.num_qubits, self.x, self.z, self.coeffs * factor)

    def adjoint(self) -> PauliSum:
        """The conjugate transpose."""
        coeffs = self.coeffs.conj() * signs(self.x & self.z)
        return PauliSum(self.num_qubits, self.x, self.z, coeffs)

    def offset_from(self, other: PauliSum) -> float | None:
        """The constant that this operator adds to ``other``; None if they differ by more."""
        difference = self - other
        is_constant = difference.spread <= _SAME_OPERATOR * other.spread
        return difference.constant.real if is_constant else None

    def select(self, keep: np.ndarray | list[int]) -> PauliSum:
        """The terms for which ``keep`` is true."""
        return PauliSum(self.num_qubits, self.x[keep], self.z[keep], self.coeffs[keep])

    def restricted(self, qubits: Sequence[int], rest: int) -> PauliSum:
        """The operator on ``qubits`` when the other qubits are in the basis state ``rest``."""
        if list(qubits) == list(range(self.num_qubits)):
            return self
        others = ~np.uint64(mask_of(qubits))
        kept = self.select((self.x & others) == 0)
        coeffs = kept.coeffs * signs(kept.z & others & np.uint64(rest))
        x, z = gather_bits(kept.x, qubits), gather_bits(kept.z, qubits)
        return PauliSum.of(len(qubits), x, z, coeffs)

    def commutator(self, other: PauliSum) -> PauliSum:
        """``self @ other - other @ self``."""
        return self._product(other, commutator=True)

    def __matmul__(self, other: PauliSum) -> PauliSum:
        return self._product(other, commutator=False)

    def _product(self, other: PauliSum, *, commutator: bool) -> PauliSum:
        width = max(self.num_qubits, other.num_qubits)
        rows = max(1, _PRODUCTS_AT_ONCE // max(1, len(other)))
        parts = []
        for first in range(0, max(1, len(self)), rows):
            x, z, coeffs = (a[first : first + rows, None] for a in (self.x, self.z, self.coeffs))
            factor = signs(z & other.x)
            if commutator:
                factor -= signs(x & other.z)
            left, right = np.nonzero(factor)
            strings = x[left, 0] ^ other.x[right], z[left, 0] ^ other.z[right]
            products = coeffs[left, 0] * other.coeffs[right] * factor[left, right]
            parts.append(PauliSum.of(width, *strings, products))
        return parts[0] if len(parts) == 1 else PauliSum.total(parts)


def distinct_strings(x: ArrayLike, z: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct (x, z) pairs in order, and the index of each given pair among them."""
    x, z = np.asarray(x, dtype=np.uint64).ravel(), np.asarray(z, dtype=np.uint64).ravel()
    fits_one_word = (x | z).max(initial=0) < 1 << 32
    order = np.argsort(x << np.uint64(32) | z) if fits_one_word else np.lexsort((z, x))
    x, z = x[order], z[order]
    is_new = np.ones(len(x), dtype=bool)
    is_new[1:] = (x[1:] != x[:-1]) | (z[1:] != z[:-1])
    indices = np.empty(len(x), dtype=np.intp)
    indices[order] = np.cumsum(is_new) - 1
    return x[is_new], z[is_new], indices


def pauli_list(num_qubits: int, x: np.ndarray, z: np.ndarray) -> PauliList:
    """The Hermitian strings with these masks."""
    return PauliList.from_symplectic(*(bit_table(m, num_qubits).astype(bool) for m in (z, x)))


def check_width(num_qubits: int) -> None:
    """Raise an error if there are more qubits than a mask has bits."""
    if num_qubits > MAX_QUBITS:
        raise ProblemTooLargeError(f"{num_qubits} qubits are in use; the limit is {MAX_QUBITS}")


def as_sparse_pauli_op(operator: object, name: str) -> SparsePauliOp:
    """Any of Qiskit's operator types as a finite ``SparsePauliOp``; errors name the argument."""
    try:
        if isinstance(operator, SparseObservable):
            converted = SparsePauliOp.from_sparse_observable(operator)
        elif isinstance(operator, Operator | np.ndarray):
            finite = np.isfinite(Operator(operator).data).all()
            converted = SparsePauliOp.from_operator(operator, _ROUNDING, 0) if finite else None
        else:
            converted = operator if isinstance(operator, SparsePauliOp) else SparsePauliOp(operator)
        finite = converted is not None and np.isfinite(converted.coeffs.astype(complex)).all()
    except Exception as error:
        raise InputError(
            f"{name} must be a qubit operator with numeric coefficients, "
            f"such as a SparsePauliOp ({type(operator).__name__}: {error})"
        ) from error
    if not finite:
        raise InputError(f"{name} has a coefficient that is NaN or infinite")
    return converted
