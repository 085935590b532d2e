"""What the states at a geometry are found from, and what a search saves in order to resume."""

from __future__ import annotations

from base64 import b64decode, b64encode
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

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
        arrays = {name: np.asarray(getattr(self, name), "<f8") for name in _ARRAYS}
        return {
            "multiplicities": list(self.multiplicities),
            "counts": [list(each) for each in self.counts],
            **{
                name: {"shape": list(array.shape), "data": b64encode(array.tobytes()).decode()}
                for name, array in arrays.items()
            },
        }

    @classmethod
    def from_json(cls, document: Mapping[str, Any]) -> Anchor:
        """The inverse of `to_json`."""
        arrays = {}
        for name in _ARRAYS:
            values = np.frombuffer(b64decode(document[name]["data"], validate=True), "<f8")
            arrays[name] = values.reshape(document[name]["shape"])
            if not np.isfinite(values).all():
                raise ValueError(f"its {name} are not finite")
        return cls(
            multiplicities=tuple(spin and int(spin) for spin in document["multiplicities"]),
            counts=tuple((spin and int(spin), int(count)) for spin, count in document["counts"]),
            **arrays,
        )
