"""The qubit Hamiltonian as a linear function of real, restricted integrals."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from qiskit_excited.circuits.paulis import PauliSum, distinct_strings
from qiskit_excited.core.bits import signs
from qiskit_excited.fermions.encoding import Encoding
from qiskit_excited.fermions.integrals import NEGLIGIBLE, Integrals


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
        width = self._encoding.num_qubits + self._encoding.num_removed
        operator = self._encoding.narrow(PauliSum(width, self._x, self._z, coeffs))
        return operator.select(np.abs(operator.coeffs) > NEGLIGIBLE)
