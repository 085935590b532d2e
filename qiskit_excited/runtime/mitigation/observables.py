"""Write observables as Pauli strings on the wires, and find the bases that measure them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from qiskit.quantum_info import SparseObservable, SparsePauliOp
from scipy.sparse import csc_array


@dataclass(frozen=True)
class Plan:
    """How to measure some observables in one state.

    Attributes:
        constants: Each observable's identity term, which is never measured.
        coefficients: Those of the other Pauli strings, of shape (observables, strings).
        masks: The wires on which each string acts, as bits.
        bases: The Pauli labels to measure.
        members: For each basis, all of the strings that can be read from it.
    """

    constants: np.ndarray
    coefficients: csc_array
    masks: np.ndarray
    bases: list[str]
    members: list[np.ndarray]


def plan_measurement(
    observables: Sequence[Mapping[str, float]], final_wires: Sequence[int]
) -> Plan:
    """Plan for observables whose qubit ``i`` lies on wire ``final_wires[i]``."""
    sums = [_pauli_sum(observable) for observable in observables]
    identity = "I" * len(final_wires)
    # Heavy strings first gives few bases; the labels break ties, so that two runs plan alike.
    labels = sorted(set().union(*sums) - {identity}, key=lambda label: (label.count("I"), label))
    columns = {label: column for column, label in enumerate(labels)}
    cells = [
        (row, columns[label], coefficient)
        for row, terms in enumerate(sums)
        for label, coefficient in terms.items()
        if label != identity
    ]
    table = np.array(cells).reshape(-1, 3).T
    coefficients = csc_array((table[2], table[:2].astype(int)), shape=(len(sums), len(labels)))

    letters = np.full((len(labels), len(final_wires)), "I")
    for row, label in zip(letters, labels, strict=True):
        row[list(final_wires)] = list(reversed(label))
    active = letters != "I"
    bases = _cover(letters)
    return Plan(
        constants=np.array([terms.get(identity, 0.0) for terms in sums]),
        coefficients=coefficients,
        masks=active @ (1 << np.arange(len(final_wires), dtype=np.int64)),
        bases=["".join(reversed(basis)) for basis in bases],
        members=[np.flatnonzero(((letters == basis) | ~active).all(axis=1)) for basis in bases],
    )


def _pauli_sum(observable: Mapping[str, float]) -> Mapping[str, float]:
    """Expand projectors such as ``|0><0|``, which Qiskit's observables may hold."""
    if set("".join(observable)) <= set("IXYZ"):
        return observable
    expanded = SparsePauliOp.from_sparse_observable(
        SparseObservable.from_list(list(observable.items()))
    )
    return {label: coefficient.real for label, coefficient in expanded.simplify().to_list()}


def _cover(letters: np.ndarray) -> np.ndarray:
    """Put each string into the first basis that agrees with it on every wire."""
    bases = np.full_like(letters, "I")
    count = 0
    for string in letters:
        active = string != "I"
        # The row after the last basis is blank, and so always agrees.
        candidates = bases[: count + 1, active]
        index = int(((candidates == string[active]) | (candidates == "I")).all(axis=1).argmax())
        bases[index, active] = string[active]
        count = max(count, index + 1)
    return np.where(bases[:count] == "I", "Z", bases[:count])
