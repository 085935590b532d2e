"""`States` for vectors in subspaces."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import product
from typing import Any, cast

import numpy as np

from qiskit_excited.circuits.checks import operator_on
from qiskit_excited.circuits.paulis import PauliSum
from qiskit_excited.core.estimates import Estimates
from qiskit_excited.fermions.ci_vector import CIVector, SpinDensities
from qiskit_excited.fermions.encoding import Encoding
from qiskit_excited.solvers.sqd.products import Product, ProductVector, densities, elements
from qiskit_excited.solvers.sqd.qubits import QubitVector, qubit_elements
from qiskit_excited.solvers.sqd.strings import StringSet
from qiskit_excited.solvers.sqd.subspace import Sector, Vector
from qiskit_excited.solvers.states import StateSummary, known_encoding, spin_operator


@dataclass(frozen=True, eq=False)
class SubspaceStates:
    """Implements `States`. It is plain data, and so still gives every property once stored.

    Attributes:
        molecule: A molecule's encoding and its ``S^2``; None for a bare operator.
    """

    vectors: Sequence[Vector]
    energies: Estimates
    summaries: Sequence[StateSummary]
    num_qubits: int
    molecule: tuple[Encoding, PauliSum] | None
    can_measure = True

    def to_document(self) -> dict[str, object]:
        """The vectors and what gives them meaning, in builtins and arrays."""
        encoding, spin = (
            (asdict(self.molecule[0]), asdict(self.molecule[1])) if self.molecule else (None, None)
        )
        vectors = [*map(_vector_document, self.vectors)]
        return {
            "num_qubits": self.num_qubits,
            "encoding": encoding,
            "spin_squared": spin,
            "vectors": vectors,
        }

    @classmethod
    def from_document(
        cls, document: Mapping[str, Any], energies: Estimates, summaries: Sequence[StateSummary]
    ) -> SubspaceStates:
        """The inverse of `to_document`."""
        encoding, spin = document["encoding"], document["spin_squared"]
        molecule = (Encoding(**encoding), PauliSum(**spin)) if encoding else None
        vectors = [*map(_vector_from, document["vectors"])]
        return cls(vectors, energies, summaries, document["num_qubits"], molecule)

    @property
    def encoding(self) -> Encoding:
        return known_encoding(self.molecule and self.molecule[0])

    @property
    def spin_squared(self) -> PauliSum:
        return self.molecule[1] if self.molecule else spin_operator(None, self.encoding)

    def read_operator(self, operator: object, name: str) -> PauliSum:
        return operator_on(self.num_qubits, operator, name)

    def expectations(
        self, operators: Sequence[PauliSum], indices: Sequence[int] | None = None
    ) -> Estimates:
        vectors = self._picked(indices)
        return Estimates(self._elements([(each, each) for each in vectors], operators)[None])

    def transitions(
        self, operators: Sequence[PauliSum], indices: Sequence[int] | None = None
    ) -> Estimates:
        vectors = self._picked(indices)
        values = self._elements(list(product(vectors, vectors)), operators)
        return Estimates(values.T.reshape(1, len(operators), len(vectors), len(vectors)))

    def densities(self, bra: int, ket: int, *, two_body: bool) -> SpinDensities:
        known_encoding(self.molecule and self.molecule[0])
        vectors = cast(Sequence[ProductVector], self.vectors)
        return densities(vectors[bra], vectors[ket], two_body=two_body)

    def ci_vector(self, index: int) -> CIVector | None:
        return cast(ProductVector, self.vectors[index]).ci_vector() if self.molecule else None

    def joined(self, other: SubspaceStates, indices: Sequence[int]) -> SubspaceStates:
        """These states, and then some that another run found for the same system."""
        return replace(
            self,
            vectors=[*self.vectors, *other._picked(indices)],
            energies=Estimates(np.hstack([self.energies.rows, other.energies.rows[:, indices]])),
            summaries=[*self.summaries, *(other.summaries[index] for index in indices)],
        )

    def _elements(self, pairs: Sequence[tuple], operators: Sequence[PauliSum]) -> np.ndarray:
        """``<bra|O|ket>``, with shape (pairs, operators)."""
        if not operators:
            return np.empty((len(pairs), 0))
        if self.molecule is None:
            return np.array([qubit_elements(bra, ket, operators) for bra, ket in pairs])
        converted = [self.encoding.on_determinants(each) for each in operators]
        return np.array([elements(bra, ket, converted) for bra, ket in pairs])

    def _picked(self, indices: Sequence[int] | None) -> list[Vector]:
        return list(self.vectors) if indices is None else [self.vectors[i] for i in indices]


def _vector_document(vector: Vector) -> dict[str, object]:
    if not isinstance(vector, ProductVector):
        return cast(QubitVector, vector)._asdict()
    up, down = vector.product.up, vector.product.down
    strings = {"orbital_labels": up.orbital_labels, "up": up.strings, "down": down.strings}
    return {**strings, **vector.sector._asdict(), "amplitudes": vector.amplitudes}


def _vector_from(document: Mapping[str, Any]) -> Vector:
    if "states" in document:
        return QubitVector(**document)
    up, down = (StringSet(document[spin], document["orbital_labels"]) for spin in ("up", "down"))
    sector = Sector(document["label"], document["exchange"])
    return ProductVector(Product(up, down), sector, document["amplitudes"])
