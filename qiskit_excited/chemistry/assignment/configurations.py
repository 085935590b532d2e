"""A CI vector read as excitations: its configurations, and its natural transition orbitals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qiskit_excited.core.assignment import Excitation
from qiskit_excited.core.bits import bit_table
from qiskit_excited.fermions.ci_vector import CIVector, SpinDensities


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
        # Rounded, so that a solver's last error cannot reorder equal weights.
        order = np.argsort(-weights.round(3), kind="stable")
        bits = bit_table(masks[order], 2 * vector.num_orbitals).view(np.int8)
        return cls(bits[:, :size] + bits[:, size:], weights[order])

    def weight_moved(self, reference: np.ndarray) -> np.ndarray:
        """The weights with 0, 1, and 2 or more electrons moved from a configuration."""
        moved = np.maximum(self.occupations - reference.astype(np.int8), 0).sum(axis=1)
        return np.bincount(np.minimum(moved, 2), self.weights, minlength=3)

    def excitations(
        self, reference: np.ndarray, names: Sequence[str], min_weight: float = 0.05, most: int = 4
    ) -> tuple[Excitation, ...]:
        """The leading configurations, and at least one, as excitations of a reference."""

        def repeated(counts: np.ndarray) -> tuple[str, ...]:
            return tuple(np.repeat(names, np.maximum(counts, 0)).tolist())

        count = np.clip((self.weights >= min_weight).sum(), 1, most)
        return tuple(
            Excitation(repeated(-change), repeated(change), float(weight))
            for change, weight in zip(
                self.occupations[:count] - reference, self.weights[:count], strict=True
            )
        )


def closed_shell_vector(occupations: np.ndarray) -> CIVector:
    """The determinant of a configuration without open shells."""
    string = sum(1 << p for p in np.flatnonzero(occupations).tolist())
    determinant = np.array([string | string << len(occupations)], dtype=np.uint64)
    return CIVector(len(occupations), determinant, np.ones(1, dtype=complex))


def transition_orbitals(densities: SpinDensities) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The singular vectors of ``<state|a^+ i|reference>``, largest weight first.

    The spins are kept apart because they cancel in the sum for a triplet with M = 0.

    Returns:
        The weights, ``[spin, pair]``, which sum to about 1 for a single excitation and to 0 for a
        double; then the holes and the particles, ``[spin, pair, active orbital]``.
    """
    matrices = densities.one_body.values
    largest = matrices.flat[np.abs(matrices).argmax()]
    holes, values, particles = np.linalg.svd((matrices * np.exp(-1j * np.angle(largest))).real)
    return values**2, holes.swapaxes(1, 2), particles
