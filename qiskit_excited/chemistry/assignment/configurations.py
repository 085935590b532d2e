"""A CI vector as weights of configurations, which say how many electrons each orbital holds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qiskit_excited.core.assignment import Excitation
from qiskit_excited.core.bits import bit_table
from qiskit_excited.fermions.ci_vector import CIVector

# The leading excitations are those above this weight, up to this many.
_MIN_WEIGHT, _MAX_EXCITATIONS = 0.05, 4
# Weights are ranked at this many decimals, so that what a solver leaves cannot reorder equal ones.
_DECIMALS = 3


class Configurations(NamedTuple):
    """The configurations of one state, largest weight first.

    Attributes:
        occupations: 0, 1 or 2, with shape (configurations, orbitals).
    """

    occupations: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, vector: CIVector) -> Configurations:
        """Sum over the determinants that differ only in the spins of their open shells."""
        up, down = vector.strings
        size = np.uint64(vector.num_orbitals)
        masks, inverse = np.unique((up | down) << size | (up & down), return_inverse=True)
        weights = np.bincount(inverse, np.abs(vector.amplitudes) ** 2)
        order = np.argsort(-weights.round(_DECIMALS), kind="stable")
        bits = bit_table(masks[order], 2 * vector.num_orbitals).view(np.int8)
        return cls(bits[:, :size] + bits[:, size:], weights[order])

    @property
    def mean_occupations(self) -> np.ndarray:
        """The diagonal of the one-body density matrix."""
        return np.einsum("c,cp->p", self.weights, self.occupations)

    def weight_moved(self, reference: np.ndarray) -> np.ndarray:
        """The weights with 0, 1, and 2 or more electrons moved from a configuration."""
        moved = np.maximum(self.occupations - reference.astype(np.int8), 0).sum(axis=1)
        return np.bincount(np.minimum(moved, 2), self.weights, minlength=3)

    def excitations(self, reference: np.ndarray, names: Sequence[str]) -> tuple[Excitation, ...]:
        """The leading configurations, and at least one, as excitations of a reference."""

        def repeated(counts: np.ndarray) -> tuple[str, ...]:
            return tuple(np.repeat(names, np.maximum(counts, 0)).tolist())

        count = np.clip((self.weights >= _MIN_WEIGHT).sum(), 1, _MAX_EXCITATIONS)
        changes = self.occupations[:count] - reference
        return tuple(
            Excitation(repeated(-change), repeated(change), float(weight))
            for change, weight in zip(changes, self.weights, strict=False)
        )


def closed_shell_vector(occupations: np.ndarray) -> CIVector:
    """The determinant of a configuration without open shells."""
    string = sum(1 << p for p in np.flatnonzero(occupations).tolist())
    determinant = np.array([string | string << len(occupations)], dtype=np.uint64)
    return CIVector(len(occupations), determinant, np.ones(1, dtype=complex))
