"""The groups of Pauli strings, against a slow and obvious implementation."""

import numpy as np
import pytest

from qiskit_excited.circuits.paulis import shared_bases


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


def masks(label):
    return tuple(
        sum(1 << qubit for qubit, letter in enumerate(label) if letter in letters)
        for letters in ("XY", "ZY")
    )


@pytest.mark.parametrize(("width", "density"), [(1, 0.7), (4, 0.6), (12, 0.3), (64, 0.1)])
def test_each_string_joins_the_first_group_that_it_fits(width, density):
    chances = [1 - density, *[density / 3] * 3]
    letters = np.random.default_rng(width).choice(list("IXYZ"), (80, width), p=chances)
    labels = list(dict.fromkeys("".join(row) for row in letters))
    expected = [[masks(label) for label in group] for group in first_fit(labels)]
    assert shared_bases([masks(label) for label in labels]) == expected


def test_no_strings_make_no_groups():
    assert shared_bases([]) == []
