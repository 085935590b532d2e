"""Write observables as Pauli strings on the wires, and find the bases that measure them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from qiskit.quantum_info import SparseObservable, SparsePauliOp
from scipy.sparse import csc_array

from qiskit_excited.circuits.paulis import String, shared_bases
from qiskit_excited.core.bits import mask_of


@dataclass(frozen=True)
class MeasurementPlan:
    """How to measure some observables in one state.

    Attributes:
        constants: Each observable's identity term, which is never measured.
        coefficients: The coefficients of the other Pauli strings, of shape (observables, strings).
        masks: The wires on which each string acts, as bits.
        bases: The Pauli labels to measure.
        members: For each basis, the indices of all the strings that it measures.
    """

    constants: np.ndarray
    coefficients: csc_array
    masks: np.ndarray
    bases: list[str]
    members: list[np.ndarray]


def plan_measurement(
    observables: Sequence[Mapping[str, float]], final_wires: Sequence[int]
) -> MeasurementPlan:
    """Choose the bases for observables whose qubit ``i`` lies on wire ``final_wires[i]``."""
    sums = [_pauli_sum(observable) for observable in observables]
    identity = "I" * len(final_wires)
    # By weight and then by label, so that the bases do not depend on the order of the terms.
    labels = sorted(set().union(*sums) - {identity}, key=lambda label: (label.count("I"), label))
    columns = {label: column for column, label in enumerate(labels)}
    entries = [
        (row, columns[label], coefficient)
        for row, terms in enumerate(sums)
        for label, coefficient in terms.items()
        if label != identity
    ]
    table = np.array(entries).reshape(-1, 3).T
    coefficients = csc_array((table[2], table[:2].astype(int)), shape=(len(sums), len(labels)))

    strings = [_on_wires(label, final_wires) for label in labels]
    x, z = np.array(strings, dtype=np.int64).reshape(-1, 2).T
    masks = x | z
    bases = [_basis_of(group, len(final_wires)) for group in shared_bases(strings)]
    return MeasurementPlan(
        constants=np.array([terms.get(identity, 0.0) for terms in sums]),
        coefficients=coefficients,
        masks=masks,
        bases=[label_of(basis, len(final_wires)) for basis in bases],
        members=[np.flatnonzero((((x ^ bx) | (z ^ bz)) & masks) == 0) for bx, bz in bases],
    )


def _pauli_sum(observable: Mapping[str, float]) -> Mapping[str, float]:
    """Expand projectors such as ``|0><0|``, which Qiskit's observables may hold."""
    if set("".join(observable)) <= set("IXYZ"):
        return observable
    expanded = SparsePauliOp.from_sparse_observable(
        SparseObservable.from_list(list(observable.items()))
    )
    return {label: coefficient.real for label, coefficient in expanded.simplify().to_list()}


def _on_wires(label: str, final_wires: Sequence[int]) -> String:
    """The Pauli string of a label, with qubit ``i`` moved to wire ``final_wires[i]``."""
    letters = list(zip(final_wires, reversed(label), strict=True))
    x = mask_of(wire for wire, letter in letters if letter in "XY")
    z = mask_of(wire for wire, letter in letters if letter in "ZY")
    return x, z


def _basis_of(group: Sequence[String], width: int) -> String:
    """The basis that measures a group. A wire that none of its strings acts on is read in Z."""
    x = z = 0
    for string_x, string_z in group:
        x, z = x | string_x, z | string_z
    return x, z | (mask_of(range(width)) & ~x)


def label_of(string: String, width: int) -> str:
    """A string as Qiskit writes it, with wire 0 last."""
    x, z = string
    return "".join("IXZY"[(x >> wire & 1) + 2 * (z >> wire & 1)] for wire in reversed(range(width)))
