"""What the states at a geometry are found from, and what a search saves in order to resume."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qiskit_excited.reports.stored_arrays import array_from, array_text

_ARRAYS = "positions", "orbitals", "rotation", "vectors"


@dataclass(frozen=True, eq=False)
class Anchor:
    """The last geometry's orbitals, and the states that are followed.

    Attributes:
        positions: Of the atoms, in bohr.
        orbitals: The frozen, active and empty ones.
        rotation: Takes those active orbitals to the ones that the method works in.
        vectors: The CI vector of each state that is followed.
        multiplicities: Those of the same states.
        counts: How many states of each multiplicity are found.
    """

    positions: np.ndarray
    orbitals: np.ndarray
    rotation: np.ndarray
    vectors: np.ndarray
    multiplicities: tuple[int | None, ...]
    counts: tuple[tuple[int | None, int], ...]

    def to_json(self) -> dict[str, Any]:
        """With every digit."""
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        return {
            "multiplicities": list(self.multiplicities),
            "counts": [list(each) for each in self.counts],
            **{
                name: {"shape": list(array.shape), "data": array_text(array)}
                for name, array in arrays.items()
            },
        }

    @classmethod
    def from_json(cls, document: Mapping[str, Any]) -> Anchor:
        """The inverse of `to_json`."""
        arrays = {
            name: array_from(document[name]["data"], name).reshape(document[name]["shape"])
            for name in _ARRAYS
        }
        return cls(
            multiplicities=tuple(spin and int(spin) for spin in document["multiplicities"]),
            counts=tuple((spin and int(spin), int(count)) for spin, count in document["counts"]),
            **arrays,
        )
