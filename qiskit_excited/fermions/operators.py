"""The electrons' operators on qubits: the Hamiltonian, the total spin and the electron counts."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import scipy.sparse

from qiskit_excited.circuits.paulis import PauliSum, distinct_strings
from qiskit_excited.circuits.program import Program
from qiskit_excited.circuits.rotation import Rotation
from qiskit_excited.core.bits import signs
from qiskit_excited.core.orbitals import Integrals
from qiskit_excited.fermions.encoding import Encoding

# Smaller integrals and coefficients are rounding error, and would only add Pauli strings.
NEGLIGIBLE = 1e-12


def qubit_operator(integrals: Integrals, encoding: Encoding) -> PauliSum:
    """The operator of some integrals, on the mapper's own qubits."""
    size = len(integrals.one_body[0])
    parts = [PauliSum.identity(encoding.width, integrals.constant)]
    for offset, matrix in zip((0, size), integrals.one_body, strict=True):
        parts.append(_terms(encoding, matrix, [offset] * 2))
    if integrals.two_body:
        ordered = np.triu(np.ones((size, size)), 1)
        distinct = ordered[:, :, None, None] * ordered
        for offset, chemists in zip((0, size), integrals.two_body, strict=False):
            pairs = chemists.transpose(0, 2, 3, 1)  # the order of a+ a+ a a
            pairs = pairs - pairs.transpose(1, 0, 2, 3)
            pairs = (pairs - pairs.transpose(0, 1, 3, 2)) / 2
            parts.append(_terms(encoding, pairs * distinct, [offset] * 4))
        mixed = integrals.two_body[2].transpose(0, 2, 3, 1)
        parts.append(_terms(encoding, mixed, [size, 0, 0, size]))
    return _narrowed(PauliSum.total(parts), encoding)


@lru_cache(maxsize=4)
def hamiltonian_map(encoding: Encoding, labels: tuple[int, ...]) -> Callable[[Integrals], PauliSum]:
    """`qubit_operator` as one sparse product, for real, restricted integrals that keep the labels.

    With ``S_P = E_pq + E_qp`` for each pair ``p > q``, and ``S_P = E_pp`` for ``p = q``::

        H = sum_P (h_pq - sum_r (pr|rq) / 2) S_P + sum_PQ (P|Q) S_P S_Q / 2
    """
    size, pairs, parts = len(labels), np.tril_indices(len(labels)), []
    for p, q in zip(*pairs, strict=True):
        modes = [(a + spin, b + spin) for a, b in {(p, q), (q, p)} for spin in (0, size)]
        parts.append(encoding.products(modes, np.ones(len(modes))))
    pair = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    x, z, coeffs = map(np.concatenate, zip(*((p.x, p.z, p.coeffs) for p in parts), strict=True))
    label = np.bitwise_xor(*np.array(labels)[np.array(pairs)])[pair]
    # Strings that anticommute cancel between (P|Q) and (Q|P).
    commute = signs(z[:, None] & x) == signs(x[:, None] & z)
    left, right = np.nonzero(commute & (label[:, None] == label))
    single = np.flatnonzero(label == 0)
    values = coeffs[left] * coeffs[right] * signs(z[left] & x[right]) / 2
    x, z, rows = distinct_strings(*(np.append(m[single], m[left] ^ m[right]) for m in (x, z)))
    columns = np.append(pair[single], len(parts) * (1 + pair[left]) + pair[right])
    shape = len(x), len(parts) * (1 + len(parts))
    matrix = scipy.sparse.csr_array((np.append(coeffs[single], values), (rows, columns)), shape)

    def mapped(integrals: Integrals) -> PauliSum:
        two_body = integrals.two_body[0]
        one_body = integrals.one_body[0] - np.einsum("prrq->pq", two_body) / 2
        coeffs = matrix @ np.append(one_body[pairs], two_body[pairs][:, *pairs])
        return _narrowed(PauliSum(encoding.width, x, z, coeffs), encoding)

    return mapped


