"""A problem's integrals as plain arrays, and the qubit operators made from them."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit_nature.second_q.operators import ElectronicIntegrals, PolynomialTensor
from qiskit_nature.second_q.operators.symmetric_two_body import SymmetricTwoBodyIntegrals, unfold

from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.core.bits import pair_index
from qiskit_excited.core.errors import InputError
from qiskit_excited.fermions.encoding import Encoding

# Smaller integrals and coefficients are rounding error, and would only add Pauli strings.
NEGLIGIBLE = 1e-12
# In hartree: far below any accuracy sought, and above the rounding of an integral transformation.
_SAME_INTEGRAL = 1e-9
# Up and down orbitals span one space if they miss it by less than this, their rounding error.
_SAME_SPACE = 1e-9
# Spin polarisation moves a few percent of an orbital; with more outside, its partner is there.
_HAS_PARTNER = 0.1


@dataclass(frozen=True, eq=False)
class Integrals:
    """One- and two-electron integrals, the latter as chemists' ``(pq|rs)``.

    Attributes:
        one_body: For spin up and spin down.
        two_body: For up-up, down-down, and down (pq) with up (rs). Empty for a one-body operator.
    """

    one_body: tuple[np.ndarray, ...]
    two_body: tuple[np.ndarray, ...]
    constant: complex = 0.0

    @classmethod
    def of(cls, integrals: ElectronicIntegrals) -> Integrals:
        """From qiskit-nature's container, in any of its index orders and symmetry packings."""
        size = integrals.register_length or 0
        tensors = [integrals.alpha, integrals.beta, integrals.beta_alpha]
        if unknown := {key for tensor in tensors for key in tensor} - {"", "+-", "++--"}:
            raise InputError(f"only one- and two-electron integrals are supported, not {unknown}")
        has_pairs = any("++--" in tensor for tensor in tensors)
        is_shared = integrals.beta.is_empty() and integrals.beta_alpha.is_empty()
        tensors = tensors[:1] if is_shared else tensors
        one_body = [_array(tensor, "+-", size) for tensor in tensors[:2]]
        two_body = [_array(tensor, "++--", size) for tensor in tensors if has_pairs]
        if not all(np.isfinite(array).all() for array in one_body + two_body):
            raise InputError("the problem's integrals contain NaN or infinity")
        constant = sum(complex(tensor[""].item()) for tensor in tensors if "" in tensor)
        if is_shared:
            return cls(tuple(one_body * 2), tuple(two_body * 3), constant)
        return cls(tuple(one_body), tuple(two_body), constant)

    @property
    def is_restricted(self) -> bool:
        """Whether both spins have the same integrals."""
        return all(
            other is group[0] or np.allclose(other, group[0], rtol=0, atol=_SAME_INTEGRAL)
            for group in (self.one_body, self.two_body)
            for other in group
        )

    def operator(self, encoding: Encoding) -> PauliSum:
        """The qubit operator, on the mapper's own qubits."""
        size = len(self.one_body[0])
        parts = [PauliSum.identity(encoding.num_qubits + encoding.num_removed, self.constant)]
        for offset, matrix in zip((0, size), self.one_body, strict=True):
            parts.append(_terms(encoding, matrix, [offset] * 2))
        if self.two_body:
            ordered = np.triu(np.ones((size, size)), 1)
            distinct = ordered[:, :, None, None] * ordered
            for offset, chemists in zip((0, size), self.two_body, strict=False):
                pairs = chemists.transpose(0, 2, 3, 1)  # the order of a+ a+ a a
                pairs = pairs - pairs.transpose(1, 0, 2, 3)
                pairs = (pairs - pairs.transpose(0, 1, 3, 2)) / 2
                parts.append(_terms(encoding, pairs * distinct, [offset] * 4))
            mixed = self.two_body[2].transpose(0, 2, 3, 1)
            parts.append(_terms(encoding, mixed, [size, 0, 0, size]))
        total = encoding.narrow(PauliSum.total(parts))
        return total.select(np.abs(total.coeffs) > NEGLIGIBLE)


def spin_squared(encoding: Encoding, overlap: np.ndarray, *, mostly_down: bool = False) -> PauliSum:
    """``S^2`` on all qubits, given the overlaps of the spin-up with the spin-down orbitals.

    ``mostly_down`` says that the states have more down than up electrons. It matters only where
    the two sets of orbitals span different spaces.
    """
    size = len(overlap)
    raising = _terms(encoding, overlap, [0, size])
    half = np.eye(size) / 2
    along_z = _terms(encoding, half, [0, 0]) - _terms(encoding, half, [size, size])
    lowering = raising.adjoint()
    total = (raising @ lowering + lowering @ raising) * 0.5 + along_z @ along_z
    if unmatched_weight(overlap) < _SAME_SPACE:
        return total
    major, minor = (size, 0) if mostly_down else (0, size)
    on_major, on_minor = _outside_terms(overlap.T if mostly_down else overlap)
    return total + _terms(encoding, on_major, [major] * 2) + _terms(encoding, on_minor, [minor] * 2)


def unmatched_weight(overlap: np.ndarray) -> float:
    """The largest weight that an orbital of one spin has outside the other spin's orbitals."""
    return float(1 - np.linalg.svd(overlap, compute_uv=False).min(initial=1.0) ** 2)


def _outside_terms(overlap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What ``S^2`` lacks in an active space of unrestricted orbitals, for each spin, major first.

    There ``[S+, S-]`` is not ``2 Sz``. The halves restore ``S- S+ + Sz (Sz + 1)``, which is never
    below the least value that ``Sz`` allows. A minor electron can also flip out of the active
    space. That counts unless its orbital has no partner inside, since that partner is frozen.
    """
    identity = np.eye(len(overlap))
    outside_major, outside_minor = identity - overlap @ overlap.T, identity - overlap.T @ overlap
    weights, orbitals = np.linalg.eigh(outside_minor)
    flips = (orbitals * weights * (weights < _HAS_PARTNER)) @ orbitals.T
    return outside_major / 2, flips - outside_minor / 2


def _terms(encoding: Encoding, tensor: np.ndarray, offsets: list[int]) -> PauliSum:
    present = np.abs(tensor) > NEGLIGIBLE
    return encoding.products(np.argwhere(present) + offsets, tensor[present])


def _array(tensors: PolynomialTensor, key: str, size: int) -> np.ndarray:
    if key not in tensors:
        return np.zeros((size,) * len(key))
    tensor: Any = tensors[key]
    if isinstance(tensor, SymmetricTwoBodyIntegrals):
        return _unfolded(tensor, size)
    array = np.asarray(tensor.to_dense().array)
    axes = [int(axis) for axis in re.findall(r"{{(\d)}}", tensor.label_template)]
    array = array.transpose(axes) if axes else array
    return array.transpose(0, 3, 1, 2) if len(key) == 4 else array


def _unfolded(tensor: SymmetricTwoBodyIntegrals, size: int) -> np.ndarray:
    folded = tensor.array
    if not isinstance(folded, np.ndarray):
        return np.asarray(unfold(tensor).to_dense().array)
    if folded.ndim == 1:
        num_pairs = size * (size + 1) // 2
        folded = folded[pair_index(*np.indices((num_pairs, num_pairs)))]
    if folded.ndim == 2:
        pairs = pair_index(*np.indices((size, size)))
        folded = folded[pairs[:, :, None, None], pairs]
    return folded
