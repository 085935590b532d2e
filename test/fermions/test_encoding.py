"""Our encodings against qiskit-nature's mappers and dense algebra."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit_nature.second_q.operators import FermionicOp

from qiskit_excited.fermions.ci_vector import CIVector
from qiskit_excited.fermions.encoding import Encoding
from qiskit_excited.fermions.nature import encoding_of, named_mapper

NAMES = ["jordan-wigner", "parity", "bravyi-kitaev"]
SIZE = 6
names, modes = st.sampled_from(NAMES), st.integers(0, SIZE - 1)
words = st.lists(st.tuples(st.sampled_from("+-"), modes), min_size=1, max_size=4)
terms = st.lists(st.tuples(words, st.sampled_from([1, -0.5, 2j, 1 + 1j])), min_size=1, max_size=3)


def natures(name, particles=None):
    return named_mapper(name, SimpleNamespace(num_particles=particles))


def fermionic(terms):
    labelled = {" ".join(f"{kind}_{mode}" for kind, mode in word): c for word, c in terms}
    return FermionicOp(labelled, num_spin_orbitals=SIZE)


def dense(operator):
    return operator.to_qiskit().to_matrix()


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    ("size", "particles"), [(1, None), (7, None), (2, (1, 1)), (6, (2, 1)), (12, (3, 3))]
)
def test_a_named_encoding_is_that_of_qiskit_natures_mapper(name, size, particles):
    assert Encoding.named(name, size, particles) == encoding_of(natures(name, particles), size)


@given(names, terms)
def test_any_operator_is_mapped_as_by_qiskit_nature(name, terms):
    ours = Encoding.named(name, SIZE).operator(fermionic(terms))
    np.testing.assert_allclose(
        dense(ours), natures(name).map(fermionic(terms)).to_matrix(), atol=1e-12
    )


@given(names, terms)
def test_an_operator_on_determinants_is_its_jordan_wigner_form(name, terms):
    encoding = Encoding.named(name, SIZE)
    found = encoding.on_determinants(encoding.operator(fermionic(terms)))
    expected = Encoding.named("jordan-wigner", SIZE).operator(fermionic(terms))
    np.testing.assert_allclose(dense(found), dense(expected), atol=1e-12)


@given(names, st.sets(st.integers(0, 63)), st.booleans())
def test_a_determinant_on_up_to_64_qubits_is_read_back(name, filled, is_reduced):
    up, mask = sum(mode < 32 for mode in filled), sum(1 << mode for mode in filled)
    encoding = Encoding.named(name, 64, (up, len(filled) - up) if is_reduced else None)
    bits, phase = encoding.determinant(sorted(filled))
    assert encoding.occupied(bits) == mask
    vector = CIVector.from_qubits(encoding, np.array([bits], np.uint64), np.array([phase]))
    assert (vector.determinants.tolist(), vector.amplitudes.tolist()) == ([mask], [1])


@given(names, st.permutations(range(SIZE)), st.sampled_from([1, 2, 3]))
def test_an_excitation_gate_has_the_mapped_generator(name, order, rank):
    encoding, created, removed = Encoding.named(name, SIZE), order[:rank], order[rank : 2 * rank]
    term = dense(encoding.products([created + removed], [1]))
    generator = dense(encoding.excitation(created, removed).generator(SIZE))
    np.testing.assert_allclose(-1j * generator, term - term.conj().T, atol=1e-12)
