"""`PauliSum` against dense algebra, and against Qiskit at its full width."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from qiskit.quantum_info import SparsePauliOp

from qiskit_excited.circuits.paulis import PauliSum


def operators(width):
    labels = st.text("IXYZ", min_size=width, max_size=width)
    terms = st.tuples(labels, st.sampled_from([1, -1, 0.3, 2j, 0.5 - 1j]))
    return st.lists(terms, min_size=1, max_size=5).map(SparsePauliOp.from_list)


def dense(operator):
    return operator.to_qiskit().to_matrix()


@given(operators(3), operators(3))
def test_the_algebra_is_that_of_matrices(first, second):
    a, b = PauliSum.from_qiskit(first), PauliSum.from_qiskit(second)
    m, n = first.to_matrix(), second.to_matrix()
    assert_allclose(dense(a + b * 2j - 1), m + 2j * n - np.eye(8), atol=1e-12)
    assert_allclose(dense(a @ b), m @ n, atol=1e-12)
    assert_allclose(dense(a.commutator(b)), m @ n - n @ m, atol=1e-12)
    assert_allclose(dense(a.adjoint()), m.conj().T, atol=1e-12)
    assert_allclose(a.constant, np.trace(m) / 8, atol=1e-12)
    assert_allclose(a.spread, np.linalg.norm(m - a.constant * np.eye(8)) / 8**0.5, atol=1e-12)
    assert a.is_real == np.allclose(m.imag, 0)
    assert not len(a - a)


@given(operators(3), st.permutations(range(3)), st.integers(0, 1))
def test_a_restriction_is_a_block_of_the_matrix(operator, order, bit):
    low, high, fixed = order
    states = [(n & 1) << low | (n >> 1) << high | bit << fixed for n in range(4)]
    found = PauliSum.from_qiskit(operator).restricted([low, high], bit << fixed)
    assert_allclose(dense(found), operator.to_matrix()[np.ix_(states, states)], atol=1e-12)


@given(operators(64), operators(64))
def test_products_on_64_qubits_are_qiskits(first, second):
    product = PauliSum.from_qiskit(first) @ PauliSum.from_qiskit(second)
    assert_allclose((product.to_qiskit() - first.dot(second)).simplify().coeffs, 0, atol=1e-12)
