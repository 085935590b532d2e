"""The groups of Pauli strings, and their estimates from counts at any width."""

import numpy as np
import pytest
from qiskit.quantum_info import PauliList
from scipy.sparse import csc_array

from qiskit_excited.core.estimates import Estimates
from qiskit_excited.runtime.primitives import Observables
from qiskit_excited.sampling.counts import Counted, Tally
from qiskit_excited.sampling.estimation import Bases, Pool, mitigate, shared_bases


def commute_qubit_by_qubit(first, second):
    return all(a == b or "I" in (a, b) for a, b in zip(first, second, strict=True))


def first_fit(labels):
    groups = []
    for label in sorted(labels, key=lambda label: label.count("I")):
        fitting = [g for g in groups if all(commute_qubit_by_qubit(label, other) for other in g)]
        if fitting:
            fitting[0].append(label)
        else:
            groups.append([label])
    return groups


@pytest.mark.parametrize(
    ("width", "density"), [(1, 0.7), (4, 0.6), (12, 0.3), (64, 0.1), (100, 0.1)]
)
def test_each_string_joins_the_first_group_that_it_fits(width, density):
    chances = [1 - density, *[density / 3] * 3]
    letters = np.random.default_rng(width).choice(list("IXYZ"), (80, width), p=chances)
    labels = list(dict.fromkeys("".join(row) for row in letters))
    groups = shared_bases(PauliList(labels))
    assert [[labels[index] for index in group] for group in groups] == first_fit(labels)


def test_no_strings_make_no_groups():
    assert shared_bases(PauliList(["Z"])[:0]) == []


def test_bases_follow_the_routed_wires_and_serve_every_string_that_fits():
    observables = [{"III": 2.0, "IIZ": 0.5, "XXI": 1.0}, {"IYY": 3.0, "ZII": -1.0, "IXI": 4.0}]
    constants, coefficients, bases = Observables.of(observables, final_wires=(2, 0, 1))
    assert constants.tolist() == [2, 0]
    # The columns are IYY, XXI, IIZ, IXI and ZII.
    assert coefficients.toarray().tolist() == [[0, 1, 0.5, 0, 0], [3, 0, 0, 4, -1]]
    assert bases.strings.to_labels() == ["YIY", "IXX", "ZII", "IIX", "IZI"]
    assert bases.labels == ["YZY", "ZXX"]
    assert [members.tolist() for members in bases.members] == [[0, 4], [1, 2, 3]]


def test_unused_wires_are_read_in_z():
    bases = Bases.of(PauliList(["Y" + "I" * 99, "I" * 99 + "X"]))
    assert bases.labels == ["Y" + "Z" * 98 + "X"]
    assert np.argwhere(bases.supports(0)).tolist() == [[0, 99], [1, 0]]


def test_local_strings_on_a_hundred_qubits_are_mitigated_with_their_covariance():
    """A chain of domains, in which each bond breaks with a chance that grows with the noise."""
    rng, width, shape = np.random.default_rng(0), 100, (16, 150, 100)
    bases = Bases.of(PauliList(["I" * i + "ZZ" + "I" * (width - 2 - i) for i in range(width - 1)]))

    def pool(broken):
        bits = np.cumsum(rng.random(shape) < broken, axis=-1) % 2 == 1
        tally = Tally.of_bits(bits ^ (rng.random(shape) < 0.02))
        return Pool(bases, [Counted(0, tally, bases.supports(0))])

    found = mitigate([pool(0.12), pool(0.16)], (1, 3), "linear", calibration=pool(0))
    mean = np.full((1, width - 1), 1 / (width - 1))
    (std,) = found.stds(csc_array(mean), randomizations=16)
    assert found.unmitigated.mean() == pytest.approx(0.76 * 0.96**2, abs=0.005)
    assert found.values.mean() == pytest.approx(0.8, abs=4 * std)
    assert Estimates(found.rows(rng) @ mean.T).stds == pytest.approx(std, rel=0.3)
    assert std < 0.004