def _narrowed(operator: PauliSum, encoding: Encoding) -> PauliSum:
    operator = encoding.narrow(operator)
    return operator.select(np.abs(operator.coeffs) > NEGLIGIBLE)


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
    if unmatched_weight(overlap) < 1e-9:  # the two spins span one space
        return total
    major, minor = (size, 0) if mostly_down else (0, size)
    on_major, on_minor = _outside_terms(overlap.T if mostly_down else overlap)
    return total + _terms(encoding, on_major, [major] * 2) + _terms(encoding, on_minor, [minor] * 2)


def unmatched_weight(overlap: np.ndarray) -> float:
    """The largest weight that an orbital of one spin has outside the other spin's orbitals."""
    return float(1 - np.linalg.svd(overlap, compute_uv=False).min(initial=1.0) ** 2)


def _outside_terms(overlap: np.ndarray, has_partner: float = 0.1) -> tuple[np.ndarray, np.ndarray]:
    """What ``S^2`` lacks in an active space of unrestricted orbitals, for each spin, major first.

    There ``[S+, S-]`` is not ``2 Sz``. The halves restore ``S- S+ + Sz (Sz + 1)``, which is never
    below the least value that ``Sz`` allows. A minor electron can also flip out of the active
    space. That counts unless its orbital has no partner inside, since that partner is frozen.
    Spin polarisation moves less of an orbital outside than ``has_partner``.
    """
    identity = np.eye(len(overlap))
    outside_major, outside_minor = identity - overlap @ overlap.T, identity - overlap.T @ overlap
    weights, orbitals = np.linalg.eigh(outside_minor)
    flips = (orbitals * weights * (weights < has_partner)) @ orbitals.T
    return outside_major / 2, flips - outside_minor / 2


def _terms(encoding: Encoding, tensor: np.ndarray, offsets: list[int]) -> PauliSum:
    present = np.abs(tensor) > NEGLIGIBLE
    return encoding.products(np.argwhere(present) + offsets, tensor[present])


@dataclass(frozen=True, eq=False)
class ElectronCounts:
    """A problem's numbers of up and down electrons, under an encoding."""

    encoding: Encoding
    particles: tuple[int, int]

    @cached_property
    def operators(self) -> tuple[PauliSum, PauliSum]:
        """The operators that count the up and the down electrons."""
        modes = np.arange(len(self.encoding.x)).reshape(2, -1, 1).repeat(2, axis=2)
        up, down = (self.encoding.products(spin, np.ones(len(spin))) for spin in modes)
        return self.encoding.narrow(up), self.encoding.narrow(down)

    @cached_property
    def mismatch(self) -> PauliSum:
        """``(N_up - n_up)^2 + (N_down - n_down)^2``: 0 on the problem's states, else 1 or more."""
        pairs = zip(self.operators, self.particles, strict=True)
        excesses = [operator - count for operator, count in pairs]
        return PauliSum.total([excess @ excess for excess in excesses])

    def fit(self, bits: int) -> bool:
        """Whether a basis state has these counts."""
        occupied, size = self.encoding.occupied(bits), len(self.encoding.x) // 2
        down = (occupied >> size).bit_count()
        return (occupied.bit_count() - down, down) == self.particles

    def commute_with(self, operator: PauliSum) -> bool:
        """Whether an operator conserves both counts."""
        return all(_commute(operator, count) for count in self.operators)

    def are_kept_by(self, program: Program) -> bool:
        """Whether a circuit's gates alone show that its state has these counts at every point."""
        if not len(program.support.reduce_operator(self.mismatch)):
            return True
        if program.num_qubits != self.encoding.num_qubits:
            return False  # the routing qubits of a transpiled circuit belong to no orbital
        fits = all(map(self.fit, program.start.bits))
        return fits and all(gates_conserve(program, count) for count in self.operators)


def gates_conserve(program: Program, count: PauliSum) -> bool:
    """Whether each gate of a circuit commutes with an operator."""
    return all(
        isinstance(step, Rotation) and _commute(step.generator(program.num_qubits), count)
        for step in set(program.steps)
    )


def _commute(operator: PauliSum, count: PauliSum) -> bool:
    rounding = 1e-9 * np.abs(operator.coeffs).max(initial=0)
    return bool((np.abs(operator.commutator(count).coeffs) <= rounding).all())
