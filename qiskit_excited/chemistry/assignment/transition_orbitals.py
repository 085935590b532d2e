"""Natural transition orbitals: the fewest pairs of a hole and a particle that make a transition."""

from typing import NamedTuple

import numpy as np

from qiskit_excited.fermions.ci_vector import SpinDensities


class TransitionOrbitals(NamedTuple):
    """Pairs of orbitals, largest weight first.

    Attributes:
        weights: Over both spins they sum to about 1 for a single excitation, and 0 for a double.
        holes: The orbitals that the electron leaves, as columns in the active orbitals.
        particles: Those that it enters.
    """

    weights: np.ndarray
    holes: np.ndarray
    particles: np.ndarray


def transition_orbitals(densities: SpinDensities) -> list[TransitionOrbitals]:
    """The singular vectors of ``<state|a^+ i|reference>``, for spin up and for spin down.

    The spins are kept apart because they cancel in the sum for a triplet with M = 0.

    Args:
        densities: With the state as the bra, and the reference as the ket.
    """
    matrices = densities.one_body.values
    largest = matrices.flat[np.abs(matrices).argmax()]
    real = (matrices * np.exp(-1j * np.angle(largest))).real
    return [
        TransitionOrbitals(values**2, holes, particles.T)
        for holes, values, particles in map(np.linalg.svd, real)
    ]
