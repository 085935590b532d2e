"""The electrons' operators on qubits: the Hamiltonian, the total spin and the electron counts."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from qiskit_excited.circuits.paulis import PauliSum, distinct_strings
from qiskit_excited.circuits.program import Program
from qiskit_excited.circuits.rotation import Rotation
from qiskit_excited.core.bits import signs
from qiskit_excited.fermions.encoding import Encoding
from qiskit_excited.fermions.integrals import NEGLIGIBLE, Integrals

# A commutator below this share of the operator's largest coefficient is rounding.
_ROUNDING = 1e-9


class HamiltonianMap:
    """Works out the Pauli strings once, so that each set of integrals takes one sparse product.

    With ``S_P = E_pq + E_qp`` for each pair ``p > q``, and ``S_P = E_pp`` for ``p = q``::

        H = sum_P (h_pq - sum_r (pr|rq) / 2) S_P + sum_PQ (P|Q) S_P S_Q / 2
    """

    def __init__(self, encoding: Encoding, labels: tuple[int, ...]) -> None:
        size = len(labels)
        self._encoding, self._pairs = encoding, np.tril_indices(size)
        parts = []
        for p, q in zip(*self._pairs, strict=True):
            modes = [(a + spin, b + spin) for a, b in {(p, q), (q, p)} for spin in (0, size)]
            parts.append(encoding.products(modes, np.ones(len(modes))))
        pair = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        x, z, coeffs = map(np.concatenate, zip(*((p.x, p.z, p.coeffs) for p in parts), strict=True))
        label = np.bitwise_xor(*np.array(labels)[np.array(self._pairs)])[pair]
        # Strings that anticommute cancel between (P|Q) and (Q|P).
        commute = signs(z[:, None] & x) == signs(x[:, None] & z)
        left, right = np.nonzero(commute & (label[:, None] == label))
        single = np.flatnonzero(label == 0)
        self._x, self._z, rows = distinct_strings(
            np.append(x[single], x[left] ^ x[right]), np.append(z[single], z[left] ^ z[right])
        )
        values = coeffs[left] * coeffs[right] * signs(z[left] & x[right]) / 2
        columns = np.append(pair[single], len(parts) * (1 + pair[left]) + pair[right])
        shape = len(self._x), len(parts) * (1 + len(parts))
        self._matrix = scipy.sparse.csr_array(
            (np.append(coeffs[single], values), (rows, columns)), shape=shape
        )

    def __call__(self, integrals: Integrals) -> PauliSum:
        """The operator of integrals that keep the labels, as `Integrals.operator` gives it."""
        two_body = integrals.two_body[0]
        one_body = integrals.one_body[0] - np.einsum("prrq->pq", two_body) / 2
        coeffs = self._matrix @ np.append(
            one_body[self._pairs], two_body[self._pairs][:, *self._pairs]
        )
        operator = self._encoding.narrow(PauliSum(self._encoding.width, self._x, self._z, coeffs))
        return operator.select(np.abs(operator.coeffs) > NEGLIGIBLE)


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
    rounding = _ROUNDING * np.abs(operator.coeffs).max(initial=0)
    return bool((np.abs(operator.commutator(count).coeffs) <= rounding).all())
